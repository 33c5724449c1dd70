"""The DSO's local search: a trust-region method on the merit, as a function of the tariffs alone.

One iteration has four parts:

1. Forecast. Differentiating the operators' equilibrium tells how the loads follow the tariffs. That gives a concave
   quadratic `Forecast` of the DSO's gain, and the power flow is linearised beside it.
2. Subproblem. `Dso.step` maximises the forecast merit within the trust region. The region is a box, with a radius of
   its own for each tariff that the DSO is free to set.
3. Trial. Both equilibria and the power flow are solved at the new tariffs. If that breaks a grid limit which the step
   meant to keep, a second-order correction aims again.
4. Ratio test. The gain in merit is held against the gain that was promised. Any gain moves the search. A good
   ratio lets the radius grow, and a poor one shrinks it.

Radii and moves are shares of the tariff span, by block of periods and group of stations (see `TariffSpace`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.budget import OutOfTime
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.linear import block_product
from pp_cpts.grid.opf.linearised import Linearised
from pp_cpts.market.dso.forecast import Forecast, Quadratic, Step
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import NO_VIOLATION_MWH, MarketModel
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.progress import Snapshot

# The radius.
_FIRST_RADIUS = 0.3
_WARM_RADIUS = 0.1  # the first one, near a known optimum
_LARGEST_RADIUS = 1.0
_SMALLEST_RADIUS = 2e-4  # below it, the search ends
_SMALLEST_RADIUS_WHILE_INFEASIBLE = 0.01 * _SMALLEST_RADIUS  # a tiny step may be all that a limit needs
_NO_MOVE = 1e-7

# The ratio test. The ratio is the actual gain in merit over the promised one.
_POOR_RATIO = 0.2  # up to it, all radii shrink
_GOOD_RATIO = 0.6  # above it, the radius grows for each tariff that the region held back
_AT_BOUNDARY = 0.9  # of the radius: a move that long was held back
_GROWTH = 2
_SHRINKAGE = 2.5
_LEAST_COUNTED_MOVE = 0.1  # of the largest radius, so that one short and poor step cannot collapse the region
_TURNING_BACK = 0.5  # of its last move: a tariff that returns by more is zigzagging
_LEAST_TURN = 1e-5  # a shorter move is the solver's noise

# The second-order correction.
_RATIO_WITHOUT_CORRECTION = 0.3
_VIOLATION_CUT = 4  # corrections go on while each divides the violation by this

# The damping, a factor on the forecast's curvature as in the Levenberg-Marquardt method.
_DAMPING_RANGE = (1, 30.0)
_DAMPING_CHANGE_RANGE = (0.5, 4)  # of the factor by which one step may change it


class Iterate(NamedTuple):
    """A point, with what the search has learnt on its way there."""

    point: Point
    step: Step | None = None  # the last one tried, for the grid's marginal costs
    radius: Floats | float = _FIRST_RADIUS
    last_move: Floats | float = 0.0  # the last one that passed the ratio test
    damping: float = 1.0  # a forecast leaves out how demand and queues curve, so each step measures that


class Path(NamedTuple):
    """The course of one local search."""

    end: Iterate
    accepted: list[Snapshot]  # the points that it moved to
    failure: str = ""  # the conic solver's error, if that ended the search


class _Expansion(NamedTuple):
    """The market and the grid, expanded around one point. It serves until the search moves."""

    point: Point
    tangent: Tangent
    forecast: Forecast  # undamped
    power_flows: list[Linearised]  # by scenario


def warm_start(model: MarketModel, point: Point, earlier: Iterate) -> Iterate:
    """Return the start of a search from a point that is near its optimum already."""
    # A battery swings from full charging to full discharging within twice its wear, and no linearisation holds
    # beyond that. Without equipment, the wear is infinite.
    smooth_range = 2 * model.game.sites.wear_per_mwh / model.dso.space.span
    return Iterate(point, earlier.step, radius=min(smooth_range, _WARM_RADIUS))


def local_search(model: MarketModel, here: Iterate, most_steps: int) -> Path:
    """Climb until a step promises less than the model's precision, or the trust region has collapsed.

    If time runs out or the solver fails, the path ends where the search stands.
    """
    accepted: list[Snapshot] = []
    if not here.point.residual <= LARGEST_RESIDUAL:  # the prices are no equilibrium, so there is none to differentiate
        return Path(here, accepted)
    expansion = None
    try:
        for _ in range(most_steps):
            if expansion is None or expansion.point is not here.point:
                expansion = _expand(model, here)
            forecast = expansion.forecast.damped(here.damping)
            step = model.dso.step(forecast, expansion.power_flows, here.radius)
            here = here._replace(step=step)

            promised_gain = step.merit - here.point.merit
            move = model.dso.space.level(step.tariff - here.point.tariff) / model.dso.space.span
            # While a limit is broken, even the smallest gain is worth a step.
            is_restoring = here.point.grid.violation_mwh > NO_VIOLATION_MWH and np.abs(move).max() > _NO_MOVE
            if promised_gain < model.least_gain and not (is_restoring and promised_gain > 0):
                break

            trial, tried_step = _try_step(model, here, expansion.tangent, forecast, step)
            gain = _actual_gain(here.point, trial)
            damping = _next_damping(here, trial, forecast, tried_step, promised_gain=promised_gain, gain=gain)
            # The radii follow the first move, which they bounded. A correction only mends its aim.
            here = _ratio_test(here, move, promised_gain=promised_gain, gain=gain)._replace(damping=damping)
            if gain > 0:
                here = here._replace(point=trial)
                accepted.append(Snapshot.of(trial, model.dso.period_h))
            if np.max(here.radius) < (_SMALLEST_RADIUS_WHILE_INFEASIBLE if is_restoring else _SMALLEST_RADIUS):
                break
    except SolverError as error:
        return Path(here, accepted, failure=str(error))
    except OutOfTime:
        pass
    return Path(here, accepted)


def _expand(model: MarketModel, here: Iterate) -> _Expansion:
    point = here.point
    tangent = Tangent(model.game, point.tariff, point.response)
    return _Expansion(point, tangent, _forecast(model, here, tangent), model.dso.supply.linearised(point.grid))


def _forecast(model: MarketModel, here: Iterate, tangent: Tangent) -> Forecast:
    """Build the quadratic model of the DSO's gain, and sharpen it with the duals of the last step, if there was one."""
    point = here.point
    dso = model.dso
    sites = model.game.sites
    slopes = tangent.sensitivities()
    forecast = dso.forecast(point, point.schedule.draw_mw, slopes)
    if here.step is None:
        return forecast

    value, slope, curvature = forecast.gain
    revenue_per_mwh = 0 * point.tariff if dso.seeks_welfare else point.tariff  # to welfare, a tariff is a transfer
    cap = dso.space.max_paid_mean
    if cap is not None:
        # The cap on the paid mean is a curved constraint, which the step takes as linear. As in sequential quadratic
        # programming, its curvature enters the objective, weighted by its multiplier.
        multiplier = np.broadcast_to(np.minimum(here.step.cap_share, 1), point.tariff.shape)
        curvature = [
            block - dso.period_h * multiplier[window].reshape(-1, 1) * draw_slope
            for block, draw_slope, window in zip(curvature, slopes.draw, sites.windows)
        ]
        revenue_per_mwh = revenue_per_mwh - multiplier * (point.tariff - cap)

    # The tangent's elasticities leave out the road's response and far periods. One exact gradient of the DSO's margin
    # puts them back into the slope. At an equipped site, the draw does not follow the load one for one.
    margin_per_mw = np.where(sites.is_equipped, 0, dso.period_h * revenue_per_mwh - here.step.marginal_per_mw)
    missed_by_price = point.response.price_gradient(margin_per_mw) - block_product(tangent.elasticity, margin_per_mw)
    slope = slope + block_product(slopes.price, missed_by_price)
    return forecast._replace(gain=Quadratic(value, slope, curvature))


