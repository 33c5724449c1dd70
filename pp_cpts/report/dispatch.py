"""The page of a dispatch, which has a grid and a given load, but no market."""

from __future__ import annotations

import pandas as pd

from pp_cpts.core.clock.labels import by_clock
from pp_cpts.model.elements.net import Net
from pp_cpts.report.atlas import map_data
from pp_cpts.report.page import Card, PageTable, Section, decimals, render_page, wide_tables
from pp_cpts.report.page_charts import BLUE, GREY, DayAxis, chart
from pp_cpts.report.sections.limits import limits_section
from pp_cpts.report.sections.record import figure_tables, scope_in_words, settings_table
from pp_cpts.report.sections.risk import risk_section
from pp_cpts.report.sections.stations import stations_section
from pp_cpts.report.sections.wallboxes import wallboxes_section
from pp_cpts.report.words import money, quantity
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.run import Run

_SAME_COST_SHARE = 1e-4  # within which the cost and its bound differ only by the solver's accuracy


def dispatch_page(net: Net, result: GridResult) -> bytes:
    run = run_of(result, net)
    risk = getattr(result, "risk", None)  # the user may have added one
    content = Section.joined(
        limits_section(run, ac_agrees=result.exact),
        risk_section(run, risk),
        _dispatch_section(run, result),
        stations_section(run, risk),
        wallboxes_section(run),
        Section(tables=_record_tables(run, result)),
    )
    return render_page(
        content,
        map_data(run, net, content.marks),
        title=f"{net.name or 'Study'}: the cheapest dispatch",
        scope=scope_in_words(run),
        messages=run.findings.messages,
    )


def _dispatch_section(run: Run, result: GridResult) -> Section:
    axis = DayAxis.of(run)
    (flows,) = run.flows
    powers = [axis.line(flows.import_mw, "import", color=BLUE), axis.line(flows.loss_mw, "losses", color=GREY)]
    dlmps = [
        axis.line(result.dlmp.max(axis=1), "dearest bus", color=BLUE),
        axis.line(result.dlmp.min(axis=1), "cheapest bus", color=GREY),
    ]
    charts = {
        "Import and losses": chart(powers, axis.title, "MW", ".3f"),
        "The cost of one more MWh": chart(dlmps, axis.title, "per MWh", ",.1f"),
    }
    unit_mw = flows.tables["unit_mw"]
    unit_names = [f"{element.replace('ext_grid', 'source')} {index}" for element, index in unit_mw.columns]
    tables = [
        *wide_tables("Dispatch in MW", _by_period(unit_mw.set_axis(unit_names, axis=1), result), decimals(3)),
        *wide_tables("Load of the stations in MW", _by_period(result.load_mw, result), decimals(3)),
    ]
    return Section([_cost_card(result)], charts, tables)


def _by_period(table: pd.DataFrame, result: GridResult) -> pd.DataFrame:
    return by_clock(table.rename_axis("period"), result.time)


def _cost_card(result: GridResult) -> Card:
    peak_mw = result.import_mw.sum(axis=1).max()
    loss_mwh = result.period_h * result.loss_mw.sum()
    paragraphs = [
        f"Generation and purchases cost {money(result.cost)}. The import peaks at {quantity(peak_mw)} MW, and the "
        f"grid loses {quantity(loss_mwh)} MWh."
    ]
    if result.ac_feasible and result.cost - result.cost_bound > _SAME_COST_SHARE * abs(result.cost):
        paragraphs.append(f"A cheaper dispatch may exist, but none under {money(result.cost_bound)}.")
    if result.dlmp_holds_penalty.any():
        paragraphs.append("Where a limit is broken, the cost of one more MWh holds a penalty, and is no real price.")
    return Card("The dispatch", "plain", paragraphs)


def _record_tables(run: Run, result: GridResult) -> list[PageTable]:
    figures = result.figures.to_frame("value")
    if result.ac_feasible:  # otherwise it bounds nothing
        figures.loc["cost_bound"] = result.cost_bound
    settings = {"scenario": result.scenario, "solver": result.solver}
    return [*figure_tables(run, "All figures", figures), settings_table("Settings", settings, versions={})]
