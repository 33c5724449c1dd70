"""Who pays the DSO, and what the operators earn."""

from __future__ import annotations

import pandas as pd

from pp_cpts.core.checks import is_blank
from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.model.tariffs.billing import OWN_CHARGES
from pp_cpts.report.page import PageTable, money_table, page_table
from pp_cpts.report.words import key_in_words, money
from pp_cpts.simulate.run import Run


def revenue_in_words(run: Run, figures: pd.Series, bills: pd.DataFrame) -> list[str]:
    """Say what the bills of stations and responsive loads bring the DSO, and what is left to the operators."""
    by_payer = {"stations": bills.iloc[:, OWN_CHARGES].to_numpy().sum()} if len(bills) else {}
    by_payer |= {kind: draw.bill.iloc[OWN_CHARGES].sum() for kind, draw in run.study.draws.by_kind.items()}
    sources = " and ".join(f"{money(amount)} from the {payer}" for payer, amount in by_payer.items())
    on_road = bills[~run.study.stations.is_declared]
    operators = f"The operators {_earn(figures['operator_profit'])}"
    if not is_network_tariff(run.study.tariff):
        return [f"The DSO takes in {sources}.", *([f"{operators}."] if len(on_road) else [])]
    sentences = [
        f"The network company has a network revenue of {sources}, and pays {money(figures['grid_cost'])} for all the "
        "grid's losses."
    ]
    if len(on_road):
        sentences.append(
            f"{operators}, after {money(on_road['wholesale'].sum())} for wholesale energy and "
            f"{money(on_road['levies'].sum())} in levies, which are nobody's profit."
        )
    return sentences


def _earn(profit: float) -> str:
    return f"{'earn' if profit >= 0 else 'lose'} {money(abs(profit))}"


def bill_table(bills: pd.DataFrame, *, is_open: bool) -> PageTable:
    return money_table("The stations' bills", bills.rename_axis("station"), is_open=is_open)


def station_table(stations: pd.DataFrame) -> PageTable:
    road_nodes = ["" if is_blank(node) else str(node) for node in stations["road_node"]]
    table = stations.assign(road_node=road_nodes).rename(columns=key_in_words).rename_axis("station")
    return page_table("Stations", table, {"profit": money})
