"""Travel demand: what `set_demand` stores on the road, and its validated form."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import FORMAT_VERSION, Floats, Ints, Lookup, listed, shown
from pp_cpts.errors import Faults, InputError
from pp_cpts.road.links import Road, check_road

TRIP_COLUMNS = ("origin", "destination", "gv_vph", "ev_vph", "period")
ALL_PERIODS = -1
MAX_PERIODS = 672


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


@dataclass(frozen=True)
class Demand:
    """Validated demand. Nodes are positions in the road's node order."""

    origin: Ints
    destination: Ints
    period: Ints  # ALL_PERIODS where a row applies to each
    gv_vph: Floats
    ev_vph: Floats
    profile: Floats
    period_h: float
    value_of_time_per_h: float
    shift_cost: float
    max_shift: int
    dispersion: float
    reference_price_per_mwh: Floats  # by period
    class_names: list[str]
    class_share: Floats
    class_energy_mwh: Floats
    class_value_of_time_per_h: Floats
    class_price_sensitivity: Floats  # class x period

    @property
    def n_periods(self) -> int:
        return len(self.profile)

    @property
    def has_ev_trips(self) -> bool:
        return bool(self.ev_vph.any())


def set_demand(
    road: Road,
    trips: pd.DataFrame,
    *,
    profile: Sequence[float] = (1.0,),
    period_h: float = 1,
    value_of_time_per_h: float = 10,
    shift_cost: float = 3,
    max_shift: int = 1,
    energy_kwh: float = 45,
    reference_price_per_mwh: float | Sequence[float] = 200,
    price_sensitivity: float | Sequence[float] = 1.5,
    ev_classes: Sequence[EvClass] | None = None,
    dispersion: float = 0,
) -> None:
    """Store the trips and the drivers' behaviour in `road.graph["demand"]`, in place of any earlier ones.

    Parameters
    ----------
    trips
        Columns origin, destination, gv_vph and ev_vph (gasoline and electric vehicles per hour), and
        optionally period. A row without a period applies to every period. Repeated rows add up.
    profile
        A factor on the trips for each period. Its length is the number of periods; with a single
        factor, the column period sets that number.
    shift_cost, max_shift
        What leaving one period early or late costs a driver, and the most periods by which they do.
    energy_kwh
        The energy of one charge.
    reference_price_per_mwh, price_sensitivity
        EV trips scale by max(0, 1 - sensitivity (mean price - reference) / reference). Each is one
        number, or one per period.
    ev_classes
        Kinds of EV with their own energy, value of time and price sensitivity.
    dispersion
        Above 0, drivers pick stations by logit choice: a station that costs this much money more gets
        1/e of the drivers. At 0 they pick the cheapest.

    Examples
    --------
    >>> import networkx as nx
    >>> road = nx.DiGraph()
    >>> road.add_edge("A", "B", free_flow_min=7, capacity_vph=300)
    >>> trips = pd.DataFrame({"origin": ["A"], "destination": ["B"], "gv_vph": [200], "ev_vph": [20]})
    >>> set_demand(road, trips, profile=[0.7, 1.0, 0.8])
    """
    settings = {name: _plain(value) for name, value in dict(locals()).items() if name not in ("road", "trips")}
    check_road(road)
    stored = {"format_version": FORMAT_VERSION, "trips": trips, **settings}
    _validate(road, stored)
    numbers = {name: _vehicles(trips, name) for name in ("gv_vph", "ev_vph")}
    road.graph["demand"] = {**stored, "trips": trips.assign(**numbers).reset_index(drop=True)}


DEMAND_SETTINGS = list(inspect.signature(set_demand).parameters)[2:]


def update_demand(road: Road, **changes: Any) -> None:
    """Change some arguments of the last `set_demand` call, and keep the others.

    `ev_share` is accepted too: it splits every row's vehicles anew between gasoline and electric.
    """
    arguments = demand_arguments(road)
    ev_share = changes.pop("ev_share", None)
    for name in changes:
        checks.choice(name, "A demand setting", [*arguments, "ev_share"])
    arguments |= changes
    if ev_share is not None:
        share = checks.number(ev_share, "ev_share", checks.SHARE)
        total = sum(_vehicles(arguments["trips"], name) for name in ("gv_vph", "ev_vph"))
        arguments["trips"] = arguments["trips"].assign(gv_vph=total * (1 - share), ev_vph=total * share)
    set_demand(road, **arguments)


def demand_arguments(road: Road) -> dict[str, Any]:
    """The arguments of the last `set_demand` call, with EV classes as dicts."""
    check_road(road)
    stored = road.graph.get("demand")
    if not isinstance(stored, dict) or "trips" not in stored:
        raise InputError("The road has no demand. Call pp_cpts.set_demand(road, trips) first.")
    checks.check_version(stored.get("format_version"), "The road's demand")
    return {name: value for name, value in stored.items() if name != "format_version"}


