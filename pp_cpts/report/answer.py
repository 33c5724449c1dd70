"""A result in plain words, for the top of the report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.core.clock.labels import numbered, spans
from pp_cpts.core.findings import Status
from pp_cpts.grid.limits.utilisation import worst_by_limit
from pp_cpts.grid.limits.words import LIMITS_IN_WORDS, breach_in_words, element_name
from pp_cpts.market.contracts import is_network_tariff, is_sheet
from pp_cpts.model.tariffs.billing import OWN_CHARGES
from pp_cpts.report.page import Card, PageTable, page_table
from pp_cpts.simulate.results.pricing import PricingResult, cycle_in_words, welfare_in_words
from pp_cpts.simulate.results.risk import RiskResult

_NOTABLE_RISK = 0.05
_OPPOSITES = {
    "higher bills": "lower bills",
    "more energy sold": "less energy sold",
    "lower grid costs": "higher grid costs",
}


def findings(result: PricingResult, flat: PricingResult | None) -> list[Card]:
    risk = risk_findings(result.risk, result.settings.get("max_risk"))
    return [*risk, _tariffs(result), _gains(result, flat), _grid(result, flat), _trust(result)]


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def risk_findings(risk: RiskResult | None, max_risk: float | None = None) -> list[Card]:
    if risk is None:
        return []
    low, high = risk.intervals.loc["probability"]
    paragraphs = [
        as_sentence(f"{element_name(row)} fails on {row['probability']:.1%} of the days, mostly at {row['hours']}")
        for row in risk.elements.head(3).to_dict("records")
    ]
    paragraphs.append(
        f"With vehicles coming one by one, some limit is broken on {low:.1%} to {high:.1%} of the days, and for "
        f"{risk.overload_h:,.2f} h over the whole study."
    )
    is_high = risk.probability > (_NOTABLE_RISK if max_risk is None else max_risk)
    return [
        Card(f"The grid is at risk on {risk.probability:.1%} of the days", "bad" if is_high else "plain", paragraphs)
    ]


def risk_table(risk: RiskResult | None) -> PageTable:
    if risk is None:
        return page_table("", None)
    rows = risk.elements.assign(probability=100 * risk.elements["probability"]).replace({"limit": LIMITS_IN_WORDS})
    titles = {
        "probability": "% of days",
        "overload_h": "hours",
        "hours": "mostly at",
        "value": "worst",
        "bound": "limit",
        "limit": "of",
    }
    names = pd.Index([element_name(row) for row in rows.to_dict("records")], name="element")
    return page_table("Elements at risk", rows[list(titles)].rename(columns=titles).set_axis(names), is_open=True)


def gains_table(result: PricingResult, flat: PricingResult) -> pd.DataFrame:
    def parties(outcome: PricingResult) -> pd.Series:
        names = ["DSO profit", *(f"{name} profit" for name in outcome.operator_profit.index), "Drivers' surplus"]
        return pd.Series([outcome.dso_profit, *outcome.operator_profit, outcome.figures["driver_surplus"]], names)

    table = pd.DataFrame(
        {
            "this run": parties(result),
            "flat tariff": parties(flat),
            "change": parties(result) - parties(flat).to_numpy(),
        }
    )
    if not result.traffic.elsewhere_vph.size:
        table.iloc[-1, :2] = np.nan  # the surplus of the paper's drivers has no natural zero
    return table


def gain_split(result: PricingResult, flat: PricingResult) -> pd.Series:
    """The DSO's gain over the flat tariff, by what each MWh charged earns, by their number, and by what each costs."""

    def per_mwh(run: PricingResult) -> tuple[float, float, float]:
        energy_mwh, revenue = max(run.figures["energy_mwh"], 1e-300), run.bills.iloc[:, OWN_CHARGES].sum().sum()
        return energy_mwh, revenue / energy_mwh, (revenue - run.figures["charging_margin"]) / energy_mwh

    (energy_mwh, bill, cost), (flat_mwh, flat_bill, flat_cost) = per_mwh(result), per_mwh(flat)
    parts = {
        "higher bills": (bill - flat_bill) * energy_mwh,
        "more energy sold": (energy_mwh - flat_mwh) * (flat_bill - flat_cost),
        "lower grid costs": (flat_cost - cost) * energy_mwh,
    }
    return pd.Series(parts, name="gain")


