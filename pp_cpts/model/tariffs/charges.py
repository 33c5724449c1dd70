"""The charges of a price sheet, and when each applies. Their fields are plain values that any file can hold."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, shown
from pp_cpts.core.clock.series import Timed, read_values, stored_values
from pp_cpts.core.errors import InputError

DAY_MIN = 1440
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
BILLING_PERIODS = ("day", "month", "year")
TIER_UNITS = ("mwh", "mwh_per_day", "mwh_per_mw", "mwh_per_mw_and_day")
_DAYS = {"all": range(7), "weekdays": range(5), "weekends": range(5, 7)}
_DAYS |= {name: range(number, number + 1) for number, day in enumerate(WEEKDAYS) for name in (day, day[:3])}


class Charge:
    """When a charge applies, by the clock on the wall."""

    hours: Any
    days: Any
    months: Any
    tiers: Any

    def _store(self, **fields: Any) -> None:
        common = {"hours": _hours(self.hours), "days": _days(self.days), "months": _months(self.months)}
        for name, value in (common | {"tiers": _tiers(self.tiers)} | fields).items():
            object.__setattr__(self, name, value)

    @cached_property
    def in_week(self) -> Bools:
        """Weekday x minute."""
        table = np.zeros((7, DAY_MIN), bool)
        by_days = self.hours if isinstance(self.hours, dict) else {"all": self.hours or [("00:00", "24:00")]}
        for days, windows in by_days.items():
            for first, end in (map(_minute, window) for window in windows):
                minutes = np.arange(first, end if end > first else end + DAY_MIN) % DAY_MIN
                table[np.ix_(np.array(_DAYS[days]), minutes)] = True
        return table & np.isin(range(7), [day for name in self.days or ["all"] for day in _DAYS[name]])[:, None]

    @cached_property
    def in_year(self) -> Bools:
        """By month, counted from 0."""
        return np.isin(range(1, 13), self.months or range(1, 13))

    @cached_property
    def step_s(self) -> int:
        """All its edges are multiples of this."""
        return 60 * int(np.gcd.reduce([DAY_MIN, *(np.nonzero(np.diff(self.in_week))[1] + 1)]))


@dataclass(frozen=True)
class EnergyCharge(Charge):
    """A rate on the energy drawn.

    Parameters
    ----------
    per_mwh
        A number, or for a dynamic tariff a series by time.
    hours
        A window such as ("22:00", "06:00"), a list of them, or a dict of those by `days`. By default, all day.
    days
        "weekdays", "weekends", a day's name or number from Monday as 0, or a list. A holiday counts as a Sunday.
    months
        Numbers from 1 to 12.
    tiers
        Pairs of a limit and the rate above it. They count the whole month's energy, in all hours.
    tier_unit
        Of those limits: "mwh", "mwh_per_day", "mwh_per_mw" of the month's peak, or "mwh_per_mw_and_day".
    """

    per_mwh: Any
    hours: Any = None
    days: Any = None
    months: Any = None
    tiers: Any = ()
    tier_unit: str = "mwh"

    def __post_init__(self) -> None:
        checks.choice(self.tier_unit, "tier_unit", TIER_UNITS)
        self._store(per_mwh=stored_values(self.per_mwh, "An energy charge's per_mwh"))
        if isinstance(self.per_mwh, tuple) or np.ndim(getattr(self.series, "values", 0)) > 1:
            raise InputError("An energy charge's per_mwh is a list or a table. Give a number, or a Series by time.")
        if self.tiers and self.series is not None:
            raise InputError("An energy charge has both a series and tiers. Give one of them.")

    @cached_property
    def series(self) -> Timed | None:
        values = read_values(self.per_mwh, "An energy charge") if isinstance(self.per_mwh, dict) else None
        return values if isinstance(values, Timed) else None


@dataclass(frozen=True)
class DemandCharge(Charge):
    """A rate on the highest draw of each billing period.

    Parameters
    ----------
    per_mw, per
        The rate for one calendar "day", "month" or "year".
    hours, days, months
        When the draw is metered for it, as for an `EnergyCharge`.
    peaks
        It bills the mean of so many of the highest daily peaks.
    floor_mw
        Each peak counts as at least this.
    window_min
        A peak is the mean draw over such a window of the clock.
    tiers
        Pairs of a limit in MW and the rate above it.
    """

    per_mw: float
    per: str = "month"
    hours: Any = None
    days: Any = None
    months: Any = None
    peaks: int = 1
    floor_mw: float = 0.0
    window_min: int = 15
    tiers: Any = ()

    def __post_init__(self) -> None:
        checks.choice(self.per, "A demand charge's per", BILLING_PERIODS)
        self._store(
            per_mw=checks.number(self.per_mw, "A demand charge's per_mw", checks.NON_NEGATIVE),
            peaks=checks.whole_number(self.peaks, "peaks", 1),
            floor_mw=checks.number(self.floor_mw, "floor_mw", checks.NON_NEGATIVE),
            window_min=checks.whole_number(self.window_min, "window_min", 1),
        )
        if DAY_MIN % self.window_min:
            raise InputError(f"window_min is {self.window_min}, which does not divide a day. Give 15, 30 or 60.")
        if self.per == "day" and self.peaks > 1:
            raise InputError("peaks counts daily peaks, and a day has one. Leave it out, or bill per 'month'.")
        if any(rate < 0 for _, rate in self.tiers):
            raise InputError("A demand charge has a tier with a rate below 0. Give 0 or more.")


def as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, (str, Mapping)) else [given]


def _minute(time: Any) -> int:
    if isinstance(time, dt.time):
        return 60 * time.hour + time.minute
    if checks.is_number(time) and 0 <= time <= 24:
        return round(60 * time)
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", time.strip()) if isinstance(time, str) else None
    if found is None or (minute := 60 * int(found[1]) + int(found[2])) > DAY_MIN:
        raise InputError(f"hours holds {shown(time)}. Give times from '00:00' to '24:00', as in ('22:00', '06:00').")
    return minute


def time_of_day(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


def _hours(given: Any) -> Any:
    if given is None:
        return None
    if isinstance(given, Mapping):
        return {_day_name(days): _hours(windows) for days, windows in given.items()}
    parts, windows = as_list(given), []
    for window in parts if parts and len(as_list(parts[0])) > 1 else [parts]:
        minutes = [_minute(time) for time in as_list(window)]
        if len(minutes) != 2 or minutes[0] == minutes[1]:
            raise InputError(
                f"hours is {given!r}. Give a start and another end, as in ('22:00', '06:00'), or None for all day."
            )
        windows.append((time_of_day(minutes[0] % DAY_MIN), time_of_day(minutes[1])))
    return tuple(windows)


def _day_name(day: Any) -> str:
    if checks.is_number(day) and day in range(7):
        return WEEKDAYS[int(day)]
    name = day.strip().lower() if isinstance(day, str) else day
    return checks.choice({"weekday": "weekdays", "weekend": "weekends"}.get(name, name), "days", list(_DAYS))


def _days(given: Any) -> tuple[str, ...] | None:
    if given is not None and not as_list(given):
        raise InputError("days is empty, so the charge would never apply. Name some, or give None for all.")
    return None if given is None else tuple(map(_day_name, as_list(given)))


def _months(given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    if not (months := as_list(given)) or not all(checks.is_number(own) and own in range(1, 13) for own in months):
        raise InputError(f"months is {given!r}. Give numbers from 1 to 12, or None for all.")
    return tuple(sorted(set(map(int, months))))


def _tiers(given: Any) -> tuple[tuple[float, float], ...]:
    pairs = [as_list(tier) for tier in as_list(given)]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"tiers is {given!r}. Give pairs of a limit and the rate above it, as in [(20, 85.0)].")
    tiers = tuple(
        (checks.number(limit, "A tier's limit", checks.POSITIVE), checks.number(rate, "A tier's rate"))
        for limit, rate in pairs
    )
    if (np.diff([limit for limit, _ in tiers]) <= 0).any():
        raise InputError(f"tiers is {given!r}. Give limits that rise.")
    return tiers
