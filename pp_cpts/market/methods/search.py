"""The search. Kinks make drivers hard to optimise against, so it works on a smooth stand-in and ends on the truth:

    smooth: multi-start and climb -> sharpen, warm -> settle on the true model -> let operators play -> check

With a `ChargingChoice` the stand-in is the model itself at fixed road costs, and sharpening falls away.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pp_cpts._budget import OutOfTime
from pp_cpts._checks import Floats
from pp_cpts._tasks import Lost, completed
from pp_cpts.market.dso.climb import Climb, Market, climb
from pp_cpts.market.dso.starts import hop, scattered_starts, surveyed_start
from pp_cpts.market.dso.step import Point
from pp_cpts.market.effort import SEARCHED_PAIRS, Effort
from pp_cpts.market.methods import dlmp
from pp_cpts.market.methods.record import Outcome, Record
from pp_cpts.market.operators.game import SHARP, SMOOTH
from pp_cpts.market.operators.newton import NEARLY_AT_REST
from pp_cpts.market.operators.play import play
from pp_cpts.market.operators.regret import Regret, measure_regret
from pp_cpts.traffic.threads import in_parallel

_SEARCH_TIME_SHARE = 0.6  # of a time limit; the rest is for settling and checking the answer
_NEGLIGIBLE_REGRET = 0.1  # of the tolerated one
_WARM_RADIUS = 0.1  # of the tariff span
_WEAR_PER_SMOOTHING = 15.0  # a battery then needs a spread of 5% of the price span to reach full power, later 0.6%

Improve = Callable[[Market, Point, int], Point]  # a better point of a market, within so many steps


@dataclass
class Search:
    truth: Market
    start: Point  # of the true market, at the first or only tariff
    record: Record
    effort: Effort
    tolerance: float
    seed: int
    executor: Executor | None
    marginal_per_mw: Floats | None = None  # of the best climb so far
    cap_share: Floats | float = 0.0

    def __post_init__(self) -> None:
        self.truth = replace(self.truth, borrows_tangents=not self.effort.true_steps)

    def optimal(self) -> None:
        record, smooth = self.record, self._stand_in(SMOOTH)
        flat = self._first_answer(smooth, "flat")
        with self.truth.game.budget.only(_SEARCH_TIME_SHARE):
            try:
                self._multi_start(smooth, flat)
            except OutOfTime:
                record.stop_early()
        # The flat tariff is only there to compare with, so it is settled beside the best, on a copy of the traffic.
        aside = replace(self, truth=replace(self.truth, game=self.truth.game.fork()))
        parts = [partial(self._finish, record.answer.point, self._climb), partial(aside._only_played, flat)]
        top, record.flat = in_parallel(lambda part: part(), parts, self.truth.game.is_worth_threads)
        self.truth.game.demand.n_solves += aside.truth.game.demand.n_solves
        best = self._best_on_the_way(record.flat, top)
        record.answer = top if best is top else self._checked(best.point)

    def fixed(self) -> None:
        self.record.answer = self._finish(self._first_answer(self._stand_in(SMOOTH), "operators"), _stay)

    def dlmp(self) -> None:
        smooth = self._stand_in(SMOOTH)
        point = self._clear(smooth, self._first_answer(smooth, "dlmp"), self.effort.steps)
        self.record.answer = self._finish(point, self._clear)

    def _stand_in(self, smoothing: float) -> Market:
        game = self.truth.game.smoothed(self.start.response, smoothing, SEARCHED_PAIRS)
        market = replace(self.truth, game=game, borrows_tangents=False)
        if game.sites is not None:
            sites = game.sites.smoothed(_WEAR_PER_SMOOTHING * smoothing**2 * game.price_span)
            market = replace(market, game=replace(game, sites=sites))
        if game.sites is not None or self.truth.game.demand.has_kinks:  # then a finer search would be wasted
            market = replace(market, precision=smoothing**2 / 10)
        return market

    def _first_answer(self, market: Market, stage: str) -> Point:
        point = market.answer(self.start.tariff, self.start)[0]
        self.record.keep(stage, [point])
        return point

    def _multi_start(self, market: Market, flat: Point) -> None:
        """Climb from the flat tariff and from others, and hop from the best top for as long as that pays."""
        self.record.announce("improving tariffs")
        first, starts = Climb([flat]), []
        climb(market, first, min(self.effort.hops, 1))  # one step tells the marginal costs, with congestion
        if first.marginal_per_mw is not None:
            starts.append(surveyed_start(market, flat, first.marginal_per_mw))
        self._climb_from(market, [first, *starts, *scattered_starts(market.dso.space, self.effort.scattered_starts)])
        for _ in range(self.effort.hops):
            top = self.record.answer.point
            if self.marginal_per_mw is not None and (tariff := hop(market, top, self.marginal_per_mw)) is not None:
                self._climb_from(market, [tariff])
            if self.record.answer.point is top:
                return

    def _climb_from(self, market: Market, starts: list[Climb | Floats]) -> None:
        """Keep the best top, if it beats the answer so far."""
        tasks = [(market, self.record.answer.point, start, self.effort.steps) for start in starts]
        if self.executor is None:
            climbs = in_parallel(lambda task: _climb_alone(*task), tasks, market.game.is_worth_threads)
        else:
            ended = dict(completed(self.executor, _climb_alone, tasks, market.game.budget))
            climbs = [found for _, found in sorted(ended.items()) if not isinstance(found, Lost)]
            for lost in (found for found in ended.values() if isinstance(found, Lost)):
                self.record.stop_early(lost.cause)
        for found in climbs:
            self.record.solver_failed(found.failure)
            if found.points and found.top.merit > self.record.answer.point.merit + market.least_gain:
                self.record.keep("climb", found.points)
                self.marginal_per_mw, self.cap_share = found.marginal_per_mw, found.cap_share
            elif self.marginal_per_mw is None:
                self.marginal_per_mw = found.marginal_per_mw
        market.game.budget.check()

    def _climb(self, market: Market, point: Point, most_steps: int) -> Point:
        sites, span = market.game.sites, market.dso.space.span
        radius = min(2 * sites.wear_per_mwh / span, _WARM_RADIUS) if sites else _WARM_RADIUS
        top = self._climb_on(market, point, most_steps, radius)
        # A stand-in for kinked drivers may rank the hills wrongly, so the truth is asked too.
        for _ in range(self.effort.hops * (market is self.truth and market.game.demand.has_kinks and most_steps > 0)):
            if self.marginal_per_mw is None or (tariff := hop(market, top, self.marginal_per_mw)) is None:
                break
            other, restlessness = market.answer(tariff, top)
            if restlessness > market.precision:
                break
            if (other := self._climb_on(market, other, most_steps)).merit < top.merit + market.least_gain:
                break
            top = other
        self.record.keep("refine", [top] * (top is not point))
        return top

    def _climb_on(self, market: Market, point: Point, most_steps: int, radius: float = _WARM_RADIUS) -> Point:
        found = Climb(deque([point], 1), self.marginal_per_mw, cap_share=self.cap_share, radius=radius)
        climb(market, found, most_steps)
        self.record.solver_failed(found.failure)
        self.marginal_per_mw = found.marginal_per_mw
        return found.top

    def _clear(self, market: Market, point: Point, most_steps: int) -> Point:
        return dlmp.clear(market, point, most_steps, self.record)

    def _finish(self, point: Point, improve: Improve) -> Outcome:
        """Carry a point of the smooth stand-in over to the true model, and check it there."""
        stand_in, point = self._sharpened(point, improve)
        self.record.answer = outcome = self._checked(self._on_truth(point, improve))
        # The true loads may differ from the stand-in's. Where they break a limit, the DSO aims anew for them.
        for _ in range(self.effort.repairs * (improve is not _stay)):
            if outcome.violation_mwh <= max(2 * point.bill.violation_mwh, 1e-6):
                break
            corrected = replace(stand_in, offset_mw=outcome.heaviest_mw - point.schedule.draw_mw)
            point = improve(corrected, corrected.answer(point.tariff, point)[0], self.effort.steps)
            self.record.answer = outcome = max(outcome, self._checked(self._on_truth(point, improve)), key=_sure_merit)
        return outcome

    def _sharpened(self, point: Point, improve: Improve) -> tuple[Market, Point]:
        stand_in = self._stand_in(SHARP)
        if self.truth.borrows_tangents or stand_in.game.sites is not None:
            point = improve(stand_in, stand_in.answer(point.tariff, point)[0], self.effort.steps)
        return stand_in, point

    def _on_truth(self, guess: Point, improve: Improve) -> Point:
        self.record.announce("settling on the true model")
        point, restlessness = self.truth.answer(guess.tariff, guess)
        if restlessness <= NEARLY_AT_REST:
            return improve(self.truth, point, self.effort.true_steps)
        # Newton's method has lost itself among the kinks, and the stand-in's prices are the better guess.
        return self.truth.at_prices(guess.tariff, guess.response.price, point)

    def _only_played(self, point: Point) -> Outcome:
        """From a point of a stand-in, without the check that an answer gets."""
        return self._played(self._on_truth(self._sharpened(point, _stay)[1], _stay))

    def _played(self, point: Point, regret: Regret | None = None) -> Outcome:
        truth, tariff, looks = self.truth, point.tariff, self.effort.in_play
        responses, is_cycle = play(
            truth.game, tariff, point.response, regret, self.tolerance, looks, self.effort.rounds, self.seed
        )
        points = [
            point if moved is point.response else truth.dispatched(tariff, moved, point.bill) for moved in responses
        ]
        if is_cycle:
            return Outcome(point, points)
        is_exact = points[0] is point or truth.game.demand.has_kinks
        return Outcome(points[0] if is_exact else truth.answer(tariff, points[0])[0])

    def _checked(self, point: Point) -> Outcome:
        """Every point that may be returned gets a fresh search. Where that finds a gain, operators play on."""
        truth, promised_merit = self.truth, point.merit
        tried: list[tuple[Point, Regret]] = []
        cycle: list[Point] = []
        for _ in range(self.effort.checks):
            self.record.announce("checking the equilibrium")
            point, regret = self._measured(point, self.effort.jumps * (not tried))
            if regret.share.max() <= self.tolerance:
                return Outcome(point, [], replace(regret, deviations=[]), promised_merit)  # they hold much memory
            tried.append((point, regret))
            if cycle:
                break
            self.record.announce("following best responses")
            outcome = self._played(point, regret)
            point, cycle = outcome.point, outcome.cycle
            if cycle and truth.borrows_tangents:
                break
            if cycle:  # its middle has less regret, and may even be within the tolerance
                point = truth.at_prices(point.tariff, np.mean([moved.response.price for moved in cycle], axis=0), point)
        cycle = cycle or [point, *(left for left, _ in tried)]
        point, regret = min(tried, key=lambda pair: pair[1].share.max())
        return Outcome(point, cycle, regret, promised_merit)

    def _measured(self, point: Point, jumps: int) -> tuple[Point, Regret]:
        """Newton's method stays on one hill. Started from the largest gain found, it may reach a truer equilibrium."""
        truth, tariff, looks = self.truth, point.tariff, self.effort.in_check
        regret = measure_regret(truth.game, tariff, point.response, looks, self.seed)
        for _ in range(jumps):
            if regret.share.max() <= _NEGLIGIBLE_REGRET * self.tolerance:
                break
            moved = truth.dispatched(tariff, regret.deviations[regret.share.argmax()], point.bill)
            other, restlessness = truth.answer(tariff, moved)
            if restlessness > NEARLY_AT_REST:
                break
            other_regret = measure_regret(truth.game, tariff, other.response, looks, self.seed)
            if other_regret.share.max() >= 0.9 * regret.share.max():
                break
            point, regret = other, other_regret
        return point, regret

    def _best_on_the_way(self, flat: Outcome, top: Outcome) -> Outcome:
        """Where operators leave the equilibrium that the climb followed, a tariff part of the way may still hold."""
        best, near, far = max(top, flat, key=_sure_merit), 0.0, 1.0
        lost, promised = (top.promised_merit - outcome.sure_merit for outcome in (top, flat))
        if flat.cycle or lost <= max(0.2 * promised, self.truth.least_gain):
            return best
        stand_in = self._stand_in(SHARP)
        for _ in range(self.effort.repairs):
            share = (near + far) / 2
            tariff = flat.point.tariff + share * (top.point.tariff - flat.point.tariff)
            trial = self._played(self._on_truth(stand_in.answer(tariff, flat.point)[0], _stay))
            near, far = (share, far) if trial.sure_merit > best.sure_merit else (near, share)
            best = max(best, trial, key=_sure_merit)
        return best


def _sure_merit(outcome: Outcome) -> float:
    return outcome.sure_merit


def _stay(market: Market, point: Point, most_steps: int) -> Point:
    return point


def _climb_alone(market: Market, near: Point, start: Climb | Floats, most_steps: int) -> Climb:
    """From a tariff, or on with a climb. On its own copy of the stand-in, it ends the same wherever it runs."""
    market, found = replace(market, game=market.game.fork()), start if isinstance(start, Climb) else Climb([])
    with contextlib.suppress(OutOfTime):
        if not isinstance(start, Climb):
            found.points.append(market.answer(start, near)[0])
        climb(market, found, most_steps)
    return found