def _try_step(
    model: MarketModel, here: Iterate, tangent: Tangent, forecast: Forecast, step: Step
) -> tuple[Point, Step]:
    """Solve the market at the step's tariff. Return that trial point, and the step after any corrections.

    The load curves, so a step along a grid limit may end beyond it and lose to the penalty (the Maratos effect).
    A second-order correction solves the subproblem again, with the forecast's error at the trial known.
    """
    enough_merit = here.point.merit + _RATIO_WITHOUT_CORRECTION * (step.merit - here.point.merit)
    trial = model.step_to(step.tariff, tangent, here.point.grid, step.controls)
    last_violation_mwh = np.inf
    while (
        trial.merit < enough_merit and NO_VIOLATION_MWH < trial.grid.violation_mwh < last_violation_mwh / _VIOLATION_CUT
    ):
        last_violation_mwh = trial.grid.violation_mwh
        forecast = forecast.corrected(step, trial.schedule.draw_mw, trial.response.load_mw)
        step = model.dso.step(forecast, model.dso.supply.linearised(trial.grid), here.radius)
        trial = model.step_to(step.tariff, tangent, trial.grid, step.controls)
    return trial, step


def _actual_gain(point: Point, trial: Point) -> float:
    """Return the trial's gain in merit. A trial at which the operators reached no equilibrium loses in any case."""
    return trial.merit - point.merit if trial.residual <= LARGEST_RESIDUAL else -np.inf


def _ratio_test(here: Iterate, move: Floats, *, promised_gain: float, gain: float) -> Iterate:
    """Return the iterate with the radii that suit how well the forecast foretold the gain of this move."""
    length = np.abs(move)
    if not gain > _POOR_RATIO * promised_gain:
        failed_length = max(length.max(), _LEAST_COUNTED_MOVE * np.max(here.radius))
        return here._replace(radius=np.minimum(here.radius, failed_length) / _SHRINKAGE)

    may_grow = (length > _AT_BOUNDARY * here.radius) & (gain > _GOOD_RATIO * promised_gain)
    radius = np.where(may_grow, np.minimum(_GROWTH * here.radius, _LARGEST_RADIUS), here.radius)
    # A tariff that turns back has crossed a kink, such as its price reaching a bound. It closes in on it by bisection.
    has_turned = (move * here.last_move < 0) & (length > _TURNING_BACK * np.abs(here.last_move))
    radius = np.where(has_turned & (length > _LEAST_TURN), length / 2, radius)
    return here._replace(radius=radius, last_move=move)


def _next_damping(
    here: Iterate, trial: Point, forecast: Forecast, step: Step, *, promised_gain: float, gain: float
) -> float:
    """Return the damping with which the forecast's curvature would have explained the trial's gain."""
    change = step.tariff - here.point.tariff
    loss_to_curvature = -float((block_product(forecast.gain.curvature, change) * change).sum())
    # A penalty in either merit would be mistaken for curvature.
    keeps_limits = max(here.point.grid.violation_mwh, trial.grid.violation_mwh) <= NO_VIOLATION_MWH
    if not (loss_to_curvature > 0 and np.isfinite(gain) and keeps_limits):
        return here.damping
    factor = np.clip(1 + (promised_gain - gain) / loss_to_curvature, *_DAMPING_CHANGE_RANGE)
    return float(np.clip(here.damping * factor, *_DAMPING_RANGE))
