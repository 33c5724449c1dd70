import copy

import numpy as np
import pandapower as pp
import pytest

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from tests import systems
from tests.planning.checks import DAY, holds, parks, run_days
from tests.systems import NIGHT, street


def plan_for(net, costs=None):
    """Of the net's one period."""
    with collecting_warnings():
        day = run_days(net, start="2024-06-12 18:00", end="2024-06-12 19:00", period_h=1)
    return pp_cpts.plan_reinforcement(net, day, costs)


def assert_holds_and_needs_each_measure(net, plan, at_period=copy.deepcopy):
    assert holds(at_period(plan.net), 1e-4) and plan.uncured.empty and len(plan.measures)
    for element, index in zip(plan.measures["element"], plan.measures["index"]):
        without = copy.deepcopy(plan.net)
        without[element].loc[index] = net[element].loc[index]
        assert not holds(at_period(without)), (element, index)


def loaded_street(load_mw, length_km=0.05):
    net = street()
    pp_cpts.set_profile(net, "load", "scaling", None)
    net.load["p_mw"], net.line["length_km"] = load_mw / 3, length_km
    return net


def test_a_case_by_hand():
    """300 kW overload the transformer of 250 kVA, and the two cables of 187 kVA that carry 300 and 200 kW."""
    net = loaded_street(0.3)
    before, plan = pp.to_json(net), plan_for(net)
    chosen = plan.measures[["element", "index", "action", "new_type"]].to_numpy().tolist()
    assert chosen == [
        *(["line", row, "double", "NAYY 4x150 SE"] for row in (0, 1)),
        ["trafo", 0, "replace", "0.63 MVA 20/0.4 kV"],
    ]
    assert plan.investment == pytest.approx(2 * 0.05 * 60_000 + 10_000) and pp.to_json(net) == before
    assert plan.annual_cost == pytest.approx(6_000 * 0.058278 + 10_000 * 0.065051, rel=1e-4)
    assert_holds_and_needs_each_measure(net, plan)
    urban = plan_for(net, pp_cpts.Costs("urban", lv_transformer=30_000, interest_rate=0))
    assert (urban.investment, urban.annual_cost) == pytest.approx((40_000, 10_000 / 40 + 30_000 / 30))
    assert plan_for(plan.net).measures.empty and "2 lines of 0.10 km and 1 transformer" in plan.summary()


@pytest.mark.parametrize(
    ("seed", "is_meshed", "sign"), [(seed, seed % 4 > 1, (-1) ** seed) for seed in (0, 1, 2, 3, 4, 5, 7, 10)]
)
def test_random_feeders_hold_afterwards_and_need_each_measure(seed, is_meshed, sign):
    """Loads, or with the other sign generators, break loadings and voltages."""
    generator, net = np.random.default_rng(seed), systems.feeder(1)
    buses = pp.create_buses(net, 9, 20, min_vm_pu=0.96, max_vm_pu=1.04)
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    pairs = [(max(bus - generator.integers(1, 3), 0), bus) for bus in buses] + ([(2, 8), (0, 5)] if is_meshed else [])
    pp.create_lines(net, *zip(*pairs), generator.uniform(0.5, 3, len(pairs)), "NA2XS2Y 1x70 RM/25 12/20 kV")
    pp.create_loads(net, buses, sign * generator.uniform(0.5, 2, 9) * (1.8 if is_meshed else 1.1))
    assert not holds(copy.deepcopy(net))
    assert_holds_and_needs_each_measure(net, plan_for(net))


def test_voltages_on_lines_without_a_type_or_a_rating_and_a_net_without_a_power_flow():
    net = systems.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.94
    assert_holds_and_needs_each_measure(net, plan_for(net))
    net = loaded_street(0.12, 0.9)
    net.bus["min_vm_pu"] = 0.7
    assert not holds(net) and not net.converged
    assert_holds_and_needs_each_measure(net, plan_for(net))


