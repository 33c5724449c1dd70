"""The periods that a study covers, how they fall into days, and how its series are put onto them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import MAX_PERIODS, Clock
from pp_cpts.core.clock.series import Timed, Times, Values, duration, period_means
from pp_cpts.core.clock.stamps import DAY_S
from pp_cpts.core.errors import InputError

MAX_DAYS = 3660
_LONGEST_DAY_H = 25  # when the clock is put back
_FIRST_MONDAY_S = 4 * DAY_S  # after the epoch
_HALF_HOUR_S = 1800  # some time zones are shifted by it
_PERIOD_H = checks.Range(f"a number from {24 / MAX_PERIODS:.3f} to 24", 24 / MAX_PERIODS, 24, True, True)


@dataclass(frozen=True)
class Horizon:
    """Periods that are solved in one piece, and which need no clock. `Calendar` is the long case."""

    clock: Clock

    @property
    def n_periods(self) -> int:
        return self.clock.n_periods

    @property
    def period_h(self) -> float:
        return self.clock.period_h

    @property
    def whole(self) -> slice:
        return slice(0, self.n_periods)

    @cached_property
    def time(self) -> pd.DatetimeIndex:
        """The start of each period. Ask only a horizon that has a clock."""
        time = self.clock.time
        assert time is not None
        return time

    @property
    def days(self) -> list[slice]:
        """The stretches of periods that are each solved in one piece."""
        return [self.whole]

    @cached_property
    def date_of_period(self) -> Ints:
        """The number of each period's calendar day. Without a clock, a day begins every 24 hours."""
        if self.clock.start is None:
            return (np.arange(self.n_periods) * self.period_h / 24 + 1e-9).astype(int)
        day_since_epoch = np.maximum.accumulate(stamps.wall_of(self.time) // DAY_S)
        return np.unique(day_since_epoch, return_inverse=True)[1]

    @property
    def risk_day_of_period(self) -> Ints:
        """The day to which a replay counts each period. A horizon as short as a day is one, even across midnight."""
        if self.n_periods * self.period_h <= _LONGEST_DAY_H:
            return np.zeros(self.n_periods, int)
        return self.date_of_period

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return self.time[[day.start for day in self.days]].tz_localize(None).normalize().rename("day")

    @property
    def end(self) -> str:
        return stamps.written(self.time[-1] + pd.Timedelta(seconds=self.clock.period_s))

    def day_number(self, day: Any) -> int:
        """Find the position among `days` of a date that the user gave."""
        date = stamps.read_instant(day, "day").tz_localize(None).normalize()
        number = self.dates.get_indexer([date])[0]
        if number < 0:
            raise InputError(f"day is {day}. Give one from {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}.")
        return int(number)

    def clock_of(self, periods: slice) -> Clock:
        if periods == self.whole:
            return self.clock
        return replace(self.clock, n_periods=periods.stop - periods.start, start=self.time[periods.start])

    def blocks(self, most_periods: int) -> list[slice]:
        """Cut the horizon into blocks of whole days, each of about so many periods at most."""
        n_days = max(most_periods * self.clock.period_s // DAY_S, 1)
        groups = (self.days[first : first + n_days] for first in range(0, len(self.days), n_days))
        return [slice(days[0].start, days[-1].stop) for days in groups]

    def values(self, series: Values, what: str) -> Floats:
        """Give a series one row for each period."""
        values = self.clock.on_periods(series, what)
        if len(values) != self.n_periods:
            raise InputError(
                f"{what} has {len(values)} rows, but the study has {self.n_periods} periods. Give a row per period."
            )
        return values


@dataclass(frozen=True)
class Calendar(Horizon):
    """Many days by the clock, which are solved one by one. Lists for one day or one week repeat over them."""

    lists: Clock  # of the values that the user gave by period, without times

    @cached_property
    def days(self) -> list[slice]:
        edges = np.flatnonzero(np.diff(self.date_of_period, prepend=-1, append=-1))
        return [slice(first, end) for first, end in pairwise(edges.tolist())]

    def values(self, series: Values, what: str) -> Floats:
        if isinstance(series, Timed):
            return self.clock.on_periods(series, what)
        if len(series) == 1:
            return np.repeat(series, self.n_periods, axis=0)
        return period_means(series[self.positions(len(series), what)], self.n_periods)

    def positions(self, length: int, what: str) -> Ints:
        """Find the place in a list of this length for each of the equal slices into which the periods fall."""
        step_s = self.lists.period_s
        start = self.lists.start
        if length == self.n_periods and step_s == self.clock.period_s and start in (None, self.clock.start):
            return np.arange(length)
        if length * step_s not in (DAY_S, 7 * DAY_S):
            raise InputError(
                f"{what} has {length:,} values of {duration(step_s)} without times, which make neither a day nor a "
                "week. Give it one of those to repeat, or a series by time."
            )
        first_s = _FIRST_MONDAY_S if start is None else int(stamps.wall_of(pd.DatetimeIndex([start]))[0])
        slice_s = int(np.gcd.reduce([step_s, first_s, _HALF_HOUR_S]))
        wall_s = stamps.wall_of(self.clock.slices(slice_s))
        return (wall_s - first_s) % (length * step_s) // step_s


@dataclass(frozen=True)
class Excerpt(Horizon):
    """Some whole days of a longer horizon, whose series it shares."""

    source: Horizon
    periods: slice

    @cached_property
    def days(self) -> list[slice]:
        first = self.periods.start
        within = [day for day in self.source.days if first <= day.start < self.periods.stop]
        return [slice(day.start - first, day.stop - first) for day in within]

    def values(self, series: Values, what: str) -> Floats:
        return self.source.values(series, what)[self.periods]


def read_calendar(start: Any, end: Any, period_h: float | None, lists: Clock, series: Mapping[str, Times]) -> Calendar:
    """Check a long run's span. What is None comes from the study's own clock, and the end is then a year later."""
    if start is None and lists.start is None:
        raise InputError("The study has no clock. Give start, such as '2024-01-01 Europe/Berlin'.")
    first = stamps.read_instant(lists.start if start is None else start, "start")
    last = first + pd.DateOffset(years=1) if end is None else stamps.read_instant(end, "end")
    zone = stamps.zone_name(first.tz or last.tz or getattr(lists.start, "tz", None))
    if zone and not first.tz:
        first = stamps.read_instant(f"{stamps.written(first)} {zone}", "start")
    period_h = checks.number(lists.period_h if period_h is None else period_h, "period_h", _PERIOD_H)
    clock = Clock(1, period_h, first, is_stated=True).meeting(series)
    assert clock.start is not None
    if clock.start.tz and not last.tz:
        last = stamps.read_instant(f"{stamps.written(last)} {stamps.zone_name(clock.start.tz)}", "end")
    length_s = round((last - clock.start).total_seconds())
    if not 0 < length_s <= MAX_DAYS * DAY_S:
        raise InputError(f"end is {stamps.written(last)}. Give a time after the start, by at most {MAX_DAYS:,} days.")
    if length_s % clock.period_s:
        raise InputError(
            f"The {duration(length_s)} from start to end are no whole number of periods of {duration(clock.period_s)}. "
            "Change end or period_h."
        )
    return Calendar(replace(clock, n_periods=length_s // clock.period_s), lists)
