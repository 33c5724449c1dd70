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
_SAME_FIXED_MIN = 1e-11
_LEAST_CLAIM, _IDLE_CLAIM = 0.05, 0.0005


class Swaps(NamedTuple):
    """Z in compressed columns, over only the arcs that some swap touches."""

    first_entry: Ints
    arc: Ints  # positions in `arcs`
    weight: Floats
    fixed_min: Floats
    arcs: Ints  # ascending


@inner
def _list_members(routes: Routes, trip_vph: Floats, n_choices: int, used_only: bool, between: bool) -> np.ndarray:
    """Pair each route with its trip's most used one.

    Under logit, only the most used route of each of the `n_choices` stations is paired so, and the
    station's other routes with that one. A swap between them then avoids the steep logit terms.
    Without `between`, the stations are not paired with each other.
    """
    info, share = routes.info, routes.share
    members = np.empty(len(info), MEMBER)
    station_main = np.zeros(max(n_choices, 1), np.int64)
    n_members = first = 0
    while first < len(info):
        main = end = first
        while end < len(info) and info[end].trip == info[first].trip:
            main = end if share[end] > share[main] else main
            end += 1
        nested = n_choices > 0 and info[first].station >= 0
        for route in range(first, end if nested else first):
            station_main[info[route].station] = route
        for route in range(end - 1 if nested else first - 1, first - 1, -1):
            if share[route] >= share[station_main[info[route].station]]:
                station_main[info[route].station] = route
        for route in range(first, end):
            if route != main and trip_vph[info[first].trip] > 0.0 and (share[route] > 0.0 or not used_only):
                leader = station_main[info[route].station] if nested else route
                members[n_members].route, members[n_members].main = route, main if leader == route else leader
                n_members += between or not nested or leader != route
        first = end
    return members[:n_members]


@inner
def _group_members(members: np.ndarray, info: np.ndarray) -> tuple[Ints, Floats]:
    """Give members with the same difference the same swap. Returns a member and the fixed cost of each."""
    n_slots = 4
    while n_slots < 2 * len(members):
        n_slots *= 2
    slots = np.zeros(n_slots, np.int32)  # open addressing; a swap's number + 1
    keys, fixed_min = np.empty(len(members), np.int64), np.empty(len(members))
    example = np.empty(len(members), np.int64)
    n_swaps = 0
    for index in range(len(members)):
        member = members[index]
        route, main = info[member.route], info[member.main]
        key = np.int64(route.key - main.key)
        member.sign = 1 if key >= 0 else -1
        key, fixed = abs(key), member.sign * (route.fixed_min - main.fixed_min)
        slot = key & (n_slots - 1)
        while slots[slot] > 0:
            if keys[slots[slot] - 1] == key and abs(fixed_min[slots[slot] - 1] - fixed) < _SAME_FIXED_MIN:
                break
            slot = (slot + 1) & (n_slots - 1)
        if slots[slot] == 0:
            keys[n_swaps], fixed_min[n_swaps], example[n_swaps] = key, fixed, index
            n_swaps += 1
            slots[slot] = n_swaps
        member.swap = slots[slot] - 1
    return example[:n_swaps], fixed_min[:n_swaps]


@kernel
def find_swaps(
    routes: Routes, trip_vph: Floats, n_arcs: int, n_choices: int, used_only: bool, between: bool
) -> tuple[Swaps, np.ndarray]:
    """The swaps between the routes of trips that have vehicles, and their members."""
    members = _list_members(routes, trip_vph, n_choices, used_only, between)
    example, fixed_min = _group_members(members, routes.info)
    first_arc, route_arcs = routes.first_arc, routes.arcs
    first_entry = np.zeros(len(example) + 1, np.uint64)
    arc, weight = np.empty(16 * len(example), np.uint32), np.empty(16 * len(example))
    count, local = np.zeros(n_arcs, np.int8), np.zeros(n_arcs, np.uint32)
    end = 0
    for swap in range(len(example)):
        member = members[example[swap]]
        most = end
        for route, step in ((member.route, 1), (member.main, -1)):
            for entry in range(first_arc[route], first_arc[route + 1]):
                count[route_arcs[entry]] += step
                most += 1
        if most > len(arc):
            arc, weight = enlarged(arc, 2 * most), enlarged(weight, 2 * most)
        for route in (member.route, member.main):
            for entry in range(first_arc[route], first_arc[route + 1]):
                differing = route_arcs[entry]
                if count[differing] != 0:
                    arc[end], weight[end] = differing, member.sign * count[differing]
                    count[differing], local[differing] = 0, 1
                    end += 1
        first_entry[swap + 1] = end
    arcs = true_places(local)
    for position in range(len(arcs)):
        local[arcs[position]] = position
    for entry in range(end):
        arc[entry] = local[arc[entry]]
    return Swaps(first_entry, arc[:end], weight[:end], fixed_min, arcs), members


@kernel
def along_swaps(swaps: Swaps, arc_value: Floats) -> Floats:
    """Z' v."""
    first_entry, arc, weight = swaps.first_entry, swaps.arc, swaps.weight
    total = np.empty(len(swaps.fixed_min))
    for swap in range(len(total)):
        along = 0.0
        for entry in range(first_entry[swap], first_entry[swap + 1]):
            along += weight[entry] * arc_value[arc[entry]]
        total[swap] = along
    return total


@kernel
def onto_arcs(swaps: Swaps, amount: Floats) -> Floats:
    """Z y."""
    first_entry, arc, weight = swaps.first_entry, swaps.arc, swaps.weight
    total = np.zeros(len(swaps.arcs))
    for swap in range(len(amount)):
        if amount[swap] != 0.0:
            for entry in range(first_entry[swap], first_entry[swap + 1]):
                total[arc[entry]] += weight[entry] * amount[swap]
    return total


@kernel
def swap_bounds(routes: Routes, trip_vph: Floats, members: np.ndarray, saving: Floats) -> tuple[Floats, Floats]:
    """How far each swap can go down and up. The swaps that may draw on one route divide its flow."""
    info, share = routes.info, routes.share
    low, high, claims = np.zeros(len(saving)), np.zeros(len(saving)), np.zeros(len(share))
    for member in members:
        wanted = share[member.route] > 0.0 or member.sign * saving[member.swap] > 0.0
        member.can_gain = share[member.route] + (_LEAST_CLAIM if wanted else _IDLE_CLAIM)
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
        fraction = min(moved / (high[member.swap] if moved > 0.0 else low[member.swap]), 1.0)
        gain = fraction * (member.can_gain if moved * member.sign > 0.0 else -member.can_lose)
        share[member.route] = max(share[member.route] + gain, 0.0)
        left = share[member.main] - gain
        share[member.main] = left if left > 1e-14 * abs(gain) else 0.0
