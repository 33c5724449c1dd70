"""A study's periods, their clock if they have one, and how series with times are put onto them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Timed, Times, Values, duration, read_values, resampled
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError, warn

MAX_PERIODS = 672  # a week of quarter hours
_LONGEST_WEEK_S = 7 * DAY_S + HOUR_S  # that in which summer time ends


class Unstated(int):
    """A default that can be told from the same number given by the user."""


ONE_HOUR = Unstated(1)


def stated_period_h(period_h: Any) -> float | None:
    """Check the argument `period_h`. Return None if the user left it at its default."""
    return None if period_h is ONE_HOUR else checks.number(period_h, "period_h", checks.POSITIVE)


@dataclass(frozen=True)
class Clock:
    """A number of periods of equal true length, and when the first begins if that is known."""

    n_periods: int
    period_h: float = 1.0
    start: pd.Timestamp | None = None
    is_stated: bool = False  # whether the user gave the start, and not some series

    @property
    def period_s(self) -> int:
        return max(round(self.period_h * HOUR_S), 1)

    @property
    def time(self) -> pd.DatetimeIndex | None:
        """The start of each period, or None for a clock without a start."""
        if self.start is None:
            return None
        start = self.start
        if start.tz is not None:  # the end decides which library knows the zone's summer time
            last = start + pd.Timedelta(seconds=self.n_periods * self.period_s)
            start = start.tz_convert(stamps.zone_of(stamps.zone_name(start.tz), pd.DatetimeIndex([last])))
        return pd.date_range(start, periods=self.n_periods, freq=f"{self.period_s}s", unit="ns", name="time")

    def slices(self, step_s: int) -> pd.DatetimeIndex:
        """Return the starts of equal slices of the periods, within which a series of this step keeps its value."""
        assert self.start is not None
        first_s = stamps.second_of(self.start)
        slice_s = int(np.gcd.reduce([self.period_s, step_s, abs(first_s)]))
        seconds = first_s + np.arange(0, self.n_periods * self.period_s, slice_s)
        return stamps.at_seconds(seconds, stamps.zone_name(self.start.tz))

    def meeting(self, series: Mapping[str, Times]) -> Clock:
        """Complete the clock with the start and the zone of these series, where it lacks them. The keys name them."""
        dated = {what: times for what, times in series.items() if times.has_dates}
        start = self.start
        if start is None:
            start = next((times.index[0] for times in dated.values() if _is_as_long(times, self)), None)
        series_by_zone = {times.zone: what for what, times in dated.items() if times.zone}
        if start is None or start.tz is not None or not series_by_zone:
            return replace(self, start=start)
        starts = [stamps.read_instant(f"{stamps.written(start)} {zone}", "start") for zone in series_by_zone]
        if self.is_stated and len(set(starts)) > 1:
            zones = " and ".join(f"{what[0].lower()}{what[1:]} is in {zone}" for zone, what in series_by_zone.items())
            raise InputError(
                f"start has no time zone, while {zones}. Give start its zone, as in '{stamps.written(starts[0])}'."
            )
        return replace(self, start=starts[0])

    def on_periods(self, series: Values, what: str) -> Floats:
        """Put a series onto the periods, with a row for each. Values without times pass as they are."""
        if not isinstance(series, Timed):
            return series
        times = series.times
        start = self.meeting({what: times}).start
        if start is None and _is_as_long(times, self):  # times of day, which any day will do for
            start = pd.Timestamp(0) + times.index[0]
        if start is None:
            return self._paired_by_position(series, what, start)
        values, first_lacking = resampled(series, start, self.period_s, self.n_periods)
        if first_lacking is not None:
            if self.is_stated:
                raise _not_covered(times, first_lacking, what)
            return self._paired_by_position(series, what, start)
        if times.step_s not in (0, self.period_s) and not self.is_stated:
            how = "averaged" if times.step_s < self.period_s else "held"
            warn(
                f"{self._other_step(times, what)}, so it is {how} over the periods. Give start to confirm this, or "
                "correct period_h."
            )
        return values

    def _paired_by_position(self, series: Timed, what: str, start: pd.Timestamp | None) -> Floats:
        """Take one value per period from a series whose times do not cover the periods, with a warning."""
        times = series.times
        if len(series) != self.n_periods:
            raise InputError(
                f"{what} has {len(series):,} values from {times.extent}, but the study has {self.n_periods} periods "
                f"of {duration(self.period_s)}. Give start to cut it to them, or give one value per period."
            )
        if times.step_s not in (0, self.period_s):
            warn(
                f"{self._other_step(times, what)}. Its values are taken one per period, so energy and money are off "
                f"by a factor of {self.period_s / times.step_s:g}. Set period_h={times.step_s / HOUR_S:g}, or give "
                "start to resample it."
            )
        else:
            warn(
                f"{what} begins at {times.text(times.seconds[0])}, but the study at {stamps.written(start)}. Its "
                "values are paired with the periods by position. Give start to align them by time."
            )
        return series.values

    def _other_step(self, times: Times, what: str) -> str:
        return f"{what} has steps of {duration(times.step_s)}, but period_h is {self.period_h:g}"

    def per_period(self, given: Any, what: str, allowed: checks.Range = checks.FINITE) -> Floats:
        """Read a value for each period from one number for all, a list by period, or a series by time."""
        if isinstance(given, str) or not isinstance(given, (Iterable, Timed)):
            return np.full(self.n_periods, checks.number(given, what, allowed))
        values = self.on_periods(read_values(given, what, allowed), what)
        if values.shape != (self.n_periods,):
            raise InputError(
                f"{what} has {values.size} values, but the demand has {self.n_periods} periods. "
                "Give one number, or one per period."
            )
        return values


def find_clock(series: Mapping[str, Times], start: Any, period_h: float | None, n_periods: int | None) -> Clock:
    """Make a study's clock. What the user left as None comes from the series."""
    is_stated = start is not None
    clock = Clock(
        n_periods=n_periods or 1,
        period_h=_period_h_of(series.values(), n_periods) if period_h is None else period_h,
        start=stamps.read_instant(start, "start") if is_stated else None,
        is_stated=is_stated,
    )
    if is_stated:  # its zone decides how long a day is
        clock = clock.meeting(series)
    if n_periods is None and series:
        shortest = min(series.values(), key=lambda times: _length_s(times, clock))
        clock = replace(clock, n_periods=_periods_in(shortest, clock))
    return clock.meeting(series)


