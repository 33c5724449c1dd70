"""Plots of a result's values by period, and of its voltages along the feeders."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pp_cpts.core.clock.labels import Time, clock_labels
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.errors import InputError
from pp_cpts.grid.limits.utilisation import GridLimits
from pp_cpts.model.elements.net import Net
from pp_cpts.report.drawn import chosen_period, grid_of, operators_of, period_in_words, stations_of, time_of, with_table
from pp_cpts.report.layout import supply_tree
from pp_cpts.report.style import MARKERS, MOST_NAMED, axes, colours, dots, finish, plain_labels, whole_ticks

_DASHES = ("-", "--", ":", "-.")
_MOST_SINGLE_PERIODS = 200  # with more, periods get neither bars nor markers of their own
_MOST_TICKS = 7
_TICK_STEPS = (1, 2, 4, 6, 12, 24, 48, 96, 192)  # in periods
_PALER = 0.65  # the opacity of an operator's next station, against the one before
_WALLBOX_COLOUR = "#8a939f"
_REAL_LIMITS_PU = (0.5, 1.5)  # a limit beyond these stands for none


def tariffs(result: Any, ax: Axes | None = None) -> Axes:
    """Draw each station's tariff by period, or with many stations each operator's mean and range."""
    return _per_mwh_by_period(result, "tariff", "Tariffs of the DSO", ax)


def prices(result: Any, ax: Axes | None = None) -> Axes:
    """Draw each station's price by period, or with many stations each operator's mean and range."""
    return _per_mwh_by_period(result, "price", "Prices of the operators", ax)


def _per_mwh_by_period(result: Any, name: str, title: str, ax: Axes | None) -> Axes:
    table = getattr(with_table(result, name), name).reset_index(drop=True)
    operators = operators_of(result, table.columns)
    colour_of = colours(operators.unique())
    table = table.dropna(axis=1, how="all")  # a declared station has no prices
    if table.columns.empty:
        raise InputError(f"The result has no stations with {name}s. plot.tariff_sheet draws a price sheet.")
    ax = axes(ax)
    operators = operators[table.columns]
    has_markers = len(table) <= _MOST_SINGLE_PERIODS
    has_many_stations = len(operators) > MOST_NAMED
    labels = plain_labels(colour_of if has_many_stations else table.columns)
    for operator, names in operators.groupby(operators, sort=False).groups.items():
        style = {"color": colour_of[operator], "linewidth": None if has_markers else 0.7}
        if has_many_stations:
            low = table[names].min(axis=1)
            high = table[names].max(axis=1)
            ax.fill_between(table.index, low, high, color=colour_of[operator], alpha=0.15, linewidth=0)
            marker = "o" if has_markers else None
            ax.plot(table[names].mean(axis=1), marker=marker, markersize=3, label=labels[operator], **style)
            continue
        for rank, station in enumerate(names):
            marker = MARKERS[table.columns.get_loc(station)] if has_markers else None
            dash = _DASHES[rank % len(_DASHES)]
            ax.plot(table[station], marker=marker, fillstyle="none", linestyle=dash, label=labels[station], **style)
    ax.ticklabel_format(axis="y", useOffset=False)
    x_label = _set_period_ticks(ax, time_of(result))
    return finish(ax, f"{title} (mean and range)" if has_many_stations else title, x_label, "per MWh")


def loads(result: Any, ax: Axes | None = None) -> Axes:
    """Stack the charging load by period: by station, or with many by operator, and the wallboxes on top."""
    stacks = _load_stacks(with_table(result, "load_mw"))
    if not stacks:
        raise InputError("The result has neither stations nor wallboxes. plot.grid_loading draws its grid.")
    ax = axes(ax)
    periods = np.arange(len(stacks[0][0]))
    bottom_mw = np.zeros(len(periods))
    for load_mw, style in stacks:
        if len(periods) <= _MOST_SINGLE_PERIODS:
            ax.bar(periods, load_mw, bottom=bottom_mw, edgecolor="white", linewidth=0.5, **style)
        else:
            ax.fill_between(periods, bottom_mw, bottom_mw + load_mw, step="mid", linewidth=0, **style)
        bottom_mw = bottom_mw + load_mw
    ax.set_axisbelow(True)
    return finish(ax, "Charging load", _set_period_ticks(ax, time_of(result)), "MW")


def _load_stacks(result: Any) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """Give each stack's load in MW, with its label and its colour."""
    table = result.load_mw
    operators = operators_of(result, table.columns)
    colour_of = colours(operators.unique())
    if len(operators) > MOST_NAMED:
        table = table.T.groupby(operators, sort=False).sum().T
        operators = table.columns.to_series()
    rank = operators.groupby(operators).cumcount()
    labels = plain_labels(table.columns)
    stacks = [
        (
            load_mw.to_numpy(),
            {"label": labels[name], "color": colour_of[operators[name]], "alpha": _PALER ** rank[name]},
        )
        for name, load_mw in table.items()
    ]
    wallbox_mw = getattr(result, "wallbox_mw", pd.DataFrame())
    if wallbox_mw.size:
        stacks.append((wallbox_mw.sum(axis=1).to_numpy(), {"label": "wallboxes", "color": _WALLBOX_COLOUR}))
    return stacks


