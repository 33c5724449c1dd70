"""Demand charges that bind across days.

A station sets itself a level for each. On any day, it may pass the level at the charge's full rate. The level is right
when the days' shadow prices of it add up to the charge: then neither a lower nor a higher one would pay.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import brentq

from pp_cpts.charging.sites.equipped import Peaks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.model.tariffs.peaks import PeakCharge
from pp_cpts.simulate.timeseries.days import DailyGames, Day

_MOST_ROUNDS = 40
_NEAR = 0.04  # of a level
_PRICE_TOLERANCE, _LEVEL_TOLERANCE = 0.01, 2e-4  # as shares of the charge and of the level


class PeakLevel:
    """Of one charge, at one station and in one billing period."""

    def __init__(self, station: int, charge: PeakCharge, horizon: Horizon) -> None:
        day = horizon.day_of_period[charge.windows.indices[charge.windows.indptr[:-1]]]
        self.station, self.charge, self._horizon = station, charge._replace(day=day), horizon
        self.days = np.unique(day)
        self.is_fixed = len(self.days) <= charge.n_peaks  # every day's peak is billed
        self.level_mw = charge.floor_mw if self.is_fixed else np.inf
        self._windows: dict[int, sparse.csr_array] = {}
        self._last, self._reach_mw, self._slope = (np.inf, -1.0), np.inf, 0.0

    def on_day(self, day: int) -> PeakCharge:
        charge = self.charge
        if day not in self._windows:
            self._windows[day] = charge.windows[np.flatnonzero(charge.day == day)][:, self._horizon.days[day]]
        windows = self._windows[day]
        return PeakCharge(windows, np.zeros(windows.shape[0], int), charge.per_mw / charge.n_peaks, 1, self.level_mw)

    def reached_on(self, draw_mw: Floats) -> list[int]:
        is_reached = self.is_fixed | (self.charge.daily_mw(draw_mw[:, self.station]) > (1 - 1e-6) * self.level_mw)
        return self.days[is_reached].tolist()

    def take_from(self, draw_mw: Floats) -> None:
        """The level at which this draw is the operator's choice."""
        if not self.is_fixed:
            peak_mw = np.sort(self.charge.daily_mw(draw_mw[:, self.station]))[-self.charge.n_peaks]
            self.level_mw = max(float(peak_mw), self.charge.floor_mw)

    def guess(self, draw_mw: Floats, price: Floats) -> None:
        """From a draw that knew no charge, as if the load fell by 1% for each 1% of its price that it costs more."""
        metered_mw, charge = self.charge.windows @ draw_mw[:, self.station], self.charge
        per_share = self._horizon.clock.period_h * max(np.abs(price[:, self.station]).mean(), 1e-9)
        if self.is_fixed or (top_mw := metered_mw.max()) <= charge.floor_mw:
            self.level_mw = charge.floor_mw
            return

        def excess(level_mw: float) -> float:
            return per_share * np.maximum(metered_mw / level_mw - 1, 0).sum() - charge.per_mw

        lowest_mw = 0.5 * top_mw
        self.level_mw = max(brentq(excess, lowest_mw, top_mw) if excess(lowest_mw) > 0 else lowest_mw, charge.floor_mw)
        self._last, self._reach_mw = (top_mw, -1.0), 0.1 * top_mw

    def nearness(self, other: PeakLevel) -> float:
        """From 0 to 1. Where two levels meet, a shadow price falls to either, and only their sum tells."""
        apart = abs(self.level_mw - other.level_mw) / max(_NEAR * self.level_mw, 1e-12)
        if other.station != self.station or other.is_fixed or apart >= 1:
            return 0.0
        return (1 - apart) if np.isin(self.charge.windows.indices, other.charge.windows.indices).any() else 0.0

    def move(self, share: float) -> bool:
        """A secant step on the shadow prices' share of the charge, within a reach that shrinks on each overshoot."""
        is_at_floor = share < 1 and self.level_mw <= self.charge.floor_mw
        if self.is_fixed or is_at_floor or abs(share - 1) < _PRICE_TOLERANCE:
            return False
        # The more is shaved, the more days take part, so the root of the price is about linear in the level.
        (last_mw, last_error), error = self._last, float(np.sqrt(share)) - 1
        moved_mw = self.level_mw - last_mw
        if error * last_error < 0 and moved_mw:
            self._reach_mw = min(self._reach_mw, 0.6 * abs(moved_mw))
        elif abs(moved_mw) > 0.99 * self._reach_mw:
            self._reach_mw *= 1.4
        if self._reach_mw < _LEVEL_TOLERANCE * max(self.level_mw, 1e-3):
            return False  # the price jumps here, as where a battery runs out
        if np.isfinite(moved_mw) and moved_mw:
            # The other stations' levels have moved too, so one step tells the slope only roughly.
            slope, known = (last_error - error) / moved_mw, self._slope
            self._slope = float(np.clip(slope, known / 1.5, 3 * known)) if known else max(slope, 1e-9)
        step_mw = min(abs(error) / (self._slope or 1e-9), self._reach_mw, 0.5 * self.level_mw + 1e-3)
        self._last = self.level_mw, error
        self.level_mw = max(self.level_mw + float(np.sign(error)) * step_mw, self.charge.floor_mw)
        return True


