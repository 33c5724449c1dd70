"""How the operators' prices answer a tariff: Newton's method on their first-order conditions.

This finds points at which nobody gains by a small change. `regret` asks about large ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import TIGHT_GAP, Game

_NEWTON_STEPS = 25
_FIRST_REACH = 0.25  # of the price span


class Slopes(NamedTuple):
    """Derivatives with respect to the flattened tariffs. `load` is F of (34)."""

    price: Floats
    load: Floats


@dataclass(frozen=True)
class Reaction:
    """Prices and loads that answer a tariff. A prediction has no response."""

    tariff: Floats
    price: Floats
    load_mw: Floats
    response: Response | None = None


@numba.njit(cache=True)
def _solve_in_box(gradient: Floats, jacobian: Floats, low: Floats, high: Floats, tolerance: float) -> Floats:
    """The step at which each gradient vanishes or points out of the box, by projected Gauss-Seidel."""
    step = np.zeros(len(gradient))
    for _ in range(3000):
        largest = 0.0
        for row in range(len(step)):
            rate = gradient[row]
            for column in range(len(step)):
                rate += jacobian[row, column] * step[column]
            moved = min(max(step[row] - rate / jacobian[row, row], low[row]), high[row])
            largest, step[row] = max(largest, abs(moved - step[row])), moved
        if largest <= tolerance:
            break
    return step


def concave_part(matrix: Floats, least: float = 0.0) -> Floats:
    """The nearest symmetric matrix whose eigenvalues are at most -least."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.minimum(values, -least)) @ vectors.T


class Tangent:
    """The game linearised at one response. It predicts reactions without solving traffic."""

    def __init__(self, game: Game, tariff: Floats, response: Response) -> None:
        self.game, self.tariff, self.response = game, tariff, response
        margin = response.price - tariff
        self.elasticity, hessians = response.derivatives([margin * own for own in game.players.values()])
        # Rows are first-order conditions: load + (own elasticities)' margin = 0.
        self._own_transposed = np.zeros_like(self.elasticity)
        self.jacobian = self.elasticity.copy()
        typical_slope = max(np.abs(self.elasticity.diagonal()).mean(), response.load_mw.mean() / game.high.max(), 1e-12)
        for own, hessian in zip(game.players.values(), hessians):
            block = np.ix_(own.ravel(), own.ravel())
            self._own_transposed[block] = self.elasticity[block].T
            self.jacobian[own.ravel()] += hessian[own.ravel()]
            self.jacobian[block] = concave_part(
                self.jacobian[block] + self._own_transposed[block], 0.02 * typical_slope
            )

    def conditions(self, tariff: Floats, response: Response) -> Floats:
        """Each price's effect on its own player's profit per hour."""
        if response is self.response:
            return response.load_mw.ravel() + self._own_transposed @ (response.price - tariff).ravel()
        game = self.game
        gradients = (game.profit_gradient(own, tariff, response) * own for own in game.players.values())
        return np.ravel(sum(gradients)) / game.period_h

    def newton_price(self, tariff: Floats, response: Response, reach: Floats | float = np.inf) -> Floats:
        game, price = self.game, response.price
        low, high = np.maximum(game.low, price - reach), np.minimum(game.high, price + reach)
        down, up = (low - price).ravel(), (high - price).ravel()
        step = _solve_in_box(self.conditions(tariff, response), self.jacobian, down, up, 1e-9 * game.price_span)
        return np.where(step == down, low.ravel(), np.where(step == up, high.ravel(), price.ravel() + step)).reshape(
            price.shape
        )

    def react(self, tariff: Floats) -> Reaction:
        price = self.newton_price(tariff, self.response)
        change = (self.elasticity @ (price - self.response.price).ravel()).reshape(price.shape)
        return Reaction(tariff, price, self.response.load_mw + change)

    def slopes(self, price: Floats) -> Slopes:
        """Differentiate the first-order conditions. A price at its bound stays put."""
        free = ((price > self.game.low) & (price < self.game.high)).ravel()
        by_tariff = np.zeros_like(self.jacobian)
        try:
            by_tariff[free] = np.linalg.solve(self.jacobian[np.ix_(free, free)], self._own_transposed[free])
        except np.linalg.LinAlgError:
            by_tariff[free] = np.linalg.lstsq(self.jacobian[np.ix_(free, free)], self._own_transposed[free])[0]
        return Slopes(by_tariff, self.elasticity @ by_tariff)

    @cached_property
    def _worth_gradient(self) -> Floats:
        return worth_gradient(self.game, self.response).ravel()

    def worth(self, price: Floats) -> tuple[float, Floats]:
        """`worth` and its gradient at other prices, to second order."""
        change = (price - self.response.price).ravel()
        bend = self.game.period_h * (self.elasticity + self.elasticity.T) @ change / 2
        value = worth(self.game, self.response) + (self._worth_gradient + bend / 2) @ change
        return float(value), self._worth_gradient + bend


def worth(game: Game, response: Response) -> float:
    """What charging is worth to all parties together, before the grid's costs: surplus plus payments."""
    return response.surplus + game.period_h * float((response.price * response.load_mw).sum())


def worth_gradient(game: Game, response: Response) -> Floats:
    return response.surplus_gradient() + game.period_h * (response.load_mw + response.price_gradient(response.price))


def settle(game: Game, tariff: Floats, tangent: Tangent, tolerance: float) -> Response:
    """Newton steps from the tangent's point, until prices move less than `tolerance` x their span.

    At a kink of the demand, a price swings to and fro. Its reach is then halved, so it closes in on the kink.
    """
    response, span = tangent.response, game.price_span
    reach, last_step = np.full(tariff.shape, _FIRST_REACH * span), np.zeros(tariff.shape)
    steps_per_tangent, age = 1 + tariff.size // 12, 0
    for _ in range(_NEWTON_STEPS):
        price = tangent.newton_price(tariff, response, reach)
        step = price - response.price
        size, last_size = _size(step) / span, _size(last_step) / span
        if size <= tolerance:
            break
        # The traffic gap tightens as the steps shrink.
        gap = float(np.clip(1e-3 * max(size**2, tolerance), TIGHT_GAP, 1e-6))
        response, age = game.respond(price, gap, response), age + 1
        swung = (step * last_step < 0) & (np.abs(step) > 0.5 * np.abs(last_step))
        pushing = (step * last_step > 0) & (np.abs(step) >= 0.99 * reach)
        floor = min(0.1 * size * span, reach.max())
        reach = np.where(swung, np.maximum(np.abs(step) / 2, floor), np.where(pushing, 1.3 * reach, reach))
        if age >= steps_per_tangent and size > 0.3 * last_size:
            tangent, age = Tangent(game, tariff, response), 0
        last_step = step
    return response


def _size(step: Floats) -> float:
    return float(np.sqrt(np.mean(step**2)))
