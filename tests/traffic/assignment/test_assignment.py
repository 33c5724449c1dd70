import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import EvClass, run_traffic_assignment
from tests import systems
from tests.convex import ConvexProgramme

TWO_CLASSES = [EvClass("small", 0.6, 30, 8), EvClass("large", 0.4, 65, 18, 0.7)]


def two_stations(**demand):
    road = nx.DiGraph()
    net = systems.feeder()
    for node, minutes in (("a", 10), ("b", 16)):
        road.add_edge("home", node, free_flow_min=minutes, capacity_vph=math.inf)
        road.add_edge(node, "work", free_flow_min=0, capacity_vph=math.inf)
        pp_cpts.create_evcs(net, 1, node, node, 500, name=node, queue_factor=0)
    pp_cpts.set_demand(road, systems.trips(("home", "work", 0, 100)), **demand)
    return net, road


def test_the_papers_case_gives_the_reference_loads(paper):
    net, road = paper
    result = run_traffic_assignment(road, net, systems.reference_price(), gap=1e-12)
    expected = [
        [3.6794, 3.7489, 3.8620, 3.7915],
        [4.1297, 4.2393, 4.3402, 4.1590],
        [3.8981, 4.0063, 4.1263, 3.9442],
        [3.7733, 3.8443, 3.9482, 3.8735],
        [3.8883, 4.0186, 4.1375, 3.9320],
        [3.8981, 4.0063, 4.1263, 3.9442],
    ]
    np.testing.assert_allclose(result.load_mw, expected, atol=1e-4)
    assert result.relative_gap <= 1e-12


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "demand",
    [
        {},
        {"dispersion": 0.6},
        {"ev_classes": TWO_CLASSES},
        {"ev_classes": TWO_CLASSES, "dispersion": 0.3, "max_shift": 2},
    ],
    ids=["plain", "logit", "classes", "logit classes"],
)
def test_random_cyclic_roads_agree_with_the_convex_programme(seed, demand):
    net, road, price = systems.random_system(seed, **demand)
    net.evcs["attraction"] = np.linspace(0, 0.8, len(net.evcs))
    result = run_traffic_assignment(road, net, price, gap=1e-12)
    load_mw, flows = ConvexProgramme(net, road, price).solve()
    np.testing.assert_allclose(result.load_mw, load_mw, atol=1e-3)
    ours = result.links.pivot(index=["from_node", "to_node", "key"], columns="period", values="flow_vph")
    np.testing.assert_allclose(ours.loc[flows.index], flows, atol=0.5)


@given(st.integers(0, 10_000), st.sampled_from([0, 0, 0.05, 1]))
def test_vehicles_are_conserved_and_the_gap_closes(seed, dispersion):
    net, road, price = systems.random_system(seed, dispersion=dispersion)
    result = run_traffic_assignment(road, net, price, gap=1e-12)
    stored = road.graph["demand"]
    ev_scale = np.array(stored["profile"]) @ (1 - 1.5 * (price.mean(axis=1) / 200 - 1))
    trips = stored["trips"].assign(vph=lambda t: t["gv_vph"] * sum(stored["profile"]) + t["ev_vph"] * ev_scale)
    links = result.links
    leaving = links.groupby("from_node")["flow_vph"].sum() - links.groupby("to_node")["flow_vph"].sum()
    starting = trips.groupby("origin")["vph"].sum().sub(trips.groupby("destination")["vph"].sum(), fill_value=0)
    np.testing.assert_allclose(leaving, starting.reindex(leaving.index, fill_value=0), atol=1e-7)
    assert result.load_mw.to_numpy().sum() == pytest.approx(0.045 * trips["ev_vph"].sum() * ev_scale)


def test_the_reported_gap_is_the_true_one():
    road = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5)).to_directed()
    for number, edge in enumerate(road.edges):
        road.edges[edge].update(free_flow_min=1 + number % 7 / 3, capacity_vph=100)
    pp_cpts.set_demand(road, systems.trips((0, 24, 500, 0), (4, 20, 400, 0)))
    result = run_traffic_assignment(road, gap=1e-2)
    timed = nx.from_pandas_edgelist(result.links, "from_node", "to_node", "time_min", nx.DiGraph)
    least = sum(vph * nx.shortest_path_length(timed, *pair, "time_min") for *pair, vph in [(0, 24, 500), (4, 20, 400)])
    assert result.relative_gap == pytest.approx(result.links.eval("flow_vph * time_min").sum() / least - 1)
    assert result.relative_gap > 1e-6


