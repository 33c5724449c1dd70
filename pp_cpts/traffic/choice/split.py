"""The nested logit of one EV class at given costs: which station, which period, or elsewhere. All in minutes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from pp_cpts._checks import Floats, Ints
from pp_cpts.traffic.choice import logit
from pp_cpts.traffic.choice.legs import Legs, Pairs


@dataclass(frozen=True)
class Nest:
    """What one class's choice depends on, beside the stations' prices and queues."""

    pairs: Pairs
    share: float
    legs_min: Legs
    shift_min: float
    max_shift: int
    dispersion_min: float
    elsewhere_min: Floats  # by period, without the drive; inf for drivers who must take a station
    elsewhere_dispersion_min: float

    @cached_property
    def after(self) -> logit.Side:
        return logit.side(self.pairs.destination, self.legs_min.onward, self.dispersion_min)

    @property
    def shifts(self) -> list[tuple[int, slice, slice]]:
        """Each shift, with the preferred periods that allow it and the periods that it leads to."""
        n_periods = len(self.elsewhere_min)
        return [
            (shift, slice(max(-shift, 0), n_periods - max(shift, 0)), slice(max(shift, 0), n_periods - max(-shift, 0)))
            for shift in range(-self.max_shift, self.max_shift + 1)
        ]


class Split:
    """Arrays are by preferred period and pair, unless named otherwise."""

    def __init__(self, nest: Nest, visit_min: Floats, scale: Floats) -> None:
        """`visit_min` is the cost of a visit by period and station. `scale` is a factor on each period's trips."""
        self.nest, dispersion = nest, nest.dispersion_min
        before = logit.side(nest.pairs.origin, nest.legs_min.to_station + visit_min[:, None], dispersion)
        self._logit = logit.StationLogit(before, nest.after, dispersion)
        total, least_min = logit.totals(self._logit)
        in_period_min = least_min - dispersion * np.log(total)

        option_min = np.full((len(nest.shifts), *total.shape), np.inf)
        for option, (shift, preferred, departing) in zip(option_min, nest.shifts):
            option[preferred] = in_period_min[departing] + nest.shift_min * abs(shift)
        least_min = option_min.min(axis=0)
        self.shift_share = np.exp(np.maximum((least_min - option_min) / dispersion, -200))
        total = self.shift_share.sum(axis=0)
        self.shift_share /= total
        self.logsum_min = least_min - dispersion * np.log(total)

        self.advantage = (
            nest.legs_min.direct + nest.elsewhere_min[:, None] - self.logsum_min
        ) / nest.elsewhere_dispersion_min
        self.served = expit(self.advantage)
        self.unscaled_vph = nest.share * nest.pairs.vph
        self.wanted_vph = scale[:, None] * self.unscaled_vph
        self.served_vph = self.wanted_vph * self.served
        self._departing_vph = self._by_departure(self.served_vph)
        legs_vph = logit.spread(self._logit, self._departing_vph, 0 * total, before.factor, nest.after.factor)
        self.legs_vph = Legs._make((*legs_vph, self.wanted_vph - self.served_vph))
        self.station_vph = self.legs_vph.to_station.sum(axis=1)

    def change(self, cost_change: Legs) -> Legs:
        """The first-order change in the legs' flows."""
        dispersion = self.nest.dispersion_min
        logsum_change = self._by_preference(logit.means(self._logit, cost_change.to_station, cost_change.onward))
        served_change = self.wanted_vph * self._served_slope * (logsum_change - cost_change.direct)
        level = self._by_departure(served_change + self.served_vph * logsum_change / dispersion)
        slope = -self._departing_vph / dispersion
        return Legs._make((*logit.spread(self._logit, level, slope, *cost_change[:2]), -served_change))

    def shifted(self) -> tuple[float, float]:
        """The vehicles per hour that leave in another period than they prefer, and the periods that they shift."""
        vph = (self.shift_share * self.served_vph).sum(axis=(1, 2))
        periods = np.abs([shift for shift, *_ in self.nest.shifts])
        return float(vph[periods > 0].sum()), float(vph @ periods)

    def station_shares(self, period: int, drawn: Ints) -> Floats:
        return logit.shares(self._logit, period, drawn)

    @cached_property
    def _served_slope(self) -> Floats:
        """d served / d logsum."""
        return -self.served * (1 - self.served) / self.nest.elsewhere_dispersion_min

    def _by_departure(self, vph: Floats) -> Floats:
        return by_departure(self.nest, self.shift_share, vph)

    def _by_preference(self, values: Floats) -> Floats:
        return by_preference(self.nest, self.shift_share, values)


def by_departure(nest: Nest, shift_share: Floats, vph: Floats) -> Floats:
    """Vehicles by preferred period, moved to the periods in which they leave."""
    departing_vph = np.zeros_like(vph)
    for share, (_, preferred, departing) in zip(shift_share, nest.shifts):
        departing_vph[departing] += share[preferred] * vph[preferred]
    return departing_vph


def by_preference(nest: Nest, shift_share: Floats, values: Floats) -> Floats:
    """The mean of values by departure period, for the drivers of each preferred period."""
    mean = np.zeros_like(values)
    for share, (_, preferred, departing) in zip(shift_share, nest.shifts):
        mean[preferred] += share[preferred] * values[departing]
    return mean
