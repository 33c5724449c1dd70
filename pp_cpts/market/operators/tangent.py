"""The operators' first-order conditions, and their linearisation at one response of the drivers.

At a Nash equilibrium, the slope of each player's profit in each of its own prices is 0, or presses the price against
a bound. The same Jacobian of those slopes serves twice: for Newton's steps to the equilibrium, and by the implicit
function theorem for how the equilibrium moves with the tariffs.

Distant periods barely touch, so matrices come as one block for each window of periods.
"""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np

from pp_cpts.charging.sites.plain import Conditions, Sensitivities
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.linear import TINY, block_product, concave_part, snapped
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game

_LEAST_CURVATURE = 0.05  # of the slope at which a price's elasticity is -1; it keeps Newton's steps ascending
_NEARBY = 0.05  # of the price span
_IDLE_LOAD = 0.01  # of the mean load: added to each load, so that an idle station has a ratio of loads too
_LOAD_RATIO_RANGE = (0.2, 5)


def profit_slopes(game: Game, tariff: Floats, cost: Floats, response: Response) -> Floats:
    """Return each price's effect on its own player's profit per hour: load + (own elasticities)' (price - cost)."""

    def slopes_of(owned: Bools) -> Floats:
        return game.profit_gradient(owned, cost, response) * owned

    owned_by_movers = [game.owned[player] for player in game.movers(tariff)]
    by_player = in_parallel(slopes_of, owned_by_movers, game.demand.is_large)
    return sum(by_player, 0 * cost) / game.period_h + game.road_response * response.load_mw


