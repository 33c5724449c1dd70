"""Tariffs that equal the distribution locational marginal prices (DLMPs) of the load that they cause.

This is the point where supply meets demand, and Newton's method finds it. Each round linearises both sides:

- demand, by the slope of the stations' draw in their tariffs, with the operators' and drivers' answer in it;
- supply, by the linearised power flow, the units' costs, and the curvature of the losses.

The market that these two models make is cleared, and its prices are the next tariffs. Demand has kinks, as where an
idle station comes into use, and beyond one a full step overshoots. So a line search shortens it.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.linear import block_product, concave_part
from pp_cpts.market.dso.forecast import Step
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import NEGLIGIBLE_VIOLATION_MWH, MarketModel
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL
from pp_cpts.market.operators.tangent import BorrowedTangent, Tangent
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Progress

# Demand is taken to answer a little everywhere, or no price could clear a congested line.
_LEAST_ELASTICITY = 0.02  # at the highest price
_GUESSED_ELASTICITY = 20  # times the least one, where demand's slope is unknown
_LEAST_DRAW_SHARE = 0.05  # of the mean draw: what an idle station counts as
_LEAST_DRAW_MW = 1e-6
_IDLE_SHARE = 1e-3  # of the mean load

_MOST_ROUNDS = 60
_CLOSE_ENOUGH = 2e-3  # of the mean tariff; the verdict allows 5e-3
_PATIENCE = 8  # rounds without a smaller mismatch
_MOST_TRIALS = 8  # of one line search
_ENOUGH_FLATTENING = 0.5  # the line search's curvature condition (Wolfe's)


def settle_on_dlmps(model: MarketModel, guess: Iterate, progress: Progress) -> Iterate:
    """Iterate from the guess's tariff until it equals the DLMPs, and return the closest point with its clearing."""
    point = progress.keep("dlmp", model.carried_over(guess.point))
    clearing = guess.step
    if not point.residual <= LARGEST_RESIDUAL:  # NaN too
        return Iterate(point, clearing)
    supplied_mw = None  # the load at which the present tariffs would be the marginal costs
    mismatches: list[float] = []
    closest = Iterate(point, clearing)
    for _ in range(_MOST_ROUNDS):
        tangent = _tangent_at(model, point, guess.point)
        try:
            dlmp, target, clearing = _newton_step(model, point, tangent)
        except SolverError as error:
            progress.solver_failed(str(error))
            break
        mismatch = max(np.abs(dlmp - point.tariff).max(), np.abs(target - point.tariff).max())
        if mismatch <= min(mismatches, default=np.inf):
            closest = Iterate(point, clearing)
        mismatches.append(float(mismatch))
        if _is_over(model, point, mismatches):
            break
        point, supplied_mw = _line_search(model, point, tangent, target, clearing, supplied_mw)
        progress.keep("dlmp", point)
    return closest


def guess_dlmps(model: MarketModel, point: Point) -> tuple[Floats, Step]:
    """Return the next tariffs and the clearing behind them, without any derivative of demand. AEM has none."""
    least_slope = _least_slope(model, point)
    draw_slope = [np.diag(-_GUESSED_ELASTICITY * least_slope[window].ravel()) for window in model.game.sites.windows]
    linear = model.dso.supply.linearised(point.grid)
    clearing = model.dso.clearing_step(point.tariff, point.schedule.draw_mw, draw_slope, linear)
    return _as_tariff(model, point, clearing.marginal_per_mw / model.game.period_h), clearing


def _tangent_at(model: MarketModel, point: Point, surrogate_point: Point) -> Tangent:
    """Linearise the operators' conditions at the point, with a surrogate's derivatives where the model's are dear."""
    if not model.game.borrows_tangents:
        return Tangent(model.game, point.tariff, point.response)
    borrowed = BorrowedTangent(model.game, point.tariff, surrogate_point.response)
    return borrowed.moved(point.tariff, point.response, borrowed.cost)


def _is_over(model: MarketModel, point: Point, mismatches: list[float]) -> bool:
    """Apply the stop rule. Rounds beyond the usual number go only to tariffs that are far off and closing in."""
    if mismatches[-1] < model.precision * model.game.high.max():
        return True
    if len(mismatches) <= model.most_steps:
        return False
    is_close = mismatches[-1] < _CLOSE_ENOUGH * np.abs(point.tariff).mean()
    rounds_since_best = len(mismatches) - 1 - np.argmin(mismatches)
    return bool(is_close or rounds_since_best >= _PATIENCE)


