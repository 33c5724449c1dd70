import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import ChargingChoice, EvClass, run_traffic_assignment
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.simulate.study.reading import read_traffic
from pp_cpts.traffic.choice.drivers import drivers_of
from tests import systems
from tests.convex import ConvexProgramme

CLASSES = [EvClass("small", 0.3, 30), EvClass("taxi", 0.7, 60, 20, choice=ChargingChoice(240, 30, 0.7, 1.5))]


def crowded(seed, **demand):
    """EVs are a third of the traffic, so that they change the link times."""
    net, road, price = systems.random_system(seed, choice=ChargingChoice(220), **demand)
    pp_cpts.update_demand(road, ev_share=0.35)
    net.evcs["capacity_vph"] *= 2.5
    return net, road, price


def one_station(ev_vph, **station):
    net = systems.feeder()
    road = nx.DiGraph()
    road.add_edge("a", "b", free_flow_min=10, capacity_vph=np.inf)
    pp_cpts.create_evcs(net, 1, "a", "Volt", **station)
    pp_cpts.set_demand(road, systems.trips(("a", "b", 0, ev_vph)))
    return net, road


@pytest.mark.parametrize("seed", range(8))
def test_loads_and_link_flows_are_those_of_the_convex_programme(seed):
    net, road, price = crowded(seed, ev_classes=CLASSES if seed % 2 else None)
    result = run_traffic_assignment(road, net, price, gap=1e-10)
    load_mw, flow_vph = ConvexProgramme(net, road, price).solve()
    np.testing.assert_allclose(result.load_mw, load_mw, atol=1e-3)
    ours = result.links.pivot(index=["from_node", "to_node", "key"], columns="period", values="flow_vph")
    np.testing.assert_allclose(ours.loc[flow_vph.index], flow_vph, atol=0.5)


def test_one_station_without_a_queue_by_hand():
    net, road = one_station(20, capacity_vph=100, queue_factor=0)
    pp_cpts.update_demand(road, choice=ChargingChoice(220))
    result = run_traffic_assignment(road, net, 200)
    saving = 10 * (45 - 30) / 60 + 0.045 * (220 - 200)
    served = 1 / (1 + math.exp(-saving / 2.5))
    assert result.load_mw.iloc[0, 0] == pytest.approx(20 * served * 0.045)
    assert result.elsewhere_vph[0] == pytest.approx(20 * (1 - served))
    assert result.totals["surplus"] == pytest.approx(20 * 2.5 * math.log(1 + math.exp(saving / 2.5)))


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_are_the_finite_differences(seed):
    net, road, price = crowded(seed, ev_classes=CLASSES if seed % 2 else None)
    drivers = drivers_of(read_traffic(net, road))
    price = price.to_numpy()
    here = drivers.respond(price, 1e-12)
    direction = np.random.default_rng(seed).standard_normal(price.shape)
    up, down = (drivers.respond(price + step * direction, 1e-12, here) for step in (0.01, -0.01))
    change = (up.load_mw - down.load_mw) / 0.02
    np.testing.assert_allclose(here.elasticity() @ direction.ravel(), change.ravel(), atol=2e-6)
    weight = np.random.default_rng(seed + 1).standard_normal(price.shape)
    assert (here.price_gradient(weight) * direction).sum() == pytest.approx((weight * change).sum(), abs=1e-5)
    slope = (up.surplus - down.surplus) / 0.02
    assert (here.surplus_gradient() * direction).sum() == pytest.approx(slope, abs=1e-3)


def test_second_derivatives_on_free_roads_are_the_finite_differences():
    net, road, price = systems.random_system(3, n_periods=3, choice=ChargingChoice(220), ev_classes=CLASSES)
    nx.set_edge_attributes(road, np.inf, "capacity_vph")
    drivers = drivers_of(read_traffic(net, road))
    price = price.to_numpy()
    here = drivers.respond(price, 1e-12)
    weight, direction = np.random.default_rng(0).standard_normal((2, *price.shape))
    ((_, hessian),) = here.derivatives(weight, np.zeros(len(read_stations(net)), dtype=int), [slice(0, 3)])
    up, down = (drivers.respond(price + step * direction, 1e-12).price_gradient(weight) for step in (0.01, -0.01))
    np.testing.assert_allclose(hessian @ direction.ravel(), (up - down).ravel() / 0.02, atol=1e-7)


