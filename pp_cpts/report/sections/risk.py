"""What a replay with vehicles that come one by one has found."""

from __future__ import annotations

from pp_cpts.core.checks import counted
from pp_cpts.core.findings import as_sentence
from pp_cpts.grid.limits.words import breach_in_words, element_name
from pp_cpts.report.marks import failure_marks
from pp_cpts.report.page import Card, PageTable, Section, decimals, page_table
from pp_cpts.report.peaks import grid_violations
from pp_cpts.report.sections.limits import limits_frame
from pp_cpts.report.words import percentage, quantity, with_preposition
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.run import Run

_NOTABLE_RISK = 0.05  # beyond it the card is red, unless the study states its own max_risk
_MARKED_RISK = 0.01
_ELEMENTS_ON_CARD = 3
_STATION_HEADINGS = {
    "energy_mwh": "energy wanted, MWh",
    "curtailed_mwh": "curtailed, MWh",
    "curtailed_h": "curtailed for, h",
    "wait_min": "mean wait, min",
    "peak_mw": "highest draw, MW",
}


def risk_section(run: Run, risk: RiskResult | None, max_risk: float | None = None) -> Section:
    if risk is None:
        return Section()
    is_marked = risk.elements["probability"] >= _MARKED_RISK
    is_marked.iloc[:_ELEMENTS_ON_CARD] = True
    card = _at_risk(risk, max_risk) if risk.probability else _not_at_risk(run, risk)
    tables = [_element_table(risk), _station_table(risk)]
    return Section(cards=[card], tables=tables, marks=[*failure_marks(risk.elements[is_marked])])


def _at_risk(risk: RiskResult, max_risk: float | None) -> Card:
    paragraphs = [
        as_sentence(
            f"{element_name(row)} fails on {percentage(row['probability'])} of the days, mostly "
            f"{with_preposition(row['hours'])}. At worst, {breach_in_words(row, subject='it')}"
        )
        for row in risk.elements.head(_ELEMENTS_ON_CARD).to_dict("records")
    ]
    low, high = risk.intervals.loc["probability"]
    paragraphs.append(
        f"With vehicles coming one by one, some limit is broken on {percentage(low)} to {percentage(high)} of the "
        f"days, and for {quantity(risk.overload_h)} h over the whole study."
    )
    is_high = risk.probability > (_NOTABLE_RISK if max_risk is None else max_risk)
    title = f"The grid is at risk on {percentage(risk.probability)} of the days"
    return Card(title, "bad" if is_high else "plain", paragraphs)


def _not_at_risk(run: Run, risk: RiskResult) -> Card:
    highest = risk.intervals.at["probability", "high"]
    paragraphs = [
        f"With vehicles coming one by one, the grid kept its limits on {counted(risk.n_days, 'simulated day')}. With "
        f"95% confidence, one breaks on at most {percentage(highest)} of the days."
    ]
    if risk.curtailed_mwh:
        paragraphs.append("In the replay, each station is held to the limit on its draw.")
    if len(grid_violations(run)):
        paragraphs.append(
            "Limits do break at the mean load. A replay does not judge ramps, and draws its own vehicles."
        )
    return Card("The replay breaks no limit of the grid", "plain", paragraphs)


def _element_table(risk: RiskResult) -> PageTable:
    elements = risk.elements
    more = {
        "share of days": elements["probability"].map(percentage),
        "hours": elements["overload_h"].map(quantity),
        "mostly at": elements["hours"],
    }
    return page_table("Elements at risk", limits_frame(elements, more), is_open=True)


def _station_table(risk: RiskResult) -> PageTable:
    stations = risk.stations.rename(columns=_STATION_HEADINGS).rename_axis("station")
    forms = {_STATION_HEADINGS["wait_min"]: decimals(1)}
    return page_table("Stations in the replay", stations, forms, is_open=risk.curtailed_mwh > 0)
