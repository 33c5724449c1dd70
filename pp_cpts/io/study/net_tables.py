"""A study's stations and fixed tariff as tables."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Lookup, shown
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import read_times, time_index
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.columns import check_ranges
from pp_cpts.io.tables.headings import START
from pp_cpts.io.tables.row_times import Stated
from pp_cpts.io.tables.series import TimeTable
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
    | {"in_service": cells.read_flag, "x": cells.read_number, "y": cells.read_number, "index": cells.read_id},
    ["name", "operator"],
)
_PLACE_COLUMNS = ("name", "operator", "bus", "road_node", "in_service")


def bare_net(net: Net) -> Net:
    """The net without what the tables hold. Stations' loads and empty link columns keep their places."""
    bare = copy.copy(net)
    for element, attribute in read_profiles(net).attached:
        bare[element] = bare[element].assign(**{f"{attribute}_profile": None})
    for name in ("evcs", "cpts_profile"):
        bare.pop(name, None)
    return bare


def stations_frame(net: Net) -> pd.DataFrame:
    table = read_stations(net, in_service_only=False).table
    frame = table.drop(columns="load").rename_axis("name").reset_index()
    frame = frame[[name for name in STATIONS.columns if name in frame]].astype(object)
    frame["in_service"] = checks.flags(net.load.loc[table["load"]], "in_service", True)
    if not len(frame):  # a table to fill in
        first = ["name", "operator", "n_chargers", "bus", "road_node", "x", "y"]
        equipment = ["max_draw_mw", "battery_mw", "battery_mwh", "pv_mw", "demand_charge_per_mw"]
        return frame.reindex(columns=list(dict.fromkeys([*first, *frame.columns, *equipment])))
    if not net.evcs.index.equals(pd.RangeIndex(len(frame))):
        frame["index"] = net.evcs.index
    stored, links = current_stations(net), [f"{name}_profile" for name in ATTRIBUTES["evcs"]]
    for name in stored.columns.difference([*frame.columns, *links], sort=False):
        frame[name] = stored[name].to_numpy()
    frame["max_draw_mw"] = frame["max_draw_mw"].where(frame["max_draw_mw"] < np.inf, None)
    return frame


def read_station_table(
    sheet: Sheet, net: Net | None, road: Road | None, extras: Sequence[str], max_distance_m: float
) -> None:
    """Put the table's stations onto the net, in place of any that it has. Without a net, only check the table."""
    own = [name for name in extras if name in LATER_COLUMNS]
    schema = Schema({name: read for name, read in STATIONS.columns.items() if name not in own}, STATIONS.required)
    table = own_aside(sheet.table(schema, extras), own)
    faults = Faults()
    with faults.gather():
        check_ranges(sheet, table, NUMBER_COLUMNS)
    if net is None:
        faults.raise_any()
        return
    old_loads = net.load.loc[station_loads(net)]
    columns, net.load = net.load.columns, net.load.drop(old_loads.index)
    net.pop("evcs", None)
    nodes, lookup = list(road or ()), Lookup(road or ())
    for number, row in table.to_dict("index").items():
        given = {name: value for name, value in row.items() if value is not None}
        try:
            if "bus" not in given or "road_node" not in given:
                given = _snapped(net, road, given, max_distance_m)
            if road is not None:
                if (position := lookup.position(given["road_node"])) < 0:
                    raise InputError(f"road_node {shown(given['road_node'])} is not a node of the road. Correct it.")
                given["road_node"] = nodes[position]
            arguments: dict[str, Any] = {name: given[name] for name in _PLACE_COLUMNS if name in given}
            if "capacity_vph" in given:
                arguments["capacity_vph"] = 1.0
            # Numbers out of range are reported above, with their column.
            for name, allowed in NUMBER_COLUMNS.items():
                if name in given and allowed.holds(given[name]):
                    arguments[name] = given[name]
            create_evcs(net, **arguments)
        except InputError as error:
            for fault in error.faults:
                faults.add(f"{sheet.path}, row {number}: {fault}")
    faults.raise_any()
    if len(table):
        warn_of_lookalike_operators(net.evcs["operator"])
        _restore_places(sheet, net, table, old_loads)
        net.load = net.load[columns.append(net.load.columns.difference(columns, sort=False))]


