"""Who pays what. Drivers pay the operators, operators pay their bills, and the DSO pays for its supply."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.elements.stations import Stations
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.market.demand import Sales
from pp_cpts.sites.peaks import PeakCharge
from pp_cpts.sites.plain import Schedule


def takings(period_h: float, sales: Sales) -> Floats:
    """What drivers pay, by period and station."""
    return period_h * sales.price * sales.load_mw


def payments(period_h: float, tariff: Floats, schedule: Schedule) -> Floats:
    """What operators pay for their draw, by period and station."""
    return period_h * tariff * schedule.draw_mw + schedule.demand_charge


def operator_profit(period_h: float, tariff: Floats, sales: Sales, schedule: Schedule) -> Floats:
    """(3), by period and station."""
    return takings(period_h, sales) - payments(period_h, tariff, schedule) - schedule.wear


def supply_cost(operation: Operation) -> float:
    """Generation and purchases, less what the other loads pay."""
    return operation.cost - operation.retail_revenue


def own_peak_charges(stations: Stations, n_periods: int) -> list[list[PeakCharge]]:
    return [[PeakCharge.on_highest(n_periods, rate)] if rate else [] for rate in stations["demand_charge_per_mw"]]


class Accounts(NamedTuple):
    """The totals of one outcome, by station."""

    paid: Floats
    profit: Floats


@dataclass(frozen=True)
class Contract:
    """What the stations pay: a tariff by period and station on their draw, and charges on its peaks."""

    tariff: Floats
    peaks: list[list[PeakCharge]]
    period_h: float

    def accounts(self, sales: Sales, schedule: Schedule) -> Accounts:
        paid = payments(self.period_h, self.tariff, schedule).sum(axis=0)
        return Accounts(paid, (takings(self.period_h, sales) - schedule.wear).sum(axis=0) - paid)

    def dso_profit(self, accounts: Accounts | None, operation: Operation) -> float:
        """In one scenario. None stands for the grid without stations."""
        return (0.0 if accounts is None else float(np.sum(accounts.paid))) - supply_cost(operation)
