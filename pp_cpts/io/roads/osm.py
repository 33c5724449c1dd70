"""Roads from OpenStreetMap extracts.

An extract holds ways, each a chain of nodes. The ways for cars are cut at barriers and at the map's edge, and then
into one link between each two junctions. Only the largest strongly connected part of that graph is kept.
"""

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
from pp_cpts.io.roads.kinds import Content, kind_of, unpacked, wrong_kind
from pp_cpts.io.roads.units import driving_min
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.model.road.geometry import line_text
from pp_cpts.model.road.links import Road

MAX_PACKED_BYTES = 150_000_000
MAX_XML_BYTES = 1_000_000_000
MAX_WAYS = 300_000
_CHUNK_BYTES = 2**20
_TAIL_BYTES = 4096
_FAILURE_REMARK = re.compile(rb"(?i)<remark>\s*([^<]*(?:error|timed out|out of memory)[^<]*?)\s*</remark>")
_REMEDY = "Cut it down to the study area, for example with `osmium extract`."

Places = dict[int, tuple[float, float]]  # longitude and latitude by node


class _Way(NamedTuple):
    id: int
    nodes: list[int]
    tags: dict[str, str]


class _Extract(NamedTuple):
    """What an extract holds for cars."""

    ways: list[_Way]
    places: Places  # a node beyond the map's edge has none
    barriers: set[int]  # the nodes that stop cars
    n_closed_ways: int


@explaining_memory_errors(FILE_TOO_LARGE)
def read_osm(path: PathLike, *, road_classes: Mapping[str, tuple[float, float, float]] | None = None) -> Road:
    """Read the streets that cars may use from an .osm, .osm.gz, .osm.bz2 or .osm.pbf file. Needs the extra `[osm]`.

    Returns the largest part in which every junction can reach every other, as a MultiDiGraph. Links carry
    `length_m`, `highway`, `osm_way` and, where they bend, a `geometry`. `road.graph["left_out"]` and
    `road.graph["guessed"]` count the rest.

    Parameters
    ----------
    road_classes
        (km/h, lanes per direction, vehicles/h per lane) by `highway` tag, in place of the defaults.
    """
    path = Path(path)
    classes = osm_tags.road_classes_with(road_classes)
    extract = _read_file(path)
    pieces = [piece for way in extract.ways for piece in _open_pieces(way, extract)]
    road = _graph(pieces, extract.places, classes)
    if not road.number_of_edges():
        raise InputError(f"{path} holds no street for cars. Export the ways tagged highway, with their nodes.")
    left_out = {
        "closed_ways": extract.n_closed_ways,
        "cut_ways": sum(any(node not in extract.places for node in way.nodes) for way in extract.ways),
        "barriers": sum(node in extract.barriers for way in extract.ways for node in way.nodes),
    }
    left_out |= _keep_largest_part(road, path)
    road.graph.update(crs="epsg:4326", credit="© OpenStreetMap contributors (ODbL)", left_out=left_out)
    if any(left_out.values()):
        warn(
            f"{path.name}: kept {counted(len(road), 'junction')}, and left out {left_out['n_nodes']:,} in "
            f"{counted(left_out['n_parts'], 'part')} that cars cannot both enter and leave, and "
            f"{counted(left_out['closed_ways'], 'way')} closed to cars. "
            f"{counted(left_out['cut_ways'], 'way')} end at the map's edge, and "
            f"{counted(left_out['barriers'], 'barrier')} block a street. See road.graph['left_out']."
        )
    # Guesses are counted last, so that only those of the remaining links count.
    guessed: Counter[str] = Counter()
    for *_, attributes in road.edges(data=True):
        guessed.update(attributes.pop("guessed"))
    n_links = road.number_of_edges()
    report_guesses(road, n_links, {"speed": guessed["speed"], "lanes": guessed["lanes"], "capacity": n_links})
    return road


def _keep_largest_part(road: Road, path: Path) -> dict[str, int]:
    """Remove all but the largest strongly connected part of the road, and count what went."""
    parts = list(nx.strongly_connected_components(road))
    largest = max(parts, key=len)
    if len(largest) < 2:
        raise InputError(f"{path} has no two junctions that cars can reach from each other. Export a larger area.")
    n_links = road.number_of_edges()
    outside = [node for node in road if node not in largest]
    road.remove_nodes_from(outside)
    return {"n_parts": len(parts) - 1, "n_nodes": len(outside), "n_links": n_links - road.number_of_edges()}


def _read_file(path: Path) -> _Extract:
    content = _check_file(path)
    try:
        import osmium
    except ImportError:
        raise InputError("read_osm needs pyosmium. Install the extra pp_cpts[osm].") from None
    try:
        extract = _read_with_osmium(path, content)
    except InputError:  # it is a ValueError too
        raise
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    if content.kind == "osm":
        _refuse_unfinished(path, content.compression)
    return extract


def _check_file(path: Path) -> Content:
    """Refuse a file that is too large, or no extract."""
    size = path.stat().st_size if path.is_file() else 0
    limit = MAX_XML_BYTES if path.suffix.lower() in (".osm", ".xml") else MAX_PACKED_BYTES
    if size > limit:
        raise InputError(f"{path} has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {_REMEDY}")
    content = kind_of(path)
    wanted = "an OpenStreetMap extract in XML or PBF"
    if content.kind == "pbf" and content.compression:
        raise wrong_kind(path, "", wanted)
    if content.kind not in ("osm", "pbf"):
        raise wrong_kind(path, content.kind, wanted)
    return content


