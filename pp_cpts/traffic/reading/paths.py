"""Shortest-path trees that start from the node order of the previous search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inlined, inner, kernel


class Graph(NamedTuple):
    """Links sorted by tail. Indices are unsigned, which spares numba its negative-index checks."""

    first_link: Ints  # by node, with one entry past the last
    tail: Ints
    head: Ints
    through: Bools


class Forest(NamedTuple):
    """Shortest-path trees. The last axis runs over nodes."""

    minutes: Floats
    last_link: Ints  # -1 at the source and at nodes out of reach


@inlined
def _push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    child = size
    while child > 0 and keys[(child - 1) >> 1] > key:
        parent = (child - 1) >> 1
        keys[child], nodes[child] = keys[parent], nodes[parent]
        child = parent
    keys[child], nodes[child] = key, node


@inlined
def _remove_top(keys: Floats, nodes: Ints, new_size: int) -> None:
    key, node = keys[new_size], nodes[new_size]
    parent, child = 0, 1
    while child < new_size:
        child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[parent], nodes[parent] = keys[child], nodes[child]
        parent, child = child, 2 * child + 1
    keys[parent], nodes[parent] = key, node


@inner
def grow_tree(graph: Graph, cost: Floats, source: int, order: Ints, minutes: Floats, last_link: Ints) -> None:
    """Fill `minutes` and `last_link` with the exact shortest-path tree from `source`.

    `order` remembers in which order the nodes were settled, and its last entry how many. Scanning
    them in that order needs the heap only for nodes that changed place. An empty order gives
    Dijkstra's algorithm, which records a new one.
    """
    first_link, _, head, through = graph
    n_nodes = len(minutes)
    keys, nodes = np.empty(len(head) + 2), np.empty(len(head) + 2, np.uint32)
    waiting = np.zeros(n_nodes, np.bool_)
    recording = order[n_nodes] == 0
    order[0] = source
    n_ordered = 1 if recording else np.int64(order[n_nodes])
    for node in range(n_nodes):
        minutes[node], last_link[node] = np.inf, -1
    for rank in range(n_ordered):
        waiting[order[rank]] = True
    minutes[source] = 0.0

    rank = size = n_from_heap = 0
    while size > 0 or rank < n_ordered:
        if size > 0:
            key, scanned = keys[0], nodes[0]
            size -= 1
            _remove_top(keys, nodes, size)
            if key > minutes[scanned]:
                continue
            n_from_heap += 1
            if recording:
                order[n_from_heap] = scanned
        else:
            scanned = order[rank]
            rank += 1
            waiting[scanned] = False
        if not through[scanned] and scanned != source:
            continue
        start_min = minutes[scanned]
        for link in range(first_link[scanned], first_link[scanned + 1]):
            reached, arrival_min = head[link], start_min + cost[link]
            if arrival_min < minutes[reached]:
                minutes[reached], last_link[reached] = arrival_min, link
                if not waiting[reached]:
                    _push(keys, nodes, size, arrival_min, reached)
                    size += 1
    if recording:
        order[n_nodes] = n_from_heap + 1
    elif n_from_heap > n_nodes // 4:
        order[n_nodes] = 0


@kernel
def grow_forest(graph: Graph, cost: Floats, sources: Ints, orders: Ints) -> Forest:
    """Trees by source, row of `cost` and node. `orders` has the same shape, with one more node."""
    shape = (len(sources), len(cost), len(graph.through))
    minutes, last_link = np.empty(shape), np.empty(shape, np.int32)
    for index in range(len(sources)):
        for row in range(len(cost)):
            grow_tree(graph, cost[row], sources[index], orders[index, row], minutes[index, row], last_link[index, row])
    return Forest(minutes, last_link)


def distances(graph: Graph, cost: Floats, sources: Ints) -> Floats:
    """Source x node, for one cost by link; inf out of reach."""
    orders = np.zeros((len(sources), 1, len(graph.through) + 1), np.uint32)
    return grow_forest(graph, cost[None], sources, orders).minutes[:, 0]
