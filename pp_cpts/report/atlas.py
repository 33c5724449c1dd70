"""The data of a page's map, which `map.js` draws. It shows a run's worst day, period by period.

Each line's course is given once, with one byte per period for the class of its loading.
"""

from __future__ import annotations

import base64
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, counted
from pp_cpts.core.clock.labels import period_labels
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.report.layers import (
    BRANCH_TABLES,
    OVERLOADED_PERCENT,
    MapLayer,
    grid_layer,
    point_along,
    road_layer,
    view_around,
)
from pp_cpts.report.layout import true_to_scale
from pp_cpts.report.marks import Marks, MarkStyle, NewLine
from pp_cpts.report.page_charts import GREY, INK, escaped, hex_colours
from pp_cpts.report.peaks import blocks_of, has_many_days, worst_day, worst_period
from pp_cpts.report.sections.stations import has_price
from pp_cpts.report.words import distinct_labels
from pp_cpts.simulate.run import Run
from pp_cpts.traffic.result import TrafficResult

# These keep a city's page under 10 MB, half of which is plotly.
_MOST_STATES = 1_000_000
_MOST_LINES = 25_000
_MOST_POINTS = 90_000
_MOST_NAMED_LINES = 400

_MOST_LABELLED_STATIONS = 20
_LABEL_LETTERS = 26  # in one line
_STATION_RADIUS_PX = 11
_UNITS_ACROSS = 20_000  # of the map's coordinates, since whole numbers are the shortest text
_FAN_RADIUS = _UNITS_ACROSS / 30
_SAME_SITE_SHARE = 0.12  # of the map's extent, within which a station's bus and road node are one site


class _LoadingClass(NamedTuple):
    name: str
    above_percent: float
    colour: str
    width_px: float


# The first class is for lines whose state is not known.
_CLASSES = {
    "road": [
        _LoadingClass("road", np.nan, "#dfe3e9", 1),
        _LoadingClass("road 0–20%", -np.inf, "#cfd5dd", 1),
        _LoadingClass("road 20–50%", 20, "#9ab8d8", 2),
        _LoadingClass("road 50–80%", 50, "#4a86c5", 3),
        _LoadingClass("road 80–100%", 80, "#27408b", 4),
        _LoadingClass("road over 100%", OVERLOADED_PERCENT, "#8e24aa", 5),
    ],
    "grid": [
        _LoadingClass("no power flow", np.nan, "#b4bbc5", 1.5),
        _LoadingClass("grid 0–50%", -np.inf, "#5aa469", 1.5),
        _LoadingClass("grid 50–80%", 50, "#d4b000", 2.2),
        _LoadingClass("grid 80–100%", 80, "#ef7d00", 3),
        _LoadingClass("grid over 100%", OVERLOADED_PERCENT, "#d01515", 5),
    ],
}


def map_data(
    run: Run,
    net: Net,
    marks: Marks = (),
    *,
    road: Road | None = None,
    traffic: TrafficResult | None = None,
    zooms_to_marks: bool = False,
) -> dict[str, Any]:
    """Gather the map of a run. `net` gives the coordinates, and the run the limits.

    A road in the same area as the grid shares its panel. Any other gets its own, if there is `traffic` to show on it.
    """
    day = worst_day(run)
    stations = run.study.stations.table
    grid = grid_layer(net, _percent_of_limit(run, day), stations["bus"], run.study.draws.buses, marks)
    layers_by_panel = [[grid]]
    if road is not None:
        streets = _as_streets(road_layer(road, traffic, run.study.stations.on_road.table["road_node"]))
        if _share_an_area(streets, grid):
            layers_by_panel = [[streets, grid]]
        elif traffic is not None:
            layers_by_panel = [[streets], [grid]]
    panels = [_panel(layers, stations["operator"], zooms_to_marks) for layers in layers_by_panel]
    time = run.study.horizon.clock.time
    title = "The grid" if traffic is None else "Road, stations and feeders"
    date = ""
    if has_many_days(run):
        start = run.study.horizon.time[day.start]
        title += f" on the worst day, {start:%A, %d %B %Y}"
        date = f"{start:%d %b %Y}, "
    return {
        "title": title,
        "date": date,
        "periods": period_labels(None if time is None else time[day], day.stop - day.start),
        "first": worst_period(run) - day.start,
        "states": _states_in_words(run, day, grid),
        "panels": panels,
        "stations": _stations(run, day),
        "caption": " ".join(_caption(run, grid, panels, road, traffic)),
    }


