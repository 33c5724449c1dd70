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
from pp_cpts.core.checks import FORMAT_VERSION, Floats, Ints, Lookup, listed, shown
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import MAX_PERIODS, ONE_HOUR, Clock, find_clock, stated_period_h
from pp_cpts.core.clock.series import Timed, Times, read_values
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.road.drivers import CHOICE_SETTINGS, ChargingChoice, Classes, EvClass, read_classes
from pp_cpts.model.road.links import Road, check_road

TRIP_COLUMNS = ("origin", "destination", "gv_vph", "ev_vph", "period")
ALL_PERIODS = -1
SYNTHETIC = "synthetic_trips"  # in the attributes of trips and of their road: how they were made
_PERIOD = checks.Range(f"a whole number from 0 to {MAX_PERIODS - 1}", 0, MAX_PERIODS, low_allowed=True, whole=True)


@dataclass(frozen=True)
class Demand:
    """Validated demand. Nodes are positions in the road's node order."""

    origin: Ints
    destination: Ints
    period: Ints  # ALL_PERIODS where a row applies to each
    gv_vph: Floats
    ev_vph: Floats
    profile: Floats
    ev_profile: Floats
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
        """By period: the price that drivers compare with."""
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
        Their number, where no list by period gives it.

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
    stored = {"format_version": FORMAT_VERSION, "trips": trips, **settings, "period_h": period_h}
    demand = _validate(road, stored)
    stored["period_h"] = (
        demand.period_h if period_h is ONE_HOUR and demand.period_h != 1 else _plain(period_h, "period_h")
    )
    if demand.can_decline:
        _warn_of_unused(stored)
    numbers = {name: _vehicles(trips, name) for name in ("gv_vph", "ev_vph")}
    road.graph["demand"] = {**stored, "trips": trips.assign(**numbers).reset_index(drop=True)}
    road.graph.pop(SYNTHETIC, None)
    road.graph.update({name: trips.attrs[name] for name in [SYNTHETIC] if name in trips.attrs})


_DEFAULTS = {name: setting.default for name, setting in list(inspect.signature(set_demand).parameters.items())[2:]}
DEMAND_SETTINGS = list(_DEFAULTS)