def test_parallel_links_split_as_by_hand():
    road = nx.MultiDiGraph()
    road.add_edge(0, 1, free_flow_min=10, capacity_vph=100, bpr_b=1, bpr_power=1, base_flow_vph=[0, 30])
    road.add_edge(0, 1, free_flow_min=7, capacity_vph=1, bpr_b=1, bpr_power=0, toll=1)
    pp_cpts.set_demand(road, systems.trips((0, 1, 150, 0)), profile=[1, 1], max_shift=0)
    # The second link always costs 14 minutes and a toll worth 6 more.
    assert run_traffic_assignment(road, gap=1e-12).links["flow_vph"].tolist() == pytest.approx([100, 50, 70, 80])


def test_a_detour_to_a_station_may_pass_a_link_twice():
    road = nx.DiGraph()
    net = systems.feeder()
    road.add_edges_from(
        [("start", "hub"), ("hub", "station"), ("station", "start"), ("hub", "end")], free_flow_min=1, capacity_vph=100
    )
    pp_cpts.create_evcs(net, 1, "station", "Volt", 50)
    pp_cpts.set_demand(road, systems.trips(("start", "end", 3, 10)))
    assert run_traffic_assignment(road, net).links["flow_vph"].tolist() == pytest.approx([23, 10, 13, 10])


def test_routes_do_not_pass_through_a_zone():
    road = nx.Graph()
    road.add_edges_from([(1, 2), (2, 3)], free_flow_min=1, capacity_vph=1e4)
    road.add_edge(1, 3, free_flow_min=9, capacity_vph=1e4)
    road.nodes[2]["through"] = False
    pp_cpts.set_demand(road, systems.trips((3, 1, 10, 0), (2, 1, 5, 0)))
    used = run_traffic_assignment(road).links.query("flow_vph > 0")
    assert used[["from_node", "to_node", "flow_vph"]].to_numpy().tolist() == [[2, 1, 5], [3, 1, 10]]


def test_rows_with_a_period_apply_to_it_alone():
    road = nx.DiGraph([(0, 1, {"free_flow_min": 1, "capacity_vph": 1e6})])
    pp_cpts.set_demand(road, systems.trips((0, 1, 10, 0), (0, 1, 5, 0), (0, 1, 1, 0)).assign(period=[2, 2, None]))
    assert run_traffic_assignment(road).links["flow_vph"].tolist() == pytest.approx([1, 1, 16])


def test_demand_follows_each_periods_sensitivity_and_stops_at_zero():
    net, road = two_stations(profile=[1, 1], max_shift=0, price_sensitivity=[1, 5], reference_price_per_mwh=[250, 100])
    assert run_traffic_assignment(road, net, 200).station_flow_vph.sum(axis=1).tolist() == pytest.approx([120, 0])


def test_logit_shares_match_the_formula():
    net, road = two_stations(dispersion=2)
    pp_cpts.update_evcs(net, "b", attraction=0.25)
    flow = run_traffic_assignment(road, net, gap=1e-12).station_flow_vph.iloc[0]
    assert flow["b"] / flow["a"] == pytest.approx(math.exp((0.25 - 1) / 2))


def test_logit_tends_to_the_deterministic_model(paper):
    net, road = paper
    exact = run_traffic_assignment(road, net, systems.reference_price(), gap=1e-12).load_mw
    errors = []
    for dispersion in (1e-1, 1e-2, 1e-3, 1e-4):
        pp_cpts.update_demand(road, dispersion=dispersion)
        load_mw = run_traffic_assignment(road, net, systems.reference_price(), gap=1e-11).load_mw
        errors.append((load_mw - exact).abs().max(axis=None))
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1e-4


