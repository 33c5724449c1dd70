"""Shortest-path trees by Dijkstra's algorithm, warm-started from the node order of the previous search.

Costs change little between two searches. So most nodes can be scanned in the order in which they were settled before,
and only those that changed place pass through the binary heap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inlined, inner, kernel


class Graph(NamedTuple):
    """The road as a forward star: links sorted by tail. Indices are unsigned, which spares numba a check."""

    first_link: Ints  # by node, with one entry past the last
    tail: Ints
    head: Ints
    through: Bools  # by node: false for a zone, which no route may pass


class Forest(NamedTuple):
    """Shortest-path trees. The last axis runs over nodes."""

    minutes: Floats
    last_link: Ints  # -1 at the source and at nodes out of reach


@inlined
def _push(keys: Floats, nodes: Ints, size: int, key: float, node: int) -> None:
    """Add a node to a heap of this size."""
    child = size
    while child > 0 and keys[(child - 1) >> 1] > key:
        parent = (child - 1) >> 1
        keys[child] = keys[parent]
        nodes[child] = nodes[parent]
        child = parent
    keys[child] = key
    nodes[child] = node


@inlined
def _remove_top(keys: Floats, nodes: Ints, new_size: int) -> None:
    """Remove the heap's least key, by sifting its last entry down from the top."""
    key = keys[new_size]
    node = nodes[new_size]
    parent = 0
    child = 1
    while child < new_size:
        child += keys[child + 1] < keys[child]  # the lesser child, without a branch
        if keys[child] >= key:
            break
        keys[parent] = keys[child]
        nodes[parent] = nodes[child]
        parent = child
        child = 2 * child + 1
    keys[parent] = key
    nodes[parent] = node


@inner
def grow_tree(graph: Graph, cost: Floats, source: int, order: Ints, minutes: Floats, last_link: Ints) -> None:
    """Fill `minutes` and `last_link` with the exact shortest-path tree from `source`.

    `order` remembers in which order the nodes were settled, and its last entry how many. An empty order gives the plain
    algorithm, which records a new one.
    """
    first_link, _, head, through = graph
    n_nodes = len(minutes)
    heap_keys = np.empty(len(head) + 2)
    heap_nodes = np.empty(len(head) + 2, np.uint32)
    is_waiting = np.zeros(n_nodes, np.bool_)  # whether the node's turn in the order is still to come
    is_recording = order[n_nodes] == 0
    order[0] = source
    n_ordered = 1 if is_recording else np.int64(order[n_nodes])
    for node in range(n_nodes):
        minutes[node] = np.inf
        last_link[node] = -1
    for rank in range(n_ordered):
        is_waiting[order[rank]] = True
    minutes[source] = 0.0

    rank = heap_size = n_from_heap = 0
    while heap_size > 0 or rank < n_ordered:
        if heap_size > 0:
            key = heap_keys[0]
            scanned = heap_nodes[0]
            heap_size -= 1
            _remove_top(heap_keys, heap_nodes, heap_size)
            if key > minutes[scanned]:  # a shorter path has been found since
                continue
            n_from_heap += 1
            if is_recording:
                order[n_from_heap] = scanned
        else:
            scanned = order[rank]
            rank += 1
            is_waiting[scanned] = False
        if not through[scanned] and scanned != source:
            continue
        start_min = minutes[scanned]
        for link in range(first_link[scanned], first_link[scanned + 1]):
            reached = head[link]
            arrival_min = start_min + cost[link]
            if arrival_min < minutes[reached]:
                minutes[reached] = arrival_min
                last_link[reached] = link
                if not is_waiting[reached]:
                    _push(heap_keys, heap_nodes, heap_size, arrival_min, reached)
                    heap_size += 1
    if is_recording:
        order[n_nodes] = n_from_heap + 1
    elif n_from_heap > n_nodes // 4:  # the order is stale, so the next search records a new one
        order[n_nodes] = 0


@kernel
def grow_forest(graph: Graph, cost: Floats, sources: Ints, orders: Ints) -> Forest:
    """Grow a tree for each source and each row of `cost`. `orders` has the trees' shape, with one more node."""
    shape = (len(sources), len(cost), len(graph.through))
    minutes = np.empty(shape)
    last_link = np.empty(shape, np.int32)
    for index in range(len(sources)):
        for row in range(len(cost)):
            grow_tree(graph, cost[row], sources[index], orders[index, row], minutes[index, row], last_link[index, row])
    return Forest(minutes, last_link)


def distances(graph: Graph, cost: Floats, sources: Ints) -> Floats:
    """Return the least costs by source and node, for one cost by link. They are inf out of reach."""
    orders = np.zeros((len(sources), 1, len(graph.through) + 1), np.uint32)
    return grow_forest(graph, cost[None], sources, orders).minutes[:, 0]
