"""Roads in the General Modeling Network Specification (GMNS)."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, counted, listed
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.core.places import are_degrees, distance_m, node_coordinates
from pp_cpts.io.roads.classes import OTHER_ROAD, ROAD_CLASSES, report_guesses, set_zone_demand
from pp_cpts.io.roads.gmns_tables import DELAY_COLUMNS, KMH, LINK_NUMBERS, METRES, Folder, unit_of
from pp_cpts.io.tables.columns import check_ranges, resolve_nodes, without_totals
from pp_cpts.io.tables.sheets import Dialect, Sheet
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.model.road.geometry import course, line_points
from pp_cpts.model.road.links import Road

_CAR_USES = {"all", "auto", "car", "sov", "drive", "c", "motor_vehicle", "vehicle"}
_PLAUSIBLE_DETOUR = (0.7, 2.5)  # the median link's length over the straight line between its ends
_PATHS = ("footway", "footpath", "sidewalk", "crosswalk", "cycleway", "bikeway", "path", "steps", "railway", "rail")
_ENDS = ["from_node_id", "to_node_id"]


@explaining_memory_errors(FILE_TOO_LARGE)
def read_gmns(
    folder: PathLike,
    *,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    ev_share: float = 0,
    decimal: str | None = None,
    unreachable: str = "error",
) -> Road:
    """Read node.csv and link.csv, with config, geometry, use_group and demand where they exist, as a MultiDiGraph.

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
    unreachable
        As in `set_demand`.
    """
    checks.number(ev_share, "ev_share", checks.SHARE)
    files = Folder(Path(folder), Dialect(decimal and checks.choice(decimal, "decimal", (".", ","))))
    config = {
        name: value
        for row in files.optional("config").to_dict("records")[:1]
        for name, value in row.items()
        if pd.notna(value)
    }
    (node_sheet, nodes), (link_sheet, links) = files.read("node"), files.read("link")
    road = _road_with_nodes(node_sheet, without_totals(node_sheet, nodes, "node_id", links[list(_ENDS)]))
    check_ranges(link_sheet, links, dict.fromkeys(LINK_NUMBERS, checks.NON_NEGATIVE))
    links = resolve_nodes(link_sheet, links, _ENDS, road, "node.csv").astype(dict.fromkeys(LINK_NUMBERS, float))
    if links["osm_way_id"].notna().any():  # osm2gmns writes no config.csv
        config = {"long_length": "meter", "speed": "kph"} | config
    if links["geometry_id"].notna().any():
        shapes = files.optional("geometry").drop_duplicates("geometry_id").set_index("geometry_id")["geometry"]
        links["geometry"] = links["geometry"].where(links["geometry"].notna(), links["geometry_id"].map(shapes))
    # Where DTALite's own time stands beside them, length and speed are not needed, and nor are their units.
    is_timed = bool(links["vdf_fftt"].notna().all())
    speed_unit, declared = speed_unit or config.get("speed"), length_unit or config.get("long_length")
    links["free_speed"] = _in_units(links["free_speed"], speed_unit, "speed_unit", KMH, is_timed)
    metres = _in_units(links["length"], declared, "length_unit", METRES, is_timed)
    if length_unit is None and declared is not None:
        _check_length_unit(road, links.assign(length=metres), unit_of(declared, "length_unit", METRES))
    links["length"] = metres
    links["toll"] /= 100 if "cent" in str(config.get("currency")).lower() else 1
    links = _for_cars(road, links, files.optional("use_group"))
    _add_links(road, _with_lengths(road, links, link_sheet))
    if "demand" in files:
        _add_demand(road, *files.read("demand"), nodes, ev_share, unreachable)
    return road


def _in_units(measures: pd.Series, unit: Any, argument: str, known: dict[str, float], is_optional: bool) -> pd.Series:
    """In metres or km/h."""
    given = measures.dropna()
    needs_unit = any(size is None for _, size in given) and not (is_optional and unit is None)
    usual = known[unit_of(unit, argument, known)] if needs_unit else np.nan
    return pd.Series([number * (size or usual) for number, size in given], given.index, float).reindex(measures.index)


def _road_with_nodes(sheet: Sheet, nodes: pd.DataFrame) -> Road:
    if (repeated := nodes["node_id"].duplicated()).any():
        raise InputError(f"{sheet.path}, rows {listed(nodes.index[repeated])} repeat a node_id. Remove them.")
    road = nx.MultiDiGraph()
    for node, x, y, kind in nodes[["node_id", "x_coord", "y_coord", "node_type"]].to_numpy():
        place = {} if pd.isna(x) or pd.isna(y) else {"x": x, "y": y}
        road.add_node(node, **place, **({"through": False} if str(kind).lower() == "centroid" else {}))
    return road


def _check_length_unit(road: Road, links: pd.DataFrame, declared: str) -> None:
    points, links = node_coordinates(road), links[links["length"] > 0]
    links = links.assign(length=links["length"] / METRES[declared])
    if points.empty:
        return
    degrees = are_degrees(points.to_numpy())
    ends = (points.reindex(links[name].to_numpy()).to_numpy() for name in ("from_node_id", "to_node_id"))
    straight = distance_m(next(ends), next(ends), degrees)
    if not (straight > 0).any():
        return
    ratio = np.median(links["length"].to_numpy()[straight > 0] / straight[straight > 0])
    # Projected coordinates are in metres or in feet; the file does not say which.
    per_coordinate = np.array([1.0] if degrees else [1.0, 1 / METRES["foot"]])
    low, high = _PLAUSIBLE_DETOUR
    fitting = [
        unit
        for unit, metres in METRES.items()
        if any(low <= detour <= high for detour in ratio * metres * per_coordinate)
    ]
    if declared not in fitting:
        hint = f"They look like {' or '.join(reversed(fitting))}. " if fitting else ""
        raise InputError(
            f"config.csv declares lengths in {declared}, but the nodes' coordinates disagree: the median link "
            f"has a length of {links['length'].median():g}, which is {ratio:.3g} times the straight line in "
            f"{'metres' if degrees else 'coordinate units'}. {hint}"
            f"Pass the right unit as length_unit, one of {listed(METRES)}."
        )


def _for_cars(road: Road, links: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    def uses_in(text: Any) -> set[str]:
        return set(re.split(r"[\s,;|]+", text.lower())) if isinstance(text, str) else {"all"}

    car_uses, members = set(_CAR_USES), {name.lower(): uses_in(str(uses)) for name, uses in groups.to_numpy()}
    for _ in members:  # a group may hold groups
        car_uses |= {name for name, uses in members.items() if uses & car_uses}
    has_no_room = (links[["lanes", "capacity"]] == 0).any(axis=1) & links["vdf_cap"].isna() | (links["vdf_cap"] == 0)
    closed = links["allowed_uses"].map(uses_in).map(car_uses.isdisjoint) | has_no_room | (links["free_speed"] == 0)
    links = links.assign(
        link_id=links["link_id"].where(links["link_id"].notna(), links.index),
        facility_type=links["facility_type"].where(links["facility_type"].notna(), links["link_type_name"]),
    )
    closed |= links["allowed_uses"].isna() & links["facility_type"].map(lambda kind: str(kind).lower() in _PATHS)
    road.graph["left_out"] = {"links": links["link_id"][closed].tolist()}
    if closed.any():
        warn(
            f"link.csv: left out {counted(int(closed.sum()), 'link')} closed to cars, or with 0 lanes, capacity or "
            f"speed: {listed(links['link_id'][closed], 5)}."
        )
    if closed.all():
        raise InputError(
            f"link.csv holds no link for cars. allowed_uses must be blank or name one of {listed(sorted(car_uses))}."
        )
    return links[~closed]


def _with_lengths(road: Road, links: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """A blank length is that of the link's geometry, or of the straight line between its nodes."""
    blank, points = links["length"].isna() & links["vdf_fftt"].isna(), node_coordinates(road)
    if not blank.any():
        return links

    def course_of(link: Any) -> Floats:
        shape = line_points(link["geometry"])
        return points.reindex([link[end] for end in _ENDS]).to_numpy() if shape is None else shape

    courses = [course_of(link) for link in links.to_dict("records")]
    degrees = are_degrees(np.vstack([shape for shape in courses if np.isfinite(shape).all()] or [np.zeros((1, 2))]))
    drawn = pd.Series([distance_m(shape[:-1], shape[1:], degrees).sum() for shape in courses], links.index)
    # Projected coordinates are in metres or in feet, which only the other links can tell.
    ratio = (links["length"] / drawn[drawn > 0]).dropna()
    is_feet = not degrees and len(ratio) > 0 and ratio.median() < _PLAUSIBLE_DETOUR[0]
    if (unknown := blank & drawn.isna()).any():
        raise InputError(f"{sheet.path}, rows {listed(links.index[unknown])} have no length or geometry. Fill one in.")
    if straight := sum(line_points(shape) is None for shape in links["geometry"][blank]):
        warn(f"link.csv: {counted(straight, 'link')} without a length or geometry count as straight lines.")
    if not degrees and not len(ratio):
        warn("link.csv has no lengths, so they come from the coordinates, which are taken as metres.")
    return links.assign(length=links["length"].mask(blank, drawn * (METRES["foot"] if is_feet else 1)))


