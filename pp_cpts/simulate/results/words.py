"""Lines that the summaries of several results share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pp_cpts.market.contracts import is_network_tariff

LINE_WIDTH = 110


def wrapped(lines: Iterable[str]) -> list[str]:
    return [textwrap.fill(line, LINE_WIDTH) for line in lines]


def note_lines(messages: Iterable[str]) -> list[str]:
    """Print each message as a note, after an empty line."""
    return [line for message in messages for line in ("", *wrapped(f"Note: {message}".splitlines()))]


def unsupplied_in_words(figures: pd.Series) -> str:
    """Give the end of a verdict on the grid that names the load which is cut off, or nothing."""
    unsupplied_mwh = figures.get("unsupplied_mwh", 0)
    return f", but {unsupplied_mwh:,.4g} MWh of load are UNSUPPLIED" if unsupplied_mwh > 0 else ""


def money_lines(tariff: Any, figures: pd.Series, stations: pd.DataFrame, bills: pd.DataFrame) -> list[str]:
    """Print who earns what, in two columns. An amount that a result lacks gets no line."""
    is_declared = stations["profit"].isna()
    operator_profit = stations[~is_declared].groupby("operator", sort=False)["profit"].sum()
    others = {f"{name} profit": profit for name, profit in operator_profit.items()}
    others |= {f"{name} pays": total for name, total in bills["total"][is_declared].items()}
    others["Levies, which are nobody's profit"] = bills["levies"].sum() or None
    if is_network_tariff(tariff):
        amounts = {
            "The network company's network revenue": figures["network_revenue"],
            "  less the cost of all the grid's losses": figures["grid_cost"],
            "Wholesale energy, bought by the operators": bills["wholesale"].sum(),
            **others,
        }
    else:
        amounts = {
            "Charging adds to the DSO's profit": figures.get("charging_margin"),
            "  of which the gain over the flat tariff": figures.get("gain_over_flat"),
            **others,
            "DSO profit, with all other loads": figures["dso_profit"],
        }
    width = max(map(len, amounts)) + 2
    return [f"{name:<{width}}{amount:>z14,.2f}" for name, amount in amounts.items() if pd.notna(amount)]
