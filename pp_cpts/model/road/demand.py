"""Travel demand: what `set_demand` stores on the road, and its validated form."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import FORMAT_VERSION, Floats, Ints, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import MAX_PERIODS, ONE_HOUR, Clock, find_clock, stated_period_h
from pp_cpts.core.clock.series import Timed, Times, Values, read_values
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.road.drivers import CHOICE_SETTINGS, ChargingChoice, Classes, EvClass, read_classes
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.model.road.trips import ALL_PERIODS, VEHICLE_COLUMNS, read_trips, read_vehicles

SYNTHETIC = "synthetic_trips"  # the key in `trips.attrs` and `road.graph` that tells how trips were made up
_SETTINGS_OF_THE_PAPERS_DRIVERS = ("reference_price_per_mwh", "price_sensitivity", "dispersion")
_NUMBER_SETTINGS = {
    "value_of_time_per_h": checks.POSITIVE,
    "shift_cost": checks.NON_NEGATIVE,
    "dispersion": checks.NON_NEGATIVE,
}


@dataclass(frozen=True)
class Demand:
    """Validated demand. The first five arrays run over the trips, and nodes are positions in the road's order."""

    origin: Ints
    destination: Ints
    period: Ints  # ALL_PERIODS where a row applies to each
    gv_vph: Floats
    ev_vph: Floats
    profile: Floats  # by period: the factor on gv_vph
    ev_profile: Floats  # by period: the factor on ev_vph
    clock: Clock
    value_of_time_per_h: float
    shift_cost: float
    max_shift: int
    dispersion: float
    reference_price_per_mwh: Floats  # by period
    classes: Classes
    drops_unreachable: bool
    synthetic: str  # how the trips were made up, if they were

    @property
    def n_periods(self) -> int:
        return self.clock.n_periods

    @property
    def period_h(self) -> float:
        return self.clock.period_h

    @property
    def has_ev_trips(self) -> bool:
        return bool(self.ev_vph.any())

    @property
    def can_decline(self) -> bool:
        """Whether drivers follow a `ChargingChoice`, and not the paper's model."""
        return bool(self.classes.elsewhere)

    @property
    def usual_price_per_mwh(self) -> Floats:
        """The price that drivers compare a station's with, by period."""
        if self.can_decline:
            return self.classes.share @ np.array([option.price_per_mwh for option in self.classes.elsewhere])
        return self.reference_price_per_mwh


def set_demand(
    road: Road,
    trips: pd.DataFrame,
    *,
    profile: Sequence[float] = (1.0,),
    period_h: float = ONE_HOUR,
    value_of_time_per_h: float = 10,
    shift_cost: float = 3,
    max_shift: int = 1,
    energy_kwh: float = 45,
    reference_price_per_mwh: float | Sequence[float] = 200,
    price_sensitivity: float | Sequence[float] = 1.5,
    ev_classes: Sequence[EvClass] | None = None,
    dispersion: float = 0,
    choice: ChargingChoice | None = None,
    range_km: float | None = None,
    ev_profile: Sequence[float] | None = None,
    unreachable: str = "error",
    start: Any = None,
    n_periods: int | None = None,
) -> None:
    """Store the trips and the drivers' behaviour in `road.graph["demand"]`, in place of any earlier ones.

    Parameters
    ----------
    trips
        Columns origin, destination, gv_vph and ev_vph (gasoline and electric vehicles per hour), and
        optionally period. A row without a period applies to every period. Repeated rows add up.
    profile
        A factor on the trips for each period. Its length is the number of periods; with a single
        factor, the column period sets that number. A Series with timestamps or times of day gives the
        periods too, and their length unless `period_h` is given.
    shift_cost, max_shift
        What leaving one period early or late costs a driver, and the most periods by which they do.
    energy_kwh
        The energy of one charge.
    reference_price_per_mwh, price_sensitivity
        EV trips scale by max(0, 1 - sensitivity (mean price - reference) / reference). Each is one
        number, or one per period.
    ev_classes
        Kinds of EV with their own energy, value of time, price sensitivity, choice and range.
    dispersion
        Above 0, drivers pick stations by logit choice: a station that costs this much money more gets
        1/e of the drivers. At 0 they pick the cheapest.
    choice
        Lets drivers charge elsewhere, in place of the paper's demand curve. `ev_vph` then counts the trips
        that need a charge, and `reference_price_per_mwh`, `price_sensitivity` and `dispersion` play no part.
    range_km
        With a choice: the farthest that a station may lie from a trip's origin, by the links' `length_m`.
    ev_profile
        A factor on the EV trips for each period, in place of `profile`.
    unreachable
        What happens to trips without a route: "error", or "drop" with a warning.
    start
        When period 0 begins: a timestamp, or text such as "2024-06-12 06:00 Europe/Berlin". Every series
        with timestamps, here and on the net, is then cut and resampled to the periods.
    n_periods
        The number of periods, where no list by period gives it.

    Examples
    --------
    >>> import networkx as nx
    >>> road = nx.DiGraph()
    >>> road.add_edge("A", "B", free_flow_min=7, capacity_vph=300)
    >>> trips = pd.DataFrame({"origin": ["A"], "destination": ["B"], "gv_vph": [200], "ev_vph": [20]})
    >>> set_demand(road, trips, profile=[0.7, 1.0, 0.8])
    """
    settings = _plain_settings(dict(locals()))
    check_road(road)
    # Validation gets period_h as it was given, since it tells the default from a stated 1 by identity.
    stored = {"format_version": FORMAT_VERSION, "trips": trips, **settings, "period_h": period_h}
    demand = _validate(road, stored)
    series_set_the_length = period_h is ONE_HOUR and demand.period_h != 1
    stored["period_h"] = demand.period_h if series_set_the_length else settings["period_h"]
    if demand.can_decline:
        _warn_of_unused(stored)
    vehicles = {column: read_vehicles(trips, column) for column in VEHICLE_COLUMNS}
    stored["trips"] = trips.assign(**vehicles).reset_index(drop=True)
    road.graph["demand"] = stored
    road.graph.pop(SYNTHETIC, None)
    if SYNTHETIC in trips.attrs:
        road.graph[SYNTHETIC] = trips.attrs[SYNTHETIC]


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(set_demand).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}
DEMAND_SETTINGS = list(_DEFAULTS)


