"""The routes in use, stored back to back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pp_cpts._checks import Floats, Ints
from pp_cpts.traffic.kernel import inlined, kernel

ROUTE = np.dtype(
    [
        ("fixed_min", "f8"),  # tolls and the cost of shifting
        ("key", "u8"),  # sum of its arcs' hashes, so equal differences between routes have equal keys
        ("trip", "u4"),
        ("period", "i2"),  # of departure
        ("station", "i2"),  # -1 for gasoline
    ]
)


class Routes(NamedTuple):
    """Routes sorted by trip. Shares, not flows, are kept, so they stay valid when demand changes."""

    info: np.ndarray
    share: Floats
    first_arc: Ints  # by route, with one entry past the last
    arcs: Ints


@kernel
def allocate(n_routes: int, n_arcs: int) -> Routes:
    first_arc = np.empty(n_routes + 1, np.uint64)
    first_arc[0] = 0
    return Routes(np.empty(n_routes, ROUTE), np.empty(n_routes), first_arc, np.empty(n_arcs, np.uint32))


@kernel
def trimmed(routes: Routes, n_routes: int) -> Routes:
    info, share, first_arc, arcs = routes
    return Routes(info[:n_routes], share[:n_routes], first_arc[: n_routes + 1], arcs[: first_arc[n_routes]])


def joined(parts: Sequence[Routes]) -> Routes:
    if len(parts) == 1:
        return parts[0]
    offsets = np.cumsum([0] + [len(part.arcs) for part in parts], dtype=np.uint64)
    return Routes(
        # Copying bytes is several times faster than copying records field by field.
        np.concatenate([part.info.view(np.uint8) for part in parts]).view(ROUTE),
        np.concatenate([part.share for part in parts]),
        np.concatenate([part.first_arc[:-1] + offset for part, offset in zip(parts, offsets)] + [offsets[-1:]]),
        np.concatenate([part.arcs for part in parts]),
    )


@inlined
def arc_hash(arc: int) -> Any:
    """Multiply-and-shift mixing, with the constants of SplitMix64."""
    mixed = np.uint64(arc + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


@kernel
def load_arcs(routes: Routes, trip_vph: Floats, n_arcs: int) -> Floats:
    """Arc flows (A7) from the trips' flows."""
    info, share, first_arc, arcs = routes
    flow = np.zeros(n_arcs)
    for route in range(len(info)):
        route_vph = share[route] * trip_vph[info[route].trip]
        if route_vph != 0.0:
            for entry in range(first_arc[route], first_arc[route + 1]):
                flow[arcs[entry]] += route_vph
    return flow


@kernel
def route_sums(routes: Routes, arc_value: Floats, wanted: Ints) -> Floats:
    total = np.zeros(len(wanted))
    for row in range(len(wanted)):
        for entry in range(routes.first_arc[wanted[row]], routes.first_arc[wanted[row] + 1]):
            total[row] += arc_value[routes.arcs[entry]]
    return total


@kernel
def sum_over_trips(routes: Routes, arc_value: Floats, wanted: np.ndarray) -> Floats:
    """The transpose of `load_arcs`: each wanted trip's mean of the values along its routes."""
    info, share, first_arc, arcs = routes
    total = np.zeros(len(wanted))
    for route in range(len(info)):
        trip = info[route].trip
        if wanted[trip] and share[route] > 0.0:
            along = 0.0
            for entry in range(first_arc[route], first_arc[route + 1]):
                along += arc_value[arcs[entry]]
            total[trip] += share[route] * along
    return total
