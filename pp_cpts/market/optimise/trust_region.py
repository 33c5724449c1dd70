"""The DSO's local search: trust-region steps through the operators' equilibrium."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.budget import OutOfTime
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.linear import block_product
from pp_cpts.market.dso.step import Forecast, Point, Quadratic, Step
from pp_cpts.market.model import NO_VIOLATION_MWH, MarketModel
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.progress import Snapshot

_FIRST_RADIUS, _WARM_RADIUS, _LAST_RADIUS = 0.3, 0.1, 2e-4  # of the tariff span
_MOST_DAMPING = 30.0


class Iterate(NamedTuple):
    """A point, with what the search has learnt on its way there."""

    point: Point
    step: Step | None = None  # the last one tried, for its marginal costs
    radius: Floats | float = _FIRST_RADIUS
    last_move: Floats | float = 0.0
    damping: float = 1.0  # a forecast leaves out how demand and queues curve, so each step measures that


class Path(NamedTuple):
    end: Iterate
    accepted: list[Snapshot]
    failure: str = ""  # the conic solver's, if it ended the search


def warm_start(model: MarketModel, point: Point, earlier: Iterate) -> Iterate:
    """For a point that is near its optimum already."""
    return Iterate(point, earlier.step, min(2 * model.game.sites.wear_per_mwh / model.dso.space.span, _WARM_RADIUS))


def local_optimum(model: MarketModel, here: Iterate, most_steps: int) -> Path:
    """Steps until one promises less than the model's precision. Out of time, it returns where it stands."""
    accepted, known = list[Snapshot](), None
    try:
        for _ in range(most_steps if here.point.residual <= LARGEST_RESIDUAL else 0):
            if known is not here.point:
                known, tangent = here.point, Tangent(model.game, here.point.tariff, here.point.response)
                plain, linear = _forecast(model, here, tangent), model.dso.supply.linearised(here.point.grid)
            forecast = plain.damped(here.damping)
            here = here._replace(step=(step := model.dso.step(forecast, linear, here.radius)))
            promised, move = step.merit - known.merit, _move(model, known, step)
            must_move = known.grid.violation_mwh > NO_VIOLATION_MWH and np.abs(move).max() > 1e-7
            if promised < model.least_gain and not (must_move and promised > 0):
                break
            trial, step = _trial(model, here, tangent, forecast, step)
            here = _judged(here, trial, forecast, step, promised, move)
            if here.point is trial:
                accepted.append(Snapshot.of(trial, model.dso.period_h))
            if np.max(here.radius) < _LAST_RADIUS * (0.01 if must_move else 1):
                break
    except SolverError as error:
        return Path(here, accepted, str(error))
    except OutOfTime:
        pass
    return Path(here, accepted)


def _move(model: MarketModel, point: Point, step: Step) -> Floats:
    return model.dso.space.level(step.tariff - point.tariff) / model.dso.space.span


def _forecast(model: MarketModel, here: Iterate, tangent: Tangent) -> Forecast:
    """The tangent's elasticities leave out the road and far periods. One exact gradient puts them back in."""
    point, dso, sites, slopes = here.point, model.dso, model.game.sites, tangent.sensitivities()
    forecast = dso.forecast(point, point.schedule.draw_mw, slopes)
    if here.step is None:
        return forecast
    (value, slope, curvature), worth = forecast.gain, 0 * point.tariff if dso.seeks_welfare else point.tariff
    if (cap := dso.space.max_paid_mean) is not None:  # the cap curves too, and the step's constraint does not
        taken = np.broadcast_to(np.minimum(here.step.cap_share, 1), point.tariff.shape)
        parts = zip(curvature, slopes.draw, sites.windows)
        curvature = [own - dso.period_h * taken[window].reshape(-1, 1) * draw for own, draw, window in parts]
        worth = worth - taken * (point.tariff - cap)
    weight = np.where(sites.is_equipped, 0, dso.period_h * worth - here.step.marginal_per_mw)
    missed = point.response.price_gradient(weight) - block_product(tangent.elasticity, weight)
    return forecast._replace(gain=Quadratic(value, slope + block_product(slopes.price, missed), curvature))


def _trial(model: MarketModel, here: Iterate, tangent: Tangent, forecast: Forecast, step: Step) -> tuple[Point, Step]:
    """Where the load curves past a limit, the step aims again with that error known: a second-order correction."""
    enough, broken_mwh = here.point.merit + 0.3 * (step.merit - here.point.merit), np.inf
    trial = model.step_to(step.tariff, tangent, here.point.grid, step.controls)
    while trial.merit < enough and NO_VIOLATION_MWH < trial.grid.violation_mwh < broken_mwh / 4:
        broken_mwh, forecast = trial.grid.violation_mwh, forecast.corrected(step, trial)
        step = model.dso.step(forecast, model.dso.supply.linearised(trial.grid), here.radius)
        trial = model.step_to(step.tariff, tangent, trial.grid, step.controls)
    return trial, step


def _judged(here: Iterate, trial: Point, forecast: Forecast, step: Step, promised: float, move: Floats) -> Iterate:
    """The better of the two points, with the radius and the damping that the trial suggests."""
    point, _, radius, last_move, damping = here
    gained, change = (
        trial.merit - point.merit if trial.residual <= LARGEST_RESIDUAL else -np.inf,
        step.tariff - point.tariff,
    )
    curved = -float((block_product(forecast.gain.curvature, change) * change).sum())
    if (
        curved > 0
        and np.isfinite(gained)
        and max(point.grid.violation_mwh, trial.grid.violation_mwh) <= NO_VIOLATION_MWH
    ):
        damping = float(np.clip(damping * np.clip(1 + (promised - gained) / curved, 0.5, 4), 1, _MOST_DAMPING))
    if gained > 0.2 * promised:
        # A tariff that turns back has crossed a kink, such as its price reaching a bound, and closes in on it.
        turned = (move * last_move < 0) & (np.abs(move) > 0.5 * np.abs(last_move)) & (np.abs(move) > 1e-5)
        is_held_back = (np.abs(move) > 0.9 * radius) & (gained > 0.6 * promised)
        radius = np.where(turned, np.abs(move) / 2, np.where(is_held_back, np.minimum(2 * radius, 1.0), radius))
        last_move = move
    else:
        radius = np.minimum(radius, max(np.abs(move).max(), 0.1 * np.max(radius))) / 2.5
    return Iterate(trial if gained > 0 else point, here.step, radius, last_move, damping)
