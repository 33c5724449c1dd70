"""A price sheet."""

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
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, Billing, Fees
from pp_cpts.model.tariffs.charges import DAY_MIN, WEEKDAYS, DemandCharge, EnergyCharge, as_list, time_of_day
from pp_cpts.model.tariffs.timeline import Timeline

_MOST_PER_KW = {"day": 2, "month": 60, "year": 300}  # real rates per MW lie far above these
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
        A minimum holds for the sum of the energy, demand and fixed charges.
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
        faults, energy = Faults(), [self.energy] if isinstance(self.energy, pd.Series) else as_list(self.energy)
        readers = {
            "energy": lambda: tuple(_charge(EnergyCharge, given) for given in energy),
            "demand": lambda: tuple(_charge(DemandCharge, given) for given in as_list(self.demand)),
            "holidays": lambda: _dates(self.holidays),
            "wholesale": lambda: checks.flag(self.wholesale, "wholesale"),
            "name": lambda: str(self.name),
        }
        for name in (*readers, *Fees._fields):
            with faults.gather():
                allowed = checks.NON_NEGATIVE if "minimum" in name else checks.FINITE
                value = readers[name]() if name in readers else checks.number(getattr(self, name), name, allowed)
                object.__setattr__(self, name, value)
        faults.raise_any()
        self._refuse_uncovered_hours()
        self._warn_of_wrong_units()

    def __repr__(self) -> str:
        if self.name:
            return f"<Tariff: {self.name}>"
        rates = dict.fromkeys("a series" if own.series else f"{own.per_mwh:g}" for own in self.energy)
        parts = [f"{' / '.join(rates) or 0} per MWh", *(f"{own.per_mw:g} per MW and {own.per}" for own in self.demand)]
        parts += [f"{name} {getattr(self, name):g}" for name in Fees._fields if getattr(self, name)]
        return f"<Tariff: {', '.join(parts)}{', and the wholesale price' if self.wholesale else ''}>"

    def _refuse_uncovered_hours(self) -> None:
        for month in range(12 if self.energy else 0):
            own = [charge.in_week for charge in self.energy if charge.in_year[month]]
            for day, minute in np.argwhere(~(covered := np.any([np.zeros((7, DAY_MIN)), *own], axis=0)))[:1]:
                end = minute + np.append(covered[day, minute:], True).argmax()
                raise InputError(
                    f"No energy charge covers {time_of_day(minute)} to {time_of_day(end)} on "
                    f"{WEEKDAYS[day].title()}s in month {month + 1}. Begin with a charge for all hours, even one of 0."
                )

    def _warn_of_wrong_units(self) -> None:
        rates = [np.abs(own.series.values).max() if own.series else abs(own.per_mwh) for own in self.energy]
        suspects = [("The energy charges are at most", float(max(rates, default=0)), 1.0, "kWh")]
        suspects += [("levies_per_mwh is", abs(self.levies_per_mwh), 0.25, "kWh")]
        suspects += [
            (f"A demand charge per {own.per} is", own.per_mw, _MOST_PER_KW[own.per], "kW") for own in self.demand
        ]
        for what, rate, most, unit in suspects:
            if 0 < rate < most:
                warn(f"{what} {rate:g}, which looks like a rate per {unit}. Multiply it by 1,000 for M{unit[1:]}.")

    def per_mwh(self, time: Any) -> pd.Series:
        """The energy charge at its first tier, without wholesale and levies.

        It is the mean over each step of a regular index, and else the value at each time.
        """
        index = None if time is None else time_index(pd.Index(as_list(time) if np.ndim(time) == 0 else time), "time")
        if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
            raise InputError("A sheet needs a clock: time must hold dates and times, as a DatetimeIndex does.")
        times = Times(stamps.seconds_of(index), stamps.zone_name(index.tz))
        steps_s = np.diff(times.seconds)
        if len(index) == 1 and isinstance(index.freq, pd.offsets.Tick):
            length_s = np.array([index.freq.nanos // 10**9])
        elif (steps_s > 0).all() and len(steps_s) and (index.freq or steps_s.min() == steps_s.max() <= HOUR_S):
            length_s = np.append(steps_s, times.step_s)
        else:
            times, length_s = Times(times.seconds // 60 * 60, times.zone), np.full(len(index), 60)
        return pd.Series(billing_of(self, times, length_s).energy_per_mwh(), index, name="per_mwh")

    def bill(self, draw_mw: pd.Series, wholesale: Any = None) -> pd.DataFrame:
        """Month x energy, demand, fixed, minimum, wholesale, levies and total.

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
        if self.wholesale != (wholesale is not None):
            raise InputError(
                "The sheet adds the wholesale price. Give it as wholesale=, a number or a series by time."
                if self.wholesale
                else "wholesale is given, but the sheet does not add it. Leave it out, or set wholesale=True."
            )
        times = draw.times
        length_s = np.append(np.diff(times.seconds), times.step_s) if times.zone else np.full(len(times), times.step_s)
        price = (
            read_values(wholesale, "wholesale") if np.ndim(wholesale) else checks.number(wholesale or 0, "wholesale")
        )
        billing = billing_of(self, times, length_s, price)
        if billing.share_note:
            warn(billing.share_note)
        return pd.DataFrame(billing.bill(draw.values), billing.timeline.months, list(BILL_COLUMNS))


def billing_of(sheet: Tariff, times: Times, length_s: Ints, wholesale: Timed | Floats | float = 0.0) -> Billing:
    """`wholesale` is a number, by period, or by time."""
    series = [own for own in (wholesale, *(charge.series for charge in sheet.energy)) if isinstance(own, Timed)]
    zones = [own.times.zone for own in series if own.times.zone and own.times.has_dates]
    if zones and not times.zone:
        times = read_times(stamps.in_zone(times.index, zones[0]), "draw_mw")[0]
    steps_s = [charge.step_s for charge in (*sheet.energy, *sheet.demand)]
    steps_s += [60 * charge.window_min for charge in sheet.demand]
    steps_s += [int(step) for own in series for step in (own.times.step_s, own.times.seconds[0])]
    timeline = Timeline(times, length_s, steps_s, [dt.date.fromisoformat(date) for date in sheet.holidays])
    if isinstance(wholesale, Timed):
        price = timeline.values(wholesale, "The wholesale price")
    elif np.shape(wholesale) in ((), (len(times),)):
        price = np.broadcast_to(wholesale, len(times))[timeline.period]
    else:
        raise InputError(f"wholesale has {np.size(wholesale):,} values, and the draw {len(times):,}. Give it times.")
    return Billing(timeline, sheet.energy, sheet.demand, Fees(*(getattr(sheet, name) for name in Fees._fields)), price)


def built(kind: Any, settings: Mapping[str, Any]) -> Any:
    """A sheet or a charge, from the settings that a file holds."""
    fields = dataclasses.fields(kind)
    for name in settings:
        checks.choice(name, f"A setting of the {kind.__name__}", [field.name for field in fields])
    if fields[0].default is dataclasses.MISSING and fields[0].name not in settings:
        raise InputError(f"A {kind.__name__} has no {fields[0].name}. Give its rate.")
    return kind(**settings)


def _charge(kind: Any, given: Any) -> Any:
    if isinstance(given, kind):
        return given
    if isinstance(given, (EnergyCharge, DemandCharge)):
        raise InputError(f"A {type(given).__name__} stands where a {kind.__name__} belongs. Move it to the other list.")
    return built(kind, given) if isinstance(given, Mapping) and "times" not in given else kind(given)


def _dates(given: Any) -> tuple[str, ...]:
    if getattr(given, "years", None) == set():
        raise InputError("holidays is a calendar without years, and so holds no dates. Give it its years.")
    days = given if isinstance(given, Mapping) else as_list(given)
    return tuple(sorted({f"{stamps.read_instant(day, 'A holiday'):%Y-%m-%d}" for day in days}))
