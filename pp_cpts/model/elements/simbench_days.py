"""Which quarter hour of SimBench's year stands for a time of another year, or in another place."""

from __future__ import annotations

import datetime as dt

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.stamps import DAY_S
from pp_cpts.model.elements import local_days
from pp_cpts.model.elements.local_days import GERMAN_ZONES, STEP_S, SUNDAY, ZONE

_EPOCH = dt.date(1970, 1, 1)
_HALF_YEAR_DAYS = 183


def steps_at(instants: pd.DatetimeIndex, year_start: pd.Timestamp, n_steps: int) -> tuple[Ints, dt.date, dt.date]:
    """Find for each instant SimBench's step with the same wall-clock time, season and kind of day.

    Also return the first day of the instants, and the day of SimBench's year that stands in for it.
    """
    instants, zone = local_days.in_local_time(instants)
    year = pd.date_range(year_start, periods=n_steps, freq=f"{STEP_S}s")
    year_wall_s = stamps.wall_of(year)
    wall_s = stamps.wall_of(instants)

    day_numbers, day_of_instant = np.unique(wall_s // DAY_S, return_inverse=True)
    dates = [_date(number) for number in day_numbers]
    candidates = _days_of_24_hours(year_wall_s)
    stand_ins = [
        date if date.year == year_start.year and zone in GERMAN_ZONES else _similar_day(date, candidates, zone)
        for date in dates
    ]
    stand_in_numbers = np.array([(date - _EPOCH).days for date in stand_ins])
    wanted_wall_s = stand_in_numbers[day_of_instant] * DAY_S + wall_s % DAY_S

    # The wall clock steps back when summer time ends, and the search needs a sorted array.
    steps = np.searchsorted(np.maximum.accumulate(year_wall_s), wanted_wall_s // STEP_S * STEP_S)
    if zone == ZONE:
        # Within SimBench's year the repeated hour has two sets of values, which only the elapsed time tells apart.
        elapsed_s = stamps.seconds_of(instants) - stamps.seconds_of(year[:1])
        steps = np.where(wanted_wall_s == wall_s, elapsed_s // STEP_S, steps)
    return steps, dates[0], stand_ins[0]


def _date(days_since_epoch: int) -> dt.date:
    return _EPOCH + dt.timedelta(int(days_since_epoch))


def _days_of_24_hours(wall_s: Ints) -> list[dt.date]:
    """List the days that the steps cover whole, and on which the clocks do not change."""
    day_numbers, step_counts = np.unique(wall_s // DAY_S, return_counts=True)
    return [_date(number) for number in day_numbers[step_counts == DAY_S // STEP_S]]


def _similar_day(date: dt.date, candidates: list[dt.date], zone: str) -> dt.date:
    """Choose the same holiday for a holiday, and for any other day the nearest ordinary one of its weekday.

    A holiday that cannot be matched counts as a Sunday. In the south, the season is shifted by half a year.
    """
    simbench_holidays = local_days.holidays(candidates[0].year)
    holidays = local_days.holidays(date.year, zone)
    is_southern = local_days.is_southern(zone)
    if date in holidays and not is_southern:
        same_holiday = simbench_holidays[holidays.index(date)]
        if same_holiday in candidates:
            return same_holiday
    weekday = SUNDAY if date in holidays else date.weekday()
    day_of_year = date.timetuple().tm_yday + (_HALF_YEAR_DAYS if is_southern else 0)

    def days_apart(candidate: dt.date) -> int:
        difference = candidate.timetuple().tm_yday - day_of_year
        return abs((difference + _HALF_YEAR_DAYS) % (2 * _HALF_YEAR_DAYS) - _HALF_YEAR_DAYS)  # December meets January

    ordinary_days = [day for day in candidates if day.weekday() == weekday and day not in simbench_holidays]
    return min(ordinary_days or candidates, key=days_apart)
