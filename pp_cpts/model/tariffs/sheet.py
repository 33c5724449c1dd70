"""A price sheet: how it is read from a user's settings, and what a user can ask of it."""

from __future__ import annotations

import dataclasses
import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Timed, Times, read_times, read_values, time_index
from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.core.errors import Faults, InputError, collecting_warnings, warn
from pp_cpts.model.tariffs import doubts
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, Billing, Fees, use_window_min
from pp_cpts.model.tariffs.charges import Charge, DemandCharge, EnergyCharge
from pp_cpts.model.tariffs.hours import as_list
from pp_cpts.model.tariffs.timeline import Timeline

_DRAW = checks.Range("0 or more; a sheet has no rate for feeding in, so clip that", -1e-9, low_allowed=True)


@dataclass(frozen=True, repr=False)
class Tariff:
    """A price sheet as a utility publishes it.

    Parameters
    ----------
    energy
        `EnergyCharge`s that together cover all hours. A later one overrides an earlier one. A number is one charge.
    demand
        `DemandCharge`s, which add up.
    fixed_per_month, minimum_per_month, minimum_per_year
        A fee, and the least that the energy, demand and fixed charges come to together.
    holidays
        Dates that count as Sundays.
    wholesale
        Whether the wholesale price comes on top. The DSO is then a network company.
    levies_per_mwh
        They come on top too, and are nobody's profit.

    Examples
    --------
    >>> import pandas as pd, pp_cpts
    >>> night = pp_cpts.EnergyCharge(10, hours=("22:30", "06:00"))
    >>> sheet = pp_cpts.Tariff([pp_cpts.EnergyCharge(90), night])
    >>> sheet.per_mwh(pd.date_range("2024-06-12 21:00", periods=3, freq="h")).tolist()
    [90.0, 50.0, 10.0]
    """

    energy: Any = ()
    demand: Any = ()
    fixed_per_month: float = 0.0
    minimum_per_month: float = 0.0
    holidays: Any = ()
    wholesale: bool = False
    levies_per_mwh: float = 0.0
    minimum_per_year: float = 0.0
    name: str = ""

    def __post_init__(self) -> None:
        faults = Faults()
        for field in dataclasses.fields(self):
            with faults.gather():
                object.__setattr__(self, field.name, _read_setting(field.name, getattr(self, field.name)))
        faults.raise_any()
        doubts.refuse_uncovered_hours(self.energy)
        for doubt in (
            *doubts.idle_charges(self.energy, self.demand),
            *doubts.unpaired_charges(self.demand),
            *doubts.wrong_units(self.energy, self.demand, self.levies_per_mwh),
        ):
            warn(doubt)

    def __repr__(self) -> str:
        if self.name:
            return f"<Tariff: {self.name}>"
        rates = dict.fromkeys(_energy_in_words(charge) for charge in self.energy)
        parts = [f"{' / '.join(rates) or 0} per MWh"]
        parts += [_demand_in_words(charge) for charge in self.demand]
        parts += [f"{name} {getattr(self, name):g}" for name in Fees._fields if getattr(self, name)]
        if self.wholesale:
            parts.append("and the wholesale price")
        return f"<Tariff: {', '.join(parts)}>"

    def at_hours_of_use(self, hours: float) -> Tariff:
        """Return a sheet of only those charges that apply in a year with so many hours of use."""
        hours = checks.number(hours, "hours", checks.NON_NEGATIVE)

        def applying(charges: Any) -> list[Any]:
            chosen = (charge for charge in charges if charge.applies_at(hours))
            return [dataclasses.replace(charge, from_hours_of_use=None, below_hours_of_use=None) for charge in chosen]

        return rebuilt(vars(self) | {"energy": applying(self.energy), "demand": applying(self.demand)})

    def per_mwh(self, time: Any) -> pd.Series:
        """Return the energy charge at its first tier and the fewest hours of use, without wholesale and levies.

        It is the mean over each step of a regular index, and else the value at each time.
        """
        index = None
        if time is not None:
            index = time_index(pd.Index(as_list(time) if np.ndim(time) == 0 else time), "time")
        if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
            raise InputError("A sheet needs a clock: time must hold dates and times, as a DatetimeIndex does.")
        times, length_s = _periods_of(index)
        return pd.Series(billing_of(self, times, length_s).energy_per_mwh(), index, name="per_mwh")

    def bill(self, draw_mw: pd.Series, wholesale: Any = None) -> pd.DataFrame:
        """Bill a draw: a row for each month, with energy, demand, fixed, minimum, wholesale, levies and total.

        Parameters
        ----------
        draw_mw
            By the time at which each value starts to hold, in the sheet's local time.
        wholesale
            Per MWh, as a number or a series by time. Only a sheet with `wholesale=True` takes it, and needs it.
        """
        draw = read_values(draw_mw, "draw_mw", _DRAW) if isinstance(draw_mw, pd.Series) and len(draw_mw) else None
        if not isinstance(draw, Timed) or not draw.times.has_dates or len(draw) < 2:
            raise InputError("A sheet needs a clock: give draw_mw as a Series with a DatetimeIndex of two or more.")
        times = draw.times
        length_s = np.append(np.diff(times.seconds), times.step_s) if times.zone else np.full(len(times), times.step_s)
        billing = billing_of(self, times, length_s, self._read_wholesale(wholesale))
        if billing.share_note:
            warn(billing.share_note)
        bill = pd.DataFrame(billing.bill(draw.values), billing.timeline.months, list(BILL_COLUMNS))
        is_in_credit = (bill["demand"] < 0) & (bill["energy"] + bill["demand"] + bill["fixed"] < 0)
        if is_in_credit.any() and bill["minimum"].any():
            warn(
                f"In {bill.index[is_in_credit][0]}, a demand credit exceeds all charges. The minimum charge takes "
                "the rest of it back, where PySAM would pay it out."
            )
        return bill

    def _read_wholesale(self, price: Any) -> Timed | Floats | float:
        if self.wholesale and price is None:
            raise InputError("The sheet adds the wholesale price. Give it as wholesale=, a number or a series by time.")
        if not self.wholesale and price is not None:
            raise InputError("wholesale is given, but the sheet does not add it. Leave it out, or set wholesale=True.")
        return read_values(price, "wholesale") if np.ndim(price) else checks.number(price or 0, "wholesale")