def test_what_no_measure_can_cure_is_named_and_the_rest_is_cured():
    net = loaded_street(0.3)
    net.ext_grid["max_p_mw"] = 0.2
    with pytest.warns(pp_cpts.CptsWarning, match="No standard type, even several side by side, cures this"):
        plan = plan_for(net)
    assert plan.uncured[["element", "index"]].to_numpy().tolist() == [["ext_grid", 0]]
    assert plan.measures["index"].tolist() == [0, 1, 0]


def one_cable(load_mw, std_type="NAYY 4x150 SE"):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.05, std_type)
    pp.create_load(net, 1, load_mw)
    return net


def test_further_cables_share_one_trench():
    plan = plan_for(one_cable(0.45))
    assert plan.measures[["action", "parallel"]].to_numpy().tolist() == [["add", 3]]
    assert plan.investment == pytest.approx(0.05 * (60_000 + 9_000))
    assert holds(plan.net)
    current_ka = 0.45 / (3**0.5 * 0.4 * plan.net.res_bus.at[1, "vm_pu"])
    assert plan.net.res_line.at[0, "loading_percent"] == pytest.approx(100 * current_ka / (3 * 0.27), rel=1e-3)


def test_a_transformer_of_an_unusual_ratio_gets_a_larger_one_of_that_ratio():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [11, 0.433])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 0.315, 11, 0.433, 1, 4, 0.5, 0.2)
    pp.create_load(net, 1, 0.73)
    plan = plan_for(net)
    assert plan.measures[["new_type", "parallel"]].to_numpy().tolist() == [["0.63 MVA 11/0.433 kV", 2]]
    assert plan.net.trafo.loc[0, ["vn_hv_kv", "vn_lv_kv"]].tolist() == [11, 0.433]
    assert_holds_and_needs_each_measure(net, plan)


def test_the_nets_own_cable_type_is_used_whatever_its_name_and_nothing_stale_stays():
    net = one_cable(0.25, "NAYY 4x50 SE")
    data = {"r_ohm_per_km": 0.125, "x_ohm_per_km": 0.08, "c_nf_per_km": 260, "max_i_ka": 0.4, "type": "cs"}
    pp.create_std_type(net, data, "Al 4x240")
    pp.create_line(net, 0, pp.create_bus(net, 0.4), 0.05, "Al 4x240")
    net.line["r0_ohm_per_km"] = 2.5
    pp.runpp(net, numba=False)
    plan = plan_for(net)
    assert plan.measures[["new_type", "parallel"]].to_numpy().tolist() == [["Al 4x240", 1]]
    assert plan.net.res_line.empty
    assert len(net.res_line) == 2
    assert plan.net.line["r0_ohm_per_km"].isna().tolist() == [True, False]


def test_a_day_with_wallboxes_and_moving_taps():
    pp_cpts.create_wallboxes(net := street(), "home", [2, 3, 4] * 16, behaviour="cheapest", tariff=NIGHT)
    pp.control.DiscreteTapControl(net, 0, 0.985, 1.02)
    with collecting_warnings():
        day = pp_cpts.run_soc_opf(net, start=DAY["start"], soft_limits=True, run_control=True)
    assert day.tap_pos[0].nunique() > 1
    plan = pp_cpts.plan_reinforcement(net, day)
    assert_holds_and_needs_each_measure(net, plan, lambda built: pp_cpts.net_at_period(built, day, 0))


def test_a_risk_needs_more_than_the_mean_load_and_is_gone_afterwards():
    net, road = parks()
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=100)
    risk = pp_cpts.assess_risk(net, result, runs=60, seed=3)
    plan = pp_cpts.plan_reinforcement(net, risk)
    assert pp_cpts.plan_reinforcement(net, result).measures.empty and risk.probability > 0.1
    assert plan.measures["index"].tolist() == [1] and pp_cpts.assess_risk(plan.net, result, 60, seed=3).probability == 0
    with pytest.raises(pp_cpts.InputError, match="another net"):
        pp_cpts.plan_reinforcement(street(), risk)
    with pytest.raises(pp_cpts.InputError, match=r"(?s)cable_years is 0.*interest_rate is 5"):
        pp_cpts.Costs(cable_years=0, interest_rate=5)
