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
from pp_cpts.model.road.links import Road, read_links

MAX_ZONES = 2000
_FAR_FROM_THE_ROAD_M = 5000
_ZONE_COLUMNS = ("node", "x", "y", "weight", "origins", "destinations")
_SOURCES_AT_ONCE = 100


class FreeFlow:
    """Times on the empty road. Nodes are positions in its order."""

    def __init__(self, road: Road) -> None:
        self.road, self.links = road, (links := read_links(road, None))
        n_nodes = len(links.nodes)
        # Routes may start at a zone's node but not pass it, so its outgoing links leave from a copy.
        self._source = np.arange(n_nodes) + n_nodes * ~links.through
        table = pd.DataFrame({"tail": self._source[links.tail], "head": links.head})
        least = (
            table.assign(minutes=links.values["free_flow_min"][0] + 1e-12).groupby(["tail", "head"])["minutes"].min()
        )
        ends = tuple(least.index.get_level_values(level).to_numpy(np.int32) for level in (0, 1))
        self._graph = sparse.csr_array((least.to_numpy(), ends), shape=(2 * n_nodes, 2 * n_nodes))

    def from_nodes(self, nodes: Ints) -> Floats:
        minutes = dijkstra(self._graph, indices=self._source[nodes])[:, : len(self._source)]
        minutes[np.arange(len(nodes)), nodes] = 0
        return minutes

    def between(self, nodes: Ints) -> Floats:
        firsts = range(0, len(nodes), _SOURCES_AT_ONCE)
        return np.vstack([self.from_nodes(nodes[first : first + _SOURCES_AT_ONCE])[:, nodes] for first in firsts])

    def candidates(self) -> Ints:
        """The road's own zone nodes if it has some, else the largest part in which all reach each other."""
        links, n_nodes = self.links, len(self._source)
        graph = sparse.csr_array((np.ones(len(links)), (links.tail, links.head)), shape=(n_nodes, n_nodes))
        part = connected_components(graph, connection="strong")[1]
        connected = part == np.bincount(part).argmax()
        return np.flatnonzero(own if (own := connected & ~links.through).sum() > 1 else connected)


def read_zones(free_flow: FreeFlow, zones: Any, seed: int) -> tuple[Ints, Floats, Floats]:
    """Their nodes, and the weights of the trips that they send and receive."""
    if checks.is_number(zones):
        places, weight = _spread(free_flow, _within_limit(checks.whole_number(zones, "zones", 2)), seed)
        return places, weight, weight
    table = _as_table(zones)
    _within_limit(len(table))
    for name in table.columns.difference(_ZONE_COLUMNS):
        if intent := checks.likely(name, [known for known in _ZONE_COLUMNS if known not in table]):
            raise InputError(f"zones has a column {checks.shown(name)}, which pp_cpts does not read.{intent}")
    if not {"weight", "origins", "destinations"} & set(table) and len(other := table.columns.difference(_ZONE_COLUMNS)):
        warn(f"zones has no column 'weight', so all weigh the same, and {listed(other)} play no part.")
    weight = checks.column(table, "weight", "zones", checks.NON_NEGATIVE) if "weight" in table else np.ones(len(table))
    sent, received = (
        checks.column(table, name, "zones", checks.NON_NEGATIVE) if name in table else weight
        for name in ("origins", "destinations")
    )
    places, zone = np.unique(_places(free_flow, table), return_inverse=True)
    if len(places) < 2 or not sent.any() or not received.any():
        raise InputError("zones must hold at least two different nodes, and weights above 0.")
    return places, np.bincount(zone, sent).astype(float), np.bincount(zone, received).astype(float)


def _within_limit(count: int) -> int:
    if count > MAX_ZONES:
        raise InputError(f"There are {count:,} zones, and the limit is {MAX_ZONES:,}. Merge some.")
    return count


def _as_table(zones: Any) -> pd.DataFrame:
    if isinstance(zones, pd.DataFrame):
        return zones if {"node", "x", "y"} & set(zones) else zones.assign(node=zones.index.to_flat_index())
    if isinstance(zones, (pd.Series, Mapping)):
        return pd.DataFrame(list(zones.items()), columns=["node", "weight"])
    if isinstance(zones, str) or not isinstance(zones, Iterable):
        raise InputError(f"zones is {checks.shown(zones)}. Give a number, or a table of nodes or points with weights.")
    return pd.DataFrame({"node": pd.Series(list(zones), dtype=object)})


def _places(free_flow: FreeFlow, table: pd.DataFrame) -> Ints:
    if "node" in table:
        if ((places := free_flow.links.lookup.positions(table["node"])) < 0).any():
            raise InputError(f"zones: {listed(table['node'][places < 0])} are no nodes of the road. Correct them.")
        return places
    nodes, known = free_flow.candidates(), node_coordinates(free_flow.road)
    rows = known.index.get_indexer(pd.Index(free_flow.links.nodes, tupleize_cols=False)[nodes])
    nodes, points = nodes[rows >= 0], known.to_numpy()[rows[rows >= 0]]
    if not len(nodes):
        raise InputError("zones gives points, but the road's nodes have no x and y. Give a column 'node' instead.")
    nearest, degrees = [], are_degrees(points)
    for row, point in zip(table.index, np.column_stack([checks.column(table, axis, "zones") for axis in "xy"])):
        if (metres := distance_m(points, point, degrees)).min() > _FAR_FROM_THE_ROAD_M:
            raise InputError(
                f"zones, row {row}: the nearest road node is {metres.min():,.0f} m away. Check that x and y are the "
                f"road's {'longitude and latitude, in that order' if degrees else 'projection'}, or drop the row."
            )
        nearest.append(nodes[metres.argmin()])
    return np.array(nearest)


def _spread(free_flow: FreeFlow, count: int, seed: int) -> tuple[Ints, Floats]:
    """Seeds are drawn far from each other, as in k-means++. Each then moves to a large junction near it."""
    nodes, links, generator = free_flow.candidates(), free_flow.links, np.random.default_rng(seed)
    if count >= len(nodes):
        if count > len(nodes):
            warn(f"The road has only {len(nodes)} nodes that can be zones, so there are that many and not {count}.")
        return nodes, np.ones(len(nodes))
    least_min, zone = np.full(len(nodes), np.inf), np.zeros(len(nodes), int)
    chance = np.ones(len(nodes))
    for number in range(count):
        drawn = generator.choice(len(nodes), p=chance / chance.sum())
        minutes = free_flow.from_nodes(nodes[[drawn]])[0, nodes]
        zone, least_min = np.where(minutes < least_min, number, zone), np.minimum(minutes, least_min)
        chance = np.minimum(least_min, 1e6) ** 2
    # All of a zone's trips pass its node, which a side street could not carry.
    capacity = np.minimum(links.values["capacity_vph"][0], 1e6)
    size = np.minimum(*(np.bincount(end, capacity, len(links.nodes)) for end in (links.tail, links.head)))[nodes]
    table = pd.DataFrame({"zone": zone, "minutes": least_min, "size": size})
    near = table[table["minutes"] <= table.groupby("zone")["minutes"].transform("median")]
    chosen = near.sort_values(["size", "minutes"], ascending=[False, True], kind="stable").groupby("zone").head(1)
    return nodes[chosen.index], np.bincount(zone)[chosen["zone"]].astype(float)
