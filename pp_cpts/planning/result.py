"""The answer of a comparison."""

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

AS_GIVEN = "as given"
_TITLES = {"nothing": "doing nothing", "time_of_use": "a time-of-use tariff", "reinforcement": "reinforcement"}
_TITLES |= {"flexible_connection": "a flexible connection", "battery": "a battery", "dimming": "dimming"}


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
        return {drivers: cheapest(own.droplevel(0)) for drivers, own in self.sensitivity.groupby(level=0, sort=False)}

    @property
    def best_holds(self) -> bool | None:
        """None if no other drivers were tried."""
        winners = list(self.best_by_drivers.values())
        return all(own == self.best for own in winners) if len(winners) > 1 else None

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.table)} remedies, best={self.best!r}>"

    def summary(self) -> str:
        """The comparison as text to print."""
        shown = ranked(self.table)
        figures = shown[["overload_h", "investment", "annual_cost", "curtailed_mwh"]].rename_axis(None)
        forms = dict(zip(figures, ("{:,.2f}".format, "{:,.0f}".format, "{:z,.0f}".format, "{:,.2f}".format)))
        lines = [*problem_in_words(self), *verdict_in_words(self), ""]
        after = [
            f"- {name}: {' '.join(filter(None, [row['measure'] and row['measure'] + '.', row['reason']]))}"
            for name, row in shown.iterrows()
            if row["measure"] or row["reason"]
        ]
        after += [line for message in self.messages for line in ("", f"Note: {message}")]
        wrapped = [[textwrap.fill(line, 110) for line in part] for part in (lines, after)]
        return "\n".join([*wrapped[0], figures.to_string(formatters=forms, na_rep=""), "", *wrapped[1]])


def cheapest(table: pd.DataFrame) -> str | None:
    """Of those that hold. Among equals, the earlier row."""
    costs = table["annual_cost"][table["holds"]].round(2)
    return str(costs.idxmin()) if len(costs) else None


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["holds", "annual_cost"], ascending=[False, True], kind="stable")


def title_of(remedy: str | None) -> str:
    return "none" if remedy is None else _TITLES.get(remedy, f"“{remedy}”")


def problem_in_words(comparison: Comparison) -> list[str]:
    risk, today = comparison.risks["nothing"], comparison.today
    span = f"{counted(len(today.days), 'day')} from {today.time[0]:%d %B %Y}"
    if risk.elements.empty:
        return [f"With vehicles coming one by one, no limit was broken in {risk.runs:,} replays of {span}."]
    worst, (low, high) = risk.elements.iloc[0].to_dict(), risk.intervals.loc["overload_h"]
    value = {"max_loading_percent": f", up to {worst['value']:.0f}%", "min_vm_pu": f", down to {worst['value']:.3f} pu"}
    form = ",.1f" if low >= 1 else ".2f"
    what = "the power flow" if worst["limit"] == "power_flow" else element_name(worst)
    others = f" In all, {len(risk.elements)} limits are at risk." if len(risk.elements) > 1 else ""
    return [
        f"In {span}, the grid breaks a limit for {risk.overload_h:{form}} h ({low:{form}} to {high:{form}}), on "
        f"{risk.probability:.1%} of the days. Most often {what} fails, at {worst['hours']}"
        f"{value.get(worst['limit'], '')}.{others}"
    ]


def verdict_in_words(comparison: Comparison) -> list[str]:
    table, best = ranked(comparison.table), comparison.best
    within = f"the overload within {comparison.tolerance_h / comparison.years:.3g} h a year"
    if best is None:
        sentences = [f"No remedy keeps {within}. The nearest is {title_of(table['overload_h'].idxmin())}."]
    else:
        cost = table.at[best, "annual_cost"]
        verb = "saves" if cost <= -0.5 else "costs"
        sentences = [f"The cheapest way to keep {within} is {title_of(best)}. It {verb} {abs(cost):,.0f} a year."]
        annuity, welfare = table.at[best, "annuity"], table.at[best, "annual_cost"] - table.at[best, "annuity"]
        if annuity and abs(welfare) > 0.1 * annuity:
            gain = "saved in the grid's losses" if best == "reinforcement" else "of welfare gained"
            rest = f"less {-welfare:,.0f} {gain}" if welfare < 0 else f"plus {welfare:,.0f} of welfare lost"
            sentences.append(f"That is an annuity of {annuity:,.0f}, {rest}.")
        if best != "nothing" and len(rest_costs := table["annual_cost"][table["holds"]].drop(best)):
            sentences.append(f"Next comes {title_of(rest_costs.index[0])}, at {rest_costs.iloc[0]:z,.0f}.")
    others = {drivers: own for drivers, own in comparison.best_by_drivers.items() if drivers != AS_GIVEN}
    if comparison.best_holds:
        sentences.append(f"The choice holds for {' and for '.join(others)} drivers too.")
    elif others:
        parts = [f"for {drivers} drivers the best is {title_of(own)}" for drivers, own in others.items()]
        sentences.append(f"The choice depends on the drivers: {', and '.join(parts)}.")
    return [" ".join(sentences)]
