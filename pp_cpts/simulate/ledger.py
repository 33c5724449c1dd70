"""The one ledger: who pays whom over a horizon, and what is left to each party.

Drivers pay the operators. Operators and responsive loads pay their bills. Of a bill, the sheet's own charges go to the
DSO, and the levies to nobody. A DSO that sells energy buys all of it, and also earns from the other loads. A network
company buys only the grid's losses. Welfare is the sum over all parties.

Those who declare a station are its applicants. What their drivers pay them is unknown, and no tariff changes it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools
from pp_cpts.market.money import Accounts, Purchases
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, OWN_CHARGES
from pp_cpts.simulate.study.study import Study


@dataclass(frozen=True, eq=False)
class Ledger:
    """The money of one outcome, which may be a mean load or the mean of a replay."""

    stations: Accounts
    is_declared: Bools  # by station
    driver_surplus: float
    load_bills: Mapping[str, pd.Series]  # by party: BILL_COLUMNS, of each kind of responsive load
    retail_revenue: float
    grid_cost: float

    @classmethod
    def of(cls, study: Study, stations: Accounts, driver_surplus: float, purchases: Purchases) -> Ledger:
        load_bills = {load.party: study.draws.by_kind[load.name].bill for load in study.loads}
        if not study.has_prices:
            retail_revenue = grid_cost = np.nan
        elif study.loss_per_mwh is None:
            energy_sold_on = sum(bill["wholesale"] for bill in load_bills.values())
            retail_revenue = purchases.retail_revenue + energy_sold_on
            grid_cost = purchases.cost
        else:
            retail_revenue = 0.0
            grid_cost = study.horizon.period_h * float(study.loss_per_mwh @ purchases.loss_mw)
        return cls(stations, study.stations.is_declared, driver_surplus, load_bills, retail_revenue, grid_cost)

    @property
    def station_bill(self) -> pd.Series:
        """The sum of all stations' bills, by BILL_COLUMNS."""
        return pd.Series(self.stations.bills.sum(axis=0), list(BILL_COLUMNS))

    @property
    def network_revenue(self) -> float:
        from_loads = sum(float(bill.iloc[OWN_CHARGES].sum()) for bill in self.load_bills.values())
        return self.stations.network_revenue + from_loads

    @property
    def dso_profit(self) -> float:
        return self.network_revenue + self.retail_revenue - self.grid_cost

    @property
    def operator_profit(self) -> float:
        return float(self.stations.profit[~self.is_declared].sum())

    @property
    def by_party(self) -> dict[str, float]:
        """What each party is left with. Declared stations and responsive loads have only their costs counted."""
        gains = {"dso": self.dso_profit, "operators": self.operator_profit, "drivers": self.driver_surplus}
        if self.is_declared.any():
            gains["applicants"] = float(self.stations.profit[self.is_declared].sum())
        return gains | {party: -float(bill["total"]) for party, bill in self.load_bills.items()}

    @property
    def welfare(self) -> float:
        return sum(self.by_party.values())
