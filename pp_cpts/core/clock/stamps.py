"""Dates, times and time zones as people and programs write them."""

from __future__ import annotations

import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import shown
from pp_cpts.core.errors import InputError, warn

DAY_S, HOUR_S = 86_400, 3_600
# One zone for each common rule of clock changes.
USUAL_ZONES = (
    *(f"Europe/{city}" for city in ("Berlin", "London", "Helsinki")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    "Australia/Sydney",
    "Pacific/Auckland",
)
OFFSETS_H = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
OFFSETS_H |= {"eet": 2, "eest": 3}
_MONTHS = ["jan", "feb", "mar|mär|mrz", "apr", "may|mai", "jun", "jul", "aug", "sep", "oct|okt", "nov", "dec|dez"]
_MONTH = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split("|")}
_DATE = (
    r"\d{1,4}[./-] ?\d{1,2}[./-] ?\d{1,4}|(?:19|20)\d\d[01]\d[0-3]\d"
    r"|[a-zä]{3,9}\.? \d{1,2},? \d{4}|\d{1,2}\.?[ -][a-zä]{3,9}\.?[ -]\d{2,4}"
)
_DATE_FIRST = re.compile(rf"(?:[a-z]{{2,10}}\.?,? (?=\d+[./-]|[a-z]))?({_DATE})(?![\d.]\d|:)[t, ]*(.*)")
_TIME = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?|uhr|h)? ?\(?(" + "|".join(OFFSETS_H) + r")?\)?"
    r"(?:([+-])(\d\d?):?(\d\d)?)?"
)
_RANGE = re.compile(r" +(?:-|–|to|bis) +|–|(?<=^\d\d:\d\d)-|(?<=^\d:\d\d)-")
_EPOCH = dt.date(1970, 1, 1)
_PYTZ_END_S = (dt.date(2037, 12, 1) - _EPOCH).days * DAY_S


class Stamp(NamedTuple):
    date: str  # empty for a time of day
    second: int | None  # since midnight; None for a date alone
    offset_s: int | None  # from UTC


def split_range(cell: Any) -> list[Any]:
    """A cell such as "start - end" as its two stamps."""
    return _RANGE.split(cell, maxsplit=1) if isinstance(cell, str) else [cell]


def read_stamp(cell: Any) -> Stamp | None:
    """None if the cell is no date or time."""
    if isinstance(cell, dt.timedelta):
        return Stamp("", round(cell.total_seconds()), None)
    if isinstance(cell, dt.datetime) and cell is not pd.NaT:
        cell += dt.timedelta(milliseconds=500)  # a spreadsheet's 00:59:59.997 means 01:00
    if not isinstance(cell, (str, dt.date, dt.time)):
        return None
    text = " ".join(str(cell).lower().split())
    date, rest = found.groups() if (found := _DATE_FIRST.fullmatch(text)) else ("", text)
    if date and not rest:
        return Stamp(date, None, None)
    time = _read_time(rest)
    return None if time is None else Stamp(date, *time)


@functools.lru_cache(maxsize=4096)
def _read_time(text: str) -> tuple[int, int | None] | None:
    if not (found := _TIME.fullmatch(text)):
        return None
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    half, name, sign, offset_h, offset_min = found.groups()[3:]
    if minute > 59 or second > 59 or hour * 60 + minute > 24 * 60:
        return None
    hour = hour % 12 + (12 if half == "p" else 0) if half else hour
    offset_s = None if name is None else OFFSETS_H[name] * HOUR_S
    if sign:
        offset_s = int(f"{sign}1") * (int(offset_h) * HOUR_S + int(offset_min or 0) * 60)
    return hour * HOUR_S + minute * 60 + second, offset_s


