"""New load draws constant power beside voltage-dependent loads. The reference gives it a bus of its own."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import pp_cpts
from pp_cpts import run_soc_opf
from pp_cpts.core.clock.periods import Clock
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.opf.linearised import Linearised
from pp_cpts.grid.reading.case import read_cases
from pp_cpts.model.elements.profiles import Profiles
from pp_cpts.model.elements.stations import read_stations

pytestmark = pytest.mark.filterwarnings("ignore:.*with a voltage-dependent load")
CABLE = "NAYY 4x150 SE"
SHARED_BUS, OWN_BUS = 1, 2
DAY = "2024-02-20 Europe/Berlin"


def street():
    """400 m of cable to a small load of constant impedance, and a bus 1 mm further on."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0, price_per_mwh=80.0)
    pp.create_line(net, 0, SHARED_BUS, 0.4, CABLE)
    pp.create_line(net, SHARED_BUS, OWN_BUS, 1e-6, CABLE)
    pp.create_load(net, SHARED_BUS, 0.002, const_z_p_percent=100, const_z_q_percent=100)
    return net


def mixed_loads(net):
    pp.create_load(net, SHARED_BUS, 0.03, 0.01, const_i_p_percent=60, const_z_p_percent=40, const_i_q_percent=20)


def sgen_that_cancels_the_load(net):
    pp.create_sgen(net, SHARED_BUS, 0.102)


def fused_bus(net):
    fused = pp.create_bus(net, 0.4)
    pp.create_switch(net, SHARED_BUS, fused, "b")
    net.load[["bus", "p_mw"]] = fused, 0.04


def dispatched_sgen(net):
    net.load["p_mw"] = 0.04
    sgen = pp.create_sgen(net, SHARED_BUS, 0.0, controllable=True, min_p_mw=0, max_p_mw=0.1)
    pp.create_poly_cost(net, sgen, "sgen", 70, cp2_eur_per_mw2=300)


def with_station(net, bus):
    net = copy.deepcopy(net)
    pp_cpts.create_evcs(net, bus, "a", "Volt", 10, name="depot", power_factor=0.9)
    return net


@pytest.mark.parametrize("change", [mixed_loads, sgen_that_cancels_the_load, fused_bus, dispatched_sgen])
def test_a_station_acts_as_at_a_bus_of_its_own(change):
    change(plain := street())
    shared, apart = with_station(plain, SHARED_BUS), with_station(plain, OWN_BUS)
    result, reference = run_soc_opf(shared, 0.1), run_soc_opf(apart, 0.1)
    assert result.exact and result.ac_mismatch_pu < 1e-7
    assert result.cost == pytest.approx(reference.cost, abs=1e-4)
    assert result.cost_bound == pytest.approx(reference.cost_bound, abs=1e-4)
    assert result.dlmp.at[0, SHARED_BUS] == pytest.approx(reference.dlmp.at[0, OWN_BUS], rel=1e-5)

    pp.create_load(plain, OWN_BUS, 0.1, 0.1 * np.tan(np.arccos(0.9)))
    if change is dispatched_sgen:
        plain.sgen["p_mw"] = result.dispatch.query("element == 'sgen'")["p_mw"].item()
    moment = pp_cpts.net_at_period(shared, result, 0)
    pp.runpp(plain, numba=False, max_iteration=50)
    pp.runpp(moment, numba=False)
    for vm_pu in (result.vm_pu.loc[0], moment.res_bus["vm_pu"]):
        np.testing.assert_allclose(vm_pu, plain.res_bus["vm_pu"], atol=1e-6)
    np.testing.assert_allclose(moment.res_load, plain.res_load, atol=1e-7)
    assert moment.load["p_mw"].iloc[-1] == 0.1


def test_both_power_flows_and_the_derivatives_agree():
    mixed_loads(net := street())
    pp.create_load(net, 0, 0.05, const_z_p_percent=100)
    net.ext_grid["vm_pu"] = 1.04
    net = with_station(net, SHARED_BUS)
    pp_cpts.create_evcs(net, 0, "b", "Volt", 10)
    load_mw = np.array([[0.1, 0.2]])
    (case,) = read_cases(net, read_stations(net), Profiles({}, Clock(1)), ["base"], load_mw[0], False)
    flow = PowerFlow(case)
    start = flow.start(load_mw)
    np.testing.assert_allclose(flow.fixed_point(load_mw, start)[0], flow.newton(load_mw, start)[0], atol=1e-8)

    slopes = Linearised(flow, flow.solve(load_mw, start)).by_load
    for station, step_mw in enumerate(1e-3 * np.eye(2)):
        above, below = (Linearised(flow, flow.solve(load_mw + step, start)).values for step in (step_mw, -step_mw))
        np.testing.assert_allclose(slopes[:, station], (above - below) / 2e-3, atol=1e-4)


def test_hosting_capacity_is_that_of_constant_power():
    net = street()
    room_mw = pp_cpts.hosting_capacity(net, [SHARED_BUS, OWN_BUS], DAY, "2024-02-21").iloc[0]
    assert room_mw.tolist() == pytest.approx([0.167, 0.167], abs=1e-3)
    pp.create_load(net, OWN_BUS, room_mw[SHARED_BUS])
    pp.runpp(net, numba=False)
    assert net.res_line.at[0, "loading_percent"] == pytest.approx(100, abs=0.05)


def test_wallboxes_load_the_line_alike_at_both_buses():
    peaks = []
    for bus in (SHARED_BUS, OWN_BUS):
        pp_cpts.create_wallboxes(net := street(), "depot", [bus] * 20)
        result = run_soc_opf(net, start=DAY, soft_limits=True)
        loading = result.line_loading_percent[0]
        pp.runpp(moment := pp_cpts.net_at_period(net, result, int(loading.idxmax())), numba=False)
        assert result.exact and moment.res_line.at[0, "loading_percent"] == pytest.approx(loading.max(), abs=1e-3)
        peaks.append(loading.max())
    assert peaks[0] == pytest.approx(peaks[1], abs=1e-3) and peaks[0] > 50


def test_tap_controllers_see_constant_power():
    net = street()
    net.ext_grid["bus"] = pp.create_bus(net, 20)
    pp.create_transformer(net, 3, 0, "0.25 MVA 20/0.4 kV")
    DiscreteTapControl(net, 0, 0.99, 1.02)
    pp_cpts.set_profile(net, "ext_grid", "vm_pu", [1.0, 1.0, 0.98])
    result = run_soc_opf(with_station(net, SHARED_BUS), 0.12, run_control=True)
    pp.create_load(net, OWN_BUS, 0.12, 0.12 * np.tan(np.arccos(0.9)))
    for period, vm_pu in enumerate([1.0, 1.0, 0.98]):
        net.ext_grid["vm_pu"] = vm_pu
        pp.runpp(net, numba=False, run_control=True)
        assert result.tap_pos.at[period, 0] == net.trafo.at[0, "tap_pos"] != 0
        np.testing.assert_allclose(result.vm_pu.loc[period], net.res_bus["vm_pu"], atol=1e-6)


def test_a_stations_own_zip_shares_are_reported_and_not_used():
    net = with_station(street(), OWN_BUS)
    expected = run_soc_opf(net, 0.1)
    net.load["const_z_p_percent"] = 100.0
    with pytest.warns(pp_cpts.CptsWarning, match="rows 1 are charging loads, which draw constant power"):
        result = run_soc_opf(net, 0.1)
    assert result.exact and result.cost == pytest.approx(expected.cost)
