"""A primal-dual interior-point method for the sites' schedules, alone or together with a Newton step in prices.

Rivals' conditions are not the gradient of any one objective, so no solver of convex programmes takes the joint problem.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats

_BOLD_STEPS, _MOST_STEPS = 25, 120  # bold steps are fewer, but can cycle
_GAP, _RESIDUAL = 1e-10, 1e-7
_COLD_GAP, _WARM_GAP = 0.1, 1e-5
_PRIMAL_RIDGE, _DUAL_RIDGE = 1e-4, 1e-7  # an idle battery's level, and its worth, are both undetermined


class Rows:
    """The matrix A of a programme that has the same number of equations for each site. Its balances come first."""

    def __init__(self, matrix: sparse.csc_array, n_sites: int, n_balances: int) -> None:
        self.matrix, self.transposed = sparse.csr_array(matrix), sparse.csr_array(matrix.T)
        self.shape, self.n_balances = (n_sites, matrix.shape[0] // n_sites), n_balances
        size, entries = self.shape[1], sparse.coo_array(self.transposed)
        by_variable = sparse.csr_array((np.ones(entries.nnz), (entries.row, np.arange(entries.nnz))))
        first, second = (by_variable.T @ by_variable).nonzero()
        place = entries.col[first].astype(np.int64) * size + entries.col[second] % size
        self._products = place, entries.row[first], entries.data[first] * entries.data[second]

    def inverse(self, weight: Floats) -> Floats:
        """Of A diag(weight) A', by site."""
        (place, variable, product), (n_sites, size) = self._products, self.shape
        sums = np.bincount(place, product * weight[variable], n_sites * size**2)
        blocks = sums.reshape(n_sites, size, size) + _DUAL_RIDGE * np.eye(size)
        # The balances touch each other only through the other rows, which leaves less to invert.
        first, rest, inverse = slice(self.n_balances), slice(self.n_balances, None), np.empty(blocks.shape)
        own = 1 / blocks[:, first, first].diagonal(axis1=1, axis2=2)[:, :, None]
        link = -own * blocks[:, first, rest]
        inverse[:, rest, rest] = np.linalg.inv(blocks[:, rest, rest] + blocks[:, rest, first] @ link)
        inverse[:, first, rest] = link @ inverse[:, rest, rest]
        inverse[:, rest, first] = inverse[:, first, rest].swapaxes(1, 2)
        inverse[:, first, first] = own * np.eye(self.n_balances) + link @ inverse[:, rest, first]
        return inverse


class QuadraticProgramme(NamedTuple):
    """Minimise cost' x + curvature' x^2 / 2 with A x = target, within bounds. The first duals are marginal costs."""

    rows: Rows
    cost: Floats
    curvature: Floats
    target: Floats
    softness: Floats  # the weight of a logarithmic barrier that stays on each variable's bounds
    low: Floats
    high: Floats


class Pricing(NamedTuple):
    """Changes in the prices, which vanish or press against a bound: by_price @ change + by_cost @ duals - rates.

    They add `on_load @ change` to the balances' targets.
    """

    by_price: Floats
    by_cost: Floats
    on_load: Floats
    rates: Floats
    low: Floats
    high: Floats


