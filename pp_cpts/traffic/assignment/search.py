"""Column generation: find each trip's cheapest option, measure the gap and add what beats the routes held.

An EV route is a path to a station and a path on from it. One tree per origin and period, and one per
station and period, serve all trips. An option of a trip is a period of departure and, for an EV, a station.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import enlarged, inlined, inner, kernel
from pp_cpts.traffic.assignment.problem import Layout, Travel
from pp_cpts.traffic.assignment.routes import Routes, allocate, arc_hash, first_route, trimmed
from pp_cpts.traffic.reading.paths import Forest, Graph, grow_forest

_ROUNDING = 1e-14  # relative; a smaller saving is noise


class SearchCosts(NamedTuple):
    """All that a search needs to know about the present flows."""

    arc_min: Floats
    tree_min: Floats  # tree row x link
    onward_min: Floats  # tree row x node x station: from the station to the node
    onward_link: Ints  # station x tree row x node
    trip_vph: Floats
    keep_within_min: float  # an unused route is dropped if it costs this much more than the best
    renews: bool  # if not, the search only measures


class Found(NamedTuple):
    """What a search gives: the renewed routes, and the terms of the relative gap."""

    routes: Routes
    excess: float  # vehicle-minutes above the cheapest options
    ev_excess: float  # the part of the trips that charge
    least: float  # vehicle-minutes on the cheapest options


@inlined
def most_route_arcs(graph: Graph) -> int:
    """Return a bound on a route's arcs: two paths, a queue, a charge and a choice."""
    return 2 * len(graph.through) + 3


@inner
def stop_minutes(layout: Layout, travel: Travel, arc_min: Floats, forest: Forest) -> Floats:
    """Return the cost of getting to a station and charging there, by vehicle, period and station."""
    n_periods = layout.n_periods
    n_stations = layout.n_stations
    stop_min = np.zeros((len(travel.vehicles), n_periods, n_stations))
    for vehicle in range(1, len(travel.vehicles)):
        for period in range(n_periods):
            row = travel.vehicles[vehicle].first_tree + period
            for station in range(n_stations):
                stop = period * n_stations + station
                stop_min[vehicle, period, station] = (
                    forest.minutes[0, row, travel.station_node[station]]
                    + arc_min[layout.first_queue + stop]
                    + arc_min[layout.first_charge + (vehicle - 1) * n_periods * n_stations + stop]
                )
    return stop_min


@inlined
def window(layout: Layout, trip: Any, vehicle: Any) -> range:
    """Return the departure periods that (A4) allows."""
    return range(max(trip.period - vehicle.max_shift, 0), min(trip.period + vehicle.max_shift + 1, layout.n_periods))


@inlined
def shift_minutes(layout: Layout, trip: Any, vehicle: Any, period: int) -> float:
    return layout.shift_cost * vehicle.min_per_money * abs(period - trip.period)


@inlined
def trace(tail: Ints, last_link: Ints, node: int, first_of_period: int, arcs: Ints, end: int) -> int:
    """Write the tree's path to `node` into `arcs` from `end` on, and return the new end."""
    link = last_link[node]
    while link >= 0:
        arcs[end] = first_of_period + link
        end += 1
        link = last_link[tail[link]]
    return end


@inner
def seal(routes: Routes, route: int, end: int, toll: Floats, min_per_money: float) -> None:
    """Finish a new route whose arcs are written up to `end`: give it its key, its tolls and no vehicles."""
    key = np.uint64(0)
    money = 0.0
    for entry in range(np.int64(routes.first_arc[route]), end):
        arc = routes.arcs[entry]
        key += arc_hash(arc)
        if arc < len(toll):
            money += toll[arc]
    routes.info[route].key = key
    routes.info[route].fixed_min = money * min_per_money
    routes.share[route] = 0.0
    routes.first_arc[route + 1] = end


