"""Swaps: the differences between two routes of one trip, the columns of the matrix Z.

Many trips differ between their routes in the very same arcs. They share one swap, which keeps the
problem that is left after a search small: a convex function of the swaps' amounts within a box.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import enlarged, inner, kernel, true_places
from pp_cpts.traffic.assignment.routes import Routes

# A route that belongs to a swap. It gains flow from its main route when sign x amount > 0.
MEMBER = np.dtype(
    [("route", "i4"), ("main", "i4"), ("swap", "i4"), ("sign", "i4"), ("can_gain", "f8"), ("can_lose", "f8")]
)
_SAME_FIXED_MIN = 1e-11  # members whose tolls and shifts differ by less share a swap
_ARCS_PER_SWAP = 16  # a first guess, for the room that they need
_ROUNDING = 1e-14  # relative to a move; a route with less left is empty

# The swaps that draw on one route divide its flow by their claims. A member claims its own share, plus one of these.
_LEAST_CLAIM = 0.05
_IDLE_CLAIM = 0.0005  # for an unused route that would save nothing


class Swaps(NamedTuple):
    """The matrix Z in compressed sparse columns, over only the arcs that some swap touches."""

    first_entry: Ints  # by swap, with one entry past the last
    arc: Ints  # by entry: a position in `arcs`
    weight: Floats  # by entry
    fixed_min: Floats  # by swap: the difference in tolls and shifts
    arcs: Ints  # ascending


@inner
def _list_members(routes: Routes, trip_vph: Floats, n_choices: int, used_only: bool, between: bool) -> np.ndarray:
    """Pair each route with its trip's most used one, the main route.

    Under logit, only the most used route of each of the `n_choices` stations is paired so, and the
    station's other routes with that one. A swap between them then avoids the steep logit terms.
    Without `between`, the stations are not paired with each other.
    """
    info = routes.info
    share = routes.share
    members = np.empty(len(info), MEMBER)
    station_main = np.zeros(max(n_choices, 1), np.int64)
    n_members = first = 0
    while first < len(info):
        trip = info[first].trip
        main = end = first
        while end < len(info) and info[end].trip == trip:
            main = end if share[end] > share[main] else main
            end += 1
        is_nested = n_choices > 0 and info[first].station >= 0
        if is_nested:
            for route in range(first, end):
                station_main[info[route].station] = route
            for route in range(end - 1, first - 1, -1):  # backwards, so that the first of equals wins, as for `main`
                if share[route] >= share[station_main[info[route].station]]:
                    station_main[info[route].station] = route
        for route in range(first, end):
            if route != main and trip_vph[trip] > 0.0 and (share[route] > 0.0 or not used_only):
                leader = station_main[info[route].station] if is_nested else route
                members[n_members].route = route
                members[n_members].main = main if leader == route else leader
                n_members += between or not is_nested or leader != route  # or else the next one overwrites it
        first = end
    return members[:n_members]


@inner
def _group_members(members: np.ndarray, info: np.ndarray) -> tuple[Ints, Floats]:
    """Give members with the same difference the same swap. Return one member of each swap, and its fixed cost."""
    n_slots = 4
    while n_slots < 2 * len(members):
        n_slots *= 2
    slots = np.zeros(n_slots, np.int32)  # a hash table with linear probing, which holds a swap's number + 1
    keys = np.empty(len(members), np.int64)
    fixed_min = np.empty(len(members))
    example = np.empty(len(members), np.int64)
    n_swaps = 0
    for index in range(len(members)):
        member = members[index]
        route = info[member.route]
        main = info[member.main]
        # A difference and its opposite are one swap.
        signed_key = np.int64(route.key - main.key)
        member.sign = 1 if signed_key >= 0 else -1
        key = abs(signed_key)
        member_min = member.sign * (route.fixed_min - main.fixed_min)
        slot = key & (n_slots - 1)
        while slots[slot] > 0:
            if keys[slots[slot] - 1] == key and abs(fixed_min[slots[slot] - 1] - member_min) < _SAME_FIXED_MIN:
                break
            slot = (slot + 1) & (n_slots - 1)
        if slots[slot] == 0:
            keys[n_swaps] = key
            fixed_min[n_swaps] = member_min
            example[n_swaps] = index
            n_swaps += 1
            slots[slot] = n_swaps
        member.swap = slots[slot] - 1
    return example[:n_swaps], fixed_min[:n_swaps]


@kernel
def find_swaps(
    routes: Routes, trip_vph: Floats, n_arcs: int, n_choices: int, used_only: bool, between: bool
) -> tuple[Swaps, np.ndarray]:
    """Find the swaps between the routes of trips that have vehicles, and their members."""
    members = _list_members(routes, trip_vph, n_choices, used_only, between)
    example, fixed_min = _group_members(members, routes.info)
    first_arc = routes.first_arc
    route_arcs = routes.arcs
    first_entry = np.zeros(len(example) + 1, np.uint64)
    arc = np.empty(_ARCS_PER_SWAP * len(example), np.uint32)
    weight = np.empty(_ARCS_PER_SWAP * len(example))
    count = np.zeros(n_arcs, np.int8)  # how much more often a route passes the arc than its main route
    position = np.zeros(n_arcs, np.uint32)  # first a mark on each arc that is touched, then its place among those
    end = 0
    for swap in range(len(example)):
        member = members[example[swap]]
        most_entries = end
        for route, step in ((member.route, 1), (member.main, -1)):
            for entry in range(first_arc[route], first_arc[route + 1]):
                count[route_arcs[entry]] += step
                most_entries += 1
        if most_entries > len(arc):
            arc = enlarged(arc, 2 * most_entries)
            weight = enlarged(weight, 2 * most_entries)
        for route in (member.route, member.main):
            for entry in range(first_arc[route], first_arc[route + 1]):
                passed = route_arcs[entry]
                if count[passed] != 0:
                    arc[end] = passed
                    weight[end] = member.sign * count[passed]
                    count[passed] = 0
                    position[passed] = 1
                    end += 1
        first_entry[swap + 1] = end

    arcs = true_places(position)
    for place in range(len(arcs)):
        position[arcs[place]] = place
    for entry in range(end):
        arc[entry] = position[arc[entry]]
    return Swaps(first_entry, arc[:end], weight[:end], fixed_min, arcs), members


@kernel
def along_swaps(swaps: Swaps, arc_value: Floats) -> Floats:
    """Sum the arcs' values along each swap, which is the product with Z'."""
    first_entry, arc, weight, fixed_min, _ = swaps
    total = np.empty(len(fixed_min))
    for swap in range(len(total)):
        along = 0.0
        for entry in range(first_entry[swap], first_entry[swap + 1]):
            along += weight[entry] * arc_value[arc[entry]]
        total[swap] = along
    return total


@kernel
def onto_arcs(swaps: Swaps, amount: Floats) -> Floats:
    """Return the change in the arcs' flows that these amounts make, which is the product with Z."""
    first_entry, arc, weight, _, arcs = swaps
    total = np.zeros(len(arcs))
    for swap in range(len(amount)):
        if amount[swap] != 0.0:
            for entry in range(first_entry[swap], first_entry[swap + 1]):
                total[arc[entry]] += weight[entry] * amount[swap]
    return total


