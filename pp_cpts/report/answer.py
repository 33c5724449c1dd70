"""The cards that only a day's pricing game has: its tariffs, who gains by them, and whether it is an equilibrium."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.findings import Status
from pp_cpts.market.contracts import is_network_tariff, is_sheet
from pp_cpts.model.tariffs.billing import OWN_CHARGES
from pp_cpts.report.page import Card
from pp_cpts.report.sections.money import revenue_in_words
from pp_cpts.report.words import money, quantity
from pp_cpts.simulate.results.pricing import PricingResult, cycle_in_words, welfare_in_words
from pp_cpts.simulate.run import Run

_SAME_TARIFF_PER_MWH = 1e-3
_HALF_A_CENT = 0.005
_NO_ENERGY_MWH = 1e-300  # a floor under a divisor
_DECLARED = "Declared stations, by their bills"
_WALLBOX_USERS = "Wallbox users, by their bills"
_DRIVERS = "Drivers' surplus"
_TARIFF_LEADS = {"optimal": "The best tariffs found are", "dlmp": "Set to the grid's marginal costs, the tariffs are"}
_OPPOSITES = {
    "higher bills": "lower bills",
    "more energy sold": "less energy sold",
    "lower grid costs": "higher grid costs",
}


def has_flat_tariff(result: PricingResult, flat: PricingResult) -> bool:
    return bool(np.allclose(result.tariff, flat.tariff, atol=_SAME_TARIFF_PER_MWH))


def gains_table(result: PricingResult, flat: PricingResult) -> pd.DataFrame:
    """Set what each party is left with beside the same under the flat tariff."""
    gains = _gains(result)
    flat_gains = _gains(flat).to_numpy()
    table = pd.DataFrame({"this run": gains, "flat tariff": flat_gains, "change": gains - flat_gains})
    if not result.traffic.elsewhere_vph.any():
        table.loc[_DRIVERS, ["this run", "flat tariff"]] = np.nan  # the paper's drivers' surplus has no natural zero
    return table.dropna(how="all")


def _is_in_game(result: PricingResult) -> pd.Series:
    """Tell the stations on the road from the declared ones, which have no prices."""
    return result.price.notna().any()


def _gains(result: PricingResult) -> pd.Series:
    names = ["DSO profit", *(f"{name} profit" for name in result.operator_profit.index)]
    gains = pd.Series([result.dso_profit, *result.operator_profit], names)
    gains[_DRIVERS] = result.figures["driver_surplus"]
    gains[_DECLARED] = -result.bills["total"][~_is_in_game(result)].sum(min_count=1)
    gains[_WALLBOX_USERS] = -result.figures["wallbox_bill"] if len(result.wallboxes) else np.nan
    return gains


def gain_split(result: PricingResult, flat: PricingResult) -> pd.Series:
    """Split the DSO's gain from the stations over the flat tariff: by the bill per MWh, the MWh, and their cost."""
    energy_mwh, bill_per_mwh, cost_per_mwh = _sales(result)
    flat_mwh, flat_bill_per_mwh, flat_cost_per_mwh = _sales(flat)
    parts = {
        "higher bills": (bill_per_mwh - flat_bill_per_mwh) * energy_mwh,
        "more energy sold": (energy_mwh - flat_mwh) * (flat_bill_per_mwh - flat_cost_per_mwh),
        "lower grid costs": (flat_cost_per_mwh - cost_per_mwh) * energy_mwh,
    }
    return pd.Series(parts, name="gain")


def _sales(result: PricingResult) -> tuple[float, float, float]:
    """Give the energy of the game's stations, and what the DSO takes in and spends per MWh of it."""
    in_game = _is_in_game(result)
    energy_mwh = max(result.stations["energy_mwh"][in_game].sum(), _NO_ENERGY_MWH)
    revenue = result.bills[in_game].iloc[:, OWN_CHARGES].sum().sum()
    cost = revenue - result.figures["charging_margin"]
    return energy_mwh, revenue / energy_mwh, cost / energy_mwh


def _range_in_words(per_mwh: pd.DataFrame) -> str:
    low, high = (f"{value:z,.0f}" for value in (per_mwh.min(axis=None), per_mwh.max(axis=None)))
    return low if low == high else f"{low} to {high}"


def tariff_card(result: PricingResult) -> Card:
    rule = result.settings["tariff"]
    figures = result.figures
    lead = "The tariffs given are"
    if is_sheet(rule):
        lead = "With all that comes on top, energy costs the operators"
    elif isinstance(rule, str):
        lead = _TARIFF_LEADS.get(rule, lead)
    sentences = [f"{lead} {_range_in_words(result.tariff)} per MWh, {figures['mean_tariff']:,.0f} on average."]
    if pd.notna(figures["energy_weighted_tariff"]):
        sentences.append(f"Weighted by energy, operators pay {figures['energy_weighted_tariff']:,.0f}.")
    by_period = result.tariff.mean(axis=1)
    if by_period.max() - by_period.min() >= 1:
        sentences.append(
            f"Tariffs are highest in period {numbered([by_period.idxmax()], result.time)}, at a mean of "
            f"{by_period.max():,.0f}, and lowest in period {numbered([by_period.idxmin()], result.time)}, at "
            f"{by_period.min():,.0f}."
        )
    answer = (
        f"Operators answer with prices of {_range_in_words(result.price)}, and drivers charge "
        f"{quantity(figures['energy_mwh'])} MWh at the stations, at most {quantity(result.load_mw.sum(axis=1).max())} "
        "MW at once."
    )
    return Card("Tariffs", "plain", [" ".join(sentences), answer])