def _add_links(road: Road, links: pd.DataFrame) -> None:
    # In GMNS, dir_flag tells which way a shared geometry is drawn. In DTALite, 0 is both ways and -1 the reverse.
    is_dtalite = links[["directed", "geometry_id"]].isna().all(axis=None)
    flag = links["dir_flag"] if is_dtalite else pd.Series(np.nan, links.index)
    guessed = {
        "speed": links["free_speed"].isna() & links["vdf_fftt"].isna(),
        "lanes": links["lanes"].isna() & links["vdf_cap"].isna(),
        "capacity": links["capacity"].isna() & links["vdf_cap"].isna(),
        "direction": links["directed"].isna() & flag.isna(),
    }
    report_guesses(road, len(links), {name: int(is_guess.sum()) for name, is_guess in guessed.items()})
    for link, way in zip(links.to_dict("records"), flag):
        default = ROAD_CLASSES.get(re.sub(r"[\s-]+", "_", str(link["facility_type"]).lower()), OTHER_ROAD)
        speed_kmh, lanes, per_lane = (
            fallback if pd.isna(link[column]) else link[column]
            for column, fallback in zip(("free_speed", "lanes", "capacity"), default)
        )
        attributes = {"free_flow_min": link["length"] / 1000 / speed_kmh * 60, "capacity_vph": lanes * per_lane}
        attributes |= {"link_id": link["link_id"], "length_m": link["length"], "toll": link["toll"] or np.nan}
        attributes |= {name: link[column] for column, name in DELAY_COLUMNS.items() if pd.notna(link[column])}
        attributes = {name: value for name, value in attributes.items() if not checks.is_blank(value)}
        ends = [link[end] for end in _ENDS][:: -1 if way == -1 else 1]
        for tail, head in [ends, ends[::-1]][: 2 if link["directed"] is False or way == 0 else 1]:
            road.add_edge(tail, head, **attributes, **course(road, tail, link["geometry"]))


