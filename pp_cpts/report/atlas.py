"""The data of the report's map. Each line's course is given once, with one byte per period for its state."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Lookup, flags
from pp_cpts.core.clock.labels import period_labels
from pp_cpts.core.places import are_degrees, node_coordinates
from pp_cpts.grid.limits import words
from pp_cpts.grid.limits.utilisation import worst_by_limit
from pp_cpts.grid.reading.support import element_name
from pp_cpts.model.elements.geo import bus_coordinates, line_courses
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.geometry import line_points
from pp_cpts.model.road.links import Road, directed_edges, read_links
from pp_cpts.report.figures import as_text, base_layout, hex_colours, highest_loading, percent_of_limit
from pp_cpts.report.layout import BRANCH_ENDS, bus_places, check_net_of, check_road_of, road_places, tree_course
from pp_cpts.simulate.results.pricing import PricingResult

# These keep a city's page under 10 MB, half of which is plotly.
_MOST_STATES, _MOST_LINES, _MOST_POINTS = 1_000_000, 25_000, 90_000
_MOST_NAMED_LINES, _MOST_LABELS = 400, 20
_SWITCHED = {"line": "l", "trafo": "t", "trafo3w": "none"}  # one open side leaves a three-winding transformer live
_PIXELS = 20_000  # across the map; whole numbers are the shortest text
# From which percent a class starts, its colour and its width.
_ROAD_CLASSES = [(0, "#cfd5dd", 1), (20, "#9ab8d8", 2), (50, "#4a86c5", 3), (80, "#27408b", 4), (100, "#8e24aa", 5)]
_GRID_CLASSES = [(0, "#5aa469", 1.5), (50, "#d4b000", 2.2), (80, "#ef7d00", 3), (100, "#d01515", 5)]


def map_data(net: Net, road: Road, result: PricingResult) -> dict[str, Any]:
    """One panel if road and grid lie in the same area, else one for each."""
    check_net_of(net, result.grid)
    layers = [_road_layer(road, result), _grid_layer(net, result)]
    panels = [layers] if _share_an_area(*layers) else [[layer] for layer in layers]
    colour, stations = hex_colours(result), result.stations
    return {
        "layout": base_layout(),
        "labels": period_labels(result.time, len(result.price)),
        "first": _first_period(net, result),
        "totals": [f"{total:.2f}" for total in result.load_mw.sum(axis=1)],
        "lowest": [
            f"{own:.3f}" for own in pd.concat([grid.vm_pu for grid in result.grids.values()], axis=1).min(axis=1)
        ],
        "panels": [_panel(own) for own in panels],
        "stations": {
            "names": [f"{as_text(name)} ({as_text(operator)})" for name, operator in stations["operator"].items()],
            "labels": [as_text(name, 18) for name in stations.index] if len(stations) <= _MOST_LABELS else None,
            "operators": [
                {
                    "name": as_text(name),
                    "colour": colour[name],
                    "own": np.flatnonzero(stations["operator"] == name).tolist(),
                }
                for name in colour
            ],
            **{name: getattr(result, name).round(3).to_numpy().tolist() for name in ("tariff", "price", "load_mw")},
        },
    }


def _road_layer(road: Road, result: PricingResult) -> dict[str, Any]:
    links, points = read_links(road, None), node_coordinates(road)
    check_road_of(links, result.traffic)
    is_map = len(points) == len(road)
    places = dict(zip(points.index, points.to_numpy())) if is_map else road_places(road)
    table = result.traffic.links
    flow = (table["flow_vph"] + table["base_flow_vph"]).to_numpy().reshape(-1, len(links))
    use = 100 * flow / links.values["capacity_vph"][0]
    # A street is drawn once, in the state of its fuller direction.
    streets: dict[Any, list[Any]] = {}
    for number, (tail, head, _, link) in enumerate(directed_edges(road)):
        bends = line_points(link.get("geometry")) if is_map else None
        course = np.array([places[tail], places[head]]) if bends is None else bends
        key = frozenset((tail, head)), len(course)
        street = streets.setdefault(key, [course, use[:, number], f"road {tail} – {head}"])
        street[1] = np.maximum(street[1], use[:, number])
    sites = [places[links.nodes[node]] for node in Lookup(links.nodes).positions(result.stations["road_node"])]
    return {
        "title": "road",
        "classes": _ROAD_CLASSES,
        "lines": list(streets.values()),
        "sites": sites,
        "is_map": is_map,
    }


def _grid_layer(net: Net, result: PricingResult) -> dict[str, Any]:
    places, is_map = bus_places(net)
    if is_map:
        points = bus_coordinates(net)
        places = dict(zip(points.index, points.to_numpy()))
    bends, lines, opened = line_courses(net) if is_map else {}, [], []
    middles = {("bus", bus): place for bus, place in places.items()}
    for element, ends in BRANCH_ENDS:
        percent, cut = percent_of_limit(net, result, element), _open_ends(net, element)
        for index, buses in zip(net[element].index, net[element][list(ends)].to_numpy()):
            if set(buses) <= places.keys():
                course = bends.get(index) if element == "line" else None
                course = np.array(tree_course(places, tuple(buses), is_map)) if course is None else course
                middles[element, index] = course[(len(course) - 1) // 2] / 2 + course[len(course) // 2] / 2
                if index in cut:
                    opened.append(course)
                else:
                    lines.append([course, percent[index].fillna(0).to_numpy(), element_name(net, element, index)])
    sites = [places[bus] for bus in result.stations["bus"]]
    sources = [places[bus] for bus in net.ext_grid["bus"] if bus in places]
    return {
        "title": "grid",
        "classes": _GRID_CLASSES,
        "lines": lines,
        "sites": sites,
        "sources": sources,
        "opened": opened,
        "marks": _marks(result, middles),
        "is_map": is_map,
    }


def _open_ends(net: Net, element: str) -> set[int]:
    switches = net.switch[(net.switch["et"] == _SWITCHED[element]) & ~flags(net.switch, "closed", True)]
    return {*net[element].index[~flags(net[element], "in_service", True)], *switches["element"]}


def _marks(result: PricingResult, places: dict[tuple[str, int], Floats]) -> list[tuple[Floats, str]]:
    """What fails in any period or is at risk, the worst first."""
    rows = worst_by_limit(result.violations, 1).to_dict("records")
    if result.risk is not None:
        rows += result.risk.elements.query("probability >= 0.01").to_dict("records")
    names = {(row["element"], row["index"]): as_text(words.element_name(row), 24) for row in rows}
    return [(places[key], name) for key, name in names.items() if key in places][:_MOST_NAMED_LINES]


def _first_period(net: Net, result: PricingResult) -> int:
    if len(result.violations):
        return int(worst_by_limit(result.violations, 1)["period"].iloc[0])
    return int(highest_loading(net, result).fillna(0).to_numpy().argmax())


def _all_points(layer: dict[str, Any]) -> Floats:
    return np.vstack([layer["sites"], *(line[0] for line in layer["lines"])])


def _share_an_area(road: dict[str, Any], grid: dict[str, Any]) -> bool:
    """Schematic coordinates may overlap by chance, so each station's two places must lie close together."""
    extent = min(np.ptp(_all_points(layer), axis=0).max() for layer in (road, grid))
    apart = np.abs(np.subtract(road["sites"], grid["sites"])).max()
    return bool(road["is_map"] and grid["is_map"] and apart < 0.12 * extent)


