"""The trips of a GMNS demand.csv, from its zones to nodes of the road."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import listed
from pp_cpts.core.errors import Faults, warn
from pp_cpts.core.places import node_coordinates
from pp_cpts.io.roads.classes import set_zone_demand
from pp_cpts.io.roads.gmns_tables import Folder
from pp_cpts.io.tables.columns import check_ranges
from pp_cpts.model.road.links import Road


def add_demand(road: Road, files: Folder, nodes: pd.DataFrame, ev_share: float, unreachable: str) -> None:
    """Read demand.csv and set it as the road's demand. `nodes` is the table of node.csv."""
    sheet, demand = files.read("demand")
    check_ranges(sheet, demand, {"volume": checks.NON_NEGATIVE})
    is_blank = demand["volume"].isna()
    if is_blank.any():
        warn(f"{sheet.path}, rows {listed(demand.index[is_blank])} have no volume, and count as no trips.")
    demand = demand[~is_blank]
    zones = pd.unique(demand[["o_zone_id", "d_zone_id"]].to_numpy().ravel())
    node_by_zone = _zone_nodes(road, zones, nodes, sheet.path)
    trips = pd.DataFrame(
        {
            "origin": demand["o_zone_id"].map(node_by_zone),
            "destination": demand["d_zone_id"].map(node_by_zone),
            "vph": demand["volume"].astype(float),
        }
    )
    set_zone_demand(road, trips, ev_share, sheet.path.name, unreachable=unreachable)


def _zone_nodes(road: Road, zones: Any, nodes: pd.DataFrame, path: Path) -> dict[Any, Any]:
    """Find each zone's centroid, or its only node. A zone of several plain nodes gets a new centroid."""
    members_by_zone = nodes.groupby("zone_id", sort=False)["node_id"].agg(list).to_dict()
    ids_are_centroids = _ids_are_centroids(road, zones, members_by_zone)
    node_by_zone = {}
    given_a_centroid = []
    faults = Faults()
    for zone in zones:
        members = members_by_zone.get(zone, [])
        centroids = [node for node in members if road.nodes[node].get("through") is False]
        if len(centroids) == 1:
            node_by_zone[zone] = centroids[0]
        elif len(members) == 1:
            node_by_zone[zone] = members[0]
        elif ids_are_centroids:
            node_by_zone[zone] = zone
        elif not members:
            faults.add(f"{path}: the zone {zone!r} has no node. Give one this zone_id in node.csv.")
        elif centroids or f"zone {zone}" in road:
            faults.add(f"{path}: the zone {zone!r} has {len(centroids)} centroids. Keep one.")
        else:
            node_by_zone[zone] = _add_centroid(road, f"zone {zone}", members)
            given_a_centroid.append(zone)
    faults.raise_any()
    if given_a_centroid:
        warn(
            f"The zones {listed(given_a_centroid)} have no centroid, so their trips start and end at whichever node "
            "is nearest."
        )
    return node_by_zone


def _ids_are_centroids(road: Road, zones: Any, members_by_zone: dict[Any, list[Any]]) -> bool:
    """Tell whether the centroids are numbered as their zones, which many models do without marking them further.

    Every zone's id must be a node, and for most zones that node must not lie outside the zone's members.
    """
    n_consistent = sum(zone in members_by_zone.get(zone, [zone]) for zone in zones)
    return all(zone in road for zone in zones) and 2 * n_consistent > len(zones)


def _add_centroid(road: Road, name: str, members: list[Any]) -> str:
    """Add a node in the middle of a zone, joined to each of its nodes at no cost."""
    points = node_coordinates(road.subgraph(members))
    middle = {} if points.empty else points.mean().to_dict()
    road.add_node(name, through=False, **middle)
    for node in members:
        road.add_edges_from([(name, node), (node, name)], free_flow_min=0.0, capacity_vph=np.inf, length_m=0.0)
    return name
