"""Maximising a piecewise smooth function within a box, by a proximal bundle method.

Profit has ridges where a route comes into use. Quasi-Newton methods stall on them. Keeping the
gradients met on both sides lets a step follow the ridge, and a known curvature keeps it Newton-fast.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import snapped

_MOST_CUTS = 12


def bundle_ascent(
    evaluate: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    low: Floats,
    high: Floats,
    blocks: list[Floats],
    least_gain: float,
    most_evaluations: int,
) -> None:
    """Steps until a step promises less than `least_gain`. `blocks` estimate the diagonal blocks of minus the Hessian.

    `evaluate` returns the value and the gradient, and is left to remember the best point.
    """
    curvature = sparse.csr_array(sparse.block_diag(blocks))
    steps, cuts = _Steps(curvature, (high - low).max()), [(start, *evaluate(start))]
    centre, centre_value, damping = start, cuts[0][1], 1.0
    n_evaluations = 1
    while n_evaluations < most_evaluations and damping < 1e12:
        points, values, gradients = (np.array(part) for part in zip(*cuts))
        # Carry each cut to the centre along the curvature. What it misses there is its error.
        offsets = centre - points
        curved = offsets @ curvature
        errors = np.abs(values + ((gradients - curved / 2) * offsets).sum(axis=1) - centre_value)
        errors += 0.05 * (curved * offsets).sum(axis=1)
        step, promised = steps.best(gradients - curved, errors, damping, low - centre, high - centre)
        if not promised > least_gain:
            return
        trial = snapped(centre + step, low, high, (high - low) / 10)
        # Where the function is not concave, a failed trial's cut may not rule it out. Only a shorter step helps.
        if np.abs(trial - points[-1]).max() <= 0.1 * np.abs(step).max() and cuts[-1][0] is not centre:
            damping *= 4
            continue
        n_evaluations += 1
        value, gradient = evaluate(np.clip(trial, low, high))
        ratio = (value - centre_value) / promised
        if ratio > 0:
            centre, centre_value = trial, value
        damping *= 0.6 if ratio > 1.3 else 1.5 if ratio < -0.5 else 1.0
        cuts = [cut for age, cut in enumerate(cuts[::-1]) if age < _MOST_CUTS or cut[0] is centre][::-1]
        cuts.append((trial, value, gradient))


class _Steps:
    """The quadratic programmes of one ascent, for a curvature and the box's widest side."""

    def __init__(self, curvature: Any, width: float) -> None:
        self._curvature, self._unit, size = curvature, max(width, 1e-12), curvature.shape[0]
        self._money = max(curvature.diagonal().mean() * self._unit**2, 1e-12) * 1e-3
        self._quadratic = sparse.csc_matrix(sparse.triu(curvature) * (self._unit**2 / self._money))
        self._quadratic.resize(size + 1, size + 1)

    def best(self, slopes: Floats, errors: Floats, damping: float, down: Floats, up: Floats) -> tuple[Floats, float]:
        """Maximise min(errors + slopes @ step) - damping x step' curvature step / 2 for down <= step <= up."""
        (n_cuts, size), unit, money = slopes.shape, self._unit, damping * self._money
        # A step's column holds all cuts and its two bounds. The last column is that of the minimum.
        cut_rows, upper_rows = np.arange(n_cuts), n_cuts + np.arange(size)
        values = np.column_stack([-slopes.T * unit / money, np.ones(size), -np.ones(size)])
        rows = np.column_stack([np.tile(cut_rows, (size, 1)), upper_rows, upper_rows + size])
        ends = np.append((n_cuts + 2) * np.arange(size + 1), values.size + n_cuts)
        bounds = np.concatenate([errors / money, up / unit, -down / unit])
        columns = np.append(values, np.ones(n_cuts)), np.append(rows, cut_rows), ends
        matrix = sparse.csc_matrix(columns, (len(bounds), size + 1))
        matrix.eliminate_zeros()
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        # A few dozen of these per best response; going through cvxpy would cost more than the traffic.
        cost, cones = -np.eye(1, size + 1, size)[0], [clarabel.NonnegativeConeT(len(bounds))]
        solution = clarabel.DefaultSolver(self._quadratic, cost, matrix, bounds, cones, settings).solve()
        step = np.clip(np.array(solution.x[:size]) * unit, down, up)
        return step, float((errors + slopes @ step).min() - damping * step @ (self._curvature @ step) / 2)
