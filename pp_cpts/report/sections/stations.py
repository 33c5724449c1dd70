"""The stations: their load and prices, their equipment, and what limits on their draw curtail."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pp_cpts.core.checks import Bools, Floats, counted
from pp_cpts.report.marks import CURTAILED, Mark
from pp_cpts.report.page import Card, PageTable, Section, decimals, page_table
from pp_cpts.report.page_charts import GREY, INK, DayAxis, chart, hex_colours, legend_labels, rounded
from pp_cpts.report.peaks import all_violations
from pp_cpts.report.style import MOST_NAMED
from pp_cpts.report.words import moment, percentage, quantity
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.run import Run

_DASHES = ("solid", "dash", "dot", "dashdot")
_STATIONS_ON_CARD = 3
_LEAST_CURTAILED_MWH = 1e-6  # less is rounding
_NOTABLE_CURTAILMENT = 0.01  # of the energy wanted; beyond it the card is red


def stations_section(run: Run, risk: RiskResult | None = None, flat: Run | None = None) -> Section:
    """Describe a run's stations. `flat` is the same study under the flat tariff, to compare with."""
    if not len(run.study.stations):
        return Section()
    axis = DayAxis.of(run)
    charts = {}
    if has_price(run).any():
        charts[f"Tariffs of the DSO{axis.suffix}"] = _price_chart(run, axis, run.charging.tariff)
        charts[f"Prices of the operators{axis.suffix}"] = _price_chart(run, axis, run.charging.price)
    charts[f"Load of the stations{axis.suffix}"] = _load_chart(run, axis, flat)
    tables = [_draw_limit_table(run), _equipment_table(run)]
    return Section.joined(_curtailment(run, risk), Section(charts=charts, tables=tables))


def has_price(run: Run) -> Bools:
    """Tell which stations have known prices. A declared one has none, and neither has any in a dispatch."""
    return np.count_nonzero(np.nan_to_num(run.charging.price), axis=0) > 0


def _price_chart(run: Run, axis: DayAxis, per_mwh: Floats) -> go.Figure:
    """Draw a line for each station, or with many of them each operator's mean."""
    operators = run.study.stations.table["operator"]
    colours = hex_colours(operators.unique())
    table = run.study.stations.frame(per_mwh).dropna(axis=1, how="all")
    operators = operators[table.columns]
    suffix = ""
    if len(operators) > MOST_NAMED:
        table = table.T.groupby(operators, sort=False).mean().T
        operators = table.columns.to_series()
        suffix = ", mean"
    labels = legend_labels(table.columns)
    rank = operators.groupby(operators).cumcount()
    traces = []
    for name, values in table.items():
        style = {"color": colours[operators[name]], "dash": _DASHES[rank[name] % len(_DASHES)], "shape": "hvh"}
        traces.append(axis.line(values, labels[name] + suffix, **style))
    return chart(traces, axis.title, "per MWh", ",.1f")


def _load_chart(run: Run, axis: DayAxis, flat: Run | None) -> go.Figure:
    charging = run.charging
    operators = run.study.stations.table["operator"]
    by_operator = run.study.stations.frame(charging.load_mw[axis.periods]).T.groupby(operators, sort=False).sum().T
    colours = hex_colours(by_operator.columns)
    labels = legend_labels(by_operator.columns)
    traces = [
        go.Bar(x=axis.labels, y=rounded(load_mw), name=labels[name], marker_color=colours[name])
        for name, load_mw in by_operator.items()
    ]
    curtailed_mw = charging.curtailed_mw[axis.periods].sum(axis=1)
    if curtailed_mw.any():
        traces.append(go.Bar(x=axis.labels, y=rounded(curtailed_mw), name="curtailed", marker_color="#cfd5dd"))
    if not np.allclose(charging.draw_mw, charging.load_mw):
        traces.append(axis.line(charging.draw_mw.sum(axis=1), "draw from the grid", color=INK))
    if flat is not None:
        traces.append(axis.line(flat.charging.load_mw.sum(axis=1), "flat tariff", color=GREY, dash="dot"))
    return chart(traces, axis.title, "MW", ".3f").update_layout(barmode="stack", legend_traceorder="normal")


def _beyond_limit_mwh(run: Run) -> pd.Series:
    """Sum by station what drivers want beyond its limit. A long run curtails that, and a day lists it as broken."""
    stations = run.study.stations
    violations = all_violations(run).query("element == 'evcs'").drop_duplicates(["index", "period"])
    excess_mw = violations.groupby("index")["excess"].sum().reindex(stations.rows, fill_value=0.0).to_numpy()
    return pd.Series(run.study.horizon.period_h * (run.charging.curtailed_mw.sum(axis=0) + excess_mw), stations.names)


