"""Routes that cost as little as the used ones but happen to carry nothing.

Route flows are not unique, and the solver holds only one choice of them. Elasticities need the swaps
of every choice. Those are spanned by the cycles that equal-cost links close in the shortest-path
trees, and by each trip's equal-cost periods and stations. Both are written as pairs of routes.
"""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inner, kernel
from pp_cpts.core.threads import in_parallel
from pp_cpts.traffic.assignment.curves import CONSTANT
from pp_cpts.traffic.assignment.problem import Layout, Travel
from pp_cpts.traffic.assignment.routes import Routes, allocate, first_route, joined, taken, trimmed
from pp_cpts.traffic.assignment.search import (
    SearchCosts,
    most_route_arcs,
    seal,
    shift_minutes,
    stop_minutes,
    trace,
    window,
    with_room,
    write_route,
)
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.assignment.swaps import Swaps, find_swaps
from pp_cpts.traffic.reading.paths import Forest, Graph, grow_forest

_LOCK = threading.Lock()
_FEW = 0.01  # of the routes that share their trip with another

# Costs count as equal within a share of the mean trip's cost. That share follows the gap, between these bounds.
_TIGHTEST_TIE = 1e-9
_LOOSEST_TIE = 1e-7


def spanning_swaps(state: Assignment) -> Swaps:
    """Return swaps that span every change of flows which keeps all drivers on their cheapest routes.

    Those of the same set of routes serve again, while next to none of them has come into use or left it.
    """
    is_split = (state.routes.share > 0) & (state.routes.share < 1)
    with _LOCK:
        if not state.spanning:
            state.spanning.append((is_split, _spanning_swaps(state, is_split)))
    was_split, swaps = state.spanning[0]
    is_alike = np.count_nonzero(is_split != was_split) <= _FEW * np.count_nonzero(is_split)
    return swaps if is_alike else _spanning_swaps(state, is_split)


def _spanning_swaps(state: Assignment, is_split: Bools) -> Swaps:
    """Find the swaps among the used routes of the trips that have several, and those of the tied pairs."""
    n_trips = len(state.trip_vph)
    route_trip = state.routes.info["trip"]
    has_several = np.zeros(n_trips, bool)
    has_several[route_trip[is_split]] = True
    used = np.flatnonzero(has_several[route_trip] & (state.routes.share > 0))
    tied_pairs = _tied_pairs(state)
    routes = joined([taken(state.routes, used), *tied_pairs])

    # Each pair becomes a gasoline trip of its own, split evenly between its two routes.
    n_used = len(used)
    n_pairs = (len(routes.info) - n_used) // 2
    routes.info["trip"][n_used:] = n_trips + np.arange(2 * n_pairs) // 2
    routes.info["station"][n_used:] = -1
    routes.share[n_used:] = 0.5
    routes.info["fixed_min"] = 0.0  # derivatives depend on the arcs alone
    trip_vph = np.append(state.trip_vph, np.ones(n_pairs))
    swaps, _ = find_swaps(routes, trip_vph, len(state.flow), state.problem.n_choices, used_only=True, between=True)
    return swaps


def _tied_pairs(state: Assignment) -> list[Routes]:
    """Find pairs of routes of equal cost, in the trees of the origins and then in those of the stations."""
    problem = state.problem
    graph = problem.inputs.graph
    layout = problem.layout
    tolerance_min = state.mean_trip_min * min(max(100 * state.relative_gap, _TIGHTEST_TIE), _LOOSEST_TIE)
    # Arc flows are unique where cost rises with flow, so an idle arc of that kind is idle in every choice.
    is_idle = (state.flow <= 0) & (problem.curves["kind"] != CONSTANT)
    costs = state.costs(state.arc_min + is_idle * (10 * tolerance_min), keep_within_min=0.0)
    onward_ends = np.zeros(costs.onward_link.shape, dtype=bool)

    def from_origins(origins: tuple[int, int]) -> Routes:
        pairs = _ties_from_origins(
            graph, layout, problem.travel, costs, state.routes, state.origin_orders, origins, onward_ends, tolerance_min
        )
        return _distinct(pairs)

    parts = in_parallel(from_origins, problem.blocks)
    station_node = problem.travel.station_node
    if len(station_node):
        onward = Forest(np.ascontiguousarray(costs.onward_min.transpose(2, 0, 1)), costs.onward_link)
        parts.append(
            _ties_from_stations(graph, layout, costs.tree_min, onward, station_node, onward_ends, tolerance_min)
        )
    return parts


