"""The report of a comparison: one page for the person who decides, and the details behind it."""

from __future__ import annotations

import base64
import io

import pandas as pd
from matplotlib.figure import Figure

from pp_cpts.grid.limits.words import element_name
from pp_cpts.model.elements.net import Net
from pp_cpts.planning.result import Comparison, problem_in_words, ranked, verdict_in_words
from pp_cpts.report.answer import risk_table
from pp_cpts.report.page import Card, PageTable, page_table, render_page
from pp_cpts.report.remedies import remedy_map
from pp_cpts.report.timeseries import long_run_charts

_ON_FIRST_PAGE = 8
_PARTIES = {"dso": "DSO", "operators": "operators", "drivers": "drivers", "wallbox_users": "wallbox users"}
_FIGURES = {
    "overload_h": "hours overloaded",
    "investment": "investment",
    "annuity": "annuity",
    "annual_cost": "cost a year",
    "curtailed_mwh": "curtailed, MWh",
    "network_revenue": "network revenue",
    "operator_profit": "operators' profit",
    "driver_surplus": "drivers' surplus",
}


def decision_page(net: Net, comparison: Comparison) -> bytes:
    table, is_sure = ranked(comparison.table).head(_ON_FIRST_PAGE), comparison.best_holds is not False
    doubt = [] if comparison.converged else ["Some runs have NOT converged: see the notes on the next page."]
    tone = "bad" if comparison.best is None or doubt else "good" if is_sure else "plain"
    findings = [
        Card("The problem", "plain", problem_in_words(comparison)),
        Card("The answer", tone, [*verdict_in_words(comparison), *doubt]),
    ]
    paid = comparison.who_pays.loc[table.index].dropna().drop("nothing", errors="ignore")
    paid = paid.loc[:, paid.abs().max().ge(0.5) | (paid.columns == "dso")].rename(columns=_PARTIES)
    return render_page(
        "decision.html",
        findings,
        {
            f"Today, at the mean load: {title[0].lower()}{title[1:]}": own
            for title, own in list(long_run_charts(comparison.today).items())[:2]
        },
        _tables(comparison),
        name=net.name or "Study",
        result=comparison,
        remedies=[
            {"title": _title(name), "is_best": name == comparison.best, **row}
            for name, row in table.astype(object).where(table.notna(), None).iterrows()
        ],
        n_hidden=len(comparison.table) - len(table),
        paid=page_table("", paid.rename(index=_title).rename_axis(None), digits=0),
        picture=_map(net, comparison),
    )


def _title(remedy: object) -> str:
    return str(remedy).replace("_", " ")


def _map(net: Net, comparison: Comparison) -> str:
    figure = Figure(figsize=(4.4, 3.5), layout="constrained")
    remedy_map(net, comparison, figure.add_subplot())
    figure.savefig(image := io.BytesIO(), format="svg")
    return base64.b64encode(image.getvalue()).decode()


def _tables(comparison: Comparison) -> list[PageTable]:
    measures = getattr(comparison.details.get("reinforcement"), "measures", None)
    if measures is not None:
        names = pd.Index([element_name(row) for row in measures.to_dict("records")], name="element")
        titles = {
            "action": "action",
            "parallel": "units",
            "new_type": "of type",
            "length_km": "km",
            "investment": "investment",
        }
        measures = measures[list(titles)].rename(columns=titles).set_axis(names)
    others = comparison.sensitivity.reset_index("remedy").replace({"holds": {True: "yes", False: "no"}})
    others = others.assign(remedy=others["remedy"].map(_title)).rename(columns=_FIGURES)
    figures = comparison.table[list(_FIGURES)].rename(columns=_FIGURES, index=_title)
    return [
        risk_table(comparison.risks["nothing"]),
        page_table("Reinforcement", measures, is_open=True),
        page_table("With other drivers", None if comparison.best_holds is None else others, is_open=True, digits=1),
        page_table("All figures", figures, digits=1),
        page_table("Costs", pd.Series(vars(comparison.costs), name="value").to_frame()),
        page_table("Versions", pd.Series(comparison.today.versions, name="version").to_frame()),
    ]
