"""The gradient method: exact elasticities, a multi-start for the DSO, and a check of the answer."""

from __future__ import annotations

import contextlib
import copy
from concurrent.futures import Executor, wait
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from pp_cpts._budget import OutOfTime
from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.climb import Climb, PredictedMarket, TrueMarket, WaryMarket, assess_response, climb
from pp_cpts.market.dso.starts import block_starts, is_near, neighbour_starts, promising_tariffs
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.dso.supply import LinearSupply
from pp_cpts.market.methods.dlmp import next_dlmp
from pp_cpts.market.methods.record import Record
from pp_cpts.market.operators.equilibrium import SETTLED, checked_points
from pp_cpts.market.operators.game import SMALL_WORK, Game
from pp_cpts.market.operators.reaction import Tangent, settle
from pp_cpts.market.operators.regret import Regret

_SEARCH_TIME_SHARE = 0.7  # of a time limit; the rest is for checking the answer
_TIGHT = 0.01  # of the tolerated regret; an answer this clean is preferred to a slightly better one
_SLIGHTLY = 5e-4  # of the money scale
_DLMP_ROUNDS = 30


@dataclass(frozen=True)
class _Checked:
    point: Point
    regret: Regret

    @property
    def share(self) -> float:
        return float(self.regret.share().max())


