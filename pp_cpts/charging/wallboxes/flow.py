"""Charging behind one connection as a flow in a bipartite network, from intervals of time to cars.

An interval supplies what the connection can carry in it, and a car demands its energy. An arc joins each interval to
each car that is parked in it, and carries at most what the car can take there. So the most energy that any schedule
delivers is a maximum flow (Horn, 1974).

`fill` takes the intervals in an order of preference. Each goes to the cars with the least laxity first. If room is
left, augmenting paths move other cars into it, to free an interval that a car in need can use. No interval ever loses
load by that. It is the greedy algorithm on a polymatroid: the flow is a maximum, and it is the cheapest one under any
prices that rise along the order. The paths are found by distance labels (Ahuja and Orlin, 1991).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inner, kernel

NEGLIGIBLE_KWS = 1e-6  # less counts as nothing, so that no path is sought for the sake of rounding
BYTES_PER_PAIR = 40.0  # of a car and an interval in its stay: two arcs and a wish
_UNREACHABLE = 2**40  # the label of a node from which no path leads to a car in need


class FlowNetwork(NamedTuple):
    """The residual network. Its nodes are the cars, and then the intervals.

    An arc from an interval to a car holds what the car could still take there. Its twin, from the car to the interval,
    holds what the car charges there. A car's arcs are in the order of time.
    """

    n_cars: int
    left_kws: Floats  # by node: what a car still needs, and the room that an interval still has
    first_arc: Ints  # by node, and one more for the end
    head: Ints  # by arc: the node to which it leads
    twin: Ints
    residual_kws: Floats


class _PathSearch(NamedTuple):
    """What the search for augmenting paths remembers from one interval to the next."""

    label: Ints  # by node: a lower bound on the number of arcs to a car in need
    next_arc: Ints  # by node: its earlier arcs lead no nearer to such a car
    path: Ints  # the arcs from the interval that is being filled
    queue: Ints
    distance: Ints  # by node: from the interval during a breadth-first search, and else -1


@kernel
def empty_network(first: Ints, end: Ints, need_kws: Floats, room_kws: Floats) -> FlowNetwork:
    """Join each car to its intervals, from `first` to before `end`. The arcs are closed until `open_arcs`."""
    n_cars = len(first)
    n_nodes = n_cars + len(room_kws)
    first_arc = np.zeros(n_nodes + 1, np.int64)
    for car in range(n_cars):
        first_arc[car + 1] = end[car] - first[car]
        for interval in range(first[car], end[car]):
            first_arc[n_cars + interval + 1] += 1
    left_kws = np.empty(n_nodes)
    for node in range(n_nodes):
        first_arc[node + 1] += first_arc[node]
        left_kws[node] = need_kws[node] if node < n_cars else room_kws[node - n_cars]

    n_arcs = first_arc[n_nodes]
    head = np.empty(n_arcs, np.int32)
    twin = np.empty(n_arcs, np.int32)
    free_arc = first_arc.copy()
    for car in range(n_cars):
        for node in range(n_cars + first[car], n_cars + end[car]):
            from_car = free_arc[car]
            to_car = free_arc[node]
            head[from_car] = node
            head[to_car] = car
            twin[from_car] = to_car
            twin[to_car] = from_car
            free_arc[car] += 1
            free_arc[node] += 1
    return FlowNetwork(n_cars, left_kws, first_arc, head, twin, np.zeros(n_arcs))


@kernel
def open_arcs(
    network: FlowNetwork, first: Ints, end: Ints, car_kw: Floats, wallbox_kw: Floats, length_s: Floats
) -> None:
    """Let each car charge in its intervals from `first` to before `end`. The last two arguments are by interval."""
    for car in range(network.n_cars):
        arrival = network.head[network.first_arc[car]] - network.n_cars
        for interval in range(first[car], end[car]):
            to_car = network.twin[network.first_arc[car] + interval - arrival]
            network.residual_kws[to_car] = min(car_kw[car], wallbox_kw[interval]) * length_s[interval]


@kernel
def fill(network: FlowNetwork, order: Ints, takes_part: Bools, car_kw: Floats, wish_kws: Floats) -> None:
    """Give the intervals, in this order, to the cars that take part.

    `wish_kws` is by arc from a car, or else empty. With wishes, no car gets more than its wish, and none is moved.
    """
    n_cars, left_kws, first_arc, head, twin, residual_kws = network
    has_wishes = len(wish_kws) > 0
    search = _new_search(network, takes_part)
    patience = 0
    ahead_kws = np.zeros(n_cars)  # what each car could take in the intervals that are still to come
    for arc in range(first_arc[n_cars], len(head)):
        ahead_kws[head[arc]] += residual_kws[arc]
    arcs = np.empty(n_cars, np.int64)
    wanted_kws = np.empty(n_cars)
    laxity_s = np.empty(n_cars)
    for interval in order:
        node = n_cars + interval
        n_waiting = 0
        for arc in range(first_arc[node], first_arc[node + 1]):
            car = head[arc]
            most_kws = min(residual_kws[arc], left_kws[car])
            if has_wishes:
                most_kws = min(most_kws, wish_kws[twin[arc]])
            if takes_part[car] and most_kws > 0:
                arcs[n_waiting] = arc
                wanted_kws[n_waiting] = most_kws
                laxity_s[n_waiting] = (ahead_kws[car] - left_kws[car]) / car_kw[car]
                n_waiting += 1
            ahead_kws[car] -= residual_kws[arc]
        _serve_most_urgent(network, node, arcs[:n_waiting], wanted_kws, laxity_s)
        if not has_wishes and left_kws[node] > NEGLIGIBLE_KWS:
            patience = _augment(network, search, node, patience)


@kernel
def fill_evenly(network: FlowNetwork, cars: Ints) -> None:
    """Let one car after the other take what it needs, as the same share of what it could take in each interval."""
    _, left_kws, first_arc, head, twin, residual_kws = network
    for car in cars:
        possible_kws = 0.0
        for arc in range(first_arc[car], first_arc[car + 1]):
            possible_kws += min(residual_kws[twin[arc]], left_kws[head[arc]])
        if possible_kws <= NEGLIGIBLE_KWS:
            continue
        share = min(left_kws[car] / possible_kws, 1.0)
        for arc in range(first_arc[car], first_arc[car + 1]):
            taken_kws = share * min(residual_kws[twin[arc]], left_kws[head[arc]])
            residual_kws[twin[arc]] -= taken_kws
            residual_kws[arc] += taken_kws
            left_kws[head[arc]] -= taken_kws
            left_kws[car] -= taken_kws


@kernel
def add_charged(network: FlowNetwork, n_cars: int, counts: Bools, by_interval_kws: Floats, by_car_kws: Floats) -> None:
    """Add up what the first cars charge: in each interval, and for each car in those intervals that count."""
    for car in range(n_cars):
        for arc in range(network.first_arc[car], network.first_arc[car + 1]):
            interval = network.head[arc] - network.n_cars
            by_interval_kws[interval] += network.residual_kws[arc]
            if counts[interval]:
                by_car_kws[car] += network.residual_kws[arc]


@inner
def _serve_most_urgent(network: FlowNetwork, node: int, arcs: Ints, wanted_kws: Floats, laxity_s: Floats) -> None:
    """Share an interval's room out along these arcs, by least laxity first.

    The room goes to all cars below some laxity, so a quickselect finds them without a full sort.
    """
    _, left_kws, _, head, twin, residual_kws = network
    first = 0  # the cars before it are served
    end = len(arcs)  # and those from here on get nothing
    while first < end and left_kws[node] > 0:
        middle = (first + end) // 2
        pivot_s = laxity_s[middle]
        _swap(arcs, wanted_kws, laxity_s, middle, end - 1)
        pivot = first
        urgent_kws = 0.0
        for place in range(first, end - 1):
            # Equals go to either side in turn, so that a fleet of identical cars is halved too.
            if laxity_s[place] < pivot_s or (laxity_s[place] == pivot_s and place % 2 == 0):
                urgent_kws += wanted_kws[place]
                _swap(arcs, wanted_kws, laxity_s, place, pivot)
                pivot += 1
        _swap(arcs, wanted_kws, laxity_s, pivot, end - 1)
        if urgent_kws > left_kws[node]:
            end = pivot
            continue
        for place in range(first, pivot + 1):
            arc = arcs[place]
            given_kws = min(wanted_kws[place], left_kws[node])
            residual_kws[arc] -= given_kws
            residual_kws[twin[arc]] += given_kws
            left_kws[node] -= given_kws
            left_kws[head[arc]] -= given_kws
        first = pivot + 1


@inner
def _swap(arcs: Ints, wanted_kws: Floats, laxity_s: Floats, one: int, other: int) -> None:
    arcs[one], arcs[other] = arcs[other], arcs[one]
    wanted_kws[one], wanted_kws[other] = wanted_kws[other], wanted_kws[one]
    laxity_s[one], laxity_s[other] = laxity_s[other], laxity_s[one]


@inner
def _new_search(network: FlowNetwork, takes_part: Bools) -> _PathSearch:
    n_nodes = len(network.left_kws)
    label = np.ones(n_nodes, np.int64)
    for car in range(network.n_cars):
        label[car] = 0 if takes_part[car] else _UNREACHABLE
    path = np.empty(n_nodes, np.int64)
    queue = np.empty(n_nodes, np.int64)
    return _PathSearch(label, network.first_arc.copy(), path, queue, np.full(n_nodes, -1))


@inner
def _augment(network: FlowNetwork, search: _PathSearch, source: int, patience: int) -> int:
    """Send an interval's room along shortest augmenting paths, until it is full or no path is left.

    Labels rise slowly one by one, and without end where no path is left. So a search raises many at once, whenever
    relabelling has looked at as many arcs as the last search did.
    `patience` counts those down, and what remains of it is returned.
    """
    n_cars, left_kws, first_arc, head, twin, residual_kws = network
    label, next_arc, path, _, _ = search
    node = source
    depth = 0
    while left_kws[source] > NEGLIGIBLE_KWS and label[source] < _UNREACHABLE:
        if node < n_cars and left_kws[node] > NEGLIGIBLE_KWS:
            _send(network, source, node, path[:depth])
            node = source
            depth = 0
            continue

        arc = next_arc[node]
        end = first_arc[node + 1]
        while arc < end and (residual_kws[arc] <= NEGLIGIBLE_KWS or label[head[arc]] >= label[node]):
            arc += 1
        next_arc[node] = arc
        if arc < end:  # advance
            path[depth] = arc
            depth += 1
            node = head[arc]
            continue

        # Relabel, and retreat.
        nearest = _UNREACHABLE - 1
        for arc in range(first_arc[node], end):
            if residual_kws[arc] > NEGLIGIBLE_KWS:
                nearest = min(nearest, label[head[arc]])
        label[node] = nearest + 1
        next_arc[node] = first_arc[node]
        patience -= end - first_arc[node]
        if patience < 0:
            patience = _raise_labels(network, search, source)
            node = source
            depth = 0
        elif depth > 0:
            depth -= 1
            node = head[twin[path[depth]]]
    return patience


@inner
def _send(network: FlowNetwork, source: int, car: int, path: Ints) -> None:
    """Send as much as a path carries from an interval to a car in need."""
    sent_kws = min(network.left_kws[source], network.left_kws[car])
    for arc in path:
        sent_kws = min(sent_kws, network.residual_kws[arc])
    for arc in path:
        network.residual_kws[arc] -= sent_kws
        network.residual_kws[network.twin[arc]] += sent_kws
    network.left_kws[source] -= sent_kws
    network.left_kws[car] -= sent_kws


@inner
def _raise_labels(network: FlowNetwork, search: _PathSearch, source: int) -> int:
    """Search breadth first for the nearest car in need, and return the number of arcs looked at.

    No node on the way is nearer to such a car than the source is, less its own distance from the source. If there is
    no such car, no later flow can open a path from any node that was reached.
    """
    n_cars, left_kws, first_arc, head, _, residual_kws = network
    label, next_arc, _, queue, distance = search
    queue[0] = source
    distance[source] = 0
    n_queued = 1
    n_done = 0
    n_arcs = 0
    nearest = _UNREACHABLE
    while nearest == _UNREACHABLE and n_done < n_queued:
        node = queue[n_done]
        n_done += 1
        n_arcs += first_arc[node + 1] - first_arc[node]
        for arc in range(first_arc[node], first_arc[node + 1]):
            reached = head[arc]
            if residual_kws[arc] <= NEGLIGIBLE_KWS or distance[reached] >= 0 or label[reached] == _UNREACHABLE:
                continue
            queue[n_queued] = reached
            distance[reached] = distance[node] + 1
            n_queued += 1
            if reached < n_cars and left_kws[reached] > NEGLIGIBLE_KWS:
                nearest = distance[reached]
    for node in queue[:n_queued]:
        bound = _UNREACHABLE if nearest == _UNREACHABLE else nearest - distance[node]
        if bound > label[node]:
            label[node] = bound
            next_arc[node] = first_arc[node]
        distance[node] = -1
    return n_arcs
