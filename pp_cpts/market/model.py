"""The lower levels of the DSO's bilevel problem: from a tariff to the prices, the load, the grid and the merit."""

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

NO_VIOLATION_MWH = 1e-9  # a search tries to remove any more than this
NEGLIGIBLE_VIOLATION_MWH = 1e-6  # up to this, a point still passes for keeping the limits
_MOST_CAPPINGS = 6
_NEGLIGIBLE_CUT = 10  # times the precision: a smaller cut of the tariff is not worth another equilibrium


@dataclass(frozen=True)
class MarketModel:
    """The market at one level of fidelity, a surrogate or the truth: the operators' game, and the DSO that rates it.

    Four methods give a `Point`. `evaluate` and `step_to` solve for the operators' prices, and `at` and `point` take
    them as given. The first of each pair also redispatches the grid's units where a limit is broken. Otherwise the
    units are set as in `controls`, which holds a point of the power flow for each scenario, or else as in `near`.
    """

    game: Game
    dso: Dso
    precision: float  # of prices as a share of their span, and of merit as a share of the money scale
    most_steps: int  # of one local search
    offset_mw: Floats | float = 0.0  # added to a surrogate's draw, to match the truth's

    @property
    def least_gain(self) -> float:
        """The smallest gain in merit that the model can tell from noise."""
        return self.precision * self.dso.money_scale

    def fork(self) -> MarketModel:
        """Return the model with its own copy of the traffic, for another thread."""
        return replace(self, game=self.game.fork())

    def evaluate(self, tariff: Floats, near: Point) -> Point:
        """Solve the market at a tariff, starting from a point of this or any other model."""
        tangent = tangent_near(self.game, tariff, near.response)
        return self._redispatched(self.step_to(tariff, tangent, near.grid))

    def carried_over(self, guess: Point) -> Point:
        """Solve the market at the tariff of another model's point. If Newton's method gets lost, its prices stay."""
        point = self.evaluate(guess.tariff, guess)
        if point.residual <= LARGEST_RESIDUAL:
            return point
        response = self.game.respond(guess.response.price, near=point.response)
        return replace(self.at(guess.tariff, response, point.grid), residual=point.residual)

    def step_to(self, tariff: Floats, tangent: Tangent, near: GridCost, controls: list[Floats] | None = None) -> Point:
        """Solve the market at a tariff, starting from a tangent.

        Where operators would pay more than the cap on their mean, the tariff is cut, and they answer again.
        """
        for _ in range(_MOST_CAPPINGS):
            response, residual, tangent = price_equilibrium(tangent, tariff, self.precision)
            capped = self.dso.space.capped(tariff, self._draw_mw(tariff, response))
            if np.abs(capped - tariff).max() <= _NEGLIGIBLE_CUT * self.precision * self.dso.space.span:
                break
            tariff = capped
        return replace(self.point(tariff, response, near, controls), residual=residual)

    def at(self, tariff: Floats, response: Response, near: GridCost, controls: list[Floats] | None = None) -> Point:
        """Rate the market at given prices, after any redispatch."""
        return self._redispatched(self.point(tariff, response, near, controls))

    def point(self, tariff: Floats, response: Response, near: GridCost, controls: list[Floats] | None = None) -> Point:
        """Rate the market at given prices and given set points of the grid's units."""
        schedule = self.game.schedule(tariff, response)._replace(draw_mw=self._draw_mw(tariff, response))
        grid = self.dso.supply.cost(schedule.draw_mw, near, controls)
        return self.dso.assess(self.dso.space.capped(tariff, schedule.draw_mw), response, schedule, grid)

    def _redispatched(self, point: Point) -> Point:
        if point.grid.violation_mwh <= NO_VIOLATION_MWH:
            return point
        grid = self.dso.supply.redispatched(point.grid)
        return replace(self.dso.assess(point.tariff, point.response, point.schedule, grid), residual=point.residual)

    def _draw_mw(self, tariff: Floats, response: Response) -> Floats:
        return np.maximum(self.game.schedule(tariff, response).draw_mw + self.offset_mw, 0)
