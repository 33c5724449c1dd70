import pandapower as pp
import pytest

import pp_cpts
from tests import systems


def test_the_drivers_have_the_stated_elasticity():
    net, road = systems.oberrhein()
    low, high = (pp_cpts.run_traffic_assignment(road, net, price).load_mw.to_numpy().sum() for price in (597, 603))
    assert (low + high) / 2 == pytest.approx(80, rel=1e-3)
    assert (high - low) / 80 / 0.01 == pytest.approx(-0.76, abs=0.002)


def test_the_flat_tariff_overloads_a_line_in_the_evening_and_the_optimised_one_does_not():
    net, road = systems.oberrhein()
    shapes = {name: road.graph["demand"][name][16:22] for name in ("profile", "ev_profile")}
    pp_cpts.update_demand(road, start="2024-06-12 16:00 Europe/Berlin", **shapes)
    with pytest.warns(pp_cpts.ConvergenceWarning, match="line 192"):
        flat = pp_cpts.run_pricing_equilibrium(net, road, tariff="flat")
    optimal = pp_cpts.run_pricing_equilibrium(net, road, effort=0)
    assert optimal.converged
    assert list(flat.time[flat.violations["period"]].hour) == [18, 19]
    for result, holds in ((flat, False), (optimal, True)):
        pp.runpp(evening := pp_cpts.net_at_period(net, result, 2))
        assert (evening.res_line["loading_percent"].max() <= 100) == holds
