"""What a run's time zone says of its place: the local time, the holidays and the seasons.

SimBench's series and the standard load profiles are both German, and are carried to other places by these rules.
"""

from __future__ import annotations

import datetime as dt
import functools
from importlib import resources

import pandas as pd
from dateutil.easter import easter

from pp_cpts.core.clock import stamps

ZONE = "Europe/Berlin"
STEP_S = 900
SUNDAY = 6

GERMAN_ZONES = ("", ZONE)  # times without a zone are taken as German
_PLACELESS_ZONES = ("UTC", "UTC+01:00")  # these name no other place than Germany
_SOUTH_OF_TROPICS_DEGREES = -20  # from this latitude on, the seasons are the reverse of Germany's

# The holidays of all Germany: by month and day, and in days after Easter Sunday.
_WORLDWIDE_HOLIDAYS = ((1, 1), (12, 25))  # most other countries keep these too
_GERMAN_HOLIDAYS = ((12, 26), (5, 1), (10, 3))
_EASTER_HOLIDAYS = (-2, 0, 1, 39, 49, 50)


def in_local_time(instants: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, str]:
    """Return the instants on the clock by which people live there, and the name of its zone."""
    zone = stamps.zone_name(instants.tz)
    if zone in _PLACELESS_ZONES:
        return stamps.converted(instants, ZONE), ZONE
    return instants, zone


@functools.cache
def holidays(year: int, zone: str = ZONE) -> tuple[dt.date, ...]:
    """List a place's holidays in the same order for every year. Outside Germany, only the first two are known."""
    worldwide = [dt.date(year, month, day) for month, day in _WORLDWIDE_HOLIDAYS]
    if zone not in GERMAN_ZONES:
        return tuple(worldwide)
    fixed = [dt.date(year, month, day) for month, day in _GERMAN_HOLIDAYS]
    movable = [easter(year) + dt.timedelta(days) for days in _EASTER_HOLIDAYS]
    return (*worldwide, *fixed, *movable)


@functools.cache
def is_southern(zone: str) -> bool:
    """Tell whether the city that names a time zone lies south of the tropics."""
    lines = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8").splitlines()
    for line in lines:
        if line.startswith("#"):
            continue
        _country, coordinates, name, *_ = line.split("\t")
        if name == zone:
            latitude_degrees = int(coordinates[:3])  # ISO 6709, such as -3352+15113
            return latitude_degrees < _SOUTH_OF_TROPICS_DEGREES
    return False
