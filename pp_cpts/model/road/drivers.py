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
        faults, price = Faults(), self.elsewhere_price_per_mwh
        with faults.gather():
            kept = stored_values(price, "elsewhere_price_per_mwh", checks.NON_NEGATIVE)
            object.__setattr__(self, "elsewhere_price_per_mwh", price if checks.is_number(price) else kept)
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
        return 60 / self.value_of_time_per_h

    @property
    def min_per_price(self) -> Floats:
        """The minutes that 1 per MWh is worth on one charge."""
        return self.energy_mwh * self.min_per_money


def read_classes(stored: dict[str, Any], clock: Clock) -> Classes:
    """From the arguments of `set_demand`, with classes and choices as dicts."""
    classes = stored["ev_classes"]
    if classes is None:
        classes = [{"name": "ev", "share": 1.0}]
    if not isinstance(classes, list) or not classes or not all(isinstance(kind, dict) for kind in classes):
        raise InputError("ev_classes must be a list of at least one pp_cpts.EvClass.")
    faults, rows = Faults(), []
    for kind in classes:
        try:
            for name in kind:
                checks.choice(name, "a setting", [field.name for field in dataclasses.fields(EvClass)])
            rows.append(_read_class(stored | kind, clock))
        except InputError as error:
            prefix = f"EV class {shown(kind.get('name'))}: " if stored["ev_classes"] else ""
            for fault in error.faults:
                faults.add(prefix + fault)
    faults.raise_any()
    *numbers, elsewhere = zip(*rows)
    share, energy_mwh, time_value, sensitivity, range_km = map(np.array, numbers)
    names = [str(kind.get("name", "")) for kind in classes]
    if len(set(names) - {""}) < len(names):
        raise InputError(f"The EV classes are named {listed(names)}. Give each its own name.")
    if abs(share.sum() - 1) > 1e-6:
        raise InputError(f"The shares of the EV classes add up to {share.sum():g}. Make them add up to 1.")
    if 0 < len(without := [name for name, option in zip(names, elsewhere) if option is None]) < len(names):
        raise InputError(
            f"The EV classes {listed(without)} have no choice, and the others have one. The paper's drivers cannot "
            "share stations with those of ChargingChoice: give each class a choice, or give one to set_demand."
        )
    choosing = [option for option in elsewhere if option is not None]
    return Classes(names, share / share.sum(), energy_mwh, time_value, sensitivity, range_km, choosing)


def _read_class(given: dict[str, Any], clock: Clock) -> tuple[Any, ...]:
    energy_kwh, time_value = (
        checks.number(given[name], name, checks.POSITIVE) for name in ("energy_kwh", "value_of_time_per_h")
    )
    sensitivity = clock.per_period(given["price_sensitivity"], "price_sensitivity", checks.NON_NEGATIVE)
    share = checks.number(given.get("share"), "share", checks.SHARE)
    range_km = np.inf
    if given["range_km"] is not None:
        range_km = checks.number(given["range_km"], "range_km", checks.POSITIVE_OR_INFINITE)
    if given["choice"] is None and np.isfinite(range_km):
        raise InputError(
            "range_km needs a choice, since the paper's drivers cannot charge elsewhere when no station is in "
            "range. Give choice=pp_cpts.ChargingChoice(...), or leave out range_km."
        )
    elsewhere = None if given["choice"] is None else _read_choice(given["choice"], clock)
    return share, energy_kwh / 1000, time_value, sensitivity, range_km, elsewhere


def _read_choice(settings: Any, clock: Clock) -> Elsewhere:
    if not isinstance(settings, dict):
        raise InputError(f"choice is {shown(settings)}. Give a pp_cpts.ChargingChoice, such as ChargingChoice(220).")
    for name in settings:
        checks.choice(name, "A setting of choice", CHOICE_SETTINGS)
    if CHOICE_SETTINGS[0] not in settings:
        raise InputError(f"choice has no {CHOICE_SETTINGS[0]}. Give the price of charging elsewhere.")
    choice = ChargingChoice(**settings)
    price = clock.per_period(choice.elsewhere_price_per_mwh, CHOICE_SETTINGS[0])
    return Elsewhere(price, choice.elsewhere_time_min, choice.station_dispersion, choice.elsewhere_dispersion)
