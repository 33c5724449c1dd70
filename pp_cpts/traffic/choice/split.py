"""The nested logit of one EV class at given costs: which station, which period, or elsewhere. All in minutes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import vector_kernel
from pp_cpts.core.threads import in_parallel, ranges
from pp_cpts.traffic.choice import logit
from pp_cpts.traffic.choice.legs import Legs, Pairs

Selection = slice | Ints
_ALL = slice(None)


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

    @cached_property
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
        total, in_period_min = logit.totals(self._logit)
        self.scale, self._parts = scale[:, None], ranges(total.shape[1], 10 * total.size, 256)
        self.shift_share = np.empty((len(nest.shifts), *total.shape))
        self.logsum_min, self.served, self._departing_vph = np.empty((3, *total.shape))

        def choose(pairs: slice) -> None:
            own_min = in_period_min[:, pairs] - dispersion * np.log(total[:, pairs])
            weight, least_min = _shift_exponents(own_min, nest.max_shift, nest.shift_min, dispersion)
            summed = np.exp(weight, out=weight).sum(axis=0)
            np.multiply(weight, 1 / summed, out=self.shift_share[:, :, pairs])
            self.logsum_min[:, pairs] = least_min - dispersion * np.log(summed)
            self.served[:, pairs] = served = 1 / (1 + np.exp(np.minimum(-self.advantage(pairs), 700)))
            self._departing_vph[:, pairs] = by_departure(
                nest, self.shift_share[:, :, pairs], self.wanted_vph(pairs) * served
            )

        in_parallel(choose, self._parts)
        self.station_vph = logit.at_stations(self._logit, self._departing_vph, total)

    def advantage(self, pairs: Selection = _ALL) -> Floats:
        """Of the stations over charging elsewhere, in units of that choice's dispersion."""
        nest = self.nest
        elsewhere_min = nest.legs_min.direct[:, pairs] + nest.elsewhere_min[:, None]
        return (elsewhere_min - self.logsum_min[:, pairs]) / nest.elsewhere_dispersion_min

    def unscaled_vph(self, pairs: Selection = _ALL) -> Floats:
        return self.nest.share * self.nest.pairs.vph[:, pairs]

    def wanted_vph(self, pairs: Selection = _ALL) -> Floats:
        return self.scale * self.nest.share * self.nest.pairs.vph[:, pairs]

    def write_legs(self, legs_vph: Legs) -> None:
        no_slope, sides = np.zeros(self.served.shape), (self._logit.before.factor, self._logit.after.factor)
        legs_vph.to_station[:], legs_vph.onward[:] = logit.spread(self._logit, self._departing_vph, no_slope, *sides)

        def write(pairs: slice) -> None:
            legs_vph.direct[:, pairs] = self.wanted_vph(pairs) * (1 - self.served[:, pairs])

        in_parallel(write, self._parts)

    def write_change(self, cost_change: Legs, change: Legs) -> None:
        """The first-order change in the legs' flows."""
        nest, level = self.nest, logit.means(self._logit, cost_change.to_station, cost_change.onward)
        slope = np.empty(level.shape)

        def follow(pairs: slice) -> None:
            shift_share, served = self.shift_share[:, :, pairs], self.served[:, pairs]
            logsum_change, served_vph = (
                by_preference(nest, shift_share, level[:, pairs]),
                self.wanted_vph(pairs) * served,
            )
            leaving_vph = served_vph * (1 - served) * (logsum_change - cost_change.direct[:, pairs])
            leaving_vph /= nest.elsewhere_dispersion_min
            change.direct[:, pairs], slope[:, pairs] = leaving_vph, self._departing_vph[:, pairs] / -nest.dispersion_min
            level[:, pairs] = by_departure(
                nest, shift_share, served_vph * logsum_change / nest.dispersion_min - leaving_vph
            )

        in_parallel(follow, self._parts)
        change.to_station[:], change.onward[:] = logit.spread(self._logit, level, slope, *cost_change[:2])

    def shifted(self) -> tuple[float, float]:
        """The vehicles per hour that leave in another period than they prefer, and the periods that they shift."""
        vph = np.tensordot(self.shift_share, self.wanted_vph() * self.served, 2)
        periods = np.abs([shift for shift, *_ in self.nest.shifts])
        return float(vph[periods > 0].sum()), float(vph @ periods)

    def station_shares(self, drawn: Ints) -> Floats:
        return logit.shares(self._logit, drawn)


@vector_kernel
def _shift_exponents(own_min: Floats, max_shift: int, shift_min: float, dispersion_min: float) -> tuple[Floats, Floats]:
    """By shift, preferred period and pair: the logit's exponent, which is 0 for the best shift. And that one's cost."""
    n_periods, n_pairs = own_min.shape
    exponent, least_min = np.full((2 * max_shift + 1, n_periods, n_pairs), -200.0), own_min.copy()
    for period in range(n_periods):
        first, end, least = max(period - max_shift, 0), min(period + max_shift + 1, n_periods), least_min[period]
        for other in range(first, end):
            for pair in range(n_pairs):
                least[pair] = min(least[pair], own_min[other, pair] + shift_min * abs(other - period))
        for other in range(first, end):
            row, extra_min = exponent[other - period + max_shift, period], shift_min * abs(other - period)
            for pair in range(n_pairs):
                row[pair] = max((least[pair] - own_min[other, pair] - extra_min) * (1 / dispersion_min), -200.0)
    return exponent, least_min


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
