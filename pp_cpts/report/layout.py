"""Where to draw road nodes and buses, also when they have no coordinates."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandapower.topology

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError
from pp_cpts.core.places import are_degrees, node_coordinates
from pp_cpts.grid.reading.support import in_service, slack_gens
from pp_cpts.model.elements.geo import bus_coordinates
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Links, Road
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.traffic.result import TrafficResult

Places = dict[Any, Floats]
BRANCH_ENDS = [
    ("line", ("from_bus", "to_bus")),
    ("trafo", ("hv_bus", "lv_bus")),
    *(("trafo3w", ("hv_bus", side)) for side in ("mv_bus", "lv_bus")),
    ("trafo3w", ("mv_bus", "lv_bus")),
]
_MOST_STRESS_NODES = 400  # Kamada-Kawai needs memory for every pair of nodes


def check_road_of(links: Links, traffic: TrafficResult) -> None:
    if len(links) * len(traffic.price) != len(traffic.links):
        raise InputError("The result belongs to another road: their links differ. Give the road that was run.")


def check_net_of(net: Net, grid: GridResult) -> None:
    if not grid.vm_pu.columns.equals(net.bus.index) or not grid.line_loading_percent.columns.equals(net.line.index):
        raise InputError("The result belongs to another net: their buses or lines differ. Give the net that was run.")


def road_places(road: Road) -> Places:
    graph = nx.Graph(road.edges())
    graph.add_nodes_from(road)
    points = node_coordinates(road)
    if len(points) == len(road):
        return _undistorted(points.index, points.to_numpy())
    if len(graph) <= _MOST_STRESS_NODES and nx.is_connected(graph):
        return nx.kamada_kawai_layout(graph)
    return _landmark_layout(graph)


def _landmark_layout(graph: nx.Graph) -> Places:
    """Scaling from the graph distances to a few nodes far apart, which costs little on a large road."""
    nodes, distances = list(graph), []
    landmark = nodes[0]
    for _ in range(20):
        reached = nx.single_source_shortest_path_length(graph, landmark)
        distances.append([reached.get(node, max(reached.values()) + 1) for node in nodes])
        landmark = nodes[int(np.argmax(np.min(distances, axis=0)))]
    squares = np.array(distances, dtype=float).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    return dict(zip(nodes, vectors[:, :2] * np.sqrt(values[:2])))


def supply_tree(net: Net) -> nx.DiGraph:
    """The supplied buses, directed away from the slacks with loops cut. Each has its `distance_km` from there."""
    graph = pandapower.topology.create_nxgraph(net, multi=False)
    tree = nx.DiGraph()
    for root in [*net.ext_grid["bus"][in_service(net.ext_grid)], *net.gen["bus"][slack_gens(net)]]:
        if root in graph and root not in tree:
            tree.add_node(root, distance_km=0.0)
            for parent, child in nx.dfs_edges(graph, root):
                length_km = graph.edges[parent, child].get("weight", 0.0)
                tree.add_node(child, distance_km=tree.nodes[parent]["distance_km"] + length_km)
                tree.add_edge(parent, child)
    return tree


def bus_places(net: Net) -> tuple[Places, bool]:
    """The places, and whether they are real coordinates and not a tree diagram."""
    tree, points = supply_tree(net), bus_coordinates(net)
    if set(tree) <= set(points.index) and len(points.drop_duplicates()) > 1:
        return _undistorted(points.index, points.to_numpy()), True
    places: Places = {}
    rows = 0
    for bus in tree:  # in depth-first order, so a first child follows its parent
        parent = next(iter(tree.pred[bus]), None)
        if parent is not None and next(iter(tree.succ[parent])) == bus:
            places[bus] = places[parent] + (1, 0)
        else:
            rows += 1
            places[bus] = np.array([0.0 if parent is None else places[parent][0] + 1, -rows])
    return places, False


def tree_course(places: Places, edge: tuple[Any, ...], is_map: bool) -> list[Any]:
    """In a tree diagram, a branch turns a corner."""
    start, end = sorted((places[bus] for bus in edge), key=lambda place: 0 if is_map else place[0])
    return [start, end] if is_map else [start, (start[0], end[1]), end]


def _undistorted(names: Any, points: Floats) -> Places:
    if are_degrees(points) and (points % 1).any():
        points = points * (np.cos(np.radians(points[:, 1].mean())), 1)
    return dict(zip(names, points))
