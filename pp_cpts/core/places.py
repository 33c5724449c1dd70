"""Coordinates of road nodes, and distances between points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats

_EARTH_RADIUS_M = 6_371_000.0
_WIDEST_REGION_DEGREES = 10  # points that span more are taken for metres, such as those of a small sketch


def node_coordinates(road: Any) -> pd.DataFrame:
    """Return x and y of the road nodes that have them."""
    points = {node: (data.get("x"), data.get("y")) for node, data in road.nodes(data=True)}
    table = pd.DataFrame(list(points.values()), index=pd.Index(list(points), tupleize_cols=False), columns=["x", "y"])
    return table.apply(pd.to_numeric, errors="coerce").dropna()


def are_degrees(points: Floats) -> bool:
    """Tell whether coordinates can be the longitude and latitude of one region."""
    is_on_the_globe = (np.abs(points) <= (180, 90)).all()
    return bool(is_on_the_globe and (np.ptp(points, axis=0) < _WIDEST_REGION_DEGREES).all())


def distance_m(first: Floats, second: Floats, degrees: bool) -> Floats:
    """Measure the distance between points given as (x, y) in metres, or as (longitude, latitude) in degrees."""
    if not degrees:
        return np.linalg.norm(first - second, axis=-1)
    # The haversine formula for the distance along a great circle.
    first = np.radians(first)
    second = np.radians(second)
    haversines = np.sin((first - second) / 2) ** 2
    central_haversine = haversines[..., 1] + np.cos(first[..., 1]) * np.cos(second[..., 1]) * haversines[..., 0]
    return 2 * _EARTH_RADIUS_M * np.arcsin(np.sqrt(np.minimum(central_haversine, 1)))
