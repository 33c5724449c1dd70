"""The operators' first-order conditions, linearised at one response. Matrices come in one block per window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.interior import Solution
from pp_cpts.market.operators.sites import Conditions
from pp_cpts.traffic.threads import in_parallel

_LEAST_BEND = 0.05  # of the slope at which a price's elasticity is -1; it keeps Newton's steps uphill
_ACTIVE_SETS = 25
_NEARBY = 0.05  # of the price span


class Slopes(NamedTuple):
    """Derivatives with respect to the flattened tariffs. `load` is F of (34), for the draw from the grid."""

    price: list[Floats]
    load: list[Floats]
    demand_charges: Floats | float = 0.0
    wear: Floats | float = 0.0
    sales: Floats | None = None  # of the drivers' own load, where equipment sets it apart from the draw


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


def conditions(game: Game, cost: Floats, response: Response) -> Floats:
    """Each price's effect on its own player's profit per hour: load + (own elasticities)' margin."""
    movable = [own for own in game.owned if (game.low < game.high)[own].any()]
    rates = in_parallel(lambda own: game.profit_gradient(own, cost, response) * own, movable, game.demand.is_large)
    return sum(rates, 0 * cost) / game.period_h


class Tangent:
    def __init__(self, game: Game, tariff: Floats, response: Response, cost: Floats | None = None) -> None:
        """`cost` is the operators' marginal one, where it is known."""
        self.game, self.tariff, self.response = game, tariff, response
        self._solution: Solution | None = None
        if cost is not None or game.sites is None or game.is_regulated:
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
        self.elasticity, self.jacobian, self.by_tariff = [], [], []
        load_mw = response.load_mw
        least_bend = _LEAST_BEND * np.maximum(load_mw, 1e-6 * load_mw.mean() + 1e-12) / max(game.high.max(), 1e-9)
        blocks = response.derivatives(
            np.maximum(response.price - cost, 0) if game.sites else response.price - cost, game.owner, game.windows
        )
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

    def newton(
        self, tariff: Floats, at: Response, cost: Floats, rates: Floats, reach: Floats | float = np.inf
    ) -> tuple[Floats, Floats]:
        """The prices at which conditions that stand at `rates` would vanish or press against a bound, and the cost."""
        game, price = self.game, at.price
        low, high = np.maximum(game.low, price - reach), np.minimum(game.high, price + reach)
        if game.sites is not None:
            change, cost, self._solution = game.sites.newton_step(
                tariff, at.load_mw, self._joint(cost, rates, low - price, high - price)
            )
            return snapped(price + change, game.low, game.high, game.price_span), cost
        answer = np.empty_like(price)
        for window, jacobian in zip(game.windows, self.jacobian):
            parts = (values[window].ravel() for values in (price, rates, low, high))
            answer[window] = _solve_in_box(jacobian, *parts).reshape(-1, price.shape[1])
        return answer, cost

    def slopes(self, price: Floats) -> Slopes:
        """Differentiate the conditions. A price at its bound stays put."""
        game = self.game
        is_free = (price > game.low) & (price < game.high) & (not game.is_regulated)
        if game.sites is not None:
            room = np.where(is_free, game.price_span, 0.0)
            joint = self._joint(self.cost, self._own_rates(), -room, room)
            by_price, draw, charges, wear = game.sites.slopes(
                self.tariff, self.response.load_mw, joint, game.is_regulated
            )
            return Slopes([by_price], [draw], charges, wear, self.elasticity[0] @ by_price)
        passed_on = []
        for window, jacobian, by_tariff in zip(game.windows, self.jacobian, self.by_tariff):
            free = is_free[window].ravel()
            passed_on.append(np.eye(len(free)) * game.is_regulated)
            passed_on[-1][free] = -_solve(jacobian[np.ix_(free, free)], by_tariff[free])
        return Slopes(passed_on, [elasticity @ block for elasticity, block in zip(self.elasticity, passed_on)])

    def _own_rates(self) -> Floats:
        """The conditions by the tangent's own elasticities."""
        return self.response.load_mw - block_product([self.by_tariff[0].T], self.response.price - self.cost)

    def _joint(self, cost: Floats, rates: Floats, down: Floats, up: Floats) -> Conditions:
        matrices = self.jacobian[0], self.by_tariff[0], self.elasticity[0]
        return Conditions(cost, rates.ravel(), *matrices, down.ravel(), up.ravel(), self._solution)


def snapped(values: Floats, low: Floats, high: Floats, span: Floats | float) -> Floats:
    """An interior-point method stops just short of the bounds."""
    for bound in (low, high):
        values = np.where(np.abs(values - bound) < 1e-6 * span, bound, values)
    return values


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
