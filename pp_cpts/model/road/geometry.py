"""The course of a link, kept as well-known text (WKT), which fits in a table's cell and which GIS programs read."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pp_cpts.core.checks import Floats

_MOST_POINTS = 1000  # a spreadsheet's cell holds 32,767 characters
_TYPE_LETTERS = 30  # the type stands at the start, perhaps after a prefix such as "SRID=4326;MULTI"


def line_text(points: Floats) -> str:
    """Write points as a WKT line. Of a very long one, evenly spread points are kept."""
    evenly_spread = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS))
    kept = points[np.unique(evenly_spread.round().astype(int))]
    return "LINESTRING (" + ", ".join(f"{x:.10g} {y:.10g}" for x, y in kept.tolist()) + ")"


def line_points(geometry: Any) -> Floats | None:
    """Read x and y of the points of a WKT or shapely line. Return None for anything else."""
    text = getattr(geometry, "wkt", geometry)
    if not isinstance(text, str) or "LINESTRING" not in text[:_TYPE_LETTERS].upper():
        return None
    coordinates = re.sub("[()]", " ", text.partition("(")[2])
    try:
        points = np.array([point.split()[:2] for point in coordinates.split(",")], float)
    except ValueError:
        return None
    is_line = points.shape[1:] == (2,) and len(points) > 1 and np.isfinite(points).all()
    return points if is_line else None


def course(road: Any, tail: Any, geometry: Any) -> dict[str, str]:
    """Return the attribute `geometry` for a link that bends, turned to start at its tail. A straight link has none."""
    points = line_points(geometry)
    start = road.nodes[tail]
    if points is None or len(points) < 3 or "x" not in start or "y" not in start:
        return {}
    to_first, to_last = np.abs(points[[0, -1]] - [start["x"], start["y"]]).sum(axis=1)
    return {"geometry": line_text(points if to_first <= to_last else points[::-1])}
