"""A study's stations and fixed tariff as tables."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Lookup, shown
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import read_times, time_index
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.io.study.series_files import SeriesFiles
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.columns import check_ranges
from pp_cpts.io.tables.headings import START
from pp_cpts.io.tables.row_times import Stated
from pp_cpts.io.tables.series import TimeTable
from pp_cpts.io.tables.sessions import read_sessions
from pp_cpts.io.tables.sheets import Schema, Sheet, normal
from pp_cpts.io.tables.timed_rows import has_times
from pp_cpts.model.elements.evcs import create_evcs
from pp_cpts.model.elements.geo import nearest_site
from pp_cpts.model.elements.net import LATER_COLUMNS, Net, current_stations, own_aside
from pp_cpts.model.elements.profiles import ATTRIBUTES, read_profiles
from pp_cpts.model.elements.stations import NUMBER_COLUMNS, read_stations, station_loads, warn_of_lookalike_operators
from pp_cpts.model.road.links import Road

STATIONS = Schema(
    dict.fromkeys(["name", "operator"], cells.read_name)
    | dict.fromkeys(["bus", "road_node"], cells.read_id)
    | dict.fromkeys(NUMBER_COLUMNS, cells.read_number)
    | {"arrivals": cells.read_text}
    | {"in_service": cells.read_flag, "x": cells.read_number, "y": cells.read_number, "index": cells.read_id},
    ["name"],
)
_PLACE_COLUMNS = ("name", "operator", "bus", "road_node", "in_service")
_REQUEST = ("energy_mwh_per_year", "session_kwh", "arrivals")
_EQUIPMENT = ("max_draw_mw", "battery_mw", "battery_mwh", "pv_mw", "demand_charge_per_mw")
# An empty table, which the user fills in, opens with what every station needs.
_FIRST_ON_A_ROAD = ("name", "operator", "n_chargers", "bus", "road_node", "x", "y")
_OF_REQUESTS = ("name", "bus", "n_chargers", "power_kw", *_REQUEST, "x", "y", *_EQUIPMENT)
_LOG_SUFFIXES = (".csv", ".xlsx", ".json")


def bare_net(net: Net) -> Net:
    """Return the net without what the tables hold. Stations' loads and empty link columns keep their places."""
    bare = copy.copy(net)
    for element, attribute in read_profiles(net).attached:
        bare[element] = bare[element].assign(**{f"{attribute}_profile": None})
    for name in ("evcs", "cpts_profile"):
        bare.pop(name, None)
    return bare


def stations_frame(net: Net, *, has_road: bool = True) -> pd.DataFrame:
    """Give the stations a row each. Without any, the table has the headings that such a study needs."""
    stations = read_stations(net, in_service_only=False)
    table = stations.table
    frame = table.drop(columns="load").rename_axis("name").reset_index()
    frame = frame[[name for name in STATIONS.columns if name in frame]].astype(object)
    frame["in_service"] = checks.flags(net.load.loc[table["load"]], "in_service", True)
    if not len(frame):
        headings = [*_FIRST_ON_A_ROAD, *frame.columns, *_EQUIPMENT] if has_road else _OF_REQUESTS
        return frame.reindex(columns=list(dict.fromkeys(headings)))
    if not net.evcs.index.equals(pd.RangeIndex(len(frame))):
        frame["index"] = net.evcs.index
    stored = current_stations(net)
    profile_links = [f"{name}_profile" for name in ATTRIBUTES["evcs"]]
    for users_column in stored.columns.difference([*frame.columns, *profile_links], sort=False):
        frame[users_column] = stored[users_column].to_numpy()
    return _without_implied_cells(frame, stations.is_declared)


def _without_implied_cells(frame: pd.DataFrame, is_declared: Bools) -> pd.DataFrame:
    """Leave blank what is unlimited, what does not apply, and what follows from a request that the user may edit."""
    for column in ("max_draw_mw", "power_kw"):
        frame[column] = frame[column].where(frame[column] < np.inf, None)
    frame.loc[is_declared, "capacity_vph"] = None
    frame.loc[is_declared & (frame["charging_time_min"] == 0), "charging_time_min"] = None
    frame.loc[~is_declared, list(_REQUEST)] = None
    return frame if is_declared.any() else frame.drop(columns=list(_REQUEST))