def billing_of(sheet: Tariff, times: Times, length_s: Ints, wholesale: Timed | Floats | float = 0.0) -> Billing:
    """Lay out a sheet on periods that start at `times`. `wholesale` is a number, by period, or by time."""
    prices = (wholesale, *(charge.series for charge in sheet.energy))
    series_times = [price.times for price in prices if isinstance(price, Timed)]
    zones = [series.zone for series in series_times if series.zone and series.has_dates]
    if zones and not times.zone:
        times = read_times(stamps.in_zone(times.index, zones[0]), "draw_mw")[0]

    charges = (*sheet.energy, *sheet.demand)
    steps_s = [charge.step_s for charge in charges]
    steps_s += [60 * charge.window_min for charge in sheet.demand]
    steps_s += [int(step) for series in series_times for step in (series.step_s, series.seconds[0])]
    if any(charge.use_limits for charge in charges):
        steps_s.append(60 * use_window_min(sheet.demand))
    timeline = Timeline(times, length_s, steps_s, [dt.date.fromisoformat(date) for date in sheet.holidays])

    if isinstance(wholesale, Timed):
        wholesale_per_mwh = timeline.values(wholesale, "The wholesale price")
    elif np.shape(wholesale) in ((), (len(times),)):
        wholesale_per_mwh = np.broadcast_to(wholesale, len(times))[timeline.period]
    else:
        raise InputError(f"wholesale has {np.size(wholesale):,} values, and the draw {len(times):,}. Give it times.")
    fees = Fees(*(getattr(sheet, name) for name in Fees._fields))
    return Billing(timeline, sheet.energy, sheet.demand, fees, wholesale_per_mwh)