def gains_card(run: Run, result: PricingResult, flat: PricingResult | None) -> Card:
    if is_network_tariff(result.settings["tariff"]):
        paragraphs = [*revenue_in_words(run, result.figures, result.bills), *welfare_in_words(result)]
        return Card("Who gains", "plain", paragraphs)
    paragraphs = [" ".join([*_profits_in_words(result, names_gain=flat is None), *welfare_in_words(result)])]
    if flat is None:
        paragraphs.append("No flat tariff was run to compare with.")
    elif has_flat_tariff(result, flat):
        paragraphs.append("This is the flat tariff, so there is nothing to compare.")
    else:
        paragraphs += _comparison_in_words(result, flat)
    return Card("Who gains", "plain", paragraphs)


def _profits_in_words(result: PricingResult, *, names_gain: bool) -> list[str]:
    dso = _with_verb(result.dso_profit, "earns", "loses")
    operators = _with_verb(result.operator_profit.sum(), "earn", "lose")
    sentences = [f"With all its loads the DSO {dso}, and the operators together {operators}."]
    margin = result.figures.get("charging_margin")
    if margin is not None:
        change = _with_verb(margin, "raise the DSO's profit by", "lower the DSO's profit by")
        sentences.insert(0, f"The stations on the road {change}.")
    gain = result.figures.get("gain_over_flat", 0)
    if names_gain and abs(gain) >= _HALF_A_CENT:
        sentences.append(
            f"The DSO is {money(abs(gain))} {'better' if gain > 0 else 'worse'} off than under the flat tariff."
        )
    return sentences


def _with_verb(amount: float, if_gained: str, if_lost: str) -> str:
    """Put an amount's sign into its verb."""
    return f"{if_gained if amount > -_HALF_A_CENT else if_lost} {money(abs(amount))}"


def _comparison_in_words(result: PricingResult, flat: PricingResult) -> list[str]:
    change = _gains(result) - _gains(flat).to_numpy()
    dso_change = result.dso_profit - flat.dso_profit
    parts = [
        f"the DSO {_with_verb(dso_change, 'gains', 'loses')}",
        f"the operators {_with_verb(result.operator_profit.sum() - flat.operator_profit.sum(), 'gain', 'lose')}",
        f"drivers {_with_verb(change[_DRIVERS], 'gain', 'lose')}",
    ]
    for row, party in ((_DECLARED, "declared stations"), (_WALLBOX_USERS, "wallbox users")):
        if pd.notna(change[row]):
            parts.append(f"{party} {_with_verb(change[row], 'gain', 'lose')}")
    paragraphs = [f"Against a flat tariff of {_range_in_words(flat.tariff)}, {', '.join(parts[:-1])} and {parts[-1]}."]
    if "charging_margin" in result.figures and "charging_margin" in flat.figures:
        paragraphs += _causes_in_words(gain_split(result, flat), dso_change)
    if not (flat.regret <= flat.epsilon).all():
        paragraphs.append("No equilibrium was confirmed under the flat tariff, so this comparison is rough.")
    return paragraphs


def _causes_in_words(split: pd.Series, dso_change: float) -> list[str]:
    """Explain the change of the DSO's profit. What the stations leave unexplained comes from other bills."""
    causes = {cause if amount >= 0 else _OPPOSITES[cause]: amount for cause, amount in split.items()}
    causes["the bills of other charging"] = dso_change - split.sum()
    largest = max(map(abs, causes.values()))
    parts = [
        f"{'+' if amount > 0 else '-'}{money(abs(amount), largest)} from {cause}"
        for cause, amount in causes.items()
        if money(amount, largest) != money(0, largest)
    ]
    return [f"For the DSO, that is {', '.join(parts)}."] if parts else []


def equilibrium_card(result: PricingResult) -> Card:
    if result.regret.isna().any():
        return Card("The equilibrium is unchecked", "bad", ["The run stopped before it could test these prices."])
    is_doubtful = result.status not in (Status.CONVERGED, Status.LIMITS_BROKEN, Status.RISK_TOO_HIGH)
    doubts = ["The run did not converge: see the notes below."] if is_doubtful else []
    if result.settings["game"] == "regulated":
        paragraphs = ["Each is the tariff plus the station's markup.", *doubts]
        return Card("The prices are regulated", "bad" if is_doubtful else "plain", paragraphs)
    holds = bool((result.regret <= result.epsilon).all())
    caveat = "A search can miss a gain, so this is evidence and not proof."
    if str(result.settings["tariff"]) == "optimal":
        caveat += " Better tariffs may exist too."
    paragraphs = [_regret_in_words(result, holds), caveat, *cycle_in_words(result), *doubts]
    title = "The prices are an equilibrium" if holds else "The prices are not an equilibrium"
    return Card(title, "good" if holds and not is_doubtful else "bad", paragraphs)


def _regret_in_words(result: PricingResult, holds: bool) -> str:
    if result.regret.max() < _HALF_A_CENT:
        return "In a search over all allowed prices, no operator could gain even 0.01 by changing its own."
    player = (result.regret / result.epsilon).idxmax()
    return (
        f"In a search over all allowed prices, {player} {'came closest to leaving' if holds else 'would leave'}: "
        f"it could gain {result.regret[player]:,.2f}, and {result.epsilon[player]:,.2f} is tolerated."
    )