@kernel
def swap_bounds(routes: Routes, trip_vph: Floats, members: np.ndarray, saving: Floats) -> tuple[Floats, Floats]:
    """Return how far each swap can go down and up, so that no route's flow falls below 0 whatever the others do."""
    info = routes.info
    share = routes.share
    low = np.zeros(len(saving))
    high = np.zeros(len(saving))
    claims = np.zeros(len(share))  # by route
    for member in members:
        is_wanted = share[member.route] > 0.0 or member.sign * saving[member.swap] > 0.0
        member.can_gain = share[member.route] + (_LEAST_CLAIM if is_wanted else _IDLE_CLAIM)  # at first, its claim
        claims[member.main] += member.can_gain
        claims[member.route] += _LEAST_CLAIM
    for member in members:
        member.can_gain = member.can_gain / claims[member.main] * share[member.main]
        member.can_lose = _LEAST_CLAIM / claims[member.route] * share[member.route]
        vph = trip_vph[info[member.route].trip]
        low[member.swap] -= vph * (member.can_lose if member.sign > 0 else member.can_gain)
        high[member.swap] += vph * (member.can_gain if member.sign > 0 else member.can_lose)
    return low, high


@kernel
def apply_swaps(share: Floats, members: np.ndarray, amount: Floats, low: Floats, high: Floats) -> None:
    """Move the swaps' amounts between routes, each member in proportion to what it can gain or lose."""
    for member in members:
        moved = amount[member.swap]
        if moved == 0.0:
            continue
        bound = high[member.swap] if moved > 0.0 else low[member.swap]
        gain = min(moved / bound, 1.0) * (member.can_gain if moved * member.sign > 0.0 else -member.can_lose)
        share[member.route] = max(share[member.route] + gain, 0.0)
        left = share[member.main] - gain
        share[member.main] = left if left > _ROUNDING * abs(gain) else 0.0
