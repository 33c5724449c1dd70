import logging

import numpy as np
import pytest

import pp_cpts
from pp_cpts import ChargingChoice, run_pricing_equilibrium
from tests import outsider, systems


@pytest.mark.parametrize("seed", range(2))  # benchmarks/verdict.py has ten days
def test_an_outsider_finds_no_better_prices_on_a_day(seed):
    net, road, _ = systems.random_system(seed, 2 + seed % 2, 24, choice=ChargingChoice(220))
    result = run_pricing_equilibrium(net, road)
    assert result.converged
    assert max(outsider.operators_gains(net, road, result, 600).values()) <= 1


def test_the_outsider_sees_prices_that_are_no_equilibrium():
    net, road = systems.choosing_town()
    result = run_pricing_equilibrium(net, road, tariff=120)
    result.price -= 15
    assert min(outsider.operators_gains(net, road, result, 300).values()) > 1


def test_an_outsider_beats_the_flat_tariff_but_not_the_optimised_one():
    net, road = systems.village()
    pp_cpts.update_demand(road, choice=ChargingChoice(220))
    flat, best = (run_pricing_equilibrium(net, road, tariff=tariff) for tariff in ("flat", "optimal"))
    assert best.figures["gain_over_flat"] == pytest.approx(best.dso_profit - flat.dso_profit, abs=1e-3)
    assert outsider.tariff_gain(net, road, flat, 100) > 0
    assert outsider.tariff_gain(net, road, best, 100) < 0.01


def test_a_failing_solver_is_not_taken_for_an_optimum(paper, monkeypatch):
    def fail(problem, solver):
        raise pp_cpts.SolverError("CLARABEL found no answer.")

    monkeypatch.setattr("pp_cpts.market.dso.step.solve", fail)
    with pytest.warns(pp_cpts.ConvergenceWarning, match="CLARABEL found no answer"):
        result = run_pricing_equilibrium(*paper)
    assert (result.status, result.converged) == ("solver_failed", False)


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
def test_without_an_equilibrium_the_cycle_is_reported(tmp_path):
    net, road, _ = systems.random_system(3, n_periods=2)
    net.evcs["queue_factor"] = 0.05
    result = run_pricing_equilibrium(net, road)
    assert result.status == "no_equilibrium"
    least, most = result.cycle.loc["dso_profit"]
    assert least <= result.dso_profit <= most
    assert least < most
    assert "cycle of prices" in result.summary()
    assert (pp_cpts.compute_regret(net, road, result.price, result.tariff) > result.epsilon).any()
    pp_cpts.save_result(tmp_path, result)
    loaded = pp_cpts.load_result(tmp_path)
    assert loaded.status is result.status
    np.testing.assert_array_equal(loaded.cycle, result.cycle)
    assert (tmp_path / "cycle.csv").read_text("utf-8-sig").startswith("figure,least,most")


def test_progress_goes_to_logging(town, caplog):
    with caplog.at_level(logging.INFO, "pp_cpts"):
        run_pricing_equilibrium(*town, tariff=120, effort=0)
    assert "checking the equilibrium" in caplog.text


@pytest.mark.parametrize("dispersion", [0.1, 1])
def test_an_equilibrium_on_another_local_optimum_is_found(paper, dispersion):
    net, road = paper
    net.evcs["queue_factor"] = 0.05
    pp_cpts.update_demand(road, dispersion=dispersion)
    result = run_pricing_equilibrium(net, road, tariff=120)
    assert (pp_cpts.compute_regret(net, road, result.price, 120) < 0.01 * result.epsilon).all()


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
def test_the_regret_reported_is_that_of_a_fresh_search():
    net, road = pp_cpts.networks.synthetic_city(64, 80, 6, 3, 3)
    result = run_pricing_equilibrium(net, road, tariff=120)
    fresh = pp_cpts.compute_regret(net, road, result.price, 120)
    assert (fresh <= result.regret + 0.1 * result.epsilon).all()
