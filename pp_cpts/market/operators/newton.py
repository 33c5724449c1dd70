"""How the operators' prices answer a tariff: Newton's method on their first-order conditions.

This finds points at which nobody gains by a small change. `regret` asks about large ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.tangent import Tangent, conditions

NEARLY_AT_REST = 1e-2  # of the price span; such a move is worth about 0.01% of profit
_MOST_STEPS = 40
_STEPS_WITHOUT_PROGRESS = 3
_FIRST_REACH = 0.25  # of the price span
_TANGENT_ERROR = 0.05


class Settled(NamedTuple):
    response: Response
    restlessness: float  # how far prices would still move, as a share of their span; kinks keep it up
    cost: Floats  # the operators' marginal one


def settle(game: Game, tariff: Floats, tangent: Tangent, tolerance: float, start: Response | None = None) -> Settled:
    """Steps until prices would move less than `tolerance` x their span.

    They begin at the tangent's own point. With another `start`, the tangent is borrowed, and never renewed.
    """
    response, span = start or tangent.response, game.price_span
    if game.is_regulated:
        return Settled(game.respond(game.first_guess(tariff), near=response), 0.0, tariff)
    cost, has_limits = tariff + (tangent.cost - tangent.tariff), game.sites is not None and game.sites.has_limits
    reach, last_step = np.full(tariff.shape, _FIRST_REACH * span), np.zeros(tariff.shape)
    best, without_progress, last_size = Settled(response, np.inf, cost), 0, np.inf
    for _ in range(_MOST_STEPS):
        rates, weight = conditions(game, cost, response), _weights(response)
        price, new_cost = tangent.newton(tariff, response, cost, rates)
        # The tangent errs on what a change in cost does to a price that is free to follow.
        unsure = _TANGENT_ERROR * (new_cost - cost) * ((game.low < price) & (price < game.high))
        size = float(np.sqrt((weight * ((price - response.price) ** 2 + unsure**2)).sum())) / span
        if size <= tolerance:  # a limit on the draw is worth one step more
            return Settled(game.respond(price, near=response) if has_limits else response, size, new_cost)
        without_progress = 0 if size < 0.8 * best.restlessness else without_progress + 1
        if size < best.restlessness:
            best = Settled(response, size, new_cost)
        if without_progress >= _STEPS_WITHOUT_PROGRESS:
            break
        is_stale = start is None and size > 0.2 * last_size
        if is_stale:
            tangent = Tangent(game, tariff, response, cost)
        if is_stale or (np.abs(price - response.price) > reach).any():
            price, new_cost = tangent.newton(tariff, response, cost, rates, reach)
        step = price - response.price
        # A price that swings to and fro has met a bend that the tangent cannot see, and closes in on it.
        swung = (step * last_step < 0) & (np.abs(step) > 0.5 * np.abs(last_step))
        pushing = (step * last_step > 0) & (np.abs(step) >= 0.99 * reach)
        reach = np.where(
            swung,
            np.maximum(np.abs(step) / 2, 0.1 * min(size, _FIRST_REACH) * span),
            np.where(pushing, 1.5 * reach, reach),
        )
        without_progress -= bool(pushing.any() and not swung.any())
        response, cost, last_step, last_size = game.respond(price, near=response), new_cost, step, size
    return best


def _weights(response: Response) -> Floats:
    """A price counts by its load, so that nearly idle stations do not hold up the rest."""
    load_mw = response.load_mw + 1e-3 * response.load_mw.mean() + 1e-300
    return load_mw / load_mw.sum()
