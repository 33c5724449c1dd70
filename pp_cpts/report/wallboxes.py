"""Wallboxes on a report's page: what they draw, and whether their tariff makes a new peak."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pp_cpts.charging.draws import Offer
from pp_cpts.charging.wallboxes.figures import wallboxes_in_words
from pp_cpts.charging.wallboxes.load import Wallboxes
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.elements.net import Net
from pp_cpts.report.figures import chart
from pp_cpts.report.page import Card, PageTable, page_table
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.results.view import run_of

_NEW_PEAK = 1.01


class WallboxParts(NamedTuple):
    findings: list[Card]
    charts: dict[str, go.Figure]
    tables: list[PageTable]


def wallbox_parts(net: Net, result: PricingResult | TimeseriesResult) -> WallboxParts:
    if result.wallboxes.empty:
        return WallboxParts([], {}, [])
    total_kw = {"this run": 1000 * result.wallbox_mw.sum(axis=1).set_axis(result.time)}
    finding = Card("Wallboxes", "plain", wallboxes_in_words(result.figures))
    if (result.wallboxes["behaviour"] == "cheapest").any():
        total_kw["charging on arrival"], percent = _on_arrival(net, result)
        finding = _new_peak(result, total_kw, percent, finding.paragraphs)
    traces = []
    for (name, values), colour in zip(total_kw.items(), ("#1f5fa8", "#8a939f")):
        by_time = values.groupby(values.index.strftime("%H:%M")).agg(["max", "mean"]).round(2)
        for figure, word, dash in (("max", "highest", "solid"), ("mean", "mean", "dot")):
            if figure == "max" or len(by_time) < len(values):
                style = {"name": f"{word}, {name}", "mode": "lines", "line": {"color": colour, "dash": dash}}
                traces.append(go.Scatter(x=by_time.index.tolist(), y=by_time[figure].tolist(), **style))
    groups = result.wallboxes.groupby(["name", "behaviour"], sort=False)
    table = (
        groups[["energy_mwh", "unmet_mwh", "total"]].sum(min_count=1).set_axis(["MWh", "unmet, MWh", "bill"], axis=1)
    )
    table = table.assign(wallboxes=groups.size()).reset_index("behaviour").rename_axis("group")
    charts = {"Wallboxes by the time of day": chart(traces, "time", "kW", ",.1f")}
    return WallboxParts([finding], charts, [page_table("Wallboxes", table, is_open=True, digits=3)])


def _on_arrival(net: Net, result: PricingResult | TimeseriesResult) -> tuple[pd.Series, float]:
    """Their sum in kW, and the grid's highest loading, if none of them answered a price."""
    run = run_of(result, net)
    wallboxes = next(load for load in run.study.loads if isinstance(load, Wallboxes))
    with collecting_warnings():  # the run gave them
        load_mw, _ = wallboxes.without_tariffs().power_mw(run.study.horizon.clock, Offer())
    highest = 0.0
    for scenario in range(len(run.flows)):
        for periods in run.study.grid.blocks:
            snapshots = run.snapshots(periods, scenario)
            loading = snapshots.plus(wallboxes.buses, load_mw[periods]).operation().loading
            highest = max(highest, np.nanmax(loading * snapshots.case.feeder.rated["percent"].to_numpy(), initial=0))
    return pd.Series(1000 * load_mw.sum(axis=1), result.time), highest


def _new_peak(
    result: PricingResult | TimeseriesResult, total_kw: dict[str, pd.Series], before_percent: float, more: list[str]
) -> Card:
    (now_kw, before_kw), percent = total_kw.values(), result.figures["max_loading_percent"]
    is_new = percent > _NEW_PEAK * before_percent
    compared = (
        f"With cars that seek the cheapest hours, the grid's highest loading is {percent:.0f}%, and the wallboxes peak "
        f"at {now_kw.max():,.0f} kW at {now_kw.idxmax():%H:%M}. If those cars charged on arrival, it would be "
        f"{before_percent:.0f}%, and {before_kw.max():,.0f} kW at {before_kw.idxmax():%H:%M}."
    )
    title = f"The wallboxes' tariff makes {'a' if is_new else 'no'} new peak on the grid"
    return Card(title, "bad" if is_new else "good", [compared, *more])