def _warn_of_unused(stored: dict[str, Any]) -> None:
    """Warn of settings that were given although a `ChargingChoice` does not use them."""
    unused = [
        name
        for name in _SETTINGS_OF_THE_PAPERS_DRIVERS
        if stored[name] != _DEFAULTS[name] or any(name in ev_class for ev_class in stored["ev_classes"] or ())
    ]
    if unused:
        warn(f"{listed(unused)} belong to the paper's drivers, and play no part with a ChargingChoice.")


def update_demand(road: Road, **changes: Any) -> None:
    """Change some arguments of the last `set_demand` call, and keep the others.

    `ev_share` is accepted too: it splits every row's vehicles anew between gasoline and electric. So are the
    settings of a `ChargingChoice`, which change in every choice that the demand has.
    """
    arguments = demand_arguments(road)
    ev_share = changes.pop("ev_share", None)
    for name in changes:
        checks.choice(name, "A demand setting", [*arguments, *CHOICE_SETTINGS, "ev_share"])
    choice_changes = {name: changes.pop(name) for name in CHOICE_SETTINGS if name in changes}
    arguments |= changes
    if choice_changes:
        arguments |= _changed_choices(arguments, _plain(choice_changes, "choice"))
    if ev_share is not None:
        ev_share = checks.number(ev_share, "ev_share", checks.SHARE)
        trips = arguments["trips"]
        total_vph = read_vehicles(trips, "gv_vph") + read_vehicles(trips, "ev_vph")
        arguments["trips"] = trips.assign(gv_vph=total_vph * (1 - ev_share), ev_vph=total_vph * ev_share)
    set_demand(road, **arguments)


