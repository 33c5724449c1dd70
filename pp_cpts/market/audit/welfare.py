"""How much welfare a planner could add: the value of its convex problem, at fixed road costs and on the relaxed grid.

This is Lagrangian duality. At any marginal costs, the most that drivers can gain plus the most that the grid can earn
is an upper bound on welfare. Newton's method moves the costs to where both want the same load, and there the bound is
the planner's optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import concave_part
from pp_cpts.grid.opf.branch_flow import BranchFlow
from pp_cpts.grid.opf.dispatch import Dispatch
from pp_cpts.grid.opf.programme import Limits
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.market.dso.step import Dso
from pp_cpts.market.dso.supply import GridCost
from pp_cpts.market.operators.game import Game
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.planned import PlannedDrivers

_MOST_STEPS = 12
_TOLERANCE = 1e-5  # of what the load costs at the highest price
_SHORTER_STEPS = (0.5, 0.25, 0.1, 0.03)  # that the line search tries, as shares of Newton's
_LEAST_SLOPE = 1e-3  # of the mean load, over the highest price; it keeps the demand strictly falling
_WIDEST_COST = 3  # times the highest price


class _Guess(NamedTuple):
    """Marginal costs, and what drivers and the grid would make of them."""

    cost: Floats
    worth: float  # to the drivers, beyond that cost
    load_mw: Floats
    slopes: list[Floats]  # by window, and negative definite
    earned: float  # by the grid, at most

    @property
    def bound(self) -> float:
        return self.worth + self.earned


class _Clearing(NamedTuple):
    """The point at which the grid's supply meets a linear demand."""

    cost: Floats  # marginal
    load_mw: Floats
    grid_cost: float


def welfare_gap(game: Game, dso: Dso, traffic: ChoiceEquilibrium, worth: float, dispatches: list[Dispatch]) -> float:
    """Bound what a planner could add to an outcome, whose charging is `worth` so much before the grid's costs.

    A DSO that seeks welfare minds its objective's extra costs, so its planner does too. The gap is NaN if no load keeps
    the grid's limits. Raises SolverError or OutOfTime.
    """
    planner = _Planner(game, dso, traffic, dispatches)
    achieved = worth - planner.cost_of(planner.grid)
    # The linearised grid bounds nothing, but it is far cheaper and leads close to the answer.
    near = planner.lowest(planner.first_guess(dispatches), planner.cleared_linearly)
    return planner.lowest(near._replace(earned=np.inf), planner.cleared_on_relaxation).bound - achieved


