"""How the operators' prices answer a tariff: Newton's method on their first-order conditions.

This finds points at which nobody gains by a small change. `regret` asks about large ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import GAP, Game
from pp_cpts.market.operators.tangent import Tangent, conditions, tangent_near

LARGEST_RESIDUAL = 1e-2  # of a point that counts as an equilibrium; such a move is worth about 0.01% of profit
_TANGENT_ERROR = 0.05


class Caution(NamedTuple):
    first_reach: float  # of the price span
    steps_without_progress: int
    most_steps: int


# Bounds may be far wider than the range in which drivers answer, and then bold steps only swing to and fro.
_BOLD, _CAUTIOUS = Caution(0.25, 3, 40), Caution(0.02, 20, 100)


class PriceEquilibrium(NamedTuple):
    response: Response
    residual: float  # how far prices would still move, as a share of their span; kinks keep it up
    tangent: Tangent  # moved here, with the operators' marginal costs


def price_equilibrium(
    tangent: Tangent, tariff: Floats, tolerance: float, caution: Caution = _BOLD, *, final_gap: float = GAP
) -> PriceEquilibrium:
    """Steps from the tangent's point, until the residual is within the tolerance."""
    game, response, span, gap = tangent.game, tangent.response, tangent.game.price_span, final_gap
    cost, (low, high) = tariff + (tangent.cost - tangent.tariff), game.bounds(tariff)
    if not game.movers(tariff):
        response = response if np.array_equal(response.price, low) else game.respond(low, final_gap, response)
        return PriceEquilibrium(response, 0.0, tangent.moved(tariff, response, cost))
    reach, last_step = np.full(tariff.shape, caution.first_reach * span), np.zeros(tariff.shape)
    best, without_progress, last_size = (np.inf, response, cost, gap), 0, np.inf
    for _ in range(caution.most_steps):
        rates, weight = conditions(game, tariff, cost, response), _weights(response)
        price, new_cost = tangent.newton(tariff, response, cost, rates)
        # The tangent errs on what a change in cost does to a price that is free to follow.
        unsure = np.where((low < price) & (price < high), _TANGENT_ERROR * (new_cost - cost), 0)
        size = float(np.sqrt((weight * ((price - response.price) ** 2 + unsure**2)).sum())) / span
        if size <= tolerance and gap <= max(final_gap, tolerance):  # a limit on the draw is worth one step more
            best = (
                size,
                game.respond(price, final_gap, response) if game.sites.has_limits else response,
                new_cost,
                final_gap,
            )
            break
        without_progress = 0 if size < 0.8 * best[0] else without_progress + 1
        if size < best[0]:
            best = size, response, new_cost, gap
        if without_progress >= caution.steps_without_progress:
            break
        if is_stale := size > 0.2 * last_size:
            tangent = tangent.renewed(tariff, response, cost)
        if is_stale or (np.abs(price - response.price) > reach).any():
            price, new_cost = tangent.newton(tariff, response, cost, rates, reach)
        step = price - response.price
        # A price that swings to and fro has met a kink that the tangent cannot see, and closes in on it.
        swung = (step * last_step < 0) & (np.abs(step) > 0.5 * np.abs(last_step))
        pushing = (step * last_step > 0) & (np.abs(step) >= 0.99 * reach)
        shorter = np.maximum(np.abs(step) / 2, 0.1 * min(size, caution.first_reach) * span)
        reach = np.where(swung, shorter, np.where(pushing, 1.5 * reach, reach))
        if pushing.any() and not swung.any():
            without_progress -= 1
        # Far from the answer the queues need not be exact, since the next step moves them anyway.
        gap = max(min(0.1 * size + 10 * size**2 if size > 100 * tolerance else 0, game.demand.loosest_gap), final_gap)
        response, cost, last_step, last_size = game.respond(price, gap, response), new_cost, step, size
    residual, response, cost, gap = best
    response = response if gap == final_gap else game.respond(response.price, final_gap, response)
    return PriceEquilibrium(response, residual, tangent.moved(tariff, response, cost))


class Stage(NamedTuple):
    game: Game
    tolerance: float
    smoothing: float = 0.0  # of its sites

    def with_sites(self, sites: Sites) -> Stage:
        game = replace(self.game, sites=sites)
        return self._replace(game=game.with_smooth_sites(self.smoothing) if self.smoothing else game)


def continuation(stages: Sequence[Stage], tariff: Floats, near: Response) -> PriceEquilibrium:
    """From the smoothest game to the true one, each from the last one's answer."""
    for game, tolerance, _ in stages:
        found = price_equilibrium(start := tangent_near(game, tariff, near), tariff, tolerance)
        if found.residual > LARGEST_RESIDUAL and game is stages[0].game:
            found = price_equilibrium(start, tariff, tolerance, _CAUTIOUS)
        elif found.residual > LARGEST_RESIDUAL:
            found = PriceEquilibrium(start.response, found.residual, start)  # lost among kinks, so the guess is better
        near = found.response
    return found


def _weights(response: Response) -> Floats:
    """A price counts by its load, so that nearly idle stations do not hold up the rest."""
    load_mw = response.load_mw + 1e-3 * response.load_mw.mean() + 1e-300
    return load_mw / load_mw.sum()