def read_station_table(
    sheet: Sheet, net: Net | None, road: Road | None, extras: Sequence[str], max_distance_m: float, files: SeriesFiles
) -> None:
    """Put the table's stations onto the net, in place of any that it has. Without a net, only check the table."""
    # The user's own columns may have names that a later version took.
    clashing = [name for name in extras if name in LATER_COLUMNS]
    columns = {name: reader for name, reader in STATIONS.columns.items() if name not in clashing}
    table = own_aside(sheet.table(Schema(columns, STATIONS.required), extras), clashing)
    faults = Faults()
    with faults.gather():
        check_ranges(sheet, table, NUMBER_COLUMNS)
    if net is None:
        faults.raise_any()
        return
    old_loads = net.load.loc[station_loads(net)]
    net.load = net.load.drop(old_loads.index)
    net.pop("evcs", None)
    lookup = Lookup(road or ())
    nodes = list(road or ())
    for number, row in table.to_dict("index").items():
        station = {name: value for name, value in row.items() if value is not None}
        try:
            station = _snapped(net, road, station, max_distance_m)
            if road is not None and "road_node" in station:
                position = lookup.position(station["road_node"])
                if position < 0:
                    raise InputError(f"road_node {shown(station['road_node'])} is not a node of the road. Correct it.")
                station["road_node"] = nodes[position]
            create_evcs(net, **_valid_arguments(station), arrivals=_arrivals(station.get("arrivals"), files))
        except InputError as error:
            for fault in error.faults:
                faults.add(f"{sheet.path}, row {number}: {fault}")
    faults.raise_any()
    if len(table):
        warn_of_lookalike_operators(net.evcs["operator"])
        _restore_loads(net, old_loads)
        _restore_index_and_columns(sheet, net, table)


def _valid_arguments(station: dict[str, Any]) -> dict[str, Any]:
    """Select the arguments of `create_evcs`. Numbers out of range are left out, since their column has told of them."""
    arguments = {name: station[name] for name in _PLACE_COLUMNS if name in station}
    # These stand in for values out of range, so that those are not reported as missing too.
    if "energy_mwh_per_year" in station and "road_node" not in station:
        arguments["energy_mwh_per_year"] = 1e-3
    elif "capacity_vph" in station:
        arguments["capacity_vph"] = 1.0
    for name, allowed in NUMBER_COLUMNS.items():
        if name in station and allowed.holds(station[name]):
            arguments[name] = station[name]
    return arguments


def _arrivals(cell: str | None, files: SeriesFiles) -> Any:
    """Read the log of sessions that a cell names. Any other text passes as it is."""
    if cell is None or not cell.lower().endswith(_LOG_SUFFIXES):
        return cell
    return read_sessions(files.inside(cell), dayfirst=files.dayfirst)


def _snapped(net: Net, road: Road | None, station: dict[str, Any], max_distance_m: float) -> dict[str, Any]:
    """Fill in the station's bus or road node with the one nearest to its x and y. A request needs no node."""
    is_request = bool(station.get("energy_mwh_per_year"))
    missing = [name for name in (["bus"] if is_request else ["bus", "road_node"]) if name not in station]
    if not missing:
        return station
    if "x" not in station or "y" not in station:
        or_declare = " Or declare its energy_mwh_per_year." if "road_node" in missing else ""
        raise InputError(
            f"the station has no {' and '.join(missing)}. Fill that in, or give x and y to use the nearest.{or_declare}"
        )
    if is_request:
        return station | {"bus": nearest_site(net, None, station["x"], station["y"], max_distance_m=max_distance_m).bus}
    if road is None:
        raise InputError(
            "the station cannot snap to a road, since the study has none or one with faults. Correct the road, or "
            "declare the station's energy_mwh_per_year."
        )
    site = nearest_site(
        net,
        road,
        station["x"],
        station["y"],
        max_distance_m=max_distance_m,
        bus=station.get("bus"),
        road_node=station.get("road_node"),
    )
    return station | {"bus": site.bus, "road_node": site.road_node}


