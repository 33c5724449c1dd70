"""The net alone, against pandapower's power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteTapControl

import pp_cpts
from pp_cpts import run_timeseries
from pp_cpts.simulate.study import grid
from tests import systems

TIME = pd.date_range("2024-06-12", periods=12, freq="6h")
SCALING = pd.Series([0.3, 0.5, 1.0, 0.9, 0.55, 0.2, 0.6, 0.62, 1.05, 0.7, 0.4, 0.45], TIME)


def meshed():
    net = pn.case33bw()
    net.line["in_service"] = True
    return net


def voltage_dependent():
    net = pn.case33bw()
    net.load[net.load.filter(like="const_z").columns], net.load[net.load.filter(like="const_i").columns] = 30.0, 20.0
    return net


def with_gens(**options):
    net = pn.case14()
    net.gen["controllable"] = net.ext_grid["controllable"] = False
    net.gen["max_q_mvar"] = 10.0
    pp.set_user_pf_options(net, **options)
    return net


def tapped(control):
    net = pn.mv_oberrhein()
    for trafo in net.trafo.index:
        control(net, trafo)
    return net


NETS = {
    "radial": pn.create_cigre_network_lv,
    "meshed": meshed,
    "three windings and wards": pn.example_multivoltage,
    "voltage-dependent": voltage_dependent,
    "gens": with_gens,
    "gens at their limits": lambda: with_gens(enforce_q_lims=True),
    "discrete taps": lambda: tapped(lambda net, trafo: DiscreteTapControl(net, trafo, 1.005, 1.025)),
    "continuous taps": lambda: tapped(lambda net, trafo: ContinuousTapControl(net, trafo, 1.01, tol=1e-8)),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::pp_cpts.CptsWarning")
@pytest.mark.parametrize("name", NETS)
def test_voltages_and_loadings_are_pandapowers(name, monkeypatch):
    monkeypatch.setattr(grid, "_NODE_PERIODS", 1)  # a block for each day
    (net := NETS[name]()).gen["controllable"] = False
    theirs, run_control = copy.deepcopy(net), "taps" in name
    pp_cpts.set_profile(net, "load", "scaling", SCALING)
    year = run_timeseries(net, None, end="2024-06-15", run_control=run_control)
    assert year.converged, year.messages
    for time, scaling in SCALING.items():
        theirs.load["scaling"] = scaling
        pp.runpp(theirs, run_control=run_control, numba=False)
        np.testing.assert_allclose(year.vm_pu.loc[time], theirs.res_bus["vm_pu"], atol=1e-6)
        for element in ("line", "trafo", "trafo3w"):
            ours = getattr(year, f"{element}_loading_percent").loc[time]
            np.testing.assert_allclose(ours, theirs[f"res_{element}"]["loading_percent"].fillna(0), atol=1e-3)
    assert not run_control or year.tap_pos.nunique().max() > 1


def test_a_period_without_a_solution_is_reported_and_the_rest_goes_on():
    pp_cpts.set_profile(net := pn.case33bw(), "load", "scaling", SCALING.replace({0.9: 8, 0.62: 3.2}))
    with pytest.warns(pp_cpts.CptsWarning, match="no solution in 1 period, the first at 2024-06-12 18:00"):
        year = run_timeseries(net, None, end="2024-06-15")
    assert year.vm_pu.isna().any(axis=1).tolist() == (SCALING == 0.9).tolist()
    assert year.violations.query("limit == 'power_flow'")["time"].tolist() == [TIME[3]]
    assert 0.5 < year.figures["min_vm_pu"] < 0.7 and "has no solution, on Wed 12 Jun" in year.summary()


def test_storage_is_dispatched_day_by_day():
    net = systems.feeder()
    pp.create_load(net, 2, 1.0)
    pp.create_storage(net, 2, 0, 3, min_p_mw=-0.5, max_p_mw=0.5, controllable=True, soc_percent=0)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", 100 * SCALING)
    year = run_timeseries(net, None, end="2024-06-15")
    assert year.converged and year.unit_mw["storage", 0].iloc[:4].tolist() == pytest.approx([0.5, 0, -0.5, 0], abs=1e-4)
    assert year.unit_mw["storage", 0].resample("D").sum().tolist() == pytest.approx([0, 0, 0], abs=1e-4)
