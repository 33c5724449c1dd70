"""The report of a long run."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pp_cpts.core.clock.labels import clock_labels
from pp_cpts.grid.limits.utilisation import worst_by_limit
from pp_cpts.grid.limits.words import LIMITS_IN_WORDS, element_name
from pp_cpts.market.contracts import is_network_tariff, tariff_in_words
from pp_cpts.report.answer import network_company_in_words, risk_findings, risk_table
from pp_cpts.report.figures import LIMIT, as_text, chart
from pp_cpts.report.page import Card, PageTable, page_table, render_page
from pp_cpts.report.wallboxes import wallbox_parts
from pp_cpts.simulate.results.timeseries import TimeseriesResult, grid_in_words
from pp_cpts.simulate.results.view import run_of

_CURVE_POINTS, _CURVES = 300, 3
_LOADING_COLOURS = [
    (0, "#f4f8f4"),
    (0.4, "#a8cfa8"),
    (0.65, "#f1d35c"),
    (0.833, "#ef7d00"),
    (0.834, "#d01515"),
    (1, "#5c0000"),
]


def timeseries_page(result: TimeseriesResult, name: str) -> bytes:
    parked = wallbox_parts(run_of(result).study.net if len(result.wallboxes) else None, result)
    parts = (
        [*parked.findings, *_findings(result)],
        parked.charts | long_run_charts(result),
        [*parked.tables, *_tables(result)],
    )
    return render_page("timeseries.html", *parts, name=name, result=result)


def _findings(result: TimeseriesResult) -> list[Card]:
    figures, (verdict, *lines) = result.figures, grid_in_words(result)
    paragraphs = [f"{text[0].upper()}{text[1:]}" for text in (line.removeprefix("- ") for line in lines)]
    if result.violations.empty:
        findings = [Card("The grid holds at the mean load", "good", paragraphs)]
    else:
        findings = [Card("The grid does not hold", "bad", [verdict.replace("Grid: at", "At"), *paragraphs])]
    findings += risk_findings(result.risk)
    audited = f"{result.days['audited'].sum()} of the days got the full audit, the worst among them."
    if result.converged:
        findings.append(Card("Every day is solved", "good", [audited]))
    else:
        findings.append(Card("The run has not converged", "bad", ["The notes below say why."]))
    if len(result.operator_profit):
        sold = f"Drivers charge {figures['energy_mwh']:,.0f} MWh at a mean price of {figures['mean_price']:,.0f}."
        if figures["curtailed_mwh"]:
            sold += f" Limits on the draw curtail {figures['curtailed_mwh']:,.1f} MWh."
        money = [
            f"The stations' bills bring the DSO {figures['network_revenue']:,.0f}, and their operators earn "
            f"{figures['operator_profit']:,.0f}."
        ]
        if is_network_tariff(result.settings["tariff"]):
            money = network_company_in_words(figures, result.bills)
        findings.append(Card("Charging and money", "plain", [sold, *money]))
    return findings


def long_run_charts(result: TimeseriesResult) -> dict[str, go.Figure]:
    worst = result.days["max_loading_percent"].fillna(0).idxmax()
    periods = np.flatnonzero(result.time.tz_localize(None).normalize() == worst)
    fullest, labels = _fullest(result), clock_labels(result.time[periods])
    on_day = [go.Scatter(x=labels, y=own.iloc[periods].round(2).tolist(), name=name) for name, own in fullest.items()]
    charging = {"stations": result.draw_mw, "wallboxes": result.wallbox_mw}
    powers = {"import": result.import_mw} | {name: own.sum(axis=1) for name, own in charging.items() if own.size}
    voltages = {"lowest": result.vm_pu.min(axis=1), "highest": result.vm_pu.max(axis=1)}
    return {
        "Highest loading by day and hour": _heat_map(result.max_loading_percent),
        f"The worst day, {worst:%A, %d %B %Y}": chart(on_day, "time", "%", ".1f").add_hline(100, line=LIMIT),
        "Duration of loading": _durations(fullest, result.period_h, "%").add_hline(100, line=LIMIT),
        "Duration of power": _durations(powers, result.period_h, "MW"),
        "Duration of voltage": _durations(voltages, result.period_h, "pu"),
    }


def _fullest(result: TimeseriesResult) -> dict[str, pd.Series]:
    names, tops = result.violations.set_index(["element", "index"])["name"].to_dict(), {}
    for element in ("line", "trafo", "trafo3w"):
        table = getattr(result, f"{element}_loading_percent")
        for index in table.max().nlargest(_CURVES).index:
            row = {"element": element, "index": index, "name": names.get((element, index), "")}
            tops[as_text(element_name(row), 48)] = table[index]
    return dict(sorted(tops.items(), key=lambda item: -item[1].max())[:_CURVES])


def _heat_map(percent: pd.Series) -> go.Figure:
    table = percent.groupby([percent.index.hour, percent.index.strftime("%Y-%m-%d")]).max().unstack().round(1)
    cells = go.Heatmap(
        x=table.columns.tolist(),
        y=table.index.tolist(),
        z=table.to_numpy().tolist(),
        zmin=0,
        zmax=120,
        colorscale=_LOADING_COLOURS,
        colorbar={"title": "%", "thickness": 10},
        hovertemplate="%{x|%a %d %b}, %{y}:00<br>%{z}%<extra></extra>",
    )
    figure = chart([cells], "", "hour of the day", ".0f").update_layout(hovermode="closest", showlegend=False)
    return figure.update_xaxes(type="date", nticks=5, tickformat="%d %b").update_yaxes(autorange="reversed", dtick=6)


def _durations(series: dict[str, pd.Series], period_h: float, unit: str) -> go.Figure:
    """On a logarithmic axis, since the few worst hours decide."""
    traces = []
    for name, values in series.items():
        ordered = values.dropna().sort_values(ascending=name == "lowest").to_numpy()
        ranks = np.unique(np.geomspace(1, max(len(ordered), 1), _CURVE_POINTS).round().astype(int))[: len(ordered)]
        traces.append(
            go.Scatter(x=(period_h * ranks).tolist(), y=ordered[ranks - 1].round(4).tolist(), name=name, mode="lines")
        )
    return chart(traces, "hours beyond this value", unit, ".4g").update_xaxes(type="log", dtick=1)


def _tables(result: TimeseriesResult) -> list[PageTable]:
    worst = worst_by_limit(result.violations, result.period_h)
    overloads = pd.DataFrame(
        {
            "hours": worst["hours"],
            "worst": worst["value"],
            "limit": worst["bound"],
            "of": worst["limit"].map(lambda limit: LIMITS_IN_WORDS.get(limit, limit)),
            "when": worst["time"].dt.strftime("%d %b %Y %H:%M"),
        }
    ).set_axis(pd.Index([element_name(row) for row in worst.to_dict("records")], name="element"))
    days = result.days.sort_values(["overload_h", "max_loading_percent"], ascending=False).head(10)
    days = days[["overload_h", "max_loading_percent", "min_vm_pu", "energy_mwh"]].set_axis(
        days.index.strftime("%a %d %b %Y")
    )
    settings = result.settings | {"tariff": tariff_in_words(result.settings["tariff"])} | result.versions
    return [
        page_table("Overloaded elements", overloads, is_open=True, digits=3),
        risk_table(result.risk),
        page_table("Bills", result.bills, is_open=True, digits=0),
        page_table(
            "The worst days",
            days.set_axis(["hours overloaded", "loading, %", "lowest voltage, pu", "charged, MWh"], axis=1),
            digits=3,
        ),
        page_table("Stations", result.stations.astype({"road_node": str})),
        page_table("All figures", result.figures.to_frame()),
        page_table("Settings and versions", pd.Series(settings, name="value").astype(str).to_frame()),
    ]
