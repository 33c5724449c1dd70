"""Plots of a comparison of remedies, and the marks that show its measures on any map."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pp_cpts.core.errors import InputError
from pp_cpts.grid.limits.words import element_name
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.planning.comparison.result import Comparison, ranked
from pp_cpts.report.drawn import net_to_draw
from pp_cpts.report.maps import draw_layer, grid_layer_of
from pp_cpts.report.marks import FAILING, Mark, Marks, MarkStyle, failure_marks
from pp_cpts.report.style import axes, plain_labels, set_title
from pp_cpts.report.words import quantity
from pp_cpts.simulate.results.view import run_of

_BEST = "#20794d"
_HOLDS = "#5b7491"
_FAILS = "#c9ced6"
_AT_RISK = FAILING._replace(name="at risk today", size_px=14)
_REINFORCED = MarkStyle("reinforcement", "#1f5fa8", "square", 22)
_FLEXIBLE = MarkStyle("flexible connection", _BEST, "circle", 28)
_BATTERY = MarkStyle("battery", "#b35c00", "diamond", 30)


def remedy_title(remedy: object) -> str:
    return str(remedy).replace("_", " ")


def remedy_marks(comparison: Comparison) -> Marks:
    """Mark each remedy's measures, and what is at risk today. Measures come first, so their labels get the room."""
    details = comparison.details
    stations = run_of(comparison.today).study.stations
    marks = []
    if "reinforcement" in details:
        for row in details["reinforcement"].measures.to_dict("records"):
            label = f"{element_name(row)}: {row['action']}"
            marks.append(Mark(row["element"], row["index"], label, _REINFORCED))
    for name in details.get("flexible_connection", []):
        marks.append(Mark("bus", stations.table.at[name, "bus"], f"flexible: {name}", _FLEXIBLE))
    if "battery" in details:
        for bus, (_, energy_mwh) in details["battery"].iterrows():
            marks.append(Mark("bus", bus, f"battery of {quantity(energy_mwh)} MWh", _BATTERY))
    named = {(mark.element, mark.index) for mark in marks}
    for mark in failure_marks(comparison.risks["nothing"].elements, _AT_RISK):
        is_named = (mark.element, mark.index) in named
        marks.append(replace(mark, shows_label=False) if is_named else mark)
    return marks


def remedy_costs(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw the remedies by annual cost, each with the overload that it leaves. Those that fail are pale."""
    _check_comparison(comparison)
    table = ranked(comparison.table).dropna(subset="annual_cost")[::-1]
    costs = table["annual_cost"]
    ax = axes(ax)
    bar_colours = np.select([table.index == comparison.best, table["holds"]], [_BEST, _HOLDS], _FAILS)
    labels = plain_labels(map(remedy_title, table.index))
    ax.barh(
        range(len(table)), costs, color=bar_colours, tick_label=[labels[remedy_title(name)] for name in table.index]
    )
    for position, (cost, hours) in enumerate(zip(costs, table["overload_h"])):
        words = f"{cost:z,.0f}\n{quantity(hours)} h overloaded"
        ax.annotate(words, (max(cost, 0), position), (4, 0), textcoords="offset points", va="center", fontsize=9)
    lowest = min(costs.min(), 0)
    highest = max(costs.max(), 1)
    room_for_words = 0.6 * (highest - lowest)
    ax.set(xlim=(1.05 * lowest, highest + room_for_words), xticks=[])
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    set_title(ax, "What each remedy costs a year")
    return ax


def remedy_map(net: Net, comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Draw the grid around what is at risk today, with each remedy's measures."""
    _check_comparison(comparison)
    check_net(net)
    today = comparison.today
    layer = grid_layer_of(net_to_draw(net, today), today, period=0, marks=remedy_marks(comparison))
    ax = axes(ax)
    draw_layer(ax, layer, today.stations["operator"], zooms_to_marks=True)
    return ax


def _check_comparison(comparison: Any) -> None:
    if not isinstance(comparison, Comparison):
        raise InputError(f"comparison is a {type(comparison).__name__}. Give what compare_remedies returned.")
