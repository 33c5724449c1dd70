"""Which quarter hour of SimBench's year stands for a time of another year, or in another place."""

from __future__ import annotations

import datetime as dt
import functools
from importlib import resources

import numpy as np
import pandas as pd
from dateutil.easter import easter

from pp_cpts.core.checks import Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.stamps import DAY_S

ZONE, STEP_S = "Europe/Berlin", 900
_EPOCH = dt.date(1970, 1, 1)
_HALF_YEAR_DAYS = 183


def steps_at(instants: pd.DatetimeIndex, first: pd.Timestamp, n_steps: int) -> tuple[Ints, dt.date, dt.date]:
    """The step with the same wall-clock time, season and kind of day; and the first day with the one for it."""
    zone = stamps.zone_name(instants.tz)
    if zone in ("UTC", "UTC+01:00"):  # these name no other place
        instants, zone = stamps.converted(instants, ZONE), ZONE
    own = pd.date_range(first, periods=n_steps, freq=f"{STEP_S}s")
    own_wall_s, wall_s = stamps.wall_of(own), stamps.wall_of(instants)
    days, day = np.unique(wall_s // DAY_S, return_inverse=True)
    dates = [_EPOCH + dt.timedelta(int(number)) for number in days]
    whole = [
        _EPOCH + dt.timedelta(int(d)) for d, n in zip(*np.unique(own_wall_s // DAY_S, return_counts=True)) if n == 96
    ]
    taken = [date if _is_own(date, first.year, zone) else _like(date, whole, zone) for date in dates]
    wanted_s = np.array([(date - _EPOCH).days for date in taken])[day] * DAY_S + wall_s % DAY_S
    steps = np.searchsorted(np.maximum.accumulate(own_wall_s), wanted_s // STEP_S * STEP_S)
    if zone == ZONE:  # in its own year, the repeated hour has values of its own
        steps = np.where(
            wanted_s == wall_s, (stamps.seconds_of(instants) - stamps.seconds_of(own[:1])) // STEP_S, steps
        )
    return steps, dates[0], taken[0]


def _is_own(date: dt.date, year: int, zone: str) -> bool:
    return date.year == year and zone in ("", ZONE)


def _like(date: dt.date, candidates: list[dt.date], zone: str) -> dt.date:
    """A holiday gets the same holiday, and any other day the nearest ordinary one of its weekday."""
    own_holidays, is_southern = _holidays(candidates[0].year), _is_southern(zone)
    holidays = _holidays(date.year)[: None if zone in ("", ZONE) else 2]
    if date in holidays and not is_southern and (same := own_holidays[holidays.index(date)]) in candidates:
        return same
    weekday = 6 if date in holidays else date.weekday()
    season = date.timetuple().tm_yday + (_HALF_YEAR_DAYS if is_southern else 0)

    def days_apart(other: dt.date) -> int:
        return abs((other.timetuple().tm_yday - season + _HALF_YEAR_DAYS) % 366 - _HALF_YEAR_DAYS)

    ordinary = [other for other in candidates if other.weekday() == weekday and other not in own_holidays]
    return min(ordinary or candidates, key=days_apart)


@functools.cache
def _holidays(year: int) -> list[dt.date]:
    """Those of all Germany. The first two are kept in most other countries too."""
    fixed = [dt.date(year, month, day) for month, day in ((1, 1), (12, 25), (12, 26), (5, 1), (10, 3))]
    return fixed + [easter(year) + dt.timedelta(days) for days in (-2, 0, 1, 39, 49, 50)]


@functools.cache
def _is_southern(zone: str) -> bool:
    """By the latitude of the zone's city, outside the tropics."""
    lines = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8").splitlines()
    places = (line.split("\t") for line in lines if not line.startswith("#"))
    return any(place[2] == zone and int(place[1][:3]) < -20 for place in places)
