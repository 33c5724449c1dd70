"""Dense linear algebra over the flattened prices. A list of matrices stands for a block-diagonal one."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats

TINY = 1e-300  # keeps a divisor above 0 without changing any other

_LEAST_SCALE = 1e-9  # of a matrix's largest entry
_AT_BOUND = 1e-6  # of the span
_MOST_ACTIVE_SETS = 25
_BLOCK_PIVOTS = 6  # the first so many active sets may differ from the last in any number of entries


def concave_part(matrix: Floats, least: Floats | float = 0.0) -> Floats:
    """Return the nearest symmetric matrix that curves down by at least diag(least), by clipping its eigenvalues."""
    floor = np.diag(np.broadcast_to(least, len(matrix)))
    excess = -(matrix + matrix.T) / 2 - floor
    try:
        np.linalg.cholesky(excess)  # the quickest test that there is nothing to clip
    except np.linalg.LinAlgError:
        # Scaled to a unit diagonal, small stations are not drowned by large ones.
        least_diagonal = _LEAST_SCALE * np.abs(excess).max() + TINY
        scale = np.sqrt(np.maximum(np.abs(excess.diagonal()) + floor.diagonal(), least_diagonal))
        eigenvalues, eigenvectors = np.linalg.eigh(excess / scale / scale[:, None])
        excess = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T * scale * scale[:, None]
    return -excess - floor


def by_block(blocks: list[Floats], values: np.ndarray) -> list[np.ndarray]:
    """Flatten the values, and split them into one part for each block."""
    return np.split(values.ravel(), np.cumsum([len(block) for block in blocks[:-1]], dtype=int))


def block_product(blocks: list[Floats], values: Floats) -> Floats:
    """Multiply the row vector `values` by the matrix. The result has the shape of `values`."""
    return np.concatenate([part @ block for part, block in zip(by_block(blocks, values), blocks)]).reshape(values.shape)


def snapped(values: Floats, low: Floats, high: Floats, span: Floats | float) -> Floats:
    """Put values that are within a hair of a bound onto it. An interior-point method stops just short of them."""
    for bound in (low, high):
        values = np.where(np.abs(values - bound) < _AT_BOUND * span, bound, values)
    return values


def solved(matrix: Floats, values: Floats) -> Floats:
    """Solve matrix @ x = values, by least squares if the matrix is singular."""
    try:
        return np.linalg.solve(matrix, values).astype(float)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, values)[0].astype(float)


def complementary_step(jacobian: Floats, rates: Floats, down: Floats, up: Floats) -> Floats:
    """Find the step in [down, up] at which each of rates + jacobian @ step is 0, or presses it against its bound.

    This is a linear complementarity problem in a box. An active-set method guesses which entries are at a bound,
    solves for the others, and repeats until the guess holds.
    """
    step = np.zeros(len(rates))
    rates_after = rates
    side = None  # by entry: 1 at the upper bound, -1 at the lower one, and 0 if it is free
    for attempt in range(_MOST_ACTIVE_SETS):
        wanted = step - rates_after / jacobian.diagonal()
        new_side = np.where(wanted <= down, -1, 0)
        new_side[(wanted >= up) | (down == up)] = 1
        if side is not None:
            changed = np.flatnonzero(new_side != side)
            if not len(changed):
                break
            if attempt >= _BLOCK_PIVOTS:  # changing all at once can cycle, and only the first cannot (Murty's rule)
                new_side[changed[1:]] = side[changed[1:]]
        side = new_side
        is_free = side == 0
        step = np.where(side > 0, up, down)
        step[is_free] = 0.0
        free_jacobian = jacobian if is_free.all() else jacobian[np.ix_(is_free, is_free)]
        step[is_free] = -solved(free_jacobian, (rates + jacobian @ step)[is_free])
        rates_after = rates + jacobian @ step
    return np.clip(step, down, up)
