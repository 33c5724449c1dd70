"""Zones for synthetic trips: where they lie on the road, and what they weigh."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints, listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.places import are_degrees, distance_m, node_coordinates
from pp_cpts.model.road.links import Links, Road, read_links

MAX_ZONES = 2000
_FAR_FROM_THE_ROAD_M = 5000
_ZONE_COLUMNS = ("node", "x", "y", "weight", "origins", "destinations")
_WEIGHT_COLUMNS = {"weight", "origins", "destinations"}
_SOURCES_AT_ONCE = 100  # each holds a time for every node of the road
_LEAST_LINK_MIN = 1e-12  # a sparse matrix would take a time of 0 for no link
_IN_PLACE_OF_INFINITY = 1e6  # for times and capacities that are summed


class FreeFlow:
    """Shortest times on the empty road. Nodes are positions in its order."""

    def __init__(self, road: Road) -> None:
        self.road = road
        self.links = read_links(road, None)
        self._n_nodes = len(self.links.nodes)
        # Routes may start at a zone's node but not pass it, so its outgoing links leave from a copy of it.
        self._source = np.arange(self._n_nodes) + self._n_nodes * ~self.links.through
        arcs = pd.DataFrame(
            {
                "tail": self._source[self.links.tail],
                "head": self.links.head,
                "minutes": self.links.values["free_flow_min"][0] + _LEAST_LINK_MIN,
            }
        )
        quickest = arcs.groupby(["tail", "head"], as_index=False)["minutes"].min()  # of parallel links
        ends = (quickest["tail"].to_numpy(np.int32), quickest["head"].to_numpy(np.int32))
        self._graph = sparse.csr_array((quickest["minutes"].to_numpy(), ends), shape=(2 * self._n_nodes,) * 2)

    def from_nodes(self, nodes: Ints) -> Floats:
        """Return the minutes from each of these nodes to every node of the road."""
        minutes = dijkstra(self._graph, indices=self._source[nodes])[:, : self._n_nodes]
        minutes[np.arange(len(nodes)), nodes] = 0
        return minutes

    def between(self, nodes: Ints) -> Floats:
        """Return the minutes from each of these nodes to each of them."""
        batches = (nodes[first : first + _SOURCES_AT_ONCE] for first in range(0, len(nodes), _SOURCES_AT_ONCE))
        return np.vstack([self.from_nodes(batch)[:, nodes] for batch in batches])

    def candidates(self) -> Ints:
        """Find the nodes that can be zones: those of the largest strongly connected part, or only its centroids."""
        links = self.links
        graph = sparse.csr_array((np.ones(len(links)), (links.tail, links.head)), shape=(self._n_nodes,) * 2)
        part_of_node = connected_components(graph, connection="strong")[1]
        is_connected = part_of_node == np.bincount(part_of_node).argmax()
        is_centroid = is_connected & ~links.through
        return np.flatnonzero(is_centroid if is_centroid.sum() > 1 else is_connected)


def read_zones(free_flow: FreeFlow, zones: Any, seed: int) -> tuple[Ints, Floats, Floats]:
    """Return the zones' nodes, and the weights of the trips that they send and that they receive."""
    if checks.is_number(zones):
        n_zones = checks.whole_number(zones, "zones", 2)
        _refuse_too_many(n_zones)
        nodes, weights = _spread_zones(free_flow, n_zones, seed)
        return nodes, weights, weights
    table = _as_table(zones)
    _refuse_too_many(len(table))
    _check_headings(table)

    def weights_in(column: str, default: Floats) -> Floats:
        return checks.column(table, column, "zones", checks.NON_NEGATIVE) if column in table else default

    weights = weights_in("weight", np.ones(len(table)))
    sent = weights_in("origins", weights)
    received = weights_in("destinations", weights)
    node_of_row = _named_nodes(free_flow, table) if "node" in table else _nearest_nodes(free_flow, table)
    nodes, zone_of_row = np.unique(node_of_row, return_inverse=True)  # rows at one node add up
    if len(nodes) < 2 or not sent.any() or not received.any():
        raise InputError("zones must hold at least two different nodes, and weights above 0.")
    return nodes, np.bincount(zone_of_row, sent).astype(float), np.bincount(zone_of_row, received).astype(float)


def _refuse_too_many(n_zones: int) -> None:
    if n_zones > MAX_ZONES:
        raise InputError(f"There are {n_zones:,} zones, and the limit is {MAX_ZONES:,}. Merge some.")


def _as_table(zones: Any) -> pd.DataFrame:
    """Bring a table, weights by node, or a list of nodes into one form."""
    if isinstance(zones, pd.DataFrame):
        return zones if {"node", "x", "y"} & set(zones) else zones.assign(node=zones.index.to_flat_index())
    if isinstance(zones, (pd.Series, Mapping)):
        return pd.DataFrame(list(zones.items()), columns=["node", "weight"])
    if isinstance(zones, str) or not isinstance(zones, Iterable):
        raise InputError(f"zones is {checks.shown(zones)}. Give a number, or a table of nodes or points with weights.")
    return pd.DataFrame({"node": pd.Series(list(zones), dtype=object)})