def _percent_of_limit(run: Run, day: slice) -> dict[str, pd.DataFrame]:
    """Measure each branch against its own limit, in its worst scenario."""
    limits = run.study.grid.limits
    by_scenario = [limits.utilisation(readings) for _, readings in blocks_of(run, [day])]
    percent = {}
    for element in BRANCH_TABLES:
        stacked = pd.concat([tables[element, "max_loading_percent"] for tables in by_scenario])
        percent[element] = 100 * stacked.groupby(level=0).max()
    return percent


def _as_streets(road: MapLayer) -> MapLayer:
    """Merge the two directions of each street, in the state of the fuller one."""
    keys = [f"{name} {len(course)}" for name, course in zip(road.names, road.courses)]
    street_of_link = pd.factorize(np.array(keys, object))[0]
    _, first_links = np.unique(street_of_link, return_index=True)
    return replace(
        road,
        courses=[road.courses[link] for link in first_links],
        names=[road.names[link] for link in first_links],
        percent=pd.DataFrame(road.percent.T).groupby(street_of_link).max().to_numpy().T,
    )


def _share_an_area(road: MapLayer, grid: MapLayer) -> bool:
    """Tell whether each station's two places lie close together. Schematic coordinates may overlap by chance."""
    if not (road.places.is_map and grid.places.is_map and road.sites):
        return False
    extent = min(np.ptp(layer.points, axis=0).max() for layer in (road, grid))
    apart = max(np.abs(site - grid.sites[name]).max() for name, site in road.sites.items())
    return bool(apart < _SAME_SITE_SHARE * extent)


def _states_in_words(run: Run, day: slice, grid: MapLayer) -> list[str]:
    charging_mw = run.charging.load_mw[day].sum(axis=1) + run.study.draws.load_mw[day].sum(axis=1)
    highest_percent = np.fmax.reduce(grid.percent, axis=1, initial=0)
    vm_pu = np.hstack([flows.tables["vm_pu"].iloc[day].to_numpy(float) for flows in run.flows])
    decimals = 2 if charging_mw.max() >= 0.1 else 3
    states = []
    for load_mw, percent, lowest_pu in zip(charging_mw, highest_percent, np.fmin.reduce(vm_pu, axis=1)):
        parts = [f"{load_mw:,.{decimals}f} MW of charging"] if charging_mw.any() else []
        if np.isnan(lowest_pu):
            parts.append("the power flow has no solution")
        else:
            loading = f"highest grid loading {_whole_percent(percent):,.0f}% of its limit"
            parts.append(loading if highest_percent.max() >= 0.5 else "no line has a rating that matters")
            parts.append(f"lowest voltage {lowest_pu:.3f} pu")
        states.append(", ".join(parts))
    return states


def _whole_percent(percent: Floats) -> Floats:
    """Round percentages, but never an overload down to 100."""
    return np.where(percent > OVERLOADED_PERCENT, np.maximum(np.round(percent), 101), np.round(percent))


def _stations(run: Run, day: slice) -> dict[str, Any]:
    operators = run.study.stations.table["operator"]
    charging = run.charging.during(day)
    return {
        "names": [escaped(f"{name} ({operator})") for name, operator in operators.items()],
        "colours": operators.map(hex_colours(operators.unique())).tolist(),
        "loadMw": charging.load_mw.round(3).tolist(),
        "tariff": np.nan_to_num(charging.tariff).round(3).tolist(),
        "price": np.nan_to_num(charging.price).round(3).tolist(),
        "hasPrice": has_price(run).tolist(),
    }


