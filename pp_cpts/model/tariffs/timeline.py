"""Periods cut into slices of equal length, within each of which no charge begins or ends.

A run's periods need not fit a sheet: a night rate may begin at 22:15, in the middle of an hourly period. On slices,
every rate is constant, so that a bill is a plain sum.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Timed, Times, resampled
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.model.tariffs.charges import Charge

_NUMPY_UNITS = {"day": "D", "month": "M", "year": "Y"}
_BYTES_PER_SLICE = 200.0
_THURSDAY = 3  # the weekday of 1970-01-01
_SUNDAY = 6


class BillingPeriods(NamedTuple):
    """The calendar days, months or years that a timeline touches."""

    of_slice: Ints  # the one in which each slice lies, counted from 0
    share: Floats  # of each, the part that the timeline covers
    days: Floats  # the whole length of each


class Timeline:
    """The slices of some periods, with their places in the calendar.

    `period`, `seconds`, `wall_s`, `day` and `month` have a value for each slice. Days and months count from the first.
    """

    def __init__(self, times: Times, length_s: Ints, steps_s: Sequence[int], holidays: Sequence[dt.date]) -> None:
        """Cut periods that start at `times` and last `length_s` into slices that divide each of `steps_s`."""
        starts_in_day_s = np.unique(times.seconds % DAY_S)
        self.slice_s = int(np.gcd.reduce([HOUR_S, *steps_s, *starts_in_day_s, *np.unique(length_s)]))
        self.zone = times.zone
        self.n_slices = length_s // self.slice_s  # by period
        refuse_beyond_memory(_BYTES_PER_SLICE * self.n_slices.sum(), f"A bill in steps of {self.slice_s} s")

        self._first_slice = np.cumsum(self.n_slices) - self.n_slices
        self.period = np.repeat(np.arange(len(times)), self.n_slices)
        place_in_period = np.arange(len(self.period)) - self._first_slice[self.period]
        self.seconds = times.seconds[self.period] + self.slice_s * place_in_period
        self.wall_s = stamps.wall_of(stamps.at_seconds(self.seconds, self.zone)) if self.zone else self.seconds

        days_since_1970, self.day = np.unique(self.wall_s // DAY_S, return_inverse=True)
        self._dates = days_since_1970.astype("datetime64[D]")
        is_holiday = np.isin(self._dates, np.array(holidays, "datetime64[D]"))
        self._weekday = np.where(is_holiday, _SUNDAY, (days_since_1970 + _THURSDAY) % 7)[self.day]
        self._minute_of_day = self.wall_s % DAY_S // 60
        self._month_of_year = (self._dates.astype("datetime64[M]").astype(int) % 12)[self.day]
        self.month, self.month_share, self.month_days = self.billing_periods("month")

    @cached_property
    def months(self) -> pd.PeriodIndex:
        """The calendar months, as the index of a bill."""
        return pd.PeriodIndex(np.unique(self._dates.astype("datetime64[M]")), freq="M", name="month")

    @cached_property
    def year_of_month(self) -> Ints:
        """The calendar year of each month, counted from the first."""
        return np.unique(self.months.year, return_inverse=True)[1]

    def under(self, charge: Charge) -> Bools:
        """Mark the slices that lie within a charge's hours, days and months."""
        return charge.in_week[self._weekday, self._minute_of_day] & charge.in_year[self._month_of_year]

    def billing_periods(self, per: str) -> BillingPeriods:
        """Group the slices by calendar "day", "month" or "year"."""
        starts, of_day = np.unique(self._dates.astype(f"datetime64[{_NUMPY_UNITS[per]}]"), return_inverse=True)
        start_s = starts.astype("datetime64[s]").astype(np.int64)
        end_s = (starts + 1).astype("datetime64[s]").astype(np.int64)
        # By the clock on the wall, so that a month is whole with 743 hours too.
        covered_s = np.minimum(end_s, self.wall_s.max() + self.slice_s) - np.maximum(start_s, self.wall_s.min())
        return BillingPeriods(of_day[self.day], covered_s / (end_s - start_s), (end_s - start_s) / DAY_S)

    def windows(self, window_s: int) -> Ints:
        """Number the metering window in which each slice lies."""
        # The first test keeps apart the two windows of an hour that the clock repeats in autumn.
        is_first = (self.wall_s % window_s == 0) | (np.diff(self.wall_s // window_s, prepend=0) != 0)
        return np.cumsum(is_first)

    def values(self, series: Timed, what: str) -> Floats:
        """Look up a series at each slice. `what` names it in the error if it is too short."""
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
        """Average the slices' values over each period."""
        # Averaging the differences from the first slice gives back equal values to the last digit.
        first = values[self._first_slice]
        return first + np.bincount(self.period, values - first[self.period]) / self.n_slices

    def monthly_cost(self, per_mwh: Floats) -> sparse.csr_array:
        """Build the month x period matrix that turns a draw in MW into its cost at these rates by slice."""
        slices = np.flatnonzero(per_mwh)
        per_mw = per_mwh[slices] * (self.slice_s / HOUR_S)
        shape = len(self.month_share), len(self.n_slices)
        return sparse.csr_array((per_mw, (self.month[slices], self.period[slices])), shape)
