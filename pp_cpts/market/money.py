"""Who pays what. Drivers pay the operators, operators pay their bills, and the DSO pays for its supply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.charging.wallboxes.result import WallboxLoad
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import warn
from pp_cpts.market.demand import Sales
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, OWN_CHARGES, Billing
from pp_cpts.model.tariffs.peaks import PeakCharge

_MOST_TIER_CHANGES = 4


class Purchases(Protocol):
    """What money needs to know of the grid's operation."""

    @property
    def loss_mw(self) -> Floats: ...

    @property
    def cost(self) -> float: ...

    @property
    def retail_revenue(self) -> float: ...


def takings(period_h: float, sales: Sales) -> Floats:
    """What drivers pay, by period and station."""
    return period_h * sales.price * sales.load_mw


def payments(period_h: float, tariff: Floats, schedule: Schedule) -> Floats:
    """What operators pay for their draw at its marginal rates, by period and station."""
    return period_h * tariff * schedule.draw_mw + schedule.demand_charge


def operator_profit(period_h: float, tariff: Floats, sales: Sales, schedule: Schedule) -> Floats:
    """(3), by period and station."""
    return takings(period_h, sales) - payments(period_h, tariff, schedule) - schedule.wear


def supply_cost(operation: Purchases) -> float:
    """Generation and purchases, less what the other loads pay."""
    return operation.cost - operation.retail_revenue


def own_peak_charges(stations: Stations, n_periods: int) -> list[list[PeakCharge]]:
    return [[PeakCharge.on_highest(n_periods, rate)] if rate else [] for rate in stations["demand_charge_per_mw"]]


class Accounts(NamedTuple):
    """The totals of one outcome, by station."""

    bills: Floats  # station x BILL_COLUMNS
    profit: Floats

    @property
    def paid(self) -> float:
        return float(self.bills[:, -1].sum())

    @property
    def network_revenue(self) -> float:
        return float(self.bills[:, OWN_CHARGES].sum())


@dataclass(frozen=True)
class Contract:
    """What the stations pay: a tariff by period and station on their draw, and charges on its peaks."""

    tariff: Floats
    peaks: list[list[PeakCharge]]  # as operators answer them
    period_h: float
    own_peaks: list[list[PeakCharge]]  # the stations' own, which are billed beside the tariff
    wallboxes: WallboxLoad = field(default=WallboxLoad(), kw_only=True)  # to the game, a part of the other load

    @staticmethod
    def of_table(tariff: Any, stations: Stations, clock: Clock) -> Contract:
        peaks = own_peak_charges(stations, clock.n_periods)
        return Contract(stations.array(tariff, "tariff", clock), peaks, clock.period_h, peaks)

    @property
    def notes(self) -> list[str]:
        return []

    def bills(self, draw_mw: Floats) -> Floats:
        """Station x BILL_COLUMNS."""
        bills = np.zeros((len(self.peaks), len(BILL_COLUMNS)))
        bills[:, 0], bills[:, 1] = (
            self.period_h * (self.tariff * draw_mw).sum(axis=0),
            _on_peaks(self.own_peaks, draw_mw),
        )
        bills[:, -1] = bills.sum(axis=1)
        return bills

    def accounts(self, sales: Sales, schedule: Schedule) -> Accounts:
        bills = self.bills(schedule.draw_mw)
        return Accounts(bills, (takings(self.period_h, sales) - schedule.wear).sum(axis=0) - bills[:, -1])

    def retail_and_cost(self, operation: Purchases) -> tuple[float, float]:
        """What the DSO earns from the other loads beside the wallboxes' sheets, and what it pays."""
        return operation.retail_revenue - self.wallboxes.network_revenue, operation.cost

    def dso_profit(self, network_revenue: float, operation: Purchases) -> float:
        retail, cost = self.retail_and_cost(operation)
        return network_revenue + self.wallboxes.network_revenue + retail - cost

    def at_tiers_of(self, draw_mw: Floats) -> Contract:
        return self

    def at_own_tiers(self, draw_under: Callable[[Contract], Floats]) -> Contract:
        """With the rates of the tiers in which the stations end."""
        return self


@dataclass(frozen=True)
class SheetContract(Contract):
    """A price sheet for each station. `tariff` and `peaks` are its marginal rates, with wholesale and levies."""

    billings: list[Billing]

    @property
    def notes(self) -> list[str]:
        notes = (note for billing in self.billings for note in (billing.share_note, billing.marginal_note))
        return list(dict.fromkeys(filter(None, notes)))

    def bills(self, draw_mw: Floats) -> Floats:
        bills = np.array([billing.bill(own).sum(axis=0) for billing, own in zip(self.billings, draw_mw.T)])
        bills[:, [1, -1]] += _on_peaks(self.own_peaks, draw_mw)[:, None]
        return bills

    def at_tiers_of(self, draw_mw: Floats) -> SheetContract:
        per_mwh, peaks = zip(*(billing.marginal(own) for billing, own in zip(self.billings, draw_mw.T)))
        return replace(self, tariff=np.column_stack(per_mwh), peaks=list(map(list.__add__, self.own_peaks, peaks)))

    def at_own_tiers(self, draw_under: Callable[[Contract], Floats]) -> Contract:
        contract = self
        if not any(billing.has_tiers for billing in self.billings):
            return self
        for _ in range(_MOST_TIER_CHANGES):
            before, contract = contract, self.at_tiers_of(draw_under(contract))
            if np.array_equal(before.tariff, contract.tariff) and have_same_peaks(before, contract):
                return before
        warn(
            "A station would stop at the limit of a tier: at either rate, it ends in the other tier. Its prices "
            "answer one of the two rates, and its bill is exact for the draw that follows."
        )
        return contract


@dataclass(frozen=True)
class NetworkContract(SheetContract):
    """The DSO sells no energy. It earns the sheets' own charges, and buys its losses."""

    loss_per_mwh: Floats  # by period

    def retail_and_cost(self, operation: Purchases) -> tuple[float, float]:
        return 0.0, self.period_h * float(self.loss_per_mwh @ operation.loss_mw)


def have_same_peaks(one: Contract, other: Contract) -> bool:
    return [[peak.key for peak in own] for own in one.peaks] == [[peak.key for peak in own] for own in other.peaks]


def _on_peaks(peaks: list[list[PeakCharge]], draw_mw: Floats) -> Floats:
    return np.array(
        [sum(peak.per_mw * peak.billed_mw(own) for peak in charges) for charges, own in zip(peaks, draw_mw.T)], float
    )
