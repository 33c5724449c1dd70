"""The look that all plots in matplotlib share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.ticker import MaxNLocator

from pp_cpts.core.errors import InputError
from pp_cpts.report.words import distinct_labels, shortened

MOST_NAMED = 8  # with more stations than this, plots name operators instead
MARKERS = "osD^vP*X"
_LABEL_LETTERS = 24
_MOST_IN_LEGEND = 16
_LEGEND_LETTERS = 76  # in one row, with about six for each symbol
_LARGEST_LEGEND_DOT = 60  # in square points


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or else those of a new figure."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise InputError(f"ax is a {type(ax).__name__}. Give one of matplotlib's Axes, or leave it out.")
    import matplotlib.pyplot as plt  # it picks a screen backend, which the report does not need

    return plt.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as maths, or from hiding it for a leading underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def plain(name: Any, width: int = _LABEL_LETTERS) -> str:
    """Make a label of one name."""
    return literal(shortened(name, width))


def plain_labels(names: Iterable[Any], width: int = _LABEL_LETTERS) -> dict[Any, str]:
    """Make labels of names that a reader must tell apart."""
    return {name: literal(label) for name, label in distinct_labels(names, width).items()}


def wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width))


def colours(names: Iterable[Any]) -> dict[Any, Any]:
    palette = colormaps["tab10"]
    return {name: palette(number % palette.N) for number, name in enumerate(names)}


def dots(ax: Axes, points: Any, **style: Any) -> None:
    x, y = np.reshape(points, (-1, 2)).T
    ax.scatter(x, y, **style)


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontweight="bold")


def finish(ax: Axes, title: str, x_label: str, y_label: str) -> Axes:
    """Give a chart its title, its axes' labels, a light grid and its legend."""
    ax.set(xlabel=x_label, ylabel=y_label)
    set_title(ax, title)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    has_two_line_ticks = any("\n" in label.get_text() for label in ax.get_xticklabels())
    legend_below(ax, -0.22 if has_two_line_ticks else -0.17)
    return ax


def legend_below(ax: Axes, height: float) -> None:
    """Put a legend under the axes, at a height in their coordinates. It names each label once."""
    handles, labels = ax.get_legend_handles_labels()
    handle_by_label = dict(zip(labels, handles))
    if not 0 < len(handle_by_label) <= _MOST_IN_LEGEND:
        return
    n_columns = int(np.clip(_LEGEND_LETTERS // (max(map(len, labels)) + 7), 1, 4))
    legend = ax.legend(
        handle_by_label.values(),
        handle_by_label,
        loc="upper center",
        bbox_to_anchor=(0.5, height),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
    )
    for handle in legend.legend_handles:
        if isinstance(handle, PathCollection):
            handle.set_sizes(np.minimum(handle.get_sizes(), _LARGEST_LEGEND_DOT))