def _warn_of_unused(stored: dict[str, Any]) -> None:
    unused = [
        name
        for name in ("reference_price_per_mwh", "price_sensitivity", "dispersion")
        if stored[name] != _DEFAULTS[name] or any(name in kind for kind in stored["ev_classes"] or ())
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
    of_choice = {name: changes.pop(name) for name in CHOICE_SETTINGS if name in changes}
    arguments |= changes
    if of_choice:
        arguments |= _with_choice_settings(arguments, _plain(of_choice, "choice"))
    if ev_share is not None:
        share = checks.number(ev_share, "ev_share", checks.SHARE)
        total = sum(_vehicles(arguments["trips"], name) for name in ("gv_vph", "ev_vph"))
        arguments["trips"] = arguments["trips"].assign(gv_vph=total * (1 - share), ev_vph=total * share)
    set_demand(road, **arguments)


def _with_choice_settings(arguments: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    choice, classes = (_plain(arguments[name], name) for name in ("choice", "ev_classes"))
    own = [kind for kind in classes or () if isinstance(kind, dict) and "choice" in kind]
    for kind in own:
        kind["choice"] = kind["choice"] | settings
    return {"choice": None if choice is None and own else (choice or {}) | settings, "ev_classes": classes}


def demand_arguments(road: Road) -> dict[str, Any]:
    """The arguments of the last `set_demand` call, with EV classes and choices as dicts."""
    check_road(road)
    stored = road.graph.get("demand")
    if not isinstance(stored, dict) or "trips" not in stored:
        raise InputError("The road has no demand. Call pp_cpts.set_demand(road, trips) first.")
    checks.check_version(stored.get("format_version"), "The road's demand")
    # A road that an earlier release stored lacks the later settings.
    return _plain_settings(_DEFAULTS) | {name: value for name, value in stored.items() if name != "format_version"}


def read_demand(road: Road, other_times: Mapping[str, Times] | None = None) -> Demand:
    return _validate(road, demand_arguments(road), other_times)


def _plain_settings(arguments: dict[str, Any]) -> dict[str, Any]:
    settings = {name: _plain(arguments[name], name) for name in DEMAND_SETTINGS if name != "start"}
    start = arguments["start"]
    return settings | {"start": None if start is None else stamps.written(stamps.read_instant(start, "start"))}


def _plain(value: Any, what: str) -> Any:
    """Lists, dicts and numbers only, so that a pickled road depends on no class of ours."""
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
        return [part if type(part) in (str, float) else _plain(part, what) for part in value]
    return value


def _validate(road: Road, stored: dict[str, Any], other_times: Mapping[str, Times] | None = None) -> Demand:
    faults = Faults()
    fields: dict[str, Any] = {}
    with faults.gather():
        fields |= _trips(road, stored["trips"])
    for name, allowed in (
        ("value_of_time_per_h", checks.POSITIVE),
        ("shift_cost", checks.NON_NEGATIVE),
        ("dispersion", checks.NON_NEGATIVE),
    ):
        with faults.gather():
            fields[name] = checks.number(stored[name], name, allowed)
    with faults.gather():
        fields["max_shift"] = checks.whole_number(stored["max_shift"], "max_shift")
    with faults.gather():
        fields["drops_unreachable"] = checks.choice(stored["unreachable"], "unreachable", ("error", "drop")) == "drop"
    with faults.gather():
        fields |= _profiles(stored, int(fields.get("period", np.zeros(1)).max()), other_times or {})
        clock = fields["clock"]
        with faults.gather():
            name = "reference_price_per_mwh"
            fields[name] = clock.per_period(stored[name], name, checks.POSITIVE)
        fields["classes"] = read_classes(stored, clock)
    faults.raise_any()
    demand = Demand(**fields, synthetic=str(stored["trips"].attrs.get(SYNTHETIC, "")))
    if not any(
        (vph * np.where(demand.period == ALL_PERIODS, profile.max(), profile[demand.period])).any()
        for vph, profile in ((demand.gv_vph, demand.profile), (demand.ev_vph, demand.ev_profile))
    ):
        raise InputError("There is no demand: every trip has 0 vehicles. Give gv_vph or ev_vph above 0.")
    return demand


def _vehicles(trips: pd.DataFrame, name: str) -> Floats:
    return checks.column(trips, name, "trips", checks.NON_NEGATIVE)


def _trips(road: Road, trips: Any) -> dict[str, Any]:
    if not isinstance(trips, pd.DataFrame) or trips.empty:
        raise InputError(
            "There is no demand: trips must be a DataFrame with at least one row, and the columns origin, "
            "destination, gv_vph and ev_vph."
        )
    faults = Faults()
    absent = [name for name in TRIP_COLUMNS if name not in trips]
    for name in trips.columns.difference(TRIP_COLUMNS, sort=False):
        if intent := checks.likely(name, absent):
            faults.add(f"trips has a column {shown(name)}, which pp_cpts does not read.{intent}")
    for name in absent:
        if name != "period":
            faults.add(f"trips has no column {name!r}. It needs {listed(TRIP_COLUMNS[:4])}.")
    faults.raise_any()

    fields: dict[str, Any] = {}
    lookup = Lookup(road)
    for name in ("origin", "destination"):
        fields[name] = lookup.positions(trips[name])
        for row, node in trips[name][fields[name] < 0].iloc[:100].items():
            faults.add(
                f"trips, row {row}: {name} {shown(node)} is not a node of the road. Correct it, or add the node."
            )
    for name in ("gv_vph", "ev_vph"):
        with faults.gather():
            fields[name] = _vehicles(trips, name)
    with faults.gather():
        fields["period"] = checks.column(trips, "period", "trips", _PERIOD, default=ALL_PERIODS).astype(np.int64)
    faults.raise_any()
    return fields


def _profiles(stored: dict[str, Any], last_period: int, other_times: Mapping[str, Times]) -> dict[str, Any]:
    """The clock, and the factors on gasoline and on EV trips. A single factor holds for all periods."""
    names = ["profile"] if stored["ev_profile"] is None else ["profile", "ev_profile"]
    given = {name: read_values(stored[name], name, checks.NON_NEGATIVE) for name in names}
    times = {name: series.times for name, series in given.items() if isinstance(series, Timed)}
    lengths = {name: len(series) for name, series in given.items() if name not in times and len(series) > 1}
    if stored["n_periods"] is not None:
        lengths["n_periods"] = checks.whole_number(stored["n_periods"], "n_periods", 1)
    if len(set(lengths.values())) > 1:
        counts = ", and ".join(f"{name} has {length} periods" for name, length in reversed(lengths.items()))
        raise InputError(f"{counts}. Give them the same length.")
    n_periods = next(iter(lengths.values()), None if times else max(last_period + 1, 1))
    clock = find_clock(times, stored["start"], stated_period_h(stored["period_h"]), n_periods).meeting(other_times)
    if clock.n_periods > MAX_PERIODS:
        remedy = "Give start to take one day of it." if times else "Use fewer."
        raise InputError(f"profile has {clock.n_periods} periods, and the limit is {MAX_PERIODS}. {remedy}")
    if last_period >= clock.n_periods:
        raise InputError(
            f"trips has a row with period {last_period}, but profile has only {clock.n_periods} periods, "
            "counted from 0. Correct the row, or lengthen the profile."
        )
    factors = {name: np.resize(clock.on_periods(series, name), clock.n_periods) for name, series in given.items()}
    return {"clock": clock, "ev_profile": factors["profile"], **factors}