def _changed_choices(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments `choice` and `ev_classes`, with the changes made in every choice that they hold."""
    common_choice = _plain(arguments["choice"], "choice")
    ev_classes = _plain(arguments["ev_classes"], "ev_classes")
    with_choice = [ev_class for ev_class in ev_classes or () if isinstance(ev_class, dict) and "choice" in ev_class]
    for ev_class in with_choice:
        ev_class["choice"] = ev_class["choice"] | changes
    # Where there is no choice at all, the changes make one.
    if common_choice is not None or not with_choice:
        common_choice = (common_choice or {}) | changes
    return {"choice": common_choice, "ev_classes": ev_classes}


def demand_arguments(road: Road) -> dict[str, Any]:
    """Return the arguments of the last `set_demand` call, with EV classes and choices as dicts."""
    check_road(road)
    stored = road.graph.get("demand")
    if not isinstance(stored, dict) or "trips" not in stored:
        raise InputError("The road has no demand. Call pp_cpts.set_demand(road, trips) first.")
    checks.check_version(stored.get("format_version"), "The road's demand")
    # A road that an earlier release stored lacks the later settings.
    return _plain_settings(_DEFAULTS) | {name: value for name, value in stored.items() if name != "format_version"}


def read_demand(road: Road, other_times: Mapping[str, Times] | None = None) -> Demand:
    """Validate the road's demand. `other_times`, such as the net's, may give its clock a start and a zone."""
    return _validate(road, demand_arguments(road), other_times)


def _plain_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """Pick the settings from the arguments of `set_demand`, in the form in which the road stores them."""
    settings = {name: _plain(arguments[name], name) for name in DEMAND_SETTINGS if name != "start"}
    start = arguments["start"]
    settings["start"] = None if start is None else stamps.written(stamps.read_instant(start, "start"))
    return settings


def _plain(value: Any, what: str) -> Any:
    """Turn a setting into lists, dicts and numbers, so that a pickled road depends on no class of ours."""
    if isinstance(value, (EvClass, ChargingChoice)):
        value = dataclasses.asdict(value)
    if value is ONE_HOUR:
        return int(value)
    if isinstance(value, pd.Series):
        series = read_values(value, what)
        return series.plain() if isinstance(series, Timed) else series.tolist()
    if isinstance(value, dict):
        return {name: _plain(part, name) for name, part in value.items() if part is not None}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, (str, set, pd.DataFrame)):
        # Skipping the call for text and floats keeps a year's list quick.
        return [part if type(part) in (str, float) else _plain(part, what) for part in value]
    return value


def _validate(road: Road, stored: dict[str, Any], other_times: Mapping[str, Times] | None = None) -> Demand:
    faults = Faults()
    fields: dict[str, Any] = {}  # of the Demand
    last_period = 0
    with faults.gather():
        fields |= read_trips(road, stored["trips"])
        last_period = int(fields["period"].max())
    for name, allowed in _NUMBER_SETTINGS.items():
        with faults.gather():
            fields[name] = checks.number(stored[name], name, allowed)
    with faults.gather():
        fields["max_shift"] = checks.whole_number(stored["max_shift"], "max_shift")
    with faults.gather():
        fields["drops_unreachable"] = checks.choice(stored["unreachable"], "unreachable", ("error", "drop")) == "drop"
    with faults.gather():
        factors = _read_factors(stored)
        clock = _find_clock(stored, factors, last_period, other_times or {})
        for name, series in factors.items():
            fields[name] = np.resize(clock.on_periods(series, name), clock.n_periods)  # one factor holds for all
        fields.setdefault("ev_profile", fields["profile"])
        with faults.gather():
            name = "reference_price_per_mwh"
            fields[name] = clock.per_period(stored[name], name, checks.POSITIVE)
        fields["classes"] = read_classes(stored, clock)
    faults.raise_any()
    demand = Demand(**fields, clock=clock, synthetic=str(stored["trips"].attrs.get(SYNTHETIC, "")))
    if not _has_vehicles(demand):
        raise InputError("There is no demand: every trip has 0 vehicles. Give gv_vph or ev_vph above 0.")
    return demand


def _has_vehicles(demand: Demand) -> bool:
    """Tell whether any trip has vehicles in some period, once the factors are applied."""
    for vph, profile in ((demand.gv_vph, demand.profile), (demand.ev_vph, demand.ev_profile)):
        highest_factor = np.where(demand.period == ALL_PERIODS, profile.max(), profile[demand.period])
        if (vph * highest_factor).any():
            return True
    return False


def _read_factors(stored: dict[str, Any]) -> dict[str, Values]:
    """Read `profile`, and `ev_profile` if it is given."""
    names = ["profile"] if stored["ev_profile"] is None else ["profile", "ev_profile"]
    return {name: read_values(stored[name], name, checks.NON_NEGATIVE) for name in names}


def _find_clock(
    stored: dict[str, Any], factors: dict[str, Values], last_period: int, other_times: Mapping[str, Times]
) -> Clock:
    """Find the periods from the settings, the factors' lengths or times, and the last period that a trip names."""
    times = {name: series.times for name, series in factors.items() if isinstance(series, Timed)}
    lengths = {name: len(series) for name, series in factors.items() if name not in times and len(series) > 1}
    if stored["n_periods"] is not None:
        lengths["n_periods"] = checks.whole_number(stored["n_periods"], "n_periods", 1)
    if len(set(lengths.values())) > 1:
        counts = ", and ".join(f"{name} has {length} periods" for name, length in reversed(lengths.items()))
        raise InputError(f"{counts}. Give them the same length.")
    n_periods = next(iter(lengths.values()), None)
    if n_periods is None and not times:
        n_periods = max(last_period + 1, 1)
    clock = find_clock(times, stored["start"], stated_period_h(stored["period_h"]), n_periods).meeting(other_times)
    if clock.n_periods > MAX_PERIODS:
        remedy = "Give start to take one day of it." if times else "Use fewer."
        raise InputError(f"profile has {clock.n_periods} periods, and the limit is {MAX_PERIODS}. {remedy}")
    if last_period >= clock.n_periods:
        raise InputError(
            f"trips has a row with period {last_period}, but profile has only {clock.n_periods} periods, "
            "counted from 0. Correct the row, or lengthen the profile."
        )
    return clock
