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

from pp_cpts._checks import Floats
from pp_cpts.market.operators.tangent import snapped

_MOST_CUTS = 12


def ascend(
    evaluate: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    low: Floats,
    high: Floats,
    blocks: list[Floats],
    least_gain: float,
    most_evaluations: int,
) -> None:
    """Climb until a step promises less than `least_gain`. `blocks` estimate the diagonal blocks of minus the Hessian.

    `evaluate` returns the value and the gradient, and is left to remember the best point.
    """
    curvature = sparse.csr_array(sparse.block_diag(blocks))
    cuts = [(start, *evaluate(start))]
    centre, centre_value, stiffness = start, cuts[0][1], 1.0
    n_evaluations = 1
    while n_evaluations < most_evaluations and stiffness < 1e12:
        points, values, gradients = (np.array(part) for part in zip(*cuts))
        # Carry each cut to the centre along the curvature. What it misses there is its error.
        offsets = centre - points
        bends = offsets @ curvature
        errors = np.abs(values + ((gradients - bends / 2) * offsets).sum(axis=1) - centre_value)
        errors += 0.05 * (bends * offsets).sum(axis=1)
        step, promised = _best_step(gradients - bends, errors, stiffness * curvature, low - centre, high - centre)
        if not promised > least_gain:
            return
        trial = snapped(centre + step, low, high, (high - low) / 10)
        # Where the function is not concave, a failed trial's cut may not rule it out. Only a shorter step helps.
        if np.abs(trial - points[-1]).max() <= 0.1 * np.abs(step).max() and cuts[-1][0] is not centre:
            stiffness *= 4
            continue
        n_evaluations += 1
        value, gradient = evaluate(np.clip(trial, low, high))
        ratio = (value - centre_value) / promised
        if ratio > 0:
            centre, centre_value = trial, value
        stiffness *= 0.6 if ratio > 1.3 else 1.5 if ratio < -0.5 else 1.0
        cuts = [cut for age, cut in enumerate(cuts[::-1]) if age < _MOST_CUTS or cut[0] is centre][::-1]
        cuts.append((trial, value, gradient))


def _best_step(slopes: Floats, errors: Floats, curvature: Any, down: Floats, up: Floats) -> tuple[Floats, float]:
    """Maximise min(errors + slopes @ step) - step' curvature step / 2 for down <= step <= up."""
    size = len(down)
    unit = max((up - down).max(), 1e-12)
    money = max(curvature.diagonal().mean() * unit**2, 1e-12) * 1e-3
    quadratic = sparse.csc_matrix(sparse.triu(curvature) * (unit**2 / money))
    quadratic.resize(size + 1, size + 1)
    cuts = np.column_stack([-slopes * unit / money, np.ones(len(errors))])
    box = (np.repeat([1.0, -1.0], size), np.tile(np.arange(size), 2), np.arange(2 * size + 1))
    rows = sparse.vstack([sparse.csr_matrix(cuts), sparse.csr_matrix(box, (2 * size, size + 1))])
    bounds = np.concatenate([errors / money, up / unit, -down / unit])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # A few dozen of these per best response; going through cvxpy would cost more than the traffic.
    solution = clarabel.DefaultSolver(
        quadratic,
        -np.eye(1, size + 1, size)[0],
        sparse.csc_matrix(rows),
        bounds,
        [clarabel.NonnegativeConeT(len(bounds))],
        settings,
    ).solve()
    step = np.clip(np.array(solution.x[:size]) * unit, down, up)
    return step, float((errors + slopes @ step).min() - step @ curvature @ step / 2)