def levels_of(peaks: Peaks, horizon: Horizon) -> list[PeakLevel]:
    return [PeakLevel(station, charge, horizon) for station, charges in enumerate(peaks) for charge in charges]


def with_levels(day: Day, number: int, levels: Sequence[PeakLevel]) -> Day:
    stations = range(len(day.peaks))
    return day._replace(peaks=[[own.on_day(number) for own in levels if own.station == at] for at in stations])


def solve_days(games: DailyGames, levels: Sequence[PeakLevel], n_days: int, day_of: Callable[[int], Day]) -> bool:
    """All days, and then anew those that reach a level. Tells whether the levels have come to rest."""
    binding: list[list[PeakLevel]] = [[] for _ in range(n_days)]

    def solve(numbers: Sequence[int]) -> None:
        games.solve(numbers, lambda number: with_levels(day_of(number), number, binding[number]))

    def bind(level: PeakLevel, days: Sequence[int]) -> list[int]:
        new = [day for day in days if level not in binding[day]]
        for day in new:
            binding[day].append(level)
        return new

    for level in levels:
        bind(level, level.days.tolist() if level.is_fixed else [])
    solve(range(n_days))
    if games.stop_cause or all(level.is_fixed for level in levels):
        return True
    draw_mw, price = games.stacked("draw_mw"), games.stacked("price")
    for level in levels:
        level.guess(draw_mw, price)
    shadow_prices: dict[tuple[PeakLevel, int], float] = {}
    due: set[int] = set()
    for _ in range(_MOST_ROUNDS):
        due |= {day for level in levels for day in bind(level, level.reached_on(draw_mw))}
        if not due:
            return True
        solve(sorted(due))
        if games.stop_cause:
            break
        for day in due:
            for station, prices in enumerate(games.answers[day].peak_prices):
                shadow_prices |= zip(((own, day) for own in binding[day] if own.station == station), prices)
        draw_mw, due = games.stacked("draw_mw"), set()
        by_level = [np.array([shadow_prices.get((level, day), 0.0) for day in level.days.tolist()]) for level in levels]
        sums, charges = np.maximum([own.sum() for own in by_level], 0), [level.charge.per_mw for level in levels]
        near = np.array([[1.0 if one is other else one.nearness(other) for other in levels] for one in levels])
        for level, by_day, share in zip(levels, by_level, near @ sums / (near @ charges)):
            if level.move(share):
                due |= {*level.days[by_day > 1e-6 * level.charge.per_mw].tolist(), *level.reached_on(draw_mw)}
    return False
