"""The stations of a net, validated. Each is a row of `net.evcs`, tied by name to one row of `net.load`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, Lookup, is_blank, label, listed, loose_label, shown
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import read_values, time_index
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.elements.net import LATER_COLUMNS, Net, check_net, current_stations
from pp_cpts.model.elements.request import check_source_of_vehicles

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
    "markup_per_mwh": checks.FINITE,
    "demand_charge_per_mw": checks.NON_NEGATIVE,
    "max_draw_mw": checks.NON_NEGATIVE_OR_INFINITE,
    "battery_mwh": checks.NON_NEGATIVE,
    "battery_mw": checks.NON_NEGATIVE,
    "battery_efficiency": checks.POSITIVE_SHARE,
    "pv_mw": checks.NON_NEGATIVE,
    "power_kw": checks.POSITIVE_OR_INFINITE,
    "energy_mwh_per_year": checks.NON_NEGATIVE,  # above 0, the station is declared
    "session_kwh": checks.NON_NEGATIVE,
}
LATER_DEFAULTS = {name: default for name, (_, default) in LATER_COLUMNS.items()}
# In each pair, the first may not exceed the second.
_ORDERED_COLUMNS = (
    ("min_price_per_mwh", "max_price_per_mwh"),
    ("min_tariff_per_mwh", "max_tariff_per_mwh"),
    ("min_tariff_per_mwh", "max_mean_tariff_per_mwh"),
)
LOAD_NAME_PREFIX = "evcs "
# Spaces and punctuation in an operator's name, but not those that keep digits apart, as in "1.1" and "11".
_SEPARATORS = re.compile(r"[\s_.-]+(?!\d)|(?<!\d)[\s_]+")


@dataclass(frozen=True)
class Stations:
    """The validated stations in service, in the order of `net.evcs`."""

    table: pd.DataFrame  # indexed by name: operator, road_node, arrivals, bus, load and the numeric columns
    rows: pd.Index  # the stations' indices in net.evcs

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Floats:
        return self.table[column].to_numpy(dtype=float, copy=True)

    @property
    def names(self) -> pd.Index:
        return self.table.index

    @property
    def loads(self) -> Ints:
        """The index of each station's row in `net.load`."""
        return self.table["load"].to_numpy(dtype=np.int64)

    @property
    def mvar_per_mw(self) -> Floats:
        return np.tan(np.arccos(self["power_factor"]))

    @property
    def is_declared(self) -> Bools:
        """Whether each station's vehicles follow from its declared energy, and do not come from a road."""
        return self["energy_mwh_per_year"] > 0

    @property
    def on_road(self) -> Stations:
        return self.select(~self.is_declared)

    @property
    def chargers_in_use(self) -> Floats:
        """The number of chargers that each station's capacity and the time of its visits stand for."""
        by_capacity = np.maximum(np.round(self["capacity_vph"] * np.maximum(self["charging_time_min"], 1) / 60), 1)
        has_only_rating = np.isfinite(self["power_kw"]) & (self["charging_time_min"] == 0)
        return np.where(self.is_declared | has_only_rating, self["n_chargers"], by_capacity)

    def select(self, is_kept: Bools) -> Stations:
        return self if is_kept.all() else Stations(self.table[is_kept], self.rows[is_kept])

    def for_sessions_of(self, session_kwh: float) -> Stations:
        """Lengthen the visits that are too short for so much energy at the chargers' rating, so that fewer fit."""
        needed_min = 60 * session_kwh / self["power_kw"]
        is_slowed = needed_min > self["charging_time_min"]
        if not is_slowed.any():
            return self
        table = self.table.copy()
        most_vph = 60 * self.chargers_in_use[is_slowed] / needed_min[is_slowed]
        table.loc[is_slowed, "capacity_vph"] = np.minimum(self["capacity_vph"][is_slowed], most_vph)
        table.loc[is_slowed, "charging_time_min"] = needed_min[is_slowed]
        return Stations(table, self.rows)

    def frame(self, values: Floats) -> pd.DataFrame:
        """Label a period x station array with the periods and the stations' names."""
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="period"), self.names, copy=True)

    def array(self, values: Any, what: str, clock: Clock, allowed: checks.Range = checks.FINITE) -> Floats:
        """Turn a user's number or period x station table into a period x station array, in the stations' order."""
        n_periods = clock.n_periods
        if checks.is_number(values):
            return np.full((n_periods, len(self)), checks.number(values, what, allowed))
        if not isinstance(values, pd.DataFrame):
            alternative = ", or a pp_cpts.Tariff" if what == "tariff" else ""
            raise InputError(
                f"{what} is a {type(values).__name__}. Give a number, or a DataFrame with a row per period "
                f"and a column per station{alternative}."
            )
        column_of_station = self._find_columns(values.columns, what)
        if len(values) and time_index(values.index, what) is not None:
            on_periods = clock.on_periods(read_values(values, what, allowed), what)
            return on_periods[:, column_of_station].copy()
        if len(values) != n_periods:
            raise InputError(
                f"{what} has {len(values)} rows, but the study has {n_periods} periods. Give a row per period."
            )
        values = checks.in_period_order(values, what)
        columns = [checks.column(values, name, what, allowed) for name in values.columns[column_of_station]]
        return np.array(columns).reshape(len(self), n_periods).T.copy()

    def without_declared(self, values: Any) -> Any:
        """Drop the declared stations' columns from a user's table, such as a result's prices. Anything else stays."""
        if not isinstance(values, pd.DataFrame):
            return values
        positions = Lookup(self.names[self.is_declared]).positions(values.columns.to_series())
        return values.loc[:, positions < 0]

    def _find_columns(self, headings: pd.Index, what: str) -> Ints:
        """Find each station's position among a table's headings, which must name each station once."""
        station_of_column = Lookup(self.names).positions(headings.to_series())
        if sorted(station_of_column) != list(range(len(self))):
            missing = self.names.delete(station_of_column[station_of_column >= 0])
            none_for = f", and none for {listed(missing)}" if len(missing) else ""
            raise InputError(
                f"{what} has the columns {listed(headings)}{none_for}. "
                f"Give one column for each station in service: {listed(self.names)}."
            )
        return np.argsort(station_of_column)


