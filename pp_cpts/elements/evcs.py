"""Charging stations: a row of `net.evcs` tied by name to one row of `net.load`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats, Ints, Lookup, is_blank, label, listed, loose_label, shown
from pp_cpts.clock.periods import Clock
from pp_cpts.clock.series import read_values, time_index
from pp_cpts.elements.net import Net, check_net, set_text, stamp
from pp_cpts.errors import Faults, InputError, warn

# The numeric columns of net.evcs. Their defaults are those of create_evcs.
NUMBER_COLUMNS = {
    "capacity_vph": checks.POSITIVE,
    "charging_time_min": checks.NON_NEGATIVE,
    "queue_factor": checks.NON_NEGATIVE,
    "min_price_per_mwh": checks.NON_NEGATIVE,
    "max_price_per_mwh": checks.NON_NEGATIVE,
    "min_tariff_per_mwh": checks.NON_NEGATIVE,
    "max_tariff_per_mwh": checks.NON_NEGATIVE,
    "max_mean_tariff_per_mwh": checks.NON_NEGATIVE,
    "power_factor": checks.POSITIVE_SHARE,
    "attraction": checks.FINITE,
    "n_chargers": checks.COUNT,
}
# Nets of earlier formats lack these columns.
_LATER_DEFAULTS = {"n_chargers": 1.0}
_ORDERED_COLUMNS = (
    ("min_price_per_mwh", "max_price_per_mwh"),
    ("min_tariff_per_mwh", "max_tariff_per_mwh"),
    ("min_tariff_per_mwh", "max_mean_tariff_per_mwh"),
)
_LOAD_NAME_PREFIX = "evcs "


@dataclass(frozen=True)
class Stations:
    """The validated stations in service, in the order of `net.evcs`."""

    table: pd.DataFrame  # indexed by name: operator, road_node, bus, load and the numeric columns

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Floats:
        return self.table[column].to_numpy(dtype=float, copy=True)

    @property
    def names(self) -> pd.Index:
        return self.table.index

    @property
    def loads(self) -> Ints:
        return self.table["load"].to_numpy(dtype=np.int64)

    @property
    def mvar_per_mw(self) -> Floats:
        return np.tan(np.arccos(self["power_factor"]))

    def frame(self, values: Floats) -> pd.DataFrame:
        """A period x station table."""
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="period"), self.names, copy=True)

    def array(self, values: Any, what: str, clock: Clock, allowed: checks.Range = checks.FINITE) -> Floats:
        """A user's number or period x station table, as an array in the stations' order."""
        n_periods = clock.n_periods
        if checks.is_number(values):
            return np.full((n_periods, len(self)), checks.number(values, what, allowed))
        if not isinstance(values, pd.DataFrame):
            raise InputError(
                f"{what} is a {type(values).__name__}. Give a number, or a DataFrame with a row per period "
                "and a column per station."
            )
        order = Lookup(self.names).positions(values.columns.to_series())
        if sorted(order) != list(range(len(self))):
            missing = self.names.delete(order[order >= 0])
            raise InputError(
                f"{what} has the columns {listed(values.columns)}"
                + (f", and none for {listed(missing)}" if len(missing) else "")
                + f". Give one column for each station in service: {listed(self.names)}."
            )
        if len(values) and time_index(values.index, what) is not None:
            return clock.on_periods(read_values(values, what, allowed), what)[:, np.argsort(order)].copy()
        if len(values) != n_periods:
            raise InputError(
                f"{what} has {len(values)} rows, but the study has {n_periods} periods. Give a row per period."
            )
        values = checks.in_period_order(values, what)
        columns = [checks.column(values, name, what, allowed) for name in values.columns[np.argsort(order)]]
        return np.array(columns).reshape(len(self), n_periods).T.copy()


def create_evcs(
    net: Net,
    bus: int,
    road_node: Hashable,
    operator: str,
    capacity_vph: float | None = None,
    *,
    name: str | None = None,
    charging_time_min: float = 30,
    queue_factor: float = 0.8,
    min_price_per_mwh: float = 150,
    max_price_per_mwh: float = 250,
    min_tariff_per_mwh: float = 80,
    max_tariff_per_mwh: float = 180,
    max_mean_tariff_per_mwh: float = 120,
    power_factor: float = 1,
    attraction: float = 0,
    in_service: bool = True,
    n_chargers: int = 1,
) -> int:
    """Add a charging station to the net, and return its index in `net.evcs`.

    Parameters
    ----------
    bus, road_node
        Where the station draws its power, and where drivers reach it.
    operator
        The company that sets the station's price.
    capacity_vph
        The most vehicles per hour that the whole site serves. By default, what its chargers can.
    charging_time_min, queue_factor, n_chargers
        t0, J and n of a visit's time, t0 (1 + J u^(sqrt(2 n + 2) - 1) / (n (1 - u))) at u = flow / capacity.
    name
        A unique name. By default it is made of the operator and the road node.
    min_price_per_mwh, max_price_per_mwh
        Bounds on the price that drivers pay.
    min_tariff_per_mwh, max_tariff_per_mwh, max_mean_tariff_per_mwh
        Bounds on the tariff that the operator pays the DSO, and on its mean over the periods.
    power_factor
        cos(phi) of the station's load, inductive.
    attraction
        What a visit is worth to a driver, in money, beside its time and price.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> create_evcs(net, bus=17, road_node="B", operator="Volt", capacity_vph=20, name="market")
    0
    """
    numbers = {column: value for column, value in dict(locals()).items() if column in NUMBER_COLUMNS}
    check_net(net)
    taken = _names(net)
    name = _default_name(operator, road_node, taken) if name is None else label(name)
    faults = Faults()
    for column, value in numbers.items():
        with faults.gather():
            if value is not None or column != "capacity_vph":
                numbers[column] = checks.number(value, f"Station {name!r}: {column}", NUMBER_COLUMNS[column])
    if capacity_vph is None and not faults.messages:
        numbers["capacity_vph"] = _chargers_vph(numbers)
        if not charging_time_min:
            faults.add(f"Station {name!r}: charging_time_min is 0, so its chargers set no capacity. Give capacity_vph.")
    if not checks.is_number(bus) or bus not in net.bus.index:
        faults.add(f"Station {name!r}: bus {shown(bus)} is not in net.bus. Give the index of a bus.")
    if not name or name in taken:
        faults.add(f"The station name {name!r} is empty or already in use. Give each station its own name.")
    faults.raise_any()
    # Tuples would not survive JSON or Excel, so the table holds their text.
    node = label(road_node) if isinstance(road_node, (tuple, list)) else road_node
    row = pd.DataFrame([{"name": name, "road_node": node, "operator": operator, **numbers}], dtype=object)
    row = row.astype(dict.fromkeys(numbers, float))
    _check_rows(row.set_axis([name]))
    row["operator"] = label(operator)

    _warn_of_zip_neighbours(net, bus, name)
    load = pp.create_load(net, int(bus), p_mw=0.0, name=_LOAD_NAME_PREFIX + name, in_service=in_service)
    set_text(net.load, load, "evcs", name)
    index = int(net.evcs.index.max()) + 1 if taken else 0
    row = row.set_axis([index])
    net["evcs"] = pd.concat([net.evcs, row]).fillna(_LATER_DEFAULTS) if taken else row
    stamp(net)
    return index


def _chargers_vph(numbers: dict[str, Any]) -> float:
    return 60 * numbers["n_chargers"] / numbers["charging_time_min"] if numbers["charging_time_min"] else np.inf


def drop_evcs(net: Net, station: str | int) -> None:
    """Remove a station with its load and results. `station` is its name, or its index in `net.evcs`."""
    check_net(net)
    names = _names(net)
    position = _position(net, names, station)
    lookup = Lookup(names)
    if names.count(names[position]) == 1:
        links = _links(net)
        loads = links.index[lookup.positions(links) == position]
        pp.toolbox.drop_elements(net, "load", loads)
        if "res_evcs" in net:
            net["res_evcs"] = net.res_evcs[lookup.positions(net.res_evcs["name"]) != position]
    net["evcs"] = net.evcs.drop(net.evcs.index[position])


def update_evcs(net: Net, station: str | int, **changes: Any) -> None:
    """Change arguments of a station's `create_evcs` call, such as its bus or capacity, but not its name.

    A capacity that came from the chargers follows their number, and with several chargers their time.
    """
    table = read_stations(net, in_service_only=False).table
    position = _position(net, list(table.index), station)
    row, load = net.evcs.index[position], table["load"].iloc[position]
    arguments = table.drop(columns="load").astype(object).iloc[position].to_dict() | {
        "in_service": net.load.at[load, "in_service"]
    }
    for name in changes:
        checks.choice(name, "A column of a station", list(arguments))
    resized = "n_chargers" in changes or ("charging_time_min" in changes and arguments["n_chargers"] > 1)
    if resized and np.isclose(arguments["capacity_vph"], _chargers_vph(arguments), rtol=1e-9):
        changes.setdefault("capacity_vph", None)
    # Creating it anew on a stand-in net runs every check, and leaves this net whole if one fails.
    trial = pp.create_empty_network(add_stdtypes=False)
    trial.bus = net.bus
    create_evcs(trial, name=table.index[position], **arguments | changes)
    for name in changes:
        target, index, source = (
            (net.load, load, trial.load) if name in ("bus", "in_service") else (net.evcs, row, trial.evcs)
        )
        target[name] = (target[name] if name in target else table[name].set_axis(target.index)).astype(
            source[name].dtype
        )
        target.at[index, name] = source[name].iloc[0]


def _position(net: Net, names: list[str], station: str | int) -> int:
    if isinstance(station, str):
        position = Lookup(names).position(station)
    else:
        position = net.evcs.index.get_indexer([station])[0] if names else -1
    if position < 0:
        raise InputError(
            f"There is no station {shown(station)}.{checks.likely(station, names)} "
            "Give a name or an index from net.evcs."
        )
    return position


def read_stations(net: Net | None, *, in_service_only: bool = True) -> Stations:
    """Validate `net.evcs` and its links to `net.load`."""
    if net is None:
        columns = ["operator", "road_node", "bus", "load", *NUMBER_COLUMNS]
        return Stations(pd.DataFrame(columns=columns, index=pd.Index([], name="station")))
    check_net(net)
    names = _names(net)
    rows = net.evcs.set_axis(names) if names else pd.DataFrame(columns=["operator", "road_node"])
    faults = Faults()
    with faults.gather():
        numbers = _check_rows(rows)
    with faults.gather():
        loads = _find_loads(net, names)
    faults.raise_any()
    table = pd.DataFrame(
        {
            "operator": [label(operator) for operator in rows["operator"]],
            "road_node": rows["road_node"].to_numpy(dtype=object),
            "bus": net.load["bus"].loc[loads].to_numpy(dtype=np.int64),
            "load": np.array(loads, dtype=np.int64),
            **numbers,
        },
        pd.Index(names, name="station", dtype=object),
    )
    for name, bus in table["bus"][~table["bus"].isin(net.bus.index)].items():
        faults.add(f"Station {name!r}: its load is at bus {bus}, which is not in net.bus. Move the load.")
    faults.raise_any()
    in_service = checks.flags(net.load.loc[loads], "in_service", True)
    return Stations(table[in_service] if in_service_only else table)


def station_loads(net: Net) -> pd.Index:
    """The rows of `net.load` that belong to stations."""
    return _links(net).index


def _links(net: Net) -> pd.Series:
    if "evcs" not in net.load:
        return pd.Series(dtype=object)
    return net.load["evcs"][~net.load["evcs"].map(is_blank).astype(bool)]


def _names(net: Net) -> list[str]:
    if "evcs" not in net or net.evcs.empty:
        return []
    if "name" not in net.evcs:
        raise InputError("net.evcs has no column 'name'. Add stations with create_evcs.")
    # Excel turns the name "007" into 7, but leaves the load's name "evcs 007" alone.
    load_names = net.load["name"].loc[_links(net).index].astype(str).str.removeprefix(_LOAD_NAME_PREFIX)
    spelling = {loose_label(name): name for name in load_names}
    return [
        label(name) if isinstance(name, str) else spelling.get(label(name), label(name)) for name in net.evcs["name"]
    ]


def _default_name(operator: Any, road_node: Any, taken: list[str]) -> str:
    stem = f"{label(operator)} at {label(road_node)}"
    candidates = itertools.chain([stem], (f"{stem} ({count})" for count in itertools.count(2)))
    return next(name for name in candidates if name not in taken)


def _check_rows(rows: pd.DataFrame) -> dict[str, Floats]:
    faults = Faults()
    numbers = {}
    for column, allowed in NUMBER_COLUMNS.items():
        with faults.gather():
            numbers[column] = checks.column(rows, column, "net.evcs", allowed, _LATER_DEFAULTS.get(column))
    for low, high in _ORDERED_COLUMNS:
        if low in numbers and high in numbers:
            with faults.gather():
                checks.ordered(numbers[low], numbers[high], (low, high), "Station", rows.index)
    for column in ("operator", "road_node"):
        for name in rows.index[rows[column].map(is_blank).astype(bool)] if column in rows else rows.index:
            faults.add(f"Station {name!r} has no {column}. Give it one.")
    faults.raise_any()
    return numbers


def _find_loads(net: Net, names: list[str]) -> list[int]:
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(
            f"net.evcs has several stations named {listed(repeated)}. Give each its own name, both in "
            "net.evcs.name and in net.load.evcs."
        )
    links = _links(net)
    owners = Lookup(names).positions(links)
    faults = Faults()
    for load, name in links[owners < 0].items():
        faults.add(
            f"net.load, row {load} belongs to the station {shown(name)}, which is not in net.evcs. Drop the "
            "load or restore the station (select_subnet needs keep_everything_else=True)."
        )
    counts = np.bincount(owners[owners >= 0], minlength=len(names))
    for position in np.flatnonzero(counts != 1):
        name = names[position]
        if counts[position] == 0:
            faults.add(
                f"Station {name!r} has lost its load: no row of net.load has evcs={name!r}. If its bus was "
                f"dropped, remove the station with drop_evcs(net, {name!r})."
            )
        else:
            faults.add(
                f"Station {name!r} has several loads: rows {listed(links.index[owners == position])} of "
                "net.load. Clear the column 'evcs' in all but one."
            )
    faults.raise_any()
    return list(links.index[np.argsort(owners)])


def warn_of_lookalike_operators(operators: Iterable[Any]) -> None:
    spellings: dict[str, dict[str, None]] = {}
    for name in map(label, operators):
        spellings.setdefault(re.sub(r"[\s_.-]+(?!\d)|(?<!\d)[\s_]+", "", name.casefold()), {})[name] = None
    for names in spellings.values():
        if len(names) > 1:
            warn(
                f"The operators {listed(names)} count as rivals, but differ only in case or spacing. Spell them alike."
            )


def _warn_of_zip_neighbours(net: Net, bus: int, name: str) -> None:
    neighbours = net.load[(net.load["bus"] == bus) & checks.flags(net.load, "in_service", True)]
    if neighbours.filter(regex="^const_[zi]_").astype(float).fillna(0).to_numpy().any():
        warn(
            f"Station {name!r} shares bus {bus} with a voltage-dependent load. pp.runpp averages ZIP shares "
            "per bus, so even an idle station changes its result. Give the station a bus of its own."
        )
