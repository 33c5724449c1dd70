"""When the vehicles of a declared station arrive, as weights over the week.

The column `arrivals` of `net.evcs` holds the name of a habit, or the weights as text. A series by time is a profile of
that column instead.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, listed, shown
from pp_cpts.core.errors import InputError

DEFAULT_HABIT = "highway"
FROM_PROFILE = "profile"  # in the column, where the station has a series by time
_OWN_WEEK = "weekly:"  # the text of the weights begins with it
_WEIGHTS_OF_A_DAY = (24, 48, 96)
_WEIGHTS_OF_A_WEEK = (168, 336, 672)
_WEEKEND = np.arange(7) >= 5
_SESSIONS_FOR_A_SHAPE = 200  # with fewer on either kind of day, weekdays and weekends share one shape

# All three are made up. Each has a weight for each hour from 0:00, and a factor for each day from Monday.
_HABITS = {
    # Long trips: a broad afternoon, and most on Fridays and Sundays.
    "highway": (
        [15, 10, 7, 6, 7, 13, 25, 40, 55, 70, 82, 90, 95, 95, 97, 100, 100, 97, 88, 72, 56, 43, 32, 22],
        [0.9, 0.85, 0.85, 0.95, 1.2, 1.1, 1.15],
    ),
    # Shoppers: opening hours, a peak after work, and little on Sundays.
    "retail": (
        [2, 1, 1, 1, 1, 2, 8, 25, 50, 72, 88, 95, 90, 82, 82, 90, 98, 100, 90, 68, 40, 18, 7, 3],
        [1.0, 0.95, 0.95, 1.05, 1.2, 1.35, 0.5],
    ),
    # Lorries: the drivers' break at midday, their rest in the evening, and few at weekends.
    "truck_stop": (
        [25, 20, 18, 18, 22, 30, 40, 50, 62, 78, 92, 100, 100, 90, 75, 68, 72, 82, 88, 82, 68, 52, 40, 30],
        [1.2, 1.3, 1.3, 1.3, 1.1, 0.45, 0.35],
    ),
}
HABITS = tuple(_HABITS)
USUAL_SESSION_KWH = {"highway": 40.0, "retail": 30.0, "truck_stop": 300.0}


def weekly_weights(cell: Any) -> Floats:
    """Read a cell of the column `arrivals` into weights at even steps from Monday 0:00. Their mean is 1."""
    text = str(cell).strip()
    if text.lower() in _HABITS:
        by_hour, by_day = _HABITS[text.lower()]
        weights = np.outer(by_day, by_hour).ravel()
    elif text.startswith(_OWN_WEEK):
        weights = _checked_week(pd.to_numeric(pd.Series(text.removeprefix(_OWN_WEEK).split()), errors="coerce"))
    else:
        raise InputError(
            f"arrivals is {shown(cell)}.{checks.likely(text, HABITS)} Give one of {listed(HABITS)}, a series by time, "
            "or a table of sessions."
        )
    return weights / weights.mean()


def arrivals_cell(arrivals: Any) -> str:
    """Turn a habit, a list of weights by hour or a log of sessions into the text for the column `arrivals`."""
    if isinstance(arrivals, str):
        weekly_weights(arrivals)
        return arrivals.strip().lower() if arrivals.strip().lower() in _HABITS else arrivals.strip()
    if isinstance(arrivals, pd.DataFrame):
        weights = _week_of_log(arrivals)
    elif isinstance(arrivals, Iterable):
        weights = _checked_week(checks.series(arrivals, "arrivals"))
    else:
        raise InputError(
            f"arrivals is {shown(arrivals)}. Give one of {listed(HABITS)}, a list of weights, a series by time, or "
            "what read_sessions returns."
        )
    return " ".join([_OWN_WEEK, *(f"{weight:.4g}" for weight in weights / weights.mean())])


def mean_session_kwh(sessions: pd.DataFrame) -> float:
    return float(checks.column(sessions, "energy_kwh", "arrivals", checks.POSITIVE).mean())


def _checked_week(values: Any) -> Floats:
    weights = np.asarray(values, float)
    are_weights = (weights >= 0).all() and 0 < weights.sum() < np.inf
    if len(weights) not in _WEIGHTS_OF_A_DAY + _WEIGHTS_OF_A_WEEK or not are_weights:
        raise InputError(
            f"arrivals has {len(weights)} weights. Give one for each hour, half hour or quarter hour of a day or of a "
            "week from Monday, none below 0 and some above; or a series by time."
        )
    return np.tile(weights, 7) if len(weights) in _WEIGHTS_OF_A_DAY else weights


def _week_of_log(sessions: pd.DataFrame) -> Floats:
    """Count a log's arrivals by the hour, as a mean weekday and a mean day of the weekend."""
    if sessions.empty or not pd.api.types.is_datetime64_any_dtype(sessions.get("arrival")):
        raise InputError("arrivals is a table without timestamps under 'arrival'. Give what read_sessions returns.")
    arrival = pd.DatetimeIndex(sessions["arrival"].dropna()).tz_localize(None)
    dates = pd.date_range(arrival.min().normalize(), arrival.max())
    at_weekend = arrival.dayofweek >= 5
    pooled = np.bincount(arrival.hour, minlength=24) / len(arrival)
    has_two_shapes = min(at_weekend.sum(), (~at_weekend).sum()) >= _SESSIONS_FOR_A_SHAPE
    week = np.empty((7, 24))
    for is_weekend in (False, True):
        hours = arrival.hour[at_weekend == is_weekend]
        n_days = ((dates.dayofweek >= 5) == is_weekend).sum()
        per_day = len(hours) / n_days if n_days else len(arrival) / len(dates)
        week[is_weekend == _WEEKEND] = per_day * (
            np.bincount(hours, minlength=24) / len(hours) if has_two_shapes else pooled
        )
    return week.ravel()
