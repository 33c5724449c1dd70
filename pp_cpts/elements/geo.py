"""Coordinates of buses and road nodes, and the distances between them."""

from __future__ import annotations

import json
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats
from pp_cpts.elements.net import Net, check_net
from pp_cpts.errors import InputError

_EARTH_RADIUS_M = 6_371_000.0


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


def node_coordinates(road: Any) -> pd.DataFrame:
    """x and y of the road nodes that have them."""
    points = {node: (data.get("x"), data.get("y")) for node, data in road.nodes(data=True)}
    table = pd.DataFrame(list(points.values()), pd.Index(list(points), tupleize_cols=False), ["x", "y"])
    return table.apply(pd.to_numeric, errors="coerce").dropna()


def are_degrees(points: Floats) -> bool:
    """Whether coordinates can be longitude and latitude of one region."""
    return bool((np.abs(points) <= (180, 90)).all() and (np.ptp(points, axis=0) < 10).all())


def distance_m(first: Floats, second: Floats, degrees: bool) -> Floats:
    """Between points given as (x, y) in metres, or as (longitude, latitude)."""
    if not degrees:
        return np.linalg.norm(first - second, axis=-1)
    first, second = np.radians(first), np.radians(second)
    half = np.sin((first - second) / 2) ** 2
    chord = half[..., 1] + np.cos(first[..., 1]) * np.cos(second[..., 1]) * half[..., 0]
    return 2 * _EARTH_RADIUS_M * np.arcsin(np.sqrt(np.minimum(chord, 1)))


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
