"""The nested logit of one EV class at given costs, all in minutes.

The lower level chooses a station and a period of departure, with one dispersion. Its logsum, the expected least cost,
meets the cost of charging elsewhere in a binary logit at the upper level, with another.
"""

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
_MOST_PARTS = 256
_LARGEST_EXPONENT = 700  # exp overflows a little above it
_LEAST_SHIFT_EXPONENT = -200.0  # as good as a share of 0, but products of such shares do not underflow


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
        """The logit's factors of the legs onward from the stations."""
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
    """One class's shares at given costs of a visit. Arrays are by preferred period and pair, unless named otherwise.

    Attributes
    ----------
    shift_share
        The share of each shift among the trips that take a station, with the shift as a first axis.
    logsum_min
        The expected least cost through a station.
    served
        The share of the trips that take a station.
    station_vph
        The flows by period of departure and station.
    """

    def __init__(self, nest: Nest, visit_min: Floats, scale: Floats) -> None:
        """Let the class choose at `visit_min` by period and station. `scale` is a factor on each period's trips."""
        self.nest = nest
        self.scale = scale[:, None]
        dispersion_min = nest.dispersion_min
        before = logit.side(nest.pairs.origin, nest.legs_min.to_station + visit_min[:, None], dispersion_min)
        self._logit = logit.StationLogit(before, nest.after, dispersion_min)
        total, reference_min = logit.totals(self._logit)
        self._parts = ranges(total.shape[1], 10 * total.size, _MOST_PARTS)
        self.shift_share = np.empty((len(nest.shifts), *total.shape))
        self.logsum_min, self.served, self._departing_vph = np.empty((3, *total.shape))

        def choose(pairs: slice) -> None:
            departure_min = reference_min[:, pairs] - dispersion_min * np.log(total[:, pairs])  # each period's logsum
            exponent, least_min = _shift_exponents(departure_min, nest.max_shift, nest.shift_min, dispersion_min)
            weight = np.exp(exponent, out=exponent)
            total_weight = weight.sum(axis=0)
            shift_share = self.shift_share[:, :, pairs]
            np.multiply(weight, 1 / total_weight, out=shift_share)
            self.logsum_min[:, pairs] = least_min - dispersion_min * np.log(total_weight)
            served = 1 / (1 + np.exp(np.minimum(-self.advantage(pairs), _LARGEST_EXPONENT)))
            self.served[:, pairs] = served
            self._departing_vph[:, pairs] = by_departure(nest, shift_share, self.wanted_vph(pairs) * served)

        in_parallel(choose, self._parts)
        self.station_vph = logit.at_stations(self._logit, self._departing_vph, total)

    def advantage(self, pairs: Selection = _ALL) -> Floats:
        """Return the stations' advantage over charging elsewhere, in units of the upper level's dispersion."""
        nest = self.nest
        elsewhere_min = nest.legs_min.direct[:, pairs] + nest.elsewhere_min[:, None]
        return (elsewhere_min - self.logsum_min[:, pairs]) / nest.elsewhere_dispersion_min

    def unscaled_vph(self, pairs: Selection = _ALL) -> Floats:
        """Return the class's trips before the demand curve scales them."""
        return self.nest.share * self.nest.pairs.vph[:, pairs]

    def wanted_vph(self, pairs: Selection = _ALL) -> Floats:
        """Return the class's trips that need a charge, at a station or elsewhere."""
        return self.scale * self.nest.share * self.nest.pairs.vph[:, pairs]

    def write_legs(self, legs_vph: Legs) -> None:
        """Write the legs' flows into `legs_vph`."""
        # Without a slope, the two arrays by leg only give the shapes.
        no_slope = np.zeros(self.served.shape)
        legs_vph.to_station[:], legs_vph.onward[:] = logit.spread(
            self._logit, self._departing_vph, no_slope, self._logit.before.factor, self._logit.after.factor
        )

        def write_direct(pairs: slice) -> None:
            legs_vph.direct[:, pairs] = self.wanted_vph(pairs) * (1 - self.served[:, pairs])

        in_parallel(write_direct, self._parts)

    def write_change(self, cost_change: Legs, change: Legs) -> None:
        """Write into `change` the first-order change in the legs' flows, for a change in their costs.

        An option's flow changes by its share times (level + slope x the change in its own cost).
        """
        nest = self.nest
        mean_change = logit.means(self._logit, cost_change.to_station, cost_change.onward)  # by period of departure
        level_vph = mean_change  # each part overwrites what it has read, which saves a large array
        slope = np.empty(mean_change.shape)

        def follow(pairs: slice) -> None:
            shift_share = self.shift_share[:, :, pairs]
            served = self.served[:, pairs]
            served_vph = self.wanted_vph(pairs) * served
            logsum_change = by_preference(nest, shift_share, mean_change[:, pairs])
            leaving_vph = served_vph * (1 - served) * (logsum_change - cost_change.direct[:, pairs])
            leaving_vph /= nest.elsewhere_dispersion_min
            change.direct[:, pairs] = leaving_vph
            slope[:, pairs] = self._departing_vph[:, pairs] / -nest.dispersion_min
            preferring_vph = served_vph * logsum_change / nest.dispersion_min - leaving_vph
            level_vph[:, pairs] = by_departure(nest, shift_share, preferring_vph)

        in_parallel(follow, self._parts)
        change.to_station[:], change.onward[:] = logit.spread(
            self._logit, level_vph, slope, cost_change.to_station, cost_change.onward
        )

    def shifted(self) -> tuple[float, float]:
        """Count the vehicles per hour that leave in another period than they prefer, and the periods shifted."""
        shift_vph = np.tensordot(self.shift_share, self.wanted_vph() * self.served, 2)
        periods_shifted = np.abs([shift for shift, _, _ in self.nest.shifts])
        return float(shift_vph[periods_shifted > 0].sum()), float(shift_vph @ periods_shifted)

    def station_shares(self, drawn: Ints) -> Floats:
        """Return the stations' shares within each period of departure, by period, station and drawn pair."""
        return logit.shares(self._logit, drawn)


