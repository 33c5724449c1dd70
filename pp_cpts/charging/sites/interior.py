"""A primal-dual interior-point method for the sites' schedules, alone or together with a Newton step in prices.

Rivals' conditions are not the gradient of any one objective, so no solver of convex programmes takes the joint problem.

**The problem.** The unknowns are the sites' variables x, the duals y of their equations, and the changes p in the
prices. With m for the duals of the balances of power, which are the sites' marginal costs:

    slope of x = cost + curvature * x - A' y
    slope of p = by_price @ p + by_cost @ m - rates
    A x = target, plus on_load @ p in the balances

Each x and p lies between two bounds, and its slope is 0 or presses it against one of them. That is a mixed linear
complementarity problem. Without prices, these are the Karush-Kuhn-Tucker conditions of a quadratic programme.

**The method.** Each bound has a slack, which is the distance to it, and a multiplier. The problem is solved when each
slope equals its lower multiplier less its upper one, and each product of slack and multiplier is 0. Newton's method
keeps both factors positive, and drives their product down step by step, by Mehrotra's predictor-corrector rule.

**The linear algebra.** Only the prices tie the sites together. So each Newton system is solved by block elimination:
first x, whose matrix is diagonal; then each site's y, by its normal equations; which leaves one dense system in p, the
Schur complement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats

_MOST_STEPS = 120
_BOLD_STEPS = 25  # Mehrotra's second-order correction saves steps but can cycle, so it is dropped after so many
_CAUTIOUS_CENTRING = 0.2  # the share of the gap that the later steps keep in its place
_TO_BOUNDARY = 0.995  # a step goes at most this share of the way to where a slack or multiplier would be 0

# The gap is the mean product of slack and multiplier.
_GAP_TOLERANCE = 1e-10
_RESIDUAL_TOLERANCE = 1e-7
_COLD_GAP = 0.1
_WARM_GAP = 1e-5
_COLD_OFFSET = 0.5  # how far above its lower bound a variable starts, at most

# An idle battery's level and the worth of its energy are both undetermined, so the systems need regularising.
_PRIMAL_RIDGE = 1e-4
_DUAL_RIDGE = 1e-7

_LOWER, _UPPER = range(2)  # the rows of the slacks and of the multipliers


class Rows:
    """The matrix A, which has the same number of equations for each site. Each site's balances of power come first.

    `shape` is that of the duals: site x equation.
    """

    def __init__(self, matrix: sparse.csc_array, n_sites: int, n_balances: int) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.transposed = sparse.csr_array(matrix.T)
        self.shape = n_sites, matrix.shape[0] // n_sites
        self.n_balances = n_balances

        # Each pair of entries in one column of A adds a term to A diag(weight) A'. The pairs are listed once, here.
        size = self.shape[1]
        entries = sparse.coo_array(self.transposed)
        variable = entries.row
        equation = entries.col
        entries_by_variable = sparse.csr_array((np.ones(entries.nnz), (variable, np.arange(entries.nnz))))
        first, second = (entries_by_variable.T @ entries_by_variable).nonzero()
        self._pair_place = equation[first].astype(np.int64) * size + equation[second] % size
        self._pair_variable = variable[first]
        self._pair_product = entries.data[first] * entries.data[second]

    def normal_inverse(self, weight: Floats) -> Floats:
        """Invert each site's block of A diag(weight) A', as site x equation x equation."""
        n_sites, size = self.shape
        sums = np.bincount(self._pair_place, self._pair_product * weight[self._pair_variable], n_sites * size**2)
        blocks = sums.reshape(n_sites, size, size) + _DUAL_RIDGE * np.eye(size)

        # No two balances share a variable, so their corner is diagonal. Only its Schur complement needs inverting.
        balances = slice(self.n_balances)
        rest = slice(self.n_balances, None)
        inverse_diagonal = 1 / blocks[:, balances, balances].diagonal(axis1=1, axis2=2)[:, :, None]
        link = -inverse_diagonal * blocks[:, balances, rest]
        inverse = np.empty(blocks.shape)
        inverse[:, rest, rest] = np.linalg.inv(blocks[:, rest, rest] + blocks[:, rest, balances] @ link)
        inverse[:, balances, rest] = link @ inverse[:, rest, rest]
        inverse[:, rest, balances] = inverse[:, balances, rest].swapaxes(1, 2)
        inverse[:, balances, balances] = inverse_diagonal * np.eye(self.n_balances) + link @ inverse[:, rest, balances]
        return inverse

    def by_site(self, by_balance: Floats) -> Floats:
        """Reshape a matrix with a row for each balance into site x balance x column."""
        return by_balance.reshape(self.shape[0], self.n_balances, -1)

    def of_balances(self, by_equation: Floats) -> Floats:
        """Take a row for each balance out of site x equation x column."""
        return by_equation[:, : self.n_balances].reshape(-1, by_equation.shape[2])


class QuadraticProgramme(NamedTuple):
    """The problem to minimise cost' x + curvature' x^2 / 2, with A x = target and low <= x <= high."""

    rows: Rows
    cost: Floats
    curvature: Floats
    target: Floats
    softness: Floats  # the weight of a logarithmic barrier that stays on each variable's bounds, even at the solution
    low: Floats
    high: Floats


class Pricing(NamedTuple):
    """The conditions on the changes in prices, and their effect on the load, as in the module's docstring."""

    by_price: Floats  # price x price
    by_cost: Floats  # price x balance
    on_load: Floats  # balance x price
    rates: Floats
    low: Floats
    high: Floats

    @classmethod
    def without_prices(cls, n_balances: int) -> Pricing:
        empty = np.zeros(0)
        return cls(np.zeros((0, 0)), np.zeros((0, n_balances)), np.zeros((n_balances, 0)), empty, empty, empty)


