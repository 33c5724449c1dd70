import numpy as np
import pytest

import pp_cpts
from pp_cpts import Objective, run_pricing_equilibrium
from pp_cpts.networks import nguyen_dupuis_case18
from tests import systems


@pytest.fixture(scope="module")
def best():
    return run_pricing_equilibrium(*nguyen_dupuis_case18())


@pytest.mark.parametrize(
    ("options", "operators", "mean_price", "energy_mwh", "dso"),
    [
        ({"tariff": 120}, [4850, 4430], 239.1, 77.8, 5959),
        ({"tariff": 120, "game": "cooperative"}, [9455], 226.7, 89.3, 6553),
        ({"tariff": "dlmp"}, [7387, 6916], 222.5, 91.5, None),
    ],
)
def test_the_reference_rows(paper, options, operators, mean_price, energy_mwh, dso):
    result = run_pricing_equilibrium(*paper, **options)
    profits = result.operator_profit.tolist() if len(result.regret) > 1 else [result.operator_profit.sum()]
    assert profits == pytest.approx(operators, rel=2e-3)
    assert result.figures[["mean_price", "energy_mwh"]].tolist() == pytest.approx([mean_price, energy_mwh], rel=2e-3)
    if dso is None:
        np.testing.assert_allclose(result.tariff, result.grid.dlmp[result.stations["bus"]], atol=0.01)
    else:
        assert result.dso_profit == pytest.approx(dso, rel=2e-3)
    assert result.converged


def test_the_default_call_beats_the_best_known_profit(best):
    assert best.converged
    assert best.dso_profit > 6131
    assert best.regret.max() < 0.10
    assert best.tariff.to_numpy().min() >= 80
    assert best.tariff.to_numpy().max() <= 180
    assert best.tariff.mean().max() <= 120 + 1e-9


def test_reported_profits_are_those_of_the_true_traffic_and_grid(best, paper):
    net, road = paper
    load_mw = pp_cpts.run_traffic_assignment(road, net, best.price, gap=1e-11).load_mw
    revenue = (best.tariff * load_mw).to_numpy().sum()
    assert best.dso_profit == pytest.approx(revenue + 9309 - pp_cpts.run_soc_opf(net, load_mw).cost, abs=0.01)
    margin = ((best.price - best.tariff) * load_mw).sum()
    assert best.operator_profit["CNO 2"] == pytest.approx(margin["n10"] + margin["n12"], abs=0.01)


def test_the_seed_does_not_matter(best, paper):
    assert run_pricing_equilibrium(*paper, seed=7).dso_profit == pytest.approx(best.dso_profit, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Not converged. AEM")
@pytest.mark.parametrize("seed", [0, 3])
def test_aem_ends_near_the_flat_profit_and_tells_the_truth_about_its_stop_rule(best, paper, seed):
    result = run_pricing_equilibrium(*paper, method="aem", seed=seed)
    last = result.history.iloc[-1]
    assert 5900 < result.dso_profit < 6100 < best.dso_profit
    assert result.converged == (max(last["tariff_change"], last["price_change"]) < 0.005)
    assert result.converged or len(result.history) == 30
    assert result.history["stage"].tolist()[4:6] == ["trial", "aem"]
    assert result.regret.min() > 0.1


def test_the_prisoners_dilemma_appears(best, paper):
    matrix = pp_cpts.payoff_matrix(*paper, best)
    assert matrix.is_prisoners_dilemma
    assert matrix.profit.loc["result", "result"].tolist() == pytest.approx(best.operator_profit.tolist())
    assert (matrix.profit.loc["alternative", "alternative"] > best.operator_profit + 20).all()


def test_cooperation_lowers_prices_and_raises_load_and_the_dsos_profit(best, paper):
    table = pp_cpts.compare_results({"rivals": best, "allies": run_pricing_equilibrium(*paper, game="cooperative")})
    change = table.select_dtypes(float).diff().loc["allies"]
    assert change["mean_price"] < 0 < change[["energy_mwh", "dso_profit", "operator_profit"]].min()


def test_a_best_response_beats_the_genetic_algorithm_with_a_hundredth_of_its_solves(paper):
    ours, genetic = (
        pp_cpts.best_response(*paper, "CNO 1", 220, 66, method=method) for method in ("gradient", "genetic")
    )
    assert ours.profit >= genetic.profit > ours.profit - 5
    assert ours.traffic_solves <= genetic.traffic_solves / 100
    assert (ours.price[["n10", "n12"]] == 220).all(axis=None)


def test_short_queues_cycle_and_logit_choice_ends_it(paper):
    net, road = paper
    net.evcs["queue_factor"] = 0.05
    with pytest.warns(pp_cpts.ConvergenceWarning, match="no pure equilibrium.*undercut.*dispersion"):
        cycling = run_pricing_equilibrium(net, road, tariff=120, effort=0.3)
    assert not cycling.converged
    assert 10 < cycling.regret.max() < 300
    pp_cpts.update_demand(road, dispersion=0.3)
    assert run_pricing_equilibrium(net, road, tariff=120).regret.max() < 0.1


def test_tariffs_relieve_a_line_that_a_flat_tariff_overloads(paper):
    net, road = paper
    line = systems.put_behind_weak_line(net, "n12", 0.1405)
    with pytest.warns(pp_cpts.ConvergenceWarning, match="overloads the grid"):
        flat = run_pricing_equilibrium(net, road, tariff=120, effort=0)
    assert set(flat.violations["index"]) == {line}
    result = run_pricing_equilibrium(net, road)
    assert result.converged
    assert result.dso_profit > 5950
    assert result.load_mw["n12"].max() < 3.17
    assert pp_cpts.run_soc_opf(net, result.load_mw).line_loading_percent[line].max() <= 100 + 1e-3


def test_a_peak_cost_lowers_the_peak(best, paper):
    result = run_pricing_equilibrium(*paper, objective=Objective(peak_cost_per_mw=500), effort=0)
    assert result.grid.import_mw.sum(axis=1).max() < best.figures["peak_import_mw"] - 0.3
    assert result.figures["objective"] == pytest.approx(result.dso_profit - 500 * result.figures["peak_import_mw"])


def test_the_welfare_goal_gives_more_welfare(best, paper):
    result = run_pricing_equilibrium(*paper, objective=Objective("welfare"), effort=0)
    assert result.figures["welfare"] > best.figures["welfare"] + 100
    assert result.dso_profit < best.dso_profit
