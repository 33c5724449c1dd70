"""The operators' first-order conditions, linearised at one response. Matrices come in one block per window."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np

from pp_cpts.charging.sites.plain import Conditions, Sensitivities
from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import block_product, concave_part, snapped
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game

_LEAST_CURVATURE = 0.05  # of the slope at which a price's elasticity is -1; it keeps Newton's steps ascending
_NEARBY = 0.05  # of the price span


def conditions(game: Game, tariff: Floats, cost: Floats, response: Response) -> Floats:
    """Each price's effect on its own player's profit per hour: load + (own elasticities)' margin."""
    movable = [game.owned[player] for player in game.movers(tariff)]
    rates = in_parallel(lambda own: game.profit_gradient(own, cost, response) * own, movable, game.demand.is_large)
    return sum(rates, 0 * cost) / game.period_h + game.road_response * response.load_mw


class Tangent:
    """`tariff`, `response` and the marginal `cost` are where Newton's method goes on from."""

    def __init__(self, game: Game, tariff: Floats, response: Response, cost: Floats | None = None) -> None:
        self.game, self.tariff, self.response = game, tariff, response
        self.solution: Any = None  # of the sites, in the last step
        if cost is not None or not game.sites.is_equipped.any():
            self._linearise(tariff if cost is None else cost)
            return
        # At a limit or a peak, the load leaves its marginal cost open. The prices that keep it there tell.
        self._linearise(
            np.minimum(game.schedule(tariff, response).marginal_per_mwh, np.maximum(response.price, tariff))
        )
        cost = self.newton(tariff, response, self.cost, self._own_rates(), _NEARBY * game.price_span)[1]
        if np.abs(cost - self.cost).max() > _NEARBY * game.price_span:
            self._linearise(cost)

    def _linearise(self, cost: Floats) -> None:
        game, response, self.cost = self.game, self.response, cost
        self.elasticity, self.jacobian, self.by_cost, self._load_mw = [], [], [], response.load_mw
        least = np.maximum(self._load_mw, 1e-6 * self._load_mw.mean() + 1e-12) / max(game.high.max(), 1e-9)
        margin = np.where(game.sites.is_equipped, np.maximum(response.price - cost, 0), response.price - cost)
        blocks = response.derivatives(margin, game.owner, game.sites.windows)
        for window, (elasticity, curvature) in zip(game.sites.windows, blocks):
            owner = np.tile(game.owner, window.stop - window.start)
            own_transposed = elasticity.T * (owner[:, None] == owner)
            jacobian = elasticity + own_transposed + curvature
            for player in range(len(game.players)):
                own = np.ix_(owner == player, owner == player)
                jacobian[own] = concave_part(jacobian[own], _LEAST_CURVATURE * least[window].ravel()[owner == player])
            self.elasticity.append(elasticity)
            self.jacobian.append(jacobian)
            self.by_cost.append(-own_transposed)

    def moved(self, tariff: Floats, response: Response, cost: Floats, game: Game | None = None) -> Self:
        """The same matrices at another point, or in a game of the same stations."""
        twin = copy.copy(self)
        twin.tariff, twin.response, twin.cost, twin.game = tariff, response, cost, game or self.game
        return twin

    def renewed(self, tariff: Floats, response: Response, cost: Floats) -> Tangent:
        return Tangent(self.game, tariff, response, cost)

    def newton(
        self, tariff: Floats, at: Response, cost: Floats, rates: Floats, reach: Floats | float = np.inf
    ) -> tuple[Floats, Floats]:
        """The prices at which conditions that stand at `rates` would vanish or press against a bound, and the cost."""
        game, (low, high), floor_mw = self.game, self.game.bounds(tariff), 0.01 * self._load_mw.mean() + 1e-300
        # Each condition grows with its load, so the matrices serve far better for conditions per MW.
        rates = rates * np.clip((self._load_mw + floor_mw) / (at.load_mw + floor_mw), 0.2, 5)
        down, up = (np.clip(at.price + side * reach, low, high) - at.price for side in (-1, 1))
        change, cost, self.solution = game.sites.newton_step(tariff, at.load_mw, self._with(cost, rates, down, up))
        return snapped(at.price + change, low, high, game.price_span), cost

    def sensitivities(self) -> Sensitivities:
        """A price at its bound stays there."""
        game, price, (low, high) = self.game, self.response.price, self.game.bounds(self.tariff)
        room = np.where((low < price) & (price < high), game.price_span, 0.0)
        joint = self._with(self.cost, self._own_rates(), -room, room)
        return game.sites.sensitivities(self.tariff, self.response.load_mw, joint, game.passed_on)

    def _own_rates(self) -> Floats:
        """The conditions by the tangent's own elasticities."""
        return self.response.load_mw - block_product(
            [block.T for block in self.by_cost], self.response.price - self.cost
        )

    def _with(self, cost: Floats, rates: Floats, down: Floats, up: Floats) -> Conditions:
        return Conditions(cost, rates, self.jacobian, self.by_cost, self.elasticity, down, up, self.solution)


class BorrowedTangent(Tangent):
    """That of a surrogate, for a model whose own derivatives are dear."""

    def renewed(self, tariff: Floats, response: Response, cost: Floats) -> Tangent:
        return self


def tangent_near(game: Game, tariff: Floats, near: Response) -> Tangent:
    """At the prices of a response of any model."""
    start = game.respond(np.clip(near.price, *game.bounds(tariff)), near=near)
    if not game.borrows_tangents:
        return Tangent(game, tariff, start)
    return (borrowed := BorrowedTangent(game, tariff, near)).moved(tariff, start, borrowed.cost)
