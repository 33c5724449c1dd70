"""Periods cut into slices, within each of which no charge begins or ends."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Timed, Times, resampled
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.model.tariffs.charges import Charge

_UNITS = {"day": "D", "month": "M", "year": "Y"}


class Timeline:
    """Arrays run over the slices."""

    def __init__(self, times: Times, length_s: Ints, steps_s: Sequence[int], holidays: Sequence[dt.date]) -> None:
        """`length_s` is by period, and the slices divide each of `steps_s`."""
        starts_s = np.unique(times.seconds % DAY_S)
        self.slice_s = int(np.gcd.reduce([HOUR_S, *steps_s, *starts_s, *np.unique(length_s)]))
        self.zone, self.n_slices = times.zone, length_s // self.slice_s
        refuse_beyond_memory(200.0 * self.n_slices.sum(), f"A bill in steps of {self.slice_s} s")
        self.period = np.repeat(np.arange(len(times)), self.n_slices)
        within = np.arange(len(self.period)) - (np.cumsum(self.n_slices) - self.n_slices)[self.period]
        self.seconds = times.seconds[self.period] + self.slice_s * within
        self.wall_s = stamps.wall_of(stamps.at_seconds(self.seconds, self.zone)) if self.zone else self.seconds
        days, self.day = np.unique(self.wall_s // DAY_S, return_inverse=True)
        self._dates = days.astype("datetime64[D]")
        weekday = np.where(np.isin(self._dates, np.array(holidays, "datetime64[D]")), 6, (days + 3) % 7)
        self._in_week = weekday[self.day], self.wall_s % DAY_S // 60
        self._in_year = (self._dates.astype("datetime64[M]").astype(int) % 12)[self.day]
        self.month, self.month_share, self.month_days = self.billing_periods("month")

    @cached_property
    def months(self) -> pd.PeriodIndex:
        return pd.PeriodIndex(np.unique(self._dates.astype("datetime64[M]")), freq="M", name="month")

    def under(self, charge: Charge) -> Bools:
        return charge.in_week[self._in_week] & charge.in_year[self._in_year]

    def billing_periods(self, per: str) -> tuple[Ints, Floats, Floats]:
        """Each slice's calendar day, month or year; and for each of those, the share covered and its days."""
        starts, of_day = np.unique(self._dates.astype(f"datetime64[{_UNITS[per]}]"), return_inverse=True)
        first_s, end_s = (edge.astype("datetime64[s]").astype(np.int64) for edge in (starts, starts + 1))
        # By the clock on the wall, so that a month is whole with 743 hours too.
        covered_s = np.minimum(end_s, self.wall_s.max() + self.slice_s) - np.maximum(first_s, self.wall_s.min())
        return of_day[self.day], covered_s / (end_s - first_s), (end_s - first_s) / DAY_S

    def windows(self, window_s: int) -> Ints:
        """Each slice's metering window."""
        is_first = (self.wall_s % window_s == 0) | (np.diff(self.wall_s // window_s, prepend=0) != 0)
        return np.cumsum(is_first)

    def values(self, series: Timed, what: str) -> Floats:
        place = (self.seconds - self.seconds.min()) // self.slice_s
        start = stamps.at_seconds(self.seconds.min(keepdims=True), self.zone)[0]
        values, lacking = resampled(series, start, self.slice_s, int(place.max()) + 1)
        if lacking is not None:
            raise InputError(
                f"{what} has no value at {stamps.written(lacking)}: it runs from {series.times.extent}. "
                "Give a longer series."
            )
        return values[place]

    def by_period(self, values: Floats) -> Floats:
        """The means. That of equal values is that value, to the last digit."""
        first = values[np.cumsum(self.n_slices) - self.n_slices]
        return first + np.bincount(self.period, values - first[self.period]) / self.n_slices

    def by_month(self, values: Floats) -> Floats:
        """The sums."""
        return np.bincount(self.month, values, len(self.month_share)).astype(float)
