"""A long run's periods and days, and how a study's series are put onto them."""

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
_MONDAY_S = 4 * DAY_S
_PERIOD_H = checks.Range(f"a number from {24 / MAX_PERIODS:.3f} to 24", 24 / MAX_PERIODS, 24, True, True)


@dataclass(frozen=True)
class Horizon:
    clock: Clock
    lists: Clock  # of the values that the user gave by period

    @cached_property
    def time(self) -> pd.DatetimeIndex:
        assert (time := self.clock.time) is not None
        return time

    @cached_property
    def day_of_period(self) -> Ints:
        return np.unique(np.maximum.accumulate(stamps.wall_of(self.time) // DAY_S), return_inverse=True)[1]

    @cached_property
    def days(self) -> list[slice]:
        edges = np.flatnonzero(np.diff(self.day_of_period, prepend=-1, append=-1))
        return [slice(first, end) for first, end in pairwise(edges.tolist())]

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return self.time[[day.start for day in self.days]].tz_localize(None).normalize().rename("day")

    @property
    def end(self) -> str:
        return stamps.written(self.time[-1] + pd.Timedelta(seconds=self.clock.period_s))

    def clock_of(self, periods: slice) -> Clock:
        return replace(self.clock, n_periods=periods.stop - periods.start, start=self.time[periods.start])

    def blocks(self, most_periods: int) -> list[slice]:
        """Of whole days."""
        n_days = max(most_periods * self.clock.period_s // DAY_S, 1)
        parts = (self.days[first : first + n_days] for first in range(0, len(self.days), n_days))
        return [slice(days[0].start, days[-1].stop) for days in parts]

    def day_number(self, day: Any, n_days: int) -> int:
        dates = self.dates[:n_days]
        number = dates.get_indexer([stamps.read_instant(day, "day").tz_localize(None).normalize()])[0]
        if number < 0:
            raise InputError(f"day is {day}. Give one from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}.")
        return int(number)

    def values(self, series: Values, what: str) -> Floats:
        """A row for each period."""
        if isinstance(series, Timed):
            return self.clock.on_periods(series, what)
        if len(series) == 1:
            return np.repeat(series, self.clock.n_periods)
        return period_means(series[self.positions(len(series), what)], self.clock.n_periods)

    def positions(self, length: int, what: str) -> Ints:
        """In a list by period, for equal slices of the horizon. A list for one day or one week repeats."""
        step_s, start = self.lists.period_s, self.lists.start
        if length == self.clock.n_periods and step_s == self.clock.period_s and start in (None, self.clock.start):
            return np.arange(length)
        if length * step_s not in (DAY_S, 7 * DAY_S):
            raise InputError(
                f"{what} has {length:,} values of {duration(step_s)} without times, which make neither a day nor a "
                "week. Give it one of those to repeat, or a series by time."
            )
        first_s = _MONDAY_S if start is None else int(stamps.wall_of(pd.DatetimeIndex([start]))[0])
        wall_s = stamps.wall_of(self.clock.slices(int(np.gcd.reduce([step_s, first_s, 1800]))))
        return (wall_s - first_s) % (length * step_s) // step_s


def read_horizon(start: Any, end: Any, period_h: float | None, lists: Clock, series: Mapping[str, Times]) -> Horizon:
    """What is None comes from the study's own clock. The end is then a year after the start."""
    if start is None and lists.start is None:
        raise InputError("The study has no clock. Give start, such as '2024-01-01 Europe/Berlin'.")
    first = stamps.read_instant(lists.start if start is None else start, "start")
    last = first + pd.DateOffset(years=1) if end is None else stamps.read_instant(end, "end")
    if zone := stamps.zone_name(first.tz or last.tz or getattr(lists.start, "tz", None)):
        first = first if first.tz else stamps.read_instant(f"{stamps.written(first)} {zone}", "start")
    period_h = checks.number(lists.period_h if period_h is None else period_h, "period_h", _PERIOD_H)
    clock = Clock(1, period_h, first, True).meeting(series)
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
    return Horizon(replace(clock, n_periods=length_s // clock.period_s), lists)
