"""A proximal bundle method, which maximises a piecewise smooth function within a box.

Profit has ridges where a route comes into use, and quasi-Newton methods stall on them. A bundle method keeps a *cut*,
the value and the gradient, from each of its recent trials. It steps from the best point so far, the *centre*, to the
maximum of the lowest cut less a proximal term. With cuts from both sides of a ridge, that step follows the ridge.

The proximal term is an estimate of the function's own curvature, so where it is smooth, the steps are Newton's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import snapped

_MOST_CUTS = 12
_DISTANCE_PENALTY = 0.05  # of a cut's curved distance; without concavity, a far cut may look exact by chance
_SAME_TRIAL = 0.1  # of the step

# The damping is the weight of the proximal term. The ratio test moves it, by the actual gain over the promised one.
_TOO_TIMID_RATIO = 1.3
_TOO_BOLD_RATIO = -0.5
_LESS_DAMPING = 0.6
_MORE_DAMPING = 1.5
_DAMPING_AFTER_REPEAT = 4
_MOST_DAMPING = 1e12


class _Cut(NamedTuple):
    point: Floats
    value: float
    gradient: Floats


def bundle_ascent(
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
    subproblem = _Subproblem(curvature, width=(high - low).max())
    centre = _Cut(start, *evaluate(start))
    cuts = [centre]
    damping = 1.0
    n_evaluations = 1
    while n_evaluations < most_evaluations and damping < _MOST_DAMPING:
        slopes, errors = _carried_to_centre(cuts, centre, curvature)
        step, promised_gain = subproblem.solve(slopes, errors, damping, down=low - centre.point, up=high - centre.point)
        if not promised_gain > least_gain:
            return
        point = snapped(centre.point + step, low, high, (high - low) / 10)
        # Where the function is not concave, a failed trial's cut may not rule it out. Only a shorter step helps.
        if cuts[-1] is not centre and np.abs(point - cuts[-1].point).max() <= _SAME_TRIAL * np.abs(step).max():
            damping *= _DAMPING_AFTER_REPEAT
            continue

        trial = _Cut(point, *evaluate(np.clip(point, low, high)))
        n_evaluations += 1
        ratio = (trial.value - centre.value) / promised_gain
        if ratio > 0:  # a serious step. Otherwise it is a null step, which only adds its cut.
            centre = trial
        if ratio > _TOO_TIMID_RATIO:
            damping *= _LESS_DAMPING
        elif ratio < _TOO_BOLD_RATIO:
            damping *= _MORE_DAMPING
        old_centre = [cut for cut in cuts[:-_MOST_CUTS] if cut is centre]
        cuts = [*old_centre, *cuts[-_MOST_CUTS:], trial]


def _carried_to_centre(cuts: list[_Cut], centre: _Cut, curvature: Any) -> tuple[Floats, Floats]:
    """Extend each cut to the centre along the curvature. Return its slope there, and its error in the value."""
    points, values, gradients = (np.array(part) for part in zip(*cuts))
    offsets = centre.point - points
    slope_lost = offsets @ curvature
    values_at_centre = values + ((gradients - slope_lost / 2) * offsets).sum(axis=1)
    errors = np.abs(values_at_centre - centre.value) + _DISTANCE_PENALTY * (slope_lost * offsets).sum(axis=1)
    return gradients - slope_lost, errors


class _Subproblem:
    """The quadratic programme that gives each step of one ascent.

    Its variables are the step, in units of the box's widest side, and last the lowest cut. It goes to Clarabel
    directly: a best response solves a few dozen, and cvxpy would cost more than the traffic.
    """

    def __init__(self, curvature: Any, width: float) -> None:
        size = curvature.shape[0]
        self._curvature = curvature
        self._step_unit = max(width, 1e-12)
        self._value_unit = max(curvature.diagonal().mean() * self._step_unit**2, 1e-12) * 1e-3
        self._quadratic = sparse.csc_matrix(sparse.triu(curvature) * (self._step_unit**2 / self._value_unit))
        self._quadratic.resize(size + 1, size + 1)

    def solve(self, slopes: Floats, errors: Floats, damping: float, down: Floats, up: Floats) -> tuple[Floats, float]:
        """Maximise min(errors + slopes @ step) - damping x step' curvature step / 2 for down <= step <= up.

        Return the step and that maximum.
        """
        size = slopes.shape[1]
        step_unit = self._step_unit
        value_unit = damping * self._value_unit  # dividing by the damping leaves the quadratic term the same
        matrix = _constraint_matrix(slopes * step_unit / value_unit)
        bounds = np.concatenate([errors / value_unit, up / step_unit, -down / step_unit])
        linear_cost = -np.eye(1, size + 1, size)[0]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        cones = [clarabel.NonnegativeConeT(len(bounds))]
        solution = clarabel.DefaultSolver(self._quadratic, linear_cost, matrix, bounds, cones, settings).solve()
        step = np.clip(np.array(solution.x[:size]) * step_unit, down, up)
        return step, float((errors + slopes @ step).min() - damping * step @ (self._curvature @ step) / 2)


def _constraint_matrix(slopes: Floats) -> sparse.csc_matrix:
    """Build [[-slopes, 1], [I, 0], [-I, 0]] column by column, which is far quicker than stacking sparse blocks."""
    n_cuts, size = slopes.shape
    cut_rows = np.arange(n_cuts)
    upper_bound_rows = n_cuts + np.arange(size)
    # A step's column holds all the cuts and its two bounds. The last column holds a 1 for each cut.
    values = np.column_stack([-slopes.T, np.ones(size), -np.ones(size)])
    rows = np.column_stack([np.tile(cut_rows, (size, 1)), upper_bound_rows, upper_bound_rows + size])
    column_starts = np.append((n_cuts + 2) * np.arange(size + 1), values.size + n_cuts)
    columns = (np.append(values, np.ones(n_cuts)), np.append(rows, cut_rows), column_starts)
    matrix = sparse.csc_matrix(columns, shape=(n_cuts + 2 * size, size + 1))
    matrix.eliminate_zeros()
    return matrix