def _distinct(pairs: Routes) -> Routes:
    """Keep one pair of each difference. Many trees share a cycle, and all copies would outweigh the routes held."""
    keys = pairs.info["key"]
    differences = np.abs((keys[::2] - keys[1::2]).view(np.int64))
    _, first_pair = np.unique(differences, return_index=True)
    first = 2 * np.sort(first_pair)
    return taken(pairs, np.column_stack([first, first + 1]).ravel())


@kernel
def _ties_from_stations(
    graph: Graph, layout: Layout, tree_min: Floats, forest: Forest, sources: Ints, ends: Bools, tolerance_min: float
) -> Routes:
    """Return the cycles in the stations' trees, as pairs of routes."""
    zero = np.int64(0)
    pairs = allocate(zero, zero)
    pairs, n_routes = _add_cycles(graph, layout, tree_min, forest, sources, ends, tolerance_min, pairs, zero)
    return trimmed(pairs, n_routes)


@inner
def _add_cycles(
    graph: Graph,
    layout: Layout,
    tree_min: Floats,
    forest: Forest,
    sources: Ints,
    ends: Bools,
    tolerance_min: float,
    pairs: Routes,
    n_routes: int,
) -> tuple[Routes, int]:
    """Add a pair for each equal-cost link outside a tree that lies on the way to one of the tree's `ends`."""
    _, tail, head, through = graph
    n_nodes = len(through)
    no_toll = np.empty(0)
    tied = np.empty(len(head), np.int64)
    on_way = np.empty(n_nodes, np.bool_)
    for index in range(len(sources)):
        for row in range(len(tree_min)):
            minutes = forest.minutes[index, row]
            last_link = forest.last_link[index, row]
            cost = tree_min[row]
            n_tied = 0
            for link in range(len(head)):
                tied[n_tied] = link  # the next link overwrites it unless it is tied, which saves a branch
                is_tied = minutes[tail[link]] + cost[link] - minutes[head[link]] <= tolerance_min
                n_tied += is_tied & (last_link[head[link]] != link)
            if n_tied == 0:
                continue
            on_way[:] = False
            for node in range(n_nodes):
                if ends[index, row, node]:
                    _mark_path(tail, last_link, node, on_way)

            first_of_period = (row % layout.n_periods) * layout.n_links
            position = 0
            while position < n_tied:
                link = tied[position]
                position += 1
                if not on_way[head[link]] or not (through[tail[link]] or tail[link] == sources[index]):
                    continue
                # One route reaches the link's head along the tree, and the other through the link.
                pairs = with_room(pairs, n_routes, np.int64(2), 2 * n_nodes + 1)
                start = np.int64(pairs.first_arc[n_routes])
                middle = trace(tail, last_link, head[link], first_of_period, pairs.arcs, start)
                pairs.arcs[middle] = first_of_period + link
                end = trace(tail, last_link, tail[link], first_of_period, pairs.arcs, middle + 1)
                seal(pairs, n_routes, middle, no_toll, 0.0)
                seal(pairs, n_routes + 1, end, no_toll, 0.0)
                n_routes += 2
                n_tied -= 1
                tied[position - 1] = tied[n_tied]
                # The link's tail is now on the way too, which may bring earlier links into play.
                position = position - 1 if on_way[tail[link]] else 0
                _mark_path(tail, last_link, np.int64(tail[link]), on_way)
    return pairs, n_routes


@inner
def _mark_path(tail: Ints, last_link: Ints, node: int, on_way: Bools) -> None:
    """Mark the nodes of the tree's path to `node`, back to the first that is marked already."""
    here = np.int64(node)
    while not on_way[here]:
        on_way[here] = True
        if last_link[here] >= 0:
            here = np.int64(tail[last_link[here]])