def _span(table: pd.DataFrame) -> str:
    low, high = table.min(axis=None), table.max(axis=None)
    return f"{low:,.0f}" if high - low < 0.5 else f"{low:,.0f} to {high:,.0f}"


def _tariffs(result: PricingResult) -> Card:
    rule, figures = result.settings["tariff"], result.figures
    leads = {"optimal": "The best tariffs found are", "dlmp": "Set to the grid's marginal costs, the tariffs are"}
    lead = leads.get(rule, "The tariffs given are") if isinstance(rule, str) else "The tariffs given are"
    if is_sheet(rule):
        lead = "With all that comes on top, energy costs the operators"
    text = f"{lead} {_span(result.tariff)} per MWh, {figures['mean_tariff']:,.0f} on average."
    if pd.notna(paid := figures["energy_weighted_tariff"]):
        text += f" Weighted by energy, operators pay {paid:,.0f}."
    by_period = result.tariff.mean(axis=1)
    if by_period.max() - by_period.min() >= 1:
        text += (
            f" Tariffs are highest in period {numbered([by_period.idxmax()], result.time)}, at a mean of "
            f"{by_period.max():,.0f}, and lowest in period {numbered([by_period.idxmin()], result.time)}, at "
            f"{by_period.min():,.0f}."
        )
    answer = (
        f"Operators answer with prices of {_span(result.price)}, and drivers charge {figures['energy_mwh']:,.1f} MWh, "
        f"at most {result.load_mw.sum(axis=1).max():,.2f} MW at once."
    )
    return Card("Tariffs", "plain", [text, answer])


def network_company_in_words(figures: pd.Series, bills: pd.DataFrame) -> list[str]:
    return [
        f"The network company has a network revenue of {figures['network_revenue']:,.0f} from the stations, and pays "
        f"{figures['grid_cost']:z,.0f} for all the grid's losses.",
        f"Operators earn {figures['operator_profit']:z,.0f}, after {bills['wholesale'].sum():z,.0f} for wholesale "
        f"energy and {bills['levies'].sum():z,.0f} in levies, which are nobody's profit.",
    ]


def _gains(result: PricingResult, flat: PricingResult | None) -> Card:
    if is_network_tariff(result.settings["tariff"]):
        return Card(
            "Who gains", "plain", [*network_company_in_words(result.figures, result.bills), *welfare_in_words(result)]
        )
    earnings = (
        f"The DSO earns {result.dso_profit:,.0f}, and the operators {result.operator_profit.sum():,.0f} together."
    )
    if (margin := result.figures.get("charging_margin")) is not None:
        gain = result.figures.get("gain_over_flat")
        earnings = (
            f"Charging adds {margin:z,.0f} to the DSO's profit"
            + ("" if gain is None else f", of which {gain:z,.0f} is the gain over the flat tariff")
            + f". With all other loads the DSO earns {result.dso_profit:,.0f}, and the operators "
            f"{result.operator_profit.sum():,.0f} together."
        )
    earnings = " ".join([earnings, *welfare_in_words(result)])
    if flat is None:
        return Card("Who gains", "plain", [earnings, "No flat tariff was run to compare with."])
    if np.allclose(result.tariff, flat.tariff, atol=1e-3):
        return Card("Who gains", "plain", [earnings, "This is the flat tariff, so there is nothing to compare."])
    change = gains_table(result, flat)["change"].to_numpy()
    parts = [("the DSO", change[0], "s"), ("the operators", change[1:-1].sum(), ""), ("drivers", change[-1], "")]
    words = [f"{who} {'gain' if amount >= 0 else 'lose'}{ending} {abs(amount):,.0f}" for who, amount, ending in parts]
    paragraphs = [earnings, f"Against a flat tariff of {_span(flat.tariff)}, {words[0]}, {words[1]} and {words[2]}."]
    if "charging_margin" in flat.figures:
        amounts = gain_split(result, flat).round()
        split = ", ".join(
            f"{own:+z,.0f} from {cause if own >= 0 else _OPPOSITES[cause]}"
            for cause, own in amounts[amounts != 0].items()
        )
        paragraphs += [f"For the DSO, that is {split}."] if split else []
    if not (flat.regret <= flat.epsilon).all():
        paragraphs.append("No equilibrium was confirmed under the flat tariff, so this comparison is rough.")
    return Card("Who gains", "plain", paragraphs)


