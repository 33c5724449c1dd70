"""A calendar year of each standard load profile, from demandlib.

The profiles are those of BDEW, the German association of the energy industry. A year is held by the wall clock, with
96 quarter hours in every day, so a run skips or repeats an hour of it where the clocks change.
"""

from __future__ import annotations

import datetime as dt
import functools
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import period_means
from pp_cpts.core.errors import InputError
from pp_cpts.model.elements import local_days
from pp_cpts.model.elements.local_days import STEP_S, SUNDAY

_CODE_BY_NAME = {
    "household": "H0",
    "commerce": "G0",
    "office": "G1",
    "evening_business": "G2",
    "continuous_business": "G3",
    "shop": "G4",
    "bakery": "G5",
    "weekend_business": "G6",
    "agriculture": "L0",
    "dairy_farm": "L1",
    "other_farm": "L2",
}
_CODES_OF_2025 = ("H25", "G25", "L25", "P25", "S25")
_CODES = (*_CODE_BY_NAME.values(), *_CODES_OF_2025)
_DYNAMISED_H0 = "h0_dyn"  # BDEW prescribes a factor by day for H0, which demandlib's plain "h0" lacks
_CODE_BY_WORD = _CODE_BY_NAME | {code.lower(): code for code in _CODES} | {_DYNAMISED_H0: "H0"}

_STEPS_PER_DAY = stamps.DAY_S // STEP_S
_STEP_H = STEP_S / stamps.HOUR_S
_HALF_YEAR_DAYS = 26 * 7  # whole weeks, so that a day keeps its weekday
_FILTERS_LOCK = threading.Lock()


class Shape(NamedTuple):
    """A standard profile on a run's periods, in both scalings."""

    mw_per_annual_mwh: Floats
    share_of_peak: Floats  # of the calendar year's highest quarter hour


def profile_code(name: Any, what: str) -> str:
    """Return BDEW's code for a plain name or a code, in any case. `what` names the value in the error."""
    word = name.strip().lower().replace(" ", "_") if isinstance(name, str) else None
    if word in _CODE_BY_WORD:
        return _CODE_BY_WORD[word]
    known = [*_CODE_BY_NAME, *_CODES]
    raise InputError(
        f"{what} is {checks.shown(name)}, which is no standard profile.{checks.likely(name, known)} "
        f"Choose from {checks.listed(known, len(known))}."
    )


def shapes_on_clock(codes: set[str], clock: Clock) -> dict[str, Shape]:
    """Return the mean of each profile over each of the clock's periods."""
    instants, zone = local_days.in_local_time(clock.slices(STEP_S))
    wall_time = stamps.wall_of(instants).astype("datetime64[s]")
    year_start = wall_time.astype("datetime64[Y]")
    step_of_year = (wall_time - year_start).astype(np.int64) // STEP_S
    years = year_start.astype(np.int64) + 1970
    shapes = {}
    for code in codes:
        per_energy = np.empty(len(instants))
        per_peak = np.empty(len(instants))
        for year in np.unique(years).tolist():
            whole_year = _mw_per_annual_mwh(code, year, zone)
            is_in_year = years == year
            per_energy[is_in_year] = whole_year[step_of_year[is_in_year]]
            per_peak[is_in_year] = per_energy[is_in_year] / whole_year.max()
        shapes[code] = Shape(period_means(per_energy, clock.n_periods), period_means(per_peak, clock.n_periods))
    return shapes


@functools.lru_cache(maxsize=128)
def _mw_per_annual_mwh(code: str, year: int, zone: str) -> Floats:
    """Return the power in each quarter hour of a year in which a load draws 1 MWh."""
    holidays = local_days.holidays(year, zone)
    if local_days.is_southern(zone):
        by_day = _demandlib_year(code, year, ()).reshape(-1, _STEPS_PER_DAY)
        values = by_day[_days_of_opposite_season(year, len(by_day), holidays)].ravel()
    else:
        values = _demandlib_year(code, year, holidays)
    # demandlib's years miss their nominal energy by up to 2%, with the calendar and the dynamisation.
    return values / (values.sum() * _STEP_H)


def _days_of_opposite_season(year: int, n_days: int, holidays: tuple[dt.date, ...]) -> Ints:
    """Find for each day of a year the same weekday half a year away, and for a holiday the Sunday after that."""
    days = np.arange(n_days)
    opposite = np.where(days + _HALF_YEAR_DAYS < n_days, days + _HALF_YEAR_DAYS, days - _HALF_YEAR_DAYS)
    for holiday in holidays:
        opposite[(holiday - dt.date(year, 1, 1)).days] += SUNDAY - holiday.weekday()
    return opposite


def _demandlib_year(code: str, year: int, holidays: tuple[dt.date, ...]) -> Floats:
    if code not in _CODES_OF_2025:
        column = _DYNAMISED_H0 if code == "H0" else code.lower()
        return _profiles_of_1999(year, holidays)[column].to_numpy(float)
    quarter_hours = pd.date_range(f"{year}-01-01", f"{year}-12-31 23:45", freq=f"{STEP_S}s")
    with _demandlib() as bdew:
        return getattr(bdew, code)(quarter_hours, holidays=list(holidays)).to_numpy(float)


@functools.lru_cache(maxsize=12)
def _profiles_of_1999(year: int, holidays: tuple[dt.date, ...]) -> pd.DataFrame:
    """Return all these profiles, since demandlib builds them together."""
    with _demandlib() as bdew:
        return bdew.ElecSlp(year, holidays=list(holidays)).get_profiles()


@contextmanager
def _demandlib() -> Iterator[Any]:
    """Give demandlib's module `bdew`, and restore the warning filters, which it sets to "error" for the process."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        from demandlib import bdew

        yield bdew
