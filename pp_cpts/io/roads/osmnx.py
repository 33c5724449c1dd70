"""Roads from OpenStreetMap, as OSMnx builds and saves them."""

from __future__ import annotations

import io
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from pp_cpts.core.checks import counted, shown
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.roads import osm_tags
from pp_cpts.io.roads.classes import RoadClass, report_guesses
from pp_cpts.io.roads.kinds import refuse_other_kinds
from pp_cpts.io.roads.osm_tags import numbers, parts
from pp_cpts.io.roads.units import driving_min
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike, read_bytes, read_text
from pp_cpts.model.road.geometry import course
from pp_cpts.model.road.links import Road, directed_edges


class _Edge(NamedTuple):
    """An edge of the OSMnx graph."""

    tail: Any
    head: Any
    key: Any
    tags: dict[str, Any]
    direction: str  # "forward" or "backward" along OpenStreetMap's way
    is_one_way: bool


@explaining_memory_errors(FILE_TOO_LARGE)
def read_osmnx(
    source: Road | PathLike, *, road_classes: Mapping[str, tuple[float, float, float]] | None = None
) -> Road:
    """Make a road from an OSMnx graph or its GraphML file. OSMnx itself is not needed.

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

    road = _road_with_nodes(graph)
    edges = list(_edges(graph))
    # Among streets, an edge without the tag is a railway, a river or a building's outline.
    has_streets = any(parts(edge.tags.get("highway")) for edge in edges)
    open_edges = [
        edge
        for edge in edges
        if (parts(edge.tags.get("highway")) or not has_streets) and osm_tags.is_for_cars(edge.tags, edge.direction)
    ]
    guessed = _add_links(road, open_edges, classes)
    n_links = road.number_of_edges()
    if not n_links:
        raise InputError("The graph has no edge for cars. Build it with OSMnx's network_type='drive'.")
    n_closed = len(edges) - len(open_edges)
    if n_closed:
        # Stations must not snap to a node on a footpath.
        road.remove_nodes_from([node for node in nx.isolates(road) if graph.degree(node)])
        warn(f"Left out {counted(n_closed, 'edge')} not for cars, such as footways, with their own nodes.")
    road.graph["left_out"] = {"n_links": n_closed}
    report_guesses(road, n_links, {"speed": guessed["speed"], "lanes": guessed["lanes"], "capacity": n_links})
    return road


def _read_graphml(path: PathLike) -> Road:
    refuse_other_kinds(Path(path), "graphml", "a GraphML file")
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", read_bytes(path))
    text = read_text(path, declared[1].decode() if declared else "cp1252")
    # The text is decoded, so the file's declaration of its encoding must go.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    try:
        graph = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
    except (SyntaxError, nx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"{path} is no GraphML file ({error}). Write it with osmnx.save_graphml.") from error
    return nx.relabel_nodes(graph, lambda node: cells.read_id(node.strip(), "."))


def _road_with_nodes(graph: Road) -> Road:
    road = nx.MultiDiGraph()
    if "crs" in graph.graph:
        road.graph["crs"] = str(graph.graph["crs"])
    for node, attributes in graph.nodes(data=True):
        road.add_node(node)
        for axis in ("x", "y"):
            if coordinates := numbers(attributes.get(axis), signed=True):
                road.nodes[node][axis] = coordinates[0]
    return road


def _edges(graph: Road) -> Iterator[_Edge]:
    """Yield an edge for each direction in which a street may be driven."""
    edges = list(directed_edges(graph))
    lacks_way_back = all(_may_come_from_all_oneway(tags) for *_, tags in edges)
    n_against = 0
    for tail, head, key, tags in edges:
        is_reversed = parts(tags.get("reversed")) == ["true"]
        if _is_wrongly_two_way(tags):
            if is_reversed:
                n_against += 1
                continue
            tags = {**tags, "oneway": "yes"}
        is_one_way = len(osm_tags.directions(tags)) == 1
        yield _Edge(tail, head, key, tags, "backward" if is_reversed else "forward", is_one_way)
        if lacks_way_back and not is_one_way:
            back_key = f"{key} back" if graph.has_edge(head, tail) else key
            yield _Edge(head, tail, back_key, tags, "backward", is_one_way=False)
    if n_against:
        warn(
            f"Left out {counted(n_against, 'edge')} against the direction of a motorway or a circular junction. "
            "Where such a road is two-way in truth, set its oneway to 'no'."
        )


def _may_come_from_all_oneway(tags: dict[str, Any]) -> bool:
    """Tell whether an edge looks as OSMnx's setting `all_oneway` leaves it.

    With that setting a two-way street has one edge, none is reversed, and `oneway` keeps OpenStreetMap's own words.
    """
    has_boolean_oneway = bool({"true", "false"} & set(parts(tags.get("oneway"))))
    return parts(tags.get("reversed")) == ["false"] and not has_boolean_oneway


def _is_wrongly_two_way(tags: dict[str, Any]) -> bool:
    """Tell whether OSMnx took a motorway or a circular junction for two-way, as it does where the tag is missing."""
    has_one_direction = len(parts(tags.get("reversed"))) == 1
    return parts(tags.get("oneway")) == ["false"] and osm_tags.implies_one_way(tags) and has_one_direction


def _add_links(road: Road, edges: list[_Edge], classes: Mapping[str, RoadClass]) -> Counter[str]:
    """Add the edges to the road, and count the speeds and lanes that came from the classes."""
    guessed: Counter[str] = Counter()
    faults = Faults()
    for edge in edges:
        lengths_m = numbers(edge.tags.get("length"), signed=True)
        if not lengths_m or lengths_m[0] < 0:
            faults.add(
                f"Road edge ({shown(edge.tail)}, {shown(edge.head)}): length is {edge.tags.get('length')!r}. "
                "Give it in metres."
            )
            continue
        street = osm_tags.read_street(edge.tags, edge.direction, edge.is_one_way, classes)
        guessed.update(street.guessed)
        road.add_edge(
            edge.tail,
            edge.head,
            edge.key,
            free_flow_min=driving_min(lengths_m[0], street.speed_kmh),
            capacity_vph=street.capacity_vph,
            length_m=lengths_m[0],
            highway="/".join(parts(edge.tags.get("highway"))) or "road",
            **course(road, edge.tail, edge.tags.get("geometry")),
        )
    faults.raise_any()
    return guessed
