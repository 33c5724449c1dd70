import copy
import importlib.util

import numpy as np
import pandapower as pp
import pandapower.plotting
import pandas as pd
import pytest

import pp_cpts
from pp_cpts import run_soc_opf, set_profile
from pp_cpts.grid.opf import solvers
from tests import systems
from tests.grid.nets import random_net


def unit_power(result, element):
    return result.dispatch.query("element == @element")["p_mw"].tolist()


def copper_plate(prices, load_mw=2.0):
    net = systems.feeder(1)
    pp.create_load(net, 0, load_mw)
    set_profile(net, "ext_grid", "price_per_mwh", prices)
    return net


def sunny_feeder(**sgen):
    net = systems.feeder(2)
    net.line["length_km"], net.bus["max_vm_pu"] = 30.0, 1.03
    pp.create_sgen(net, 1, 8.0, **sgen)
    return net


def test_the_papers_case_gives_the_reference_costs(paper):
    net, road = paper
    result = run_soc_opf(net, pp_cpts.run_traffic_assignment(road, net, systems.reference_price()).load_mw)
    assert result.cost == pytest.approx(13827.3, abs=0.1)
    assert result.retail_revenue == pytest.approx(9309)
    np.testing.assert_allclose(result.dlmp[104], [56.23, 69.01, 62.65, 54.18, 75.29, 64.68], atol=0.01)
    np.testing.assert_allclose(result.dlmp[206], [61.67, 72.96, 68.29, 59.71, 81.54, 68.29], atol=0.01)
    assert result.ac_feasible


def test_case33bw_gives_runopps_cost_and_prices():
    net = systems.case33bw()
    result = run_soc_opf(net)
    pp.runopp(net, numba=False)
    assert result.cost == pytest.approx(net.res_cost, abs=1e-3)
    np.testing.assert_allclose(result.dlmp.iloc[0], net.res_bus["lam_p"], atol=1e-3)


@pytest.mark.parametrize("period_h", [1, 0.25])
def test_dlmps_are_finite_differences_of_the_cost(paper, period_h):
    net, load = paper[0], pd.DataFrame(3.0, range(6), systems.STATIONS)
    dlmp = run_soc_opf(net, load, period_h=period_h).dlmp
    for period, station, bus in [(1, "n7", 104), (4, "n12", 206)]:
        step = 0 * load
        step.at[period, station] = 0.01
        up, down = (run_soc_opf(net, load + sign * step, period_h=period_h).cost for sign in (1, -1))
        assert dlmp.at[period, bus] == pytest.approx((up - down) / 0.02 / period_h, abs=0.02)


def with_units(net):
    for bus in net.load["bus"].iloc[[2, 5, -1]]:
        sgen = pp.create_sgen(net, bus, 0.2, min_p_mw=0, max_p_mw=1, min_q_mvar=-0.3, max_q_mvar=0.3, controllable=True)
        pp.create_poly_cost(net, sgen, "sgen", 17, cp2_eur_per_mw2=4)
    return net


@pytest.mark.parametrize("seed", [None, *range(6)])
@pytest.mark.filterwarnings("ignore:.*no known tap_changer_type")
def test_controllable_units_cost_no_more_than_in_runopp(seed):
    net = with_units(systems.case33bw()) if seed is None else random_net(seed, controllable=True)
    net.xward["in_service"] = net.gen["in_service"] = net.asymmetric_load["in_service"] = (
        False  # runopp treats them otherwise
    )
    result = run_soc_opf(net)
    assert result.ac_feasible
    net.xward, net.gen = net.xward.iloc[:0], net.gen.iloc[:0]
    net.ext_grid[["min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar"]] = (
        [-100.0, -100.0, 100.0, 100.0] if seed is not None else [0.0, -10.0, 10.0, 10.0]
    )
    try:
        pp.runopp(net, numba=False, init="pf", calculate_voltage_angles=False)
    except pp.OPFNotConverged:
        pytest.skip("runopp does not converge here")
    assert result.cost <= net.res_cost + 1e-3
    assert result.cost == pytest.approx(net.res_cost, rel=1e-3)


