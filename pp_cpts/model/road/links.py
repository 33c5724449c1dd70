"""The road graph as validated arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, Lookup, shown
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import plain_values, read_values
from pp_cpts.core.errors import Faults, InputError, warn

Road = Any  # a networkx Graph, DiGraph, MultiGraph or MultiDiGraph

# The allowed values and the default of each edge attribute; None marks a required one. A link's time is
# free_flow_min (1 + bpr_b (flow / capacity_vph) ^ bpr_power), the function of the Bureau of Public Roads (BPR).
EDGE_ATTRIBUTES: dict[str, tuple[checks.Range, float | None]] = {
    "free_flow_min": (checks.NON_NEGATIVE, None),
    "capacity_vph": (checks.POSITIVE_OR_INFINITE, None),
    "bpr_b": (checks.NON_NEGATIVE, 0.15),
    "bpr_power": (checks.NON_NEGATIVE, 4.0),
    "base_flow_vph": (checks.NON_NEGATIVE, 0.0),
    "toll": (checks.NON_NEGATIVE, 0.0),
}
PER_PERIOD_ATTRIBUTES = ("base_flow_vph", "toll")
MAX_LINK_PERIODS = 20_000_000
# Attributes that a user may well have meant as one of ours.
_LOOKALIKES = {"base_flow": "base_flow_vph", "b": "bpr_b", "power": "bpr_power", "tolls": "toll"}


@dataclass(frozen=True)
class Links:
    """Directed links, sorted by their first node. `values` holds a period x link array per attribute."""

    nodes: list[Hashable]
    lookup: Lookup  # finds a node's position
    through: Bools  # by node: whether routes may pass it
    tail: Ints  # the position of the node at which each link starts
    head: Ints  # and of that at which it ends
    keys: list[Hashable]  # these tell parallel links apart
    values: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.tail)


def check_road(road: Road) -> None:
    if not isinstance(road, nx.Graph):
        raise InputError(
            f"road is a {type(road).__name__}. Give a networkx graph, and check the order of the arguments."
        )


def directed_edges(road: Road) -> Iterator[tuple[Hashable, Hashable, Hashable, dict[str, Any]]]:
    """Yield every link as (from, to, key, attributes). An undirected edge appears once in each direction."""
    for tail, neighbours in road.adjacency():
        for head, data in neighbours.items():
            attributes_by_key = data if road.is_multigraph() else {0: data}
            for key, attributes in attributes_by_key.items():
                yield tail, head, key, attributes


def read_links(road: Road, clock: Clock | None) -> Links:
    """Validate the road. Without a clock, lists of any length pass and their first value is taken."""
    check_road(road)
    edges = list(directed_edges(road))
    n_periods = clock.n_periods if clock else 1
    if not edges:
        raise InputError("The road has no edges. Add them with road.add_edge.")
    if len(edges) * n_periods > MAX_LINK_PERIODS:
        raise InputError(
            f"The road has {len(edges):,} links and {n_periods} periods, and the limit for their product is "
            f"{MAX_LINK_PERIODS:,}. Use fewer periods, or cut the road down."
        )
    faults = Faults()
    values = {name: np.empty((n_periods, len(edges))) for name in EDGE_ATTRIBUTES}
    for position, (tail, head, _, attributes) in enumerate(edges):
        for name, link_values in values.items():
            try:
                link_values[:, position] = _read_attribute(attributes, name, clock)
            except InputError as error:
                faults.add(f"Road edge ({shown(tail)}, {shown(head)}): {error}")
    through = [attributes.get("through", True) for _, attributes in road.nodes(data=True)]
    for node, flag in zip(road, through):
        if flag not in (True, False):
            faults.add(f"Road node {shown(node)}: through is {shown(flag)}. Give True or False.")
    faults.raise_any()
    _warn_of_lookalikes({name for *_, attributes in edges for name in attributes})

    position_of = {node: position for position, node in enumerate(road)}
    return Links(
        nodes=list(road),
        lookup=Lookup(road),
        through=np.array(through, dtype=bool),
        tail=np.array([position_of[tail] for tail, _, _, _ in edges], dtype=np.int32),
        head=np.array([position_of[head] for _, head, _, _ in edges], dtype=np.int32),
        keys=[key for _, _, key, _ in edges],
        values=values,
    )


def _warn_of_lookalikes(used_names: set[str]) -> None:
    for name, intended in _LOOKALIKES.items():
        if name in used_names and intended not in used_names:
            warn(f"Road edges have an attribute {name!r}, which pp_cpts does not read. Did you mean {intended!r}?")


def read_lengths_m(road: Road) -> Floats:
    """Return each link's `length_m`, in the order of `read_links`."""
    edges = list(directed_edges(road))
    lengths = [attributes.get("length_m") for *_, attributes in edges]
    wrong = [
        (tail, head)
        for (tail, head, _, _), length in zip(edges, lengths)
        if not checks.is_number(length) or not checks.NON_NEGATIVE.holds(length)
    ]
    if wrong:
        raise InputError(
            f"range_km needs a length_m of 0 or more on every link, and {checks.counted(len(wrong), 'link')} have "
            f"none: {checks.listed(wrong, 3)}. Add it in metres, or leave out range_km."
        )
    return np.array(lengths, dtype=float)


def _read_attribute(attributes: dict[str, Any], name: str, clock: Clock | None) -> float | Floats:
    """Validate one attribute of an edge, as a number or as one per period."""
    allowed, default = EDGE_ATTRIBUTES[name]
    value = attributes.get(name)
    if value is None:
        if default is None:
            raise InputError(f"{name} is missing. Add it to the edge's attributes.")
        return default
    if type(value) in (float, int) and allowed.holds(value):  # the quick way for nearly all values
        return value
    if name not in PER_PERIOD_ATTRIBUTES or checks.is_number(value):
        return checks.number(value, name, allowed)
    if clock is None:
        return plain_values(read_values(value, name, allowed))[0]
    return clock.per_period(value, name, allowed)
