"""Plotted maps of the road and the grid. `draw_layer` draws them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import ConnectionPatch

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError
from pp_cpts.grid.limits.utilisation import GridLimits, worst_first
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.report.drawn import chosen_period, grid_of, period_in_words, stations_of, traffic_of
from pp_cpts.report.layers import (
    BRANCH_TABLES,
    OVERLOADED_PERCENT,
    MapLayer,
    grid_layer,
    link_flow_vph,
    point_along,
    road_layer,
    view_around,
)
from pp_cpts.report.layout import true_to_scale
from pp_cpts.report.map_labels import MapLabels
from pp_cpts.report.marks import FAILING, Marks, NewLine, failure_marks
from pp_cpts.report.style import (
    MOST_NAMED,
    axes,
    colours,
    dots,
    legend_below,
    literal,
    plain,
    plain_labels,
    set_title,
    wrapped,
)

_GREY = "#b4bbc5"
_INK = "#1c2430"
_USE_COLOURS = ListedColormap(colormaps["viridis_r"](np.linspace(0.15, 1, 256))).with_extremes(over="red", bad=_GREY)
_SHAPES = {"circle": "o", "square": "s", "diamond": "D"}
_POINTS_PER_PIXEL = 0.6  # a mark is smaller in a plot than on a page
_MOST_DOTTED_PLACES = 80
_MOST_NAMED_NODES = 30
_LABEL_LETTERS = 22
_LANE_SHARE = 0.004  # of the road's extent, by which each direction is drawn to its right


class LineScale(NamedTuple):
    """How a layer's lines show their state in the first of its periods."""

    widths: Floats  # by course, in points
    highest_percent: float  # beyond it a line is red
    title: str
    side: Literal["left", "right"]  # of the colour bar


