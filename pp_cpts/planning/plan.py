"""The user's entry to reinforcement."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_cpts.core.checks import counted, is_blank
from pp_cpts.core.errors import warn
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.words import breach_in_words, element_name
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.planning.costs import Costs, checked_costs
from pp_cpts.planning.measures import HIGH_VOLTAGE_KV, Catalogue, Measure
from pp_cpts.planning.reinforcement import Checked, Reinforcer
from pp_cpts.planning.worst import LIMIT, WorstMoments, worst_moments
from pp_cpts.simulate.solving import solving

_MOST_ROUNDS, _NAMED = 8, 3
_COLUMNS = ["element", "index", "name", "action", "old_type", "new_type", "parallel", "length_km", "investment"]


@dataclass(eq=False, repr=False)
class ReinforcementPlan:
    """Lines and transformers to replace or double, none of which can be left out.

    Attributes
    ----------
    measures
        A row for each: its action, its old and new standard type, how many then lie in parallel, and its costs.
    net
        A copy of the net with them.
    uncured
        The limits that stay broken, each with its worst value.
    investment, annual_cost
        Of all measures. The latter is their annuity.
    """

    measures: pd.DataFrame
    net: Net
    uncured: pd.DataFrame
    investment: float
    annual_cost: float

    def __repr__(self) -> str:
        return f"<ReinforcementPlan: {self._in_words()}, for {self.investment:,.0f}>"

    def _in_words(self) -> str:
        lines, parts = self.measures.query("element == 'line'"), []
        if len(lines):
            parts.append(f"{counted(len(lines), 'line')} of {lines['length_km'].sum():.2f} km")
        if n_transformers := len(self.measures) - len(lines):
            parts.append(counted(n_transformers, "transformer"))
        return " and ".join(parts) or "no measure"

    def summary(self) -> str:
        """The plan as text to print."""
        total = f"Reinforce {self._in_words()}: {self.investment:,.0f}, or {self.annual_cost:,.0f} a year."
        lines = [total if len(self.measures) else "There is nothing to reinforce."]
        for row in self.measures.to_dict("records"):
            new = f"{row['parallel']} x {row['new_type'] or 'its own type'}"
            lines.append(f"- {element_name(row)}: {row['action']}, to {new}, for {row['investment']:,.0f}")
        return "\n".join([*lines, *([uncured_in_words(self)] if len(self.uncured) else [])])


def plan_reinforcement(net: Net, result: Any, costs: Costs | None = None) -> ReinforcementPlan:
    """Replace or double lines and transformers from the standard types, until the result's load keeps all limits.

    The net stays as it is. Charging, the dispatch and the taps stay as in the result.

    Parameters
    ----------
    result
        Of a day or a long run, at its mean load; or of `assess_risk`, for every window of its replay too.
    """
    check_net(net)
    with solving():
        plan = planned(net, result, checked_costs(costs), worst_moments(net, result))
    if len(plan.uncured):
        warn(uncured_in_words(plan))
    return plan


def planned(net: Net, result: Any, costs: Costs, worst: WorstMoments) -> ReinforcementPlan:
    """It plans for the worst moments, checks all others, and adds those that the plan has made the worst."""
    catalogue, light, moments = Catalogue(net, costs), scratch_copy(net), list[Snapshots]()
    light.pop("cpts_profile", None)
    measures, left = list[Measure](), pd.DataFrame(columns=[*LIMIT, "name", "bound", "value"])
    for _ in range(_MOST_ROUNDS if worst.limits else 0):
        moments.append(worst.snapshots())
        state: Checked = Reinforcer(light, catalogue, Snapshots.joined(moments)).plan()
        measures = [own for _, own in sorted(state.measures.items())]
        worst = worst_moments(catalogue.applied(net, measures), result)
        if worst.limits <= state.limits:
            break
    if worst.limits:
        left = (
            worst.snapshots().violations().sort_values("excess", ascending=False).drop_duplicates(LIMIT)[left.columns]
        )
    table = pd.DataFrame([_row(net, own) for own in measures], columns=_COLUMNS)
    years = table["element"].map({"line": costs.cable_years, "trafo": costs.transformer_years})
    table["annual_cost"] = costs.annuity(table["investment"], years)
    totals = float(table["investment"].sum()), float(table["annual_cost"].sum())
    return ReinforcementPlan(
        table, copy.deepcopy(catalogue.applied(net, measures)), left.reset_index(drop=True), *totals
    )


def _row(net: Net, measure: Measure) -> list[Any]:
    old = net[measure.element].loc[measure.row]
    name, kind = ("" if is_blank(old.get(column)) else str(old[column]) for column in ("name", "std_type"))
    is_more = measure.parallel > old["parallel"]
    action = "double" if measure.std_type is None else "replace and double" if is_more else "replace"
    sizes = measure.parallel, old.get("length_km", float("nan")), measure.investment
    return [measure.element, measure.row, name, action, kind, measure.std_type or kind, *sizes]


def uncured_in_words(plan: ReinforcementPlan) -> str:
    named = [breach_in_words(row) for row in plan.uncured.head(_NAMED).to_dict("records")]
    more = [f"and {len(plan.uncured) - _NAMED} more"] if len(plan.uncured) > _NAMED else []
    lines = plan.uncured.query("element == 'line'")["index"]
    is_high = (plan.net.bus["vn_kv"][plan.net.line["from_bus"][lines]] >= HIGH_VOLTAGE_KV).any()
    remedy = " High-voltage lines are reinforced only if Costs has hv_cable_per_km." if is_high else ""
    return f"No standard type, even doubled, cures this: {'; '.join(named + more)}.{remedy}"
