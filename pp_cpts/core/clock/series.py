"""Values that carry their own times, checked for gaps and duplicates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError

EVERY_DAY = "every day"  # in place of a zone, for times of day without a date
_ZONE_STEP_S = HOUR_S // 4  # every zone is a multiple of it away from UTC
_GAP_REMEDY = "Fill it in, or cut the series down to the days that you need."


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a series: sorted, and evenly spaced but for changes of the clock. A value holds until the next."""

    seconds: Ints  # since 1970: in UTC if there is a zone, else on the wall. For EVERY_DAY, since midnight
    zone: str

    def __len__(self) -> int:
        return len(self.seconds)

    @cached_property
    def step_s(self) -> int:
        """The most frequent step, or 0 for a single time."""
        steps_s = np.diff(self.seconds)
        distinct_s, counts = np.unique(steps_s[steps_s > 0], return_counts=True)
        return int(distinct_s[counts.argmax()]) if len(counts) else 0

    @property
    def n_uneven_steps(self) -> int:
        return int((np.diff(self.seconds) != self.step_s).sum())

    @property
    def has_dates(self) -> bool:
        return self.zone != EVERY_DAY

    @cached_property
    def index(self) -> pd.Index:
        if self.has_dates:
            return stamps.at_seconds(self.seconds, self.zone)
        return pd.to_timedelta(self.seconds, unit="s")

    def text(self, second: int) -> str:
        """Write a time, counted as `seconds` are, for a message."""
        if self.has_dates:
            return stamps.written(stamps.at_seconds(np.array([second]), self.zone)[0])
        return stamps.written(stamps.at_seconds(np.array([second]))[0]).partition(" ")[2]

    def texts(self) -> list[str]:
        """Write all the times in ISO 8601."""
        if not self.has_dates:
            return [self.text(second) for second in self.seconds]
        return [time.isoformat(" ") for time in self.index]

    @property
    def extent(self) -> str:
        """The span from the first time to the end of the last step, in words."""
        return f"{self.text(self.seconds[0])} to {self.text(self.seconds[-1] + self.step_s)}"


@dataclass(frozen=True, eq=False)
class Timed:
    """A series by time."""

    times: Times
    values: Floats  # a row for each time

    def __len__(self) -> int:
        return len(self.values)

    def plain(self) -> dict[str, Any]:
        """Return the series as text and numbers, which `read_values` reads back."""
        zone = {"tz": self.times.zone} if self.times.zone and self.times.has_dates else {}
        return {"times": self.times.texts(), "values": self.values.tolist(), **zone}


Values = Floats | Timed  # by period, or by time


def plain_values(series: Values) -> Floats:
    return series.values if isinstance(series, Timed) else series


def time_index(index: pd.Index, what: str) -> pd.Index | None:
    """Read an index as timestamps or as times of day. Return None if it holds neither."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.IntervalIndex):
        return time_index(index.left, what)
    if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
        return index
    if not len(index) or stamps.read_stamp(stamps.split_range(index[0])[0]) is None:
        return None
    read = [stamps.read_stamp(stamps.split_range(cell)[0]) for cell in index]
    if None in read:
        raise InputError(f"{what} has {checks.shown(index[read.index(None)])} among its times. Correct it.")
    return stamps.stamps_index([stamp for stamp in read if stamp], what)


def read_values(given: Any, what: str, allowed: checks.Range = checks.FINITE) -> Values:
    """Check a list by period, or a series by time. A DataFrame with times keeps its columns."""
    if isinstance(given, Timed):
        return given
    if isinstance(given, Mapping) and "times" in given:
        given = _from_plain(given, what)
    has_index = isinstance(given, (pd.Series, pd.DataFrame)) and len(given) > 0
    index = time_index(given.index, what) if has_index else None
    if index is None:
        return checks.series(given, what, allowed)
    times, order = read_times(index, what)
    cells = given.to_numpy()[order]
    values = pd.to_numeric(cells.ravel(), errors="coerce").astype(float).reshape(cells.shape)
    is_wrong = ~allowed.holds(values)
    if is_wrong.any():
        place = np.argwhere(is_wrong)[0]
        cell = cells[tuple(place)]
        time = times.text(times.seconds[place[0]])
        column = f", column {checks.shown(given.columns[place[1]])}," if values.ndim > 1 else ""
        if checks.is_blank(cell):
            raise InputError(f"{what}{column} has a gap: no value at {time}. {_GAP_REMEDY}")
        raise InputError(f"{what}{column} is {checks.shown(cell)} at {time}. Give {allowed.words}.")
    return Timed(times, values)


def stored_values(given: Any, what: str, allowed: checks.Range = checks.FINITE) -> Any:
    """Check a number, a list by period or a series by time, and return it in a form that any file can hold."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return checks.number(given, what, allowed)
    values = read_values(given, what, allowed)
    return values.plain() if isinstance(values, Timed) else tuple(values.tolist())


def _from_plain(given: Mapping[str, Any], what: str) -> pd.Series:
    """Read what `Timed.plain` writes."""
    for name in given:
        checks.choice(name, f"A setting of {what}", ("times", "values", "tz"))
    times = given["times"]
    values = given.get("values")
    is_paired = isinstance(times, list) and isinstance(values, list) and len(times) == len(values)
    index = time_index(pd.Index(times, dtype=object), what) if is_paired else None
    if index is None:
        raise InputError(f"{what} needs a list of times, and a list of as many values.")
    if "tz" in given and isinstance(index, pd.DatetimeIndex):
        zone = stamps.zone_name(given["tz"])
        index = stamps.in_zone(index, zone) if index.tz is None else stamps.converted(index, zone)
    return pd.Series(values, index)