@inner
def _tied_options(
    layout: Layout,
    travel: Travel,
    costs: SearchCosts,
    forest: Forest,
    held: Routes,
    origin: int,
    ends: Bools,
    onward_ends: Bools,
    tolerance_min: float,
) -> list[tuple[int, int, int]]:
    """List pairs of options (trip, period, station): a used one, and an unused one of equal cost.

    Also marks the nodes at which the paths of all cheapest options end.
    """
    info = held.info
    share = held.share
    trips = travel.trips
    vehicles = travel.vehicles
    station_node = travel.station_node
    arc_min = costs.arc_min
    onward_min = costs.onward_min
    trip_vph = costs.trip_vph
    origin_min = forest.minutes
    stop_min = stop_minutes(layout, travel, arc_min, forest)
    option_min = np.empty((layout.n_periods, max(layout.n_stations, 1)))
    options = [(0, 0, 0)][:0]  # empty, but of a type that numba knows
    end = first_route(info, travel.first_trip[origin])
    for index in range(travel.first_trip[origin], travel.first_trip[origin + 1]):
        # The trip's routes lie from `first` to `end`, and `main` is the most used.
        first = main = end
        while end < len(info) and info[end].trip == index:
            main = end if share[end] > share[main] else main
            end += 1
        if trip_vph[index] == 0.0:
            continue

        # Price all its options.
        trip = trips[index]
        vehicle = vehicles[trip.vehicle]
        electric = vehicle.charges
        n_options = layout.n_stations if electric else 1
        for period in window(layout, trip, vehicle):
            row = vehicle.first_tree + period
            for option in range(n_options):
                minutes = shift_minutes(layout, trip, vehicle, period)
                if electric:
                    minutes += stop_min[trip.vehicle, period, option] + onward_min[row, trip.destination, option]
                    minutes += arc_min[trip.first_choice + option] if layout.logit else 0.0
                else:
                    minutes += origin_min[0, row, trip.destination]
                option_min[period, option] = minutes

        # Pair the main route's option with each unused one that costs the same.
        used: Any = (index, np.int64(info[main].period), np.int64(info[main].station))
        tied_min = option_min[used[1], max(used[2], 0)] + tolerance_min
        for period in window(layout, trip, vehicle):
            for option in range(n_options):
                if option_min[period, option] > tied_min:
                    continue
                row = vehicle.first_tree + period
                station = option if electric else -1
                ends[0, row, station_node[option] if electric else np.int64(trip.destination)] = True
                if electric:
                    onward_ends[option, row, trip.destination] = True
                is_used = False
                for route in range(first, end):
                    is_used |= share[route] > 0 and info[route].period == period and info[route].station == station
                # An option well below the used one is no tie, but a remnant of a loose gap.
                if not is_used and option_min[period, option] >= tied_min - 2 * tolerance_min:
                    options.append(used)
                    options.append((index, period, station))
    return options


@kernel
def _ties_from_origins(
    graph: Graph,
    layout: Layout,
    travel: Travel,
    costs: SearchCosts,
    held: Routes,
    orders: Ints,
    origins: tuple[int, int],
    onward_ends: Bools,
    tolerance_min: float,
) -> Routes:
    """Return the tied options and cycles of a range of origins, as pairs of routes.

    It marks in `onward_ends` the nodes to which the stations' trees lead those trips.
    """
    pairs = allocate(np.int64(64), np.int64(1024))
    n_routes = np.int64(0)
    for origin in range(origins[0], origins[1]):
        source = travel.origin_node[origin : origin + 1]
        forest = grow_forest(graph, costs.tree_min, source, orders[origin : origin + 1])
        ends = np.zeros(forest.minutes.shape, np.bool_)
        for option in _tied_options(layout, travel, costs, forest, held, origin, ends, onward_ends, tolerance_min):
            pairs = with_room(pairs, n_routes, np.int64(1), most_route_arcs(graph))
            write_route(graph, layout, travel, forest.last_link[0], costs.onward_link, option, pairs, n_routes)
            n_routes += 1
        pairs, n_routes = _add_cycles(
            graph, layout, costs.tree_min, forest, source, ends, tolerance_min, pairs, n_routes
        )
    return trimmed(pairs, n_routes)
