"""The charges of a price sheet, and when each applies. Their fields are plain values that any file can hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools
from pp_cpts.core.clock.series import Timed, read_values, stored_values
from pp_cpts.core.errors import InputError
from pp_cpts.model.tariffs.hours import DAY_MIN, as_list, minutes_of_week, read_days, read_hours, read_months

BILLING_PERIODS = ("day", "month", "year")
TIER_UNITS = ("mwh", "mwh_per_day", "mwh_per_mw", "mwh_per_mw_and_day")

Pairs = tuple[tuple[float, float], ...]


class Charge:
    """What energy and demand charges share: their tiers, and the conditions under which they apply."""

    hours: Any
    days: Any
    months: Any
    tiers: Any
    from_hours_of_use: float | None
    below_hours_of_use: float | None

    def _store(self, **fields: Any) -> None:
        """Replace fields of the frozen dataclass by their checked forms."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _store_conditions(self) -> None:
        self._store(hours=read_hours(self.hours), days=read_days(self.days), months=read_months(self.months))
        for name, allowed in (("from_hours_of_use", checks.NON_NEGATIVE), ("below_hours_of_use", checks.POSITIVE)):
            if getattr(self, name) is not None:
                self._store(**{name: checks.number(getattr(self, name), name, allowed)})
        if not self.applies_at(self.from_hours_of_use or 0):
            raise InputError(
                f"A charge applies from {self.from_hours_of_use:g} and below {self.below_hours_of_use:g} hours of "
                "use, which is never. Give from_hours_of_use to one charge, and below_hours_of_use to another."
            )

    def applies_at(self, hours_of_use: Any) -> Any:
        """Tell whether it applies in a year with these hours of use, which may be an array."""
        return (hours_of_use >= (self.from_hours_of_use or 0)) & (hours_of_use < (self.below_hours_of_use or np.inf))

    @property
    def use_limits(self) -> list[float]:
        """The hours of use at which it begins or ceases to apply."""
        return [limit for limit in (self.from_hours_of_use, self.below_hours_of_use) if limit]

    @cached_property
    def in_week(self) -> Bools:
        """The minutes in which it applies by the clock on the wall, as weekday x minute."""
        return minutes_of_week(self.hours, self.days)

    @cached_property
    def in_year(self) -> Bools:
        """The months in which it applies, with January at 0."""
        return np.isin(range(1, 13), self.months or range(1, 13))

    @cached_property
    def step_s(self) -> int:
        """The longest time step on which all of its windows begin and end."""
        edges_min = np.nonzero(np.diff(self.in_week))[1] + 1
        return 60 * int(np.gcd.reduce([DAY_MIN, *edges_min]))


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
        The unit of those limits: "mwh", "mwh_per_day", "mwh_per_mw" of the month's peak, or "mwh_per_mw_and_day".
        A list gives each limit its own. Each MWh then pays the rate of the last tier whose limit it has passed.
    from_hours_of_use, below_hours_of_use
        It applies only in a calendar year whose energy over its peak reaches the first, and stays below the second.
    """

    per_mwh: Any
    hours: Any = None
    days: Any = None
    months: Any = None
    tiers: Any = ()
    tier_unit: Any = "mwh"
    from_hours_of_use: float | None = None
    below_hours_of_use: float | None = None

    def __post_init__(self) -> None:
        self._store_conditions()
        self._store(per_mwh=stored_values(self.per_mwh, "An energy charge's per_mwh"), tiers=_read_tiers(self.tiers))
        self._store(tier_unit=_read_tier_unit(self.tier_unit, len(self.tiers)))
        for unit in set(self.tier_units):
            in_unit = [tier for tier, tier_unit in zip(self.tiers, self.tier_units) if tier_unit == unit]
            _refuse_unless_rising(tuple(in_unit), "tiers")
        is_table = self.series is not None and np.ndim(self.series.values) > 1
        if isinstance(self.per_mwh, tuple) or is_table:
            raise InputError("An energy charge's per_mwh is a list or a table. Give a number, or a Series by time.")
        if self.tiers and self.series is not None:
            raise InputError("An energy charge has both a series and tiers. Give one of them.")

    @property
    def tier_units(self) -> tuple[str, ...]:
        """The unit of each tier's limit."""
        return (self.tier_unit,) * len(self.tiers) if isinstance(self.tier_unit, str) else self.tier_unit

    @cached_property
    def series(self) -> Timed | None:
        """The rates of a dynamic tariff by time, or None if the rate is a number."""
        values = read_values(self.per_mwh, "An energy charge") if isinstance(self.per_mwh, dict) else None
        return values if isinstance(values, Timed) else None


