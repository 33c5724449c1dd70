"""The result of a comparison of remedies, and its problem and verdict in words."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.grid.limits.words import element_name
from pp_cpts.planning.costs import Costs
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult

AS_GIVEN = "as given"  # the study's own drivers, beside more and less responsive ones
_TITLES = {
    "nothing": "doing nothing",
    "reinforcement": "reinforcement",
    "flexible_connection": "a flexible connection",
    "battery": "a battery",
    "time_of_use": "a time-of-use tariff",
    "dimming": "dimming",
}
_PRINTED_FIGURES = {
    "overload_h": "{:,.2f}",
    "investment": "{:,.0f}",
    "annual_cost": "{:z,.0f}",
    "curtailed_mwh": "{:,.2f}",
}
_LINE_LENGTH = 110
_NOTABLE_WELFARE = 0.1  # as a share of the annuity
_ROUNDS_TO_NOTHING = 0.5  # of money, which is shown without decimals


@dataclass(eq=False, repr=False)
class Comparison:
    """The remedies for an overload, side by side.

    Attributes
    ----------
    table
        By remedy: investment and annual_cost; over the horizon overload_h, curtailed_mwh, network_revenue,
        operator_profit and driver_surplus; the annuity within annual_cost; whether it holds,
        its measure in words, and the reason if it fails.
    best
        The cheapest remedy whose overload_h is at most `tolerance_h`, or None.
    years
        The horizon's length.
    who_pays
        Remedy x party: each one's part of annual_cost.
    sensitivity, best_holds
        The table's first figures for more and for less responsive drivers too, and whether `best` is theirs as well.
    details
        By remedy: the `ReinforcementPlan`, the flexible stations, the batteries, the `Tariff`, and the dimmed periods.
    risks
        By remedy: the replay that judged it.
    today
        The run without any remedy.
    is_finished
        False if Ctrl-C or a lost worker left a remedy out.
    """

    table: pd.DataFrame
    best: str | None
    tolerance_h: float
    years: float
    who_pays: pd.DataFrame
    sensitivity: pd.DataFrame
    details: dict[str, Any]
    risks: dict[str, RiskResult]
    today: TimeseriesResult
    costs: Costs
    assumptions: list[str]
    converged: bool
    messages: list[str]
    runtime_s: float
    is_finished: bool = True

    @property
    def best_by_drivers(self) -> dict[str, str | None]:
        """The cheapest remedy that holds, for each kind of drivers."""
        by_drivers = self.sensitivity.groupby(level=0, sort=False)
        return {drivers: cheapest(table.droplevel(0)) for drivers, table in by_drivers}

    @property
    def best_holds(self) -> bool | None:
        """Whether all kinds of drivers lead to the same choice, or None if no other drivers were tried."""
        winners = list(self.best_by_drivers.values())
        return all(winner == self.best for winner in winners) if len(winners) > 1 else None

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.table)} remedies, best={self.best!r}>"

    def summary(self) -> str:
        """Describe the comparison in a text to print."""
        table = ranked(self.table)
        formatters = {column: form.format for column, form in _PRINTED_FIGURES.items()}
        figures = table[list(formatters)].rename_axis(None).to_string(formatters=formatters, na_rep="")
        opening = [*problem_in_words(self), *verdict_in_words(self)]
        closing = []
        for name, measure, reason in zip(table.index, table["measure"], table["reason"]):
            sentences = [f"{measure}." if measure else "", reason]
            if any(sentences):
                closing.append(f"- {name}: {' '.join(filter(None, sentences))}")
        for message in self.messages:
            closing += ["", f"Note: {message}"]
        return "\n".join([*_wrapped(opening), "", figures, "", *_wrapped(closing)])


def _wrapped(paragraphs: list[str]) -> list[str]:
    return [textwrap.fill(paragraph, _LINE_LENGTH) for paragraph in paragraphs]


def cheapest(table: pd.DataFrame) -> str | None:
    """Name the cheapest remedy that holds. Among equals, the earlier row wins."""
    costs = _costs_of_holding(table).round(2)
    return str(costs.idxmin()) if len(costs) else None


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Sort the remedies by their cost, those that hold first."""
    return table.sort_values(["holds", "annual_cost"], ascending=[False, True], kind="stable")


