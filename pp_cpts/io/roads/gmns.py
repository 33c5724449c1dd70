"""Roads in the General Modeling Network Specification (GMNS)."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import counted, listed
from pp_cpts.elements.geo import are_degrees, distance_m, node_coordinates
from pp_cpts.errors import Faults, InputError, warn
from pp_cpts.io.roads.classes import OTHER_ROAD, ROAD_CLASSES, report_guesses, set_zone_demand
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.columns import check_ranges, resolve_nodes
from pp_cpts.io.tables.sheets import Dialect, Schema, Sheet
from pp_cpts.io.tables.text import PathLike
from pp_cpts.road.links import Road

_METRES = {"mile": 1609.344, "km": 1000.0, "meter": 1.0, "foot": 0.3048}
_KMH = {"mph": 1.609344, "kph": 1.0}
_SPELLINGS = {
    "mi": "mile",
    "miles": "mile",
    "kilometer": "km",
    "kilometre": "km",
    "kilometers": "km",
    "kilometres": "km",
    "m": "meter",
    "metre": "meter",
    "meters": "meter",
    "metres": "meter",
    "ft": "foot",
    "feet": "foot",
    "km/h": "kph",
    "kmh": "kph",
    "kmph": "kph",
    "mi/h": "mph",
}
_CAR_USES = {"all", "auto", "car", "sov", "drive", "c", "motor_vehicle", "vehicle"}
_PLAUSIBLE_DETOUR = (0.7, 2.5)  # the median link's length over the straight line between its ends
_BLANKS = ("NaN", "nan", "NULL", "NA")
_NUMBERS = ("length", "free_speed", "capacity", "lanes", "toll")

_CONFIG = Schema(dict.fromkeys(["long_length", "speed", "currency"], cells.read_text), (), blanks=_BLANKS)
_NODES = Schema(
    {"node_id": cells.read_id, "zone_id": cells.read_id, "node_type": cells.read_text}
    | dict.fromkeys(["x_coord", "y_coord"], cells.read_number),
    ["node_id"],
    blanks=_BLANKS,
)
_LINKS = Schema(
    dict.fromkeys(["link_id", "from_node_id", "to_node_id"], cells.read_id)
    | dict.fromkeys(_NUMBERS, cells.read_number)
    | {"directed": cells.read_flag, "facility_type": cells.read_text, "allowed_uses": cells.read_text},
    ["from_node_id", "to_node_id", "length"],
    blanks=_BLANKS,
)
_DEMAND = Schema(
    {"o_zone_id": cells.read_id, "d_zone_id": cells.read_id, "volume": cells.read_number},
    ["o_zone_id", "d_zone_id", "volume"],
    {
        "orig_taz": "o_zone_id",
        "dest_taz": "d_zone_id",
        "total": "volume",
        "origin": "o_zone_id",
        "destination": "d_zone_id",
    },
)


def read_gmns(
    folder: PathLike,
    *,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    ev_share: float = 0,
    decimal: str | None = None,
) -> Road:
    """Read node.csv and link.csv, with config.csv and demand.csv where they exist, as a MultiDiGraph.

    Links closed to cars and trips within a zone are left out, with a warning. `road.graph["guessed"]`
    counts the values that came from defaults.

    Parameters
    ----------
    length_unit
        "mile", "km", "meter" or "foot", in place of config.csv's. The declared unit is checked against the
        nodes' coordinates; one given here is trusted.
    speed_unit
        "mph" or "kph", in place of config.csv's.
    ev_share
        The part of every trip in demand.csv that is electric. Its volumes are taken as vehicles per hour.
    decimal
        "." or ",", for numbers such as 1,234 in files that do not show which they use.
    """
    folder = Path(folder)
    checks.number(ev_share, "ev_share", checks.SHARE)
    dialect = Dialect(decimal and checks.choice(decimal, "decimal", (".", ",")))
    config: dict[Any, Any] = {}
    if (folder / "config.csv").exists():
        config = next(iter(Sheet(folder / "config.csv", dialect).table(_CONFIG, None).to_dict("records")), {})
    node_sheet, link_sheet = Sheet(folder / "node.csv", dialect), Sheet(folder / "link.csv", dialect)
    nodes = node_sheet.table(_NODES, None).reindex(columns=list(_NODES.columns))
    road = _road_with_nodes(node_sheet, nodes)
    links = link_sheet.table(_LINKS, None).reindex(columns=list(_LINKS.columns))
    check_ranges(link_sheet, links, dict.fromkeys(_NUMBERS, checks.NON_NEGATIVE))
    links = resolve_nodes(link_sheet, links, ["from_node_id", "to_node_id"], road, "node.csv")
    links = links.astype(dict.fromkeys(_NUMBERS, float))

    unit = _unit(length_unit or config.get("long_length"), "length_unit", _METRES)
    if length_unit is None:
        _check_length_unit(road, links, unit)
    links["length"] *= _METRES[unit]
    if links["free_speed"].notna().any():
        links["free_speed"] *= _KMH[_unit(speed_unit or config.get("speed"), "speed_unit", _KMH)]
    links["toll"] /= 100 if "cent" in str(config.get("currency")).lower() else 1
    _add_links(road, links)
    if (folder / "demand.csv").exists():
        _add_demand(road, Sheet(folder / "demand.csv", dialect), nodes, ev_share)
    return road


def _unit(name: Any, argument: str, known: dict[str, float]) -> str:
    if name is None:
        raise InputError(f"config.csv gives no unit for {argument[:-5]}. Pass {argument}, one of {listed(known)}.")
    return checks.choice(_SPELLINGS.get(str(name).lower(), str(name).lower()), argument, list(known))


def _road_with_nodes(sheet: Sheet, nodes: pd.DataFrame) -> Road:
    if (repeated := nodes["node_id"].duplicated()).any():
        raise InputError(f"{sheet.path}, rows {listed(nodes.index[repeated])} repeat a node_id. Remove them.")
    road = nx.MultiDiGraph()
    for node, x, y, kind in nodes[["node_id", "x_coord", "y_coord", "node_type"]].to_numpy():
        place = {} if pd.isna(x) or pd.isna(y) else {"x": x, "y": y}
        road.add_node(node, **place, **({"through": False} if str(kind).lower() == "centroid" else {}))
    return road


def _check_length_unit(road: Road, links: pd.DataFrame, declared: str) -> None:
    points = node_coordinates(road)
    if points.empty:
        return
    degrees = are_degrees(points.to_numpy())
    ends = (points.reindex(links[name].to_numpy()).to_numpy() for name in ("from_node_id", "to_node_id"))
    straight = distance_m(next(ends), next(ends), degrees)
    if not (straight > 0).any():
        return
    ratio = np.median(links["length"].to_numpy()[straight > 0] / straight[straight > 0])
    # Projected coordinates are in metres or in feet; the file does not say which.
    per_coordinate = np.array([1.0] if degrees else [1.0, 1 / _METRES["foot"]])
    low, high = _PLAUSIBLE_DETOUR
    fitting = [
        unit
        for unit, metres in _METRES.items()
        if any(low <= detour <= high for detour in ratio * metres * per_coordinate)
    ]
    if declared not in fitting:
        look = f"They look like {' or '.join(reversed(fitting))}. " * bool(fitting)
        raise InputError(
            f"config.csv declares lengths in {declared}, but the nodes' coordinates disagree: the median link "
            f"has a length of {links['length'].median():g}, which is {ratio:.3g} times the straight line in "
            f"{'metres' if degrees else 'coordinate units'}. {look}"
            f"Pass the right unit as length_unit, one of {listed(_METRES)}."
        )


def _add_links(road: Road, links: pd.DataFrame) -> None:
    uses = links["allowed_uses"].map(
        lambda text: set(re.split(r"[\s,;|]+", text.lower())) if isinstance(text, str) else {"all"}
    )
    closed = uses.map(_CAR_USES.isdisjoint) | (links[["lanes", "capacity", "free_speed"]] == 0).any(axis=1)
    names = links["link_id"].where(links["link_id"].notna(), links.index)
    road.graph["left_out"] = {"links": names[closed].tolist()}
    if closed.any():
        warn(
            f"link.csv: left out {counted(int(closed.sum()), 'link')} closed to cars, or with 0 lanes, capacity or "
            f"speed: {listed(names[closed], 5)}."
        )
    links = links[~closed]
    if links.empty:
        raise InputError(
            f"link.csv holds no link for cars. allowed_uses must be blank or name one of {listed(sorted(_CAR_USES))}."
        )
    guessed = links[["free_speed", "lanes", "capacity", "directed"]].isna().sum()
    report_guesses(road, len(links), dict(zip(["speed", "lanes", "capacity", "direction"], map(int, guessed))))
    for name, link in zip(names[~closed], links.to_dict("records")):
        default = ROAD_CLASSES.get(re.sub(r"[\s-]+", "_", str(link["facility_type"]).lower()), OTHER_ROAD)
        speed_kmh, lanes, per_lane = (
            fallback if pd.isna(link[column]) else link[column]
            for column, fallback in zip(("free_speed", "lanes", "capacity"), default)
        )
        attributes = {"free_flow_min": link["length"] / 1000 / speed_kmh * 60, "capacity_vph": lanes * per_lane}
        attributes |= {"link_id": name, "length_m": link["length"]} | (
            {"toll": link["toll"]} if link["toll"] > 0 else {}
        )
        road.add_edge(link["from_node_id"], link["to_node_id"], **attributes)
        if link["directed"] is False:
            road.add_edge(link["to_node_id"], link["from_node_id"], **attributes)


def _add_demand(road: Road, sheet: Sheet, nodes: pd.DataFrame, ev_share: float) -> None:
    table = sheet.table(_DEMAND, None)
    check_ranges(sheet, table, {"volume": checks.NON_NEGATIVE})
    members = nodes.groupby("zone_id", sort=False)["node_id"].agg(list).to_dict()
    node_of, faults = {}, Faults()
    for zone in pd.unique(table[["o_zone_id", "d_zone_id"]].to_numpy().ravel()):
        inside = members.get(zone, [])
        centroids = [node for node in inside if road.nodes[node].get("through") is False]
        for candidates in (centroids, inside, [zone] * (zone in road)):
            if len(candidates) == 1:
                node_of[zone] = candidates[0]
                break
        else:
            faults.add(
                f"{sheet.path}: the zone {zone!r} has {len(inside)} nodes. Give one of them the node_type 'centroid'."
            )
    faults.raise_any()
    ends = {"origin": table["o_zone_id"].map(node_of), "destination": table["d_zone_id"].map(node_of)}
    set_zone_demand(road, pd.DataFrame(ends | {"vph": table["volume"].astype(float)}), ev_share, sheet.path.name)