def _period_h_of(series: Iterable[Times], n_periods: int | None) -> float:
    """Return the step of a series that is as long as the lists by period, else the finest step, else an hour."""
    with_steps = [times for times in series if times.step_s]
    finest_s = min((times.step_s for times in with_steps), default=HOUR_S)
    return next((times.step_s for times in with_steps if len(times) == n_periods), finest_s) / HOUR_S


def _length_s(times: Times, clock: Clock) -> int:
    return len(times) * (times.step_s or clock.period_s)


def _is_as_long(times: Times, clock: Clock) -> bool:
    return _length_s(times, clock) == clock.n_periods * clock.period_s


def _periods_in(times: Times, clock: Clock) -> int:
    """Count the periods that a series holds from the start on. A long series, or one for every day, gives one day."""
    length_s = _length_s(times, clock)
    if clock.start is None:
        return length_s // clock.period_s if length_s % clock.period_s == 0 else len(times)
    if length_s > _LONGEST_WEEK_S or (not times.has_dates and length_s == DAY_S):
        return periods_in_a_day(clock)
    if times.has_dates:
        first = times.index[0] if times.zone else times.index[0].tz_localize(clock.start.tz, ambiguous=True)
        last = times.index[-1] if times.zone else times.index[-1].tz_localize(clock.start.tz, ambiguous=False)
        length_s = round((last - max(first, clock.start)).total_seconds()) + (times.step_s or clock.period_s)
    return max(length_s // clock.period_s, 1)


def periods_in_a_day(clock: Clock) -> int:
    """Count the periods up to the same time on the next day, which is 23, 24 or 25 hours away."""
    assert clock.start is not None
    next_day = clock.start.tz_localize(None) + pd.Timedelta(days=1)
    end = next_day.tz_localize(clock.start.tz, ambiguous=True, nonexistent="shift_forward")
    return max(round((end - clock.start).total_seconds()) // clock.period_s, 1)


def _not_covered(times: Times, lacking: pd.Timestamp, what: str) -> InputError:
    """Make the error for a series that has no value at the time `lacking`."""
    wall_s = stamps.wall_of(pd.DatetimeIndex([lacking]))[0]
    if not times.zone and times.seconds[0] < wall_s < times.seconds[-1]:
        fault = "a duplicate" if wall_s // times.step_s in times.seconds // times.step_s else "a gap"
        return InputError(
            f"{what} has {fault} at {stamps.written(lacking)}, where the clock changes. Give start a time zone, "
            f"as in '{lacking:%Y-%m-%d} 00:00 Europe/Berlin'."
        )
    return InputError(
        f"{what} has no value at {stamps.written(lacking)}: it runs from {times.extent}. Change start, use fewer "
        "periods, or give a longer series."
    )
