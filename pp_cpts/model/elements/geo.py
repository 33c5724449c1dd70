"""Coordinates of buses, and the bus and road node nearest to a point."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError
from pp_cpts.core.places import are_degrees, distance_m, node_coordinates
from pp_cpts.model.elements.net import Net, check_net


class Site(NamedTuple):
    """The bus and the road node nearest to a point, and how far away they are."""

    bus: int
    road_node: Hashable
    bus_distance_m: float
    road_distance_m: float


def bus_coordinates(net: Net) -> pd.DataFrame:
    """Return x and y of the buses that have readable coordinates."""
    points = {}
    for bus, geo in net.bus.get("geo", pd.Series(dtype=object)).items():
        with contextlib.suppress(TypeError, ValueError, KeyError):
            point = [float(value) for value in _geojson_coordinates(geo)]
            points[bus] = point[:2]
    return pd.DataFrame(list(points.values()), index=list(points), columns=["x", "y"], dtype=float).dropna()


def line_courses(net: Net) -> dict[int, Floats]:
    """Return the points along each line that has a readable course in `net.line.geo`."""
    courses = {}
    for line, geo in net.line.get("geo", pd.Series(dtype=object)).items():
        with contextlib.suppress(TypeError, ValueError, KeyError, IndexError):
            points = np.array(_geojson_coordinates(geo), float)[:, :2]
            if len(points) > 1 and np.isfinite(points).all():
                courses[line] = points
    return courses


def _geojson_coordinates(geo: Any) -> Any:
    geometry = json.loads(geo) if isinstance(geo, str) else geo
    return geometry["coordinates"]


def nearest_site(
    net: Net,
    road: Any,
    x: float,
    y: float,
    *,
    max_distance_m: float = 500,
    vn_kv: float | None = None,
    degrees: bool | None = None,
    bus: int | None = None,
    road_node: Hashable | None = None,
) -> Site:
    """Find the bus and the road node for a station at (x, y), to pass on to `create_evcs`.

    Buses out of service and zone nodes are passed over. With None as the road, only the bus is found.

    Parameters
    ----------
    max_distance_m
        A bus or node further away than this is an error.
    vn_kv
        Only buses of this nominal voltage count. By default the lowest voltage wins among buses at one place.
    degrees
        Whether coordinates are longitude and latitude, not metres. By default, judged from their range.
    bus, road_node
        A bus or node that is already known. It is passed through, with a distance of NaN.
    """
    check_net(net)
    checks.number(x, "x")
    checks.number(y, "y")
    checks.number(max_distance_m, "max_distance_m", checks.POSITIVE_OR_INFINITE)
    checks.refuse_mask(bus, "bus", "net.bus")
    buses = _candidate_buses(net, vn_kv)

    def nearest(candidates: pd.DataFrame, kind: str, source: str) -> tuple[Any, float]:
        if candidates.empty:
            raise InputError(f"No suitable {kind} has coordinates. Fill in {source}, or name the {kind} yourself.")
        points = candidates.to_numpy()
        in_degrees = are_degrees(points) if degrees is None else degrees
        distances_m = distance_m(points, np.array([x, y], dtype=float), in_degrees)
        position = int(np.argmin(distances_m))
        found = candidates.index.tolist()[position]
        if distances_m[position] > max_distance_m:
            coordinates = "longitude and latitude, in that order" if in_degrees else "projection"
            raise InputError(
                f"The {kind} nearest to ({x}, {y}) is {checks.shown(found)}, {distances_m[position]:,.0f} m "
                f"away, and the limit is {max_distance_m:g} m. Raise max_distance_m, or check that x, y and "
                f"{source} use the same {coordinates}."
            )
        return found, float(distances_m[position])

    bus_distance_m = road_distance_m = np.nan
    if bus is None:
        bus, bus_distance_m = nearest(buses, "bus", "net.bus.geo")
    if road_node is None and road is not None:
        road_node, road_distance_m = nearest(_candidate_nodes(road), "road node", "the nodes' x and y")
    return Site(bus, road_node, bus_distance_m, road_distance_m)


def _candidate_buses(net: Net, vn_kv: float | None) -> pd.DataFrame:
    """Return x and y of the buses in service, with the lowest voltage first so that it wins a tie."""
    buses = net.bus[checks.flags(net.bus, "in_service", True)].sort_values("vn_kv", kind="stable")
    if vn_kv is not None:
        buses = buses[np.isclose(buses["vn_kv"], checks.number(vn_kv, "vn_kv", checks.POSITIVE))]
    return bus_coordinates(net).reindex(buses.index).dropna()


def _candidate_nodes(road: Any) -> pd.DataFrame:
    """Return x and y of the nodes that routes may pass through."""
    nodes = node_coordinates(road)
    is_through = [bool(road.nodes[node].get("through", True)) for node in nodes.index]
    return nodes[np.array(is_through, dtype=bool)]
