"""Dates, times and time zones as people and programs write them.

Times are whole seconds since 1970. With a zone they count in UTC. "Wall" times count what the clock on the wall shows,
so they skip an hour in spring and repeat one in autumn. A zone is passed around as its name, and "" means none.
"""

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
from pp_cpts.core.clock.dates import DATE_PATTERN, EPOCH, read_dates
from pp_cpts.core.errors import InputError, warn

HOUR_S = 3_600
DAY_S = 24 * HOUR_S
# One zone for each common rule of clock changes.
USUAL_ZONES = (
    *(f"Europe/{city}" for city in ("Berlin", "London", "Helsinki")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    "Australia/Sydney",
    "Pacific/Auckland",
)
_ABBREVIATIONS = {0: "z utc gmt wet", 1: "west bst cet mez", 2: "cest mesz eet", 3: "eest"}  # by hours from UTC
OFFSETS_H = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}

# The patterns apply to text in lower case.
_WEEKDAY = r"[a-z]{2,10}\.?,? (?=\d+[./-]|\d+ [a-z]|[a-z])"
_DATE_FIRST = re.compile(rf"(?:{_WEEKDAY})?({DATE_PATTERN})(?![\d.]\d|:)\.?(?: (?:at|um|kl\.?|-) )?[t_, ]*(.*)")
_YEAR_LAST = re.compile(r"[a-z]{3} ([a-z]{3} \d\d?) (\d\d:.*) (\d{4})")  # fri apr 14 00:49:24 cest 2017
_TIME_WITHOUT_COLONS = re.compile(r"(\d\d)\.?(\d\d)(?:\.?(\d\d))?(?![\d:])")  # 17.30 or 173000, behind a date
_TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?:(?P<half>[ap])\.?m\.?|uhr|h)? ?"
    rf"\(?(?P<zone>{'|'.join(OFFSETS_H)})?\)?"
    r"(?:(?P<sign>[+-])(?P<offset_h>\d\d?):?(?P<offset_min>\d\d)?(?: \(.*\)| [a-z]{3,5}|\[[\w/]+\])?)?"
)
_RANGE = re.compile(r" +(?:-|–|to|bis) +|–|(?<=^\d\d:\d\d)-|(?<=^\d:\d\d)-")
_FIXED_OFFSET = re.compile(r"UTC(?:([+-])(\d\d):(\d\d))?")
_ENDS_IN_ZONE = re.compile(r"(.*?)[ \[]([A-Z]\w+/[\w/+-]+|UTC\S*|[CEW]ET)\]?")
_PYTZ_END_S = (dt.date(2037, 12, 1) - EPOCH).days * DAY_S


class Stamp(NamedTuple):
    """A date, a time of day, or both. The date stays text, since only the other rows show its order."""

    date: str  # empty for a time of day
    second: int | None  # since midnight; None for a date alone
    offset_s: int | None  # from UTC


def split_range(cell: Any) -> list[Any]:
    """Split a cell such as "start - end" into its two stamps. Any other cell is the only item."""
    return _RANGE.split(cell, maxsplit=1) if isinstance(cell, str) else [cell]


def read_stamp(cell: Any) -> Stamp | None:
    """Read a cell as a date, a time or both. Return None if it is neither."""
    if isinstance(cell, dt.timedelta):
        return Stamp("", round(cell.total_seconds()), None)
    if isinstance(cell, dt.datetime) and cell is not pd.NaT and cell.year < dt.MAXYEAR:
        cell += dt.timedelta(milliseconds=500)  # a spreadsheet's 00:59:59.997 means 01:00
    if not isinstance(cell, (str, dt.date, dt.time)):
        return None
    date, time_text = _date_and_time(" ".join(str(cell).lower().split()))
    if date and not time_text:
        return Stamp(date, None, None)
    time = _read_time(time_text)
    return None if time is None else Stamp(date, *time)


def _date_and_time(text: str) -> tuple[str, str]:
    if found := _DATE_FIRST.fullmatch(text):
        date, time = found.groups()
        if compact := _TIME_WITHOUT_COLONS.match(time):
            time = ":".join(compact.groups("00")) + time[compact.end() :]
        return date, time
    if found := _YEAR_LAST.fullmatch(text):
        month_and_day, time, year = found.groups()
        return f"{month_and_day} {year}", time
    return "", text