def title_of(remedy: str | None) -> str:
    return "none" if remedy is None else _TITLES.get(remedy, f"“{remedy}”")


def problem_in_words(comparison: Comparison) -> list[str]:
    """Tell how often, where and when the grid breaks a limit without any remedy."""
    risk = comparison.risks["nothing"]
    today = comparison.today
    span = f"{counted(len(today.days), 'day')} from {today.time[0]:%d %B %Y}"
    if risk.elements.empty:
        return [f"With vehicles coming one by one, no limit was broken in {risk.runs:,} replays of {span}."]

    low_h, high_h = risk.intervals.loc["overload_h"]
    form = ",.1f" if low_h >= 1 else ".2f"
    how_long = f"{risk.overload_h:{form}} h ({low_h:{form}} to {high_h:{form}})"
    worst = risk.elements.iloc[0].to_dict()
    what = "the power flow" if worst["limit"] == "power_flow" else element_name(worst)
    how_far_by_limit = {
        "max_loading_percent": f", up to {worst['value']:.0f}%",
        "min_vm_pu": f", down to {worst['value']:.3f} pu",
    }
    how_far = how_far_by_limit.get(worst["limit"], "")
    others = f" In all, {len(risk.elements)} limits are at risk." if len(risk.elements) > 1 else ""
    return [
        f"In {span}, the grid breaks a limit for {how_long}, on {risk.probability:.1%} of the days. "
        f"Most often {what} fails, at {worst['hours']}{how_far}.{others}"
    ]


def verdict_in_words(comparison: Comparison) -> list[str]:
    """Tell which remedy is the cheapest, what its cost is made of, and whether other drivers change the choice."""
    table = ranked(comparison.table)
    aim = f"the overload within {comparison.tolerance_h / comparison.years:.3g} h a year"
    if comparison.best is None:
        sentences = [f"No remedy keeps {aim}. The nearest is {title_of(table['overload_h'].idxmin())}."]
    else:
        sentences = _on_the_winner(table, comparison.best, aim)
    return [" ".join([*sentences, *_on_other_drivers(comparison)])]


def _costs_of_holding(table: pd.DataFrame) -> pd.Series:
    return table["annual_cost"][table["holds"]]


def _on_the_winner(table: pd.DataFrame, best: str, aim: str) -> list[str]:
    cost = table.at[best, "annual_cost"]
    verb = "saves" if cost <= -_ROUNDS_TO_NOTHING else "costs"
    sentences = [f"The cheapest way to keep {aim} is {title_of(best)}. It {verb} {abs(cost):,.0f} a year."]

    annuity = table.at[best, "annuity"]
    welfare_lost = cost - annuity
    if annuity and abs(welfare_lost) > _NOTABLE_WELFARE * annuity:
        if welfare_lost > 0:
            rest = f"plus {welfare_lost:,.0f} of welfare lost"
        elif best == "reinforcement":
            rest = f"less {-welfare_lost:,.0f} saved in the grid's losses"
        else:
            rest = f"less {-welfare_lost:,.0f} of welfare gained"
        sentences.append(f"That is an annuity of {annuity:,.0f}, {rest}.")

    other_costs = _costs_of_holding(table).drop(best)
    if best != "nothing" and len(other_costs):
        sentences.append(f"Next comes {title_of(other_costs.index[0])}, at {other_costs.iloc[0]:z,.0f}.")
    return sentences


def _on_other_drivers(comparison: Comparison) -> list[str]:
    winners = {drivers: best for drivers, best in comparison.best_by_drivers.items() if drivers != AS_GIVEN}
    if not winners:
        return []
    if comparison.best_holds:
        return [f"The choice holds for {' and for '.join(winners)} drivers too."]
    parts = [f"for {drivers} drivers the best is {title_of(best)}" for drivers, best in winners.items()]
    return [f"The choice depends on the drivers: {', and '.join(parts)}."]
