"""The page of a long run."""

from __future__ import annotations

import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.core.findings import Status
from pp_cpts.model.elements.net import Net
from pp_cpts.report.atlas import map_data
from pp_cpts.report.drawn import net_to_draw
from pp_cpts.report.page import Card, Section, render_page
from pp_cpts.report.sections.limits import limits_section
from pp_cpts.report.sections.money import bill_table, revenue_in_words, station_table
from pp_cpts.report.sections.record import figure_tables, scope_in_words, settings_table
from pp_cpts.report.sections.risk import risk_section
from pp_cpts.report.sections.stations import stations_section
from pp_cpts.report.sections.wallboxes import wallboxes_section
from pp_cpts.report.words import quantity
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.run import Run


def timeseries_page(net: Net | None, result: TimeseriesResult) -> bytes:
    """Make the page. A long run holds its own net and road, so `net` only lends it a name and coordinates."""
    run = run_of(result)
    figures = result.figures.drop("mean_price")  # here it is the energy-weighted price once more
    content = Section.joined(
        limits_section(run, ac_agrees=False if result.status == Status.AC_MISMATCH else None),
        risk_section(run, result.risk),
        wallboxes_section(run),
        stations_section(run, result.risk),
        Section(
            cards=[_audit_card(result), *_money_cards(run, result)],
            tables=[
                bill_table(result.bills, is_open=True),
                station_table(result.stations),
                *figure_tables(run, "All figures", figures.to_frame()),
                settings_table("Settings and versions", result.settings, result.versions),
            ],
        ),
    )
    return render_page(
        content,
        map_data(run, net_to_draw(net, result), content.marks, road=run.study.road),
        title=f"{getattr(net, 'name', None) or 'Study'}: {counted(len(result.days), 'day')}",
        scope=scope_in_words(run),
        messages=result.messages,
    )


def _audit_card(result: TimeseriesResult) -> Card:
    n_audited = int(result.days["audited"].sum())
    audit = f"An audit has checked {counted(n_audited, 'day')} by other means."
    if not n_audited:
        audit = "The run had no audit, so no day was checked by pandapower's power flow or by a search for regret."
    if not result.converged:
        return Card("The run has not converged", "bad", ["The notes below say why.", audit])
    if not n_audited:
        return Card("Every day is solved, but none is audited", "plain", [audit])
    return Card("Every day is solved", "good", [audit])


def _money_cards(run: Run, result: TimeseriesResult) -> list[Card]:
    figures = result.figures
    if not figures["energy_mwh"]:
        return []
    sold = [f"Drivers charge {quantity(figures['energy_mwh'])} MWh at the stations."]
    if pd.notna(figures["energy_weighted_price"]):  # declared stations have no prices
        sold.append(f"At those on the road, they pay a mean of {figures['energy_weighted_price']:,.0f} per MWh.")
    return [Card("Charging and money", "plain", [" ".join(sold), *revenue_in_words(run, figures, result.bills)])]