def read_stations(net: Net | None, *, in_service_only: bool = True) -> Stations:
    """Read the stations, and validate `net.evcs` and its links to `net.load`. Without a net there are none."""
    if net is None:
        columns = ["operator", "road_node", "arrivals", "bus", "load", *NUMBER_COLUMNS]
        return Stations(pd.DataFrame(columns=columns, index=pd.Index([], name="station")), pd.Index([]))
    check_net(net)
    names = station_names(net)
    rows = current_stations(net).set_axis(names) if names else pd.DataFrame(columns=["operator", "road_node"])
    faults = Faults()
    with faults.gather():
        numbers = check_rows(rows)
    with faults.gather():
        loads = _find_loads(net, names)
    faults.raise_any()
    table = pd.DataFrame(
        {
            "operator": [label(operator) for operator in rows["operator"]],
            "road_node": rows["road_node"].to_numpy(dtype=object),
            "arrivals": _arrivals(rows).to_numpy(dtype=object),
            "bus": net.load["bus"].loc[loads].to_numpy(dtype=np.int64),
            "load": np.array(loads, dtype=np.int64),
            **numbers,
        },
        pd.Index(names, name="station", dtype=object),
    )
    for name, bus in table["bus"][~table["bus"].isin(net.bus.index)].items():
        faults.add(f"Station {name!r}: its load is at bus {bus}, which is not in net.bus. Move the load.")
    faults.raise_any()
    is_in_service = checks.flags(net.load.loc[loads], "in_service", True)
    if "in_service" in rows and (checks.flags(rows, "in_service", True) != is_in_service).any():
        warn("net.evcs.in_service plays no part, since a station's load holds that flag. Set it with update_evcs.")
    is_kept = is_in_service | (not in_service_only)
    return Stations(table[is_kept], net.evcs.index[is_kept] if names else pd.Index([]))


def station_loads(net: Net) -> pd.Index:
    """Return the rows of `net.load` that belong to stations."""
    return load_links(net).index


def load_links(net: Net) -> pd.Series:
    """Return the station's name for each row of `net.load` that belongs to one."""
    if "evcs" not in net.load:
        return pd.Series(dtype=object)
    return net.load["evcs"][~net.load["evcs"].map(is_blank).astype(bool)]


