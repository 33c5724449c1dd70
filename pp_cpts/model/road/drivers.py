"""Who drives the EVs: their classes, and how they choose where to charge."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, listed, shown
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import stored_values
from pp_cpts.core.errors import Faults, InputError

_SHARE_TOLERANCE = 1e-6  # lets shares such as 0.3333333 add up to 1


@dataclass(frozen=True)
class ChargingChoice:
    """Drivers who pick a station and a period, or charge elsewhere, by the full cost of their trip.

    Parameters
    ----------
    elsewhere_price_per_mwh, elsewhere_time_min
        What a charge outside the study's stations costs in money and in time. The price is one number,
        one per period, or a series by time.
    station_dispersion
        In money per trip: a station or period that costs this much more gets 1/e of the drivers.
    elsewhere_dispersion
        The same between the stations as a whole and charging elsewhere. It is at least `station_dispersion`.

    Examples
    --------
    >>> choice = ChargingChoice(220)
    """

    elsewhere_price_per_mwh: float | Sequence[float]
    elsewhere_time_min: float = 45
    station_dispersion: float = 1.0
    elsewhere_dispersion: float = 2.5

    def __post_init__(self) -> None:
        faults = Faults()
        price = self.elsewhere_price_per_mwh
        with faults.gather():
            plain_price = stored_values(price, "elsewhere_price_per_mwh", checks.NON_NEGATIVE)
            if not checks.is_number(price):
                object.__setattr__(self, "elsewhere_price_per_mwh", plain_price)
        for name, allowed in (
            ("elsewhere_time_min", checks.NON_NEGATIVE),
            ("station_dispersion", checks.POSITIVE),
            ("elsewhere_dispersion", checks.POSITIVE),
        ):
            with faults.gather():
                checks.number(getattr(self, name), name, allowed)
        faults.raise_any()
        if self.elsewhere_dispersion < self.station_dispersion:
            raise InputError(
                f"elsewhere_dispersion ({self.elsewhere_dispersion:g}) is below station_dispersion "
                f"({self.station_dispersion:g}), so a cheaper station would fill its rivals too. Raise the first "
                "or lower the second."
            )


@dataclass(frozen=True)
class EvClass:
    """A kind of electric vehicle. What is left as None comes from `set_demand`.

    `share` is the class's part of every EV trip; the shares add up to 1.
    """

    name: str
    share: float
    energy_kwh: float | None = None
    value_of_time_per_h: float | None = None
    price_sensitivity: float | Sequence[float] | None = None
    choice: ChargingChoice | None = None
    range_km: float | None = None


CHOICE_SETTINGS = [field.name for field in dataclasses.fields(ChargingChoice)]
_CLASS_SETTINGS = [field.name for field in dataclasses.fields(EvClass)]


class Elsewhere(NamedTuple):
    """One class's validated `ChargingChoice`."""

    price_per_mwh: Floats  # by period
    time_min: float
    station_dispersion: float
    dispersion: float


class Classes(NamedTuple):
    """The validated EV classes. Arrays run over them."""

    names: list[str]
    share: Floats
    energy_mwh: Floats
    value_of_time_per_h: Floats
    price_sensitivity: Floats  # class x period
    range_km: Floats
    elsewhere: list[Elsewhere]  # empty for the paper's drivers

    @property
    def mean_energy_mwh(self) -> float:
        return float(self.share @ self.energy_mwh)

    @property
    def min_per_money(self) -> Floats:
        """The minutes that one unit of money is worth to a driver."""
        return 60 / self.value_of_time_per_h

    @property
    def min_per_price(self) -> Floats:
        """The minutes that a price of 1 per MWh is worth on one charge."""
        return self.energy_mwh * self.min_per_money


class _ClassFigures(NamedTuple):
    """The validated settings of one EV class."""

    share: float
    energy_mwh: float
    value_of_time_per_h: float
    price_sensitivity: Floats  # by period
    range_km: float
    elsewhere: Elsewhere | None


