import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pp_cpts
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.reading.inputs import read_traffic_inputs
from tests import systems
from tests.traffic.assignment.test_assignment import TWO_CLASSES

STEP = 1e-3


def loads(net, road, price):
    return pp_cpts.run_traffic_assignment(road, net, price, gap=1e-13).load_mw.to_numpy().ravel()


def finite_differences(net, road, price):
    steps = STEP * np.eye(price.size).reshape(-1, *price.shape)
    differences = [loads(net, road, price + step) - loads(net, road, price - step) for step in steps]
    return np.column_stack(differences) / (2 * STEP)


def assert_exact(net, road, price):
    elasticity = pp_cpts.run_traffic_assignment(road, net, price).elasticity()
    np.testing.assert_allclose(elasticity, finite_differences(net, road, price), atol=2e-6)
    return elasticity


def test_the_papers_case_has_exact_cross_period_elasticities(paper):
    elasticity = assert_exact(*paper, systems.reference_price())
    assert elasticity.index.names == elasticity.columns.names == ["period", "station"]
    assert abs(elasticity.loc[(0, "n7"), (1, "n7")]) > 1e-4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "demand", [{}, {"dispersion": 0.4}, {"ev_classes": TWO_CLASSES}], ids=["plain", "logit", "classes"]
)
def test_random_roads(seed, demand):
    assert_exact(*systems.random_system(seed, **demand))


def test_a_uniform_grid_whose_route_flows_are_not_unique():
    road = nx.grid_2d_graph(4, 4)
    net = systems.feeder()
    nx.set_edge_attributes(road, 3, "free_flow_min")
    nx.set_edge_attributes(road, 120, "capacity_vph")
    for node in [(1, 2), (2, 1), (0, 3), (3, 0)]:
        pp_cpts.create_evcs(net, 1, node, "Volt", 60, queue_factor=0.2)
    pp_cpts.set_demand(road, systems.trips(((0, 0), (3, 3), 400, 60), ((3, 3), (0, 0), 300, 50)), profile=[1, 1])
    assert_exact(net, road, pd.DataFrame(210.0, range(2), net.evcs["name"]))


@pytest.mark.parametrize("choice", ["station", "road"])
def test_equal_cost_routes_that_the_solver_does_not_hold(choice):
    """Two like trips, one on each of two like options, make an equilibrium with no trip split."""
    road = nx.MultiDiGraph()
    net = systems.feeder()
    for origin in "AB":
        road.add_edge(origin, "fork", free_flow_min=1, capacity_vph=np.inf)
    for key in range(2):
        road.add_edge("fork", "join", key, free_flow_min=10, capacity_vph=40 if choice == "road" else np.inf)
        pp_cpts.create_evcs(net, 1, "join", "Volt", 100, name=f"s{key}", queue_factor=0.5)
    road.add_edge("fork", "aside", free_flow_min=12, capacity_vph=200)
    road.add_edge("aside", "join", free_flow_min=0, capacity_vph=200)
    pp_cpts.create_evcs(net, 1, "aside", "Volt", 100, name="aside")
    pp_cpts.set_demand(road, systems.trips(("A", "join", 0, 50), ("B", "join", 0, 50)))
    price = pd.DataFrame([[200.0, 200, 200]], columns=["s0", "s1", "aside"])
    assert assert_exact(net, road, price).loc[(0, "s0"), (0, "s1")] > 0


def test_tied_links_and_stations_enter_the_span():
    """Each of two like trips is put wholly on its own link and station before differentiating."""
    road = nx.MultiDiGraph()
    net = systems.feeder()
    for key, origin in enumerate("AB"):
        road.add_edge(origin, "fork", free_flow_min=1, capacity_vph=np.inf)
        road.add_edge("fork", "join", key, free_flow_min=10, capacity_vph=40)
        pp_cpts.create_evcs(net, 1, "join", "Volt", 100, name=f"s{key}", queue_factor=0.5)
    pp_cpts.set_demand(road, systems.trips(("A", "join", 0, 50), ("B", "join", 0, 50)))
    price = pd.DataFrame([[200.0, 200]], columns=["s0", "s1"])
    result = pp_cpts.run_traffic_assignment(road, net, price, gap=1e-13)
    state = result._equilibrium.state
    routes = result._equilibrium.state.routes
    n_links = len(road.edges)
    link_of = [
        next(arc for arc in routes.arcs[first:end] if arc < n_links and state.slope[arc] > 0)
        for first, end in zip(routes.first_arc, routes.first_arc[1:])
    ]
    first = np.flatnonzero(routes.info["trip"] == 0)[0]
    second = next(
        route
        for route in np.flatnonzero(routes.info["trip"] == 1)
        if link_of[route] != link_of[first] and routes.info["station"][route] != routes.info["station"][first]
    )
    state.routes = routes._replace(share=np.isin(np.arange(len(link_of)), [first, second]).astype(float))
    np.testing.assert_allclose(result.elasticity(), finite_differences(net, road, price), atol=2e-6)


