"""Nets as people build them: limits in odd places, power flow options, loops and controllers."""

import contextlib

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl

import pp_cpts
from pp_cpts import run_soc_opf
from tests.systems import case33bw


def test_the_placeholder_limits_of_create_bus_are_no_limits():
    net = case33bw()
    low, far = pp.create_bus(net, 0.4), pp.create_bus(net, 0.4)
    pp.create_transformer_from_parameters(net, 17, low, 0.25, 12.66, 0.4, 1.2, 4, 0.6, 0.24)
    pp.create_line(net, low, far, 0.3, "NAYY 4x150 SE")
    pp.create_load(net, far, 0.12)
    with pytest.raises(pp_cpts.InfeasibleError, match="under its limit of 0.9,"):
        run_soc_opf(net)


def test_a_gens_own_voltage_limits_hold():
    net = case33bw()
    limits = {"min_p_mw": 0, "max_p_mw": 2, "min_q_mvar": -1, "max_q_mvar": 1, "min_vm_pu": 0.95, "max_vm_pu": 0.98}
    pp.create_poly_cost(net, pp.create_gen(net, 17, 0, controllable=True, **limits), "gen", 10)
    result = run_soc_opf(net)
    assert result.vm_pu.at[0, 17] == pytest.approx(0.98, abs=1e-5)
    assert result.cost == pytest.approx(62.66, abs=0.02)


def test_the_nets_own_power_flow_options_count():
    net = case33bw()
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)
    result = run_soc_opf(net, soft_limits=True)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(result.vm_pu.iloc[0], net.res_bus["vm_pu"], atol=1e-5)
    assert (result.exact, result.ac_feasible) == (True, False)


def test_a_load_that_pays_more_than_it_costs_is_not_shed():
    net = case33bw()
    net.load["price_per_mwh"] = 200.0
    net.load.loc[23, "controllable"] = True
    result = run_soc_opf(net)
    assert result.retail_revenue - result.cost == pytest.approx(664.65, abs=0.01)


def test_a_dlmp_that_holds_a_penalty_is_flagged():
    net = case33bw()
    pp_cpts.create_evcs(net, 17, "a", "Volt", 10)
    assert not run_soc_opf(net, 0.1607).dlmp_holds_penalty.any()
    with pytest.warns(pp_cpts.CptsWarning, match="penalty"):
        assert run_soc_opf(net, 0.1608).dlmp_holds_penalty.all()


def test_a_scaling_profile_binds_a_unit_without_a_set_point():
    net = case33bw()
    pp.create_sgen(net, 5, 0, controllable=True, min_p_mw=0, max_p_mw=1)
    pp_cpts.set_profile(net, "sgen", "scaling", [0, 0.5])
    dispatch = run_soc_opf(net).dispatch
    np.testing.assert_allclose(dispatch.loc[dispatch["element"] == "sgen", "p_mw"], [0, 0.5], atol=1e-5)


def test_storage_that_can_do_nothing_is_named():
    net = case33bw()
    pp.create_storage(net, 5, 0, 1, soc_percent=0, controllable=True, min_p_mw=-1, max_p_mw=0)
    with pytest.warns(pp_cpts.CptsWarning, match="storage.*charge"):
        run_soc_opf(net)


def test_summed_phases_are_named():
    net = case33bw()
    pp.create_asymmetric_load(net, 5, 0.03, 0.01, 0)
    with pytest.warns(pp_cpts.CptsWarning, match="phases are summed"):
        result = run_soc_opf(net)
    pp.runpp(net, numba=False)
    assert result.import_mw.iloc[0, 0] == pytest.approx(net.res_ext_grid["p_mw"].sum(), abs=1e-5)


def test_case33bw_with_its_ties_closed():
    net = case33bw()
    net.line["in_service"] = True
    result = run_soc_opf(net)
    assert result.vm_pu.min(axis=None) == pytest.approx(0.95328, abs=1e-5)
    assert result.loss_mw[0] == pytest.approx(0.12329, abs=1e-5)
    assert result.cost_bound == pytest.approx(result.cost, abs=1e-9)
    # With something to dispatch, the bound is the relaxation's, which may steer power around the loops.
    pp.create_sgen(net, 5, 0.001, controllable=True)
    result = run_soc_opf(net)
    assert 0.99 * result.cost < result.cost_bound < result.cost - 0.01


@pytest.mark.parametrize(("name", "cost"), [("case9", 5311.91), ("case14", 8081.53), ("case118", 129704.74)])
def test_transmission_cases_cost_what_runopp_finds(name, cost):
    result = run_soc_opf(getattr(pn, name)())
    assert result.ac_feasible
    assert result.cost == pytest.approx(cost, rel=1e-5)
    assert 0.99 * cost < result.cost_bound <= result.cost + 1e-6 * cost


def test_dlmps_of_a_meshed_net_are_the_finite_differences():
    net = pn.case14()
    dlmp, load, costs = run_soc_opf(net).dlmp.at[0, 8], pp.create_load(net, 8, 0, controllable=False), []
    for p_mw in (0.1, -0.1):
        net.load.at[load, "p_mw"] = p_mw
        costs.append(run_soc_opf(net).cost)
    assert dlmp == pytest.approx((costs[0] - costs[1]) / 0.2, abs=0.02)


def test_a_slack_gen_stands_in_for_an_ext_grid():
    net = case33bw()
    net.ext_grid["in_service"] = False
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0, slack=True, controllable=False), "gen", 20)
    result = run_soc_opf(net)
    pp.runpp(net, numba=False)
    assert result.ac_feasible
    assert result.cost == pytest.approx(20 * net.res_gen["p_mw"].sum(), abs=1e-4)


@pytest.mark.parametrize("run_control", [False, True])
def test_tap_controllers_act_if_asked(run_control):
    net = pn.mv_oberrhein()
    net.ext_grid["price_per_mwh"], net.trafo["tap_pos"] = 50.0, 0
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 1.02, 1.04)
    with contextlib.nullcontext() if run_control else pytest.warns(pp_cpts.CptsWarning, match="run_control=True"):
        result = run_soc_opf(net, run_control=run_control)
    assert (net.trafo["tap_pos"] == 0).all()
    pp.runpp(net, numba=False, run_control=run_control)
    np.testing.assert_allclose(result.vm_pu.iloc[0], net.res_bus["vm_pu"], atol=1e-5)
    np.testing.assert_array_equal(result.tap_pos.iloc[0], net.trafo["tap_pos"])
