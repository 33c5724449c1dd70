"""The operators' answers, day after day."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from pp_cpts.charging.sites.equipped import Peaks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.tasks import Lost, each
from pp_cpts.market.compile import game_of, sites_for, stages_of, warm_operators
from pp_cpts.market.effort import Effort
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.simulate.timeseries.traffic import DailyTraffic
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.reading.inputs import TrafficInputs

_TOLERANCE, _LOAD_ERROR = 1e-5, 2e-3  # as shares of the price span, and of the highest load
_DAYS_PER_TASK = 16


class Day(NamedTuple):
    """What operators face."""

    tariff: Floats
    equipment: Equipment
    peaks: Peaks
    near: tuple[Floats, Floats] | None = None  # the prices and marginal costs of an earlier answer

    @property
    def sites_key(self) -> tuple[object, ...]:
        peaks = [[peak.key for peak in own] for own in self.peaks]
        return self.equipment.pv_mw.tobytes(), self.equipment.max_draw_mw.tobytes(), peaks


class DayAnswer(NamedTuple):
    """Arrays are period x station."""

    price: Floats
    load_mw: Floats
    draw_mw: Floats
    flow_vph: Floats
    battery_mwh: Floats
    wear: Floats
    cost: Floats  # the operators' marginal one
    surplus: float
    wanted_mwh: float  # by all EV trips
    converged: bool
    peak_prices: list[Floats]  # by station and charge: what one MW more of its floor is worth


class DayMarket:
    """For the days of one kind of traffic, which share the road's costs."""

    def __init__(self, traffic: TrafficInputs, game: str, first: Day) -> None:
        drivers = drivers_of(traffic)
        played = game_of(traffic, drivers, first.equipment, first.peaks, game, Budget())
        stages, near = stages_of(played, drivers, first.tariff, Effort.of(1, drivers, True))
        drivers.loads_only, self._traffic, self._sites_key = True, traffic, first.sites_key
        self._operators = warm_operators(drivers, stages, near, _TOLERANCE, _LOAD_ERROR)
        self.answer(first)

    def answer(self, day: Day) -> DayAnswer:
        if (key := day.sites_key) != self._sites_key:
            self._operators.equip(sites_for(self._traffic, day.equipment, day.peaks))
            self._sites_key = key
        if day.near is not None:
            self._operators.start_from(day.tariff, *day.near)
        response, _, tangent = found = self._operators.answer(day.tariff)
        schedule, zeros, demand = tangent.game.schedule(day.tariff, response), 0 * day.tariff, self._traffic.demand
        return DayAnswer(
            response.price,
            response.load_mw,
            schedule.draw_mw,
            response.station_vph,
            schedule.battery_mwh + zeros,
            schedule.wear + zeros,
            tangent.cost,
            self._operators.surplus(found),
            demand.period_h * demand.classes.mean_energy_mwh * float(self._traffic.ev_vph.sum()),
            self._operators.has_converged(found),
            tangent.game.sites.peak_prices(day.tariff, response.load_mw, tangent.solution),
        )


Source = bytes | TrafficInputs  # a pickled market, or what to make one from


def _answer_days(game: str, sources: dict[int, Source], days: list[tuple[int, Day]], budget: Budget) -> list[DayAnswer]:
    """Each task starts from markets of its own, and so ends the same wherever it runs."""
    markets, answers = dict[int, DayMarket](), list[DayAnswer]()
    for kind, day in days:
        if budget.spent:
            break
        if kind not in markets:
            source = sources[kind]
            markets[kind] = pickle.loads(source) if isinstance(source, bytes) else DayMarket(source, game, day)
        answers.append(markets[kind].answer(day))
    return answers


class DailyGames:
    """Keeps each day's latest answer."""

    def __init__(self, traffic: DailyTraffic, game: str, executor: Executor | None, budget: Budget, bar: tqdm) -> None:
        self._traffic, self._game, self._executor, self._budget, self._bar = traffic, game, executor, budget, bar
        self._markets: dict[int, bytes] = {}
        self._asked: dict[int, tuple[object, ...]] = {}
        self.answers: dict[int, DayAnswer] = {}
        self.stop_cause = ""

    def solve(self, numbers: Sequence[int], day_of: Callable[[int], Day]) -> None:
        """Those of the days whose terms have changed."""
        days = {number: day_of(number) for number in numbers}
        keys = {number: (day.tariff.tobytes(), day.sites_key) for number, day in days.items()}
        due = [number for number in days if keys[number] != self._asked.get(number)]
        for number in self.answers.keys() & due:
            if self._asked[number][0] == keys[number][0]:
                days[number] = days[number]._replace(near=(self.answers[number].price, self.answers[number].cost))
        parts = [due[first : first + _DAYS_PER_TASK] for first in range(0, len(due), _DAYS_PER_TASK)]
        self._bar.total += len(due)
        tasks = (self._task({number: days[number] for number in part}) for part in parts)
        for position, answers in each(self._executor, _answer_days, tasks, self._budget):
            if isinstance(answers, Lost):
                self.stop_cause = self.stop_cause or answers.cause
                continue
            for number, answer in zip(parts[position], answers):
                self.answers[number], self._asked[number] = answer, keys[number]
            self._bar.update(len(answers))
        if self._budget.spent:
            self.stop_cause = self._budget.reason

    def _task(self, days: dict[int, Day]) -> tuple[object, ...]:
        kinds, sources = self._traffic.kind_of_day, dict[int, Source]()
        for number, day in days.items():
            if (kind := int(kinds[number])) not in self._markets and np.count_nonzero(kinds == kind) > 3:
                self._markets[kind] = pickle.dumps(DayMarket(self._traffic.inputs(number), self._game, day))
            sources[kind] = self._markets.get(kind) or sources.get(kind) or self._traffic.inputs(number)
        return self._game, sources, [(int(kinds[number]), day) for number, day in days.items()], self._budget

    @property
    def n_finished(self) -> int:
        """Without a gap, from the first day on."""
        return next(number for number in range(len(self.answers) + 1) if number not in self.answers)

    def stacked(self, name: str) -> Floats:
        return np.concatenate([getattr(self.answers[number], name) for number in range(self.n_finished)])
