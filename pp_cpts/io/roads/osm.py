"""Roads from OpenStreetMap extracts."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pp_cpts.core.checks import counted
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.core.places import distance_m
from pp_cpts.io.roads import osm_tags
from pp_cpts.io.roads.classes import RoadClass, report_guesses
from pp_cpts.io.roads.kinds import kind_of, unpacked, wrong_kind
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.model.road.geometry import line_text
from pp_cpts.model.road.links import Road

MAX_PACKED_BYTES, MAX_XML_BYTES = 150_000_000, 1_000_000_000
MAX_WAYS = 300_000
_CHUNK_BYTES, _TAIL_BYTES = 2**20, 4096
_REMEDY = "Cut it down to the study area, for example with `osmium extract`."

Places = dict[int, tuple[float, float]]  # longitude and latitude by node


class _Way(NamedTuple):
    id: int
    nodes: list[int]
    tags: dict[str, str]


@explaining_memory_errors(FILE_TOO_LARGE)
def read_osm(path: PathLike, *, road_classes: Mapping[str, tuple[float, float, float]] | None = None) -> Road:
    """The streets that cars may use in an .osm, .osm.gz, .osm.bz2 or .osm.pbf file. Needs the extra `[osm]`.

    Returns the largest part in which every junction can reach every other, as a MultiDiGraph. Links carry
    `length_m`, `highway`, `osm_way` and, where they bend, a `geometry`. `road.graph["left_out"]` and
    `road.graph["guessed"]` count the rest.

    Parameters
    ----------
    road_classes
        (km/h, lanes per direction, vehicles/h per lane) by `highway` tag, in place of the defaults.
    """
    path, classes = Path(path), osm_tags.road_classes_with(road_classes)
    left_out: Counter[str] = Counter(dict.fromkeys(["closed_ways", "cut_ways", "barriers"], 0))
    ways, places, barriers = _read_file(path, left_out)
    pieces = [piece for way in ways for piece in _open_pieces(way, places, barriers, left_out)]
    whole = _graph(pieces, places, classes)
    if not whole.number_of_edges():
        raise InputError(f"{path} holds no street for cars. Export the ways tagged highway, with their nodes.")
    parts = list(nx.strongly_connected_components(whole))
    largest, n_nodes, n_links = max(parts, key=len), len(whole), whole.number_of_edges()
    if len(largest) < 2:
        raise InputError(f"{path} has no two junctions that cars can reach from each other. Export a larger area.")
    whole.remove_nodes_from([node for node in whole if node not in largest])
    guessed = Counter(name for *_, link in whole.edges(data=True) for name in link.pop("guessed"))
    counts = {**left_out, "n_parts": len(parts) - 1, "n_nodes": n_nodes - len(whole)}
    counts["n_links"] = n_links - whole.number_of_edges()
    whole.graph.update(crs="epsg:4326", credit="© OpenStreetMap contributors (ODbL)", left_out=counts)
    if any(counts.values()):
        warn(
            f"{path.name}: kept {counted(len(whole), 'junction')}, and left out {counts['n_nodes']:,} in "
            f"{counted(counts['n_parts'], 'part')} that cars cannot both enter and leave, and "
            f"{counted(counts['closed_ways'], 'way')} closed to cars. {counted(counts['cut_ways'], 'way')} end at the "
            f"map's edge, and {counted(counts['barriers'], 'barrier')} block a street. See road.graph['left_out']."
        )
    n_links = whole.number_of_edges()
    report_guesses(whole, n_links, {"speed": guessed["speed"], "lanes": guessed["lanes"], "capacity": n_links})
    return whole


def _read_file(path: Path, left_out: Counter[str]) -> tuple[list[_Way], Places, set[int]]:
    size = path.stat().st_size if path.is_file() else 0
    is_plain = path.suffix.lower() in (".osm", ".xml")
    if size > (limit := MAX_XML_BYTES if is_plain else MAX_PACKED_BYTES):
        raise InputError(f"{path} has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {_REMEDY}")
    kind, packing = kind_of(path)
    if kind not in ("osm", "pbf") or (kind == "pbf" and packing):
        raise wrong_kind(path, "" if kind == "pbf" else kind, "an OpenStreetMap extract in XML or PBF")
    try:
        import osmium
    except ImportError:
        raise InputError("read_osm needs pyosmium. Install the extra pp_cpts[osm].") from None

    def objects(entities: Any, *filters: Any) -> Any:
        processor = osmium.FileProcessor(osmium.io.File(str(path.resolve()), kind + packing), entities)
        for each in filters:
            processor.with_filter(each)
        return processor

    try:
        # Nodes come in a pass of their own, since Overpass writes them after the ways.
        index = osmium.index.create_map("flex_mem")
        locations = osmium.NodeLocationsForWays(index)
        locations.ignore_errors()
        on_barriers = objects(osmium.osm.NODE, locations, osmium.filter.KeyFilter("barrier"))
        barriers = {node.id for node in on_barriers if osm_tags.blocks_cars(dict(node.tags))}
        ways, places = {}, {}
        for way in objects(osmium.osm.WAY, osmium.filter.KeyFilter("highway"), locations):
            if not osm_tags.is_for_cars(tags := dict(way.tags)):
                left_out["closed_ways"] += 1
                continue
            ways[way.id] = _Way(way.id, [node.ref for node in way.nodes], tags)
            places.update({node.ref: (node.lon, node.lat) for node in way.nodes if node.location.valid()})
            if len(ways) > MAX_WAYS:
                raise InputError(f"{path} has more streets than the limit of {MAX_WAYS:,}. {_REMEDY}")
        # An editor gives new nodes negative ids, which the index does not hold.
        if new := {node for way in ways.values() for node in way.nodes if node < 0}:
            places.update(
                {n.id: (n.lon, n.lat) for n in objects(osmium.osm.NODE) if n.id in new and n.location.valid()}
            )
    except InputError:
        raise
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    if kind == "osm":
        _refuse_unfinished(path, packing)
    return list(ways.values()), places, barriers


def _refuse_unfinished(path: Path, packing: str) -> None:
    """Overpass ends a reply that it could not finish with a remark, in a file that is otherwise sound."""
    tail = b""
    with unpacked(path, packing) as file:
        while part := file.read(_CHUNK_BYTES):
            tail = (tail + part)[-_TAIL_BYTES:]
    if remark := re.search(rb"(?i)<remark>\s*([^<]*(?:error|timed out|out of memory)[^<]*?)\s*</remark>", tail):
        raise InputError(
            f"{path} holds only a part of the map: it ends in the remark {remark[1].decode(errors='replace')!r}. "
            "Fetch it again, with a longer timeout or a smaller area."
        )


def _open_pieces(way: _Way, places: Places, barriers: set[int], left_out: Counter[str]) -> Iterator[_Way]:
    """A way ends where the map's edge cuts it, and on both sides of a barrier."""
    left_out["cut_ways"] += any(node not in places for node in way.nodes)
    left_out["barriers"] += sum(node in barriers for node in way.nodes)
    for is_open, run in itertools.groupby(way.nodes, lambda node: node in places and node not in barriers):
        if is_open and len(nodes := [node for node, _ in itertools.groupby(run)]) > 1:
            yield way._replace(nodes=nodes)


