"""Plots of a comparison of remedies."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection

from pp_cpts.core.errors import InputError
from pp_cpts.model.elements.net import Net
from pp_cpts.planning.result import Comparison, ranked
from pp_cpts.report.layout import BRANCH_ENDS, bus_places, tree_course
from pp_cpts.report.style import axes, dots, legend_below, plain

_BEST, _HOLDS, _FAILS, _BROKEN = "#20794d", "#5b7491", "#c9ced6", "#d01515"


def _checked(comparison: Any) -> Comparison:
    if not isinstance(comparison, Comparison):
        raise InputError(f"comparison is a {type(comparison).__name__}. Give what compare_remedies returned.")
    return comparison


def remedy_costs(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The remedies by annual cost, each with the overload that it leaves. Those that fail are pale."""
    table, ax = ranked(_checked(comparison).table).dropna(subset="annual_cost")[::-1], axes(ax)
    colours = np.select([table.index == comparison.best, table["holds"]], [_BEST, _HOLDS], _FAILS)
    ax.barh([plain(name.replace("_", " ")) for name in table.index], table["annual_cost"], color=colours)
    for position, (cost, hours) in enumerate(zip(table["annual_cost"], table["overload_h"])):
        words = f"{cost:z,.0f}\n{hours:,.1f} h overloaded"
        ax.annotate(words, (max(cost, 0), position), (4, 0), textcoords="offset points", va="center", fontsize=9)
    low, high = min(table["annual_cost"].min(), 0), max(table["annual_cost"].max(), 1)
    ax.set(xlim=(1.05 * low, high + 0.6 * (high - low)), xticks=[])
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    ax.set_title("What each remedy costs a year", loc="left", fontweight="bold")
    return ax


def remedy_map(net: Net, comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The grid around what is at risk today, with each remedy's measures."""
    details, (places, is_map), ax = _checked(comparison).details, bus_places(net), axes(ax)
    courses = {
        (element, index): np.array(tree_course(places, tuple(buses), is_map))
        for element, ends in BRANCH_ENDS
        for index, buses in zip(net[element].index, net[element][list(ends)].to_numpy())
        if set(buses) <= places.keys()
    }
    ax.add_collection(LineCollection(list(courses.values()), colors="#b4bbc5", linewidths=0.7))

    marked: list[Any] = []

    def mark(table: Any, label: str, colour: str, width: float, order: int) -> None:
        keys = [key for key in zip(table["element"], table["index"]) if key in courses or key[0] == "bus"]
        if lines := [courses[key] for key in keys if key[0] == "line"]:
            ax.add_collection(LineCollection(lines, colors=colour, linewidths=width, label=label, zorder=order))
        # A transformer has no length on a map, and a bus has none at all.
        points = [
            places[index] if own == "bus" else courses[own, index].mean(axis=0) for own, index in keys if own != "line"
        ]
        marked.extend([*points, *(end for line in lines for end in line)])
        if points:
            dots(ax, points, s=24 * width, color=colour, label=label, zorder=order + 2, linewidths=0)

    if "reinforcement" in details:
        mark(details["reinforcement"].measures, "reinforcement", "#7fb2e8", 7, 3)
    mark(comparison.risks["nothing"].elements, "at risk today", _BROKEN, 2, 4)
    stations, wallboxes = comparison.today.stations["bus"], comparison.today.wallboxes["bus"].unique()
    for label, buses, style in (
        ("source", net.ext_grid["bus"], {"marker": "s", "s": 30, "facecolor": "none", "edgecolor": "black"}),
        ("wallbox", wallboxes, {"s": 7, "color": "#58616e"}),
        ("station", stations, {"s": 22, "color": "#1c2430"}),
        (
            "flexible",
            stations[details.get("flexible_connection", [])],
            {"s": 130, "facecolor": "none", "edgecolor": _BEST, "lw": 2},
        ),
        (
            "battery",
            getattr(details.get("battery"), "index", []),
            {"marker": "D", "s": 190, "facecolor": "none", "edgecolor": "#ef7d00", "lw": 1.6},
        ),
    ):
        if points := [places[bus] for bus in buses if bus in places]:
            dots(ax, points, label=label, zorder=2, **style)
            marked += points if label in ("flexible", "battery") else []
    if marked and is_map:  # on a whole town, a measure would be a speck
        low, high = np.min(marked, axis=0), np.max(marked, axis=0)
        reach = np.maximum(0.6 * (high - low), 0.1 * np.ptp(list(places.values()), axis=0).max())
        ax.dataLim.set_points((low + high) / 2 + np.array([-reach, reach]))
    ax.autoscale()
    ax.set_aspect("equal" if is_map else "auto", "datalim")
    ax.set_axis_off()
    legend_below(ax, 0)
    for handle in getattr(ax.get_legend(), "legend_handles", ()):
        if isinstance(handle, PathCollection):
            handle.set_sizes(np.minimum(handle.get_sizes(), 50))
    return ax
