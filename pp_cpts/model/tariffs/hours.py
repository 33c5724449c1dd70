"""Read the hours, days and months in which a charge applies, and lay them out over a week."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, shown
from pp_cpts.core.errors import InputError

DAY_MIN = 1440
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

# The days that each name stands for, with Monday as 0.
DAY_NUMBERS = {"all": range(7), "weekdays": range(5), "weekends": range(5, 7)}
DAY_NUMBERS |= {name: range(number, number + 1) for number, day in enumerate(WEEKDAYS) for name in (day, day[:3])}
_PLURALS = {"weekday": "weekdays", "weekend": "weekends"}


def as_list(given: Any) -> list[Any]:
    """Return the items of a collection, or else a list of the one value. Text and dicts count as one value."""
    is_collection = isinstance(given, Iterable) and not isinstance(given, (str, Mapping))
    return list(given) if is_collection else [given]


def time_of_day(minute: int) -> str:
    """Write the minutes since midnight as "HH:MM"."""
    return f"{minute // 60:02}:{minute % 60:02}"


def read_hours(given: Any) -> Any:
    """Bring a charge's hours into their stored form: None, a tuple of (start, end) texts, or a dict of such by days."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        return {_day_name(days): read_hours(windows) for days, windows in given.items()}
    parts = as_list(given)
    is_list_of_windows = bool(parts) and len(as_list(parts[0])) > 1
    windows = []
    for window in parts if is_list_of_windows else [parts]:
        minutes = [_minute_of_day(time) for time in as_list(window)]
        if len(minutes) != 2 or minutes[0] == minutes[1]:
            raise InputError(
                f"hours is {given!r}. Give a start and another end, as in ('22:00', '06:00'), or None for all day."
            )
        start, end = minutes
        windows.append((time_of_day(start % DAY_MIN), time_of_day(end)))
    return tuple(windows)


def read_days(given: Any) -> tuple[str, ...] | None:
    """Bring a charge's days into their stored form: None, or keys of `DAY_NUMBERS`."""
    if given is None:
        return None
    days = as_list(given)
    if not days:
        raise InputError("days is empty, so the charge would never apply. Name some, or give None for all.")
    return tuple(_day_name(day) for day in days)


def read_months(given: Any) -> tuple[int, ...] | None:
    """Bring a charge's months into their stored form: None, or rising numbers from 1 to 12."""
    if given is None:
        return None
    months = as_list(given)
    if not months or not all(checks.is_number(month) and month in range(1, 13) for month in months):
        raise InputError(f"months is {given!r}. Give numbers from 1 to 12, or None for all.")
    return tuple(sorted({int(month) for month in months}))


def minutes_of_week(hours: Any, days: tuple[str, ...] | None) -> Bools:
    """Mark the minutes that lie within stored hours and days, in a table of weekday x minute."""
    windows_by_days = hours if isinstance(hours, dict) else {"all": hours}
    is_in_hours = np.zeros((7, DAY_MIN), bool)
    for name, windows in windows_by_days.items():
        for window in windows or [("00:00", "24:00")]:
            start, end = (_minute_of_day(time) for time in window)
            if end <= start:  # it wraps past midnight
                end += DAY_MIN
            is_in_hours[np.ix_(np.array(DAY_NUMBERS[name]), np.arange(start, end) % DAY_MIN)] = True
    day_numbers = [number for name in days or ["all"] for number in DAY_NUMBERS[name]]
    return is_in_hours & np.isin(range(7), day_numbers)[:, None]


def _minute_of_day(time: Any) -> int:
    """Count the minutes since midnight of a time, a number of hours, or a text such as "22:30"."""
    if isinstance(time, dt.time):
        return 60 * time.hour + time.minute
    if checks.is_number(time) and 0 <= time <= 24:
        return round(60 * time)
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", time.strip()) if isinstance(time, str) else None
    if found is not None:
        minute = 60 * int(found[1]) + int(found[2])
        if minute <= DAY_MIN:
            return minute
    raise InputError(f"hours holds {shown(time)}. Give times from '00:00' to '24:00', as in ('22:00', '06:00').")


def _day_name(day: Any) -> str:
    if checks.is_number(day) and day in range(7):
        return WEEKDAYS[int(day)]
    name = day.strip().lower() if isinstance(day, str) else day
    return checks.choice(_PLURALS.get(name, name), "days", list(DAY_NUMBERS))