@functools.lru_cache(maxsize=4096)
def _read_time(text: str) -> tuple[int, int | None] | None:
    """Return the seconds since midnight, and the offset from UTC if the text states one."""
    found = _TIME.fullmatch(text)
    if not found:
        return None
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if minute > 59 or second > 59 or hour * 60 + minute > 24 * 60:
        return None
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    offset_s = None
    if found["sign"]:
        offset_s = _signed_seconds(found["sign"], found["offset_h"], found["offset_min"])
    elif found["zone"]:
        offset_s = OFFSETS_H[found["zone"]] * HOUR_S
    return hour * HOUR_S + minute * 60 + second, offset_s


def _signed_seconds(sign: str | None, hours: str | None, minutes: str | None) -> int:
    seconds = int(hours or 0) * HOUR_S + int(minutes or 0) * 60
    return -seconds if sign == "-" else seconds


def wall_seconds(stamps: Sequence[Stamp], what: str, dayfirst: bool | None = None) -> np.ndarray:
    """Return what the clock on the wall shows, in seconds since 1970. Times of day run on past one midnight."""
    days = read_dates({stamp.date for stamp in stamps} - {""}, what, dayfirst)
    seconds = np.array([days.get(stamp.date, 0) * DAY_S + (stamp.second or 0) for stamp in stamps], np.int64)
    if days:
        return seconds
    passes_midnight = np.diff(seconds, prepend=seconds[0]) < -DAY_S // 2
    return seconds + DAY_S * np.cumsum(passes_midnight) if passes_midnight.sum() == 1 else seconds


def stamps_index(stamps: Sequence[Stamp], what: str, dayfirst: bool | None = None) -> pd.Index:
    """Turn stamps into timestamps, in a zone if all carry offsets. Times of day become the time since midnight."""
    if len({bool(stamp.date) for stamp in stamps}) > 1:
        raise InputError(f"{what}: some times have a date and others have none. Give each one its date.")
    wall_s = wall_seconds(stamps, what, dayfirst)
    if not stamps[0].date:
        return pd.to_timedelta(wall_s, unit="s")
    if any(stamp.offset_s is None for stamp in stamps):
        return at_seconds(wall_s)
    offset_s = np.array([stamp.offset_s for stamp in stamps], np.int64)
    return at_seconds(wall_s - offset_s, zone_with_offsets(wall_s, offset_s))


def zone_with_offsets(wall_s: np.ndarray, offset_s: np.ndarray) -> str:
    """Name a zone that has these offsets at these wall times: the fixed one, else a usual one, else UTC."""
    if not np.ptp(offset_s):
        return zone_name(dt.timezone(dt.timedelta(seconds=int(offset_s[0]))))
    utc_s = wall_s - offset_s
    fitting = (zone for zone in USUAL_ZONES if np.array_equal(wall_of(at_seconds(utc_s, zone)), wall_s))
    return next(fitting, "UTC")


def at_seconds(seconds: np.ndarray, zone: str = "") -> pd.DatetimeIndex:
    """Turn seconds since 1970 into timestamps. This undoes `seconds_of`."""
    index = pd.DatetimeIndex(np.asarray(seconds, np.int64).astype("datetime64[s]")).as_unit("ns")
    return converted(index.tz_localize("UTC"), zone) if zone else index