@pytest.mark.parametrize("n_chargers", [1, 2, 4, 10, 30])
@pytest.mark.parametrize("use", [0.5, 0.65, 0.9])
def test_the_wait_at_many_chargers_is_erlangs(n_chargers, use):
    net, road = one_station(2 * n_chargers * use, n_chargers=n_chargers, queue_factor=1)
    wait_min = run_traffic_assignment(road, net, 200).station_time_min.iloc[0, 0] - 30
    offered = n_chargers * use
    all_busy = offered**n_chargers / math.factorial(n_chargers) / (1 - use)
    waits = all_busy / (all_busy + sum(offered**busy / math.factorial(busy) for busy in range(n_chargers)))
    # Sakasegawa's formula is exact for one charger, and up to a minute too long for more.
    assert wait_min == pytest.approx(30 * waits / (n_chargers - offered), abs=1.2 if n_chargers > 1 else 1e-6)


def test_a_station_out_of_range_is_no_option():
    net, road = systems.choosing_town()
    by_class = run_traffic_assignment(road, net, 200).class_load_mw
    assert (by_class.loc["small", "depot"] == 0).all()
    assert (by_class.drop(columns="depot") > 0).all(axis=None)
    pp_cpts.update_demand(road, ev_classes=None, range_km=1)
    with pytest.warns(pp_cpts.CptsWarning, match="No EV trip can reach"):
        result = run_traffic_assignment(road, net, 200)
    assert (result.load_mw == 0).all(axis=None)
    np.testing.assert_allclose(result.elsewhere_vph, [18, 18 * 0.8])
    assert result.totals["surplus"] == pytest.approx(0, abs=1e-4)


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
@given(st.integers(0, 50), st.floats(-4, 2), st.floats(0, 8))
def test_no_price_or_dispersion_gives_nan(seed, dispersion_power, price_power):
    dispersion = 10.0**dispersion_power
    net, road, price = systems.random_system(seed, choice=ChargingChoice(220, 45, dispersion, 2 * dispersion))
    price.iloc[:, 0] = 10.0**price_power
    result = run_traffic_assignment(road, net, price, time_limit_s=2)
    assert np.isfinite(result.totals).all()
    assert (result.load_mw >= 0).all(axis=None)
    wanted_vph = road.graph["demand"]["trips"]["ev_vph"].sum() * sum(road.graph["demand"]["profile"])
    assert result.station_flow_vph.to_numpy().sum() + result.elsewhere_vph.sum() == pytest.approx(wanted_vph)


def test_bad_settings_are_refused(town):
    net, road = town
    with pytest.raises(pp_cpts.InputError, match="station_dispersion"):
        ChargingChoice(220, station_dispersion=-1)
    with pytest.raises(pp_cpts.InputError, match="below station_dispersion"):
        ChargingChoice(220, station_dispersion=3)
    with pytest.raises(pp_cpts.InputError, match="range_km needs a choice"):
        pp_cpts.update_demand(road, range_km=20)
    pp_cpts.update_demand(road, choice=ChargingChoice(220), range_km=20)
    with pytest.raises(pp_cpts.InputError, match="length_m"):
        run_traffic_assignment(road, net)


def test_trips_without_a_route_can_be_dropped(town):
    net, road = town
    expected = run_traffic_assignment(road, net, 200).load_mw
    road.add_node("island")
    trips = pd.concat([road.graph["demand"]["trips"], systems.trips(("west", "island", 5, 5))])
    pp_cpts.update_demand(road, trips=trips, unreachable="drop")
    with pytest.warns(pp_cpts.CptsWarning, match="island"):
        np.testing.assert_allclose(run_traffic_assignment(road, net, 200).load_mw, expected, atol=1e-6)
