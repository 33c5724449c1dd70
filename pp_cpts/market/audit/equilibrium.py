"""Whether the operators' prices are a Nash equilibrium, and what they do if not.

Newton's method ensures only that no small change pays. So every point that may be returned gets a fresh search for
regret. If a large change pays, Newton's method restarts from it. If that does not help, the operators take turns with
best responses, until they rest at a point that is checked in its turn, or cycle.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL
from pp_cpts.market.operators.play import play
from pp_cpts.market.operators.regret import Regret, measure_regret
from pp_cpts.market.progress import Answer, Progress

_NEGLIGIBLE_REGRET = 0.1  # of the tolerated one
_LESS_REGRET = 0.9  # a restart counts if it leaves less than this share of the regret


class _Checked(NamedTuple):
    point: Point
    regret: Regret


def verified(market: Compiled, point: Point, progress: Progress) -> Answer:
    """Return an equilibrium at the point's tariff. Failing that, return the point of least regret, with the cycle."""
    failed: list[_Checked] = []
    cycle: list[Point] = []
    for _ in range(market.effort.checks):
        progress.announce("checking the equilibrium")
        regret = regret_at(market, point)
        if not failed:
            point, regret = _restart_from_deviations(market, point, regret)
        if regret.share.max() <= market.options.regret_tolerance:
            return Answer(point, regret=replace(regret, deviations=[]))  # the deviations hold much memory
        failed.append(_Checked(point, regret))
        if cycle:  # the point was its middle
            break
        progress.announce("following best responses")
        after_play = follow_best_responses(market, point, regret)
        point = after_play.point
        cycle = after_play.cycle
        if cycle:
            if not market.truth.most_steps:  # the road is too large for a further check
                break
            point = _middle_of(market, cycle, point)
    closest = min(failed, key=lambda checked: checked.regret.share.max())
    # If play only kept resting at points that failed their check, those stand for the cycle.
    cycle = cycle or [point, *(checked.point for checked in failed)]
    return Answer(closest.point, cycle, closest.regret)


def regret_at(market: Compiled, point: Point) -> Regret:
    seed = int(market.options.seed)
    return measure_regret(market.truth.game, point.tariff, point.response, market.effort.in_check, seed)


def follow_best_responses(market: Compiled, point: Point, regret: Regret | None = None) -> Answer:
    """Return where the operators come to rest by taking turns from a point, or that point with their cycle."""
    truth = market.truth
    responses, is_cycle = play(
        truth.game,
        point.tariff,
        point.response,
        regret,
        tolerance=market.options.regret_tolerance,
        effort=market.effort,
        seed=int(market.options.seed),
    )
    points = [point if moved is point.response else truth.at(point.tariff, moved, point.grid) for moved in responses]
    if is_cycle:
        return Answer(point, cycle=points)
    (at_rest,) = points
    # Newton's method makes the prices exact. Among kinks, it would only lead back to where play began.
    if at_rest is point or market.drivers.has_kinks:
        return Answer(at_rest)
    return Answer(truth.evaluate(point.tariff, near=at_rest))


def _middle_of(market: Compiled, cycle: list[Point], near: Point) -> Point:
    """Return the point at a cycle's mean prices. It has less regret, and may even be within the tolerance."""
    mean_price = np.mean([point.response.price for point in cycle], axis=0)
    response = market.truth.game.respond(mean_price, near=near.response)
    return market.truth.at(near.tariff, response, near.grid)


def _restart_from_deviations(market: Compiled, point: Point, regret: Regret) -> _Checked:
    """Restart Newton's method, which keeps to one local optimum, from the best deviation while that lessens regret."""
    for _ in range(market.effort.price_restarts):
        if regret.share.max() <= _NEGLIGIBLE_REGRET * market.options.regret_tolerance:
            break
        deviation = regret.deviations[regret.share.argmax()]
        restarted = market.truth.evaluate(point.tariff, near=replace(point, response=deviation))
        if restarted.residual > LARGEST_RESIDUAL:
            break
        new_regret = regret_at(market, restarted)
        if new_regret.share.max() >= _LESS_REGRET * regret.share.max():
            break
        point = restarted
        regret = new_regret
    return _Checked(point, regret)
