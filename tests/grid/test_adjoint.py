"""Where nothing can be dispatched, the DLMPs are the power flow's derivatives, and no OPF is solved."""

import numpy as np
import pandapower as pp
import pytest

import pp_cpts
from pp_cpts.core.clock.periods import Clock
from pp_cpts.grid.flow import bulk
from pp_cpts.grid.opf import dispatch
from pp_cpts.grid.opf.units import ExtraCosts
from pp_cpts.grid.reading import size
from pp_cpts.grid.reading.case import read_cases
from pp_cpts.model.elements.profiles import read_profiles
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.elements.timing import on_clock
from tests.systems import case33bw

EXTRAS = ExtraCosts(peak_cost_per_mw=100, ramp_cost_per_mw=7, loss_price_per_mwh=11, import_cost_per_mwh=np.arange(3.0))


def column(element, name, value):
    def change(net):
        net[element][name] = value

    return change


def negative_prices(net):
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [-30, 0, 40])


def piecewise_cost(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 3, 10], [3, 9, 50]])


def gen_at_its_reactive_limit(net):
    pp.create_gen(net, 17, 0.1, 0.97, min_q_mvar=-0.3, max_q_mvar=0.3, controllable=False)
    pp.set_user_pf_options(net, enforce_q_lims=True)


WITHIN_LIMITS = {
    "radial": column("line", "df", 1.0),
    "meshed": column("line", "in_service", True),
    "voltage-dependent": column("load", "const_z_p_percent", 50.0),
    "negative prices": negative_prices,
    "quadratic cost": column("poly_cost", "cp2_eur_per_mw2", 3.0),
    "reactive cost": column("poly_cost", "cq1_eur_per_mvar", 2.0),
    "piecewise cost": piecewise_cost,
    "yielding gen": gen_at_its_reactive_limit,
}
BEYOND_LIMITS = {
    "low voltage": column("bus", "min_vm_pu", 0.93),
    "high voltage": lambda net: pp.create_sgen(net, 17, 4.0),
    "overload": column("line", "max_i_ka", 0.15),
    "import": column("ext_grid", "max_p_mw", 3.0),
    "reactive import": column("ext_grid", "max_q_mvar", 2.0),
    "ramp": column("ext_grid", "ramp_up_mw_per_h", 0.3),
}


def opf_after(change):
    change(net := case33bw())
    pp_cpts.set_profile(net, "load", "scaling", [0.5, 1.0, 0.7])
    pp_cpts.create_evcs(net, 17, "a", "Volt", 10)
    profiles = on_clock(net, read_profiles(net), Clock(3, 0.5))
    (case,) = read_cases(net, read_stations(net), profiles, ["base"], np.zeros(1), False)
    return dispatch.opf_of(case, "CLARABEL", EXTRAS)


@pytest.mark.filterwarnings("ignore:.*with a voltage-dependent load")
@pytest.mark.parametrize("name", WITHIN_LIMITS)
def test_dlmps_are_finite_differences_and_need_no_solver(name, monkeypatch):
    monkeypatch.delattr(dispatch, "solve")
    monkeypatch.setattr(bulk, "_NODES_AT_ONCE", 70)  # two blocks of periods
    opf = opf_after(WITHIN_LIMITS[name])
    load_mw = np.full((3, 1), 0.05)
    found = opf.dispatch(load_mw)
    assert found.relaxed.net_cost == found.operation.cost

    def cost(load_mw):
        operation = opf.operation(load_mw)
        return operation.cost + EXTRAS.of(operation.import_mw, operation.loss_mw, 0.5)

    slopes = [(cost(load_mw + step) - cost(load_mw - step)) / 2e-3 / 0.5 for step in 1e-3 * np.eye(3)[:, :, None]]
    np.testing.assert_allclose(found.dlmp[:, opf.case.station_node[0]], slopes, atol=1e-4)


@pytest.mark.parametrize("name", BEYOND_LIMITS)
def test_dlmps_hold_the_penalty_that_the_opf_finds(name):
    opf = opf_after(BEYOND_LIMITS[name])
    load_mw = np.full((3, 1), 0.05)
    found = opf.dispatch(load_mw)
    solved = dispatch.Opf(opf.flow, "CLARABEL", EXTRAS).dispatch(load_mw)
    assert opf.holds_penalty(found).any()
    assert found.relaxed.limits == solved.relaxed.limits
    # The relaxation hides these two behind invented losses, so there its duals are no reference.
    expected = solved.dlmp if name in ("high voltage", "ramp") else solved.relaxed.dlmp
    np.testing.assert_allclose(found.dlmp, expected, atol=1e-4 * np.abs(expected).max())


def test_the_limit_on_the_size_is_for_an_opf_alone(monkeypatch):
    monkeypatch.setattr(size, "MAX_BUS_PERIODS", 32)
    net = case33bw()
    assert pp_cpts.run_soc_opf(net).cost == pytest.approx(78.3535, abs=1e-4)
    net.bus["min_vm_pu"] = 0.95
    with pytest.raises(pp_cpts.InfeasibleError, match="under its limit of 0.95"):
        pp_cpts.run_soc_opf(net)
    pp.create_sgen(net, 5, 0.1, controllable=True)
    with pytest.raises(pp_cpts.InputError, match="33 buses x periods x scenarios"):
        pp_cpts.run_soc_opf(net)
