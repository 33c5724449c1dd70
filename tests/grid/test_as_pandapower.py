"""Where a net means something else to pandapower than it seems to."""

import os
import signal
import threading

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.control import DiscreteTapControl

import pp_cpts
from pp_cpts import CptsWarning, InputError, run_soc_opf
from tests import systems


@pytest.mark.parametrize(
    ("table", "column", "text", "meant"),
    [
        ("load", "controllable", "False", False),
        ("load", "in_service", " no", False),
        ("line", "in_service", None, None),
    ],
)
def test_flags_as_text_go_by_their_meaning(table, column, text, meant):
    net, clean = systems.case33bw(), systems.case33bw()
    net[table][column] = text or net[table][column].map(str)
    clean[table][column] = clean[table][column] if meant is None else meant
    assert run_soc_opf(net).cost == run_soc_opf(clean).cost
    net[table][column] = "perhaps"
    with pytest.raises(InputError, match=f"{column}' is 'perhaps'"):
        run_soc_opf(net)


@pytest.mark.parametrize("how", ["controller", "position"])
def test_a_tap_without_a_changer_is_reported(how):
    net = pn.simple_four_bus_system()
    net.ext_grid["price_per_mwh"], net.trafo["tap_changer_type"] = 50.0, None
    if how == "controller":
        DiscreteTapControl(net, 0, 0.9, 1.1)
    else:
        net.trafo["tap_pos"] = 1
    with pytest.warns(CptsWarning, match="tap_changer_type.*'Ratio'"):
        run_soc_opf(net, run_control=how == "controller")


@pytest.mark.parametrize("is_dispatched", [False, True])
def test_a_gens_voltage_gives_way_at_its_reactive_limit(is_dispatched):
    net = systems.case33bw()
    net.ext_grid["min_p_mw"] = -10.0
    pp.create_gen(net, 17, 0.1, 0.97, min_q_mvar=-0.3, max_q_mvar=0.3, controllable=False)
    if is_dispatched:
        pp.create_poly_cost(net, pp.create_sgen(net, 30, 0.4, controllable=True), "sgen", 5)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    pp_cpts.set_profile(net, "load", "scaling", [1.0, 0.5, 0.01])
    grid = run_soc_opf(net, soft_limits=True)
    own = grid.dispatch.query("element == 'gen'")
    assert own["q_mvar"].iloc[[0, 2]].tolist() == pytest.approx([0.3, -0.3]) and abs(own["q_mvar"].iloc[1]) < 0.3
    assert grid.exact and grid.cost_bound <= grid.cost + 1e-4
    for period, scaling in enumerate([1.0, 0.5, 0.01]):
        net.load["scaling"] = scaling
        net.sgen["p_mw"] = grid.dispatch.query("element == 'sgen' and period == @period")["p_mw"].sum()
        pp.runpp(net)
        np.testing.assert_allclose(grid.vm_pu.loc[period], net.res_bus["vm_pu"], atol=1e-7)


def test_a_loads_quadratic_cost_is_taken_as_written():
    net = systems.feeder()
    load = pp.create_load(net, 2, 3, controllable=True, min_p_mw=0, max_p_mw=3)
    pp.create_poly_cost(net, load, "load", -80, cp2_eur_per_mw2=10)
    with pytest.warns(CptsWarning, match="runopp turns the sign"):
        assert run_soc_opf(net).import_mw.iat[0, 0] == pytest.approx((80 - 50) / 20, abs=0.01)


def test_the_cost_bound_is_the_relaxations_own():
    net = systems.case33bw()
    net.bus["min_vm_pu"] = 0.95
    pp.create_sgen(net, 5, 0.001, controllable=True)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [20])
    grid = run_soc_opf(net, soft_limits=True)
    assert grid.cost_bound != grid.cost and grid.cost_bound == pytest.approx(grid.cost, rel=1e-4)


@pytest.mark.skipif(os.name != "posix", reason="it sends itself a signal")
def test_ctrl_c_gets_through_ipopt(monkeypatch):
    import casadi

    make = casadi.nlpsol

    def interrupted(*arguments):
        solver = make(*arguments)
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
        return solver

    monkeypatch.setattr(casadi, "nlpsol", interrupted)
    pp_cpts.set_profile(net := pn.case118(), "load", "scaling", [1.0, 0.9])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    with pytest.raises(KeyboardInterrupt):
        run_soc_opf(net, soft_limits=True)
