"""Coordinates of road nodes, and distances between points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats

_EARTH_RADIUS_M = 6_371_000.0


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