def built(kind: Any, settings: Mapping[str, Any]) -> Any:
    """Build a sheet or a charge from the settings that a file holds."""
    fields = dataclasses.fields(kind)
    for name in settings:
        checks.choice(name, f"A setting of the {kind.__name__}", [field.name for field in fields])
    if kind is EnergyCharge and "per_mwh" not in settings:
        raise InputError("An EnergyCharge has no per_mwh. Give its rate.")
    return kind(**settings)


def rebuilt(settings: Mapping[str, Any]) -> Tariff:
    """Build a sheet without warnings, from settings that the user has not just written, such as stored ones."""
    with collecting_warnings():
        return built(Tariff, settings)


def _read_setting(name: str, given: Any) -> Any:
    """Check one field of a sheet, and bring it into its stored form."""
    if name == "energy":
        charges = [given] if isinstance(given, pd.Series) else as_list(given)
        return tuple(_read_charge(EnergyCharge, charge) for charge in charges)
    if name == "demand":
        return tuple(_read_charge(DemandCharge, charge) for charge in as_list(given))
    if name == "holidays":
        return _read_dates(given)
    if name == "wholesale":
        return checks.flag(given, name)
    if name == "name":
        return str(given)
    return checks.number(given, name, checks.NON_NEGATIVE if name.startswith("minimum") else checks.FINITE)


def _read_charge(kind: Any, given: Any) -> Any:
    """Take a charge as it is, or build it from a dict of its settings or from its rate alone."""
    if isinstance(given, kind):
        return given
    if isinstance(given, Charge):
        raise InputError(f"A {type(given).__name__} stands where a {kind.__name__} belongs. Move it to the other list.")
    is_settings = isinstance(given, Mapping) and "times" not in given  # a dict with times is a stored series
    return built(kind, given) if is_settings else kind(given)


def _read_dates(given: Any) -> tuple[str, ...]:
    if getattr(given, "years", None) == set():  # a calendar of the holidays package fills itself only on demand
        raise InputError("holidays is a calendar without years, and so holds no dates. Give it its years.")
    days = given if isinstance(given, Mapping) else as_list(given)
    return tuple(sorted({f"{stamps.read_instant(day, 'A holiday'):%Y-%m-%d}" for day in days}))


def _periods_of(index: pd.DatetimeIndex) -> tuple[Times, Ints]:
    """Return the starts and lengths of the steps of a regular index, or else of the minute that holds each time."""
    times = Times(stamps.seconds_of(index), stamps.zone_name(index.tz))
    if len(index) == 1 and isinstance(index.freq, pd.offsets.Tick):
        return times, np.array([index.freq.nanos // 10**9])
    steps_s = np.diff(times.seconds)
    is_rising = len(steps_s) > 0 and (steps_s > 0).all()
    if is_rising and (index.freq or steps_s.min() == steps_s.max() <= HOUR_S):
        return times, np.append(steps_s, times.step_s)
    return Times(times.seconds // 60 * 60, times.zone), np.full(len(index), 60)


def _energy_in_words(charge: EnergyCharge) -> str:
    rate = "a series" if charge.series else f"{charge.per_mwh:g}"
    return rate + _band_in_words(charge)


def _demand_in_words(charge: DemandCharge) -> str:
    parts = []
    if charge.per_mw or not charge.steps:
        parts.append(f"{charge.per_mw:g} per MW and {charge.quoted_per}")
    if charge.steps:
        parts.append(f"{charge.steps[0][1]:g} to {charge.steps[-1][1]:g} per {charge.quoted_per} by step")
    peak = f" on the {charge.per}'s peak" if charge.quoted_per != charge.per else ""
    return " and ".join(parts) + peak + _band_in_words(charge)


def _band_in_words(charge: Charge) -> str:
    limits = {"from": charge.from_hours_of_use, "below": charge.below_hours_of_use}
    return "".join(f" {word} {hours:g} h" for word, hours in limits.items() if hours)
