"""Plots of a day's pricing game, after the paper's: its iterations, and the operators' payoffs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_cpts.core.errors import InputError
from pp_cpts.report.drawn import with_table
from pp_cpts.report.style import MARKERS, axes, colours, finish, plain_labels, whole_ticks, wrapped
from pp_cpts.report.words import distinct_labels
from pp_cpts.simulate.pricing.questions import HOLD, JOIN, PayoffMatrix
from pp_cpts.simulate.results.pricing import PricingResult

_LEAST_CHANGE = 1e-7  # less is rounding, and would stretch the logarithmic axis
# The most operators for whom a cell has room for large print, for the change, and for the profit.
_MOST_IN_LARGE_PRINT = 2
_MOST_WITH_CHANGE = 4
_MOST_WITH_PROFIT = 6


def convergence(result: PricingResult, ax: Axes | None = None) -> Axes:
    """Draw the relative change of tariffs, prices and load in each iteration, as in the paper's Figure 5."""
    history = with_table(result, "history").history
    ax = axes(ax)
    for name, marker in zip(("tariff", "price", "load"), MARKERS):
        change = history[f"{name}_change"]
        if (change > _LEAST_CHANGE).any():
            ax.semilogy(change.where(change > _LEAST_CHANGE), marker=marker, markersize=4, label=name)
    if not ax.lines:
        ax.text(0.5, 0.5, "settled in one iteration", transform=ax.transAxes, ha="center")
    return _finish_history(history, ax, "Convergence", "relative change")


def mean_prices(result: PricingResult, ax: Axes | None = None) -> Axes:
    """Draw the mean tariff and the mean price in each iteration, as in the paper's Figure 6."""
    history = with_table(result, "history").history
    ax = axes(ax)
    for name in ("tariff", "price"):
        ax.plot(history[f"mean_{name}"], marker="o", markersize=4, label=f"mean {name}")
    return _finish_history(history, ax, "Mean tariff and price", "per MWh")


def profits(result: PricingResult, ax: Axes | None = None) -> Axes:
    """Draw everyone's profit in each iteration, as in the paper's Figure 7."""
    history = with_table(result, "history").history
    ax = axes(ax)
    ax.plot(history["dso_profit"], marker="s", markersize=4, color="black", label="DSO")
    labels = plain_labels(result.operator_profit.index)
    colour_of = colours(result.stations["operator"].unique())
    for name, label in labels.items():
        ax.plot(history[f"profit {name}"], marker="o", markersize=4, color=colour_of[name], label=label)
    return _finish_history(history, ax, "Profits", "over the horizon")


def _finish_history(history: pd.DataFrame, ax: Axes, title: str, y_label: str) -> Axes:
    n_trials = int((history["stage"] == "trial").sum())
    if n_trials:
        ax.axvspan(-0.5, n_trials - 0.5, color="0.92", label="trial tariffs", zorder=0)
    whole_ticks(ax)
    return finish(ax, title, "iteration", y_label)


def payoffs(matrix: PayoffMatrix, ax: Axes | None = None) -> Axes:
    """Draw each operator's profit, and its change, as operators take the alternative prices: the paper's Table 4."""
    if not isinstance(matrix, PayoffMatrix):
        raise InputError(f"matrix is a {type(matrix).__name__}. Give what payoff_matrix(net, road, result) returned.")
    ax = axes(ax)
    profit = matrix.profit
    n_operators = profit.shape[1]
    before = profit.iloc[0].to_numpy()
    change_percent = 100 * (profit.to_numpy() - before) / np.maximum(np.abs(before), 1e-9)
    # The colours use only the pale half of their scale, so that black print stays legible.
    reach = 2 * np.clip(np.abs(change_percent).max(), 1e-9, 100)
    ax.imshow(change_percent, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    font_size = 10 if n_operators <= _MOST_IN_LARGE_PRINT else 7
    for row, column in np.ndindex(profit.shape) if n_operators <= _MOST_WITH_PROFIT else ():
        text = f"{profit.iat[row, column]:,.0f}"
        if row > 0 and n_operators <= _MOST_WITH_CHANGE:
            text += f" ({change_percent[row, column]:+.1f}%)"
        ax.text(column, row, text, ha="center", va="center", fontsize=font_size)
    ax.set_yticks(range(len(profit)), _who_changes(profit, plain_labels(profit.columns, 14)), fontsize=9)
    headings = [wrapped(label, 12) for label in distinct_labels(profit.columns, 36).values()]
    ax.set_xticks(range(n_operators), headings, fontsize=9, rotation=90 if n_operators > _MOST_WITH_CHANGE else 0)
    finish(ax, "Payoffs", "profit of", "who takes the alternative prices").grid(False)
    return ax


def payoff_table(matrix: PayoffMatrix) -> pd.DataFrame:
    """Name each row of the payoffs by the operators who change their prices."""
    profit = matrix.profit
    rows = _who_changes(profit, {name: str(name) for name in profit.columns})
    return profit.set_axis(pd.Index(rows, name="who changes"))


def _who_changes(profit: pd.DataFrame, labels: Mapping[Any, str]) -> list[str]:
    texts = []
    for choices in profit.index.to_frame().to_numpy():
        joining = [labels[name] for name in profit.columns[choices == JOIN]]
        holding = [labels[name] for name in profit.columns[choices == HOLD]]
        if not joining or not holding:
            texts.append("all" if joining else "nobody")
        elif len(holding) == 1 < len(joining):
            texts.append(f"all but {holding[0]}")
        else:
            texts.append(" and ".join(joining))
    return texts
