"""Roads in the General Modeling Network Specification (GMNS).

`gmns_tables` reads the files, `gmns_osm` the values that converters copy from OpenStreetMap, `gmns_units` brings
lengths and speeds to metres and km/h, `gmns_links` makes the links, and `gmns_demand` the trips.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.roads import gmns_osm
from pp_cpts.io.roads.gmns_demand import add_demand
from pp_cpts.io.roads.gmns_links import add_links, links_for_cars
from pp_cpts.io.roads.gmns_tables import ENDS, LINK_NUMBERS, Folder
from pp_cpts.io.roads.gmns_units import in_metres_and_kmh, with_all_lengths
from pp_cpts.io.tables.columns import check_ranges, resolve_nodes, without_totals
from pp_cpts.io.tables.sheets import Dialect, Sheet
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.model.road.links import Road


@explaining_memory_errors(FILE_TOO_LARGE)
def read_gmns(
    folder: PathLike,
    *,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    ev_share: float = 0,
    decimal: str | None = None,
    unreachable: str = "error",
    lanes_both_ways: bool | None = None,
) -> Road:
    """Read node.csv and link.csv, with config, geometry, use_group and demand where they exist, as a MultiDiGraph.

    Links closed to cars and trips within a zone are left out, with a warning. `road.graph["guessed"]`
    counts the values that came from defaults. Values copied from OpenStreetMap, such as "['2', '3']" or "70|100",
    are read as `read_osmnx` reads them.

    Parameters
    ----------
    length_unit
        "mile", "km", "meter" or "foot", in place of config.csv's. The declared unit is checked against the
        nodes' coordinates; one given here is trusted.
    speed_unit
        "mph" or "kph", in place of config.csv's. A cell that names a unit keeps it.
    ev_share
        The part of every trip in demand.csv that is electric. Its volumes are taken as vehicles per hour.
    decimal
        "." or ",", for numbers such as 1,234 in files that do not show which they use.
    unreachable
        As in `set_demand`.
    lanes_both_ways
        Whether `lanes` counts both directions of a two-way street, as in OpenStreetMap, or one, as in GMNS.
        By default it counts both if lanes or speeds hold OSMnx's lists.
    """
    checks.number(ev_share, "ev_share", checks.SHARE)
    if decimal:
        checks.choice(decimal, "decimal", (".", ","))
    if lanes_both_ways is not None:
        checks.flag(lanes_both_ways, "lanes_both_ways")
    files = Folder(Path(folder), Dialect(decimal))
    config = _read_config(files)
    node_sheet, nodes = files.read("node")
    link_sheet, links = files.read("link")
    if links.empty:
        raise InputError(f"{link_sheet.path} has no rows under its header. Add the links.")
    road = _road_with_nodes(node_sheet, without_totals(node_sheet, nodes, "node_id", links[ENDS]))

    source = gmns_osm.find_source(links)
    links = gmns_osm.read_tags(link_sheet, links, source)
    check_ranges(link_sheet, links, dict.fromkeys(LINK_NUMBERS, checks.NON_NEGATIVE))
    links = resolve_nodes(link_sheet, links, ENDS, road, "node.csv").astype(dict.fromkeys(LINK_NUMBERS, float))
    links = _with_geometries(links, files)
    links = in_metres_and_kmh(road, links, config, length_unit, speed_unit, is_from_osm=source.is_osm)
    if "cent" in str(config.get("currency")).lower():
        links["toll"] /= 100
    links = links_for_cars(road, links, files.optional("use_group"), is_from_osmnx=source.is_osmnx)
    links = gmns_osm.with_lanes_by_direction(links, source, lanes_both_ways)
    links = with_all_lengths(road, links, link_sheet)
    if source.is_osmnx:
        gmns_osm.warn_of_repeated_links(links)
    add_links(road, links)

    if "demand" in files:
        add_demand(road, files, nodes, ev_share, unreachable)
    return road


def _read_config(files: Folder) -> dict[str, Any]:
    """Return the settings that config.csv fills in, if there is such a file."""
    config = files.optional("config")
    return {} if config.empty else config.iloc[0].dropna().to_dict()


def _road_with_nodes(sheet: Sheet, nodes: pd.DataFrame) -> Road:
    is_repeated = nodes["node_id"].duplicated()
    if is_repeated.any():
        raise InputError(f"{sheet.path}, rows {checks.listed(nodes.index[is_repeated])} repeat a node_id. Remove them.")
    road = nx.MultiDiGraph()
    for node, x, y, node_type in nodes[["node_id", "x_coord", "y_coord", "node_type"]].to_numpy():
        road.add_node(node)
        if pd.notna(x) and pd.notna(y):
            road.nodes[node].update(x=x, y=y)
        if str(node_type).lower() == "centroid":
            road.nodes[node]["through"] = False
    return road


def _with_geometries(links: pd.DataFrame, files: Folder) -> pd.DataFrame:
    """Give the links without a geometry of their own the one that they refer to in geometry.csv."""
    if links["geometry_id"].isna().all():
        return links
    geometry_by_id = files.optional("geometry").drop_duplicates("geometry_id").set_index("geometry_id")["geometry"]
    referred = links["geometry_id"].map(geometry_by_id)
    return links.assign(geometry=links["geometry"].where(links["geometry"].notna(), referred))