def converted(index: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Return the same instants in another zone."""
    return index.tz_convert(zone_of(zone, index))


def seconds_of(index: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
    """Count the seconds since 1970: in UTC, or on the wall where there is no zone."""
    return (index.as_unit("ms").asi8 + 500) // 1000


def second_of(time: pd.Timestamp) -> int:
    """Count the seconds since 1970 of one timestamp, as `seconds_of` does."""
    return int(seconds_of(pd.DatetimeIndex([time]))[0])


def wall_of(index: pd.DatetimeIndex) -> np.ndarray:
    """Count the seconds since 1970 on the wall clock of the timestamps' zone."""
    return seconds_of(index.tz_localize(None))


def in_zone(wall: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Place a series' wall times in a zone. Of a repeated time the first is summer time, and a skipped one is NaT."""
    rules = zone_of(zone, wall)
    is_summer_time = ~wall.duplicated()
    begins_at_change = wall[:1].tz_localize(rules, ambiguous="NaT", nonexistent="NaT").hasnans
    if begins_at_change and not wall.has_duplicates:  # so it begins in the second of the two hours
        is_summer_time[wall < wall[0].floor("h") + pd.Timedelta(hours=1)] = False
    return wall.tz_localize(rules, ambiguous=is_summer_time, nonexistent="NaT")


def utc_seconds(wall_s: np.ndarray, zone: str, is_summer_time: np.ndarray | bool = True) -> np.ndarray:
    """Place the wall times of single events in a zone. A skipped time moves to the end of the skipped hour.

    `is_summer_time` matters only in the hour that comes twice.
    """
    wall = at_seconds(wall_s)
    flags = np.full(len(wall), is_summer_time)
    return seconds_of(wall.tz_localize(zone_of(zone, wall), ambiguous=flags, nonexistent="shift_forward"))


def placements(wall: pd.DatetimeIndex) -> Iterator[pd.DatetimeIndex]:
    """Yield the same wall times under each usual rule of clock changes that allows them."""
    for zone in USUAL_ZONES:
        placed = in_zone(wall, zone)
        if not placed.hasnans:
            yield placed


def is_fixed_offset(zone: str) -> bool:
    """Tell whether a zone is UTC or an offset from it, and not a place."""
    return bool(_FIXED_OFFSET.fullmatch(zone))


def zone_of(name: str, times: pd.DatetimeIndex | None = None) -> dt.tzinfo | str:
    """Return what pandas takes as `tz` for the zone of this name.

    A place stays text, so that pandas picks the same library for it as for the user's own series. That may be pytz,
    which has no summer time after 2037. So for such `times` it is zoneinfo's.
    """
    if fixed := _FIXED_OFFSET.fullmatch(name):
        return dt.timezone(dt.timedelta(seconds=_signed_seconds(*fixed.groups())))
    try:
        rules = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. Give one such as 'Europe/Berlin' or 'UTC'.") from None
    if times is None or not len(times):
        return rules.key
    unit_s = pd.Timedelta(1, times.unit).value / 1e9
    return rules if times.asi8.max() * unit_s > _PYTZ_END_S else rules.key


def warn_of_lost_summer_time(index: pd.Index, what: str) -> None:
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return
    true_times = converted(index, zone_name(index.tz))
    if true_times.tz is index.tz:
        return
    is_off = wall_of(true_times) != wall_of(index)
    if is_off.any():
        first = is_off.argmax()
        warn(
            f"{what} has its zone from pytz, which knows no summer time after 2037, so its "
            f"{index[first]:%Y-%m-%d %H:%M} is in truth {true_times[first]:%H:%M}. Make the times "
            f"with tz=zoneinfo.ZoneInfo({zone_name(index.tz)!r})."
        )


def zone_name(zone: Any) -> str:
    """Name a zone of any library, as `zone_of` reads it. None gives the empty name."""
    if zone is None:
        return ""
    if isinstance(zone, dt.tzinfo):
        fixed_offset = zone.utcoffset(None)
        if fixed_offset is not None:
            return str(dt.timezone(fixed_offset))
        # zoneinfo, pytz and dateutil each keep the name elsewhere.
        zone = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", zone)
    name = str(zone).rpartition("zoneinfo/")[2]
    zone_of(name)  # refuses an unknown name
    return name


def read_instant(value: Any, what: str) -> pd.Timestamp:
    """Read a date or a timestamp. As text it may end in a zone's name."""
    zone = ""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.datetime):
        zone = zone_name(value.tzinfo)
        warn_of_lost_summer_time(pd.DatetimeIndex([value]), what)
    elif isinstance(value, str) and (named := _ENDS_IN_ZONE.fullmatch(value)):
        value = named[1]
        zone = zone_name(named[2])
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
    """Write a time as text that `read_instant` reads back."""
    text = f"{time:%Y-%m-%d %H:%M:%S}" if time.second else f"{time:%Y-%m-%d %H:%M}"
    if time.tz is None:
        return text
    comes_twice = time.tz_localize(None).tz_localize(time.tz, ambiguous="NaT") is pd.NaT
    offset = time.isoformat()[-len("+02:00") :] if comes_twice else ""
    return f"{text}{offset} {zone_name(time.tz)}"
