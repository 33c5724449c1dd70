"""Solve (Z'HZ + damping) y = force by preconditioned conjugate gradients, without forming the matrix.

Z holds the swaps, and the diagonal H the arcs' slopes.

Newton steps and elasticities both come down to this system. All EV trips share a few steep station
arcs, which ruins a diagonal preconditioner, so ours treats those arcs exactly (Woodbury's identity).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inner, kernel, true_places
from pp_cpts.traffic.assignment.swaps import Swaps

_LEAST_SLOPE = 1e-14
_LEAST_ROAD_PART = 1e-7  # of a swap's station slopes; below it Woodbury's identity cancels to noise
_LEAST_PIVOT = 1e-14  # relative to the diagonal


class System(NamedTuple):
    """The matrix Z'HZ + damping over some swaps, with its preconditioner M."""

    swaps: Swaps
    slope: Floats
    free: Ints  # the swaps that may move; vectors run over these
    damping: Floats
    per_diagonal: Floats  # 1 / (diagonal without the queues' slopes)
    queues: Ints  # free swap x 2: the queue that gains and the one that loses, or a spare last position
    factor: Floats  # Cholesky factor of the queues' small banded system; row i ends with entry (i, i)


@inner
def _band_cholesky(band: Floats) -> None:
    """Replace a banded matrix by its Cholesky factor, with the diagonal inverted."""
    width = band.shape[1] - 1
    for row in range(len(band)):
        first = max(row - width, 0)
        for column in range(first, row + 1):
            left = band[row, first - row + width :]
            above = band[column, first - column + width :]
            rest = left[column - first]
            for term in range(column - first):
                rest -= left[term] * above[term]
            if column < row:
                left[column - first] = rest * band[column, width]
            else:
                band[row, width] = 1.0 / math.sqrt(max(rest, _LEAST_PIVOT * band[row, width]))


@inner
def _band_solve(factor: Floats, vector: Floats) -> None:
    """Solve in place, by forward and then backward substitution."""
    width = factor.shape[1] - 1
    for row in range(len(factor)):
        first = max(row - width, 0)
        left = factor[row, first - row + width :]
        known = vector[first:]
        rest = vector[row]
        for term in range(row - first):
            rest -= left[term] * known[term]
        vector[row] = rest * factor[row, width]
    for row in range(len(factor) - 1, -1, -1):
        first = max(row - width, 0)
        left = factor[row, first - row + width :]
        unknown = vector[first:]
        value = vector[row] * factor[row, width]
        vector[row] = value
        for term in range(row - first):
            unknown[term] -= left[term] * value


@kernel
def build_system(swaps: Swaps, slope: Floats, is_free: Bools, damping: Floats, queue_span: tuple[int, int]) -> System:
    """Set up the system of the free swaps, and factor its preconditioner.

    `damping` runs over all swaps, and `queue_span` is the range of the queues in `swaps.arcs`.
    """
    first_queue, end_queue = queue_span
    n_queues = end_queue - first_queue
    free = true_places(is_free)
    free_damping = np.empty(len(free))
    per_diagonal = np.empty(len(free))
    queues = np.empty((len(free), 2), np.uint32)
    width = 0
    for index in range(len(free)):
        swap = free[index]
        gaining = losing = n_queues
        road_part = queue_part = 0.0
        for entry in range(swaps.first_entry[swap], swaps.first_entry[swap + 1]):
            arc = swaps.arc[entry]
            weight = swaps.weight[entry]
            if 0 <= arc - first_queue < n_queues:
                queue_part += slope[arc]
                if weight > 0:
                    gaining = arc - first_queue
                else:
                    losing = arc - first_queue
            else:
                road_part += weight * weight * slope[arc]
        free_damping[index] = damping[swap] + _LEAST_SLOPE
        per_diagonal[index] = 1.0 / max(road_part + free_damping[index], _LEAST_ROAD_PART * queue_part)
        queues[index, 0] = gaining
        queues[index, 1] = losing
        width = max(width, abs(gaining - losing))

    # Woodbury's capacitance matrix: the queues' inverse slopes, plus the Laplacian of the swaps between them.
    band = np.zeros((n_queues, width + 1))
    for queue in range(n_queues):
        band[queue, width] = 1.0 / max(slope[first_queue + queue], _LEAST_SLOPE)
    for index in range(len(free)):
        lower = min(queues[index, 0], queues[index, 1])
        upper = max(queues[index, 0], queues[index, 1])
        if upper < n_queues:
            band[lower, width] += per_diagonal[index]
            band[upper, width] += per_diagonal[index]
            band[upper, width - upper + lower] -= per_diagonal[index]
    _band_cholesky(band)
    return System(swaps, slope, free, free_damping, per_diagonal, queues, band)