def _restore_loads(net: Net, old_loads: pd.DataFrame) -> None:
    """Give each station's load the index and the other columns that the load of that station had in net.json."""
    new = station_loads(net)
    old_position = Lookup(old_loads.get("evcs", ())).positions(net.evcs["name"])
    is_known = old_position >= 0
    restored = old_loads.iloc[old_position[is_known]].copy()
    if len(restored):
        for name in ("bus", "in_service", "evcs"):
            restored[name] = net.load.loc[new[is_known], name].to_numpy()
    others = net.load.drop(new)
    first_free = int(others.index.append(old_loads.index).to_numpy().max(initial=-1)) + 1
    added = net.load.loc[new[~is_known]].set_axis(first_free + np.arange((~is_known).sum()))
    loads = pd.concat([part for part in (others, restored, added) if len(part)])
    if others.index.is_monotonic_increasing:
        loads = loads.sort_index()
    net.load = loads[old_loads.columns.append(loads.columns.difference(old_loads.columns, sort=False))]


def _restore_index_and_columns(sheet: Sheet, net: Net, table: pd.DataFrame) -> None:
    """Give net.evcs the table's column "index" as its index, and the user's own columns."""
    if "index" in table and table["index"].notna().all():
        if not table["index"].is_unique or not all(isinstance(index, int) for index in table["index"]):
            raise InputError(f"{sheet.path}: the column index must hold different whole numbers. Correct or delete it.")
        net.evcs.index = table["index"].to_numpy(dtype=np.int64)
    for name in table.columns.difference([*net.evcs.columns, "bus", "in_service", "index"], sort=False):
        net.evcs[name] = table[name].infer_objects().to_numpy()


def tariff_frame(net: Net, tariff: pd.DataFrame) -> pd.DataFrame:
    """Give a fixed tariff a row for each period or time, and a column for each station."""
    stations = read_stations(net)

    def by_station(values: pd.DataFrame) -> pd.DataFrame:
        return stations.frame(stations.array(values, "tariff", Clock(len(values))))

    index = time_index(tariff.index, "tariff") if len(tariff) else None
    if index is None:
        return by_station(tariff).reset_index(allow_duplicates=True)
    times, order = read_times(index, "tariff")
    table = by_station(tariff.iloc[order].reset_index(drop=True))
    return table.set_axis(pd.Index(times.texts(), name="time")).reset_index(allow_duplicates=True)


def read_tariff_table(sheet: Sheet, net: Net) -> pd.DataFrame:
    """Read a tariff by period or by time. A result's table has both, and goes by period."""
    stations = list(read_stations(net).names)
    station_by_heading = {normal(name): name for name in stations}
    _, has_periods = sheet.header(Schema({"period": cells.read_number}, ()))
    if not has_periods and has_times(sheet):
        table = _tariff_by_time(sheet)
        unknown = table.columns.difference(stations)
        table = table.rename(columns={name: station_by_heading.get(normal(name), name) for name in unknown})
        return table.rename_axis(columns="station")
    columns = ["period", *stations]
    schema = Schema(dict.fromkeys(columns, cells.read_number), columns, station_by_heading)
    table = sheet.table(schema, [*stations, "time"])
    if sorted(table["period"]) != list(range(len(table))):
        raise InputError(f"{sheet.path}: the column period must count from 0, with one row for each.")
    table = table.sort_values("period")[stations].astype(float)
    return table.set_axis(pd.RangeIndex(len(table), name="period")).rename_axis(columns="station")


def _tariff_by_time(sheet: Sheet) -> pd.DataFrame:
    _, headings = sheet.rows[0]
    is_as_saved = normal(headings[0]) == "time"  # and then each time is its period's start
    times = TimeTable(sheet, Stated(stamps=START if is_as_saved else None))
    columns = {times.headings[place]: times.series_at(place) for place in times.value_places}
    index = next(iter(columns.values())).index
    return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()}, index)
