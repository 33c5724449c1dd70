"""The operators' answers, day after day."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from pp_cpts.core.budget import Budget
from pp_cpts.core.tasks import Lost, each
from pp_cpts.core.threads import thread_count
from pp_cpts.market.compile import game_of, sites_for, stages_of, warm_operators
from pp_cpts.market.effort import Effort
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.stations.day import Day, DayAnswer
from pp_cpts.simulate.study.traffic import StudyTraffic
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.reading.inputs import TrafficInputs

_PRICE_TOLERANCE = 1e-5  # as a share of the price span
_LOAD_ERROR = 2e-3  # that holding the road's costs may cause, as a share of the highest load
_QUEUE_GAP = 1e-5  # the share of the vehicles by which the queues may be out of balance
_DAYS_PER_TASK = 16
# Pairs x periods. A smaller day is mostly Python, which threads cannot share, and a larger one has threads of its own.
_TRIPS_FOR_THREADS = range(20_000, 500_000)
_MOST_THREADS = 3
_DAYS_WORTH_A_MARKET = 4  # for a kind of day that is this common, one market is made and copied to every task


class DayMarket:
    """The operators' game on the days of one kind of traffic, which share the road's costs."""

    def __init__(self, traffic: TrafficInputs, game: str, first: Day) -> None:
        drivers = drivers_of(traffic)
        played = game_of(traffic, drivers, first.equipment, first.peaks, game, Budget())
        stages, near = stages_of(played, drivers, first.tariff, Effort.of(1, drivers, True))
        drivers.loads_only = True
        self._traffic = traffic
        self._sites_key = first.sites_key
        self._operators = warm_operators(drivers, stages, near, _PRICE_TOLERANCE, _LOAD_ERROR, _QUEUE_GAP)
        self.answer(first)

    def answer(self, day: Day) -> DayAnswer:
        sites_key = day.sites_key
        if sites_key != self._sites_key:
            self._operators.equip(sites_for(self._traffic, day.equipment, day.peaks))
            self._sites_key = sites_key
        if day.near is not None:
            self._operators.start_from(day.tariff, *day.near)
        found = self._operators.answer(day.tariff)
        game = found.tangent.game
        schedule = game.schedule(day.tariff, found.response)
        charging = Charging.of_game(self._traffic, day.tariff, found.response, schedule, self._operators.surplus(found))
        return DayAnswer(
            replace(charging, is_settled=charging.is_settled & self._operators.has_converged(found)),
            found.tangent.cost,
            game.sites.peak_prices(day.tariff, found.response.load_mw, found.tangent.solution),
        )


MarketSource = bytes | TrafficInputs  # a pickled market, or what to make one from


def _answer_days(
    game: str, sources: dict[int, MarketSource], days: list[tuple[int, Day]], budget: Budget
) -> list[DayAnswer]:
    """Answer days, each with its kind. A task starts from markets of its own, and so ends the same wherever it runs."""
    markets: dict[int, DayMarket] = {}
    answers = []
    for kind, day in days:
        if budget.spent:
            break
        if kind not in markets:
            source = sources[kind]
            markets[kind] = pickle.loads(source) if isinstance(source, bytes) else DayMarket(source, game, day)
        answers.append(markets[kind].answer(day))
    return answers


class _Terms(NamedTuple):
    """Tells whether a day must be answered anew."""

    tariff: bytes
    sites: tuple[object, ...]


class DailyGames:
    """Plays the days of a long run, and keeps each day's latest answer."""

    def __init__(self, traffic: StudyTraffic, game: str, executor: Executor | None, budget: Budget, bar: tqdm) -> None:
        self._traffic = traffic
        self._game = game
        self._executor = executor
        self._budget = budget
        self._bar = bar
        self._pickled_markets: dict[int, bytes] = {}  # by kind of day
        self._answered_terms: dict[int, _Terms] = {}
        self.answers: dict[int, DayAnswer] = {}
        self.stop_cause = ""

    def solve(self, numbers: Sequence[int], day_of: Callable[[int], Day]) -> None:
        """Answer those of the days whose terms have changed."""
        days = {number: day_of(number) for number in numbers}
        terms = {number: _Terms(day.tariff.tobytes(), day.sites_key) for number, day in days.items()}
        due = [number for number in days if terms[number] != self._answered_terms.get(number)]
        for number in self.answers.keys() & due:
            if self._answered_terms[number].tariff == terms[number].tariff:
                earlier = self.answers[number]
                days[number] = days[number]._replace(near=(earlier.charging.price, earlier.marginal_cost))
        self._bar.total += len(due)
        parts = [due[first : first + _DAYS_PER_TASK] for first in range(0, len(due), _DAYS_PER_TASK)]
        tasks = (self._task({number: days[number] for number in part}) for part in parts)
        with self._executor_for(len(parts)) as executor:
            for position, answers in each(executor, _answer_days, tasks, self._budget):
                if isinstance(answers, Lost):
                    self.stop_cause = self.stop_cause or answers.cause
                    continue
                for number, answer in zip(parts[position], answers):
                    self.answers[number] = answer
                    self._answered_terms[number] = terms[number]
                self._bar.update(len(answers))
        if self._budget.spent:
            self.stop_cause = self._budget.reason

    def _executor_for(self, n_tasks: int) -> AbstractContextManager[Executor | None]:
        """Give the user's executor, or else threads where the days are of a size that gains by them."""
        n_threads = min(thread_count(), n_tasks, _MOST_THREADS)
        if self._executor is None and n_threads > 1 and self._traffic.inputs(0).ev_vph.size in _TRIPS_FOR_THREADS:
            return ThreadPoolExecutor(n_threads)
        return nullcontext(self._executor)

    def _task(self, days: dict[int, Day]) -> tuple[object, ...]:
        """Give the arguments of `_answer_days`."""
        kind_of_day = self._traffic.kind_of_day
        sources: dict[int, MarketSource] = {}
        for number, day in days.items():
            kind = int(kind_of_day[number])
            if kind not in self._pickled_markets and np.count_nonzero(kind_of_day == kind) >= _DAYS_WORTH_A_MARKET:
                self._pickled_markets[kind] = pickle.dumps(DayMarket(self._traffic.inputs(number), self._game, day))
            sources[kind] = self._pickled_markets.get(kind) or sources.get(kind) or self._traffic.inputs(number)
        return self._game, sources, [(int(kind_of_day[number]), day) for number, day in days.items()], self._budget

    @property
    def n_finished(self) -> int:
        """The number of days that are answered without a gap, from the first day on."""
        return next(number for number in range(len(self.answers) + 1) if number not in self.answers)

    def charging(self) -> Charging:
        """Join the answers of the finished days."""
        return Charging.joined([self.answers[number].charging for number in range(self.n_finished)])