def _newton_step(model: MarketModel, point: Point, tangent: Tangent) -> tuple[Floats, Floats, Step]:
    """Clear the linearised market. Return its DLMPs, the next tariffs, and the clearing.

    The DLMPs count losses at their present rate. The next tariffs add how that rate moves with the cleared draw.
    """
    windows = model.game.sites.windows
    supply = model.dso.supply
    draw_mw = point.schedule.draw_mw
    least_slope = _least_slope(model, point)
    draw_slope = [
        concave_part(block, least_slope[window].ravel()) for block, window in zip(tangent.sensitivities().draw, windows)
    ]
    energy_price = np.maximum(point.tariff.min(axis=1), 0)  # the lowest tariff holds the least congestion
    loss_curvature = supply.loss_curvature(point.grid, energy_price)
    cost_slope = [block_diag(*loss_curvature[window]) for window in windows]

    clearing = model.dso.clearing_step(point.tariff, draw_mw, draw_slope, supply.linearised(point.grid), cost_slope)
    dlmp = clearing.marginal_per_mw / model.game.period_h
    target = dlmp + block_product(cost_slope, clearing.draw_mw - draw_mw)
    return _as_tariff(model, point, dlmp), _as_tariff(model, point, target), clearing


def _line_search(
    model: MarketModel, point: Point, tangent: Tangent, target: Floats, clearing: Step, supplied_mw: Floats | None
) -> tuple[Point, Floats]:
    """Move the tariffs towards the target until supply about meets demand. Return the point and the supply there.

    Along the step, supply less demand is the slope of the clearing's dual function, which is convex. The slope
    starts below 0, and the search bisects for where it has flattened.
    """
    trial = _solve_at(model, target, point, tangent, clearing)
    if supplied_mw is None:  # the first round knows no point on the supply curve
        return trial, clearing.draw_mw
    direction = target - point.tariff
    draw_mw = point.schedule.draw_mw
    # The slope at the start has two estimates: from the supply that the last round's model left, and from the cleared
    # draw. Supply rises along the step, so the second bounds it from above, and holds where the first is stale.
    first_slope = min(np.vdot(direction, supplied_mw - draw_mw), np.vdot(direction, clearing.draw_mw - draw_mw))
    too_short = 0.0
    too_long = 1.0
    length = 1.0
    for _ in range(_MOST_TRIALS if first_slope < 0 else 0):
        expected_mw = draw_mw + length * (clearing.draw_mw - draw_mw)
        slope = (1 - length) * first_slope + np.vdot(direction, expected_mw - trial.schedule.draw_mw)
        if slope > -_ENOUGH_FLATTENING * first_slope:
            too_long = length
        elif slope < _ENOUGH_FLATTENING * first_slope and length < 1:
            too_short = length
        else:
            break
        length = (too_short + too_long) / 2
        trial = _solve_at(model, point.tariff + length * direction, point, tangent, clearing)
    return trial, supplied_mw + length * (clearing.draw_mw - supplied_mw)


def _solve_at(model: MarketModel, tariff: Floats, near: Point, tangent: Tangent, clearing: Step) -> Point:
    """Solve the market at new tariffs, with idle stations starting from a price that can win drivers back.

    A congestion price may have driven a station's price so high that nobody comes. Its profit is flat there, so
    Newton's method would leave that price as it is, however far the tariff falls again.
    """
    game = model.game
    load_mw = near.response.load_mw
    cost_price = np.clip(tariff, *game.bounds(tariff))
    is_stranded = (load_mw < _IDLE_SHARE * load_mw.mean()) & (tariff < near.tariff) & (cost_price < near.response.price)
    if game.movers(tariff) and is_stranded.any():
        response = game.respond(np.where(is_stranded, cost_price, near.response.price), near=near.response)
        # `renewed` leaves a borrowed tangent as it is, so `moved` brings that one to the new response.
        tangent = tangent.renewed(near.tariff, response, tangent.cost).moved(near.tariff, response, tangent.cost)
    return model.step_to(tariff, tangent, near.grid, clearing.controls)


def _least_slope(model: MarketModel, point: Point) -> Floats:
    """Return the least by which each draw is taken to fall with its own tariff, in MW per unit of the tariff."""
    draw_mw = point.schedule.draw_mw
    idle_mw = max(_LEAST_DRAW_SHARE * draw_mw.mean(), _LEAST_DRAW_MW)
    return _LEAST_ELASTICITY * np.maximum(draw_mw, idle_mw) / model.game.high.max()


def _as_tariff(model: MarketModel, point: Point, dlmp: Floats) -> Floats:
    """Bound the DLMPs while a limit is broken. Where no price relieves it they are the penalty, which is no tariff."""
    if point.grid.violation_mwh > NEGLIGIBLE_VIOLATION_MWH:
        return np.clip(dlmp, -model.game.high, model.game.high)
    return dlmp