def read_demand(road: Road) -> Demand:
    return _validate(road, demand_arguments(road))


def _plain(value: Any) -> Any:
    """Lists, dicts and numbers only, so that a pickled road depends on no class of ours."""
    if isinstance(value, EvClass):
        value = dataclasses.asdict(value)
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items() if part is not None}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Iterable) and not isinstance(value, (str, set, pd.DataFrame)):
        return [_plain(part) for part in value]
    return value


def _validate(road: Road, stored: dict[str, Any]) -> Demand:
    faults = Faults()
    fields: dict[str, Any] = {}
    with faults.gather():
        fields |= _trips(road, stored["trips"])
    for name, allowed in (
        ("period_h", checks.POSITIVE),
        ("value_of_time_per_h", checks.POSITIVE),
        ("shift_cost", checks.NON_NEGATIVE),
        ("dispersion", checks.NON_NEGATIVE),
    ):
        with faults.gather():
            fields[name] = checks.number(stored[name], name, allowed)
    with faults.gather():
        fields["max_shift"] = checks.whole_number(stored["max_shift"], "max_shift")
    with faults.gather():
        fields["profile"] = _profile(stored["profile"], fields.get("period", np.zeros(1, dtype=int)))
        n_periods = len(fields["profile"])
        with faults.gather():
            name = "reference_price_per_mwh"
            fields[name] = checks.per_period(stored[name], name, n_periods, checks.POSITIVE)
        fields |= _classes(stored, n_periods)
    faults.raise_any()
    demand = Demand(**fields)
    factor = np.where(demand.period == ALL_PERIODS, demand.profile.max(), demand.profile[demand.period])
    if not ((demand.gv_vph + demand.ev_vph) * factor).any():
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
        allowed = checks.Range(f"a whole number from 0 to {MAX_PERIODS - 1}", 0, MAX_PERIODS, low_allowed=True)
        period = checks.column(trips, "period", "trips", allowed, default=ALL_PERIODS)
        for row, value in zip(trips.index[period % 1 != 0], period[period % 1 != 0]):
            faults.add(f"trips, row {row}: period is {value:g}. Give {allowed.words}.")
        fields["period"] = period.astype(np.int64)
    faults.raise_any()
    return fields


def _profile(values: Any, trip_period: Ints) -> Floats:
    profile = checks.series(values, "profile", checks.NON_NEGATIVE)
    last_period = int(trip_period.max())
    if len(profile) == 1:
        return np.repeat(profile, max(last_period + 1, 1))
    if len(profile) > MAX_PERIODS:
        raise InputError(f"profile has {len(profile)} periods, and the limit is {MAX_PERIODS}. Use fewer.")
    if last_period >= len(profile):
        raise InputError(
            f"trips has a row with period {last_period}, but profile has only {len(profile)} periods, "
            "counted from 0. Correct the row, or lengthen the profile."
        )
    return profile


def _classes(stored: dict[str, Any], n_periods: int) -> dict[str, Any]:
    classes = stored["ev_classes"]
    if classes is None:
        classes = [{"name": "ev", "share": 1.0}]
    if not isinstance(classes, list) or not classes or not all(isinstance(kind, dict) for kind in classes):
        raise InputError("ev_classes must be a list of at least one pp_cpts.EvClass.")
    faults = Faults()
    rows = []
    for kind in classes:
        prefix = f"EV class {shown(kind.get('name'))}: " if stored["ev_classes"] else ""
        with faults.gather():
            for name in kind:
                checks.choice(name, f"{prefix}a setting", [field.name for field in dataclasses.fields(EvClass)])
            given = stored | kind
            energy_kwh, time_value = (
                checks.number(given[name], prefix + name, checks.POSITIVE)
                for name in ("energy_kwh", "value_of_time_per_h")
            )
            sensitivity = checks.per_period(
                given["price_sensitivity"], f"{prefix}price_sensitivity", n_periods, checks.NON_NEGATIVE
            )
            share = checks.number(kind.get("share"), f"{prefix}share", checks.SHARE)
            rows.append((share, energy_kwh / 1000, time_value, sensitivity))
    faults.raise_any()
    shares, energies, time_values, sensitivities = (np.array(values) for values in zip(*rows))
    names = [str(kind.get("name", "")) for kind in classes]
    if len(set(names) - {""}) < len(names):
        raise InputError(f"The EV classes are named {listed(names)}. Give each its own name.")
    if abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"The shares of the EV classes add up to {shares.sum():g}. Make them add up to 1.")
    return {
        "class_names": names,
        "class_share": shares / shares.sum(),
        "class_energy_mwh": energies,
        "class_value_of_time_per_h": time_values,
        "class_price_sensitivity": sensitivities,
    }
