"""The user's entry to reinforcement."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_cpts.core.checks import counted, is_blank
from pp_cpts.core.errors import warn
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS
from pp_cpts.grid.limits.words import breach_in_words, element_name
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.planning.costs import Costs, checked_costs
from pp_cpts.planning.reinforcement.measures import HIGH_VOLTAGE_KV, Catalogue, Measure
from pp_cpts.planning.reinforcement.search import Reinforcer
from pp_cpts.planning.worst import WorstMoments, largest_excesses, worst_moments
from pp_cpts.simulate.solving import solving

_MOST_ROUNDS = 8
_MOST_NAMED_LIMITS = 3
_NO_MEASURE = {True: "There is nothing to reinforce.", False: "No measure was found that helps."}
_UNCURED_COLUMNS = [*LIMIT_KEYS, "name", "bound", "value"]
_COLUMNS = ["element", "index", "name", "action", "old_type", "new_type", "parallel", "length_km", "investment"]


@dataclass(eq=False, repr=False)
class ReinforcementPlan:
    """Lines and transformers to replace or add to, none of which can be left out.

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
        return f"<ReinforcementPlan: {measures_in_words(self)}, for {self.investment:,.0f}>"

    def summary(self) -> str:
        """Describe the plan in a text to print."""
        total = f"Reinforce {measures_in_words(self)}: {self.investment:,.0f}, or {self.annual_cost:,.0f} a year."
        lines = [total if len(self.measures) else _NO_MEASURE[self.uncured.empty]]
        for row in self.measures.to_dict("records"):
            afterwards = f"{row['parallel']} x {row['new_type'] or 'its own type'}"
            lines.append(f"- {element_name(row)}: {row['action']}, to {afterwards}, for {row['investment']:,.0f}")
        if len(self.uncured):
            lines.append(uncured_in_words(self))
        return "\n".join(lines)


def plan_reinforcement(net: Net, result: Any, costs: Costs | None = None) -> ReinforcementPlan:
    """Replace lines and transformers or add more, from the standard types, until the result's load keeps all limits.

    The net stays as it is. Charging, the dispatch and the taps stay as in the result.

    Parameters
    ----------
    result
        Of a day or a long run, at its mean load; or of `assess_risk`, for every window of its replay too.
    """
    check_net(net)
    with solving():
        plan = find_plan(net, result, checked_costs(costs), worst_moments(net, result))
    if len(plan.uncured):
        warn(uncured_in_words(plan))
    return plan


def find_plan(net: Net, result: Any, costs: Costs, worst: WorstMoments) -> ReinforcementPlan:
    """Plan by constraint generation: cure the worst moments, check all others, and add those that are worst then."""
    catalogue = Catalogue(net, costs)
    bare_net = scratch_copy(net)
    bare_net.pop("cpts_profile", None)  # the snapshots bring their loads
    moments: list[Snapshots] = []
    measures: list[Measure] = []
    for _ in range(_MOST_ROUNDS if worst.limits else 0):
        moments.append(worst.snapshots())
        state = Reinforcer(bare_net, catalogue, Snapshots.joined(moments)).search()
        measures = [state.measures[place] for place in sorted(state.measures)]
        worst = worst_moments(catalogue.applied(net, measures), result)
        if worst.limits <= state.limits:
            break

    table = pd.DataFrame([_table_row(net, measure) for measure in measures], columns=_COLUMNS)
    years = table["element"].map({"line": costs.cable_years, "trafo": costs.transformer_years})
    table["annual_cost"] = costs.annuity(table["investment"], years)
    return ReinforcementPlan(
        measures=table,
        net=_without_results(catalogue.applied(net, measures)),
        uncured=_uncured_table(worst),
        investment=float(table["investment"].sum()),
        annual_cost=float(table["annual_cost"].sum()),
    )


def _without_results(net: Net) -> Net:
    """Copy a net, and empty its tables of results, which stem from before the measures."""
    fresh = copy.deepcopy(net)
    for name, table in fresh.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame):
            fresh[name] = table.iloc[:0]
    fresh["converged"] = False
    return fresh


def _table_row(net: Net, measure: Measure) -> dict[str, Any]:
    old = net[measure.element].loc[measure.row]
    old_type = _as_text(old.get("std_type"))
    more = "double" if measure.parallel == 2 * old["parallel"] else "add"
    if measure.std_type is None:
        action = more
    else:
        action = f"replace and {more}" if measure.parallel > old["parallel"] else "replace"
    return {
        "element": measure.element,
        "index": measure.row,
        "name": _as_text(old.get("name")),
        "action": action,
        "old_type": old_type,
        "new_type": measure.std_type or old_type,
        "parallel": measure.parallel,
        "length_km": old.get("length_km", float("nan")),
        "investment": measure.investment,
    }


def _as_text(cell: Any) -> str:
    return "" if is_blank(cell) else str(cell)


def _uncured_table(worst: WorstMoments) -> pd.DataFrame:
    if not worst.limits:
        return pd.DataFrame(columns=_UNCURED_COLUMNS)
    return largest_excesses(worst.snapshots().violations())[_UNCURED_COLUMNS]


def measures_in_words(plan: ReinforcementPlan) -> str:
    lines = plan.measures.query("element == 'line'")
    n_transformers = len(plan.measures) - len(lines)
    parts = []
    if len(lines):
        parts.append(f"{counted(len(lines), 'line')} of {lines['length_km'].sum():.2f} km")
    if n_transformers:
        parts.append(counted(n_transformers, "transformer"))
    return " and ".join(parts) or "no measure"


def uncured_in_words(plan: ReinforcementPlan) -> str:
    breaches = [breach_in_words(row) for row in plan.uncured.head(_MOST_NAMED_LIMITS).to_dict("records")]
    if len(plan.uncured) > _MOST_NAMED_LIMITS:
        breaches.append(f"and {len(plan.uncured) - _MOST_NAMED_LIMITS} more")
    words = f"No standard type, even several side by side, cures this: {'; '.join(breaches)}."
    lines = plan.uncured.query("element == 'line'")["index"]
    line_kv = plan.net.bus["vn_kv"][plan.net.line["from_bus"][lines]]
    if (line_kv >= HIGH_VOLTAGE_KV).any():
        words += " High-voltage lines are reinforced only if Costs has hv_cable_per_km."
    return words