def read_times(index: pd.Index, what: str) -> tuple[Times, Ints]:
    """Sort times, and refuse gaps and duplicates. Also return the positions that the sorted times had."""
    if index.hasnans:
        raise InputError(f"{what} has no valid time in position {index.isna().argmax()}. Correct or drop that row.")
    zone = stamps.zone_name(index.tz) if isinstance(index, pd.DatetimeIndex) else EVERY_DAY
    stamps.warn_of_lost_summer_time(index, what)
    seconds = stamps.seconds_of(index)
    order = np.argsort(seconds, kind="stable")
    times = Times(seconds[order], zone)
    if _is_even(times.seconds):
        return times, order
    if not zone:  # wall times may skip an hour in spring and repeat one in autumn
        for placed in stamps.placements(index):
            utc_s = stamps.seconds_of(placed)
            order = np.argsort(utc_s)
            if _is_even(utc_s[order]):
                return Times(seconds[order], zone), order
    elif times.has_dates and times.step_s > HOUR_S and _is_even(stamps.wall_of(times.index)):
        return times, order  # days, say, of which one has 23 or 25 hours
    raise unevenness(times, what)


def _is_even(seconds: Ints) -> bool:
    steps = np.diff(seconds)
    return bool((steps == steps[:1]).all() and (steps > 0).all())


def unevenness(times: Times, what: str) -> InputError:
    """Make the error for the first duplicate or gap that no change of the clock explains."""
    if not times.zone:
        for placed in stamps.placements(times.index):
            zoned = Times(np.sort(stamps.seconds_of(placed)), stamps.zone_name(placed.tz))
            if zoned.n_uneven_steps < times.n_uneven_steps:  # the zone is only a guess, so it goes unnamed
                return InputError(str(unevenness(zoned, what)).replace(f" {zoned.zone}", ""))
    steps = np.diff(times.seconds)
    if (steps == 0).any():
        return InputError(f"{what} has a duplicate: {times.text(times.seconds[steps.argmin()])} comes twice. Keep one.")
    step_s = times.step_s
    place = int((steps != step_s).argmax())
    if steps[place] > step_s:
        return InputError(f"{what} has a gap: no value at {times.text(times.seconds[place] + step_s)}. {_GAP_REMEDY}")
    return InputError(
        f"{what} has steps of {duration(step_s)}, but one of {duration(steps[place])} at "
        f"{times.text(times.seconds[place])}. Resample it to even steps."
    )


def duration(seconds: float) -> str:
    """Write a length of time in hours or minutes."""
    return f"{seconds / HOUR_S:g} h" if seconds >= HOUR_S else f"{seconds / 60:g} min"


def resampled(series: Timed, start: pd.Timestamp, period_s: int, n_periods: int) -> tuple[Floats, pd.Timestamp | None]:
    """Return a series' mean over each period and None, or no values and the first time at which it has none.

    The periods are cut into slices within which neither the period nor the value changes, and each slice is looked up.
    """
    zone = stamps.zone_name(start.tz)
    step_s = series.times.step_s or period_s
    series = _with_repeated_hour_placed(series, zone)
    times = series.times
    first_s = stamps.second_of(start)
    slice_s = int(np.gcd.reduce([period_s, step_s, _ZONE_STEP_S, abs(first_s - int(times.seconds[0]))]))
    slice_starts = stamps.at_seconds(first_s + np.arange(0, n_periods * period_s, slice_s), zone)
    wanted_s = _counted_as(times, step_s, slice_starts)
    order = np.argsort(times.seconds, kind="stable")
    known_s = times.seconds[order]
    place = np.searchsorted(known_s, wanted_s, "right") - 1
    # On the wall, a longer step is the hour that the clock skips, and no value holds in it.
    end_s = np.append(known_s[1:], known_s[-1] + step_s) if times.zone else known_s + step_s
    is_repeated = np.diff(known_s, prepend=known_s[0] - 1) == 0
    is_lacking = (place < 0) | (wanted_s >= end_s[place]) | is_repeated[place]
    if is_lacking.any():
        return np.empty(0), slice_starts[is_lacking.argmax()]
    return period_means(series.values[order[place]], n_periods), None


def _with_repeated_hour_placed(series: Timed, zone: str) -> Timed:
    """Place wall times in the zone if some come twice, since only that tells them apart."""
    times = series.times
    if not zone or times.zone or len(np.unique(times.seconds)) == len(times):
        return series
    placed = stamps.in_zone(times.index, zone)
    return Timed(Times(stamps.seconds_of(placed.dropna()), zone), series.values[~placed.isna()])


def _counted_as(times: Times, step_s: int, instants: pd.DatetimeIndex) -> Ints:
    """Count instants in seconds as `times` does: in UTC, on the wall, or since midnight."""
    if times.has_dates:
        return stamps.seconds_of(instants) if times.zone else stamps.wall_of(instants)
    wall_s = stamps.wall_of(instants)
    if len(times) * step_s <= DAY_S:  # it holds on every day
        return (wall_s - times.seconds[0]) % DAY_S + times.seconds[0]
    first_midnight_s = wall_s[0] // DAY_S * DAY_S
    return wall_s - first_midnight_s


def period_means(by_slice: Floats, n_periods: int) -> Floats:
    """Average rows by slice to rows by period."""
    values = by_slice.reshape(n_periods, -1, *by_slice.shape[1:])
    # The mean of equal values must be that value, to the last digit.
    return values[:, 0] + (values - values[:, :1]).mean(axis=1)