def _snapped(net: Net, road: Road | None, given: dict[str, Any], max_distance_m: float) -> dict[str, Any]:
    missing = " and ".join(name for name in ("bus", "road_node") if name not in given)
    if "x" not in given or "y" not in given:
        raise InputError(f"the station has no {missing}. Fill that in, or give x and y to use the nearest.")
    if road is None:
        raise InputError("the station cannot snap to the road until the road's faults are corrected.")
    site = nearest_site(
        net,
        road,
        given["x"],
        given["y"],
        max_distance_m=max_distance_m,
        bus=given.get("bus"),
        road_node=given.get("road_node"),
    )
    return given | {"bus": site.bus, "road_node": site.road_node}


def _restore_places(sheet: Sheet, net: Net, table: pd.DataFrame, old_loads: pd.DataFrame) -> None:
    """Give the stations their earlier indices, load rows and extra columns."""
    new = station_loads(net)
    old_position = Lookup(old_loads.get("evcs", ())).positions(net.evcs["name"])
    kept = old_loads.iloc[old_position[old_position >= 0]].copy()
    for name in ("bus", "in_service", "evcs") if len(kept) else ():
        kept[name] = net.load.loc[new[old_position >= 0], name].to_numpy()
    added = net.load.loc[new[old_position < 0]]
    first_free = int(net.load.index.drop(new).append(old_loads.index).to_numpy().max(initial=-1)) + 1
    parts = [net.load.drop(new), kept, added.set_axis(first_free + np.arange(len(added)))]
    net.load = pd.concat([part for part in parts if len(part)])
    if parts[0].index.is_monotonic_increasing:
        net.load = net.load.sort_index()
    if "index" in table and table["index"].notna().all():
        if not table["index"].is_unique or not all(isinstance(index, int) for index in table["index"]):
            raise InputError(f"{sheet.path}: the column index must hold different whole numbers. Correct or delete it.")
        net.evcs.index = table["index"].to_numpy(dtype=np.int64)
    for name in table.columns.difference([*net.evcs.columns, "bus", "in_service", "index"], sort=False):
        net.evcs[name] = table[name].infer_objects().to_numpy()


def tariff_frame(net: Net, tariff: pd.DataFrame) -> pd.DataFrame:
    stations = read_stations(net)
    index = time_index(tariff.index, "tariff") if len(tariff) else None
    if index is None:
        return stations.frame(stations.array(tariff, "tariff", Clock(len(tariff)))).reset_index(allow_duplicates=True)
    times, order = read_times(index, "tariff")
    table = stations.frame(stations.array(tariff.iloc[order].reset_index(drop=True), "tariff", Clock(len(tariff))))
    return table.set_axis(pd.Index(times.texts(), name="time")).reset_index(allow_duplicates=True)


def read_tariff_table(sheet: Sheet, net: Net) -> pd.DataFrame:
    """A row per period or time, and a column per station. A result's table has both, and goes by period."""
    stations = list(read_stations(net).names)
    aliases = {normal(name): name for name in stations}
    if not sheet.header(Schema({"period": cells.read_number}, ()))[1] and has_times(sheet):
        times = TimeTable(sheet, Stated(stamps=START if normal(sheet.rows[0][1][0]) == "time" else None))
        columns = {times.headings[place]: times.series_at(place) for place in times.value_places}
        table = pd.DataFrame({name: values.to_numpy() for name, values in columns.items()})
        table = table.rename(columns=lambda name: name if name in stations else aliases.get(normal(name), name))
        return table.set_axis(next(iter(columns.values())).index).rename_axis(columns="station")
    schema = Schema(dict.fromkeys(["period", *stations], cells.read_number), ["period", *stations], aliases)
    table = sheet.table(schema, [*stations, "time"])
    if sorted(table["period"]) != list(range(len(table))):
        raise InputError(f"{sheet.path}: the column period must count from 0, with one row for each.")
    table = table.sort_values("period")[list(stations)].astype(float)
    return table.set_axis(pd.RangeIndex(len(table), name="period")).rename_axis(columns="station")
