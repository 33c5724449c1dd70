"""The DSO's local search: trust-region steps through the operators' equilibrium."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.operators.equilibrium import checked_points
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.reaction import Reaction, Slopes, Tangent, settle, worth

_FIRST_RADIUS, _LAST_RADIUS = 0.25, 2e-4  # of the tariff span
_WARY_EFFORT = 0.15


def assess_response(game: Game, dso: Dso, tariff: Floats, response: Response) -> Point:
    reaction = Reaction(tariff, response.price, response.load_mw, response)
    return dso.assess(reaction, worth(game, response) if dso.seeks_welfare else 0.0)


class PredictedMarket:
    """Operators and drivers as one tangent predicts them."""

    def __init__(self, dso: Dso, tangent: Tangent) -> None:
        self.dso, self.tangent = dso, tangent

    def assess(self, tariff: Floats, tolerance: float) -> Point:
        reaction = self.tangent.react(tariff)
        return self.dso.assess(reaction, self.tangent.worth(reaction.price)[0] if self.dso.seeks_welfare else 0.0)

    def linearise(self, reaction: Reaction) -> tuple[Slopes, tuple[float, Floats] | None]:
        value = self.tangent.worth(reaction.price) if self.dso.seeks_welfare else None
        return self.tangent.slopes(reaction.price), value


class TrueMarket(PredictedMarket):
    """Operators and drivers in equilibrium. The tangent follows the search, and starts each solve."""

    def __init__(self, game: Game, dso: Dso, tangent: Tangent) -> None:
        super().__init__(dso, tangent)
        self.game = game

    def assess(self, tariff: Floats, tolerance: float) -> Point:
        return assess_response(self.game, self.dso, tariff, settle(self.game, tariff, self.tangent, tolerance))

    def linearise(self, reaction: Reaction) -> tuple[Slopes, tuple[float, Floats] | None]:
        assert reaction.response is not None
        if reaction.response is not self.tangent.response:
            self.tangent = Tangent(self.game, reaction.tariff, reaction.response)
        return super().linearise(reaction)


class WaryMarket(TrueMarket):
    """A market whose operators also make large moves, for tariffs at which a nearby equilibrium is a false one."""

    def __init__(self, game: Game, dso: Dso, tangent: Tangent, target_share: float) -> None:
        super().__init__(game, dso, tangent)
        self._target_share = target_share

    def assess(self, tariff: Floats, tolerance: float) -> Point:
        response = settle(self.game, tariff, self.tangent, tolerance)
        candidates = checked_points(self.game, tariff, response, self._target_share, _WARY_EFFORT, 0, most_rounds=3)
        *_, least = candidates
        point = assess_response(self.game, self.dso, tariff, least.response)
        return point if least.share().max() <= self._target_share else replace(point, merit=-np.inf)


@dataclass
class Climb:
    """The accepted points, kept up to date so that an interrupted search loses nothing."""

    points: list[Point] = field(default_factory=list)
    marginal_per_mw: Floats | None = None
    n_solves: int = 0

    @property
    def top(self) -> Point:
        return self.points[-1]


def climb(market: PredictedMarket, tariff: Floats, record: Climb, most_steps: int, precision: float) -> None:
    """Improve a tariff until a step promises less than `precision` x the money scale. Points recorded stand."""
    dso = market.dso
    radius, least_gain = _FIRST_RADIUS, precision * dso.money_scale
    if not record.points:
        record.points.append(market.assess(tariff, precision))
    model = None
    for _ in range(most_steps):
        here = record.top.reaction
        model = model or market.linearise(here)
        limits, reach = record.top.bill.limits, radius * dso.space.span
        step = dso.step(here.tariff, here.load_mw, *model, limits, radius=reach)
        if step is None:
            return
        record.marginal_per_mw = step.marginal_per_mw
        promised = step.merit - record.top.merit
        length = np.abs(step.tariff - here.tariff).max() / dso.space.span
        in_violation = record.top.bill.violation_mwh > 1e-7
        if length < 1e-7 or (promised < least_gain and not in_violation):
            return
        tolerance = max(precision, min(0.01 * promised / dso.money_scale, 1e-3)) if not in_violation else precision
        trial = market.assess(step.tariff, tolerance)
        if trial.merit < record.top.merit + 0.3 * promised and trial.bill.violation_mwh > 1e-7:
            # The load curved past a limit. Aim again with the error known (a second-order correction).
            error_mw = trial.reaction.load_mw - step.load_mw
            if corrected := dso.step(here.tariff, here.load_mw + error_mw, *model, limits, radius=reach):
                trial = max(trial, market.assess(corrected.tariff, precision), key=lambda point: point.merit)
        gained = trial.merit - record.top.merit
        if gained > 0:
            record.points.append(trial)
            model = None
        if not gained > 0.25 * abs(promised):
            radius = length / 3
        elif gained > 0.7 * promised:
            radius = min(max(radius, 2 * length), 1.0)
        if radius < _LAST_RADIUS * (0.01 if in_violation else 1):
            return
