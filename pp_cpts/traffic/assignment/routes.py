"""The routes that the solver holds, stored back to back, and sums along them."""

from __future__ import annotations

import functools
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import inlined, inner, kernel
from pp_cpts.core.threads import in_parallel, ranges

_MOST_PARTS = 8  # into which a pass over the routes is cut for threads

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

    info: np.ndarray  # of ROUTE
    share: Floats  # of the trip's vehicles
    first_arc: Ints  # by route, with one entry past the last
    arcs: Ints


@kernel
def allocate(n_routes: int, n_arcs: int) -> Routes:
    """Return uninitialised room for so many routes, with so many arcs in all."""
    first_arc = np.empty(n_routes + 1, np.uint64)
    first_arc[0] = 0
    return Routes(np.empty(n_routes, ROUTE), np.empty(n_routes), first_arc, np.empty(n_arcs, np.uint32))


@inner
def trimmed(routes: Routes, n_routes: int) -> Routes:
    """Return a view of the first routes, without the spare room."""
    info, share, first_arc, arcs = routes
    return Routes(info[:n_routes], share[:n_routes], first_arc[: n_routes + 1], arcs[: first_arc[n_routes]])


def joined(parts: list[Routes]) -> Routes:
    """Concatenate sets of routes. It empties the list as it goes, so that the routes are not held twice."""
    if len(parts) == 1:
        return parts.pop()
    starts = np.cumsum([(0, 0), *((len(part.info), len(part.arcs)) for part in parts)], axis=0).tolist()
    whole = allocate(*starts[-1])

    def move(number: int) -> None:
        info, share, first_arc, arcs = parts[number]
        parts[number] = whole  # frees the part once it is copied
        first, arc_offset = starts[number]
        end, end_arc = starts[number + 1]
        # Copying bytes is several times faster than copying records field by field.
        whole.info[first:end].view(np.uint8)[:] = info.view(np.uint8)
        whole.share[first:end] = share
        whole.arcs[arc_offset:end_arc] = arcs
        whole.first_arc[first + 1 : end + 1] = first_arc[1:] + np.uint64(arc_offset)

    is_worth_threads = len(ranges(2, len(whole.arcs))) > 1
    in_parallel(move, range(len(parts)), is_worth_threads)
    parts.clear()
    return whole


def taken(routes: Routes, kept: Ints) -> Routes:
    """Return a copy of the routes with these numbers."""
    starts = routes.first_arc[kept].astype(np.int64)
    lengths = routes.first_arc[kept + 1].astype(np.int64) - starts
    first_arc = np.append(0, np.cumsum(lengths))
    entries = np.repeat(starts - first_arc[:-1], lengths) + np.arange(first_arc[-1])
    return Routes(routes.info.take(kept), routes.share[kept], first_arc.astype(np.uint64), routes.arcs[entries])


@inlined
def arc_hash(arc: int) -> Any:
    """Hash an arc's number by multiplying and shifting, with the constants of SplitMix64."""
    mixed = np.uint64(arc + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def _parts(routes: Routes) -> list[Routes]:
    """Cut the routes into views, each worth a thread, that keep a trip's routes together."""
    info, share, first_arc, arcs = routes
    spans = ranges(len(info), len(arcs) / 2, _MOST_PARTS)
    if len(spans) == 1:
        return [routes]
    edges = [*(first_route(info, int(info["trip"][span.start])) for span in spans), len(info)]
    return [
        Routes(info[first:end], share[first:end], first_arc[first : end + 1], arcs) for first, end in pairwise(edges)
    ]


@kernel
def first_route(info: np.ndarray, trip: int) -> int:
    """Find the first route of this trip or a later one, by bisection."""
    low = 0
    high = len(info)
    while low < high:
        middle = (low + high) // 2
        if info[middle].trip < trip:
            low = middle + 1
        else:
            high = middle
    return low


def load_arcs(routes: Routes, trip_vph: Floats, n_arcs: int) -> Floats:
    """Load the trips' vehicles onto their routes, and return the arcs' flows (A7)."""
    return functools.reduce(np.add, in_parallel(lambda part: _load_arcs(part, trip_vph, n_arcs), _parts(routes)))


@kernel
def _load_arcs(routes: Routes, trip_vph: Floats, n_arcs: int) -> Floats:
    info, share, first_arc, arcs = routes
    flow = np.zeros(n_arcs)
    for route in range(len(info)):
        route_vph = share[route] * trip_vph[info[route].trip]
        if route_vph != 0.0:
            for entry in range(first_arc[route], first_arc[route + 1]):
                flow[arcs[entry]] += route_vph
    return flow


def route_sums(routes: Routes, arc_value: Floats, wanted: Ints) -> Floats:
    """Sum the arcs' values along each of the wanted routes."""
    parts = ranges(len(wanted), len(routes.arcs) / 2, _MOST_PARTS)
    return np.concatenate(in_parallel(lambda part: _route_sums(routes, arc_value, wanted[part]), parts))


@kernel
def _route_sums(routes: Routes, arc_value: Floats, wanted: Ints) -> Floats:
    total = np.zeros(len(wanted))
    for row in range(len(wanted)):
        for entry in range(routes.first_arc[wanted[row]], routes.first_arc[wanted[row] + 1]):
            total[row] += arc_value[routes.arcs[entry]]
    return total


def sum_over_trips(routes: Routes, arc_value: Floats, wanted: np.ndarray) -> Floats:
    """Return each wanted trip's mean, over its routes, of the sum of the arcs' values. It transposes `load_arcs`."""
    total = np.zeros(len(wanted))
    in_parallel(lambda part: _sum_over_trips(part, arc_value, wanted, total), _parts(routes))
    return total


@kernel
def _sum_over_trips(routes: Routes, arc_value: Floats, wanted: np.ndarray, total: Floats) -> None:
    info, share, first_arc, arcs = routes
    for route in range(len(info)):
        trip = info[route].trip
        if wanted[trip] and share[route] > 0.0:
            along = 0.0
            for entry in range(first_arc[route], first_arc[route + 1]):
                along += arc_value[arcs[entry]]
            total[trip] += share[route] * along
