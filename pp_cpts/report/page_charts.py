"""The look of a page's charts, which plotly draws. They show their values on hover."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go
from matplotlib.colors import to_hex

from pp_cpts.core.clock.labels import clock_labels
from pp_cpts.report.peaks import has_many_days, worst_day
from pp_cpts.report.style import colours
from pp_cpts.report.words import distinct_labels
from pp_cpts.simulate.run import Run

INK = "#1c2430"
BLUE = "#1f5fa8"
GREY = "#58616e"
LIMIT_LINE = {"color": "#b3261e", "dash": "dash", "width": 1}
_LEGEND_LETTERS = 36  # as many as a phone shows
_MOST_IN_LEGEND = 16
_MOST_MARKERS = 8


class DayAxis(NamedTuple):
    """The periods that a run's charts show, which are those of its worst day."""

    periods: slice
    labels: list[str]
    title: str
    suffix: str  # for a chart's title; it names the day if the run has several

    @classmethod
    def of(cls, run: Run) -> DayAxis:
        day = worst_day(run)
        time = run.study.horizon.clock.time
        if time is None:
            return cls(day, [str(period) for period in range(day.start, day.stop)], "period", "")
        suffix = f", on the worst day, {time[day.start]:%A, %d %B %Y}" if has_many_days(run) else ""
        return cls(day, clock_labels(time[day]), "time", suffix)

    def line(self, by_period: Any, name: str, **style: Any) -> go.Scatter:
        """Draw the day's part of values for the whole horizon."""
        return line(self.labels, np.asarray(by_period)[self.periods], name, **style)


def escaped(text: Any) -> str:
    """Keep plotly from reading a user's text as markup."""
    return html.escape(str(text), quote=False)


def legend_labels(names: Iterable[Any]) -> dict[Any, str]:
    return {name: escaped(label) for name, label in distinct_labels(names, _LEGEND_LETTERS).items()}


def hex_colours(names: Iterable[Any]) -> dict[Any, str]:
    return {name: to_hex(colour) for name, colour in colours(names).items()}


def rounded(values: Any) -> list[float]:
    """Give values as short text for the page. One that is not finite leaves a gap."""
    numbers = np.asarray(values, float)
    return (np.where(np.isfinite(numbers), numbers, np.nan).round(5) + 0.0).tolist()


def line(x: list[Any], values: Any, name: str, **style: Any) -> go.Scatter:
    mode = "lines" if len(x) > _MOST_MARKERS else "lines+markers"
    return go.Scatter(x=x, y=rounded(values), name=name, mode=mode, line=style)


def chart(traces: list[Any], x_title: str, unit: str, hover_format: str) -> go.Figure:
    axis = {"automargin": True, "fixedrange": True, "gridcolor": "#e6eaf0", "zeroline": False}
    layout = {
        "template": "none",
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "hoverlabel": {"namelength": -1},
        "hovermode": "x unified",
        "margin": {"l": 8, "r": 8, "t": 8, "b": 8},
        "legend": {"orientation": "h", "x": 0, "y": 0, "xref": "container", "yref": "container", "yanchor": "bottom"},
        "showlegend": len(traces) <= _MOST_IN_LEGEND,
        "xaxis": axis | {"title": x_title, "type": "category", "nticks": 7, "tickangle": 0, "showgrid": False},
        "yaxis": axis | {"title": {"text": unit, "standoff": 6}, "hoverformat": hover_format},
    }
    return go.Figure(traces, layout)