@inner
def write_route(
    graph: Graph,
    layout: Layout,
    travel: Travel,
    origin_link: Ints,
    onward_link: Ints,
    option: tuple[int, int, int],
    routes: Routes,
    route: int,
) -> None:
    """Store the cheapest route of an option (trip, period, station) as number `route`."""
    trip_index, period, station = option
    trip = travel.trips[trip_index]
    vehicle = travel.vehicles[trip.vehicle]
    row = vehicle.first_tree + period
    first_of_period = period * layout.n_links
    arcs = routes.arcs
    end = np.int64(routes.first_arc[route])
    node = np.int64(trip.destination)
    if station >= 0:
        stop = period * layout.n_stations + station
        arcs[end] = layout.first_queue + stop
        arcs[end + 1] = layout.first_charge + (trip.vehicle - 1) * layout.n_periods * layout.n_stations + stop
        arcs[end + 2] = trip.first_choice + station  # without logit, the path overwrites it
        end = trace(graph.tail, onward_link[station, row], node, first_of_period, arcs, end + 2 + layout.logit)
        node = travel.station_node[station]
    end = trace(graph.tail, origin_link[row], node, first_of_period, arcs, end)
    seal(routes, route, end, travel.toll, vehicle.min_per_money)
    info = routes.info[route]
    info.trip = trip_index
    info.period = period
    info.station = station
    info.fixed_min += shift_minutes(layout, trip, vehicle, period)


@inner
def with_room(routes: Routes, n_routes: int, more_routes: int, more_arcs: int) -> Routes:
    """Return the routes with room for so many more after the first `n_routes`."""
    info, share, first_arc, arcs = routes
    if n_routes + more_routes > len(info):
        size = 2 * (n_routes + more_routes)
        info = enlarged(info, size)
        share = enlarged(share, size)
        first_arc = enlarged(first_arc, size + 1)
    n_arcs = np.int64(first_arc[n_routes]) + more_arcs
    if n_arcs > len(arcs):
        arcs = enlarged(arcs, 2 * n_arcs)
    return Routes(info, share, first_arc, arcs)


@inlined
def _cheapest_options(
    layout: Layout,
    trip: Any,
    vehicle: Any,
    origin_min: Floats,
    stop_min: Floats,
    onward_min: Floats,
    option_min: Floats,
    option_period: Ints,
) -> int:
    """Fill in the best period and its cost for each station, or once for gasoline. Return how many."""
    n_options = layout.n_stations if vehicle.charges else 1
    for option in range(n_options):
        option_min[option] = np.inf
    for period in window(layout, trip, vehicle):
        row = vehicle.first_tree + period
        shift_min = shift_minutes(layout, trip, vehicle, period)
        for option in range(n_options):
            if vehicle.charges:
                minutes = stop_min[trip.vehicle, period, option] + onward_min[row, trip.destination, option]
            else:
                minutes = origin_min[row, trip.destination]
            if minutes + shift_min < option_min[option]:
                option_min[option] = minutes + shift_min
                option_period[option] = period
    return n_options