def test_two_identical_classes_equal_one(paper):
    net, road = paper
    one = run_traffic_assignment(road, net, systems.reference_price(), gap=1e-12)
    pp_cpts.update_demand(road, ev_classes=[EvClass("a", 0.3), EvClass("b", 0.7)])
    two = run_traffic_assignment(road, net, systems.reference_price(), gap=1e-12)
    np.testing.assert_allclose(two.load_mw, one.load_mw, atol=1e-8)
    np.testing.assert_allclose(two.elasticity(), one.elasticity(), atol=1e-7)
    assert two.totals["surplus"] == pytest.approx(one.totals["surplus"])


def test_an_overloaded_station_lies_on_the_tangent_and_says_so():
    net, road = two_stations()
    pp_cpts.drop_evcs(net, "b")
    pp_cpts.update_evcs(net, "a", capacity_vph=80, queue_factor=0.5)
    with pytest.warns(pp_cpts.CptsWarning, match="125%.*tangent"):
        result = run_traffic_assignment(road, net)
    assert result.station_time_min.iloc[0, 0] == pytest.approx(30 * (1 + 0.5 * (19 + 400 * 0.3)))


def test_a_warm_start_needs_fewer_searches_for_the_same_loads(paper):
    net, road = paper
    earlier = run_traffic_assignment(road, net, systems.reference_price())
    cold, warm = (
        run_traffic_assignment(road, net, systems.reference_price() + 1, gap=1e-11, warm_start=start)
        for start in (None, earlier)
    )
    np.testing.assert_allclose(warm.load_mw, cold.load_mw, atol=1e-6)
    assert len(warm.gaps) < len(cold.gaps) / 2
    road.edges[1, 5]["toll"] = 1
    with pytest.raises(pp_cpts.InputError, match="warm_start"):
        run_traffic_assignment(road, net, warm_start=earlier)


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    monkeypatch.setattr("pp_cpts.core.threads._WORK_PER_PART", 50_000)
    net, road = pp_cpts.networks.synthetic_city(225, 500, 8, 2, 6)
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(run_traffic_assignment(road, net, gap=1e-11))
    assert len(results[0]._equilibrium.state.problem.blocks) > 1
    assert results[0].links.equals(results[1].links)
    assert results[0].elasticity().equals(results[1].elasticity())


def test_a_time_limit_returns_unconverged_flows(paper):
    with pytest.warns(pp_cpts.CptsWarning) as caught:
        result = run_traffic_assignment(paper[1], paper[0], time_limit_s=1e-9)
    assert "time limit" in str(caught[-1].message)
    assert not result.converged


def test_a_study_past_the_size_limit_is_refused():
    road = nx.complete_graph(200, nx.DiGraph)
    nx.set_edge_attributes(road, 1, "free_flow_min")
    nx.set_edge_attributes(road, 1, "capacity_vph")
    pp_cpts.set_demand(
        road, pd.DataFrame(road.edges, columns=["origin", "destination"]).assign(gv_vph=1, ev_vph=0), profile=[1] * 400
    )
    with pytest.raises(pp_cpts.InputError, match="15,920,000 trips.*limit is 15,000,000"):
        run_traffic_assignment(road)


@pytest.mark.filterwarnings("ignore:.*within a zone")
@pytest.mark.parametrize(
    ("name", "weights", "optimum"),
    [
        ("SiouxFalls", {}, 4231335.287107),
        ("Anaheim", {}, 1286032.171096),
        ("Winnipeg", {}, 827911.494630),
        ("ChicagoSketch", {}, 16748438.600),
        ("ChicagoSketch", {"distance_weight": 0.04, "toll_weight": 0.02}, 17313018.738748),
    ],
)
def test_published_beckmann_optima(shared, name, weights, optimum):
    road = pp_cpts.read_tntp(shared / f"tntp/{name}_net.tntp", shared / f"tntp/{name}_trips.tntp", **weights)
    flow = run_traffic_assignment(road, gap=1e-11).links["flow_vph"]
    link = nx.to_pandas_edgelist(road)
    congestion = link["bpr_b"] * (flow / link["capacity_vph"]) ** link["bpr_power"] / (link["bpr_power"] + 1)
    assert (flow * (link["free_flow_min"] * (1 + congestion) + 6 * link["toll"])).sum() == pytest.approx(
        optimum, rel=1e-9
    )