class Solution:
    """`x` holds the programme's variables, and `change` the prices'. `duals` are site x row."""

    duals: Floats

    def __init__(
        self, programme: QuadraticProgramme, pricing: Pricing | None = None, near: Solution | None = None
    ) -> None:
        n_balances, self._n_own = programme.rows.shape[0] * programme.rows.n_balances, len(programme.cost)
        none = np.zeros(0)
        self._programme, self.rows = programme, programme.rows
        self._pricing = pricing or Pricing(
            np.zeros((0, 0)), np.zeros((0, n_balances)), np.zeros((n_balances, 0)), none, none, none
        )
        low, high = (np.append(own, other) for own, other in zip(programme[-2:], self._pricing[-2:]))
        softness = np.append(programme.softness, 0 * self._pricing.rates)
        (room, pressure), self.is_accurate = self._start(low, high, near), False
        for number in range(_MOST_STEPS):
            self.x, self.change = np.split(low + room[0], [self._n_own])
            slope, excess = self._residuals()
            gap = np.abs(room * pressure - softness).mean()
            self._factor((pressure / room).sum(axis=0))
            if gap < _GAP and max(np.abs(slope - pressure[0] + pressure[1]).max(), np.abs(excess).max()) < _RESIDUAL:
                self.is_accurate = True
                break
            aim = np.array([softness, softness])
            for is_predictor in (True, False):  # Mehrotra's
                step, dual_step = self._step((aim[0] / room[0] - aim[1] / room[1] - slope), -excess)
                room_step = np.array([step, -step])
                pressure_step = (aim - pressure * room_step) / room - pressure
                length = 1 / max(1.0, -(room_step / room).min() / 0.995, -(pressure_step / pressure).min() / 0.995)
                if is_predictor:
                    left = np.abs((room + length * room_step) * (pressure + length * pressure_step) - aim).mean() / gap
                    aim = aim + max(min(left, 1) ** 3 * gap, _GAP / 10)
                    aim += 0.2 * gap if number > _BOLD_STEPS else -length * room_step * pressure_step
            room, pressure = room + length * room_step, pressure + length * pressure_step
            self.duals = self.duals + length * dual_step

    def _start(self, low: Floats, high: Floats, near: Solution | None) -> tuple[Floats, Floats]:
        """The room to each lower and upper bound, and the pressures that balance the slopes there."""
        if near is None:
            self.x, gap = low[: self._n_own] + np.minimum((high - low)[: self._n_own] / 2, 0.5), _COLD_GAP
            self.duals = np.zeros(self._programme.rows.shape)
            self.marginal[:] = self._programme.cost[0]
        else:
            self.x, self.duals, gap = near.x, near.duals, _WARM_GAP
        self.change = np.zeros(len(low) - self._n_own)
        slope = self._residuals()[0]
        pressure = np.maximum([slope, -slope], 0)
        inward = np.minimum(gap / np.maximum(pressure, np.sqrt(gap)), (high - low) / 2)
        place = np.clip(np.append(self.x, self.change), low + inward[0], high - inward[1])
        room = np.array([place - low, high - place])
        return room, pressure + gap / room

    @property
    def marginal(self) -> Floats:
        """The balances' duals, by site."""
        return self.duals[:, : self._programme.rows.n_balances]

    def sensitivity(self, cost_change: Floats, rate_change: Floats, target_change: Floats) -> tuple[Floats, Floats]:
        """How x and the prices follow, for each column of changes in the costs, the rates and the balances."""
        rows = self._programme.rows
        target = np.zeros((*rows.shape, cost_change.shape[1]))
        target[:, : rows.n_balances] = target_change.reshape(rows.shape[0], rows.n_balances, -1)
        force, (by_price, by_cost, on_load, *_) = np.vstack([-cost_change, rate_change]), self._pricing
        step, dual_step = self._steps(force, target)
        # The elimination loses digits, so solve once more for what is left over.
        (own, change), n_columns = np.split(step, [self._n_own]), step.shape[1]
        force = force - self._stiffness[:, None] * step
        force[: self._n_own] += rows.transposed @ dual_step.reshape(-1, n_columns)
        force[self._n_own :] -= by_price @ change + by_cost @ dual_step[:, : rows.n_balances].reshape(-1, n_columns)
        target -= (rows.matrix @ own).reshape(target.shape)
        target[:, : rows.n_balances] += (on_load @ change).reshape(rows.shape[0], rows.n_balances, -1)
        own, change = np.split(step + self._steps(force, target)[0], [self._n_own])
        return own, change

    def _residuals(self) -> tuple[Floats, Floats]:
        (rows, cost, curvature, target, *_), (by_price, by_cost, on_load, rates, *_) = self._programme, self._pricing
        excess = (rows.matrix @ self.x - target).reshape(rows.shape)
        excess[:, : rows.n_balances] -= (on_load @ self.change).reshape(self.marginal.shape)
        own = cost + curvature * self.x - rows.transposed @ self.duals.ravel()
        return np.append(own, by_price @ self.change + by_cost @ self.marginal.ravel() - rates), excess

    def _factor(self, stiffness: Floats) -> None:
        """Eliminate each site's variables and rows, which leaves a system in the prices."""
        rows, pricing = self._programme.rows, self._pricing
        self._stiffness = stiffness = stiffness + np.append(self._programme.curvature, 0 * pricing.rates)
        self._weight = 1 / (stiffness[: self._n_own] + _PRIMAL_RIDGE)
        self._inverse = rows.inverse(self._weight)
        if len(pricing.rates):
            on_load = pricing.on_load.reshape(rows.shape[0], rows.n_balances, -1)
            on_cost = (self._inverse[:, : rows.n_balances, : rows.n_balances] @ on_load).reshape(pricing.on_load.shape)
            system = pricing.by_price + np.diag(stiffness[self._n_own :]) + pricing.by_cost @ on_cost
            self._prices = scipy.linalg.lu_factor(system, overwrite_a=True, check_finite=False)

    def _step(self, force: Floats, target: Floats) -> tuple[Floats, Floats]:
        step, dual_step = self._steps(force[:, None], target[:, :, None])
        return step[:, 0], dual_step[:, :, 0]

    def _steps(self, force: Floats, target: Floats) -> tuple[Floats, Floats]:
        rows, pricing, weight = self._programme.rows, self._pricing, self._weight[:, None]
        own, change, n_columns = force[: self._n_own], force[self._n_own :], force.shape[1]
        dual_step = self._inverse @ (target - (rows.matrix @ (weight * own)).reshape(target.shape))
        if len(change):
            pull = pricing.by_cost @ dual_step[:, : rows.n_balances].reshape(-1, n_columns)
            change = scipy.linalg.lu_solve(self._prices, change - pull, check_finite=False)
            load_change = (pricing.on_load @ change).reshape(rows.shape[0], rows.n_balances, -1)
            dual_step += self._inverse[:, :, : rows.n_balances] @ load_change
        return np.vstack([weight * (own + rows.transposed @ dual_step.reshape(-1, n_columns)), change]), dual_step
