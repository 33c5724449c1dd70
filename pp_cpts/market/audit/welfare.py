"""A bound on welfare: the value of the planner's convex problem, at fixed road costs and on the relaxed grid.

At any marginal costs, the most that drivers can gain plus the most that the grid can earn is such a bound. Newton's
method moves the costs to where both want the same load, and there the bound is the planner's optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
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
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.operators.game import Game
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.planned import PlannedDrivers

_MOST_STEPS = 12
_TOLERANCE = 1e-5  # of what the load costs at the highest price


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


Clearing = tuple[Floats, Floats, float]  # the marginal costs, the load and the grid's cost that meet a linear demand


def welfare_bound(game: Game, dso: Dso, traffic: ChoiceEquilibrium, dispatches: list[Dispatch]) -> float:
    """NaN if no load keeps the grid's limits. Raises SolverError or OutOfTime."""
    drivers, supply, hours, top = PlannedDrivers(traffic), dso.supply, game.period_h, max(game.high.max(), 1e-9)
    grid = supply.cost_of([dispatch.operation for dispatch in dispatches])

    def guess_at(cost: Floats, earned: float) -> _Guess:
        worth, load_mw, slopes = drivers.at_cost(cost, game.sites.windows)
        least = 1e-3 * max(load_mw.mean(), 1e-6) / top
        return _Guess(cost, worth, load_mw, [concave_part(block, least) for block in slopes], earned)

    def linearly_cleared(guess: _Guess) -> Clearing:
        nonlocal grid
        step = dso.clearing_step(guess.cost, guess.load_mw, guess.slopes, supply.linearised(grid))
        grid = supply.cost(load_mw := np.maximum(step.draw_mw, 0), grid, step.controls)
        return np.clip(step.marginal_per_mw / hours, -3 * top, 3 * top), load_mw, grid.net_cost

    def lowest(here: _Guess, clear: Callable[[_Guess], Clearing | None]) -> _Guess:
        for _ in range(_MOST_STEPS):
            game.budget.check()
            if (cleared := clear(here)) is None:
                return here._replace(earned=np.nan)
            cost, load_mw, grid_cost = cleared
            there = whole = guess_at(cost, hours * float((cost * load_mw).sum()) - grid_cost)
            steepness = -np.concatenate([block.diagonal() for block in there.slopes])
            if ((load_mw - there.load_mw).ravel() ** 2 / steepness).sum() / 2 <= _TOLERANCE * top * load_mw.sum():
                return min(there, here, key=lambda guess: guess.bound)
            # What the grid earns is convex in the costs, so a chord bounds it on the way.
            for share in (0.5, 0.25, 0.1, 0.03) if np.isfinite(here.earned) else ():
                earned = here.earned + share * (whole.earned - here.earned)
                shorter = guess_at(here.cost + share * (cost - here.cost), earned)
                if there.bound <= min(shorter.bound, here.bound):
                    break
                there = shorter
            if there.bound >= here.bound:
                break
            here = there
        return here

    nodes, drawn_mw = supply.opfs[0].case.station_node, grid.operations[0].load_mw
    dlmp = np.tensordot(supply.weights, [dispatch.dlmp[:, nodes] for dispatch in dispatches], 1).clip(-top, top)
    first = guess_at(dlmp, np.inf if grid.violation_mwh else hours * float((dlmp * drawn_mw).sum()) - grid.net_cost)
    # The linearised grid bounds nothing, but it is far cheaper and leads close to the answer.
    near = lowest(first, linearly_cleared)._replace(earned=np.inf)
    return lowest(near, partial(_cleared, game, supply)).bound


def _cleared(game: Game, supply: Supply, guess: _Guess) -> Clearing | None:
    """On the relaxed grid. So near the answer, each load's own slope is enough, which keeps the problem sparse."""
    (cost, _, load_mw, blocks, _), case, hours = guess, supply.opfs[0].case, game.period_h
    slope = np.concatenate([block.diagonal() for block in blocks]) * case.price_scale
    change, load = cp.Variable(cost.size), cp.Variable(cost.size, nonneg=True)
    demand = load == (load_mw.ravel() + cp.multiply(slope, change)) / case.base_mva
    curved = cp.sum_squares(cp.multiply(np.sqrt(-slope / 2 / case.base_mva), change))
    utility = hours * (cost.ravel() * slope) @ change / case.money_scale - curved
    draw_mw, excess_mw, grid_cost, constraints = game.sites.possible_draw(case.base_mva * load, 0.0)
    constraints += [excess_mw <= 0] if game.sites.has_limits else []
    for opf, weight in zip(supply.opfs, supply.weights):
        model = BranchFlow(opf.case, load_mw, Limits.HARD, draw_mw - load_mw.ravel())
        grid_cost, constraints = grid_cost + weight * model.units.net_cost, constraints + model.programme.constraints
    if not solve(
        cp.Problem(cp.Minimize(grid_cost / case.money_scale - utility), [demand, *constraints]), supply.opfs[0].solver
    ):
        return None
    marginal = -demand.dual_value * case.price_scale
    return marginal.reshape(cost.shape), case.base_mva * load.value.reshape(cost.shape), float(cp.sum(grid_cost).value)
