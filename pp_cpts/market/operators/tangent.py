"""The operators' first-order conditions, linearised at one response. Matrices come in one block per window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game

_LEAST_BEND = 0.05  # of the slope at which a price's elasticity is -1; it keeps Newton's steps uphill
_ACTIVE_SETS = 25


class Slopes(NamedTuple):
    """Derivatives with respect to the flattened tariffs. `load` is F of (34)."""

    price: list[Floats]
    load: list[Floats]


def concave_part(matrix: Floats, least: Floats | float = 0.0) -> Floats:
    """The nearest symmetric matrix that lies below -diag(least)."""
    floor = np.diag(np.broadcast_to(least, len(matrix)))
    beyond = -(matrix + matrix.T) / 2 - floor
    try:
        np.linalg.cholesky(beyond)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.abs(beyond.diagonal()) + floor.diagonal(), 1e-9 * np.abs(beyond).max() + 1e-300))
        values, vectors = np.linalg.eigh(beyond / scale / scale[:, None])
        beyond = (vectors * np.maximum(values, 0)) @ vectors.T * scale * scale[:, None]
    return -beyond - floor


def block_product(blocks: list[Floats], values: Floats) -> Floats:
    """The row vector `values` times a block-diagonal matrix, in the shape of `values`."""
    parts = np.split(values.ravel(), np.cumsum([len(block) for block in blocks[:-1]], dtype=int))
    return np.concatenate([part @ block for part, block in zip(parts, blocks)]).reshape(values.shape)


def conditions(game: Game, tariff: Floats, response: Response) -> Floats:
    """Each price's effect on its own player's profit per hour: load + (own elasticities)' margin."""
    return np.sum([game.profit_gradient(own, tariff, response) * own for own in game.owned], axis=0) / game.period_h


class Tangent:
    def __init__(self, game: Game, tariff: Floats, response: Response) -> None:
        self.game, self.tariff, self.response = game, tariff, response
        self.elasticity, self.jacobian, self.by_tariff = [], [], []
        load_mw = response.load_mw
        least_bend = _LEAST_BEND * np.maximum(load_mw, 1e-6 * load_mw.mean() + 1e-12) / max(game.high.max(), 1e-9)
        blocks = response.derivatives(response.price - tariff, game.owner, game.windows)
        for window, (elasticity, curvature) in zip(game.windows, blocks):
            owner = np.tile(game.owner, window.stop - window.start)
            own_transposed = elasticity.T * (owner[:, None] == owner)
            jacobian = elasticity + own_transposed + curvature
            for player in range(len(game.players)):
                own = np.ix_(owner == player, owner == player)
                jacobian[own] = concave_part(jacobian[own], least_bend[window].ravel()[owner == player])
            self.elasticity.append(elasticity)
            self.jacobian.append(jacobian)
            self.by_tariff.append(-own_transposed)

    def newton_price(self, price: Floats, rates: Floats, reach: Floats | float = np.inf) -> Floats:
        """The prices at which conditions that stand at `rates` would vanish, or press against a bound."""
        low, high = np.maximum(self.game.low, price - reach), np.minimum(self.game.high, price + reach)
        answer = np.empty_like(price)
        for window, jacobian in zip(self.game.windows, self.jacobian):
            parts = (values[window].ravel() for values in (price, rates, low, high))
            answer[window] = _solve_in_box(jacobian, *parts).reshape(-1, price.shape[1])
        return answer

    def slopes(self, price: Floats) -> Slopes:
        """Differentiate the conditions. A price at its bound stays put."""
        is_free, passed_on = (price > self.game.low) & (price < self.game.high), []
        for window, jacobian, by_tariff in zip(self.game.windows, self.jacobian, self.by_tariff):
            free = is_free[window].ravel()
            passed_on.append(np.zeros_like(jacobian))
            passed_on[-1][free] = -_solve(jacobian[np.ix_(free, free)], by_tariff[free])
        return Slopes(passed_on, [elasticity @ block for elasticity, block in zip(self.elasticity, passed_on)])


def _solve(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, values)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(matrix, values)[0]


def _solve_in_box(jacobian: Floats, price: Floats, rates: Floats, low: Floats, high: Floats) -> Floats:
    """By guessing which bounds hold, until the guess confirms itself."""
    answer, rest, held = price, rates, None
    for attempt in range(_ACTIVE_SETS):
        wanted = answer - rest / jacobian.diagonal()
        guess = (wanted >= high).astype(int) - (wanted <= low) * (low < high) + (wanted < high) * (low == high)
        if held is not None:
            if not len(wrong := np.flatnonzero(guess != held)):
                break
            # Changing all at once can cycle, and one at a time cannot.
            guess = guess if attempt < 6 else np.where(np.arange(len(held)) == wrong[0], guess, held)
        held, free = guess, guess == 0
        answer = np.where(free, price, np.where(held > 0, high, low))
        answer[free] -= _solve(jacobian[np.ix_(free, free)], (rates + jacobian @ (answer - price))[free])
        rest = rates + jacobian @ (answer - price)
    return np.clip(answer, low, high)