def broken_in_words(result: PricingResult) -> list[str]:
    """The worst broken limits, with their spans of time."""
    table, sentences = broken_table(result), []
    for row in table.head(3).to_dict("records"):
        words = breach_in_words(row)
        sentences.append(as_sentence(f"{words}. It fails at {row['when']}"))
    return sentences + ([f"The table below lists {counted(len(table) - 3, 'more limit')}."] if len(table) > 3 else [])


def broken_table(result: PricingResult) -> pd.DataFrame:
    table, periods = (
        worst_by_limit(result.violations, result.grid.period_h),
        result.violations.groupby(["element", "index", "limit"])["period"],
    )
    keys = table[["element", "index", "limit"]].itertuples(index=False, name=None)
    return table.assign(
        when=[spans(periods.get_group(key).to_numpy(), result.time, result.grid.period_h) for key in keys]
    )


def _grid(result: PricingResult, flat: PricingResult | None) -> Card:
    grids, figures = list(result.grids.values()), result.figures
    percent = figures["max_loading_percent"]
    loading = f"the highest loading is {percent:.0f}%" if percent >= 0.5 else "no line has a rating that matters"
    state = f"Voltages lie between {figures['min_vm_pu']:.3f} and {figures['max_vm_pu']:.3f} pu, and {loading}."
    if not result.violations.empty:
        title, paragraphs = "The grid does not hold", broken_in_words(result)
    elif not all(grid.ac_feasible for grid in grids):
        title, paragraphs = "The grid is not confirmed", ["An AC power flow does not reproduce the dispatch."]
    else:
        where = f"every period and all {len(grids)} scenarios" if len(grids) > 1 else "every period"
        title, paragraphs = "The grid holds at the mean load", [f"An AC power flow confirms every limit in {where}."]
    paragraphs.append(state)
    if flat is not None and not flat.violations.empty and not np.allclose(result.tariff, flat.tariff, atol=1e-3):
        paragraphs.append(f"A flat tariff would break limits. {' '.join(broken_in_words(flat)[:1])}")
    return Card(title, "good" if title.startswith("The grid holds") else "bad", paragraphs)


def _trust(result: PricingResult) -> Card:
    if result.regret.isna().any():
        return Card("The equilibrium is unchecked", "bad", ["The run stopped before it could test these prices."])
    is_doubtful = result.status not in (Status.CONVERGED, Status.LIMITS_BROKEN, Status.RISK_TOO_HIGH)
    if result.settings["game"] == "regulated":
        verdict = ["The run did not converge: see the notes below."] if is_doubtful else []
        rule = "Each is the tariff plus the station's markup."
        return Card("The prices are regulated", "bad" if is_doubtful else "plain", [rule, *verdict])
    player = (result.regret / result.epsilon).idxmax()
    holds = bool((result.regret <= result.epsilon).all())
    paragraphs = [
        f"In a search over all allowed prices, {player} {'came closest to leaving' if holds else 'would leave'}: "
        "it could gain "
        f"{result.regret[player]:,.2f}, and {result.epsilon[player]:,.2f} is tolerated."
        if result.regret.max() >= 0.005
        else "In a search over all allowed prices, no operator could gain even 0.01 by changing its own.",
        "A search can miss a gain, so this is evidence and not proof."
        + (" Better tariffs may exist too." if str(result.settings["tariff"]) == "optimal" else ""),
    ]
    paragraphs += cycle_in_words(result)
    if is_doubtful:
        paragraphs.append("The run did not converge: see the notes below.")
    title = "The prices are an equilibrium" if holds else "The prices are not an equilibrium"
    return Card(title, "good" if holds and not is_doubtful else "bad", paragraphs)