def _set_period_ticks(ax: Axes, time: Time) -> str:
    """Label the periods by the clock where there is one, and return the axis's label. Positions stay their numbers."""
    if time is None:
        whole_ticks(ax)
        return "period"
    midnights = np.flatnonzero(~time.normalize().duplicated())
    if len(midnights) >= _MOST_TICKS or len(time) > (_MOST_TICKS - 1) * _TICK_STEPS[-1]:
        ticks = midnights[:: -(-len(midnights) // _MOST_TICKS)]
        ax.set_xticks(ticks, time[ticks].strftime("%d %b"))
    else:
        labels = clock_labels(time)
        step = next(step for step in _TICK_STEPS if len(labels) <= (_MOST_TICKS - 1) * step + 1)
        ax.set_xticks(range(0, len(labels), step), ["\n".join(label.rsplit(" ", 1)) for label in labels[::step]])
    return f"time, from {written(time[0])}"


def voltages(net: Net, result: Any, period: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the voltage along the feeders in one period, over its range in all periods, with each bus's limits."""
    grid = grid_of(net, result)
    period = chosen_period(result, period)
    ax = axes(ax)
    tree = supply_tree(net)
    vm_pu = grid.vm_pu[list(tree)]
    distance_km = pd.Series(dict(tree.nodes(data="distance_km")))
    ax.vlines(distance_km, vm_pu.min(), vm_pu.max(), color="0.75", linewidth=1.5, label="all periods")
    points = pd.concat([distance_km, vm_pu.iloc[period]], axis=1)
    segments = [points.loc[list(edge)].to_numpy() for edge in tree.edges]
    ax.add_collection(LineCollection(segments, color="C0", linewidth=1.2))
    dots(ax, points.to_numpy(), s=7, color="C0", label=period_in_words(result, period), zorder=3)
    at_stations = points.reindex(stations_of(result, net)["bus"]).to_numpy()
    if len(at_stations):
        dots(ax, at_stations, s=40, color="C1", edgecolors="white", label="stations", zorder=4)
    limits = GridLimits.of(net)
    for limit_pu in (limits.min_vm_pu, limits.max_vm_pu):
        _draw_voltage_limits(ax, distance_km, limit_pu[distance_km.index])
    return finish(ax, "Voltage profile", "line length from the source (km)", "pu")


def _draw_voltage_limits(ax: Axes, distance_km: pd.Series, limit_pu: pd.Series) -> None:
    """Draw one line if the buses share their limit, and else a dash at each bus."""
    limit_pu = limit_pu[limit_pu.between(*_REAL_LIMITS_PU)]
    if limit_pu.nunique() == 1:
        ax.axhline(limit_pu.iloc[0], color="red", linestyle="--", linewidth=1, label="limit")
    elif len(limit_pu):
        ax.scatter(distance_km[limit_pu.index], limit_pu, marker="_", color="red", label="each bus's limit")
