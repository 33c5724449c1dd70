"""A sheet's demand charges, laid out on a timeline: which windows each one meters, and in which months it is due."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.model.tariffs.charges import DemandCharge
from pp_cpts.model.tariffs.peaks import PeakCharge
from pp_cpts.model.tariffs.tiers import last_rate, tiered_cost
from pp_cpts.model.tariffs.timeline import Timeline

ROUNDING = 1e-9  # a value that is short of a limit by this share has reached it


class MeteredCharge(NamedTuple):
    """One demand charge in one billing period."""

    charge: DemandCharge
    peak: PeakCharge  # at a rate of 1, so its `per_mw` is how many times the quoted rate is due
    month_shares: Floats  # how its cost is spread over the timeline's months
    year: int  # counted from the timeline's first

    def cost(self, draws_mw: Floats) -> Floats:
        """Bill each column of period x meter."""
        charge = self.charge
        billed_mw = self.peak.billed_by_meter(draws_mw)
        quoted = tiered_cost(billed_mw, charge.per_mw, charge.tiers)
        if charge.steps:
            from_mw, fees = np.transpose(charge.steps)
            quoted = quoted + fees[np.searchsorted(from_mw, billed_mw * (1 + ROUNDING), side="right") - 1]
        return self.peak.per_mw * quoted

    def marginal(self, draw_mw: Floats) -> PeakCharge:
        """Return it as a linear charge, at the tier in which a draw by period ends. A step has no marginal rate."""
        rate = self.charge.per_mw
        if self.charge.tiers:
            rate = float(last_rate(self.peak.billed_by_meter(draw_mw), rate, self.charge.tiers))
        return self.peak._replace(per_mw=self.peak.per_mw * rate)


def metered(timeline: Timeline, charge: DemandCharge) -> Iterator[MeteredCharge]:
    """Yield a charge for each billing period in which it meters anything."""
    slices = np.flatnonzero(timeline.under(charge))
    if not len(slices):
        return
    windows, first_slices = _metering_windows(timeline, slices, charge.window_min)
    billing_periods = timeline.billing_periods(charge.per)
    period_of_window = billing_periods.of_slice[first_slices]
    for number in np.unique(period_of_window):
        rows = np.flatnonzero(period_of_window == number)
        day = np.unique(timeline.day[first_slices[rows]], return_inverse=True)[1]
        months = timeline.month[billing_periods.of_slice == number]
        due_by_month = _due_by_month(timeline, charge, slice(months[0], months[-1] + 1))
        times_due = billing_periods.share[number] if charge.quoted_per == charge.per else due_by_month.sum()
        peak = PeakCharge(windows[rows], day, float(times_due), min(charge.peaks, day.max() + 1), charge.floor_mw)
        yield MeteredCharge(charge, peak, due_by_month / due_by_month.sum(), timeline.year_of_month[months[0]])


def without_credits(peaks: Sequence[PeakCharge]) -> list[PeakCharge]:
    """Set each credit off against the charges on the very same peak, and keep the charges that are left above 0.

    A reward for a high peak would make an operator's problem non-convex, so no rate may stay below 0.
    """
    charges = [peak for peak in peaks if peak.per_mw > 0]
    for credit in (peak for peak in peaks if peak.per_mw < 0):
        left_per_mw = -credit.per_mw
        for position, charge in enumerate(charges):
            if charge._replace(per_mw=credit.per_mw).key == credit.key:
                set_off = min(left_per_mw, charge.per_mw)
                charges[position] = charge._replace(per_mw=charge.per_mw - set_off)
                left_per_mw -= set_off
    return [charge for charge in charges if charge.per_mw > 0]


def _metering_windows(timeline: Timeline, slices: Ints, window_min: int) -> tuple[sparse.csr_array, Ints]:
    """Return the window x period matrix that averages a draw over each window, and each window's first slice."""
    period = timeline.period[slices]
    _, first, window, size = np.unique(
        timeline.windows(60 * window_min)[slices], return_index=True, return_inverse=True, return_counts=True
    )
    weights = sparse.csr_array((1 / size[window], (window, period)), (len(first), len(timeline.n_slices)))

    # Windows of one day that lie within one period all meter the same draw, so the first stands for them all.
    spans_periods = np.diff(weights.indptr) > 1
    only_period = np.where(spans_periods, -1, period[first])
    day = timeline.day[slices[first]]
    is_new = spans_periods | (np.diff(only_period, prepend=-1) != 0) | (np.diff(day, prepend=-1) != 0)
    return weights[np.flatnonzero(is_new)], slices[first[is_new]]


def _due_by_month(timeline: Timeline, charge: DemandCharge, months: slice) -> Floats:
    """Count the days, months or years for which the rate is quoted, in these months. A month is a twelfth of a year."""
    in_whole_month: dict[str, Floats | float] = {"day": timeline.month_days[months], "month": 1.0, "year": 1 / 12}
    due = np.zeros(len(timeline.month_share))
    due[months] = timeline.month_share[months] * in_whole_month[charge.quoted_per]
    return due
