"""A small modelling language over flat vectors, so that one model of the units serves cvxpy and Ipopt."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.reading.network import diagonal, from_places

Expression = Any


class Limits(enum.IntEnum):
    """How strictly a model keeps the grid's limits."""

    HARD = 0
    SOFT = 1  # voltages, loadings and the slacks' limits may be broken at a penalty
    SHEDDING = 2  # stations may also go unserved, for loads at which no power flow exists


class Programme(ABC):
    """An optimisation problem that is being built. `violation` sums the weighted excess over its soft limits."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.violation: Expression = 0.0

    @abstractmethod
    def variable(self, low: Floats, high: Floats, start: Floats | float = 0.0) -> Expression:
        """Add a vector of variables within bounds. Only a local solver uses `start`."""

    @abstractmethod
    def times(self, matrix: Any, values: Expression) -> Expression:
        """Multiply a sparse matrix by a vector."""

    @abstractmethod
    def dot(self, weight: Floats, values: Expression) -> Expression:
        """Return the weighted sum of a vector."""

    @abstractmethod
    def sum_of_squares(self, weight: Floats, values: Expression) -> Expression:
        """Return the weighted sum of a vector's squares."""

    @abstractmethod
    def _bound(self, values: Expression, low: Floats, high: Floats) -> None:
        """Constrain each entry of a vector that has a finite bound."""

    def free(self, size: int, start: Floats | float = 0.0) -> Expression:
        """Add variables without bounds."""
        return self.variable(np.full(size, -np.inf), np.full(size, np.inf), start)

    def at_least_zero(self, size: int) -> Expression:
        """Add variables that are 0 or more."""
        return self.variable(np.zeros(size), np.full(size, np.inf))

    def scaled(self, weight: Floats, values: Expression) -> Expression:
        """Multiply each entry of a vector by its weight."""
        return self.times(diagonal(weight), values)

    def rows(self, values: Expression, rows: Ints, weight: Floats | float = 1.0) -> Expression:
        """Pick some entries of a vector, each times its weight."""
        size = values.shape[0]
        is_whole = np.array_equal(rows, np.arange(size)) and np.all(weight == 1)
        return values if is_whole else self.times(from_places(rows, size, weight), values)

    def within(self, values: Expression, low: Floats | float, high: Floats | float) -> None:
        """Keep a vector within hard bounds."""
        low, high = (np.broadcast_to(bound, values.shape[:1]) for bound in (low, high))
        self._bound(values, low, high)

    def softly_within(
        self, values: Expression, low: Floats | float, high: Floats | float, weight: Floats | float
    ) -> None:
        """Keep a vector within bounds that, unless the limits are hard, it may pass at a penalty.

        `weight` turns an excess into the per-unit power that it counts as.
        """
        low, high, weight = (np.broadcast_to(part, values.shape[:1]) for part in (low, high, weight))
        if self.limits == Limits.HARD:
            self.within(values, low, high)
            return
        rows, sign, most = _as_upper_bounds(low, high)
        if len(rows):
            excess = self.at_least_zero(len(rows))
            self.violation = self.dot(weight[rows], excess) + self.violation
            self.within(self.rows(values, rows, sign) - excess, -np.inf, most)


def _as_upper_bounds(low: Floats, high: Floats) -> tuple[Ints, Floats, Floats]:
    """Write each finite bound as sign x values[row] <= most, and return the rows, the signs and the mosts."""
    lower = np.flatnonzero(np.isfinite(low))
    upper = np.flatnonzero(np.isfinite(high))
    signs = np.repeat([-1.0, 1.0], [len(lower), len(upper)])
    return np.append(lower, upper), signs, np.append(-low[lower], high[upper])


class Conic(Programme):
    """A convex programme in cvxpy, for a conic solver."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self.constraints: list[Any] = []

    def variable(self, low: Floats, high: Floats, start: Floats | float = 0.0) -> Expression:
        values = cp.Variable(len(low))
        self.within(values, low, high)
        return values

    def times(self, matrix: Any, values: Expression) -> Expression:
        return cp.Constant(matrix) @ values

    def dot(self, weight: Floats, values: Expression) -> Expression:
        return weight @ values

    def sum_of_squares(self, weight: Floats, values: Expression) -> Expression:
        # Squares of per-unit size keep the cone well scaled when this enters a constraint.
        rows = np.flatnonzero(weight)
        return weight.max() * cp.sum_squares(self.rows(values, rows, np.sqrt(weight[rows] / weight.max())))

    def _bound(self, values: Expression, low: Floats, high: Floats) -> None:
        # Equal bounds become an equation, which leaves an interior-point method an interior.
        fixed = np.flatnonzero((low == high) & np.isfinite(low))
        if len(fixed):
            self.constraints.append(self.rows(values, fixed) == low[fixed])
        rows, sign, most = _as_upper_bounds(*np.where(low == high, np.inf, [low, high]))
        if len(rows):
            self.constraints.append(self.rows(values, rows, sign) <= most)