class GradientMethod:
    def __init__(
        self,
        game: Game,
        dso: Dso,
        record: Record,
        regret_tolerance: float,
        effort: float,
        seed: int,
        executor: Executor | None,
    ) -> None:
        self._game, self._dso, self._record = game, dso, record
        self._tolerance, self._effort, self._seed, self._executor = regret_tolerance, effort, seed, executor
        # Large models get fewer and rougher climbs. Counts, not clocks, keep the answer repeatable.
        self._is_small = game.demand.work_per_solve < SMALL_WORK
        work = game.demand.work_per_solve + dso.supply.work_per_bill
        self._precision = 1e-6 if self._is_small else 3e-4
        self._most_steps = 30 if work < SMALL_WORK else 8
        self._means = effort / work

    def fixed(self, tariff: Floats, start: Response) -> None:
        self._choose([self._check(self._settled(tariff, start, "operators"))])

    def dlmp(self, tariff: Floats, start: Response) -> None:
        game, record = self._game, self._record
        for _ in range(3):
            point = self._settled(tariff, start, "dlmp")
            for _ in range(_DLMP_ROUNDS if self._is_small else 6):
                tangent = self._tangent(point)
                tariff = next_dlmp(game, self._dso, point, tangent.slopes(point.reaction.price).load)
                if moved := not self._same_tariff(tariff, point):
                    point = assess_response(game, self._dso, tariff, settle(game, tariff, tangent, self._precision))
                    record.answer, record.regret = point, None
                    record.log("dlmp", point)
                else:
                    break
            checked = self._check(point)
            self._choose([checked])
            start, tariff = checked.regret.response, checked.point.reaction.tariff
            if np.allclose(start.price, point.reaction.price, rtol=1e-4) or record.cycling:
                break
        if moved or not self._same_tariff(next_dlmp(game, self._dso, checked.point), checked.point, 100):
            record.shortcoming = "the tariffs did not settle on the DLMPs of the load that they cause"

    def optimal(self, start: Response) -> None:
        flat = self._settled(self._dso.space.flat(), start, "flat")
        tops: list[Point] = [flat]
        checked: list[_Checked] = []
        with self._game.budget.only(_SEARCH_TIME_SHARE):
            try:
                # If operators cycle even here, a long search through their equilibria would mean little.
                if self._is_small:
                    checked.append(self._check(flat))
                    tops[0] = checked[0].point
                    self._choose(checked)
                self._search(tops, thorough=not checked or checked[0].share <= self._tolerance)
            except OutOfTime:
                self._record.stop_early()
        self._verify(tops, checked)

    def _same_tariff(self, tariff: Floats, point: Point, slack: float = 1) -> bool:
        return bool(np.abs(tariff - point.reaction.tariff).max() < 3 * slack * self._precision * np.abs(tariff).max())

    def _settled(self, tariff: Floats, start: Response, stage: str) -> Point:
        game = self._game
        response = settle(game, tariff, Tangent(game, tariff, start), SETTLED if self._is_small else self._precision)
        self._record.answer = point = assess_response(game, self._dso, tariff, response)
        self._record.regret = None
        self._record.log(stage, point)
        return point

    def _tangent(self, point: Point) -> Tangent:
        assert point.reaction.response is not None
        return Tangent(self._game, point.reaction.tariff, point.reaction.response)

    def _search(self, tops: list[Point], *, thorough: bool) -> None:
        """Add the tops of the DSO's hills to `tops`."""
        space = self._dso.space
        if not thorough:
            self._most_steps, self._precision = 4, 1e-3
        (best,) = self._climb_all([tops[0].reaction.tariff], self._tangent(tops[0]), tops)
        n_rounds = int(np.clip(np.ceil(4 * self._means), 1, 20)) if thorough and self._effort > 0 else 0
        n_predicted = int(np.clip(50 * self._effort * min(1, 30 / np.prod(space.shape)), 4, 2000))
        n_true = int(np.clip(5 * self._means, 1, 50))
        tried = [best.top.reaction.tariff]
        for number in range(n_rounds):
            if best.marginal_per_mw is None:
                return
            self._record.announce("choosing starts")
            here, tangent = best.top.reaction, self._tangent(best.top)
            supply = LinearSupply(here.load_mw, best.top.bill, best.marginal_per_mw)
            market = PredictedMarket(self._dso.supplied_by(supply), tangent)
            starts = block_starts(space) if number == 0 else neighbour_starts(space, here.tariff)
            chosen: list[Floats] = []
            for point in sorted(promising_tariffs(market, starts, n_predicted), key=lambda point: -point.merit):
                if len(chosen) < n_true and not is_near(space, point.reaction.tariff, tried + chosen):
                    chosen.append(point.reaction.tariff)
            climbs = self._climb_all(chosen, tangent, tops)
            tried += chosen + [found.top.reaction.tariff for found in climbs]
            before, best = best, max([best, *climbs], key=lambda found: found.top.merit)
            if number > 0 and best.top.merit < before.top.merit + self._precision * self._dso.money_scale:
                return

    def _climb_all(self, tariffs: list[Floats], tangent: Tangent, tops: list[Point]) -> list[Climb]:
        game, record = self._game, self._record
        record.announce("improving tariffs")
        options = (self._most_steps, self._precision)
        if self._executor is None:
            outcomes = (_climb_from(game, self._dso, tangent, tariff, *options) for tariff in tariffs)
        else:
            futures = [
                self._executor.submit(_climb_from, game, _own_copy(self._dso), tangent, tariff, *options)
                for tariff in tariffs
            ]
            while wait(futures, timeout=0.2).not_done and not game.budget.interrupted:
                pass
            outcomes = (future.result() for future in futures if not future.cancel() and future.done())
        climbs = []
        for found in outcomes:
            game.demand.n_solves += found.n_solves
            if found.points:
                climbs.append(found)
                if record.answer is None or found.top.merit > record.answer.merit:
                    record.answer, record.regret = found.top, None
                    for point in found.points:
                        record.log("climb", point)
                tops.append(found.top)
        game.budget.check()
        return climbs

    def _verify(self, tops: list[Point], checked: list[_Checked]) -> None:
        """Check the best tops until no unchecked one could be chosen."""
        space, slightly = self._dso.space, _SLIGHTLY * self._dso.money_scale
        waiting = sorted(tops[len(checked) :], key=lambda point: -point.merit)
        promised = max(point.merit for point in tops)
        is_thorough = self._is_small and all(found.share <= self._tolerance for found in checked)
        for _ in range(int(2 + self._effort) if is_thorough else 1):
            if held := self._held(checked):
                clean = [found.point.merit for found in held if found.share <= _TIGHT * self._tolerance]
                least_merit = max([max(found.point.merit for found in held) - slightly, *clean])
                waiting = [point for point in waiting if point.merit > least_merit]
            if not waiting:
                break
            point = waiting.pop(0)
            waiting = [other for other in waiting if not is_near(space, other.reaction.tariff, [point.reaction.tariff])]
            checked.append(self._check(point))
            self._choose(checked)
        best = max((found.point for found in self._held(checked)), key=lambda point: point.merit, default=None)
        if is_thorough and best is not None and best.merit < promised - slightly:
            # The climbs followed equilibria that large deviations break. Go on from a true one, more slowly.
            self._record.announce("improving tariffs, with checks")
            market, found = WaryMarket(self._game, self._dso, self._tangent(best), 0.1 * self._tolerance), Climb([best])
            climb(market, best.reaction.tariff, found, int(4 + 6 * self._effort), 100 * self._precision)
            for point in found.points[:0:-1][:2]:
                checked.append(self._check(point))
                if checked[-1].share <= self._tolerance and checked[-1].point.merit > point.merit - slightly:
                    break
        self._choose(checked)

    def _held(self, checked: list[_Checked]) -> list[_Checked]:
        return [found for found in checked if found.share <= self._tolerance]

    def _check(self, point: Point) -> _Checked:
        """The point of least regret that best responses reach from here."""
        game, tariff = self._game, point.reaction.tariff
        self._record.announce("checking the equilibrium")
        response = game.respond(point.reaction.price, near=point.reaction.response)
        target = self._tolerance * (_TIGHT if self._is_small else 0.5)
        least = None
        try:
            for regret in checked_points(game, tariff, response, target, self._effort, self._seed):
                least = regret
        except OutOfTime:
            if least is None:
                raise
        assert least is not None
        if least.response is response:
            reaction = replace(point.reaction, load_mw=response.load_mw, response=response)
            return _Checked(replace(point, reaction=reaction), least)
        return _Checked(assess_response(game, self._dso, tariff, least.response), least)

    def _choose(self, checked: list[_Checked]) -> None:
        held = self._held(checked)
        bonus = _SLIGHTLY * self._dso.money_scale
        if held:
            # The flat tariff is checked first, and a cleaner answer is never preferred below it.
            held = [found for found in held if found.point.merit >= held[0].point.merit]
            chosen = max(held, key=lambda found: found.point.merit + bonus * (found.share <= _TIGHT * self._tolerance))
        else:
            chosen = min(checked, key=lambda found: found.share)
        self._record.answer, self._record.regret, self._record.cycling = chosen.point, chosen.regret, not held


def _own_copy(dso: Dso) -> Dso:
    return dso.supplied_by(copy.copy(dso.supply))


def _climb_from(game: Game, dso: Dso, tangent: Tangent, tariff: Floats, most_steps: int, precision: float) -> Climb:
    """One start, on its own copy of the traffic, so that it ends the same wherever it runs."""
    game, found = game.fork(), Climb()
    with contextlib.suppress(OutOfTime), threadpool_limits(1):
        climb(TrueMarket(game, dso, tangent), tariff, found, most_steps, precision)
    found.n_solves = game.demand.n_solves
    return found
