"""Charts of a result: values by period, voltages, iterations and payoffs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from pp_cpts.core.clock.labels import clock_labels, numbered
from pp_cpts.core.clock.stamps import written
from pp_cpts.grid.reading.feeder import bus_limits
from pp_cpts.model.elements.net import Net
from pp_cpts.report.layout import supply_tree
from pp_cpts.report.maps import chosen_period
from pp_cpts.report.style import MOST_NAMED, axes, dots, finish, operator_colours, plain, wrapped
from pp_cpts.simulate.pricing.questions import HOLD, JOIN, PayoffMatrix
from pp_cpts.simulate.results.pricing import PricingResult

_MARKERS, _DASHES = "osD^vP*X", ("-", "--", ":", "-.")


def tariffs(result: PricingResult, ax: Axes | None = None) -> Axes:
    """Each station's tariff by period. With many stations, each operator's mean and range."""
    return _by_period(result, result.tariff, axes(ax), "Tariffs of the DSO", "per MWh")


def prices(result: PricingResult, ax: Axes | None = None) -> Axes:
    """Each station's price by period. With many stations, each operator's mean and range."""
    return _by_period(result, result.price, axes(ax), "Prices of the operators", "per MWh")


def loads(result: PricingResult, ax: Axes | None = None) -> Axes:
    """The charging load by period, stacked by station, or with many stations by operator."""
    ax, colour, operators = axes(ax), operator_colours(result), result.stations["operator"]
    few = len(operators) <= MOST_NAMED
    table = result.load_mw if few else result.load_mw.T.groupby(operators, sort=False).sum().T
    rank = operators.groupby(operators).cumcount()
    bottom = np.zeros(len(table))
    for name, values in table.items():
        shade = {"color": colour[operators[name]], "alpha": 0.65 ** rank[name]} if few else {"color": colour[name]}
        ax.bar(table.index, values, bottom=bottom, label=plain(name), edgecolor="white", linewidth=0.5, **shade)
        bottom += values.to_numpy()
    ax.set_axisbelow(True)
    return finish(ax, "Charging load", _period_ticks(ax, result), "MW")


def _by_period(result: PricingResult, table: pd.DataFrame, ax: Axes, title: str, unit: str) -> Axes:
    colour = operator_colours(result)
    for operator, stations in result.stations.groupby("operator", sort=False):
        own = table[stations.index]
        if table.shape[1] > MOST_NAMED:
            ax.fill_between(
                table.index, own.min(axis=1), own.max(axis=1), color=colour[operator], alpha=0.15, linewidth=0
            )
            ax.plot(own.mean(axis=1), marker="o", markersize=3, color=colour[operator], label=plain(operator))
            continue
        for rank, name in enumerate(own):
            marker = _MARKERS[table.columns.get_loc(name)]
            ax.plot(
                own[name],
                marker=marker,
                fillstyle="none",
                linestyle=_DASHES[rank % 4],
                color=colour[operator],
                label=plain(name),
            )
    ax.ticklabel_format(axis="y", useOffset=False)
    title = f"{title} (mean and range)" if table.shape[1] > MOST_NAMED else title
    return finish(ax, title, _period_ticks(ax, result), unit)


def voltages(net: Net, result: Any, period: int | None = None, ax: Axes | None = None) -> Axes:
    """Voltage along the feeders in one period, over its range in all, for a pricing or a grid result."""
    ax, period, tree = axes(ax), chosen_period(result, period), supply_tree(net)
    vm_pu = getattr(result, "grid", result).vm_pu[list(tree)]
    distance = pd.Series(dict(tree.nodes(data="distance_km")))
    ax.vlines(distance, vm_pu.min(), vm_pu.max(), color="0.75", linewidth=1.5, label="all periods")
    point = pd.concat([distance, vm_pu.iloc[period]], axis=1)
    ax.add_collection(
        LineCollection([point.loc[list(edge)].to_numpy() for edge in tree.edges], color="C0", linewidth=1.2)
    )
    dots(ax, point.to_numpy(), s=7, color="C0", label=f"period {numbered([period], result.time)}", zorder=3)
    if isinstance(result, PricingResult):
        dots(
            ax,
            point.loc[result.stations["bus"]].to_numpy(),
            s=40,
            color="C1",
            edgecolors="white",
            label="stations",
            zorder=4,
        )
    for _, limit in bus_limits(net).loc[list(tree)].items():
        if 0.5 < (usual := limit.mode().iloc[0]) < 1.5:
            ax.axhline(usual, color="red", linestyle="--", linewidth=1, label="usual limit")
    return finish(ax, "Voltage profile", "line length from the ext_grid (km)", "pu")


def convergence(result: PricingResult, ax: Axes | None = None) -> Axes:
    """The relative change of tariffs, prices and load in each iteration, as in the paper's Figure 5."""
    ax = axes(ax)
    for name, marker in zip(("tariff", "price", "load"), _MARKERS):
        change = result.history[f"{name}_change"]
        if (change > 1e-7).any():
            ax.semilogy(change.where(change > 1e-7), marker=marker, markersize=4, label=name)
    if not ax.lines:
        ax.text(0.5, 0.5, "settled in one iteration", transform=ax.transAxes, ha="center")
    return _finish_history(result, ax, "Convergence", "relative change")


