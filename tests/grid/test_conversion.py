import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench

import pp_cpts
from tests import systems
from tests.grid.nets import random_net

pytestmark = pytest.mark.filterwarnings("ignore:.*no known tap_changer_type")

PUBLIC_NETS = {
    "case33bw": pn.case33bw,
    "cigre": pn.create_cigre_network_mv,
    "cigre pv_wind": lambda: pn.create_cigre_network_mv("pv_wind"),
    "cigre all": lambda: pn.create_cigre_network_mv("all"),
    "oberrhein load": pn.mv_oberrhein,
    "oberrhein generation": lambda: pn.mv_oberrhein("generation"),
    "kerber": pn.create_kerber_vorstadtnetz_kabel_1,
    "simbench urban": lambda: simbench.get_simbench_net("1-MV-urban--0-sw"),
    "simbench rural": lambda: simbench.get_simbench_net("1-MV-rural--0-sw"),
}


def assert_agrees_with_runpp(net):
    result = pp_cpts.run_soc_opf(net, soft_limits=True)
    pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
    # The mismatch and the import are the model's own; the other tables come through its AC check.
    assert result.ac_mismatch_pu < 1e-5
    assert result.exact
    np.testing.assert_allclose(result.import_mw.iloc[0], net.res_ext_grid["p_mw"], atol=1e-3)
    np.testing.assert_allclose(result.vm_pu.iloc[0], net.res_bus["vm_pu"], atol=1e-5)
    for element in ("line", "trafo", "trafo3w"):
        loading = getattr(result, f"{element}_loading_percent").iloc[0]
        np.testing.assert_allclose(loading, net[f"res_{element}"]["loading_percent"], atol=0.1)
    return result


@pytest.mark.parametrize("name", PUBLIC_NETS)
def test_public_nets_agree_with_runpp(name):
    net = PUBLIC_NETS[name]()
    net.ext_grid["price_per_mwh"] = 50.0
    result = assert_agrees_with_runpp(net)
    assert result.loss_mw[0] == pytest.approx(net.res_line["pl_mw"].sum() + net.res_trafo["pl_mw"].sum(), abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_random_nets_agree_with_runpp(seed):
    assert_agrees_with_runpp(random_net(seed))


@pytest.mark.parametrize("seed", range(6))
def test_the_models_loading_is_pandapowers(seed):
    """With each limit 0.05 points above pandapower's loading the model is feasible; with one below, it is not."""
    from pp_cpts.core.clock.periods import Clock
    from pp_cpts.grid.limits.violations import violations_of
    from pp_cpts.grid.opf.dispatch import opf_of
    from pp_cpts.grid.opf.programme import Limits
    from pp_cpts.grid.reading.case import read_cases
    from pp_cpts.model.elements.profiles import Profiles
    from pp_cpts.model.elements.stations import read_stations

    def fits(net):
        (case,) = read_cases(net, read_stations(net), Profiles({}, Clock(1)), ["base"], np.zeros(0), False)
        dispatch = opf_of(case, "CLARABEL").dispatch(np.zeros((1, 0)))
        holds = violations_of(case, dispatch.operation).empty
        assert dispatch.relaxed.limits == Limits.HARD or not holds
        return holds

    net = random_net(seed)
    pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
    for element in ("line", "trafo", "trafo3w"):
        net[element]["max_loading_percent"] = net[f"res_{element}"]["loading_percent"].fillna(0) + 0.05
    assert fits(net)
    for element in ("line", "trafo", "trafo3w"):
        if len(net[element]):
            tight = copy.deepcopy(net)
            tight[element].at[net[element]["max_loading_percent"].idxmax(), "max_loading_percent"] -= 0.1
            assert not fits(tight)


def test_simbench_time_series_are_taken_over():
    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    steps = [16040, 16080]
    pp_cpts.set_simbench_profiles(net, steps)
    net.ext_grid["price_per_mwh"] = 50.0
    result = pp_cpts.run_soc_opf(net, soft_limits=True)
    for period, step in enumerate(steps):
        for (element, column), values in absolute.items():
            if len(net[element]):
                net[element][column] = values.loc[step]
        pp.runpp(net, numba=False)
        assert result.import_mw.iloc[period, 0] == pytest.approx(net.res_ext_grid["p_mw"].sum(), abs=1e-5)


def test_a_meshed_net_agrees_with_runpp():
    net = pn.create_cigre_network_mv()
    net.ext_grid["price_per_mwh"] = 50.0
    net.switch["closed"] = True
    assert_agrees_with_runpp(net)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: pp.create_switch(net, 3, 0, "b"),
        lambda net: pp.create_load(net, 1, 4, 1, const_z_p_percent=50, const_i_q_percent=30),
        lambda net: pp.create_impedance(net, 1, 3, 0.1, 0.1, 100, rtf_pu=0.2),
        lambda net: pp.create_ext_grid(net, 3, vm_pu=1.001, price_per_mwh=60),
    ],
    ids=["a loop through a coupler", "a ZIP load", "an impedance that differs by direction", "two ext_grids"],
)
def test_what_a_tree_of_constant_loads_cannot_carry_agrees_with_runpp(change):
    net = systems.feeder(4)
    pp.create_load(net, 2, 10, 3)
    change(net)
    assert_agrees_with_runpp(net)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: pp.create_dcline(net, 0, 2, 1, 1, 0, 1, 1), "net.dcline, rows 0"),
        (lambda net: pp.create_svc(net, 1, 1, -10, 1, 90), "net.svc"),
        (lambda net: pp.create_storage(net, 1, 1, np.nan, controllable=True), "max_e_mwh is nan"),
        (lambda net: pp.create_load(net, 1, np.nan), "net.load, row 0: p_mw is nan"),
        (lambda net: pp.create_sgen(net, 1, 1, controllable=True, min_p_mw=2, max_p_mw=1), "min_p_mw .2. is above"),
        (lambda net: pp.create_poly_cost(net, 5, "sgen", 1), "cost of sgen 5, which does not exist"),
        (lambda net: [pp.create_poly_cost(net, 0, "ext_grid", 1, check=False) for _ in "ab"], "repeats the cost"),
        (lambda net: pp.create_poly_cost(net, 0, "ext_grid", 1, cp2_eur_per_mw2=-1), "convex"),
        (lambda net: pp.create_pwl_cost(net, pp.create_sgen(net, 1, 1), "sgen", [[0, 1, 9], [1, 2, 3]]), "not convex"),
        (lambda net: net.line.__setitem__("r_ohm_per_km", [0.1, np.nan]), "line 1 has a missing"),
    ],
)
def test_what_the_model_cannot_carry_is_refused_by_name(spoil, message):
    net = systems.feeder()
    spoil(net)
    with pytest.raises(pp_cpts.InputError, match=message):
        pp_cpts.run_soc_opf(net)


def test_an_unsupplied_load_is_reported_and_its_bus_is_nan():
    net = systems.feeder()
    pp.create_loads(net, [1, 2], 1.0)
    net.line.at[1, "in_service"] = False
    with pytest.warns(pp_cpts.CptsWarning, match="unsupplied.*load 1"):
        result = pp_cpts.run_soc_opf(net)
    assert result.dlmp.iloc[0].isna().tolist() == [False, False, True]
    assert result.cost == pytest.approx(50, abs=0.05)


def test_a_net_of_one_bus():
    net = systems.feeder(1)
    pp.create_load(net, 0, 2.0)
    assert pp_cpts.run_soc_opf(net).cost == pytest.approx(100)