@inner
def _precondition(system: System, residual: Floats, at_queues: Floats, result: Floats) -> float:
    """Write M^-1 residual into `result`, and return its product with the residual. `at_queues` is scratch space."""
    per_diagonal = system.per_diagonal
    queues = system.queues
    at_queues[:] = 0.0
    for index in range(len(residual)):
        if queues[index, 0] != queues[index, 1]:
            at_queues[queues[index, 0]] += per_diagonal[index] * residual[index]
            at_queues[queues[index, 1]] -= per_diagonal[index] * residual[index]
    _band_solve(system.factor, at_queues)
    product = 0.0
    for index in range(len(residual)):
        pull = at_queues[queues[index, 0]] - at_queues[queues[index, 1]]
        result[index] = per_diagonal[index] * (residual[index] - pull)
        product += result[index] * residual[index]
    return product


@inner
def _multiply(system: System, vector: Floats, on_arcs: Floats, result: Floats) -> float:
    """Write (Z'HZ + damping) vector into `result`, and return its product with the vector. `on_arcs` is scratch."""
    first_entry, arc, weight, _, _ = system.swaps
    free = system.free
    slope = system.slope
    damping = system.damping
    on_arcs[:] = 0.0
    for index in range(len(free)):
        amount = vector[index]
        for entry in range(first_entry[free[index]], first_entry[free[index] + 1]):
            on_arcs[arc[entry]] += weight[entry] * amount
    for position in range(len(on_arcs)):
        on_arcs[position] *= slope[position]
    product = 0.0
    for index in range(len(free)):
        along = damping[index] * vector[index]
        for entry in range(first_entry[free[index]], first_entry[free[index] + 1]):
            along += weight[entry] * on_arcs[arc[entry]]
        result[index] = along
        product += along * vector[index]
    return product


@kernel
def solve_system(system: System, force: Floats, tolerance: float, max_iterations: int) -> tuple[Floats, float]:
    """Return the amounts that balance a force, and the relative residual. Both vectors run over all swaps."""
    free = system.free
    amount = np.zeros(len(force))
    residual = np.empty(len(free))
    direction = np.empty(len(free))
    work = np.empty(len(free))  # in turn the matrix times the direction, and the preconditioned residual
    on_arcs = np.empty(len(system.slope))
    at_queues = np.empty(len(system.factor) + 1)
    start_square = 0.0
    for index in range(len(free)):
        residual[index] = force[free[index]]
        start_square += residual[index] ** 2
    if start_square == 0.0:
        return amount, 0.0

    square = start_square  # of the residual's norm
    weighted_square = _precondition(system, residual, at_queues, direction)
    for _ in range(max_iterations):
        curvature = _multiply(system, direction, on_arcs, work)
        if not (curvature > 0.0 and weighted_square > 0.0):
            break
        step = weighted_square / curvature
        square = 0.0
        for index in range(len(free)):
            amount[free[index]] += step * direction[index]
            residual[index] -= step * work[index]
            square += residual[index] ** 2
        if square <= tolerance**2 * start_square:
            break
        last_weighted_square = weighted_square
        weighted_square = _precondition(system, residual, at_queues, work)
        for index in range(len(free)):
            direction[index] = work[index] + weighted_square / last_weighted_square * direction[index]
    return amount, math.sqrt(square / start_square)
