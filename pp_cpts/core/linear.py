"""Dense linear algebra over the flattened prices. A list of matrices stands for a block-diagonal one."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats

_ACTIVE_SETS = 25


def concave_part(matrix: Floats, least: Floats | float = 0.0) -> Floats:
    """The nearest symmetric matrix that lies below -diag(least)."""
    floor = np.diag(np.broadcast_to(least, len(matrix)))
    beyond = -(matrix + matrix.T) / 2 - floor
    try:
        np.linalg.cholesky(beyond)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.abs(beyond.diagonal()) + floor.diagonal(), 1e-9 * np.abs(beyond).max() + 1e-300))
        values, vectors = np.linalg.eigh(beyond / scale / scale[:, None])
        beyond = (vectors * np.maximum(values, 0)) @ vectors.T * scale * scale[:, None]
    return -beyond - floor


def by_block(blocks: list[Floats], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values.ravel(), np.cumsum([len(block) for block in blocks[:-1]], dtype=int))


def block_product(blocks: list[Floats], values: Floats) -> Floats:
    """The row vector `values` times the matrix, in the shape of `values`."""
    return np.concatenate([part @ block for part, block in zip(by_block(blocks, values), blocks)]).reshape(values.shape)


def snapped(values: Floats, low: Floats, high: Floats, span: Floats | float) -> Floats:
    """An interior-point method stops just short of the bounds."""
    for bound in (low, high):
        values = np.where(np.abs(values - bound) < 1e-6 * span, bound, values)
    return values


def solved(matrix: Floats, values: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, values).astype(float)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, values)[0].astype(float)


def complementary_step(jacobian: Floats, rates: Floats, down: Floats, up: Floats) -> Floats:
    """The step at which rates + jacobian @ step vanish or press against a bound, by an active-set method."""
    step, rest, held = np.zeros(len(rates)), rates, None
    for attempt in range(_ACTIVE_SETS):
        wanted = step - rest / jacobian.diagonal()
        guess = np.where((wanted >= up) | (down == up), 1, np.where(wanted <= down, -1, 0))
        if held is not None:
            if not len(wrong := np.flatnonzero(guess != held)):
                break
            # Changing all at once can cycle, and one at a time cannot.
            guess = guess if attempt < 6 else np.where(np.arange(len(held)) == wrong[0], guess, held)
        held, free = guess, guess == 0
        step = np.where(free, 0.0, np.where(held > 0, up, down))
        step[free] = -solved(jacobian if free.all() else jacobian[np.ix_(free, free)], (rates + jacobian @ step)[free])
        rest = rates + jacobian @ step
    return np.clip(step, down, up)