def mean_prices(result: PricingResult, ax: Axes | None = None) -> Axes:
    """The mean tariff and the mean price in each iteration, as in the paper's Figure 6."""
    ax = axes(ax)
    for name in ("tariff", "price"):
        ax.plot(result.history[f"mean_{name}"], marker="o", markersize=4, label=f"mean {name}")
    return _finish_history(result, ax, "Mean tariff and price", "per MWh")


def profits(result: PricingResult, ax: Axes | None = None) -> Axes:
    """Everyone's profit in each iteration, as in the paper's Figure 7."""
    ax = axes(ax)
    ax.plot(result.history["dso_profit"], marker="s", markersize=4, color="black", label="DSO")
    for name, colour in operator_colours(result).items():
        ax.plot(result.history[f"profit {name}"], marker="o", markersize=4, color=colour, label=plain(name))
    return _finish_history(result, ax, "Profits", "over the horizon")


def _finish_history(result: PricingResult, ax: Axes, title: str, y_label: str) -> Axes:
    if n_trials := int((result.history["stage"] == "trial").sum()):
        ax.axvspan(-0.5, n_trials - 0.5, color="0.92", label="trial tariffs", zorder=0)
    _whole_ticks(ax)
    return finish(ax, title, "iteration", y_label)


def _period_ticks(ax: Axes, result: PricingResult) -> str:
    """Positions stay period numbers, and show the clock where there is one. Returns the axis's label."""
    if result.time is None:
        _whole_ticks(ax)
        return "period"
    labels = clock_labels(result.time)
    step = next(step for step in (1, 2, 4, 6, 12, 24, 48, 96, 192) if len(labels) <= 6 * step + 1)
    ax.set_xticks(range(0, len(labels), step), ["\n".join(label.rsplit(" ", 1)) for label in labels[::step]])
    return f"time, from {written(result.time[0])}"


def _whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def payoffs(matrix: PayoffMatrix, ax: Axes | None = None) -> Axes:
    """Each operator's profit, and its change, as operators take the alternative prices (Table 4)."""
    ax, table = axes(ax), matrix.profit
    before = table.iloc[0].to_numpy()
    change = 100 * (table.to_numpy() - before) / np.maximum(np.abs(before), 1e-9)
    most = np.clip(np.abs(change).max(), 1e-9, 100)
    ax.imshow(change, cmap="RdBu", vmin=-2 * most, vmax=2 * most, aspect="auto")
    for row, column in np.ndindex(table.shape) if table.shape[1] <= 6 else ():
        text = f"{table.iat[row, column]:,.0f}"
        if row > 0 and table.shape[1] <= 4:
            text += f" ({change[row, column]:+.1f}%)"
        ax.text(column, row, text, ha="center", va="center", fontsize=10 if table.shape[1] <= 2 else 7)
    choices = table.index.to_frame().to_numpy()
    ax.set_yticks(
        range(len(table)), [_who_changes(table.columns, row, partial(plain, width=14)) for row in choices], fontsize=9
    )
    ax.set_xticks(
        range(table.shape[1]),
        [wrapped(name, 12) for name in table],
        fontsize=9,
        rotation=90 if table.shape[1] > 4 else 0,
    )
    finish(ax, "Payoffs", "profit of", "who takes the alternative prices", legend=False).grid(False)
    return ax


def payoff_table(matrix: PayoffMatrix) -> pd.DataFrame:
    choices = matrix.profit.index.to_frame().to_numpy()
    rows = [_who_changes(matrix.profit.columns, row, str) for row in choices]
    return matrix.profit.set_axis(pd.Index(rows, name="who changes"))


def _who_changes(names: pd.Index, choices: np.ndarray, spelt: Callable[[Any], str]) -> str:
    joining, holding = names[choices == JOIN], names[choices == HOLD]
    if not len(joining) or not len(holding):
        return "all" if len(joining) else "nobody"
    if len(holding) == 1 < len(joining):
        return f"all but {spelt(holding[0])}"
    return " and ".join(map(spelt, joining))
