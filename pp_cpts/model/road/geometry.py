"""The course of a link. It is kept as WKT text, which fits in a table's cell and which GIS programs read."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pp_cpts.core.checks import Floats

_MOST_POINTS = 1000  # a spreadsheet's cell holds 32,767 characters


def line_text(points: Floats) -> str:
    kept = points[np.unique(np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round().astype(int))]
    return "LINESTRING (" + ", ".join(f"{x:.10g} {y:.10g}" for x, y in kept.tolist()) + ")"


def line_points(geometry: Any) -> Floats | None:
    """From WKT or a shapely line. None for anything else."""
    text = getattr(geometry, "wkt", geometry)
    if not isinstance(text, str) or "LINESTRING" not in text[:30].upper():
        return None
    try:
        points = np.array([part.split()[:2] for part in re.sub("[()]", " ", text.partition("(")[2]).split(",")], float)
    except ValueError:
        return None
    return points if points.shape[1:] == (2,) and len(points) > 1 and np.isfinite(points).all() else None


def course(road: Any, tail: Any, geometry: Any) -> dict[str, str]:
    """The attribute for a link that bends, turned to start at its first node."""
    if (points := line_points(geometry)) is None or len(points) < 3 or not {"x", "y"} <= set(road.nodes[tail]):
        return {}
    to_first, to_last = np.abs(points[[0, -1]] - [road.nodes[tail][axis] for axis in "xy"]).sum(axis=1)
    return {"geometry": line_text(points if to_first <= to_last else points[::-1])}