@vector_kernel
def _shift_exponents(
    departure_min: Floats, max_shift: int, shift_min: float, dispersion_min: float
) -> tuple[Floats, Floats]:
    """Return the logit's exponents by shift, preferred period and pair, and the least costs, at which they are 0."""
    n_periods, n_pairs = departure_min.shape
    exponent = np.full((2 * max_shift + 1, n_periods, n_pairs), _LEAST_SHIFT_EXPONENT)
    least_min = departure_min.copy()
    for preferred in range(n_periods):
        first = max(preferred - max_shift, 0)
        end = min(preferred + max_shift + 1, n_periods)
        least = least_min[preferred]
        for departure in range(first, end):
            for pair in range(n_pairs):
                least[pair] = min(least[pair], departure_min[departure, pair] + shift_min * abs(departure - preferred))
        for departure in range(first, end):
            row = exponent[departure - preferred + max_shift, preferred]
            extra_min = shift_min * abs(departure - preferred)
            for pair in range(n_pairs):
                saving_min = least[pair] - departure_min[departure, pair] - extra_min
                row[pair] = max(saving_min * (1 / dispersion_min), _LEAST_SHIFT_EXPONENT)
    return exponent, least_min


def by_departure(nest: Nest, shift_share: Floats, vph: Floats) -> Floats:
    """Move vehicles from their preferred periods to those in which they leave."""
    departing_vph = np.zeros_like(vph)
    for share, (_, preferred, departing) in zip(shift_share, nest.shifts):
        departing_vph[departing] += share[preferred] * vph[preferred]
    return departing_vph


def by_preference(nest: Nest, shift_share: Floats, values: Floats) -> Floats:
    """Average values by period of departure over the drivers of each preferred period. It transposes `by_departure`."""
    mean = np.zeros_like(values)
    for share, (_, preferred, departing) in zip(shift_share, nest.shifts):
        mean[preferred] += share[preferred] * values[departing]
    return mean