def _graph(ways: list[_Way], places: Places, classes: Mapping[str, RoadClass]) -> Road:
    uses = Counter(node for way in ways for node in (*way.nodes, way.nodes[0], way.nodes[-1]))
    road = nx.MultiDiGraph()
    road.add_nodes_from((node, {"x": places[node][0], "y": places[node][1]}) for node, n in uses.items() if n > 1)
    for way in ways:
        points = np.array([places[node] for node in way.nodes])
        along_m = np.append(0, np.cumsum(distance_m(points[:-1], points[1:], True)))
        junctions = [place for place, node in enumerate(way.nodes) if uses[node] > 1]
        ways_of_travel = osm_tags.directions(way.tags)
        for direction in (each for each in ways_of_travel if osm_tags.is_for_cars(way.tags, each)):
            guessed: Counter[str] = Counter()
            kmh, capacity_vph = osm_tags.link_attributes(
                way.tags, direction, len(ways_of_travel) == 1, classes, guessed
            )
            step = 1 if direction == "forward" else -1
            for first, last in itertools.pairwise(junctions):
                if way.nodes[first] != way.nodes[last]:  # no route goes round a loop
                    length_m = float(along_m[last] - along_m[first])
                    road.add_edge(
                        *(way.nodes[first], way.nodes[last])[::step],
                        free_flow_min=length_m / 1000 / kmh * 60,
                        capacity_vph=capacity_vph,
                        length_m=length_m,
                        highway=way.tags["highway"],
                        osm_way=way.id,
                        guessed=+guessed,
                        **({"geometry": line_text(points[first : last + 1][::step])} if last > first + 1 else {}),
                    )
    return road