def test_an_unused_station_moves_only_the_demand(town):
    net, road = town
    road.add_edge("east", "far", free_flow_min=200, capacity_vph=100)
    pp_cpts.create_evcs(net, 3, "far", "Volt", 10, name="far")
    elasticity = assert_exact(net, road, pd.DataFrame(210.0, range(2), ["mall", "depot", "far"]))
    assert not elasticity.xs("far", level="station").to_numpy().any()
    assert elasticity.loc[(0, "mall"), (0, "far")] < 0


def test_at_a_kink_an_idle_station_is_taken_to_stay_idle():
    road = nx.DiGraph([("A", "B", {"free_flow_min": 5, "capacity_vph": 100})])
    net = systems.feeder()
    pp_cpts.create_evcs(net, 1, "A", "Volt", 100, name="used", queue_factor=0.09)
    pp_cpts.create_evcs(net, 1, "A", "Volt", 100, name="idle")
    pp_cpts.set_demand(road, systems.trips(("A", "B", 0, 50)), price_sensitivity=0)
    # Half full, the used station queues for 2.7 minutes, which 10 per MWh pays for exactly.
    price = pd.DataFrame([[200.0, 210]], columns=["used", "idle"])
    assert pp_cpts.run_traffic_assignment(road, net, price + [0, 1e-9]).elasticity().abs().max(axis=None) < 1e-9
    assert pp_cpts.run_traffic_assignment(road, net, price - [0, 1e-3]).elasticity().iloc[1, 1] < -1e-3


def test_products_equal_the_matrix(paper):
    result = pp_cpts.run_traffic_assignment(paper[1], paper[0], systems.reference_price())
    vector = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 4)), columns=systems.STATIONS)
    matrix = result.elasticity().to_numpy()
    flat = vector.to_numpy().ravel()
    np.testing.assert_allclose(result.load_change(vector).to_numpy().ravel(), matrix @ flat, atol=1e-9)
    np.testing.assert_allclose(result.price_gradient(vector.iloc[:, ::-1]).to_numpy().ravel(), flat @ matrix, atol=1e-9)


@pytest.mark.parametrize(
    "demand",
    [
        {},
        {"dispersion": 0.4},
        {"ev_classes": TWO_CLASSES, "dispersion": 0.2},
        {"period_h": 0.5, "price_sensitivity": 0},
    ],
)
def test_second_derivatives_and_the_surplus_gradient(demand):
    net, road, price = systems.random_system(3, n_periods=2, **demand)
    drivers = drivers_of(read_traffic_inputs(road, read_stations(net)))
    price = price.to_numpy()
    direction, weight = np.random.default_rng(1).normal(size=(2, *price.shape))
    here, up, down = (drivers.respond(price + step * direction, 1e-13) for step in (0, STEP, -STEP))
    second = (up.price_gradient(weight) - down.price_gradient(weight)).ravel() / (2 * STEP)
    ((_, hessian),) = here.derivatives(weight, np.zeros(price.shape[1], int), [slice(0, 2)])
    np.testing.assert_allclose(hessian @ direction.ravel(), second, atol=1e-7)
    assert (here.surplus_gradient() * direction).sum() == pytest.approx(
        (up.surplus - down.surplus) / (2 * STEP), abs=1e-4
    )


def test_surplus_is_the_area_under_the_demand_curve_on_an_empty_road():
    road = nx.DiGraph([("A", "B", {"free_flow_min": 5, "capacity_vph": np.inf})])
    net = systems.feeder()
    pp_cpts.create_evcs(net, 1, "A", "Volt", 1000, queue_factor=0, charging_time_min=30)
    pp_cpts.set_demand(road, systems.trips(("A", "B", 10, 100)), price_sensitivity=1)
    # 4.5 MWh at 200 and 5.625 MWh at 150: a trapezium.
    surplus = [pp_cpts.run_traffic_assignment(road, net, price).totals["surplus"] for price in (200, 150)]
    assert surplus == pytest.approx([0, 50 * (4.5 + 5.625) / 2], abs=1e-9)