@inner
def _search_trips(
    graph: Graph,
    layout: Layout,
    travel: Travel,
    costs: SearchCosts,
    forest: Forest,
    old: Routes,
    new: Routes,
    span: tuple[int, int, int, int],
    trip_min: Floats,
) -> tuple[int, int, int, float, float]:
    """Carry trips of one origin from `old` to `new` until they are done or `new` is full.

    `span` is the first trip, the end of the trips, and the next route of `old` and of `new`. Returns
    the first trip not done, the two next routes, and the excess cost of all trips and of those that charge.
    It is the solver's hottest loop, and stays in one piece since numba counts references to the arrays of each call.
    """
    trip_index, end_trip, old_route, new_route = span
    old_info, old_share, old_first, old_arcs = old
    new_info, new_share, new_first, new_arcs = new
    trips = travel.trips
    vehicles = travel.vehicles
    arc_min = costs.arc_min
    onward_min = costs.onward_min
    renews = costs.renews
    origin_min = forest.minutes[0]
    origin_link = forest.last_link[0]
    stop_min = stop_minutes(layout, travel, arc_min, forest)

    n_slots = max(layout.n_stations, 1)
    option_min = np.empty(n_slots)
    option_period = np.empty(n_slots, np.int64)
    held_min = np.empty(n_slots)  # the cheapest route that is already held for the option
    n_new_at_most = n_slots if layout.logit else 1
    longest_route = most_route_arcs(graph)
    excess = ev_excess = 0.0
    while trip_index < end_trip:
        # Stop if the trip's routes might not fit.
        end_old = old_route
        while end_old < len(old_info) and old_info[end_old].trip == trip_index:
            end_old += 1
        n_arcs = np.int64(new_first[new_route] + old_first[end_old] - old_first[old_route])
        if renews and new_route + end_old - old_route + n_new_at_most > len(new_info):
            break
        if renews and n_arcs + n_new_at_most * longest_route > len(new_arcs):
            break

        # Find its cheapest option.
        trip = trips[trip_index]
        vehicle = vehicles[trip.vehicle]
        n_options = _cheapest_options(
            layout, trip, vehicle, origin_min, stop_min, onward_min, option_min, option_period
        )
        by_station = layout.logit and vehicle.charges
        best = 0
        for option in range(n_options):
            held_min[option] = np.inf
            if by_station:
                option_min[option] += arc_min[trip.first_choice + option]
            if option_min[option] < option_min[best]:
                best = option
        least_min = option_min[best]
        trip_min[trip_index] = least_min

        # Price its old routes, and keep those that are used or nearly the cheapest. A trip without vehicles keeps none.
        vph = costs.trip_vph[trip_index]
        dearest_min = -np.inf  # of the used routes
        for route in range(old_route, end_old if vph > 0.0 else old_route):
            minutes = old_info[route].fixed_min
            end_arc = new_first[new_route]
            for entry in range(old_first[route], old_first[route + 1]):
                minutes += arc_min[old_arcs[entry]]
                if renews:
                    new_arcs[end_arc] = old_arcs[entry]
                    end_arc += np.uint64(1)
            if old_share[route] > 0.0:
                route_excess = vph * old_share[route] * max(minutes - least_min, 0.0)
                excess += route_excess
                ev_excess += route_excess * vehicle.charges
                dearest_min = max(dearest_min, minutes)
            if not renews or (old_share[route] <= 0.0 and minutes > least_min + costs.keep_within_min):
                continue
            new_info[new_route] = old_info[route]
            new_share[new_route] = old_share[route]
            new_first[new_route + 1] = end_arc
            new_route += 1
            slot = old_info[route].station if by_station else best
            held_min[slot] = min(held_min[slot], minutes)

        # Add the cheapest route if it is new. Under logit, add each station's.
        is_unloaded = dearest_min == -np.inf
        first_option = 0 if by_station else best
        end_option = n_options if by_station else best + 1
        for option in range(first_option, end_option if renews else first_option):
            minutes = option_min[option] + _ROUNDING * abs(option_min[option])
            if minutes < held_min[option] and (minutes < dearest_min or option == best):
                chosen = (trip_index, option_period[option], np.int64(option if vehicle.charges else -1))
                write_route(graph, layout, travel, origin_link, costs.onward_link, chosen, new, new_route)
                new_share[new_route] = 1.0 if is_unloaded else 0.0
                new_route += 1
        trip_index += 1
        old_route = end_old
    return trip_index, old_route, new_route, excess, ev_excess


@kernel
def search_block(
    graph: Graph,
    layout: Layout,
    travel: Travel,
    costs: SearchCosts,
    old: Routes,
    orders: Ints,
    origins: tuple[int, int],
    trip_min: Floats,
) -> Found:
    """Renew the routes of a range of origins, and write each trip's least cost into `trip_min`."""
    first_trip = travel.first_trip[origins[0]]
    end_trip = travel.first_trip[origins[1]]
    old_route = first_route(old.info, first_trip)
    end_old = first_route(old.info, end_trip)

    # Begin with room for one new route per trip. A search that only measures needs none.
    spare_routes = layout.n_stations + 1
    spare_arcs = (spare_routes if layout.logit else 1) * most_route_arcs(graph)
    n_routes = end_old - old_route + end_trip - first_trip + spare_routes
    n_arcs = 2 * np.int64(old.first_arc[end_old] - old.first_arc[old_route]) + spare_arcs
    new = allocate(n_routes * costs.renews, n_arcs * costs.renews)
    new_route = np.int64(0)

    excess = ev_excess = 0.0
    for origin in range(origins[0], origins[1]):
        source = travel.origin_node[origin : origin + 1]
        forest = grow_forest(graph, costs.tree_min, source, orders[origin : origin + 1])
        trip = travel.first_trip[origin]
        end_of_origin = travel.first_trip[origin + 1]
        while True:
            span = (trip, end_of_origin, old_route, new_route)
            trip, old_route, new_route, more_excess, more_ev_excess = _search_trips(
                graph, layout, travel, costs, forest, old, new, span, trip_min
            )
            excess += more_excess
            ev_excess += more_ev_excess
            if trip == end_of_origin:
                break
            new = with_room(new, new_route, spare_routes + new_route // 8, spare_arcs + len(new.arcs) // 8)
            if trip == span[0]:  # not even one trip fitted
                spare_routes *= 2
                spare_arcs *= 2

    least = 0.0
    for trip in range(first_trip, end_trip):
        least += costs.trip_vph[trip] * abs(trip_min[trip])
    return Found(trimmed(new, new_route), excess, ev_excess, least)