def road_flows(road: Road, result: Any, period: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the links as wide as their flow, and coloured by flow over capacity."""
    layer, scale = _road_in_period(road, result, period)
    ax = axes(ax)
    draw_layer(ax, layer, stations_of(result)["operator"], scale)
    set_title(ax, f"Road in {period_in_words(result, chosen_period(result, period))}")
    return ax


def grid_loading(net: Net, result: Any, period: Any = None, ax: Axes | None = None) -> Axes:
    """Colour lines and transformers by their loading against their own limits, and mark what breaks a limit."""
    layer, scale = _grid_in_period(net, result, period)
    ax = axes(ax)
    draw_layer(ax, layer, stations_of(result, net)["operator"], scale)
    set_title(ax, f"Feeders in {period_in_words(result, chosen_period(result, period))}")
    return ax


def system(net: Net, road: Road, result: Any, period: Any = None, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw the road beside the feeders, joined at the stations. `ax` is a pair of axes in one figure."""
    halves = {"Road": _road_in_period(road, result, period), "Feeders": _grid_in_period(net, result, period)}
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
    elif isinstance(ax, Axes) or len(ax) != 2:
        raise InputError("ax must be a pair of axes in one figure, as plt.subplots(1, 2) gives them.")
    operators = stations_of(result)["operator"]
    sites = []
    for half_ax, (title, (layer, scale)) in zip(ax, halves.items()):
        sites.append(draw_layer(half_ax, layer, operators, scale))
        set_title(half_ax, f"{title} in {period_in_words(result, chosen_period(result, period))}")
    colour_of = colours(operators.unique())
    style: dict[str, Any] = {"alpha": 0.6 if len(operators) <= MOST_NAMED else 0.2, "linestyle": ":", "linewidth": 1.3}
    on_road, on_grid = sites
    for name, start in on_road.items():
        colour = colour_of[operators[name]]
        joint = ConnectionPatch(start, on_grid[name], ax[0].transData, ax[1].transData, color=colour, **style)
        joint.set_in_layout(False)
        ax[0].figure.add_artist(joint)
    return ax


def _road_in_period(road: Road, result: Any, period: Any) -> tuple[MapLayer, LineScale]:
    traffic = traffic_of(result)
    check_road(road)
    period = chosen_period(result, period)
    layer = road_layer(road, traffic, stations_of(result)["road_node"].filter(items=traffic.price.columns))
    lane = _LANE_SHARE * np.ptp(layer.points, axis=0).max()
    lanes = [_moved_right(course, lane) for course in layer.courses]
    layer = replace(layer, courses=lanes, percent=layer.percent[[period]])
    flow_vph = link_flow_vph(road, traffic)[period]
    widest = np.clip(25 / len(flow_vph) ** 0.35, 1.5, 6)  # thinner on a road of many links
    widths = 0.3 + widest * flow_vph / max(flow_vph.max(), 1e-9)
    return layer, LineScale(widths, max(100, layer.percent.max()), "flow / capacity (%)", "left")


def _moved_right(course: Floats, distance: float) -> Floats:
    ahead = course[-1] - course[0]
    return course + distance * ahead[::-1] * (1, -1) / max(float(np.linalg.norm(ahead)), 1e-300)


def _grid_in_period(net: Net, result: Any, period: Any) -> tuple[MapLayer, LineScale]:
    grid = grid_of(net, result)
    period = chosen_period(result, period)
    broken = worst_first(grid.violations[grid.violations["period"] == period])
    layer = grid_layer_of(net, result, period, failure_marks(broken, FAILING._replace(name="breaks a limit")))
    widths = np.where(layer.percent[0] > OVERLOADED_PERCENT, 4.0, 2.2)
    return layer, LineScale(widths, OVERLOADED_PERCENT, "loading (% of its own limit)", "right")


def grid_layer_of(net: Net, result: Any, period: int, marks: Marks) -> MapLayer:
    """Lay out the net in one period of a result."""
    grid = grid_of(net, result)
    allowed_percent = GridLimits.of(net).max_loading_percent
    percent_of_limit = {
        element: getattr(grid, f"{element}_loading_percent").iloc[[period]] * (100 / allowed_percent[element])
        for element in BRANCH_TABLES
    }
    return grid_layer(net, percent_of_limit, stations_of(result, net)["bus"], grid.wallbox_mw.columns, marks)


def draw_layer(
    ax: Axes, layer: MapLayer, operators: pd.Series, scale: LineScale | None = None, *, zooms_to_marks: bool = False
) -> dict[Any, tuple[float, float]]:
    """Draw a layer with its stations and marks, and return where the stations lie. Without a scale, lines are grey."""
    factors = true_to_scale(layer.points) if layer.places.is_map else np.ones(2)
    labels = MapLabels(ax)
    _draw_lines(ax, layer, factors, scale)
    _draw_places(ax, layer, factors)
    _draw_marks(ax, layer, factors, labels)
    sites = {name: tuple(site * factors) for name, site in layer.sites.items()}
    _draw_stations(ax, sites, operators, labels)
    if layer.title == "road" and len(layer.places.points) <= _MOST_NAMED_NODES:
        for node, text in plain_labels(layer.places.points, 12).items():
            labels.add(text, layer.places.points[node] * factors, radius_pt=2, colour="0.4")
    if layer.unplaced:
        note = literal(f"Without a place on the map: {'; '.join(layer.unplaced)}")
        ax.text(0, 0, note, transform=ax.transAxes, fontsize=7, wrap=True, in_layout=False)
    if zooms_to_marks and layer.marks and layer.places.is_map:
        ax.dataLim.set_points(view_around(layer.marked_points, layer.points) * factors)
    ax.margins(0.07)
    ax.autoscale()
    ax.set_aspect("equal" if layer.is_to_scale else "auto", adjustable="datalim")
    ax.set_axis_off()
    legend_below(ax, 0.0)
    return sites


def _add_courses(ax: Axes, courses: Sequence[Any], factors: Floats, **style: Any) -> LineCollection:
    lines = LineCollection([course * factors for course in courses], **style)
    ax.add_collection(lines)
    return lines


def _draw_lines(ax: Axes, layer: MapLayer, factors: Floats, scale: LineScale | None) -> None:
    if scale is None:
        _add_courses(ax, layer.courses, factors, colors=_GREY, linewidths=0.9)
    else:
        percent = layer.percent[0]
        fullest_last = np.argsort(np.nan_to_num(percent))
        style = {"cmap": _USE_COLOURS, "norm": Normalize(0, scale.highest_percent), "capstyle": "round"}
        courses = [layer.courses[line] for line in fullest_last]
        widths = scale.widths[fullest_last]
        lines = _add_courses(ax, courses, factors, array=percent[fullest_last], linewidths=widths, **style)
        extend = "max" if scale.highest_percent == OVERLOADED_PERCENT else "neither"
        ax.figure.colorbar(lines, ax=ax, label=scale.title, location=scale.side, shrink=0.7, pad=0.02, extend=extend)
        # A transformer has no length, so only a dot can show its overload.
        beyond = [point_along(layer.courses[line], 0.5) for line in np.flatnonzero(percent > scale.highest_percent)]
        if beyond:
            dots(ax, beyond * factors, s=25, color="red", zorder=3)
    if layer.couplers:
        _add_courses(ax, layer.couplers, factors, colors="0.5", linewidths=1)
    if layer.opened:
        _add_courses(ax, layer.opened, factors, colors="0.55", linewidths=0.7, linestyles=":", label="open", zorder=1)


def _draw_places(ax: Axes, layer: MapLayer, factors: Floats) -> None:
    if len(layer.places.points) <= _MOST_DOTTED_PLACES:
        dots(ax, list(layer.places.points.values()) * factors, s=8, color="0.25", zorder=3)
    if layer.wallboxes:
        dots(ax, layer.wallboxes * factors, marker="v", s=14, color="#58616e", zorder=4, label="wallbox")
    if layer.sources:
        dots(ax, layer.sources * factors, marker="s", s=45, color="black", zorder=4, label="source")


def _draw_marks(ax: Axes, layer: MapLayer, factors: Floats, labels: MapLabels) -> None:
    for mark, point, course in layer.marks:
        name = plain(mark.style.name)
        colour = mark.style.colour
        size_pt = _POINTS_PER_PIXEL * mark.style.size_px
        if isinstance(mark, NewLine):
            _add_courses(ax, [course], factors, colors=colour, linewidths=2, linestyles="--", label=name, zorder=4)
            size_pt = 0
        else:
            if course is not None:
                _add_courses(ax, [course], factors, colors=colour, linewidths=8, alpha=0.25, zorder=1)
            outline = {"marker": _SHAPES[mark.style.shape], "facecolor": "none", "edgecolor": colour}
            dots(ax, point * factors, s=size_pt**2, label=name, zorder=8, **outline)
        if mark.shows_label:
            labels.add(wrapped(mark.label, _LABEL_LETTERS), point * factors, size_pt / 2, colour)


def _draw_stations(ax: Axes, sites: dict[Any, tuple[float, float]], operators: pd.Series, labels: MapLabels) -> None:
    """Draw a dot for each station. Those at one place become rings, and keep a label each."""
    are_few = len(sites) <= MOST_NAMED
    colour_of = colours(operators.unique())
    operator_labels = plain_labels(colour_of)
    operators_at: dict[tuple[float, float], list[Any]] = {}
    for name, site in sites.items():
        operator = operators[name]
        drawn_here = operators_at.setdefault(site, [])
        if operator not in drawn_here:
            area = (130 if are_few else 45) / 3 ** len(drawn_here)
            style = {"color": colour_of[operator], "edgecolors": "white", "label": operator_labels[operator]}
            dots(ax, site, s=area, zorder=5 + 0.1 * len(drawn_here), **style)
            drawn_here.append(operator)
    if are_few:
        for name, text in plain_labels(sites, _LABEL_LETTERS).items():
            labels.add(text, np.array(sites[name]), radius_pt=6, colour=_INK)