def _read_with_osmium(path: Path, content: Content) -> _Extract:
    import osmium

    def one_pass(entities: Any, *filters: Any) -> Any:
        file = osmium.io.File(str(path.resolve()), content.kind + content.compression)
        processor = osmium.FileProcessor(file, entities)
        for osmium_filter in filters:
            processor.with_filter(osmium_filter)
        return processor

    # The nodes fill this index in a pass of their own, since the Overpass API writes them after the ways.
    index = osmium.index.create_map("flex_mem")
    locations = osmium.NodeLocationsForWays(index)
    locations.ignore_errors()
    barrier_nodes = one_pass(osmium.osm.NODE, locations, osmium.filter.KeyFilter("barrier"))
    barriers = {node.id for node in barrier_nodes if osm_tags.blocks_cars(dict(node.tags))}

    ways = {}  # by id, since merged extracts repeat ways
    places: Places = {}
    n_closed_ways = 0
    for way in one_pass(osmium.osm.WAY, osmium.filter.KeyFilter("highway"), locations):
        tags = dict(way.tags)
        if not osm_tags.is_for_cars(tags):
            n_closed_ways += 1
            continue
        ways[way.id] = _Way(way.id, [node.ref for node in way.nodes], tags)
        places.update({node.ref: (node.lon, node.lat) for node in way.nodes if node.location.valid()})
        if len(ways) > MAX_WAYS:
            raise InputError(f"{path} has more streets than the limit of {MAX_WAYS:,}. {_REMEDY}")

    # An editor gives new nodes negative ids, which the index does not hold.
    new_nodes = {node for way in ways.values() for node in way.nodes if node < 0}
    if new_nodes:
        for node in one_pass(osmium.osm.NODE):
            if node.id in new_nodes and node.location.valid():
                places[node.id] = (node.lon, node.lat)
    return _Extract(list(ways.values()), places, barriers, n_closed_ways)


def _refuse_unfinished(path: Path, compression: str) -> None:
    """Refuse a reply that the Overpass API could not finish. It ends in a remark, in a file that is otherwise sound."""
    tail = b""
    with unpacked(path, compression) as file:
        while chunk := file.read(_CHUNK_BYTES):
            tail = (tail + chunk)[-_TAIL_BYTES:]
    if remark := _FAILURE_REMARK.search(tail):
        raise InputError(
            f"{path} holds only a part of the map: it ends in the remark {remark[1].decode(errors='replace')!r}. "
            "Fetch it again, with a longer timeout or a smaller area."
        )


def _open_pieces(way: _Way, extract: _Extract) -> Iterator[_Way]:
    """Cut a way where it leaves the map, and on both sides of each barrier."""

    def is_passable(node: int) -> bool:
        return node in extract.places and node not in extract.barriers

    for is_open, run in itertools.groupby(way.nodes, is_passable):
        nodes = [node for node, _ in itertools.groupby(run)]  # a way may name a node twice in a row
        if is_open and len(nodes) > 1:
            yield way._replace(nodes=nodes)


def _graph(ways: list[_Way], places: Places, classes: Mapping[str, RoadClass]) -> Road:
    """Build the graph whose nodes are the junctions: where ways meet, and where they end."""
    n_visits = Counter(node for way in ways for node in (*way.nodes, way.nodes[0], way.nodes[-1]))
    road = nx.MultiDiGraph()
    for node, count in n_visits.items():
        if count > 1:
            road.add_node(node, x=places[node][0], y=places[node][1])
    for way in ways:
        _add_way(road, way, places, classes)
    return road


def _add_way(road: Road, way: _Way, places: Places, classes: Mapping[str, RoadClass]) -> None:
    """Add a link between each two junctions of a way, in each direction that is open to cars."""
    points = np.array([places[node] for node in way.nodes])
    along_m = np.append(0, np.cumsum(distance_m(points[:-1], points[1:], degrees=True)))
    junction_positions = [position for position, node in enumerate(way.nodes) if node in road]
    directions = osm_tags.directions(way.tags)
    for direction in directions:
        if not osm_tags.is_for_cars(way.tags, direction):
            continue
        street = osm_tags.read_street(way.tags, direction, len(directions) == 1, classes)
        for first, last in itertools.pairwise(junction_positions):
            tail = way.nodes[first]
            head = way.nodes[last]
            if tail == head:  # no route goes round a loop
                continue
            course = points[first : last + 1]
            if direction == "backward":
                tail, head = head, tail
                course = course[::-1]
            length_m = float(along_m[last] - along_m[first])
            attributes = {
                "free_flow_min": driving_min(length_m, street.speed_kmh),
                "capacity_vph": street.capacity_vph,
                "length_m": length_m,
                "highway": way.tags["highway"],
                "osm_way": way.id,
                "guessed": street.guessed,
            }
            if len(course) > 2:
                attributes["geometry"] = line_text(course)
            road.add_edge(tail, head, **attributes)
