"""The stations' money. Drivers pay the operators, and the operators pay their bills under a contract."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.errors import warn
from pp_cpts.market.demand import Sales
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, OWN_CHARGES, Billing
from pp_cpts.model.tariffs.peaks import PeakCharge

ENERGY, DEMAND, TOTAL = (BILL_COLUMNS.index(name) for name in ("energy", "demand", "total"))
_MOST_TIER_CHANGES = 4

PeakCharges = list[list[PeakCharge]]  # by station


class Purchases(Protocol):
    """What money needs to know of the grid's operation."""

    @property
    def loss_mw(self) -> Floats: ...

    @property
    def cost(self) -> float: ...

    @property
    def retail_revenue(self) -> float: ...


class LoadRevenue(NamedTuple):
    """What the DSO gets from the charging outside the game. Some of that pays the mean of the game's tariffs."""

    fixed: float = 0.0
    mwh_at_mean_tariff: float = 0.0

    def at(self, tariff: Floats) -> float:
        return self.fixed + self.mwh_at_mean_tariff * float(tariff.mean())


def takings(period_h: float, sales: Sales) -> Floats:
    """Return what drivers pay, by period and station."""
    return period_h * sales.price * sales.load_mw


def payments(period_h: float, tariff: Floats, schedule: Schedule) -> Floats:
    """Return what operators pay for their draw at its marginal rates, by period and station."""
    return period_h * tariff * schedule.draw_mw + schedule.demand_charge


def operator_profit(period_h: float, tariff: Floats, sales: Sales, schedule: Schedule) -> Floats:
    """Return the operators' profit by period and station, which is the paper's equation (3)."""
    return takings(period_h, sales) - payments(period_h, tariff, schedule) - schedule.wear


def supply_cost(operation: Purchases) -> float:
    """Return the cost of generation and purchases, less what the other loads pay."""
    return operation.cost - operation.retail_revenue


def own_peak_charges(stations: Stations, n_periods: int) -> PeakCharges:
    """Make the charges that the stations' column demand_charge_per_mw puts on their highest draw."""
    return [[PeakCharge.on_highest(n_periods, rate)] if rate else [] for rate in stations["demand_charge_per_mw"]]


class Accounts(NamedTuple):
    """The stations' totals in one outcome."""

    bills: Floats  # station x BILL_COLUMNS
    income: Floats  # by station: what drivers are known to pay, less the wear of its battery

    @property
    def profit(self) -> Floats:
        return self.income - self.bills[:, TOTAL]

    def select(self, is_kept: Bools) -> Accounts:
        return Accounts(self.bills[is_kept], self.income[is_kept])

    @property
    def paid(self) -> float:
        return float(self.bills[:, TOTAL].sum())

    @property
    def network_revenue(self) -> float:
        return float(self.bills[:, OWN_CHARGES].sum())


@dataclass(frozen=True)
class Contract:
    """What the stations pay: a tariff by period and station on their draw, and charges on its peaks."""

    tariff: Floats
    peaks: PeakCharges  # as operators answer them
    period_h: float
    own_peaks: PeakCharges  # the stations' own, which are billed beside the tariff

    @staticmethod
    def of_table(tariff: Floats, stations: Stations, period_h: float) -> Contract:
        peaks = own_peak_charges(stations, len(tariff))
        return Contract(tariff, peaks, period_h, peaks)

    @property
    def notes(self) -> list[str]:
        return []

    def select(self, is_kept: Bools) -> Contract:
        """Keep the terms of some of the stations."""
        peaks = list(compress(self.peaks, is_kept))
        return Contract(self.tariff[:, is_kept], peaks, self.period_h, list(compress(self.own_peaks, is_kept)))

    def bills(self, draw_mw: Floats) -> Floats:
        """Bill a draw. The result is station x BILL_COLUMNS."""
        bills = np.zeros((len(self.peaks), len(BILL_COLUMNS)))
        bills[:, ENERGY] = self.period_h * (self.tariff * draw_mw).sum(axis=0)
        bills[:, DEMAND] = _paid_on_peaks(self.own_peaks, draw_mw)
        bills[:, TOTAL] = bills.sum(axis=1)
        return bills

    def accounts(self, sales: Sales, draw_mw: Floats, wear: Floats | float) -> Accounts:
        return Accounts(self.bills(draw_mw), (np.nan_to_num(takings(self.period_h, sales)) - wear).sum(axis=0))

    def at_tiers_of(self, draw_mw: Floats) -> Contract:
        """Take the rates of the tiers in which this draw ends."""
        return self

    def at_own_tiers(self, draw_under: Callable[[Contract], Floats]) -> Contract:
        """Find the rates of the tiers in which the stations end when they answer those very rates."""
        return self


@dataclass(frozen=True)
class SheetContract(Contract):
    """A price sheet for each station. `tariff` and `peaks` are its marginal rates, with wholesale and levies."""

    billings: list[Billing]

    @property
    def notes(self) -> list[str]:
        notes = (note for billing in self.billings for note in (billing.share_note, billing.marginal_note))
        return list(dict.fromkeys(filter(None, notes)))

    def select(self, is_kept: Bools) -> Contract:
        plain = super().select(is_kept)
        return SheetContract(**vars(plain), billings=list(compress(self.billings, is_kept))) if is_kept.any() else plain

    def bills(self, draw_mw: Floats) -> Floats:
        by_station = zip(self.billings, draw_mw.T)
        bills = np.array([billing.bill(station_mw).sum(axis=0) for billing, station_mw in by_station])
        bills[:, [DEMAND, TOTAL]] += _paid_on_peaks(self.own_peaks, draw_mw)[:, None]
        return bills

    def at_tiers_of(self, draw_mw: Floats) -> SheetContract:
        marginals = [billing.marginal(station_mw) for billing, station_mw in zip(self.billings, draw_mw.T)]
        per_mwh, sheet_peaks = zip(*marginals)
        peaks = [[*of_station, *of_sheet] for of_station, of_sheet in zip(self.own_peaks, sheet_peaks)]
        return replace(self, tariff=np.column_stack(per_mwh), peaks=peaks)

    def at_own_tiers(self, draw_under: Callable[[Contract], Floats]) -> Contract:
        if not any(billing.has_tiers for billing in self.billings):
            return self
        contract = self
        for _ in range(_MOST_TIER_CHANGES):
            answered = self.at_tiers_of(draw_under(contract))
            if np.array_equal(answered.tariff, contract.tariff) and have_same_peaks(answered, contract):
                return contract
            contract = answered
        warn(
            "A station would stop at the limit of a tier: at either rate, it ends in the other tier. Its prices "
            "answer one of the two rates, and its bill is exact for the draw that follows."
        )
        return contract


def have_same_peaks(one: Contract, other: Contract) -> bool:
    def keys(contract: Contract) -> list[list[object]]:
        return [[charge.key for charge in charges] for charges in contract.peaks]

    return keys(one) == keys(other)


def _paid_on_peaks(peaks: PeakCharges, draw_mw: Floats) -> Floats:
    paid = np.zeros(len(peaks))
    for station, charges in enumerate(peaks):
        paid[station] = sum(charge.per_mw * charge.billed_mw(draw_mw[:, station]) for charge in charges)
    return paid