def station_names(net: Net) -> list[str]:
    """Return the names in `net.evcs` as text, spelled as they were before any trip through a spreadsheet."""
    if "evcs" not in net or net.evcs.empty:
        return []
    if "name" not in net.evcs:
        raise InputError("net.evcs has no column 'name'. Add stations with create_evcs.")
    # Excel turns the name "007" into 7, but leaves the load's name "evcs 007" alone.
    load_names = net.load["name"].loc[load_links(net).index].astype(str).str.removeprefix(LOAD_NAME_PREFIX)
    spelling = {loose_label(name): name for name in load_names}
    return [
        label(name) if isinstance(name, str) else spelling.get(label(name), label(name)) for name in net.evcs["name"]
    ]


def check_rows(rows: pd.DataFrame) -> dict[str, Floats]:
    """Validate rows of `net.evcs` that are indexed by name, and return their numeric columns."""
    faults = Faults()
    numbers = {}
    for column, allowed in NUMBER_COLUMNS.items():
        with faults.gather():
            numbers[column] = checks.column(rows, column, "net.evcs", allowed, LATER_DEFAULTS.get(column))
    for low, high in _ORDERED_COLUMNS:
        if low in numbers and high in numbers:
            with faults.gather():
                checks.ordered(numbers[low], numbers[high], (low, high), "Station", rows.index)
    battery_columns = [column for column in ("battery_mw", "battery_mwh") if column in numbers]
    for given, lacking in itertools.permutations(battery_columns, 2):
        for name in rows.index[(numbers[given] > 0) & (numbers[lacking] == 0)]:
            faults.add(f"Station {name!r} has a {given} but no {lacking}, so its battery is of no use. Give both.")
    cells = rows.reindex(columns=["operator", "road_node"]).assign(arrivals=_arrivals(rows), **numbers)
    for name, station in zip(rows.index, cells.to_dict("records")):
        if is_blank(station["operator"]):
            faults.add(f"Station {name!r} has no operator. Give it one.")
        if len(numbers) == len(NUMBER_COLUMNS):
            with faults.gather():
                check_source_of_vehicles(name, station)
    faults.raise_any()
    return numbers


def _arrivals(rows: pd.DataFrame) -> pd.Series:
    cells = rows.get("arrivals", pd.Series("", rows.index, dtype=object))
    return cells.map(lambda cell: "" if is_blank(cell) else str(cell).strip())


def _find_loads(net: Net, names: list[str]) -> list[int]:
    """Find each station's row of `net.load`, and refuse links that are not one to one."""
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(
            f"net.evcs has several stations named {listed(repeated)}. Give each its own name, both in "
            "net.evcs.name and in net.load.evcs."
        )
    links = load_links(net)
    station_of_load = Lookup(names).positions(links)
    faults = Faults()
    for load, name in links[station_of_load < 0].items():
        faults.add(
            f"net.load, row {load} belongs to the station {shown(name)}, which is not in net.evcs. Drop the "
            "load or restore the station (select_subnet needs keep_everything_else=True)."
        )
    n_loads = np.bincount(station_of_load[station_of_load >= 0], minlength=len(names))
    for position in np.flatnonzero(n_loads != 1):
        name = names[position]
        if n_loads[position] == 0:
            faults.add(
                f"Station {name!r} has lost its load: no row of net.load has evcs={name!r}. If its bus was "
                f"dropped, remove the station with drop_evcs(net, {name!r})."
            )
        else:
            faults.add(
                f"Station {name!r} has several loads: rows {listed(links.index[station_of_load == position])} of "
                "net.load. Clear the column 'evcs' in all but one."
            )
    faults.raise_any()
    return list(links.index[np.argsort(station_of_load)])


def warn_of_lookalike_operators(operators: Iterable[Any]) -> None:
    """Warn of names such as "E-Volt" and "e volt", which are more likely a slip than two companies."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(map(label, operators)):
        bare_name = _SEPARATORS.sub("", name.casefold())
        spellings.setdefault(bare_name, []).append(name)
    for names in spellings.values():
        if len(names) > 1:
            warn(
                f"The operators {listed(names)} count as rivals, but differ only in case or spacing. Spell them alike."
            )


def warn_of_zip_neighbours(name: str, bus: int) -> None:
    """Warn that a station shares its bus with a ZIP load: one of constant impedance, current and power."""
    warn(
        f"Station {name!r} shares bus {bus} with a voltage-dependent load. pp_cpts keeps the station at constant "
        "power, but pp.runpp on this net averages ZIP shares per bus, so even an idle station changes its result. "
        "For pp.runpp, use pp_cpts.net_at_period, or give the station a bus of its own."
    )
