"""The game where the relaxation is inexact, or the net is no tree."""

import numpy as np
import pandapower as pp
import pytest

import pp_cpts
from tests import systems


def sunny_village(**pv):
    net, road = systems.village()
    net.load["scaling"], net.bus["max_vm_pu"], net.ext_grid["min_p_mw"] = 0.3, 1.05, -10.0
    net.bus.loc[0, "max_vm_pu"] = 1.0
    pp_cpts.update_evcs(net, "mall", bus=17)
    pp_cpts.set_profile(net, "sgen", "p_mw", [0, pv.pop("peak_mw")], pp.create_sgen(net, 17, 0, **pv))
    return net, road


def assert_tariffs_are_the_dlmps(net, road):
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff="dlmp")
    assert result.converged
    np.testing.assert_allclose(result.tariff, result.grid.dlmp[result.stations["bus"]], atol=0.05)
    return result


def test_dlmp_tariffs_follow_a_negative_price():
    net, road = systems.village()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [-40, 80])
    assert (assert_tariffs_are_the_dlmps(net, road).tariff.loc[0] < -40).all()


def test_dlmp_tariffs_follow_curtailed_pv():
    assert_tariffs_are_the_dlmps(*sunny_village(peak_mw=3, controllable=True))


def test_a_tariff_is_found_that_soaks_up_pv():
    net, road = sunny_village(peak_mw=1.44)
    with pytest.warns(pp_cpts.ConvergenceWarning, match="overloads"):
        pp_cpts.run_pricing_equilibrium(net, road, tariff="flat")
    result = pp_cpts.run_pricing_equilibrium(net, road)
    noon = pp_cpts.net_at_period(net, result, 1)
    pp.runpp(noon, numba=False)
    assert noon.res_bus["vm_pu"].max() <= 1.05 + 1e-5


@pytest.mark.filterwarnings("ignore:.*with a voltage-dependent load")
def test_the_game_runs_on_a_meshed_net_with_voltage_dependent_loads(tmp_path):
    net, road = systems.village()
    net.line["in_service"] = True
    net.load.loc[net.load["evcs"].isna(), "const_z_p_percent"] = 30.0
    assert_tariffs_are_the_dlmps(net, road)
    result = pp_cpts.run_pricing_equilibrium(net, road)
    assert result.converged
    assert result.figures["gain_over_flat"] > 0
    evening = pp_cpts.net_at_period(net, result, 1)
    pp.runpp(evening, numba=False)
    assert result.grid.import_mw.iloc[1, 0] == pytest.approx(evening.res_ext_grid["p_mw"].sum(), abs=1e-5)
    pp_cpts.write_report(tmp_path / "report.html", net, road, result)
