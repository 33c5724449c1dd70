"""A sheet's charges on given periods: the bill for a draw, and what a little more draw would cost.

All that does not depend on the draw is worked out once, so that a bill takes a few products with sparse matrices.
Private methods take draws as period x meter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge, use_bands
from pp_cpts.model.tariffs.demand import ROUNDING, MeteredCharge, metered, without_credits
from pp_cpts.model.tariffs.energy import EnergyRates
from pp_cpts.model.tariffs.peaks import PeakCharge
from pp_cpts.model.tariffs.timeline import Timeline

BILL_COLUMNS = ("energy", "demand", "fixed", "minimum", "wholesale", "levies", "total")
OWN_CHARGES = slice(0, 4)  # the columns that go to whoever publishes the sheet
_CELLS_AT_ONCE = 2**19  # of meter x period, so that their transposed copy stays in the processor's cache


class Fees(NamedTuple):
    """The settings of a sheet that are single numbers."""

    fixed_per_month: float
    minimum_per_month: float
    minimum_per_year: float
    levies_per_mwh: float


def use_window_min(demand: Sequence[DemandCharge]) -> int:
    """Find the window of the peak behind the hours of use: that of the first demand charge that depends on them."""
    return next((charge.window_min for charge in demand if charge.use_limits), DemandCharge.window_min)


class Billing:
    """A sheet laid out on a timeline, ready to bill any draw on its periods.

    A band is a range of the year's hours of use in which the same charges apply. Most sheets have only one.
    `has_tiers` tells whether the marginal rates depend on the draw, by tiers or by bands.
    """

    def __init__(
        self,
        timeline: Timeline,
        energy: Sequence[EnergyCharge],
        demand: Sequence[DemandCharge],
        fees: Fees,
        wholesale_per_mwh: Floats,
    ) -> None:
        """Lay out the charges. The wholesale price is by slice."""
        self.timeline = timeline
        self._demand = demand
        self._fees = fees
        self._wholesale_per_mwh = wholesale_per_mwh
        self._band_starts_h = np.array(use_bands((*energy, *demand)))
        self._energy_by_band = [
            EnergyRates(timeline, [charge for charge in energy if charge.applies_at(hours_of_use)])
            for hours_of_use in self._band_starts_h
        ]
        billed = [charge for charge in demand if charge.per_mw or charge.tiers or charge.steps]
        self._metered = [in_period for charge in billed for in_period in metered(timeline, charge)]
        self._has_bands = len(self._band_starts_h) > 1
        self._has_energy_tiers = any(rates.has_tiers for rates in self._energy_by_band)
        self.has_tiers = self._has_bands or self._has_energy_tiers or any(charge.tiers for charge in demand)

    def bill(self, draw_mw: Floats) -> Floats:
        """Bill a draw by period, as month x BILL_COLUMNS."""
        return self._monthly_bills(draw_mw[:, None])[:, :, 0].T

    def bills(self, draws_mw: Floats) -> Floats:
        """Bill many draws at once: from meter x period to meter x BILL_COLUMNS, summed over the months."""
        bills = np.zeros((len(draws_mw), len(BILL_COLUMNS)))
        at_once = max(_CELLS_AT_ONCE // draws_mw.shape[1], 1)
        for first in range(0, len(draws_mw), at_once):
            meters = slice(first, first + at_once)
            bills[meters] = self._monthly_bills(np.ascontiguousarray(draws_mw[meters].T)).sum(axis=1).T
        return bills

    def energy_per_mwh(self) -> Floats:
        """Return the energy charge by period, at the first tier and in the first band."""
        return self.timeline.by_period(self._energy_by_band[0].per_mwh)

    def marginal(self, draw_mw: Floats) -> tuple[Floats, list[PeakCharge]]:
        """Return the whole price of energy by period and the charges on peaks, in the tiers and bands of this draw."""
        timeline = self.timeline
        column_mw = draw_mw[:, None]
        total_mwh = self._to_monthly_mwh @ column_mw
        band_of_year = self._bands(column_mw, total_mwh)[:, 0]

        by_band = np.array([rates.marginal_per_mwh(column_mw, total_mwh) for rates in self._energy_by_band])
        band_of_slice = band_of_year[timeline.year_of_month][timeline.month]
        energy_per_mwh = by_band[band_of_slice, np.arange(len(band_of_slice))]
        per_mwh = energy_per_mwh + self._wholesale_per_mwh + self._fees.levies_per_mwh

        hours_of_use = self._band_starts_h[band_of_year]
        peaks = [part.marginal(draw_mw) for part in self._metered if part.charge.applies_at(hours_of_use[part.year])]
        return timeline.by_period(per_mwh), without_credits(peaks)

    @cached_property
    def share_note(self) -> str:
        """A note on billing periods that are covered only in part, or "" if all are whole."""
        billed_per = [charge.per for charge in self._demand]
        if self._has_energy_tiers or self._fees.fixed_per_month or self._fees.minimum_per_month:
            billed_per.append("month")
        if self._has_bands or self._fees.minimum_per_year:
            billed_per.append("year")
        least_shares = {per: self.timeline.billing_periods(per).share.min() for per in dict.fromkeys(billed_per)}
        parts = {per: f"{share:.2%} of a {per}" for per, share in least_shares.items() if share < 1 - ROUNDING}
        if not parts:
            return ""
        note = (
            f"The bill covers only {' and '.join(parts.values())}, and pays that share of the demand, fixed and "
            "minimum charges, with tiers scaled alike. A whole billing period may have a higher peak."
        )
        if self._has_bands and "year" in parts:
            note += " The hours of use are those of a whole year that goes on like this part."
        return note

    @property
    def marginal_note(self) -> str:
        """A note on charges that are billed but that `marginal` cannot pass on, or "" if there are none."""
        notes = []
        if any(len(charge.steps) > 1 for charge in self._demand):
            notes.append("A fee by step of the peak is billed, but has no marginal rate: no operator answers it.")
        rates = [rate for charge in self._demand for _, rate in [(0, charge.per_mw), *charge.tiers]]
        if min(rates, default=0) < 0:
            notes.append(
                "A demand rate below 0 is billed in full, but operators answer it only as far as it lowers another "
                "charge on the same peak."
            )
        return " ".join(notes)

    def _monthly_bills(self, draws_mw: Floats) -> Floats:
        """Return BILL_COLUMNS x month x meter."""
        timeline = self.timeline
        total_mwh = self._to_monthly_mwh @ draws_mw
        bands = self._bands(draws_mw, total_mwh)

        energy = self._energy_by_band[0].cost(draws_mw, total_mwh)
        for band, rates in enumerate(self._energy_by_band[1:], start=1):
            energy = np.where(bands[timeline.year_of_month] == band, rates.cost(draws_mw, total_mwh), energy)

        demand = np.zeros(total_mwh.shape)
        for part in self._metered:
            cost = part.cost(draws_mw)
            if part.charge.use_limits:
                cost = cost * part.charge.applies_at(self._band_starts_h[bands[part.year]])
            demand += part.month_shares[:, None] * cost

        fixed = np.zeros(total_mwh.shape) + self._fees.fixed_per_month * timeline.month_share[:, None]
        minimum = self._top_up_to_minimum(energy + demand + fixed)
        wholesale = self._to_wholesale_cost @ draws_mw
        levies = self._fees.levies_per_mwh * total_mwh
        total = energy + demand + fixed + minimum + wholesale + levies
        return np.array([energy, demand, fixed, minimum, wholesale, levies, total])

    def _bands(self, draws_mw: Floats, total_mwh: Floats) -> Ints:
        """Find the band of the hours of use, as year x meter. A part of a year is scaled up to the whole."""
        year_of_month = self.timeline.year_of_month
        bands = np.zeros((year_of_month[-1] + 1, draws_mw.shape[1]), int)
        for part in self._yearly_peaks:
            whole_year_mwh = total_mwh[year_of_month == part.year].sum(axis=0) / self._year_shares[part.year]
            peak_mw = part.peak.billed_by_meter(draws_mw)
            hours_of_use = np.divide(whole_year_mwh, peak_mw, out=np.zeros(len(peak_mw)), where=peak_mw > 0)
            bands[part.year] = np.searchsorted(self._band_starts_h[1:], hours_of_use * (1 + ROUNDING), side="right")
        return bands

    def _top_up_to_minimum(self, charged: Floats) -> Floats:
        """Find what the minimum charges add, as month x meter. A year's minimum is settled in its last month."""
        fees = self._fees
        added = np.zeros(charged.shape)
        if fees.minimum_per_month:
            added = np.maximum(fees.minimum_per_month * self.timeline.month_share[:, None] - charged, 0)
        if fees.minimum_per_year:
            for year, share in enumerate(self._year_shares):
                months = np.flatnonzero(self.timeline.year_of_month == year)
                paid = (charged + added)[months].sum(axis=0)
                added[months[-1]] += np.maximum(fees.minimum_per_year * share - paid, 0)
        return added

    @cached_property
    def _yearly_peaks(self) -> list[MeteredCharge]:
        """The meters of each year's peak in all hours, where the sheet needs its hours of use."""
        if not self._has_bands:
            return []
        return list(metered(self.timeline, DemandCharge(0, per="year", window_min=use_window_min(self._demand))))

    @cached_property
    def _year_shares(self) -> Floats:
        return self.timeline.billing_periods("year").share

    @cached_property
    def _to_monthly_mwh(self) -> sparse.csr_array:
        return self.timeline.monthly_cost(np.ones(len(self.timeline.period)))

    @cached_property
    def _to_wholesale_cost(self) -> sparse.csr_array:
        return self.timeline.monthly_cost(self._wholesale_per_mwh)