class _NewtonSystem:
    """The linearised conditions at one iterate, factorised. For right-hand sides `force` and `shortfall`, they read

        stiffness * dx - A' dy                          = force on x
        stiffness * dp + by_price @ dp + by_cost @ dm   = force on p
        A dx, less on_load @ dp in the balances         = shortfall

    A step holds dx and then dp. Forces and steps are unknown x column, the others site x equation x column.
    """

    def __init__(self, programme: QuadraticProgramme, pricing: Pricing, barrier_curvature: Floats) -> None:
        self._rows = rows = programme.rows
        self._pricing = pricing
        self._n_variables = len(programme.cost)
        self._stiffness = barrier_curvature + np.append(programme.curvature, np.zeros(len(pricing.rates)))
        self._weight = 1 / (self._stiffness[: self._n_variables] + _PRIMAL_RIDGE)
        self._inverse = rows.normal_inverse(self._weight)
        if len(pricing.rates):
            cost_by_load = self._inverse[:, : rows.n_balances, : rows.n_balances]
            cost_by_price = (cost_by_load @ rows.by_site(pricing.on_load)).reshape(pricing.on_load.shape)
            schur = pricing.by_price + np.diag(self._stiffness[self._n_variables :]) + pricing.by_cost @ cost_by_price
            self._schur_factors = scipy.linalg.lu_factor(schur, overwrite_a=True, check_finite=False)

    def solve(self, force: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
        """Return the step in the unknowns, and that in the duals."""
        rows = self._rows
        weight = self._weight[:, None]
        force_on_x = force[: self._n_variables]
        price_step = force_on_prices = force[self._n_variables :]
        # First the duals' step at fixed prices, then the prices' step, and then what that adds to the duals'.
        dual_step = self._inverse @ (shortfall - (rows.matrix @ (weight * force_on_x)).reshape(shortfall.shape))
        if len(force_on_prices):
            left_over = force_on_prices - self._pricing.by_cost @ rows.of_balances(dual_step)
            price_step = scipy.linalg.lu_solve(self._schur_factors, left_over, check_finite=False)
            dual_step += self._inverse[:, :, : rows.n_balances] @ rows.by_site(self._pricing.on_load @ price_step)
        x_step = weight * (force_on_x + rows.transposed @ dual_step.reshape(-1, force.shape[1]))
        return np.vstack([x_step, price_step]), dual_step

    def solve_refined(self, force: Floats, shortfall: Floats) -> Floats:
        """Return the step in the unknowns after one round of iterative refinement, as the elimination loses digits."""
        rows = self._rows
        pricing = self._pricing
        step, dual_step = self.solve(force, shortfall)
        x_step, price_step = np.split(step, [self._n_variables])

        force_left = force - self._stiffness[:, None] * step
        force_left[: self._n_variables] += rows.transposed @ dual_step.reshape(-1, step.shape[1])
        force_left[self._n_variables :] -= pricing.by_price @ price_step + pricing.by_cost @ rows.of_balances(dual_step)
        shortfall_left = shortfall - (rows.matrix @ x_step).reshape(shortfall.shape)
        shortfall_left[:, : rows.n_balances] += rows.by_site(pricing.on_load @ price_step)
        return step + self.solve(force_left, shortfall_left)[0]


class _Step(NamedTuple):
    """A Newton direction, and the longest step along it that keeps slacks and multipliers positive, up to 1."""

    slack: Floats
    multiplier: Floats
    duals: Floats
    length: float


class Solution:
    """The solution of a programme, together with the prices' conditions if there are any. Building it solves it.

    `x` holds the programme's variables, and `change` the prices'. `duals` are site x equation. `is_accurate` tells
    whether the tolerances were met.
    """

    x: Floats
    change: Floats
    duals: Floats

    def __init__(
        self, programme: QuadraticProgramme, pricing: Pricing | None = None, near: Solution | None = None
    ) -> None:
        """Solve, with a warm start from `near`, which must be a solution with the same rows."""
        self.rows = programme.rows
        self._programme = programme
        self._pricing = pricing or Pricing.without_prices(self.rows.shape[0] * self.rows.n_balances)
        self._n_variables = len(programme.cost)
        self._low = np.append(programme.low, self._pricing.low)
        self._softness = np.append(programme.softness, np.zeros(len(self._pricing.rates)))
        self._start(near)
        self.is_accurate = self._iterate()

    @property
    def marginal(self) -> Floats:
        """The duals of the balances, which are the marginal costs of load, as site x period."""
        return self.duals[:, : self.rows.n_balances]

    def sensitivity(self, cost_change: Floats, rate_change: Floats, target_change: Floats) -> tuple[Floats, Floats]:
        """Find how x and the prices follow each column of changes in the costs, the rates and the balances' targets.

        The last Newton system is the derivative of the conditions at the solution, so its factors serve again.
        """
        shortfall = np.zeros((*self.rows.shape, cost_change.shape[1]))
        shortfall[:, : self.rows.n_balances] = self.rows.by_site(target_change)
        step = self._system.solve_refined(np.vstack([-cost_change, rate_change]), shortfall)
        return step[: self._n_variables], step[self._n_variables :]

    def _start(self, near: Solution | None) -> None:
        """Choose a point strictly within the bounds, and multipliers that about balance the slopes there."""
        programme = self._programme
        if near is None:
            gap = _COLD_GAP
            self.x = programme.low + np.minimum((programme.high - programme.low) / 2, _COLD_OFFSET)
            self.duals = np.zeros(self.rows.shape)
            self.marginal[:] = programme.cost[0]  # any tariff has the right size
        else:
            gap = _WARM_GAP
            self.x = near.x
            self.duals = near.duals
        self.change = np.zeros(len(self._pricing.rates))

        low = self._low
        high = np.append(programme.high, self._pricing.high)
        slope = self._slopes()
        pressure = np.maximum([slope, -slope], 0)
        least_slack = np.minimum(gap / np.maximum(pressure, np.sqrt(gap)), (high - low) / 2)
        point = np.clip(np.append(self.x, self.change), low + least_slack[_LOWER], high - least_slack[_UPPER])
        self._slack = np.array([point - low, high - point])
        self._multiplier = pressure + gap / self._slack

    def _iterate(self) -> bool:
        """Take Newton steps, and tell whether they have met the tolerances."""
        for number in range(_MOST_STEPS):
            slack = self._slack
            multiplier = self._multiplier
            self.x, self.change = np.split(self._low + slack[_LOWER], [self._n_variables])
            slope = self._slopes()
            excess = self._excess()
            gap = np.abs(slack * multiplier - self._softness).mean()
            self._system = _NewtonSystem(self._programme, self._pricing, (multiplier / slack).sum(axis=0))
            if gap < _GAP_TOLERANCE:
                unbalanced = slope - multiplier[_LOWER] + multiplier[_UPPER]
                if max(np.abs(unbalanced).max(), np.abs(excess).max()) < _RESIDUAL_TOLERANCE:
                    return True
            step = self._predictor_corrector(slope, excess, gap, is_bold=number <= _BOLD_STEPS)
            self._slack = slack + step.length * step.slack
            self._multiplier = multiplier + step.length * step.multiplier
            self.duals = self.duals + step.length * step.duals
        return False

    def _predictor_corrector(self, slope: Floats, excess: Floats, gap: float, is_bold: bool) -> _Step:
        """Try a step straight to the solution. The less of the gap it closes, the more the real step is centred."""
        final_products = np.array([self._softness, self._softness])
        trial = self._step_to(final_products, slope, excess)
        trial_slack = self._slack + trial.length * trial.slack
        trial_multiplier = self._multiplier + trial.length * trial.multiplier
        share_left = np.abs(trial_slack * trial_multiplier - final_products).mean() / gap

        products = final_products + max(min(share_left, 1) ** 3 * gap, _GAP_TOLERANCE / 10)
        if is_bold:
            products -= trial.length * trial.slack * trial.multiplier  # the term that linearising has left out
        else:
            products += _CAUTIOUS_CENTRING * gap
        return self._step_to(products, slope, excess)

    def _step_to(self, products: Floats, slope: Floats, excess: Floats) -> _Step:
        """Find the Newton step that aims at these products of slack and multiplier."""
        slack = self._slack
        multiplier = self._multiplier
        force = products[_LOWER] / slack[_LOWER] - products[_UPPER] / slack[_UPPER] - slope
        step, dual_step = self._system.solve(force[:, None], -excess[:, :, None])
        slack_step = np.array([step[:, 0], -step[:, 0]])
        multiplier_step = (products - multiplier * slack_step) / slack - multiplier
        steepest_fall = max(-(slack_step / slack).min(), -(multiplier_step / multiplier).min())  # the ratio test
        return _Step(slack_step, multiplier_step, dual_step[:, :, 0], 1 / max(1.0, steepest_fall / _TO_BOUNDARY))

    def _slopes(self) -> Floats:
        """Return the slopes of x and then of the prices, which the bounds' multipliers must balance."""
        programme = self._programme
        pricing = self._pricing
        of_x = programme.cost + programme.curvature * self.x - self.rows.transposed @ self.duals.ravel()
        of_prices = pricing.by_price @ self.change + pricing.by_cost @ self.marginal.ravel() - pricing.rates
        return np.append(of_x, of_prices)

    def _excess(self) -> Floats:
        """Return the amount by which each equation exceeds its target, as site x equation."""
        excess = (self.rows.matrix @ self.x - self._programme.target).reshape(self.rows.shape)
        excess[:, : self.rows.n_balances] -= (self._pricing.on_load @ self.change).reshape(self.marginal.shape)
        return excess