def _add_demand(
    road: Road, sheet: Sheet, table: pd.DataFrame, nodes: pd.DataFrame, ev_share: float, unreachable: str
) -> None:
    check_ranges(sheet, table, {"volume": checks.NON_NEGATIVE})
    if (blank := table["volume"].isna()).any():
        warn(f"{sheet.path}, rows {listed(table.index[blank])} have no volume, and count as no trips.")
    table = table[~blank]
    node_of = _zone_nodes(road, pd.unique(table[["o_zone_id", "d_zone_id"]].to_numpy().ravel()), nodes, sheet)
    ends = {"origin": table["o_zone_id"].map(node_of), "destination": table["d_zone_id"].map(node_of)}
    trips = pd.DataFrame(ends | {"vph": table["volume"].astype(float)})
    set_zone_demand(road, trips, ev_share, sheet.path.name, unreachable=unreachable)


def _zone_nodes(road: Road, zones: Any, nodes: pd.DataFrame, sheet: Sheet) -> dict[Any, Any]:
    """A zone's centroid, or its only node. A zone of several nodes gets a centroid that joins them at no cost."""
    members = nodes.groupby("zone_id", sort=False)["node_id"].agg(list).to_dict()
    # Many models number their centroids as their zones, and mark them no further.
    are_numbered = all(zone in road for zone in zones) and (
        2 * sum(zone in members.get(zone, [zone]) for zone in zones) > len(zones)
    )
    node_of, faults, joined = {}, Faults(), []
    for zone in zones:
        inside = members.get(zone, [])
        centroids = [node for node in inside if road.nodes[node].get("through") is False]
        if single := [own[0] for own in (centroids, inside, [zone] if are_numbered else []) if len(own) == 1]:
            node_of[zone] = single[0]
        elif inside and not centroids and f"zone {zone}" not in road:
            node_of[zone] = _add_centroid(road, f"zone {zone}", inside)
            joined.append(zone)
        else:
            cause = f"{len(centroids)} centroids. Keep one" if inside else "no node. Give one this zone_id in node.csv"
            faults.add(f"{sheet.path}: the zone {zone!r} has {cause}.")
    faults.raise_any()
    if joined:
        warn(f"The zones {listed(joined)} have no centroid, so their trips start and end at whichever node is nearest.")
    return node_of


def _add_centroid(road: Road, name: str, inside: list[Any]) -> str:
    points = node_coordinates(road.subgraph(inside))
    road.add_node(name, through=False, **({} if points.empty else points.mean().to_dict()))
    for node in inside:
        road.add_edges_from([(name, node), (node, name)], free_flow_min=0.0, capacity_vph=np.inf, length_m=0.0)
    return name
