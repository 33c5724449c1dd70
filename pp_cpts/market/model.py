"""The market at one level of fidelity: the operators' game, and the DSO that judges its answers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.dso.supply import GridCost
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL, price_equilibrium
from pp_cpts.market.operators.tangent import Tangent, tangent_near

NO_VIOLATION_MWH = 1e-9
NEGLIGIBLE_VIOLATION_MWH = 1e-6
_MOST_CAPPINGS = 6


@dataclass(frozen=True)
class MarketModel:
    game: Game
    dso: Dso
    precision: float  # of prices as a share of their span, and of merit as a share of the money scale
    most_steps: int  # of one local search
    offset_mw: Floats | float = 0.0  # sets a surrogate's draw right

    @property
    def least_gain(self) -> float:
        return self.precision * self.dso.money_scale

    def fork(self) -> MarketModel:
        return replace(self, game=self.game.fork())

    def evaluate(self, tariff: Floats, near: Point) -> Point:
        """The operators' answer, from a point of any model, with the units moved where it breaks a limit."""
        return self.redispatched(self.step_to(tariff, tangent_near(self.game, tariff, near.response), near.grid))

    def carried_over(self, guess: Point) -> Point:
        """The same for the guess's own tariff. Where Newton's method gets lost among kinks, its prices stay."""
        if (point := self.evaluate(guess.tariff, guess)).residual <= LARGEST_RESIDUAL:
            return point
        response = self.game.respond(guess.response.price, near=point.response)
        return replace(self.at(guess.tariff, response, point.grid), residual=point.residual)

    def step_to(self, tariff: Floats, tangent: Tangent, near: GridCost, controls: list[Floats] | None = None) -> Point:
        """The operators' answer. Where they would pay more than the cap on their mean, the tariff gives way."""
        for _ in range(_MOST_CAPPINGS):
            response, residual, tangent = price_equilibrium(tangent, tariff, self.precision)
            capped = self.dso.space.capped(tariff, self._draw_mw(tariff, response))
            if np.abs(capped - tariff).max() <= 10 * self.precision * self.dso.space.span:
                break
            tariff = capped
        return replace(self.point(tariff, response, near, controls), residual=residual)

    def at(self, tariff: Floats, response: Response, near: GridCost, controls: list[Floats] | None = None) -> Point:
        """At given prices."""
        return self.redispatched(self.point(tariff, response, near, controls))

    def point(self, tariff: Floats, response: Response, near: GridCost, controls: list[Floats] | None = None) -> Point:
        """With the grid's units as in these points of its power flow, or else as nearby."""
        schedule = self.game.schedule(tariff, response)._replace(draw_mw=self._draw_mw(tariff, response))
        grid = self.dso.supply.cost(schedule.draw_mw, near, controls)
        return self.dso.assess(self.dso.space.capped(tariff, schedule.draw_mw), response, schedule, grid)

    def redispatched(self, point: Point) -> Point:
        if point.grid.violation_mwh <= NO_VIOLATION_MWH:
            return point
        grid = self.dso.supply.redispatched(point.grid)
        return replace(self.dso.assess(point.tariff, point.response, point.schedule, grid), residual=point.residual)

    def _draw_mw(self, tariff: Floats, response: Response) -> Floats:
        return np.maximum(self.game.schedule(tariff, response).draw_mw + self.offset_mw, 0)
