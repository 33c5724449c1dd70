"""The report's charts, in plotly. They show their values on hover."""

from __future__ import annotations

import html
from typing import Any

import pandas as pd
import plotly.graph_objects as go
from matplotlib.colors import to_hex

from pp_cpts.core.clock.labels import clock_labels
from pp_cpts.grid.reading.feeder import bus_limits, max_loading
from pp_cpts.model.elements.net import Net
from pp_cpts.report.style import MOST_NAMED, operator_colours, shortened
from pp_cpts.simulate.results.pricing import PricingResult

_DASHES = ("solid", "dash", "dot", "dashdot")
LIMIT = {"color": "#b3261e", "dash": "dash", "width": 1}


def as_text(name: Any, width: int = 32) -> str:
    """plotly reads markup in labels."""
    return html.escape(shortened(name, width), quote=False)


def hex_colours(result: PricingResult) -> dict[str, str]:
    return {name: to_hex(colour) for name, colour in operator_colours(result).items()}


def base_layout() -> dict[str, Any]:
    return {
        "template": "none",
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1c2430"},
        "hoverlabel": {"namelength": -1},
        "margin": {"l": 8, "r": 8, "t": 8, "b": 8},
        "legend": {"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom"},
    }


def charts(net: Net, result: PricingResult, flat: PricingResult | None) -> dict[str, go.Figure]:
    """By title."""
    runs = {"this run": result} | ({} if flat is None or flat is result else {"flat tariff": flat})
    voltages = {
        f"{side}, {name}": pd.concat([getattr(grid.vm_pu, pick)(axis=1) for grid in run.grids.values()], axis=1).agg(
            pick, axis=1
        )
        for name, run in runs.items()
        for side, pick in (("lowest", "min"), ("highest", "max"))
    }
    loading = _lines(result, {name: highest_loading(net, run) for name, run in runs.items()}, "%", ".1f")
    band, limits = _lines(result, voltages, "pu", ".3f"), bus_limits(net)
    if len(fed := limits.drop(net.ext_grid["bus"])):  # a source's band is often just its set point
        limits = fed
    for limit in (limits["min_vm_pu"].max(), limits["max_vm_pu"].min()):
        band.add_hline(limit, line=LIMIT)
    return {
        "Tariffs of the DSO": _by_station(result, result.tariff),
        "Prices of the operators": _by_station(result, result.price),
        "Charging load": _loads(result, flat),
        "Highest loading, in % of the element's own limit": loading.add_hline(100, line=LIMIT),
        "Voltages, and their tightest limits": band,
        "Profits along the search": _history(result),
    }


def percent_of_limit(net: Net, result: PricingResult, element: str) -> pd.DataFrame:
    """Period x index, in the worst scenario."""
    percent = pd.concat([getattr(grid, f"{element}_loading_percent") for grid in result.grids.values()])
    return 100 * percent.groupby(level=0).max() / max_loading(net[element], element)


def highest_loading(net: Net, result: PricingResult) -> pd.Series:
    return pd.concat([percent_of_limit(net, result, own) for own in ("line", "trafo", "trafo3w")], axis=1).max(axis=1)


def chart(traces: list[Any], x_title: str, unit: str, digits: str) -> go.Figure:
    axis = {"automargin": True, "fixedrange": True, "gridcolor": "#e6eaf0", "zeroline": False}
    return go.Figure(traces, base_layout()).update_layout(
        hovermode="x unified",
        showlegend=len(traces) <= 16,
        xaxis=axis | {"title": x_title, "type": "category", "nticks": 7, "tickangle": 0, "showgrid": False},
        yaxis=axis | {"title": unit, "hoverformat": digits},
    )


def _periods(result: PricingResult) -> tuple[list[str], str]:
    if result.time is None:
        return list(map(str, result.tariff.index)), "period"
    return clock_labels(result.time), "time"


def _line(x: list[str], values: pd.Series, name: str, **style: Any) -> go.Scatter:
    mode = "lines" if len(x) > 8 else "lines+markers"
    return go.Scatter(x=x, y=values.round(5).tolist(), name=as_text(name), mode=mode, line=style)


def _by_station(result: PricingResult, table: pd.DataFrame) -> go.Figure:
    (x, x_title), colour, traces = _periods(result), hex_colours(result), []
    for operator, stations in result.stations.groupby("operator", sort=False):
        own = table[stations.index]
        lines = own.items() if table.shape[1] <= MOST_NAMED else [(f"{operator}, mean", own.mean(axis=1))]
        for rank, (name, values) in enumerate(lines):
            traces.append(_line(x, values, name, color=colour[operator], dash=_DASHES[rank % 4], shape="hvh"))
    return chart(traces, x_title, "per MWh", ",.1f")


def _loads(result: PricingResult, flat: PricingResult | None) -> go.Figure:
    (x, x_title), colour = _periods(result), hex_colours(result)
    by_operator = result.load_mw.T.groupby(result.stations["operator"], sort=False).sum().T
    traces = [
        go.Bar(x=x, y=values.round(5).tolist(), name=as_text(name), marker_color=colour[name])
        for name, values in by_operator.items()
    ]
    if not result.draw_mw.equals(result.load_mw):
        traces.append(_line(x, result.draw_mw.sum(axis=1), "draw from the grid", color="#1c2430"))
    if flat is not None and flat is not result:
        traces.append(_line(x, flat.load_mw.sum(axis=1), "flat tariff", color="#58616e", dash="dot"))
    return chart(traces, x_title, "MW", ".3f").update_layout(barmode="stack", legend_traceorder="normal")


def _lines(result: PricingResult, lines: dict[str, pd.Series], unit: str, digits: str) -> go.Figure:
    x, x_title = _periods(result)
    styles = {False: {"color": "#1f5fa8"}, True: {"color": "#58616e", "dash": "dot"}}
    traces = [_line(x, values, name, **styles[name.endswith("flat tariff")]) for name, values in lines.items()]
    return chart(traces, x_title, unit, digits)


def _history(result: PricingResult) -> go.Figure:
    """As changes, since the DSO's profit holds all its other customers too."""
    history, x = result.history, list(map(str, result.history.index))
    change = history.select_dtypes("number") - history.select_dtypes("number").iloc[0]
    traces = [_line(x, change["dso_profit"], "DSO", color="black")]
    traces += [_line(x, change[f"profit {name}"], name, color=colour) for name, colour in hex_colours(result).items()]
    return chart(traces, "iteration", "change since the first", ",.2f")
