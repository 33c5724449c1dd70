import numpy as np
import pandapower as pp
import pytest

import pp_cpts
from pp_cpts import Objective, TariffRule, run_pricing_equilibrium
from pp_cpts.market.dso.objective import risk_weights
from tests import systems
from tests.market.test_game import monopoly


def test_one_group_and_one_block_give_a_flat_tariff(town):
    result = run_pricing_equilibrium(*town, tariff_rule=TariffRule("all", ["day", "day"]))
    assert np.unique(result.tariff).tolist() == [120]


@pytest.mark.parametrize("groups", ["feeder", "bus", {"n7": 0, "n10": 0, "n9": "b", "n12": "b"}], ids=str)
def test_groups_and_blocks_share_their_tariffs(paper, groups):
    tariff = run_pricing_equilibrium(*paper, tariff_rule=TariffRule(groups, [0, 1, 0, 0, 1, 0]), effort=0).tariff
    assert tariff[["n7", "n9"]].to_numpy().tolist() == tariff[["n10", "n12"]].to_numpy().tolist()
    assert tariff["n7"].nunique() == 2
    assert tariff.loc[1].equals(tariff.loc[4])
    assert not tariff["n7"].equals(tariff["n9"])


def test_welfare_lowers_the_tariff_to_the_profit_floor():
    free = run_pricing_equilibrium(*monopoly(), objective=Objective("welfare"))
    floored = run_pricing_equilibrium(*monopoly(), objective=Objective("welfare", min_profit=130))
    assert free.tariff.iat[0, 0] == 80 < floored.tariff.iat[0, 0]
    assert free.dso_profit < 130 <= floored.dso_profit < 130.2
    assert floored.converged


def test_a_floor_out_of_reach_is_reported():
    with pytest.warns(pp_cpts.ConvergenceWarning, match="below its floor"):
        assert not run_pricing_equilibrium(*monopoly(), objective=Objective(min_profit=1e4)).converged


@pytest.mark.parametrize(
    ("objective", "figure"),
    [(Objective(ramp_cost_per_mw=300), "import_ramp_mw"), (Objective(loss_price_per_mwh=3000), "loss_mwh")],
)
def test_a_cost_on_a_figure_lowers_it(paper, objective, figure):
    plain, minded = (run_pricing_equilibrium(*paper, objective=goal, effort=0) for goal in (None, objective))
    assert minded.figures[figure] < 0.97 * plain.figures[figure]


def test_one_scenario_equals_the_deterministic_run(town, town_result):
    net, road = town
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 70], scenario="only")
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [999, 999])
    result = run_pricing_equilibrium(net, road, scenarios={"only": 3})
    np.testing.assert_allclose(result.tariff, town_result.tariff, atol=1e-6)
    assert result.dso_profit == pytest.approx(town_result.dso_profit)


@pytest.mark.parametrize(("level", "wholesale"), [(0, 0.75 * 50 + 0.25 * 130), (0.5, 90), (0.8, 130)])
def test_expectation_and_cvar_as_solved_by_hand(level, wholesale):
    net, road = monopoly()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [130], scenario="dear")
    result = run_pricing_equilibrium(
        net, road, scenarios={"base": 0.75, "dear": 0.25}, objective=Objective(cvar_level=level)
    )
    tariff = result.tariff.iat[0, 0]
    energy_mwh = result.figures["energy_mwh"]
    assert tariff == pytest.approx((1000 / 3 + wholesale) / 2, abs=0.1)
    assert result.figures["objective"] == pytest.approx((tariff - wholesale) * energy_mwh)
    assert result.dso_profit == pytest.approx((tariff - 70) * energy_mwh)


def test_risk_weights_split_the_scenario_at_the_tails_edge():
    assert risk_weights(np.array([1.0, 9, 5]), np.array([0.5, 0.1, 0.4]), 0.8).tolist() == pytest.approx([0, 0.5, 0.5])


def test_limits_hold_in_an_unlikely_scenario_too():
    net, road = monopoly()
    net.ext_grid["max_p_mw"] = 3.0
    pp.create_load(net, 0, 0.0)
    pp_cpts.set_profile(net, "load", "p_mw", [1.0], scenario="cold")
    result = run_pricing_equilibrium(net, road, scenarios={"base": 0.99, "cold": 0.01})
    assert result.converged
    assert result.load_mw.iat[0, 0] == pytest.approx(2, abs=1e-3)
    assert result.grids["cold"].import_mw.iat[0, 0] <= 3


@pytest.mark.filterwarnings("ignore:Not converged. AEM")
@pytest.mark.parametrize("method", ["gradient", "aem"])
def test_where_no_tariff_helps_the_least_violation_is_reported(town, method):
    net, road = town
    systems.put_behind_weak_line(net, "depot", 0.003)
    with pytest.warns(pp_cpts.CptsWarning, match="his tariff overloads"):
        flat = run_pricing_equilibrium(net, road, tariff="flat", method=method, effort=0)
    with pytest.warns(pp_cpts.CptsWarning, match="(?s)smallest violation.*weak line.*holds with no charging"):
        best = run_pricing_equilibrium(net, road, method=method, effort=0)
    assert 0 < best.violations["excess"].sum() < flat.violations["excess"].sum()
    assert not best.grid.ac_feasible


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
@pytest.mark.parametrize("method", ["gradient", "aem"])
def test_a_start_without_any_power_flow_is_survived(method):
    net, road = monopoly()
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 20, min_vm_pu=0.8), 1, 40, 20, 0, 1)
    pp_cpts.update_evcs(net, 0, bus=1, max_mean_tariff_per_mwh=300, min_tariff_per_mwh=80)
    assert "unserved_mw" in run_pricing_equilibrium(net, road, tariff=80, method=method).violations["limit"].tolist()
    assert run_pricing_equilibrium(net, road, method=method).violations.empty


def test_dlmp_tariffs_carry_the_price_of_congestion(town):
    net, road = town
    line = systems.put_behind_weak_line(net, "depot", 0.0135)
    result = run_pricing_equilibrium(net, road, tariff="dlmp")
    assert result.converged
    assert result.grid.line_loading_percent[line].max() == pytest.approx(100, abs=0.05)
    assert result.tariff["depot"].max() > 85