def _caption(
    run: Run, grid: MapLayer, panels: list[dict[str, Any]], road: Road | None, traffic: TrafficResult | None
) -> list[str]:
    scenario = ", in the worst scenario" if len(run.flows) > 1 else ""
    sentences = [f"The grid's percentages are of each element's own limit{scenario}."]
    if traffic is not None:
        sentences.append("A road's are its flow over its capacity, in the fuller direction.")
    if grid.sites:
        sentences.append("A station's dot grows with its load.")
    layers = [layer for panel in panels for layer in panel["layers"]]
    for layer in layers:
        if layer["nHidden"]:
            sentences.append(
                f"Of the {layer['title']}, the map leaves out the emptiest {counted(layer['nHidden'], 'line')}."
            )
    if grid.unplaced:
        sentences.append(f"Without a place on the map: {'; '.join(grid.unplaced)}.")
    if road is not None and len(layers) > 1 and road.graph.get("credit"):
        sentences.append(f"Road: {road.graph['credit']}.")
    return sentences


@dataclass(frozen=True)
class _Projection:
    """Turns a panel's coordinates into whole numbers from 0 to `_UNITS_ACROSS`."""

    corner: Floats
    scale: Floats

    @classmethod
    def of(cls, layers: Sequence[MapLayer]) -> _Projection:
        points = np.vstack([layer.points for layer in layers])
        factors = true_to_scale(points) if layers[0].places.is_map else np.ones(2)
        extent = np.ptp(points, axis=0) * factors
        if layers[0].is_to_scale:
            extent[:] = extent.max()
        return cls(points.min(axis=0), factors * _UNITS_ACROSS / np.where(extent > 0, extent, 1))

    def __call__(self, points: Any) -> list[list[int]]:
        """Give a list of all x, and one of all y."""
        return ((np.reshape(points, (-1, 2)) - self.corner) * self.scale).round().astype(int).T.tolist()


def _panel(layers: list[MapLayer], operators: pd.Series, zooms_to_marks: bool) -> dict[str, Any]:
    project = _Projection.of(layers)
    top = layers[-1]
    site_of = top.sites | layers[0].sites  # a station on both layers stands at its road node
    sites = _fanned_out(project(list(site_of.values())))
    packed = [_packed(layer, project) for layer in layers]
    shown = np.vstack([layer.points for layer in layers])
    if zooms_to_marks and top.marks and top.places.is_map:
        shown = view_around(top.marked_points, top.points)
    styles = list(dict.fromkeys(placed.mark.style for placed in top.marks))
    return {
        "title": " and ".join(layer.title for layer in layers).capitalize(),
        "isToScale": layers[0].is_to_scale,
        "view": _view(project(shown)),
        "layers": packed,
        "sites": sites,
        "stationOfSite": operators.index.get_indexer(list(site_of)).tolist(),
        "sources": project(top.sources),
        "wallboxes": project(top.wallboxes),
        "couplers": [project(course) for course in top.couplers[:_MOST_LINES]],
        "opened": [project(course) for course in top.opened[:_MOST_NAMED_LINES]],
        "marks": [_marks_of_style(top, style, project) for style in styles],
        "labels": [*_mark_labels(top, project), *_station_labels(list(site_of), sites)],
        "legend": _legend(packed, top, operators, styles),
    }


def _view(points: list[list[int]]) -> list[list[float]]:
    """Give the range of x and of y that shows the points, with a margin for dots and labels."""
    margin = max(0.08 * np.ptp(points, axis=1).max(), 2 * _FAN_RADIUS)
    return [[min(along) - margin, max(along) + margin] for along in points]


def _fanned_out(sites: list[list[int]]) -> list[list[int]]:
    """Move stations that share a place onto a circle around it."""
    table = pd.DataFrame({"x": sites[0], "y": sites[1]}, dtype=float)
    at_same_place = table.groupby(["x", "y"])["x"]
    n_together = at_same_place.transform("size")
    angle = 2 * np.pi * at_same_place.cumcount() / n_together
    radius = np.where(n_together > 1, _FAN_RADIUS, 0)
    moved = (table["x"] + radius * np.sin(angle), table["y"] + radius * np.cos(angle))
    return [along.round().astype(int).tolist() for along in moved]