class _Planner:
    def __init__(self, game: Game, dso: Dso, traffic: ChoiceEquilibrium, dispatches: list[Dispatch]) -> None:
        self._game = game
        self._dso = dso
        self._supply = dso.supply
        self._drivers = PlannedDrivers(traffic)
        self._highest_price = max(game.high.max(), 1e-9)
        self.grid = dso.supply.cost_of([dispatch.operation for dispatch in dispatches])  # the last one linearised

    def cost_of(self, grid: GridCost) -> float:
        if not self._dso.seeks_welfare:
            return grid.net_cost
        extra_costs = [
            opf.extras.of(operation.import_mw, operation.loss_mw, opf.case.period_h)
            for opf, operation in zip(self._supply.opfs, grid.operations)
        ]
        return grid.net_cost + float(self._supply.weights @ extra_costs)

    def first_guess(self, dispatches: list[Dispatch]) -> _Guess:
        """Start from the outcome's own DLMPs."""
        nodes = self._supply.opfs[0].case.station_node
        dlmp = np.tensordot(self._supply.weights, [dispatch.dlmp[:, nodes] for dispatch in dispatches], 1)
        dlmp = dlmp.clip(-self._highest_price, self._highest_price)
        if self.grid.violation_mwh:
            return self._guess_at(dlmp, np.inf)
        return self._guess_of(_Clearing(dlmp, self.grid.operations[0].load_mw, self.cost_of(self.grid)))

    def lowest(self, here: _Guess, clear: Callable[[_Guess], _Clearing | None]) -> _Guess:
        """Lower the bound by Newton steps, each of which clears the grid against the drivers' linearised demand."""
        for _ in range(_MOST_STEPS):
            self._game.budget.check()
            clearing = clear(here)
            if clearing is None:
                return here._replace(earned=np.nan)
            there = self._guess_of(clearing)
            steepness = -np.concatenate([block.diagonal() for block in there.slopes])
            left_to_gain = ((clearing.load_mw - there.load_mw).ravel() ** 2 / steepness).sum() / 2
            if left_to_gain <= _TOLERANCE * self._highest_price * clearing.load_mw.sum():
                return min(there, here, key=lambda guess: guess.bound)
            there = self._line_search(here, there)
            if there.bound >= here.bound:
                break
            here = there
        return here

    def _line_search(self, here: _Guess, whole_step: _Guess) -> _Guess:
        """Shorten a step while that lowers the bound. The grid's earnings are convex, so a chord bounds them."""
        best = whole_step
        for share in _SHORTER_STEPS if np.isfinite(here.earned) else ():
            earned = here.earned + share * (whole_step.earned - here.earned)
            shorter = self._guess_at(here.cost + share * (whole_step.cost - here.cost), earned)
            if best.bound <= min(shorter.bound, here.bound):
                break
            best = shorter
        return best

    def _guess_of(self, clearing: _Clearing) -> _Guess:
        revenue = self._game.period_h * float((clearing.cost * clearing.load_mw).sum())
        return self._guess_at(clearing.cost, revenue - clearing.grid_cost)

    def _guess_at(self, cost: Floats, earned: float) -> _Guess:
        worth, load_mw, slopes = self._drivers.at_cost(cost, self._game.sites.windows)
        least_slope = _LEAST_SLOPE * max(load_mw.mean(), 1e-6) / self._highest_price
        return _Guess(cost, worth, load_mw, [concave_part(block, least_slope) for block in slopes], earned)

    def cleared_linearly(self, guess: _Guess) -> _Clearing:
        step = self._dso.clearing_step(guess.cost, guess.load_mw, guess.slopes, self._supply.linearised(self.grid))
        load_mw = np.maximum(step.draw_mw, 0)
        self.grid = self._supply.cost(load_mw, self.grid, step.controls)
        widest = _WIDEST_COST * self._highest_price
        cost = np.clip(step.marginal_per_mw / self._game.period_h, -widest, widest)
        return _Clearing(cost, load_mw, self.cost_of(self.grid))

    def cleared_on_relaxation(self, guess: _Guess) -> _Clearing | None:
        """Clear the relaxed grid. So near the answer, each load's own slope is enough, which keeps it sparse."""
        case = self._supply.opfs[0].case
        sites = self._game.sites
        slope = np.concatenate([block.diagonal() for block in guess.slopes]) * case.price_scale
        cost_change = cp.Variable(guess.cost.size)
        load_pu = cp.Variable(guess.cost.size, nonneg=True)
        demand = load_pu == (guess.load_mw.ravel() + cp.multiply(slope, cost_change)) / case.base_mva
        curved = cp.sum_squares(cp.multiply(np.sqrt(-slope / 2 / case.base_mva), cost_change))
        utility = self._game.period_h * (guess.cost.ravel() * slope) @ cost_change / case.money_scale - curved

        draw_mw, excess_mw, grid_cost, constraints = sites.possible_draw(case.base_mva * load_pu, 0.0)
        constraints += [excess_mw <= 0] if sites.has_limits else []
        for opf, weight in zip(self._supply.opfs, self._supply.weights):
            model = BranchFlow(opf.case, guess.load_mw, Limits.HARD, draw_mw - guess.load_mw.ravel())
            grid_cost = grid_cost + weight * model.units.net_cost
            if self._dso.seeks_welfare:
                grid_cost = grid_cost + weight * model.units.extra_cost(opf.extras, model.loss_mw)
            constraints = constraints + model.programme.constraints
        problem = cp.Problem(cp.Minimize(grid_cost / case.money_scale - utility), [demand, *constraints])
        if not solve(problem, self._supply.opfs[0].solver):
            return None
        marginal_cost = -demand.dual_value * case.price_scale
        load_mw = case.base_mva * load_pu.value
        shape = guess.cost.shape
        return _Clearing(marginal_cost.reshape(shape), load_mw.reshape(shape), float(cp.sum(grid_cost).value))
