"""The report of a comparison: one page for the person who decides, and the details behind it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.grid.limits.words import element_name
from pp_cpts.model.elements.net import Net
from pp_cpts.planning.comparison.result import Comparison, problem_in_words, ranked, verdict_in_words
from pp_cpts.report.atlas import map_data
from pp_cpts.report.drawn import net_to_draw
from pp_cpts.report.page import Card, Form, PageTable, Section, Tone, decimals, page_table, render_page
from pp_cpts.report.remedies import remedy_marks, remedy_title
from pp_cpts.report.sections.limits import limits_section, unsupplied_clause, unsupplied_marks
from pp_cpts.report.sections.record import settings_table
from pp_cpts.report.sections.risk import risk_section
from pp_cpts.report.words import key_in_words, money
from pp_cpts.simulate.results.view import run_of

_REMEDIES_ON_FIRST_PAGE = 8
_LEAST_PAYMENT = 0.5  # a party that never pays this much gets no column
_HEADINGS = {
    "overload_h": "hours overloaded",
    "investment": "investment",
    "annuity": "annuity",
    "annual_cost": "cost a year",
    "curtailed_mwh": "curtailed, MWh",
    "network_revenue": "network revenue",
    "operator_profit": "operators' profit",
    "driver_surplus": "drivers' surplus",
}
_FORMS: dict[str, Form] = {heading: money for key, heading in _HEADINGS.items() if not key.endswith(("_h", "_mwh"))}
_MEASURE_HEADINGS = {
    "action": "action",
    "parallel": "units",
    "new_type": "of type",
    "length_km": "km",
    "investment": "investment",
}


def decision_page(net: Net, comparison: Comparison) -> bytes:
    today = run_of(comparison.today)
    limits = limits_section(today)
    risk = risk_section(today, comparison.risks["nothing"])
    # The first page has its own two cards, so the shared sections give only their charts and tables.
    content = Section(charts=limits.charts, tables=[*risk.tables, *_tables(comparison), *limits.tables])
    shown = ranked(comparison.table).head(_REMEDIES_ON_FIRST_PAGE)
    marks = [*remedy_marks(comparison), *unsupplied_marks(today)]
    unsupplied = unsupplied_clause(today)
    days = counted(len(comparison.today.days), "day")
    return render_page(
        content,
        map_data(today, net_to_draw(net, comparison.today), marks, zooms_to_marks=True),
        title=f"{net.name or 'Study'}: what to do about the charging load",
        scope=f"Money is in the study's currency. Hours and energy are over {days}.",
        messages=comparison.messages,
        template="decision.html",
        decision=[_problem_card(comparison, unsupplied), _answer_card(comparison, is_whole_net=not unsupplied)],
        remedies=_remedy_rows(shown, comparison.best),
        n_hidden=len(comparison.table) - len(shown),
        paid=_payment_table(comparison.who_pays.loc[shown.index]),
        assumptions=comparison.assumptions,
    )


def _problem_card(comparison: Comparison, unsupplied: str) -> Card:
    paragraphs = problem_in_words(comparison)
    if unsupplied:
        paragraphs.append(f"In that time {unsupplied}, and all figures leave that load out.")
    if not comparison.today.days["audited"].any():
        paragraphs.append("Today's run had no audit.")
    return Card("The problem", "bad" if unsupplied else "plain", paragraphs)


def _answer_card(comparison: Comparison, *, is_whole_net: bool) -> Card:
    paragraphs = verdict_in_words(comparison)
    tone: Tone = "plain" if comparison.best_holds is False or not is_whole_net else "good"
    if not comparison.converged:
        paragraphs.append("Some runs have NOT converged: see the notes on the next page.")
    if comparison.best is None or not comparison.converged:
        tone = "bad"
    return Card("The answer", tone, paragraphs)


def _remedy_rows(table: pd.DataFrame, best: str | None) -> list[dict[str, Any]]:
    """Give the template a row for each remedy, with None for what is not known."""
    rows = table.astype(object).where(table.notna(), None)
    return [{"title": remedy_title(name), "is_best": name == best, **row} for name, row in rows.iterrows()]


def _payment_table(who_pays: pd.DataFrame) -> PageTable:
    paid = who_pays.dropna().drop("nothing", errors="ignore")
    is_shown = (paid.abs().max() >= _LEAST_PAYMENT) | (paid.columns == "dso")
    paid = paid.loc[:, is_shown].rename(index=remedy_title, columns=key_in_words).rename_axis(None)
    return page_table("", paid, decimals(0))


def _tables(comparison: Comparison) -> list[PageTable]:
    tables = []
    if "reinforcement" in comparison.details:
        measures = comparison.details["reinforcement"].measures
        names = pd.Index([element_name(row) for row in measures.to_dict("records")], name="element")
        measures = measures[list(_MEASURE_HEADINGS)].rename(columns=_MEASURE_HEADINGS).set_axis(names)
        tables.append(page_table("Reinforcement", measures, _FORMS, is_open=True))
    if comparison.best_holds is not None:
        others = comparison.sensitivity.reset_index("remedy")
        holds = others["holds"].map({True: "yes", False: "no"})
        others = others.assign(remedy=others["remedy"].map(remedy_title), holds=holds).rename(columns=_HEADINGS)
        tables.append(page_table("With other drivers", others, _FORMS, is_open=True))
    figures = comparison.table[list(_HEADINGS)].rename(columns=_HEADINGS, index=remedy_title)
    return [
        *tables,
        page_table("All figures", figures, _FORMS),
        settings_table("Costs and versions", vars(comparison.costs), comparison.today.versions),
    ]
