"""How the operators' prices answer a tariff: Newton's method on their first-order conditions.

The tangent is kept for as long as the steps shrink quickly, each price has a limit of its own on its step, and the
traffic is solved only as exactly as the next step needs. A game with kinks is reached by continuation, through
smoother ones.

This finds points at which nobody gains by a small change. `regret` asks about large ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import TINY
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import GAP, Game
from pp_cpts.market.operators.tangent import Tangent, profit_slopes, tangent_near

LARGEST_RESIDUAL = 1e-2  # of a point that counts as an equilibrium; such a move is worth about 0.01% of profit
_TANGENT_ERROR = 0.05  # of a change in cost: by so much the tangent may err on the price that follows it
_IDLE_WEIGHT = 1e-3  # of the mean load: the least with which a price counts in the residual
_PROGRESS = 0.8  # a residual below this share of the best one is progress
_QUICK_FALL = 0.2  # the tangent is kept while each residual is at most this share of the last

# The reach, which limits each price's step.
_SWING = 0.5  # of its last step: a price that returns by more is swinging
_AT_REACH = 0.99
_REACH_GROWTH = 1.5
_LEAST_REACH = 0.1  # of the residual


class Caution(NamedTuple):
    """How far Newton's method steps at first, and when it gives up."""

    first_reach: float  # of the price span
    steps_without_progress: int
    most_steps: int


_BOLD = Caution(first_reach=0.25, steps_without_progress=3, most_steps=40)
# Bounds may be far wider than the range in which drivers answer, and then bold steps only swing to and fro.
_CAUTIOUS = Caution(first_reach=0.02, steps_without_progress=20, most_steps=100)


class PriceEquilibrium(NamedTuple):
    """The point at which Newton's method ended."""

    response: Response
    residual: float  # how far prices would still move, as a share of their span; kinks keep it up
    tangent: Tangent  # moved here, with the operators' marginal costs


class _Candidate(NamedTuple):
    residual: float
    response: Response
    cost: Floats
    gap: float  # to which the response's traffic was solved


def price_equilibrium(
    tangent: Tangent, tariff: Floats, tolerance: float, caution: Caution = _BOLD, *, final_gap: float = GAP
) -> PriceEquilibrium:
    """Step from the tangent's point until the residual is within the tolerance. Failing that, return the best point.

    The traffic of the point returned is solved to `final_gap`.
    """
    game = tangent.game
    response = tangent.response
    cost = tariff + (tangent.cost - tangent.tariff)
    if not game.movers(tariff):
        fixed_price, _ = game.bounds(tariff)
        if not np.array_equal(response.price, fixed_price):
            response = game.respond(fixed_price, final_gap, response)
        return PriceEquilibrium(response, 0.0, tangent.moved(tariff, response, cost))

    reach = _PriceReach(tariff.shape, caution.first_reach, game.price_span)
    gap = final_gap
    best = _Candidate(np.inf, response, cost, gap)
    last_residual = np.inf
    without_progress = 0
    for _ in range(caution.most_steps):
        slopes = profit_slopes(game, tariff, cost, response)
        price, new_cost = tangent.newton(tariff, response, cost, slopes)
        residual = _residual(game, tariff, response, price, cost_change=new_cost - cost)
        if residual <= tolerance and gap <= max(final_gap, tolerance):
            if game.sites.has_limits:  # the last step is what puts the draw exactly on its limit
                response = game.respond(price, final_gap, response)
            best = _Candidate(residual, response, new_cost, final_gap)
            break
        without_progress = 0 if residual < _PROGRESS * best.residual else without_progress + 1
        if residual < best.residual:
            best = _Candidate(residual, response, new_cost, gap)
        if without_progress >= caution.steps_without_progress:
            break

        is_stale = residual > _QUICK_FALL * last_residual
        if is_stale:
            tangent = tangent.renewed(tariff, response, cost)
        if is_stale or (np.abs(price - response.price) > reach.by_price).any():
            price, new_cost = tangent.newton(tariff, response, cost, slopes, reach.by_price)
        is_under_way = reach.adapt(price - response.price, residual)
        if is_under_way:
            without_progress -= 1
        gap = max(min(_sufficient_gap(residual, tolerance), game.demand.loosest_gap), final_gap)
        response = game.respond(price, gap, response)
        cost = new_cost
        last_residual = residual

    response = best.response
    if best.gap != final_gap:
        response = game.respond(response.price, final_gap, response)
    return PriceEquilibrium(response, best.residual, tangent.moved(tariff, response, best.cost))


def _residual(game: Game, tariff: Floats, response: Response, new_price: Floats, cost_change: Floats) -> float:
    """Return the root mean square of a Newton step, as a share of the price span.

    A price counts by its load, so that nearly idle stations do not hold up the rest.
    """
    low, high = game.bounds(tariff)
    is_free = (low < new_price) & (new_price < high)
    uncertainty = np.where(is_free, _TANGENT_ERROR * cost_change, 0)
    load_mw = response.load_mw + _IDLE_WEIGHT * response.load_mw.mean() + TINY
    squares = (new_price - response.price) ** 2 + uncertainty**2
    return float(np.sqrt((load_mw / load_mw.sum() * squares).sum())) / game.price_span


def _sufficient_gap(residual: float, tolerance: float) -> float:
    """Return the traffic gap for an inexact Newton step. Far from the answer, the next step moves the queues anyway."""
    is_far = residual > 100 * tolerance
    return 0.1 * residual + 10 * residual**2 if is_far else 0.0


class _PriceReach:
    """How far each price may move in one step: a trust region with a radius for each."""

    def __init__(self, shape: tuple[int, ...], first_share: float, price_span: float) -> None:
        self.by_price = np.full(shape, first_share * price_span)
        self._first_share = first_share
        self._price_span = price_span
        self._last_step = np.zeros(shape)

    def adapt(self, step: Floats, residual: float) -> bool:
        """Learn from a step. Return whether the prices are just under way: some are held back, and none swings."""
        length = np.abs(step)
        # A price that swings to and fro has met a kink that the tangent cannot see, and closes in on it.
        has_swung = (step * self._last_step < 0) & (length > _SWING * np.abs(self._last_step))
        is_held_back = (step * self._last_step > 0) & (length >= _AT_REACH * self.by_price)
        shorter = np.maximum(length / 2, _LEAST_REACH * min(residual, self._first_share) * self._price_span)
        longer = np.where(is_held_back, _REACH_GROWTH * self.by_price, self.by_price)
        self.by_price = np.where(has_swung, shorter, longer)
        self._last_step = step
        return bool(is_held_back.any() and not has_swung.any())


class Stage(NamedTuple):
    """One game of a continuation, with the tolerance to which it is solved."""

    game: Game
    tolerance: float
    smoothing: float = 0.0  # of its sites

    def with_sites(self, sites: Sites) -> Stage:
        game = replace(self.game, sites=sites)
        return self._replace(game=game.with_smooth_sites(self.smoothing) if self.smoothing else game)


def continuation(stages: Sequence[Stage], tariff: Floats, near: Response) -> PriceEquilibrium:
    """Solve the stages in turn, from the smoothest game to the true one. Each starts from the last one's prices."""
    for game, tolerance, _ in stages:
        start = tangent_near(game, tariff, near)
        found = price_equilibrium(start, tariff, tolerance)
        if found.residual > LARGEST_RESIDUAL:
            if game is stages[0].game:
                found = price_equilibrium(start, tariff, tolerance, _CAUTIOUS)
            else:  # it got lost among kinks, so the smoother game's prices are the better guess
                found = PriceEquilibrium(start.response, found.residual, start)
        near = found.response
    return found
