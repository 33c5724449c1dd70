"""Periods as people read them: by number, and by the clock where there is one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

Time: TypeAlias = pd.DatetimeIndex | None  # when each period starts; None for a study without a clock
_MOST_NAMED = 24
_MAIN_SHARE = 0.9  # of the weights, which the spans must hold


def clock_labels(time: pd.DatetimeIndex) -> list[str]:
    """Label the periods with the shortest text that tells them apart."""
    pattern = "%H:%M" if time[0].date() == time[-1].date() else "%d %b %H:%M"
    comes_twice = time.tz_localize(None).duplicated(keep=False).tolist()
    return [start.strftime(f"{pattern} %Z" if twice else pattern) for start, twice in zip(time, comes_twice)]


def period_labels(time: Time, n_periods: int) -> list[str]:
    """Label the periods by the clock, or by number if there is none."""
    return [f"period {period}" for period in range(n_periods)] if time is None else clock_labels(time)


def numbered(periods: Iterable[int], time: Time) -> str:
    """List periods to follow the word "period", as in "17, 18" or "17 (17:00), 18 (18:00)"."""
    labels = None if time is None else clock_labels(time)
    texts = [str(period) if labels is None else f"{period} ({labels[period]})" for period in periods]
    named = ", ".join(texts[:_MOST_NAMED])
    return f"{named} and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else named


def by_clock(table: pd.DataFrame, time: Time) -> pd.DataFrame:
    """Label the rows of a table by period with their times."""
    return table if time is None else table.set_axis(pd.Index(clock_labels(time), name="time"))


def with_times(table: pd.DataFrame, time: Time) -> pd.DataFrame:
    """Insert the time, as ISO text, behind a table's column "period"."""
    if time is None or "period" not in table.columns:
        return table
    place = list(table.columns).index("period")
    texts = np.array([start.isoformat(" ") for start in time], dtype=object)
    table = table.copy()
    table.insert(place + 1, "time", texts[table.iloc[:, place].to_numpy(int)], allow_duplicates=True)
    return table


def spans(periods: np.ndarray, time: Time, period_h: float, weights: np.ndarray | None = None) -> str:
    """Describe periods by their times of day, as in "17:00–20:00", or else as in "period 17–19".

    With weights, only the heaviest are named, which together hold nine tenths of them.
    """
    if time is None:
        runs = _runs(_main_values(periods, weights), step=1)
        return "period " + ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    period_min = max(round(60 * period_h), 1)
    minute_of_day = (60 * time.hour + time.minute).to_numpy()[periods]
    runs = _runs(_main_values(minute_of_day, weights), step=period_min)
    return ", ".join(f"{_time_of_day(run[0])}–{_time_of_day(run[-1] + period_min)}" for run in runs)


def _main_values(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Sort the distinct values. With weights, keep only the heaviest that make up the main share."""
    if weights is None:
        return np.unique(values)
    sums = pd.Series(weights).groupby(values).sum().sort_values(ascending=False, kind="stable")
    weight_before = sums.cumsum() - sums
    return np.sort(sums.index[weight_before < _MAIN_SHARE * sums.sum()])


def _runs(values: np.ndarray, step: int) -> list[np.ndarray]:
    """Split sorted values at each gap of more than a step."""
    return np.split(values, np.flatnonzero(np.diff(values) > step) + 1)


def _time_of_day(minutes: int) -> str:
    return f"{minutes // 60:02}:{minutes % 60:02}"
