"""The page of a day's pricing game."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pp_cpts.core.clock.labels import by_clock
from pp_cpts.market.contracts import is_network_tariff, is_sheet
from pp_cpts.market.options import Options
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.report.answer import equilibrium_card, gains_card, gains_table, has_flat_tariff, tariff_card
from pp_cpts.report.atlas import map_data
from pp_cpts.report.history import payoff_table
from pp_cpts.report.page import PageTable, Section, decimals, page_table, render_page, wide_tables
from pp_cpts.report.page_charts import chart, hex_colours, legend_labels, line
from pp_cpts.report.sections.limits import limits_section
from pp_cpts.report.sections.money import bill_table, station_table
from pp_cpts.report.sections.record import figure_tables, scope_in_words, settings_table
from pp_cpts.report.sections.risk import risk_section
from pp_cpts.report.sections.stations import stations_section
from pp_cpts.report.sections.wallboxes import wallboxes_section
from pp_cpts.report.words import key_in_words, money
from pp_cpts.simulate.pricing.questions import payoff_matrix
from pp_cpts.simulate.pricing.solve import solve_pricing
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.run import Run

# Past these sizes, the payoff matrix takes longer than the run.
_MOST_PAYOFF_PRICES = 100
_MOST_PAYOFF_LINKS = 10_000


def day_page(net: Net, road: Road, result: PricingResult, flat: PricingResult | None, compare: bool) -> bytes:
    run = run_of(result, net)
    # A flat tariff is a seller's, so a network company's profit cannot be held against it.
    if flat is None and compare and not is_network_tariff(result.settings["tariff"]):
        flat = _flat_result(net, road, result)
    flat_run = None if flat is None or has_flat_tariff(result, flat) else run_of(flat, net)
    content = Section.joined(
        risk_section(run, result.risk, result.settings.get("max_risk")),
        Section(cards=[tariff_card(result), gains_card(run, result, flat)]),
        stations_section(run, result.risk, flat_run),
        limits_section(run, ac_agrees=all(grid.exact for grid in result.grids.values()), flat=flat_run),
        wallboxes_section(run),
        Section(cards=[equilibrium_card(result)], charts={"Profits along the search": _history_chart(result)}),
        Section(tables=[*_market_tables(result, flat), *(_payoff_tables(net, road, result) if compare else [])]),
        Section(tables=_record_tables(run, result, flat)),
    )
    return render_page(
        content,
        map_data(run, net, content.marks, road=road, traffic=result.traffic),
        title=f"{net.name or 'Study'}: charging tariffs",
        scope=f"A {result.settings['game']} game over {scope_in_words(run)}",
        messages=result.messages,
    )


def _flat_result(net: Net, road: Road, result: PricingResult) -> PricingResult:
    if isinstance(result.settings["tariff"], str) and result.settings["tariff"] == "flat":
        return result
    options = replace(Options(**result.settings), tariff="flat", method="gradient", solver=None, max_risk=None)
    return solve_pricing(net, road, options, interruptible=False)  # half a search would be nothing to compare with


def _history_chart(result: PricingResult) -> go.Figure:
    """Draw the profits as changes since the first iteration, since the DSO's holds all its other customers too."""
    figures = result.history.select_dtypes("number")
    change = figures - figures.iloc[0]
    iterations = [str(iteration) for iteration in change.index]
    labels = legend_labels(result.operator_profit.index)
    traces = [line(iterations, change["dso_profit"], "DSO", color="black")]
    colour_of = hex_colours(result.stations["operator"].unique())
    for name, label in labels.items():
        traces.append(line(iterations, change[f"profit {name}"], label, color=colour_of[name]))
    return chart(traces, "iteration", "change since the first", ",.2f")


def _market_tables(result: PricingResult, flat: PricingResult | None) -> list[PageTable]:
    def by_period(title: str, table: pd.DataFrame, n_decimals: int, is_open: bool = False) -> list[PageTable]:
        return wide_tables(f"{title}, by period", by_clock(table, result.time), decimals(n_decimals), is_open=is_open)

    tables = [] if flat is None else [page_table("Who gains what", gains_table(result, flat), money, is_open=True)]
    tables += by_period("Tariffs per MWh", result.tariff, 2, is_open=True)
    tables += by_period("Prices per MWh", result.price.dropna(axis=1, how="all"), 2)
    tables += by_period("Load in MW", result.load_mw, 3)
    if not np.allclose(result.draw_mw, result.load_mw):
        tables += by_period("Draw from the grid in MW", result.draw_mw, 3)
    return [
        *tables,
        *by_period("Batteries in MWh", result.battery_mwh, 3),
        bill_table(result.bills, is_open=is_sheet(result.settings["tariff"])),
        page_table("Mean tariffs", result.mean_tariffs.rename(columns=key_in_words), decimals(2)),
        station_table(result.stations),
        page_table("Regret", pd.concat([result.regret, result.epsilon.rename("tolerated")], axis=1), decimals(2)),
    ]


def _payoff_tables(net: Net, road: Road, result: PricingResult) -> list[PageTable]:
    if len(result.regret) < 2 or result.settings["game"] != "competitive":
        return []
    title = "Payoffs if operators take other prices"
    if result.price.size > _MOST_PAYOFF_PRICES or len(result.traffic.links) > _MOST_PAYOFF_LINKS:
        note = "For a study of this size, pp_cpts.payoff_matrix gives them on request."
        return [PageTable(title, header=[], rows=[], note=note, is_open=False)]
    matrix = payoff_matrix(net, road, result)
    tables = wide_tables(title, payoff_table(matrix), decimals(2))
    if matrix.is_prisoners_dilemma:
        tables[-1] = tables[-1]._replace(
            note="The payoffs show a prisoner's dilemma: other prices would leave every operator better off, but each "
            "would gain by going back alone.",
            is_open=True,
        )
    return tables


def _record_tables(run: Run, result: PricingResult, flat: PricingResult | None) -> list[PageTable]:
    figures = result.figures.to_frame("this run")
    if flat is not None:
        figures["flat tariff"] = flat.figures
    tables = figure_tables(run, "All figures", figures)
    if len(result.scenarios) > 1:
        tables += figure_tables(run, "Scenarios", result.scenarios.T)
    return [*tables, settings_table("Settings and versions", result.settings, result.versions)]
