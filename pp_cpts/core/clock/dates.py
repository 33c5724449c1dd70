"""Calendar dates as people write them, and the order of their day and month."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from typing import TypeAlias

from pp_cpts.core.errors import InputError, warn

# The days since 1970 that each text stands for, in one order of day and month. None where it is no date in that order.
DateReading: TypeAlias = dict[str, int | None]

EPOCH = dt.date(1970, 1, 1)
DATE_PATTERN = "|".join(
    [
        r"\d{1,4}[./-] ?\d{1,2}[./-] ?\d{1,4}",  # 2024-06-12, 12.06.24
        r"(?:19|20)\d\d[01]\d[0-3]\d",  # 20240612
        r"[a-zä]{3,9}\.? \d{1,2},? \d{4}",  # jun 12, 2024
        r"\d{1,2}\.?[ -][a-zä]{3,9}\.?[ -]\d{2,4}",  # 12 jun 2024
    ]
)
_MONTHS = ["jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun", "jul", "aug", "sep", "oct|okt", "nov", "dec|dez"]
_MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split("|")}
_YEARS = range(1678, 2262)  # those that a timestamp of pandas can hold
_LOST_CENTURY = re.compile(r"00[1-9]\d\D.*|.*\D00[1-9]\d")  # 0014 for 2014. The year 0001 marks a missing date


def read_dates(dates: Iterable[str], what: str, dayfirst: bool | None) -> dict[str, int]:
    """Return the days since 1970 of each date. All must be valid in one order of day and month, and in only one."""
    readings = date_readings(dates, what, dayfirst)
    for date, day in readings[0].items():
        if day is None:
            raise InputError(f"{what}: {date!r} is no date in the order of the others. Correct it.")
    if len(readings) > 1:
        raise ambiguous_order(readings, what)
    return {date: day or 0 for date, day in readings[0].items()}


def date_readings(dates: Iterable[str], what: str, dayfirst: bool | None) -> list[DateReading]:
    """Read the dates in the order of day and month that suits most of them, or in both if they suit equally."""
    texts = sorted(set(dates))
    without_century = [text for text in texts if _LOST_CENTURY.fullmatch(text)]
    adds_century = 2 * len(without_century) > len(texts)
    if adds_century:
        warn(f"{what}: dates such as {without_century[0]!r} lack their century, so 2000 is added to their years.")
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings = [{text: _day_number(text, order, adds_century) for text in texts} for order in orders]
    n_invalid = [list(reading.values()).count(None) for reading in readings]
    best = [reading for reading, count in zip(readings, n_invalid) if count == min(n_invalid)]
    return best if _unclear_dates(best) else best[:1]


def ambiguous_order(readings: list[DateReading], what: str) -> InputError:
    """Make the error for dates that two readings suit equally."""
    date = _unclear_dates(readings)[0]
    days = (reading[date] for reading in readings)
    meanings = " or ".join("no date" if day is None else str(EPOCH + dt.timedelta(day)) for day in days)
    return InputError(
        f"{what}: the order of day and month is ambiguous, since {date!r} may mean {meanings}. "
        "Write dates as year-month-day, or set dayfirst (in a study, under [files])."
    )


def with_day_and_month_swapped(reading: DateReading) -> DateReading:
    """Swap the day and the month of each year-month-day that stays valid, as a program does that mistakes them."""
    swapped = dict(reading)
    for text, day in reading.items():
        if day is None or not text[:4].isdigit():
            continue
        date = EPOCH + dt.timedelta(day)
        if date.day <= len(_MONTHS):
            swapped[text] = (date.replace(month=date.day, day=date.month) - EPOCH).days
    return swapped


def _unclear_dates(readings: list[DateReading]) -> list[str]:
    # Dates with points put the day first wherever they are in use.
    return [date for date, day in readings[0].items() if "." not in date and day != readings[-1][date]]


def _day_number(date: str, dayfirst: bool, adds_century: bool) -> int | None:
    parts = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\d+|[a-zä]+", date)
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[1].isalpha() or (dayfirst and parts[0].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    is_short = len(year) <= 2 or (adds_century and _LOST_CENTURY.fullmatch(date))
    full_year = int(year) + (2000 if is_short else 0)
    if full_year not in _YEARS:
        return None
    try:
        month_number = int(month) if month.isdigit() else _MONTH_NUMBERS[month[:3]]
        return (dt.date(full_year, month_number, int(day)) - EPOCH).days
    except (ValueError, KeyError):
        return None
