"""A sheet's energy charges, laid out on a timeline. Draws are period x meter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.model.tariffs.charges import EnergyCharge
from pp_cpts.model.tariffs.tiers import Tiers, last_rate, tiered_cost
from pp_cpts.model.tariffs.timeline import Timeline

_TINY_MWH = 1e-300  # keeps a month without energy from dividing by 0


class EnergyRates:
    """The rates of charges of which a later one overrides an earlier one. `per_mwh` is by slice, at the first tier."""

    def __init__(self, timeline: Timeline, charges: Sequence[EnergyCharge]) -> None:
        self._timeline = timeline
        in_force = np.full(len(timeline.period), -1)
        for position, charge in enumerate(charges):
            in_force[timeline.under(charge)] = position

        self.per_mwh = np.zeros(len(timeline.period))
        self._tiered: list[tuple[EnergyCharge, Bools]] = []  # each with the slices in which it is in force
        for position, charge in enumerate(charges):
            is_in_force = in_force == position
            if not is_in_force.any():
                continue
            if charge.series:
                self.per_mwh[is_in_force] = timeline.values(charge.series, "The energy charge")[is_in_force]
            else:
                self.per_mwh[is_in_force] = charge.per_mwh
            if charge.tiers:
                self._tiered.append((charge, is_in_force))
        self.has_tiers = bool(self._tiered)

    def cost(self, draws_mw: Floats, total_mwh: Floats) -> Floats:
        """Bill the draws, as month x meter. `total_mwh` is their energy, in the same shape.

        Tiers count the energy of all hours. So a tiered charge bills its own hours' energy at the mean rate that it
        would ask for the month's total.
        """
        cost = self._untiered_cost @ draws_mw
        for (charge, _), to_mwh in zip(self._tiered, self._tiered_mwh):
            cost_of_total = tiered_cost(total_mwh, charge.per_mwh, self._tiers_in_mwh(charge, draws_mw))
            cost += (to_mwh @ draws_mw) * cost_of_total / np.maximum(total_mwh, _TINY_MWH)
        return cost

    def marginal_per_mwh(self, draw_mw: Floats, total_mwh: Floats) -> Floats:
        """Find each slice's rate, at the tier in which its month ends. The arguments have one column."""
        per_mwh = self.per_mwh.copy()
        for charge, is_in_force in self._tiered:
            by_month = last_rate(total_mwh, charge.per_mwh, self._tiers_in_mwh(charge, draw_mw))[:, 0]
            per_mwh[is_in_force] = by_month[self._timeline.month[is_in_force]]
        return per_mwh

    @cached_property
    def _untiered_cost(self) -> sparse.csr_array:
        per_mwh = self.per_mwh.copy()
        for _, is_in_force in self._tiered:
            per_mwh[is_in_force] = 0
        return self._timeline.monthly_cost(per_mwh)

    @cached_property
    def _tiered_mwh(self) -> list[sparse.csr_array]:
        """The matrices that turn a draw into the monthly energy under each tiered charge."""
        return [self._timeline.monthly_cost(is_in_force.astype(float)) for _, is_in_force in self._tiered]

    def _tiers_in_mwh(self, charge: EnergyCharge, draws_mw: Floats) -> Tiers:
        """Convert a charge's limits into MWh, as month x meter. A part of a month gets its share of them."""
        timeline = self._timeline
        peak_mw = self._monthly_peaks(draws_mw) if any("per_mw" in unit for unit in charge.tier_units) else 1.0
        tiers: list[tuple[Floats, float]] = []
        for (limit, rate), unit in reversed(list(zip(charge.tiers, charge.tier_units))):
            scale = (timeline.month_share * (timeline.month_days if "day" in unit else 1))[:, None]
            limit_mwh = limit * (scale * peak_mw if "per_mw" in unit else scale)
            if tiers:  # limits in different units can cross, and the later tier then wins
                limit_mwh = np.minimum(limit_mwh, tiers[0][0])
            tiers.insert(0, (limit_mwh, rate))
        return tiers

    def _monthly_peaks(self, draws_mw: Floats) -> Floats:
        return np.array([draws_mw[periods].max(axis=0) for periods in self._periods_of_months])

    @cached_property
    def _periods_of_months(self) -> list[slice]:
        timeline = self._timeline
        by_month = (timeline.period[timeline.month == month] for month in range(len(timeline.month_share)))
        return [slice(periods[0], periods[-1] + 1) for periods in by_month]