def _curtailment(run: Run, risk: RiskResult | None) -> Section:
    """Say what limits on the draw curtail, by the replay if there is one, and mark those stations."""
    at_mean_mwh = _beyond_limit_mwh(run)
    by_station_mwh = at_mean_mwh
    curtailed_mwh = at_mean_mwh.sum()
    wanted_mwh = run.study.horizon.period_h * (run.charging.load_mw + run.charging.curtailed_mw).sum()
    paragraphs = []
    if curtailed_mwh > _LEAST_CURTAILED_MWH:
        paragraphs.append(f"At the mean load, {_part_in_words(curtailed_mwh, wanted_mwh)} lie beyond the limits.")
    if risk is not None and risk.curtailed_mwh > _LEAST_CURTAILED_MWH:
        by_station_mwh = risk.stations.get("curtailed_mwh", at_mean_mwh)
        curtailed_mwh = risk.curtailed_mwh
        wanted_mwh = risk.energy_mwh
        paragraphs.insert(0, f"With vehicles coming one by one, {_part_in_words(curtailed_mwh, wanted_mwh)} are lost.")
    if not paragraphs:
        return Section()

    curtailed = by_station_mwh[by_station_mwh > _LEAST_CURTAILED_MWH].sort_values(ascending=False, kind="stable")
    if len(curtailed):
        parts = [f"{quantity(lost_mwh)} MWh at {name}" for name, lost_mwh in curtailed.head(_STATIONS_ON_CARD).items()]
        if len(curtailed) > _STATIONS_ON_CARD:
            parts.append(f"the rest at {counted(len(curtailed) - _STATIONS_ON_CARD, 'more station')}")
        paragraphs[0] += f" That is {', '.join(parts)}."
    share = curtailed_mwh / wanted_mwh
    is_bad = share > _NOTABLE_CURTAILMENT or (all_violations(run)["element"] == "evcs").any()
    title = f"Limits on the stations' draw curtail {percentage(share)} of the energy"
    row_of = dict(zip(run.study.stations.names, run.study.stations.rows))
    return Section(
        cards=[Card(title, "bad" if is_bad else "plain", paragraphs)],
        marks=[
            Mark("evcs", row_of[name], f"{quantity(lost_mwh)} MWh curtailed at {name}", CURTAILED, shows_label=False)
            for name, lost_mwh in curtailed.items()
        ],
    )


def _part_in_words(part_mwh: float, wanted_mwh: float) -> str:
    return f"{quantity(part_mwh)} of the {quantity(wanted_mwh)} MWh that drivers want"


def _draw_limit_table(run: Run) -> PageTable:
    """Show each limited station in its tightest period, which is the one with the least room under its limit."""
    limit_mw = run.study.grid.equipment.max_draw_mw
    draw_mw = run.charging.draw_mw
    room_mw = limit_mw - draw_mw - run.charging.curtailed_mw
    tightest = room_mw.argmin(axis=0)
    stations = np.arange(draw_mw.shape[1])
    columns = {
        "tightest at": [moment(run.study.horizon, period) for period in tightest],
        "limit then, MW": limit_mw[tightest, stations],
        "draw then, MW": draw_mw[tightest, stations],
        "lowest limit, MW": limit_mw.min(axis=0),
        "highest draw, MW": draw_mw.max(axis=0),
    }
    table = pd.DataFrame(columns, run.study.stations.names.rename("station"))
    return page_table("Limits on the draw", table[np.isfinite(limit_mw).any(axis=0)], decimals(3), is_open=True)


def _equipment_table(run: Run) -> PageTable:
    stations = run.study.stations
    pv_mw = run.study.grid.equipment.pv_mw.max(axis=0)
    columns = {
        "highest draw, MW": run.charging.draw_mw.max(axis=0),
        "battery, MW": stations["battery_mw"],
        "battery, MWh": stations["battery_mwh"],
        "of which used": run.charging.battery_mwh.max(axis=0),
        "PV, MW": pv_mw,
    }
    table = pd.DataFrame(columns, stations.names.rename("station"))
    return page_table("Batteries and PV", table[(stations["battery_mw"] > 0) | (pv_mw > 0)], decimals(3), is_open=True)