def test_a_controllable_gen_and_a_piecewise_cost():
    net = copper_plate([15, 30, 50], 5.0)
    gen = pp.create_gen(net, 0, 0, min_p_mw=0, max_p_mw=3)
    pp.create_pwl_cost(net, gen, "gen", [[0, 1, 20], [1, 3, 40]])
    result = run_soc_opf(net)
    assert unit_power(result, "gen") == pytest.approx([0, 1, 3], abs=1e-5)
    assert result.cost == pytest.approx(75 + (20 + 120) + (100 + 100))


def test_a_controllable_load_buys_while_power_is_cheaper_than_its_benefit():
    net = copper_plate([30, 70], 0.0)
    pp.create_poly_cost(net, pp.create_load(net, 0, 1, controllable=True, min_p_mw=0.5, max_p_mw=2), "load", -50)
    assert unit_power(run_soc_opf(net), "load") == pytest.approx([2, 0.5], abs=1e-5)


def test_ramps_limit_a_generator():
    net = copper_plate([10, 10, 90, 10], 5.0)
    sgen = pp.create_sgen(net, 0, 0, max_p_mw=4, controllable=True, ramp_up_mw_per_h=6.0, ramp_down_mw_per_h=2.0)
    pp.create_poly_cost(net, sgen, "sgen", 20)
    assert unit_power(run_soc_opf(net, period_h=0.5), "sgen") == pytest.approx([0, 1, 4, 3], abs=1e-5)


def test_storage_shifts_energy_and_loses_some():
    net = copper_plate([20, 100])
    pp.create_storage(
        net, 0, 0, 0.9, soc_percent=0, min_p_mw=-5, max_p_mw=5, controllable=True, efficiency_percent=90.0
    )
    result = run_soc_opf(net)
    assert unit_power(result, "storage") == pytest.approx([1, -0.81], abs=1e-5)
    assert result.storage_mwh[0].tolist() == pytest.approx([0.9, 0], abs=1e-5)


def test_a_full_storage_cannot_burn_energy_at_a_negative_price():
    net = copper_plate([-50])
    pp.create_storage(
        net, 0, 0, 1, soc_percent=100, min_p_mw=-5, max_p_mw=5, controllable=True, efficiency_percent=80.0
    )
    result = run_soc_opf(net)
    assert unit_power(result, "storage") == pytest.approx([0], abs=1e-4)
    assert result.ac_feasible
    assert result.cost_bound < result.cost - 10


def test_pv_follows_its_profile_and_is_curtailed_at_the_export_limit():
    net = copper_plate([50, 50, 50])
    net.ext_grid["min_p_mw"] = -1.0
    pp.create_sgen(net, 0, 4.0, controllable=True)
    set_profile(net, "sgen", "scaling", [0, 0.5, 1])
    assert unit_power(run_soc_opf(net), "sgen") == pytest.approx([0, 2, 3], abs=1e-5)


def test_a_stations_power_factor_draws_reactive_power():
    net = systems.feeder(1)
    pp_cpts.create_evcs(net, 0, "A", "Volt", 10, power_factor=0.8)
    assert run_soc_opf(net, 2).dispatch["q_mvar"].item() == pytest.approx(1.5)


def test_pv_against_the_voltage_limit_is_curtailed_to_what_a_power_flow_allows():
    net = sunny_feeder(controllable=True)
    net.line["x_ohm_per_km"] = 0.4
    net.line["r_ohm_per_km"] = 0.2
    result = run_soc_opf(net)
    assert result.ac_feasible
    low, high = 0.0, 8.0
    for _ in range(25):
        net.sgen["p_mw"] = (low + high) / 2
        pp.runpp(net, numba=False)
        low, high = (
            (net.sgen.at[0, "p_mw"], high) if net.res_bus["vm_pu"].max() < 1.03 else (low, net.sgen.at[0, "p_mw"])
        )
    assert unit_power(result, "sgen") == pytest.approx([low], abs=1e-3)
    assert result.cost_bound < result.cost - 1


@pytest.mark.parametrize("price", [0, -30])
def test_free_or_paid_power_invents_no_losses(price):
    net = systems.case33bw()
    set_profile(net, "ext_grid", "price_per_mwh", [price, 40])
    result = run_soc_opf(net)
    assert result.ac_feasible
    assert result.loss_mw.tolist() == pytest.approx([0.202677] * 2, abs=1e-4)
    assert result.dlmp.at[0, 17] == pytest.approx(result.dlmp.at[1, 17] * price / 40, abs=0.02)


