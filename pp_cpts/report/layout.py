"""Where to draw road nodes and buses, also when they have no coordinates."""

from __future__ import annotations

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandapower.topology

from pp_cpts.core.checks import Floats
from pp_cpts.core.places import are_degrees, node_coordinates
from pp_cpts.grid.reading.support import in_service, slack_gens
from pp_cpts.model.elements.geo import bus_coordinates
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road

_MOST_KAMADA_KAWAI_NODES = 400  # that layout needs memory for every pair of nodes
_LANDMARKS = 20


class Places(NamedTuple):
    """The point of each road node or bus."""

    points: dict[Any, Floats]
    is_map: bool  # whether they are the user's coordinates, and not a diagram


def road_places(road: Road) -> Places:
    """Take the nodes' coordinates if all have some, or else lay the road out by its distances in links."""
    coordinates = node_coordinates(road)
    if len(coordinates) == len(road):
        return Places(dict(zip(coordinates.index, coordinates.to_numpy(float))), is_map=True)
    graph = nx.Graph(road.edges())
    graph.add_nodes_from(road)
    if len(graph) <= _MOST_KAMADA_KAWAI_NODES and nx.is_connected(graph):
        return Places(nx.kamada_kawai_layout(graph), is_map=False)
    return Places(_pivot_layout(graph), is_map=False)


def _pivot_layout(graph: nx.Graph) -> dict[Any, Floats]:
    """Lay a large graph out by pivot MDS: multidimensional scaling of the distances to a few nodes far apart."""
    nodes = list(graph)
    distances = []
    landmark = nodes[0]
    for _ in range(_LANDMARKS):
        reached = nx.single_source_shortest_path_length(graph, landmark)
        beyond_reach = max(reached.values()) + 1
        distances.append([reached.get(node, beyond_reach) for node in nodes])
        landmark = nodes[int(np.argmax(np.min(distances, axis=0)))]
    squares = np.array(distances, dtype=float).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    return dict(zip(nodes, vectors[:, :2] * np.sqrt(values[:2])))


def supply_tree(net: Net) -> nx.DiGraph:
    """Direct the supplied buses away from the slacks, with loops cut. Each gets its `distance_km` from there."""
    slack_buses = [*net.ext_grid["bus"][in_service(net.ext_grid)], *net.gen["bus"][slack_gens(net)]]
    return _spanning_forest(pandapower.topology.create_nxgraph(net, multi=False), slack_buses)


def _spanning_forest(graph: nx.Graph, roots: list[int]) -> nx.DiGraph:
    """Search depth first from each root that the earlier ones have not reached."""
    forest = nx.DiGraph()
    for root in roots:
        if root not in graph or root in forest:
            continue
        forest.add_node(root, distance_km=0.0)
        for parent, child in nx.dfs_edges(graph, root):
            length_km = graph.edges[parent, child].get("weight", 0.0)
            forest.add_node(child, distance_km=forest.nodes[parent]["distance_km"] + length_km)
            forest.add_edge(parent, child)
    return forest


def bus_places(net: Net) -> Places:
    """Take the buses' coordinates if all supplied ones have some, or else draw the feeders as trees."""
    supplied = supply_tree(net)
    coordinates = bus_coordinates(net)
    if set(supplied) <= set(coordinates.index) and len(coordinates.drop_duplicates()) > 1:
        return Places(dict(zip(coordinates.index, coordinates.to_numpy())), is_map=True)
    graph = pandapower.topology.create_nxgraph(net, multi=False)
    cut_off = _spanning_forest(graph, [bus for bus in graph if bus not in supplied])
    return Places(_tree_diagram(nx.union(supplied, cut_off)), is_map=False)


def _tree_diagram(forest: nx.DiGraph) -> dict[Any, Floats]:
    """Put each bus one step to the right of its parent. A first child stays in that row, and others open a new one."""
    points: dict[Any, Floats] = {}
    n_rows = 0
    for bus in forest:  # in depth-first order, so a parent comes before its children
        parent = next(iter(forest.pred[bus]), None)
        if parent is not None and next(iter(forest.succ[parent])) == bus:
            points[bus] = points[parent] + (1, 0)
        else:
            n_rows += 1
            column = 0.0 if parent is None else points[parent][0] + 1
            points[bus] = np.array([column, -n_rows])
    return points


def true_to_scale(points: Floats) -> Floats:
    """Give the factors on x and y that undo the distortion of longitude and latitude. Other coordinates need none."""
    is_geographic = are_degrees(points) and (points % 1).any()
    return np.array([np.cos(np.radians(points[:, 1].mean())) if is_geographic else 1.0, 1.0])
