"""The nested logit of one EV class at given costs: which station, which period, or elsewhere. All in minutes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_cpts._checks import Floats, Ints
from pp_cpts.traffic.choice import logit
from pp_cpts.traffic.choice.legs import Legs, Pairs
from pp_cpts.traffic.threads import in_parallel, ranges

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
        self._scale, self._parts = scale[:, None], ranges(total.shape[1], 25 * total.size, 256)
        self.shift_share = np.empty((len(nest.shifts), *total.shape))
        self.logsum_min, self.served, self._departing_vph = np.empty((3, *total.shape))

        def choose(pairs: slice) -> None:
            own_min = in_period_min[:, pairs] - dispersion * np.log(total[:, pairs])
            option_min = np.full((len(nest.shifts), *own_min.shape), np.inf)
            for option, (shift, preferred, departing) in zip(option_min, nest.shifts):
                option[preferred] = own_min[departing] + nest.shift_min * abs(shift)
            least_min = option_min.min(axis=0)
            weight = np.exp(np.maximum((least_min - option_min) / dispersion, -200))
            self.shift_share[:, :, pairs] = weight / (summed := weight.sum(axis=0))
            self.logsum_min[:, pairs] = least_min - dispersion * np.log(summed)
            self.served[:, pairs] = served = 1 / (1 + np.exp(np.minimum(-self.advantage(pairs), 700)))
            self._departing_vph[:, pairs] = by_departure(
                nest, self.shift_share[:, :, pairs], self.wanted_vph(pairs) * served
            )

        in_parallel(choose, self._parts)
        no_slope = np.zeros(total.shape)
        self._legs_vph = logit.spread(self._logit, self._departing_vph, no_slope, before.factor, nest.after.factor)
        self.station_vph = self._legs_vph[0].sum(axis=1)

    def advantage(self, pairs: Selection = _ALL) -> Floats:
        """Of the stations over charging elsewhere, in units of that choice's dispersion."""
        nest = self.nest
        elsewhere_min = nest.legs_min.direct[:, pairs] + nest.elsewhere_min[:, None]
        return (elsewhere_min - self.logsum_min[:, pairs]) / nest.elsewhere_dispersion_min

    def unscaled_vph(self, pairs: Selection = _ALL) -> Floats:
        return self.nest.share * self.nest.pairs.vph[:, pairs]

    def wanted_vph(self, pairs: Selection = _ALL) -> Floats:
        return self._scale * self.nest.share * self.nest.pairs.vph[:, pairs]

    def write_legs(self, legs_vph: Legs) -> None:
        legs_vph.to_station[:], legs_vph.onward[:] = self._legs_vph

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
