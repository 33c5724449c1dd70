"""Whether prices are an equilibrium, and what operators do if they are not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL
from pp_cpts.market.operators.play import play
from pp_cpts.market.operators.regret import Regret, measure_regret
from pp_cpts.market.progress import Answer, Progress

_NEGLIGIBLE_REGRET = 0.1  # of the tolerated one


def verified(market: Compiled, point: Point, progress: Progress) -> Answer:
    """Every point that may be returned gets a fresh search for regret. Where that finds a gain, operators play on."""
    truth, tried, cycle = market.truth, list[tuple[Point, Regret]](), list[Point]()
    for _ in range(market.effort.checks):
        progress.announce("checking the equilibrium")
        regret = regret_at(market, point)
        if not tried:
            point, regret = _restarted(market, point, regret)
        if regret.share.max() <= market.options.regret_tolerance:
            return Answer(point, [], replace(regret, deviations=[]))  # they hold much memory
        tried.append((point, regret))
        if cycle:
            break
        progress.announce("following best responses")
        answer = played(market, point, regret)
        point, cycle = answer.point, answer.cycle
        if cycle and not truth.most_steps:
            break
        if cycle:  # its middle has less regret, and may even be within the tolerance
            middle = np.mean([moved.response.price for moved in cycle], axis=0)
            point = truth.at(point.tariff, truth.game.respond(middle, near=point.response), point.grid)
    cycle = cycle or [point, *(left for left, _ in tried)]
    point, regret = min(tried, key=lambda pair: pair[1].share.max())
    return Answer(point, cycle, regret)


def regret_at(market: Compiled, point: Point) -> Regret:
    return measure_regret(
        market.truth.game, point.tariff, point.response, market.effort.in_check, int(market.options.seed)
    )


def played(market: Compiled, point: Point, regret: Regret | None = None) -> Answer:
    """Where best responses lead from a point."""
    truth, options = market.truth, market.options
    responses, is_cycle = play(
        truth.game, point.tariff, point.response, regret, options.regret_tolerance, market.effort, int(options.seed)
    )
    points = [point if moved is point.response else truth.at(point.tariff, moved, point.grid) for moved in responses]
    if is_cycle:
        return Answer(point, points)
    # Among kinks, Newton's method would only lead back to where play began.
    is_final = points[0] is point or market.drivers.has_kinks
    return Answer(points[0] if is_final else truth.evaluate(point.tariff, points[0]))


def _restarted(market: Compiled, point: Point, regret: Regret) -> tuple[Point, Regret]:
    """Newton's method keeps to one local optimum. From the largest gain found, it may reach a truer equilibrium."""
    truth = market.truth
    for _ in range(market.effort.price_restarts):
        if regret.share.max() <= _NEGLIGIBLE_REGRET * market.options.regret_tolerance:
            break
        other = truth.evaluate(point.tariff, replace(point, response=regret.deviations[regret.share.argmax()]))
        if (
            other.residual > LARGEST_RESIDUAL
            or (less := regret_at(market, other)).share.max() >= 0.9 * regret.share.max()
        ):
            break
        point, regret = other, less
    return point, regret