def test_an_overvoltage_that_only_invented_losses_hide_is_reported():
    net = sunny_feeder()
    set_profile(net, "sgen", "scaling", [0.1, 1])
    with pytest.warns(pp_cpts.CptsWarning, match="invents losses in periods 1, at line 0"):
        result = run_soc_opf(net)
    assert not result.ac_feasible
    assert result.violations[["element", "index", "period", "limit"]].to_numpy().tolist() == [
        ["bus", 1, 1, "max_vm_pu"]
    ]


def test_infeasibility_names_element_limit_period_and_amount(town):
    net, _ = town
    line = systems.put_behind_weak_line(net, "depot", 0.01)
    load = pd.DataFrame({"mall": 0.1, "depot": [0.1, 0.4]})
    with pytest.raises(
        pp_cpts.InfeasibleError,
        match=rf"line {line} \(weak line\) is loaded to 184.7%, where 100% is allowed, in period 1",
    ) as caught:
        run_soc_opf(net, load)
    assert caught.value.fails_without_charging is False
    soft = run_soc_opf(net, load, soft_limits=True)
    snapshot = pp_cpts.net_at_period(net, soft, 1)
    pp.runpp(snapshot, numba=False)
    assert soft.violations["excess"].tolist() == pytest.approx(
        [snapshot.res_line.at[line, "loading_percent"] - 100], abs=0.01
    )
    assert not soft.ac_feasible


def test_infeasibility_says_when_the_net_fails_without_charging(town):
    net, _ = town
    net.bus.loc[1:, "min_vm_pu"] = 0.95
    with pytest.raises(pp_cpts.InfeasibleError, match="under its limit of 0.95(.|\n)*even with no charging") as caught:
        run_soc_opf(net, 0.1)
    assert caught.value.fails_without_charging


def test_an_import_limit_is_explained():
    net = copper_plate([50])
    net.ext_grid["max_p_mw"] = 1.5
    with pytest.raises(pp_cpts.InfeasibleError, match=r"ext_grid 0 reaches 2.000 MW .* over its limit of 1.5"):
        run_soc_opf(net)


def test_a_load_that_collapses_the_voltage_is_explained(town):
    with pytest.raises(pp_cpts.InfeasibleError, match="load without a power flow") as caught:
        run_soc_opf(town[0], 500)
    assert caught.value.fails_without_charging is False


def test_a_period_of_a_result_runs_in_plain_pandapower(paper):
    net, _ = paper
    before = copy.deepcopy(net)
    result = run_soc_opf(net, 3)
    snapshot = pp_cpts.net_at_period(net, result, 4)
    pp.runpp(snapshot, numba=False)
    np.testing.assert_allclose(snapshot.res_ext_grid["p_mw"], result.import_mw.loc[4], atol=1e-5)
    assert pp.to_json(net) == pp.to_json(before)


def test_pandapower_can_plot_a_period_of_the_papers_case(paper):
    snapshot = pp_cpts.net_at_period(paper[0], run_soc_opf(paper[0], 3), 4)
    ax = pandapower.plotting.simple_plot(snapshot, show_plot=False)
    assert len(snapshot.bus) in [len(collection.get_paths()) for collection in ax.collections]


def test_a_voltage_set_point_may_follow_a_profile():
    net = systems.feeder()
    pp.create_load(net, 2, 1)
    set_profile(net, "ext_grid", "vm_pu", [1.0, 1.04, 0.98])
    result = run_soc_opf(net)
    assert result.vm_pu[0].tolist() == pytest.approx([1.0, 1.04, 0.98])
    assert result.ac_feasible


@pytest.mark.skipif(importlib.util.find_spec("mosek") is None, reason="MOSEK is not installed")
def test_mosek_without_a_licence_stays_out_of_the_way(monkeypatch, tmp_path):
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    solvers._mosek_obstacle.cache_clear()
    if solvers._mosek_obstacle() is None:
        pytest.skip("MOSEK has a licence here")
    assert run_soc_opf(systems.case33bw()).solver == "CLARABEL"
    with pytest.raises(pp_cpts.InputError, match="MOSEK has no valid licence"):
        run_soc_opf(systems.case33bw(), solver="mosek")
