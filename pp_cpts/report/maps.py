"""Maps of the road and the feeders."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import ConnectionPatch

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Lookup
from pp_cpts.core.clock.labels import numbered
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road, read_links
from pp_cpts.report.layout import (
    BRANCH_ENDS,
    bus_places,
    check_net_of,
    check_road_of,
    road_places,
    supply_tree,
    tree_course,
)
from pp_cpts.report.style import MOST_NAMED, axes, dots, legend_below, operator_colours, plain
from pp_cpts.simulate.results.pricing import PricingResult

_USE_COLOURS = ListedColormap(colormaps["viridis_r"](np.linspace(0.15, 1, 256))).with_extremes(over="red")


def chosen_period(result: Any, period: int | None) -> int:
    """By default, the period with the highest charging load."""
    if period is None:
        return int(result.load_mw.sum(axis=1).to_numpy().argmax())
    return checks.period_of(period, len(result.load_mw))


def road_flows(road: Road, result: Any, period: int | None = None, ax: Axes | None = None) -> Axes:
    """Links as wide as their flow and coloured by flow over capacity, for a pricing or a traffic result."""
    return _draw_road(road, result, chosen_period(result, period), axes(ax))[0]


def grid_loading(net: Net, result: Any, period: int | None = None, ax: Axes | None = None) -> Axes:
    """Lines and transformers coloured by their loading, for a pricing or a grid result."""
    return _draw_grid(net, result, chosen_period(result, period), axes(ax))[0]


def system(
    net: Net, road: Road, result: PricingResult, period: int | None = None, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """The road beside the feeders, joined at the stations. `ax` is a pair of axes in one figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")[1]
    period = chosen_period(result, period)
    on_road, on_grid = _draw_road(road, result, period, ax[0])[1], _draw_grid(net, result, period, ax[1])[1]
    colour, alpha = operator_colours(result), 0.6 if len(on_road) <= MOST_NAMED else 0.2
    for start, end, operator in zip(on_road, on_grid, result.stations["operator"]):
        joint = ConnectionPatch(
            start,
            end,
            ax[0].transData,
            ax[1].transData,
            color=colour[operator],
            alpha=alpha,
            linestyle=":",
            linewidth=1.3,
        )
        joint.set_in_layout(False)
        ax[0].figure.add_artist(joint)
    return ax


def _draw_road(road: Road, result: Any, period: int, ax: Axes) -> tuple[Axes, list[Any]]:
    table = getattr(result, "traffic", result).links.query("period == @period")
    links, places = read_links(road, None), road_places(road)
    check_road_of(links, getattr(result, "traffic", result))
    points = np.array([places[node] for node in links.nodes])
    start, end = points[links.tail], points[links.head]
    # Each direction is drawn a little to its right.
    right = (end - start)[:, ::-1] * (1, -1)
    right *= 0.004 * np.ptp(points, axis=0).max() / np.maximum(np.linalg.norm(right, axis=1, keepdims=True), 1e-300)
    flow = (table["flow_vph"] + table["base_flow_vph"]).to_numpy()
    widest = np.clip(25 / len(links) ** 0.35, 1.5, 6)
    widths, use = 0.3 + widest * flow / max(flow.max(), 1e-9), 100 * flow / links.values["capacity_vph"][0]
    _draw_links(
        ax,
        np.stack([start + right, end + right], axis=1),
        use,
        widths,
        max(100, use.max()),
        "flow / capacity (%)",
        "left",
    )
    if len(points) <= 30:
        dots(ax, points, s=12, color="0.25", zorder=3)
        for node, point in zip(links.nodes, points):
            ax.annotate(
                plain(node, 12),
                point,
                xytext=(-5, -12),
                textcoords="offset points",
                ha="right",
                fontsize=8,
                color="0.35",
            )
    sites = []
    if isinstance(result, PricingResult):
        sites = list(points[Lookup(links.nodes).positions(result.stations["road_node"])])
        _draw_stations(ax, result, sites)
    return _finish_map(ax, f"Road in period {numbered([period], result.time)}", equal=True), sites