def _check_headings(table: pd.DataFrame) -> None:
    unknown = table.columns.difference(_ZONE_COLUMNS)
    absent = [column for column in _ZONE_COLUMNS if column not in table]
    for column in unknown:
        if suggestion := checks.likely(column, absent):
            raise InputError(f"zones has a column {checks.shown(column)}, which pp_cpts does not read.{suggestion}")
    if len(unknown) and _WEIGHT_COLUMNS.isdisjoint(table):
        warn(f"zones has no column 'weight', so all weigh the same, and {listed(unknown)} play no part.")


def _named_nodes(free_flow: FreeFlow, table: pd.DataFrame) -> Ints:
    positions = free_flow.links.lookup.positions(table["node"])
    if (positions < 0).any():
        raise InputError(f"zones: {listed(table['node'][positions < 0])} are no nodes of the road. Correct them.")
    return positions


def _nearest_nodes(free_flow: FreeFlow, table: pd.DataFrame) -> Ints:
    """Find for each row's x and y the nearest node that can be a zone."""
    candidates = free_flow.candidates()
    coordinates = node_coordinates(free_flow.road)
    candidate_ids = pd.Index(free_flow.links.nodes, tupleize_cols=False)[candidates]
    coordinate_rows = coordinates.index.get_indexer(candidate_ids)
    has_coordinates = coordinate_rows >= 0
    if not has_coordinates.any():
        raise InputError("zones gives points, but the road's nodes have no x and y. Give a column 'node' instead.")
    candidates = candidates[has_coordinates]
    candidate_points = coordinates.to_numpy()[coordinate_rows[has_coordinates]]
    in_degrees = are_degrees(candidate_points)
    zone_points = np.column_stack([checks.column(table, axis, "zones") for axis in ("x", "y")])
    nearest = []
    for row, point in zip(table.index, zone_points):
        distances_m = distance_m(candidate_points, point, in_degrees)
        if distances_m.min() > _FAR_FROM_THE_ROAD_M:
            system = "longitude and latitude, in that order" if in_degrees else "projection"
            raise InputError(
                f"zones, row {row}: the nearest road node is {distances_m.min():,.0f} m away. Check that x and y are "
                f"the road's {system}, or drop the row."
            )
        nearest.append(candidates[distances_m.argmin()])
    return np.array(nearest)


def _spread_zones(free_flow: FreeFlow, n_zones: int, seed: int) -> tuple[Ints, Floats]:
    """Spread zones over the road. Return their nodes, and as weights how many junctions each has.

    All of a zone's trips pass its node, which a side street could not carry. So the node is the largest junction in
    the half of the zone that is nearer to its centre.
    """
    nodes = free_flow.candidates()
    if n_zones > len(nodes):
        warn(f"The road has only {len(nodes)} nodes that can be zones, so there are that many and not {n_zones}.")
    if n_zones >= len(nodes):
        return nodes, np.ones(len(nodes))
    zone_of_node, from_centre_min = _draw_centres(free_flow, nodes, n_zones, seed)
    junctions = pd.DataFrame(
        {"zone": zone_of_node, "minutes": from_centre_min, "capacity": _junction_vph(free_flow.links)[nodes]}
    )
    central = junctions[junctions["minutes"] <= junctions.groupby("zone")["minutes"].transform("median")]
    best_first = central.sort_values(["capacity", "minutes"], ascending=[False, True], kind="stable")
    chosen = best_first.groupby("zone").head(1)
    return nodes[chosen.index], np.bincount(zone_of_node)[chosen["zone"]].astype(float)


def _draw_centres(free_flow: FreeFlow, nodes: Ints, n_zones: int, seed: int) -> tuple[Ints, Floats]:
    """Draw centres far from each other, as k-means++ does. Return each node's nearest, and the minutes from it."""
    generator = np.random.default_rng(seed)
    zone_of_node = np.zeros(len(nodes), int)
    from_centre_min = np.full(len(nodes), np.inf)
    odds = np.ones(len(nodes))
    for zone in range(n_zones):
        centre = generator.choice(len(nodes), p=odds / odds.sum())
        minutes = free_flow.from_nodes(nodes[[centre]])[0, nodes]
        zone_of_node[minutes < from_centre_min] = zone
        from_centre_min = np.minimum(minutes, from_centre_min)
        odds = np.minimum(from_centre_min, _IN_PLACE_OF_INFINITY) ** 2
    return zone_of_node, from_centre_min


def _junction_vph(links: Links) -> Floats:
    """Return for each node the lesser of its outgoing and its incoming capacity."""
    capacity_vph = np.minimum(links.values["capacity_vph"][0], _IN_PLACE_OF_INFINITY)
    outgoing_vph = np.bincount(links.tail, capacity_vph, len(links.nodes))
    incoming_vph = np.bincount(links.head, capacity_vph, len(links.nodes))
    return np.minimum(outgoing_vph, incoming_vph)
