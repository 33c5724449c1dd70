"""Roads from OpenStreetMap, as OSMnx builds and saves them."""

from __future__ import annotations

import ast
import contextlib
import io
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import networkx as nx

from pp_cpts import _checks as checks
from pp_cpts._checks import counted, shown
from pp_cpts.errors import Faults, InputError, warn
from pp_cpts.io.roads.classes import OTHER_ROAD, ROAD_CLASSES, RoadClass, report_guesses
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.text import PathLike, read_bytes, read_text
from pp_cpts.road.links import Road, directed_edges

_NOT_FOR_CARS = {
    "footway",
    "path",
    "cycleway",
    "pedestrian",
    "steps",
    "bridleway",
    "corridor",
    "busway",
    "bus_guideway",
    "platform",
    "construction",
    "proposed",
    "elevator",
    "escalator",
}
_KMH_PER_UNIT = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": 1.609344, "knots": 1.852}


def read_osmnx(
    source: Road | PathLike, *, road_classes: Mapping[str, tuple[float, float, float]] | None = None
) -> Road:
    """A new road from an OSMnx graph or its GraphML file. OSMnx itself is not needed.

    Speeds come from `speed_kph` or `maxspeed`, and lanes from `lanes`. What is missing, and every capacity
    per lane, comes from the road's class. `road.graph["guessed"]` counts those.

    Parameters
    ----------
    road_classes
        (km/h, lanes per direction, vehicles/h per lane) by `highway` tag, in place of the defaults.
    """
    graph = _read_graphml(source) if isinstance(source, (str, os.PathLike)) else source
    if not isinstance(graph, nx.DiGraph):
        raise InputError("source must be a directed OSMnx graph or its GraphML file: one-way streets need directions.")
    classes = dict(ROAD_CLASSES)
    for name, values in (road_classes or {}).items():
        figures = checks.series(values, f"road_classes[{name!r}]", checks.POSITIVE)
        if len(figures) != len(RoadClass._fields):
            raise InputError(f"road_classes[{name!r}] must be (km/h, lanes, vehicles/h per lane).")
        classes[name] = RoadClass(*figures.tolist())

    road = nx.MultiDiGraph(**({"crs": str(graph.graph["crs"])} if "crs" in graph.graph else {}))
    for node, data in graph.nodes(data=True):
        road.add_node(node, **{axis: numbers[0] for axis in "xy" if (numbers := _numbers(data.get(axis), signed=True))})
    counts: Counter[str] = Counter()
    faults = Faults()
    for tail, head, key, tags in directed_edges(graph):
        kinds = _parts(tags.get("highway"))
        if kinds and _NOT_FOR_CARS.issuperset(kinds):
            counts["closed"] += 1
        elif not (length := _numbers(tags.get("length"), signed=True)) or length[0] < 0:
            faults.add(
                f"Road edge ({shown(tail)}, {shown(head)}): length is {tags.get('length')!r}. Give it in metres."
            )
        else:
            default = min((classes[kind] for kind in kinds if kind in classes), default=OTHER_ROAD)
            road.add_edge(
                tail, head, key, **_attributes(tags, length[0], default, counts), highway="/".join(kinds) or "road"
            )
    faults.raise_any()
    if not road.number_of_edges():
        raise InputError("The graph has no edge for cars. Build it with OSMnx's network_type='drive'.")
    if counts["closed"]:
        # Stations must not snap to a node on a footpath.
        road.remove_nodes_from([node for node in nx.isolates(road) if graph.degree(node)])
        warn(f"Left out {counted(counts['closed'], 'edge')} not for cars, such as footways, with their own nodes.")
    road.graph["left_out"] = {"n_links": counts["closed"]}
    n_links = road.number_of_edges()
    report_guesses(road, n_links, {"speed": counts["speed"], "lanes": counts["lanes"], "capacity": n_links})
    return road


def _read_graphml(path: PathLike) -> Road:
    # The text is decoded already, so the file's own declaration of its encoding must go.
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", read_bytes(path))
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, declared[1].decode() if declared else "cp1252"))
    try:
        graph = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
    except (SyntaxError, nx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"{path} is no GraphML file ({error}). Write it with osmnx.save_graphml.") from error
    return nx.relabel_nodes(graph, lambda node: cells.read_id(node.strip(), "."))


def _attributes(tags: dict[str, Any], length_m: float, default: RoadClass, counts: Counter[str]) -> dict[str, float]:
    speeds = _numbers(tags.get("speed_kph")) or [
        speed for part in _parts(tags.get("maxspeed")) if (speed := _speed_kmh(part))
    ]
    lanes = _numbers(tags.get("lanes"))
    counts["speed"] += not speeds
    counts["lanes"] += not lanes
    # The tag counts both directions of a two-way street, and the narrowest stretch sets the capacity.
    one_way = bool({"true", "yes", "1", "-1"} & set(_parts(tags.get("oneway"))))
    own_lanes = max(min(lanes) / (1 if one_way else 2), 1) if lanes else default.lanes
    return {
        "free_flow_min": length_m / 1000 / (fmean(speeds) if speeds else default.speed_kmh) * 60,
        "capacity_vph": float(own_lanes * default.capacity_vph_per_lane),
        "length_m": length_m,
    }


def _parts(value: Any) -> list[str]:
    """The values of a tag, which may be a list, a list's text, or several joined by ; or |."""
    if isinstance(value, str) and value.lstrip().startswith("[") and len(value) < 10_000:
        with contextlib.suppress(ValueError, SyntaxError):
            value = ast.literal_eval(value.strip())
    if isinstance(value, (list, tuple, set)):
        return [part for item in value for part in _parts(item)]
    return (
        []
        if checks.is_blank(value)
        else [part.strip() for part in re.split("[;|]", str(value).lower()) if part.strip()]
    )


def _numbers(value: Any, *, signed: bool = False) -> list[float]:
    numbers = []
    for part in _parts(value):
        with contextlib.suppress(ValueError):
            numbers.append(float(part.replace(",", ".")))
    return [number for number in numbers if math.isfinite(number) and (signed or number > 0)]


def _speed_kmh(text: str) -> float | None:
    """None for words such as "none", "signals" or "RO:urban", whose speed the class must give."""
    found = re.fullmatch(r"(?:\w+:zone:?)?(\d+(?:[.,]\d+)?)\s*(\S*)", text)
    return float(found[1].replace(",", ".")) * _KMH_PER_UNIT[found[2]] if found and found[2] in _KMH_PER_UNIT else None