def _draw_grid(net: Net, result: Any, period: int, ax: Axes) -> tuple[Axes, list[Any]]:
    grid, (places, is_map) = getattr(result, "grid", result), bus_places(net)
    check_net_of(net, grid)
    loading = _loading_by_buses(net, grid, period)
    edges = list(supply_tree(net).edges)
    percent = np.array([loading.get(frozenset(edge), 0.0) for edge in edges])
    segments = [tree_course(places, edge, is_map) for edge in edges]
    _draw_links(ax, segments, percent, np.where(percent > 100.01, 4.0, 2.2), 100.01, "loading (%)", "right")
    if len(places) <= 80:
        dots(ax, list(places.values()), s=8, color="0.25", zorder=3)
    for bus in net.ext_grid["bus"]:
        if bus in places:
            dots(ax, places[bus], marker="s", s=50, color="black", zorder=4, label="ext_grid")
    sites = []
    if isinstance(result, PricingResult):
        sites = [places[bus] for bus in result.stations["bus"]]
        _draw_stations(ax, result, sites)
    return _finish_map(ax, f"Feeders in period {numbered([period], result.time)}", equal=is_map), sites


def _loading_by_buses(net: Net, grid: Any, period: int) -> dict[frozenset[Any], float]:
    loading: dict[frozenset[Any], float] = {}
    for element, ends in BRANCH_ENDS:
        percent = getattr(grid, f"{element}_loading_percent").iloc[period].fillna(0)
        for buses, value in zip(map(frozenset, net[element][list(ends)].to_numpy()), percent):
            loading[buses] = max(loading.get(buses, 0.0), value)
    return loading


def _draw_links(ax: Axes, segments: Any, values: Floats, widths: Floats, most: float, title: str, side: str) -> None:
    order = np.argsort(values)
    lines = LineCollection(
        [segments[link] for link in order],
        array=values[order],
        linewidths=widths[order],
        cmap=_USE_COLOURS,
        norm=Normalize(0, most),
        capstyle="round",
    )
    ax.add_collection(lines)
    ax.figure.colorbar(
        lines, ax=ax, label=title, location=side, shrink=0.7, pad=0.02, extend="max" if side == "right" else "neither"
    )


def _draw_stations(ax: Axes, result: PricingResult, sites: list[Any]) -> None:
    colour, few = operator_colours(result), len(sites) <= MOST_NAMED
    table = result.stations.assign(place=[tuple(site) for site in sites])
    for place, group in table.groupby("place", sort=False):
        # Stations at one place become rings.
        for ring, operator in enumerate(pd.unique(group["operator"])):
            size = (130 if few else 45) / 3**ring
            dots(ax, place, s=size, color=colour[operator], edgecolors="white", zorder=5 + ring, label=plain(operator))
        if few:
            apart = np.subtract(sites, place) / max(np.ptp(sites, axis=0).max(), 1e-12)
            side = -1 if ((apart > 0) & (apart < 0.2)).all(axis=1).any() else 1  # away from a close neighbour
            ax.annotate(
                ", ".join(plain(name, 14) for name in group.index),
                place,
                xytext=(6, 7) if side > 0 else (-6, -15),
                ha="left" if side > 0 else "right",
                textcoords="offset points",
                fontsize=9,
                zorder=4.5,  # a name must not hide a neighbour's dot
                bbox={"facecolor": "white", "alpha": 0.75, "edgecolor": "none", "pad": 1},
            )


def _finish_map(ax: Axes, title: str, *, equal: bool) -> Axes:
    ax.margins(0.07)
    ax.autoscale_view()
    ax.set_aspect("equal" if equal else "auto", adjustable="datalim")
    ax.set_axis_off()
    ax.set_title(title, loc="left", fontweight="bold")
    legend_below(ax, 0.0)
    return ax
