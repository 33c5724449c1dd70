"""A sheet's charges on given periods: the bill for a draw, and what a little more draw would cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge
from pp_cpts.model.tariffs.peaks import PeakCharge
from pp_cpts.model.tariffs.timeline import Timeline

BILL_COLUMNS = ("energy", "demand", "fixed", "minimum", "wholesale", "levies", "total")
OWN_CHARGES = slice(0, 4)  # the columns that go to whoever publishes the sheet

Tiers = Sequence[tuple[float, float]]


class Fees(NamedTuple):
    fixed_per_month: float
    minimum_per_month: float
    minimum_per_year: float
    levies_per_mwh: float


class _Metered(NamedTuple):
    """One demand charge in one billing period."""

    charge: DemandCharge
    peak: PeakCharge  # whose rate is the share of the billing period
    month_shares: Floats  # in which it is billed


def _tiered(amount: Floats | float, rate: float, tiers: Tiers, unit: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """The cost of an amount, and the rate at which it ends."""
    cost, last = rate * np.asarray(amount), np.full(np.shape(amount), rate)
    for limit, above in tiers:
        cost, rate = cost + (above - rate) * np.maximum(amount - limit * unit, 0), above
        last = np.where(amount > limit * unit, above, last)
    return cost, last


class Billing:
    def __init__(
        self,
        timeline: Timeline,
        energy: Sequence[EnergyCharge],
        demand: Sequence[DemandCharge],
        fees: Fees,
        wholesale_per_mwh: Floats,
    ) -> None:
        """The wholesale price is by slice."""
        self.timeline, self._fees, self._wholesale_per_mwh = timeline, fees, wholesale_per_mwh
        self._per_mwh, applies = np.zeros(len(timeline.period)), np.full(len(timeline.period), -1)
        for number, charge in enumerate(energy):
            applies[timeline.under(charge)] = number
        self._tiered: list[tuple[EnergyCharge, Ints]] = []
        for number, charge in enumerate(energy):
            if len(slices := np.flatnonzero(applies == number)):
                series = charge.series
                self._per_mwh[slices] = (
                    timeline.values(series, "The energy charge")[slices] if series else charge.per_mwh
                )
                if charge.tiers:
                    self._tiered.append((charge, slices))
        self._metered = [own for charge in demand if charge.per_mw or charge.tiers for own in self._meter(charge)]
        self.has_tiers = bool(self._tiered) or any(charge.tiers for charge in demand)
        billed = [charge.per for charge in demand]
        billed += ["month"] if self._tiered or fees.fixed_per_month or fees.minimum_per_month else []
        billed += ["year"] if fees.minimum_per_year else []
        self._least_shares = {per: timeline.billing_periods(per)[1].min() for per in dict.fromkeys(billed)}

    def _meter(self, charge: DemandCharge) -> Iterator[_Metered]:
        timeline = self.timeline
        billed, shares, _ = timeline.billing_periods(charge.per)
        if not len(slices := np.flatnonzero(timeline.under(charge))):
            return
        period = timeline.period[slices]
        _, first, window, size = np.unique(
            timeline.windows(60 * charge.window_min)[slices], return_index=True, return_inverse=True, return_counts=True
        )
        weights = sparse.csr_array((1 / size[window], (window, period)), (len(first), len(timeline.n_slices)))
        # Where a period holds several windows of one day, one stands for all.
        day, only_period = timeline.day[slices[first]], np.where(np.diff(weights.indptr) == 1, period[first], -1)
        is_new = (only_period < 0) | (np.diff(only_period, prepend=-1) != 0) | (np.diff(day, prepend=-1) != 0)
        owner = np.where(is_new, billed[slices[first]], -1)
        for number in np.unique(owner[is_new]):
            rows = np.flatnonzero(owner == number)
            days = np.unique(day[rows], return_inverse=True)[1]
            peak = PeakCharge(
                weights[rows], days, float(shares[number]), min(charge.peaks, days.max() + 1), charge.floor_mw
            )
            yield _Metered(charge, peak, self._month_shares(billed == number))

    def _month_shares(self, is_billed: np.ndarray) -> Floats:
        """A year's charge falls on its months in twelfths."""
        shares = np.zeros(len(self.timeline.month_share))
        months = self.timeline.month[is_billed]
        shares[months[0] : months[-1] + 1] = self.timeline.month_share[months[0] : months[-1] + 1]
        return shares / shares.sum()

    @property
    def share_note(self) -> str:
        """Empty if all billing periods are whole."""
        parts = [f"{share:.2%} of a {per}" for per, share in self._least_shares.items() if share < 1 - 1e-9]
        if not parts:
            return ""
        return (
            f"The bill covers only {' and '.join(parts)}, and pays that share of the demand, fixed and minimum "
            "charges, with tiers scaled alike. A whole billing period may have a higher peak."
        )

    def energy_per_mwh(self) -> Floats:
        """By period, at the first tier."""
        return self.timeline.by_period(self._per_mwh)

    def marginal(self, draw_mw: Floats) -> tuple[Floats, list[PeakCharge]]:
        """The whole price of energy by period, and the charges on peaks, at the tiers in which this draw ends."""
        per_mwh = self._rates(draw_mw)[1] + self._wholesale_per_mwh + self._fees.levies_per_mwh
        peaks = []
        for charge, peak, _ in self._metered:
            rate = _tiered(peak.billed_mw(draw_mw), charge.per_mw, charge.tiers)[1] if charge.tiers else charge.per_mw
            peaks.append(peak._replace(per_mw=peak.per_mw * float(rate)))
        return self.timeline.by_period(per_mwh), [peak for peak in peaks if peak.per_mw]

    def _rates(self, draw_mw: Floats) -> tuple[Floats, Floats]:
        """By slice: the mean energy charge over the tiers, and that of the last tier."""
        if not self._tiered:
            return self._per_mwh, self._per_mwh
        timeline, (mean, last) = self.timeline, np.tile(self._per_mwh, (2, 1))
        total_mwh = timeline.by_month(draw_mw[timeline.period]) * timeline.slice_s / HOUR_S
        peak_mw = np.maximum.reduceat(draw_mw[timeline.period], np.unique(timeline.month, return_index=True)[1])
        for charge, slices in self._tiered:
            unit = timeline.month_share * (timeline.month_days if "day" in charge.tier_unit else 1)
            unit = unit * peak_mw if "per_mw" in charge.tier_unit else unit
            cost, rate = _tiered(total_mwh, charge.per_mwh, charge.tiers, unit)
            month = timeline.month[slices]
            mean[slices], last[slices] = (cost / np.maximum(total_mwh, 1e-300))[month], rate[month]
        return mean, last

    def bill(self, draw_mw: Floats) -> Floats:
        """Month x BILL_COLUMNS."""
        timeline, fees = self.timeline, self._fees
        energy_mwh, demand = draw_mw[timeline.period] * (timeline.slice_s / HOUR_S), 0 * timeline.month_share
        for charge, peak, month_shares in self._metered:
            demand += month_shares * peak.per_mw * _tiered(peak.billed_mw(draw_mw), charge.per_mw, charge.tiers)[0]
        energy, fixed = (
            timeline.by_month(energy_mwh * self._rates(draw_mw)[0]),
            fees.fixed_per_month * timeline.month_share,
        )
        columns = [energy, demand, fixed, self._to_minimum(energy + demand + fixed)]
        columns += [timeline.by_month(energy_mwh * rate) for rate in (self._wholesale_per_mwh, fees.levies_per_mwh)]
        return np.column_stack([*columns, np.sum(columns, axis=0)])

    def _to_minimum(self, charged: Floats) -> Floats:
        """By month: what is added to the sheet's own charges. A year's minimum is settled in its last month."""
        timeline, fees, added = self.timeline, self._fees, 0 * charged
        if fees.minimum_per_month:
            added = np.maximum(fees.minimum_per_month * timeline.month_share - charged, 0)
        if fees.minimum_per_year:
            year, shares, _ = timeline.billing_periods("year")
            for number, share in enumerate(shares):
                months = np.unique(timeline.month[year == number])
                added[months[-1]] += max(fees.minimum_per_year * share - (charged + added)[months].sum(), 0)
        return added
