"""Roads from OpenStreetMap, as OSMnx builds and saves them."""

from __future__ import annotations

import io
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import networkx as nx

from pp_cpts.core.checks import counted, shown
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.roads import osm_tags
from pp_cpts.io.roads.classes import report_guesses
from pp_cpts.io.roads.kinds import refuse_other_kinds
from pp_cpts.io.roads.osm_tags import numbers, parts
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike, read_bytes, read_text
from pp_cpts.model.road.geometry import course
from pp_cpts.model.road.links import Road, directed_edges


@explaining_memory_errors(FILE_TOO_LARGE)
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
    classes = osm_tags.road_classes_with(road_classes)

    road = nx.MultiDiGraph(**({"crs": str(graph.graph["crs"])} if "crs" in graph.graph else {}))
    for node, data in graph.nodes(data=True):
        road.add_node(node, **{axis: found[0] for axis in "xy" if (found := numbers(data.get(axis), signed=True))})
    counts: Counter[str] = Counter()
    faults, edges = Faults(), list(_links(graph))
    # Among streets, an edge without the tag is a railway, a river or a building's outline.
    has_streets = any(parts(tags.get("highway")) for *_, tags, _, _ in edges)
    for tail, head, key, tags, way, is_one_way in edges:
        kinds = parts(tags.get("highway"))
        if (has_streets and not kinds) or not osm_tags.is_for_cars(tags, way):
            counts["closed"] += 1
        elif not (length := numbers(tags.get("length"), signed=True)) or length[0] < 0:
            faults.add(
                f"Road edge ({shown(tail)}, {shown(head)}): length is {tags.get('length')!r}. Give it in metres."
            )
        else:
            speed_kmh, capacity_vph = osm_tags.link_attributes(tags, way, is_one_way, classes, counts)
            link: dict[str, Any] = {"free_flow_min": length[0] / 1000 / speed_kmh * 60, "capacity_vph": capacity_vph}
            link |= {"length_m": length[0], "highway": "/".join(kinds) or "road"}
            road.add_edge(tail, head, key, **link, **course(road, tail, tags.get("geometry")))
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
    refuse_other_kinds(Path(path), "graphml", "a GraphML file")
    # The text is decoded already, so the file's own declaration of its encoding must go.
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", read_bytes(path))
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, declared[1].decode() if declared else "cp1252"))
    try:
        graph = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
    except (SyntaxError, nx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"{path} is no GraphML file ({error}). Write it with osmnx.save_graphml.") from error
    return nx.relabel_nodes(graph, lambda node: cells.read_id(node.strip(), "."))


def _links(graph: Road) -> Iterator[tuple[Any, Any, Any, dict[str, Any], str, bool]]:
    """Each edge with its direction along OSM's way, and whether that is one-way."""
    edges = list(directed_edges(graph))
    # With OSMnx's setting all_oneway, a two-way street has one edge, and `oneway` keeps OSM's own words.
    has_one_edge_each = all(
        parts(tags.get("reversed")) == ["false"] and not {"true", "false"} & set(parts(tags.get("oneway")))
        for *_, tags in edges
    )
    n_against = 0
    for tail, head, key, tags in edges:
        # OSMnx writes False where OSM has no tag, and then adds an edge against the way.
        if (
            parts(tags.get("oneway")) == ["false"]
            and osm_tags.implies_one_way(tags)
            and len(parts(tags.get("reversed"))) == 1
        ):
            if parts(tags["reversed"]) == ["true"]:
                n_against += 1
                continue
            tags = {**tags, "oneway": "yes"}
        is_one_way = len(osm_tags.directions(tags)) == 1
        yield tail, head, key, tags, "backward" if parts(tags.get("reversed")) == ["true"] else "forward", is_one_way
        if has_one_edge_each and not is_one_way:
            yield head, tail, f"{key} back" if graph.has_edge(head, tail) else key, tags, "backward", False
    if n_against:
        warn(
            f"Left out {counted(n_against, 'edge')} against the direction of a motorway or a circular junction. "
            "Where such a road is two-way in truth, set its oneway to 'no'."
        )