class Tangent:
    """The first-order conditions, linearised in the prices and in the operators' marginal costs.

    Attributes
    ----------
    tariff, response, cost
        The point from which Newton's method goes on. `cost` is what one more MWh of load costs each operator. At a site
        without equipment, that is the tariff.
    elasticity
        d load / d price.
    jacobian, by_cost
        d profit slope / d price, and d profit slope / d cost.
    solution
        What the sites solved for in the last step, from which they start the next.
    """

    def __init__(self, game: Game, tariff: Floats, response: Response, cost: Floats | None = None) -> None:
        self.game = game
        self.tariff = tariff
        self.response = response
        self.solution: Any = None
        if cost is not None:
            self._linearise(cost)
        elif game.sites.is_equipped.any():
            self._linearise_at_implied_cost()
        else:
            self._linearise(tariff)

    def moved(self, tariff: Floats, response: Response, cost: Floats, game: Game | None = None) -> Self:
        """Return the same matrices at another point, or in another game of the same stations."""
        twin = copy.copy(self)
        twin.game = game or self.game
        twin.tariff = tariff
        twin.response = response
        twin.cost = cost
        return twin

    def renewed(self, tariff: Floats, response: Response, cost: Floats) -> Tangent:
        """Return fresh matrices at another point."""
        return Tangent(self.game, tariff, response, cost)

    def newton(
        self, tariff: Floats, at: Response, cost: Floats, slopes: Floats, reach: Floats | float = np.inf
    ) -> tuple[Floats, Floats]:
        """Take a Newton step from the response `at`, where the profit slopes are `slopes`. Return prices and costs.

        No price moves further than `reach`.
        """
        game = self.game
        low, high = game.bounds(tariff)
        # Each slope grows with its load, so old matrices serve far better once it is scaled back to their load.
        idle_mw = _IDLE_LOAD * self._load_mw.mean() + TINY
        load_ratio = (self._load_mw + idle_mw) / (at.load_mw + idle_mw)
        slopes = slopes * np.clip(load_ratio, *_LOAD_RATIO_RANGE)
        down = np.clip(at.price - reach, low, high) - at.price
        up = np.clip(at.price + reach, low, high) - at.price
        conditions = self._conditions(cost, slopes, down, up)
        change, cost, self.solution = game.sites.newton_step(tariff, at.load_mw, conditions)
        return snapped(at.price + change, low, high, game.price_span), cost

    def sensitivities(self) -> Sensitivities:
        """Return how the equilibrium's prices and loads move with the tariffs. A price at its bound stays there."""
        game = self.game
        price = self.response.price
        low, high = game.bounds(self.tariff)
        room = np.where((low < price) & (price < high), game.price_span, 0.0)
        conditions = self._conditions(self.cost, self._modelled_slopes(), -room, room)
        return game.sites.sensitivities(self.tariff, self.response.load_mw, conditions, game.passed_on)

    def _linearise_at_implied_cost(self) -> None:
        """Linearise where the marginal costs are unknown, as for a load that sits at its site's limit or peak.

        A whole range of costs fits such a load. A short Newton step finds those at which the prices would keep it.
        """
        game = self.game
        scheduled_cost = game.schedule(self.tariff, self.response).marginal_per_mwh
        self._linearise(np.minimum(scheduled_cost, np.maximum(self.response.price, self.tariff)))
        nearby = _NEARBY * game.price_span
        _, implied_cost = self.newton(self.tariff, self.response, self.cost, self._modelled_slopes(), reach=nearby)
        if np.abs(implied_cost - self.cost).max() > nearby:
            self._linearise(implied_cost)

    def _linearise(self, cost: Floats) -> None:
        game = self.game
        response = self.response
        self.cost = cost
        self._load_mw = response.load_mw
        self.elasticity: list[Floats] = []
        self.jacobian: list[Floats] = []
        self.by_cost: list[Floats] = []
        nonzero_load_mw = np.maximum(self._load_mw, 1e-6 * self._load_mw.mean() + 1e-12)
        unit_elastic_slope = nonzero_load_mw / max(game.high.max(), 1e-9)
        margin = response.price - cost
        margin = np.where(game.sites.is_equipped, np.maximum(margin, 0), margin)
        blocks = response.derivatives(margin, game.owner, game.sites.windows)
        for window, (elasticity, load_curvature) in zip(game.sites.windows, blocks):
            owner = np.tile(game.owner, window.stop - window.start)
            through_margin = elasticity.T * (owner[:, None] == owner)
            jacobian = elasticity + through_margin + load_curvature
            # A player's own block is the Hessian of its profit. Unless it is concave, a step may head for a minimum.
            least_curvature = _LEAST_CURVATURE * unit_elastic_slope[window].ravel()
            for player in range(len(game.players)):
                is_owned = owner == player
                hessian = np.ix_(is_owned, is_owned)
                jacobian[hessian] = concave_part(jacobian[hessian], least_curvature[is_owned])
            self.elasticity.append(elasticity)
            self.jacobian.append(jacobian)
            self.by_cost.append(-through_margin)

    def _modelled_slopes(self) -> Floats:
        """Return the profit slopes by the tangent's own elasticities, which takes no gradient of the traffic."""
        margin = self.response.price - self.cost
        return self.response.load_mw - block_product([block.T for block in self.by_cost], margin)

    def _conditions(self, cost: Floats, slopes: Floats, down: Floats, up: Floats) -> Conditions:
        return Conditions(cost, slopes, self.jacobian, self.by_cost, self.elasticity, down, up, self.solution)


class BorrowedTangent(Tangent):
    """A surrogate's tangent, used for a model whose own derivatives are dear. It is never renewed."""

    def renewed(self, tariff: Floats, response: Response, cost: Floats) -> Tangent:
        return self


def tangent_near(game: Game, tariff: Floats, near: Response) -> Tangent:
    """Return the game's tangent at the prices of `near`, which may be the response of another model."""
    start = game.respond(np.clip(near.price, *game.bounds(tariff)), near=near)
    if not game.borrows_tangents:
        return Tangent(game, tariff, start)
    borrowed = BorrowedTangent(game, tariff, near)
    return borrowed.moved(tariff, start, borrowed.cost)