def _panel(layers: list[dict[str, Any]]) -> dict[str, Any]:
    points = np.vstack([_all_points(layer) for layer in layers])
    is_degrees = layers[0]["is_map"] and are_degrees(points) and (points % 1).any()
    scale = np.array([np.cos(np.radians(points[:, 1].mean())) if is_degrees else 1.0, 1.0])
    scale *= _PIXELS / max((np.ptp(points, axis=0) * scale).max(), 1e-12)
    corner = points.min(axis=0)

    def drawn(course: Any) -> list[list[int]]:
        return ((np.reshape(course, (-1, 2)) - corner) * scale).round().astype(int).T.tolist()

    return {
        "title": " and ".join(layer["title"] for layer in layers).capitalize(),
        "isToScale": layers[0]["is_map"] or layers[0]["title"] == "road",
        "sites": _fanned_out(drawn(layers[0]["sites"])),
        "opened": [drawn(course) for course in layers[-1].get("opened", [])[:_MOST_NAMED_LINES]],
        "marks": drawn([place for place, _ in layers[-1].get("marks", [])]),
        "markNames": [name for _, name in layers[-1].get("marks", [])],
        "sources": drawn(layers[-1].get("sources", [])),
        "layers": [_packed(layer, drawn) for layer in layers],
    }


def _fanned_out(sites: list[list[int]]) -> list[list[int]]:
    """Stations at one place move onto a circle around it."""
    table = pd.DataFrame({"x": sites[0], "y": sites[1]})
    groups = table.groupby(["x", "y"])["x"]
    size = groups.transform("size")
    turn, radius = 2 * np.pi * groups.cumcount() / size, np.where(size > 1, _PIXELS / 40, 0)
    return [
        (table[name] + radius * part(turn)).round().astype(int).tolist()
        for name, part in (("x", np.sin), ("y", np.cos))
    ]


def _packed(layer: dict[str, Any], drawn: Any) -> dict[str, Any]:
    """The fullest lines first, and as many as fit."""
    lines = sorted(layer["lines"], key=lambda line: -line[1].max())
    kept = lines[: min(_MOST_LINES, _MOST_STATES // len(lines[0][1]))] if lines else []
    has_room = np.cumsum([len(line[0]) - 2 for line in kept]) < _MOST_POINTS - 2 * len(kept)
    # 101 stands for any overload, however slight.
    percent = np.array([np.where(line[1] > 100.01, np.maximum(line[1].round(), 101), line[1].round()) for line in kept])
    return {
        "title": layer["title"],
        "classes": layer["classes"],
        "courses": [drawn(line[0] if fits else line[0][[0, -1]]) for line, fits in zip(kept, has_room)],
        "percent": base64.b64encode(percent.T.clip(0, 255).astype(np.uint8).tobytes()).decode(),
        "names": [as_text(line[2], 60) for line in kept[:_MOST_NAMED_LINES]],
        "nHidden": len(lines) - len(kept),
    }
