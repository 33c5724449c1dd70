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
    """x and y of the buses that have them."""
    points = {}
    for bus, geo in net.bus.get("geo", pd.Series(dtype=object)).items():
        try:
            points[bus] = [float(value) for value in (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]][
                :2
            ]
        except (TypeError, ValueError, KeyError):
            continue
    return pd.DataFrame(list(points.values()), list(points), ["x", "y"], dtype=float).dropna()


def line_courses(net: Net) -> dict[int, Floats]:
    """The points of the lines that have a course of their own."""
    courses = {}
    for line, geo in net.line.get("geo", pd.Series(dtype=object)).items():
        with contextlib.suppress(TypeError, ValueError, KeyError, IndexError):
            points = np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"], float)[:, :2]
            if len(points) > 1 and np.isfinite(points).all():
                courses[line] = points
    return courses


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
    """The bus and road node for a station at (x, y), to pass on to `create_evcs`.

    Buses out of service and zone nodes are passed over.

    Parameters
    ----------
    max_distance_m
        A bus or node further away than this is an error.
    vn_kv
        Only buses of this nominal voltage count. By default the lowest voltage wins among buses at one place.
    degrees
        Whether coordinates are longitude and latitude, not metres. By default, judged from their range.
    bus, road_node
        One that is already known. It is passed through, with a distance of NaN.
    """
    check_net(net)
    point = np.array([checks.number(x, "x"), checks.number(y, "y")])
    checks.number(max_distance_m, "max_distance_m", checks.POSITIVE_OR_INFINITE)
    usable = net.bus[checks.flags(net.bus, "in_service", True)].sort_values("vn_kv", kind="stable")
    if vn_kv is not None:
        usable = usable[np.isclose(usable["vn_kv"], checks.number(vn_kv, "vn_kv", checks.POSITIVE))]
    buses, nodes = bus_coordinates(net).reindex(usable.index).dropna(), node_coordinates(road)
    nodes = nodes[np.array([bool(road.nodes[node].get("through", True)) for node in nodes.index], dtype=bool)]
    found: list[tuple[Any, float]] = []
    for kind, known, table, source in (
        ("bus", bus, buses, "net.bus.geo"),
        ("road node", road_node, nodes, "the nodes' x and y"),
    ):
        if known is not None:
            found.append((known, np.nan))
            continue
        if table.empty:
            raise InputError(f"No suitable {kind} has coordinates. Fill in {source}, or name the {kind} yourself.")
        in_degrees = are_degrees(table.to_numpy()) if degrees is None else degrees
        distance = distance_m(table.to_numpy(), point, in_degrees)
        nearest = int(np.argmin(distance))
        if distance[nearest] > max_distance_m:
            raise InputError(
                f"The {kind} nearest to ({x}, {y}) is {checks.shown(table.index[nearest])}, {distance[nearest]:,.0f} m "
                f"away, and the limit is {max_distance_m:g} m. Raise max_distance_m, or check that x, y and "
                f"{source} use the same {'longitude and latitude, in that order' if in_degrees else 'projection'}."
            )
        found.append((table.index.tolist()[nearest], float(distance[nearest])))
    return Site(found[0][0], found[1][0], found[0][1], found[1][1])