def read_classes(stored: dict[str, Any], clock: Clock) -> Classes:
    """Validate the EV classes among the arguments of `set_demand`, which hold classes and choices as dicts."""
    ev_classes = stored["ev_classes"]
    if ev_classes is None:
        ev_classes = [{"name": "ev", "share": 1.0}]
    if not isinstance(ev_classes, list) or not ev_classes or not all(isinstance(entry, dict) for entry in ev_classes):
        raise InputError("ev_classes must be a list of at least one pp_cpts.EvClass.")
    faults = Faults()
    figures = []
    for ev_class in ev_classes:
        try:
            figures.append(_read_class(ev_class, stored, clock))
        except InputError as error:
            prefix = f"EV class {shown(ev_class.get('name'))}: " if stored["ev_classes"] else ""
            for fault in error.faults:
                faults.add(prefix + fault)
    faults.raise_any()
    names = [str(ev_class.get("name", "")) for ev_class in ev_classes]
    _check_together(names, figures)

    def over_classes(field: str) -> Floats:
        return np.array([getattr(class_figures, field) for class_figures in figures])

    shares = over_classes("share")
    return Classes(
        names=names,
        share=shares / shares.sum(),
        energy_mwh=over_classes("energy_mwh"),
        value_of_time_per_h=over_classes("value_of_time_per_h"),
        price_sensitivity=over_classes("price_sensitivity"),
        range_km=over_classes("range_km"),
        elsewhere=[class_figures.elsewhere for class_figures in figures if class_figures.elsewhere is not None],
    )


def _check_together(names: list[str], figures: list[_ClassFigures]) -> None:
    """Check what no class can show alone: distinct names, shares that add up, and one model of drivers."""
    if len(set(names) - {""}) < len(names):
        raise InputError(f"The EV classes are named {listed(names)}. Give each its own name.")
    total_share = sum(class_figures.share for class_figures in figures)
    if abs(total_share - 1) > _SHARE_TOLERANCE:
        raise InputError(f"The shares of the EV classes add up to {total_share:g}. Make them add up to 1.")
    without_choice = [name for name, class_figures in zip(names, figures) if class_figures.elsewhere is None]
    if 0 < len(without_choice) < len(names):
        raise InputError(
            f"The EV classes {listed(without_choice)} have no choice, and the others have one. The paper's drivers "
            "cannot share stations with those of ChargingChoice: give each class a choice, or give one to set_demand."
        )


def _read_class(ev_class: dict[str, Any], demand_settings: dict[str, Any], clock: Clock) -> _ClassFigures:
    for name in ev_class:
        checks.choice(name, "a setting", _CLASS_SETTINGS)
    settings = demand_settings | ev_class
    energy_kwh = checks.number(settings["energy_kwh"], "energy_kwh", checks.POSITIVE)
    value_of_time_per_h = checks.number(settings["value_of_time_per_h"], "value_of_time_per_h", checks.POSITIVE)
    price_sensitivity = clock.per_period(settings["price_sensitivity"], "price_sensitivity", checks.NON_NEGATIVE)
    share = checks.number(settings.get("share"), "share", checks.SHARE)
    range_km = np.inf
    if settings["range_km"] is not None:
        range_km = checks.number(settings["range_km"], "range_km", checks.POSITIVE_OR_INFINITE)
    if settings["choice"] is None and np.isfinite(range_km):
        raise InputError(
            "range_km needs a choice, since the paper's drivers cannot charge elsewhere when no station is in "
            "range. Give choice=pp_cpts.ChargingChoice(...), or leave out range_km."
        )
    elsewhere = None if settings["choice"] is None else _read_choice(settings["choice"], clock)
    return _ClassFigures(share, energy_kwh / 1000, value_of_time_per_h, price_sensitivity, range_km, elsewhere)


def _read_choice(settings: Any, clock: Clock) -> Elsewhere:
    if not isinstance(settings, dict):
        raise InputError(f"choice is {shown(settings)}. Give a pp_cpts.ChargingChoice, such as ChargingChoice(220).")
    for name in settings:
        checks.choice(name, "A setting of choice", CHOICE_SETTINGS)
    if "elsewhere_price_per_mwh" not in settings:
        raise InputError("choice has no elsewhere_price_per_mwh. Give the price of charging elsewhere.")
    choice = ChargingChoice(**settings)
    return Elsewhere(
        price_per_mwh=clock.per_period(choice.elsewhere_price_per_mwh, "elsewhere_price_per_mwh"),
        time_min=choice.elsewhere_time_min,
        station_dispersion=choice.station_dispersion,
        dispersion=choice.elsewhere_dispersion,
    )
