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

MAX_PERIODS = 672
_WEEK_S = 7 * DAY_S + HOUR_S


class _Unstated(int):
    """A default that can be told from the same number given by the user."""


ONE_HOUR = _Unstated(1)


def stated_period_h(period_h: Any) -> float | None:
    return None if period_h is ONE_HOUR else checks.number(period_h, "period_h", checks.POSITIVE)


@dataclass(frozen=True)
class Clock:
    n_periods: int
    period_h: float = 1.0
    start: pd.Timestamp | None = None
    is_stated: bool = False  # whether the user gave the start, and not some series

    @property
    def period_s(self) -> int:
        return max(round(self.period_h * HOUR_S), 1)

    @property
    def time(self) -> pd.DatetimeIndex | None:
        """When each period starts."""
        if self.start is None:
            return None
        start = self.start
        if start.tz is not None:
            last = start + pd.Timedelta(seconds=self.n_periods * self.period_s)
            start = start.tz_convert(stamps.zone_of(stamps.zone_name(start.tz), pd.DatetimeIndex([last])))
        return pd.date_range(start, periods=self.n_periods, freq=f"{self.period_s}s", unit="ns", name="time")

    def slices(self, step_s: int) -> pd.DatetimeIndex:
        """When the equal parts of the periods start, within which a series of this step keeps its value."""
        assert self.start is not None
        first_s = int(stamps.seconds_of(pd.DatetimeIndex([self.start]))[0])
        slice_s = int(np.gcd.reduce([self.period_s, step_s, abs(first_s)]))
        seconds = first_s + np.arange(0, self.n_periods * self.period_s, slice_s)
        return stamps.at_seconds(seconds, stamps.zone_name(self.start.tz))

    def meeting(self, series: Mapping[str, Times]) -> Clock:
        """The clock with the start and the zone that these series give it, where it has none."""
        clock, dated = self, {what: times for what, times in series.items() if times.has_dates}
        if clock.start is None:
            whole = [times for times in dated.values() if _length_s(times, self) == self.n_periods * self.period_s]
            clock = replace(clock, start=whole[0].index[0] if whole else None)
        zones = {times.zone: what for what, times in dated.items() if times.zone}
        if clock.start is None or clock.start.tz is not None or not zones:
            return clock
        starts = {zone: stamps.read_instant(f"{stamps.written(clock.start)} {zone}", "start") for zone in zones}
        if clock.is_stated and len(set(starts.values())) > 1:
            users = " and ".join(f"{what[0].lower()}{what[1:]} is in {zone}" for zone, what in zones.items())
            raise InputError(
                f"start has no time zone, while {users}. Give start its zone, as in "
                f"'{stamps.written(next(iter(starts.values())))}'."
            )
        return replace(clock, start=next(iter(starts.values())))

    def on_periods(self, series: Values, what: str) -> Floats:
        """A row for each period. Values without times pass as they are."""
        if not isinstance(series, Timed):
            return series
        times, clock = series.times, self.meeting({what: series.times})
        step_s, own_start = times.step_s or self.period_s, times.index[0]
        start = clock.start
        if start is None and _length_s(times, self) == self.n_periods * self.period_s:
            start = pd.Timestamp(0) + own_start
        values, lacking = (None, start) if start is None else resampled(series, start, self.period_s, self.n_periods)
        steps = f"{what} has steps of {duration(step_s)}, but period_h is {self.period_h:g}"
        if values is not None and lacking is None:
            if step_s != self.period_s and not self.is_stated:
                how = "averaged" if step_s < self.period_s else "held"
                warn(f"{steps}, so it is {how} over the periods. Give start to confirm this, or correct period_h.")
            return values
        if self.is_stated:
            raise _not_covered(times, lacking, what)
        if len(series) != self.n_periods:
            raise InputError(
                f"{what} has {len(series):,} values from {times.extent}, but the study has {self.n_periods} periods "
                f"of {duration(self.period_s)}. Give start to cut it to them, or give one value per period."
            )
        if step_s != self.period_s:
            warn(
                f"{steps}. Its values are taken one per period, so energy and money are off by a factor of "
                f"{self.period_s / step_s:g}. Set period_h={step_s / HOUR_S:g}, or give start to resample it."
            )
        else:
            warn(
                f"{what} begins at {times.text(times.seconds[0])}, but the study at {stamps.written(start)}. Its "
                "values are paired with the periods by position. Give start to align them by time."
            )
        return series.values

    def per_period(self, given: Any, what: str, allowed: checks.Range = checks.FINITE) -> Floats:
        """From one number for all periods, one for each, or a series by time."""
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
    """What the user left as None comes from the series."""
    steps_s = [times.step_s for times in series.values() if times.step_s]
    begin = None if start is None else stamps.read_instant(start, "start")
    if period_h is None:
        period_h = min(steps_s) / HOUR_S if steps_s else 1.0
        if n_periods is not None and steps_s:  # lists by period go with the series that is as long
            period_h = next((t.step_s / HOUR_S for t in series.values() if len(t) == n_periods and t.step_s), period_h)
    clock = Clock(n_periods or 1, period_h, begin, begin is not None).meeting(series if begin is not None else {})
    if n_periods is None and series:
        clock = replace(clock, n_periods=_periods_in(min(series.values(), key=lambda t: _length_s(t, clock)), clock))
    return clock.meeting(series)


def _length_s(times: Times, clock: Clock) -> int:
    return len(times) * (times.step_s or clock.period_s)


def _periods_in(times: Times, clock: Clock) -> int:
    """All that the series holds from the start on; but one day of a long series, or of one for every day."""
    length_s = _length_s(times, clock)
    if clock.start is None:
        return length_s // clock.period_s if length_s % clock.period_s == 0 else len(times)
    if length_s > _WEEK_S or (not times.has_dates and length_s == DAY_S):
        return periods_in_a_day(clock)
    if times.has_dates:
        first = times.index[0] if times.zone else times.index[0].tz_localize(clock.start.tz, ambiguous=True)
        last = times.index[-1] if times.zone else times.index[-1].tz_localize(clock.start.tz, ambiguous=False)
        length_s = round((last - max(first, clock.start)).total_seconds()) + (times.step_s or clock.period_s)
    return max(length_s // clock.period_s, 1)


def periods_in_a_day(clock: Clock) -> int:
    """To the same time on the next day, which is 23, 24 or 25 hours away."""
    assert clock.start is not None
    wall = clock.start.tz_localize(None) + pd.Timedelta(days=1)
    end = wall.tz_localize(clock.start.tz, ambiguous=True, nonexistent="shift_forward")
    return max(round((end - clock.start).total_seconds()) // clock.period_s, 1)


def _not_covered(times: Times, lacking: pd.Timestamp, what: str) -> InputError:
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
