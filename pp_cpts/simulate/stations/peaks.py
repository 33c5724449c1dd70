"""Demand charges that bind across days.

A station sets itself a level for each charge. On any day, it may pass the level at the charge's full rate. The level
is right when the days' shadow prices of it add up to the charge: then neither a lower nor a higher one would pay.
So the days are solved one by one, and the levels are moved between rounds, as in a primal decomposition.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import brentq

from pp_cpts.charging.sites.equipped import Peaks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.model.tariffs.peaks import PeakCharge
from pp_cpts.simulate.stations.day import Day, DayAnswers

_MOST_ROUNDS = 40
_NEAR = 0.04  # two levels that are this close, as a share of the first, share their shadow prices
_PRICE_TOLERANCE = 0.01  # as a share of the charge
_LEVEL_TOLERANCE = 2e-4  # as a share of the level
_REACHED = 1 - 1e-6  # of a level
_SMALL_MW = 1e-3
# A level moves within a reach. That begins as a share of the highest draw, and shrinks or grows by these factors.
_FIRST_REACH = 0.1
_AFTER_OVERSHOOT = 0.6
_AFTER_FULL_STEP = 1.4
# One step tells the slope only roughly, since other stations' levels move too. So it may change by at most these.
_SLOPE_FALLS_BY = 1.5
_SLOPE_RISES_BY = 3


class PeakLevel:
    """The level of one charge, at one station and in one billing period."""

    def __init__(self, station: int, charge: PeakCharge, horizon: Horizon) -> None:
        first_period_of_window = charge.windows.indices[charge.windows.indptr[:-1]]
        day_of_window = horizon.date_of_period[first_period_of_window]
        self.station = station
        self.charge = charge._replace(day=day_of_window)
        self.days = np.unique(day_of_window)
        self.is_fixed = len(self.days) <= charge.n_peaks  # every day's peak is billed
        self.level_mw = charge.floor_mw if self.is_fixed else np.inf
        self._horizon = horizon
        self._windows_by_day: dict[int, sparse.csr_array] = {}
        self._last_mw = np.inf
        self._last_error = -1.0
        self._reach_mw = np.inf
        self._slope = 0.0

    def on_day(self, day: int) -> PeakCharge:
        """Give the charge that one day sees: the full rate on whatever passes the level."""
        charge = self.charge
        if day not in self._windows_by_day:
            self._windows_by_day[day] = charge.windows[np.flatnonzero(charge.day == day)][:, self._horizon.days[day]]
        windows = self._windows_by_day[day]
        return PeakCharge(windows, np.zeros(windows.shape[0], int), charge.per_mw / charge.n_peaks, 1, self.level_mw)

    def reached_on(self, draw_mw: Floats) -> list[int]:
        is_reached = self.is_fixed | (self.charge.daily_mw(draw_mw[:, self.station]) > _REACHED * self.level_mw)
        return self.days[is_reached].tolist()

    def take_from(self, draw_mw: Floats) -> None:
        """Set the level at which this draw is the operator's choice."""
        if not self.is_fixed:
            peak_mw = np.sort(self.charge.daily_mw(draw_mw[:, self.station]))[-self.charge.n_peaks]
            self.level_mw = max(float(peak_mw), self.charge.floor_mw)

    def guess(self, draw_mw: Floats, price: Floats) -> None:
        """Guess the level from a draw that knew no charge, as if the drivers' price elasticity were -1."""
        charge = self.charge
        metered_mw = charge.windows @ draw_mw[:, self.station]
        top_mw = metered_mw.max()
        if self.is_fixed or top_mw <= charge.floor_mw:
            self.level_mw = charge.floor_mw
            return
        price_per_mw = self._horizon.period_h * max(np.abs(price[:, self.station]).mean(), 1e-9)

        def shadow_prices_beyond_charge(level_mw: float) -> float:
            return price_per_mw * np.maximum(metered_mw / level_mw - 1, 0).sum() - charge.per_mw

        level_mw = top_mw / 2
        if shadow_prices_beyond_charge(level_mw) > 0:
            level_mw = brentq(shadow_prices_beyond_charge, level_mw, top_mw)
        self.level_mw = max(level_mw, charge.floor_mw)
        self._last_mw = top_mw
        self._reach_mw = _FIRST_REACH * top_mw

    def nearness(self, other: PeakLevel) -> float:
        """Tell from 0 to 1 how far two levels meet. There a shadow price falls to either, and only their sum tells."""
        if other is self:
            return 1.0
        apart = abs(self.level_mw - other.level_mw) / max(_NEAR * self.level_mw, 1e-12)
        if other.station != self.station or other.is_fixed or apart >= 1:
            return 0.0
        share_periods = np.isin(self.charge.windows.indices, other.charge.windows.indices).any()
        return 1 - apart if share_periods else 0.0

    def move(self, share: float) -> bool:
        """Take a secant step on the shadow prices' share of the charge. Tell whether the level has moved."""
        is_at_floor = share < 1 and self.level_mw <= self.charge.floor_mw
        if self.is_fixed or is_at_floor or abs(share - 1) < _PRICE_TOLERANCE:
            return False
        # The more is shaved, the more days take part, so the root of the price is about linear in the level.
        error = float(np.sqrt(share)) - 1
        moved_mw = self.level_mw - self._last_mw
        if error * self._last_error < 0 and moved_mw:
            self._reach_mw = min(self._reach_mw, _AFTER_OVERSHOOT * abs(moved_mw))
        elif abs(moved_mw) > 0.99 * self._reach_mw:
            self._reach_mw *= _AFTER_FULL_STEP
        if self._reach_mw < _LEVEL_TOLERANCE * max(self.level_mw, _SMALL_MW):
            return False  # the price jumps here, as where a battery runs out
        if np.isfinite(moved_mw) and moved_mw:
            self._learn_slope((self._last_error - error) / moved_mw)
        step_mw = min(abs(error) / (self._slope or 1e-9), self._reach_mw, self.level_mw / 2 + _SMALL_MW)
        self._last_mw = self.level_mw
        self._last_error = error
        self.level_mw = max(self.level_mw + float(np.sign(error)) * step_mw, self.charge.floor_mw)
        return True

    def _learn_slope(self, seen: float) -> None:
        if self._slope:
            self._slope = float(np.clip(seen, self._slope / _SLOPE_FALLS_BY, _SLOPE_RISES_BY * self._slope))
        else:
            self._slope = max(seen, 1e-9)


