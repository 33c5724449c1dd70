"""What all plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from pp_cpts.simulate.results.pricing import PricingResult

MOST_NAMED = 8  # with more stations than this, plots name operators instead


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # it picks a screen backend, which the report does not need

    return plt.subplots(layout="constrained")[1]


def shortened(name: Any, width: int) -> str:
    """In the middle, since long names often differ only at their end."""
    text = str(name)
    return text if len(text) <= width else f"{text[: width - 1 - width // 3]}…{text[-(width // 3) :]}"


def plain(text: Any, width: int = 24) -> str:
    """A user's name as a label: never maths, never hidden by a leading underscore, never too long."""
    short = shortened(text, width)
    return (" " if short.startswith("_") else "") + short.replace("$", r"\$")


def wrapped(text: Any, width: int = 18) -> str:
    return textwrap.fill(plain(text, 3 * width), width)


def colours(names: Iterable[Any]) -> dict[Any, Any]:
    return {name: colormaps["tab10"](number % 10) for number, name in enumerate(names)}


def operator_colours(result: PricingResult) -> dict[Any, Any]:
    return colours(result.operator_profit.index)


def dots(ax: Axes, points: Any, **style: Any) -> None:
    x, y = np.reshape(points, (-1, 2)).T
    ax.scatter(x, y, **style)


def finish(ax: Axes, title: str, x_label: str, y_label: str, *, legend: bool = True) -> Axes:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.set_title(title, loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    if legend:
        legend_below(ax, -0.17)
    return ax


def legend_below(ax: Axes, height: float) -> None:
    handles, labels = ax.get_legend_handles_labels()
    distinct = dict(zip(labels, handles))
    if 0 < len(distinct) <= 16:
        n_columns = 4 if max(map(len, distinct)) < 13 else 3 if max(map(len, distinct)) < 19 else 2
        ax.legend(
            distinct.values(),
            distinct,
            loc="upper center",
            bbox_to_anchor=(0.5, height),
            ncols=n_columns,
            frameon=False,
            fontsize="small",
        )