def wall_seconds(stamps: Sequence[Stamp], what: str, dayfirst: bool | None = None) -> np.ndarray:
    """What the clock on the wall shows, in seconds since 1970. Times of day run on past midnight."""
    days = _days({stamp.date for stamp in stamps} - {""}, what, dayfirst) | {"": 0}
    seconds = np.array([days[stamp.date] * DAY_S + (stamp.second or 0) for stamp in stamps], np.int64)
    if len(days) == 1 and (wraps := np.diff(seconds, prepend=seconds[0]) < -DAY_S // 2).sum() == 1:
        return seconds + DAY_S * np.cumsum(wraps)
    return seconds


def _days(dates: set[str], what: str, dayfirst: bool | None) -> dict[str, int]:
    readings = {order: {date: _day(date, order) for date in sorted(dates)} for order in (True, False)}
    fitting = [order for order, days in readings.items() if None not in days.values() and dayfirst in (None, order)]
    if not fitting:
        days = min(
            (days for order, days in readings.items() if dayfirst in (None, order)),
            key=lambda days: list(days.values()).count(None),
        )
        wrong = next(date for date, day in days.items() if day is None)
        raise InputError(f"{what}: {wrong!r} is no date in the order of the others. Correct it.")
    # Dates with points put the day first wherever they are in use.
    if len(fitting) == 2 and (unclear := [d for d in readings[True] if _is_unclear(d, readings)]):
        first, second = (_EPOCH + dt.timedelta(readings[order][unclear[0]] or 0) for order in (True, False))
        raise InputError(
            f"{what}: the order of day and month is ambiguous, since {unclear[0]!r} may mean {first} or {second}. "
            "Write dates as year-month-day, or set dayfirst (in a study, under [files])."
        )
    return {date: day or 0 for date, day in readings[fitting[0]].items()}


def _is_unclear(date: str, readings: dict[bool, dict[str, int | None]]) -> bool:
    return "." not in date and readings[True][date] != readings[False][date]


def _day(date: str, dayfirst: bool) -> int | None:
    parts = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\d+|[a-zä]+", date)
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[1].isalpha() or (dayfirst and parts[0].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        number = int(month) if month.isdigit() else _MONTH[month[:3]]
        return (dt.date(int(year) + (2000 if len(year) <= 2 else 0), number, int(day)) - _EPOCH).days
    except (ValueError, KeyError):
        return None


def stamps_index(stamps: Sequence[Stamp], what: str, dayfirst: bool | None = None) -> pd.Index:
    """Timestamps, in a zone if the stamps carry offsets; or times of day, as time since midnight."""
    if len({bool(stamp.date) for stamp in stamps}) > 1:
        raise InputError(f"{what}: some times have a date and others have none. Give each one its date.")
    wall_s = wall_seconds(stamps, what, dayfirst)
    if not stamps[0].date:
        return pd.to_timedelta(wall_s, unit="s")
    offset_s = np.array([stamp.offset_s for stamp in stamps], dtype=float)
    if np.isnan(offset_s).any():
        return at_seconds(wall_s)
    utc_s = wall_s - offset_s.astype(np.int64)
    if not np.ptp(offset_s):
        return at_seconds(utc_s, zone_name(dt.timezone(dt.timedelta(seconds=offset_s[0]))))
    fitting = (zone for zone in USUAL_ZONES if np.array_equal(wall_of(at_seconds(utc_s, zone)), wall_s))
    return at_seconds(utc_s, next(fitting, "UTC"))


def at_seconds(seconds: np.ndarray, zone: str = "") -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(np.asarray(seconds, np.int64).astype("datetime64[s]")).as_unit("ns")
    return converted(index.tz_localize("UTC"), zone) if zone else index


def converted(index: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    return index.tz_convert(zone_of(zone, index))


def seconds_of(index: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
    """Since 1970 in UTC, or on the wall where there is no zone."""
    return (index.as_unit("ms").asi8 + 500) // 1000


def wall_of(index: pd.DatetimeIndex) -> np.ndarray:
    return seconds_of(index.tz_localize(None))


def in_zone(wall: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Of a time that comes twice, the first is summer time. A time that the clock skips becomes NaT."""
    is_first, rules = ~wall.duplicated(), zone_of(zone, wall)
    if not wall.has_duplicates and wall[:1].tz_localize(rules, ambiguous="NaT", nonexistent="NaT").hasnans:
        is_first[wall < wall[0].floor("h") + pd.Timedelta(hours=1)] = False  # it begins in the repeated hour
    return wall.tz_localize(rules, ambiguous=is_first, nonexistent="NaT")


def placements(wall: pd.DatetimeIndex) -> Iterator[pd.DatetimeIndex]:
    """The same wall times under each usual rule of clock changes that allows them."""
    return (placed for zone in USUAL_ZONES if not (placed := in_zone(wall, zone)).hasnans)


def zone_of(name: str, times: pd.DatetimeIndex | None = None) -> dt.tzinfo | str:
    """A named zone stays text, so that pandas picks the same library for it as for the user's own series.

    That may be pytz, which has no summer time after 2037. So for such `times` it is zoneinfo's.
    """
    if found := re.fullmatch(r"UTC(?:([+-])(\d\d):(\d\d))?", name):
        return dt.timezone(
            dt.timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0)) * int(f"{found[1] or ''}1")
        )
    try:
        rules = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. Give one such as 'Europe/Berlin' or 'UTC'.") from None
    return rules if times is not None and len(times) and times.asi8.max() * _unit_s(times) > _PYTZ_END_S else rules.key


def _unit_s(times: pd.DatetimeIndex) -> float:
    return pd.Timedelta(1, times.unit).value / 1e9


def warn_of_lost_summer_time(index: pd.Index, what: str) -> None:
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        true = converted(index, zone_name(index.tz))
        if true.tz is not index.tz and (is_off := wall_of(true) != wall_of(index)).any():
            warn(
                f"{what} has its zone from pytz, which knows no summer time after 2037, so its "
                f"{index[is_off.argmax()]:%Y-%m-%d %H:%M} is in truth {true[is_off.argmax()]:%H:%M}. Make the times "
                f"with tz=zoneinfo.ZoneInfo({zone_name(index.tz)!r})."
            )


def zone_name(zone: Any) -> str:
    """Text that `zone_of` reads, for a zone of any library. Empty for None."""
    if zone is None:
        return ""
    if isinstance(zone, dt.tzinfo):
        if (offset := zone.utcoffset(None)) is not None:
            return str(dt.timezone(offset))
        zone = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", zone)
    name = str(zone).rpartition("zoneinfo/")[2]
    zone_of(name)
    return name


def read_instant(value: Any, what: str) -> pd.Timestamp:
    """A date or a timestamp. As text it may end in a zone's name."""
    zone = ""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.datetime):
        zone = zone_name(value.tzinfo)
        warn_of_lost_summer_time(pd.DatetimeIndex([value]), what)
    elif isinstance(value, str) and (named := re.fullmatch(r"(.*?)[ \[]([A-Z]\w+/[\w/+-]+|UTC\S*|[CEW]ET)\]?", value)):
        value, zone = named[1], zone_name(named[2])
    stamp = read_stamp(value)
    if stamp is None or not stamp.date:
        raise InputError(f"{what} is {shown(value)}. Give a time such as '2024-06-12 06:00 Europe/Berlin'.")
    index = stamps_index([stamp], what)
    if zone and index.tz is None:
        index = index.tz_localize(zone_of(zone, index), ambiguous=[True], nonexistent="NaT")
        if index.hasnans:
            raise InputError(f"{what} is {shown(value)}, which the clock skips in {zone}. Give another time.")
    return converted(index, zone)[0] if zone else index[0]


def written(time: pd.Timestamp) -> str:
    """Text that `read_instant` reads back."""
    text = f"{time:%Y-%m-%d %H:%M:%S}" if time.second else f"{time:%Y-%m-%d %H:%M}"
    if time.tz is None:
        return text
    is_clear = time.tz_localize(None).tz_localize(time.tz, ambiguous="NaT") is not pd.NaT
    return f"{text}{'' if is_clear else time.isoformat()[-6:]} {zone_name(time.tz)}"