@dataclass(frozen=True)
class DemandCharge(Charge):
    """A rate or a fee on the highest draw of each billing period.

    Parameters
    ----------
    per_mw
        The rate. One below 0 is a credit. It may be left out where there are `steps`.
    per
        The billing period, each of which has its own peak: a calendar "day", "month" or "year".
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
    steps
        Pairs of a peak in MW and the fee from that peak on, beginning at 0 MW. Only the highest step reached is paid.
    rate_per
        The time for which rates and fees are quoted, if that is not the billing period: "day", "month" or "year".
    from_hours_of_use, below_hours_of_use
        It applies only in a calendar year whose energy over its peak reaches the first, and stays below the second.
    """

    per_mw: Any = None
    per: str = "month"
    hours: Any = None
    days: Any = None
    months: Any = None
    peaks: int = 1
    floor_mw: float = 0.0
    window_min: int = 15
    tiers: Any = ()
    steps: Any = ()
    rate_per: str | None = None
    from_hours_of_use: float | None = None
    below_hours_of_use: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.per, "A demand charge's per", BILLING_PERIODS)
        if self.rate_per is not None:
            checks.choice(self.rate_per, "A demand charge's rate_per", BILLING_PERIODS)
        self._store_conditions()
        self._store(tiers=_read_tiers(self.tiers), steps=_read_steps(self.steps))
        _refuse_unless_rising(self.tiers, "tiers")
        if self.per_mw is None and not self.steps:
            raise InputError("A DemandCharge has no per_mw. Give its rate, or fees as steps.")
        self._store(
            per_mw=0.0 if self.per_mw is None else checks.number(self.per_mw, "A demand charge's per_mw"),
            peaks=checks.whole_number(self.peaks, "peaks", 1),
            floor_mw=checks.number(self.floor_mw, "floor_mw", checks.NON_NEGATIVE),
            window_min=checks.whole_number(self.window_min, "window_min", 1),
        )
        if DAY_MIN % self.window_min:
            raise InputError(f"window_min is {self.window_min}, which does not divide a day. Give 15, 30 or 60.")
        if self.per == "day" and self.peaks > 1:
            raise InputError("peaks counts daily peaks, and a day has one. Leave it out, or bill per 'month'.")
        if self.per == "day" and self.quoted_per != "day":
            raise InputError(
                f"A demand charge bills each day's peak at a rate per {self.rate_per}. For a rate per day on the "
                f"{self.rate_per}'s peak, give per={self.rate_per!r} and rate_per='day'."
            )

    @property
    def quoted_per(self) -> str:
        """The time that its rates and fees pay for."""
        return self.rate_per or self.per


def use_bands(charges: tuple[Charge, ...]) -> list[float]:
    """List the hours of use from which another set of these charges applies, beginning with 0."""
    return sorted({0.0, *(limit for charge in charges for limit in charge.use_limits)})


def _read_pairs(given: Any, name: str, advice: str) -> list[list[Any]]:
    items = given.items() if isinstance(given, Mapping) else as_list(given)
    pairs = [as_list(item) for item in items]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{name} is {given!r}. Give pairs of {advice}.")
    return pairs


def _read_tiers(given: Any) -> Pairs:
    return tuple(
        (checks.number(limit, "A tier's limit", checks.POSITIVE), checks.number(rate, "A tier's rate"))
        for limit, rate in _read_pairs(given, "tiers", "a limit and the rate above it, as in [(20, 85.0)]")
    )


def _read_steps(given: Any) -> Pairs:
    advice = "the peak in MW at which a step begins and its fee, as in [(0, 125), (0.002, 190)]"
    pairs = _read_pairs(given, "steps", advice)
    # Published tables give both ends of a step. Asking for the 0 catches those who copy the upper ones.
    if pairs and pairs[0][0] != 0:
        raise InputError(f"steps does not begin at 0 MW. Give pairs of {advice}.")
    steps = tuple((checks.number(peak, "A step's peak"), checks.number(fee, "A step's fee")) for peak, fee in pairs)
    _refuse_unless_rising(steps, "steps")
    return steps


def _read_tier_unit(given: Any, n_tiers: int) -> str | tuple[str, ...]:
    units = tuple(checks.choice(unit, "tier_unit", TIER_UNITS) for unit in as_list(given))
    if not isinstance(given, str) and len(units) != n_tiers:
        raise InputError(f"tier_unit is {given!r}, for {checks.counted(n_tiers, 'tier')}. Give one, or one for each.")
    return units[0] if len(set(units)) == 1 else units


def _refuse_unless_rising(pairs: Pairs, name: str) -> None:
    if (np.diff([limit for limit, _ in pairs]) <= 0).any():
        raise InputError(f"{name} is {list(pairs)!r}. Give limits that rise.")