def _packed(layer: MapLayer, project: _Projection) -> dict[str, Any]:
    """Pack as many of a layer's lines as fit, the fullest first. When points run short, the rest lose their bends."""
    classes = _CLASSES[layer.title]
    fullest_first = np.argsort(-np.fmax.reduce(layer.percent, axis=0, initial=0), kind="stable")
    kept = fullest_first[: min(_MOST_LINES, _MOST_STATES // len(layer.percent))]
    courses = [layer.courses[line] for line in kept]
    keeps_bends = np.cumsum([len(course) - 2 for course in courses]) < _MOST_POINTS - 2 * len(kept)
    percent = layer.percent[:, kept]
    ranks = np.searchsorted([loading.above_percent for loading in classes[1:]], percent)
    ranks = np.where(np.isnan(percent), 0, ranks).astype(np.uint8)
    n_named = 0 if np.isnan(percent).all() else _MOST_NAMED_LINES
    return {
        "title": layer.title,
        "classes": [
            {"name": loading.name, "colour": loading.colour, "width": loading.width_px, "isUsed": rank in ranks}
            for rank, loading in enumerate(classes)
        ],
        "courses": [project(course if bent else course[[0, -1]]) for course, bent in zip(courses, keeps_bends)],
        "ranks": base64.b64encode(ranks.tobytes()).decode(),
        "names": [escaped(layer.names[line]) for line in kept[:n_named]],
        "middles": project([point_along(course, 0.5) for course in courses[:n_named]]),
        "percent": np.nan_to_num(_whole_percent(percent[:, :n_named])).astype(int).tolist(),
        "nHidden": len(layer.courses) - len(kept),
    }


def _marks_of_style(layer: MapLayer, style: MarkStyle, project: _Projection) -> dict[str, Any]:
    marks = [placed for placed in layer.marks if placed.mark.style == style]
    new_lines = [placed for placed in marks if isinstance(placed.mark, NewLine)]
    on_elements = [placed for placed in marks if not isinstance(placed.mark, NewLine)]
    return {
        **style._asdict(),
        "points": project([placed.point for placed in on_elements]),
        "texts": [escaped(placed.mark.label) for placed in on_elements],
        "courses": [project(placed.course) for placed in on_elements if placed.course is not None],
        "newLines": [project(placed.course) for placed in new_lines],
    }


def _label(text: str, x: int, y: int, colour: str, radius_px: float) -> dict[str, Any]:
    return {"lines": textwrap.wrap(text, _LABEL_LETTERS), "x": x, "y": y, "colour": colour, "radius": radius_px}


def _mark_labels(layer: MapLayer, project: _Projection) -> list[dict[str, Any]]:
    labels = []
    for mark, point, _ in layer.marks:
        if mark.shows_label and mark.label.strip():
            (x,), (y,) = project(point)
            radius_px = 0 if isinstance(mark, NewLine) else mark.style.size_px / 2
            labels.append(_label(mark.label, x, y, mark.style.colour, radius_px))
    return labels


def _station_labels(names: list[Any], sites: list[list[int]]) -> list[dict[str, Any]]:
    if len(names) > _MOST_LABELLED_STATIONS:
        return []
    texts = distinct_labels(names, _LABEL_LETTERS).values()
    return [_label(text, x, y, INK, _STATION_RADIUS_PX) for text, x, y in zip(texts, *sites)]


def _legend(
    packed: list[dict[str, Any]], top: MapLayer, operators: pd.Series, styles: list[MarkStyle]
) -> list[tuple[str, str, str]]:
    """List the name, the colour and the shape of all that a panel ever shows."""
    classes = [loading for layer in packed for loading in layer["classes"] if loading["isUsed"]]
    entries = [(loading["name"], loading["colour"], "line") for loading in classes]
    if top.opened:
        entries.append(("open", "#8a939f", "dotted"))
    if top.sources:
        entries.append(("source", INK, "square"))
    if top.wallboxes:
        entries.append(("wallbox", GREY, "dot"))
    colours = hex_colours(operators.unique())
    if len(colours) <= _MOST_LABELLED_STATIONS:
        entries += [(str(operator), colour, "dot") for operator, colour in colours.items()]
    on_elements = {placed.mark.style for placed in top.marks if not isinstance(placed.mark, NewLine)}
    return entries + [(style.name, style.colour, style.shape if style in on_elements else "dashed") for style in styles]
