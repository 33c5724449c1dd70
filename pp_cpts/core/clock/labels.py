"""Periods as people read them: by number, and by the clock where there is one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

Time: TypeAlias = pd.DatetimeIndex | None
_MOST_NAMED = 24


def clock_labels(time: pd.DatetimeIndex) -> list[str]:
    """The shortest text that tells the periods apart."""
    pattern = "%H:%M" if time[0].date() == time[-1].date() else "%d %b %H:%M"
    is_repeated = time.tz_localize(None).duplicated(keep=False)
    return [start.strftime(f"{pattern} %Z" if twice else pattern) for start, twice in zip(time, is_repeated.tolist())]


def period_labels(time: Time, n_periods: int) -> list[str]:
    return [f"period {period}" for period in range(n_periods)] if time is None else clock_labels(time)


def numbered(periods: Iterable[int], time: Time) -> str:
    """For after the word "period": 17, or 17 (17:00), 18 (18:00)."""
    labels = None if time is None else clock_labels(time)
    texts = [str(period) if labels is None else f"{period} ({labels[period]})" for period in periods]
    return ", ".join(texts[:_MOST_NAMED]) + (f" and {more} more" if (more := len(texts) - _MOST_NAMED) > 0 else "")


def by_clock(table: pd.DataFrame, time: Time) -> pd.DataFrame:
    """A table with a row per period, labelled for people."""
    return table if time is None else table.set_axis(pd.Index(clock_labels(time), name="time"))


def with_times(table: pd.DataFrame, time: Time) -> pd.DataFrame:
    """A table with a column "period", and after it one with the time as ISO text."""
    if time is None or "period" not in table.columns:
        return table
    place, table = list(table.columns).index("period"), table.copy()
    texts = np.array([start.isoformat(" ") for start in time], dtype=object)[table.iloc[:, place].to_numpy(int)]
    table.insert(place + 1, "time", texts, allow_duplicates=True)
    return table


def spans(periods: np.ndarray, time: Time, period_h: float, weights: np.ndarray | None = None) -> str:
    """Their times of day, as in 17:00–20:00. With weights, only those that hold nine tenths of them."""
    step = 1 if time is None else max(round(60 * period_h), 1)
    kept = np.unique(places := periods if time is None else (60 * time.hour + time.minute).to_numpy()[periods])
    if weights is not None:
        sums = pd.Series(weights).groupby(places).sum().sort_values(ascending=False, kind="stable")
        kept = np.sort(sums.index[sums.cumsum() - sums < 0.9 * sums.sum()])
    runs = np.split(kept, np.flatnonzero(np.diff(kept) > step) + 1)
    if time is None:
        return "period " + ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return ", ".join("–".join(f"{edge // 60:02}:{edge % 60:02}" for edge in (run[0], run[-1] + step)) for run in runs)