def levels_of(peaks: Peaks, horizon: Horizon) -> list[PeakLevel]:
    return [PeakLevel(station, charge, horizon) for station, charges in enumerate(peaks) for charge in charges]


def with_levels(day: Day, number: int, levels: Sequence[PeakLevel]) -> Day:
    peaks = [[level.on_day(number) for level in levels if level.station == at] for at in range(len(day.peaks))]
    return day._replace(peaks=peaks)


class LevelSearch:
    """Solves all days, and then anew those that reach a level, until the levels come to rest."""

    def __init__(
        self, games: DayAnswers, levels: Sequence[PeakLevel], n_days: int, day_of: Callable[[int], Day]
    ) -> None:
        self._games = games
        self._levels = levels
        self._day_of = day_of
        # A day is told only of the levels that it has reached, since each makes its game harder.
        self._levels_by_day: list[list[PeakLevel]] = [[] for _ in range(n_days)]
        self._shadow_prices: dict[tuple[PeakLevel, int], float] = {}  # by level and day

    def run(self) -> bool:
        """Tell whether the levels have come to rest."""
        for level in self._levels:
            self._bind(level, level.days.tolist() if level.is_fixed else [])
        self._solve(range(len(self._levels_by_day)))
        if self._games.stop_cause or all(level.is_fixed for level in self._levels):
            return True
        charging = self._games.charging()
        for level in self._levels:
            level.guess(charging.draw_mw, np.where(np.isnan(charging.price), charging.tariff, charging.price))
        draw_mw = charging.draw_mw
        due: set[int] = set()
        for _ in range(_MOST_ROUNDS):
            for level in self._levels:
                due |= self._bind(level, level.reached_on(draw_mw))
            if not due:
                return True
            self._solve(sorted(due))
            if self._games.stop_cause:
                break
            self._note_shadow_prices(due)
            draw_mw = self._games.charging().draw_mw
            due = self._move_levels(draw_mw)
        return False

    def _solve(self, numbers: Sequence[int]) -> None:
        self._games.solve(numbers, lambda day: with_levels(self._day_of(day), day, self._levels_by_day[day]))

    def _bind(self, level: PeakLevel, days: Iterable[int]) -> set[int]:
        """Tell these days of a level, and return those to which it is new."""
        new = {day for day in days if level not in self._levels_by_day[day]}
        for day in new:
            self._levels_by_day[day].append(level)
        return new

    def _note_shadow_prices(self, days: Iterable[int]) -> None:
        for day in days:
            for station, prices in enumerate(self._games.answers[day].peak_prices):
                levels = [level for level in self._levels_by_day[day] if level.station == station]
                self._shadow_prices |= {(level, day): price for level, price in zip(levels, prices)}

    def _move_levels(self, draw_mw: Floats) -> set[int]:
        """Move each level towards its right place, and return the days that this concerns."""
        levels = self._levels
        prices = [
            np.array([self._shadow_prices.get((level, day), 0.0) for day in level.days.tolist()]) for level in levels
        ]
        sums = np.maximum([by_day.sum() for by_day in prices], 0)
        nearness = np.array([[level.nearness(other) for other in levels] for level in levels])
        shares = nearness @ sums / (nearness @ [level.charge.per_mw for level in levels])
        due: set[int] = set()
        for level, by_day, share in zip(levels, prices, shares):
            if level.move(share):
                due.update(level.days[by_day > 1e-6 * level.charge.per_mw].tolist(), level.reached_on(draw_mw))
        return due
