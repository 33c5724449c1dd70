"""First and second derivatives of a class's flows at the stations, as banded matrices."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import inlined, vector_kernel
from pp_cpts.core.threads import in_parallel, ranges
from pp_cpts.traffic.assignment.banded import Banded
from pp_cpts.traffic.choice.split import Split, by_departure, by_preference

_FEW_STATIONS = 12  # up to here, BLAS takes longer to set a product up than a loop takes for it


class FlowSlopes:
    """Derivatives of the stations' flows by the cost of a visit, from some pairs that stand for all.

    Let p be a trip's shares of stations and periods, m the dispersion, s the part served and ds its slope by the
    logsum. The Jacobian `first` is then the sum over all vehicles of (s / m + ds) p p' - diag(s p / m).
    """

    def __init__(self, split: Split, drawn: Ints, weight: Floats) -> None:
        self._nest = split.nest
        self._dispersion = split.nest.dispersion_min
        self._share = split.station_shares(drawn)
        is_sample = len(drawn) < split.served.shape[1]
        pairs = drawn if is_sample else slice(None)
        self._shift_share = np.ascontiguousarray(split.shift_share[:, :, pairs])
        self._unscaled_vph = weight * split.unscaled_vph(pairs)
        self._vph = split.scale * self._unscaled_vph
        self._served = split.served[:, pairs]
        self._served_slope = -self._served * (1 - self._served) / self._nest.elsewhere_dispersion_min
        outer_weight = self._vph * (self._served / self._dispersion + self._served_slope)
        self._outer = self._outer_sum(outer_weight, n_lags=len(weight))
        station_vph = split.station_vph
        if is_sample:  # take the sample's flows, or the two terms would not cancel as they should
            station_vph = self._at_stations(by_departure(self._nest, self._shift_share, self._vph * self._served))
        self.first = _plus_diagonal(self._outer.copy(), -station_vph / self._dispersion)

    def second(self, value: Floats, n_lags: int) -> Banded:
        """Return the Hessian of sum(value x flow), for a value by period and station, between periods this near."""
        dispersion = self._dispersion
        outer = self._outer[:n_lags]
        later_value = np.stack([np.roll(value, -lag, axis=0) for lag in range(len(outer))])
        blocks = self._outer_sum(self._second_weight * self._mean(value), n_lags)
        blocks -= (value[:, :, None] + later_value[:, :, None, :]) * outer / dispersion
        return _plus_diagonal(blocks, -(self.first @ value) / dispersion)

    @cached_property
    def _second_weight(self) -> Floats:
        """The weight of each trip's p p' in the Hessian, per unit of its mean value."""
        dispersion = self._dispersion
        served = self._served
        slope = self._served_slope
        curvature = -slope * (1 - 2 * served) / self._nest.elsewhere_dispersion_min
        return self._vph * (curvature + 3 * slope / dispersion + 2 * served / dispersion**2)

    @cached_property
    def by_scale(self) -> Floats:
        """The flows per unit of a preferred period's scale, by that period, period of departure and station."""
        return self._by_preferred_period(self._unscaled_vph * self._served)

    def second_by_scale(self, value: Floats) -> Floats:
        """Return the gradient of sum(value x flow) per unit of each scale. Drivers with a scale cannot decline."""
        at_mean_value = self._by_preferred_period(self._unscaled_vph * self._mean(value))
        return (at_mean_value - self.by_scale * value) / self._dispersion

    def _mean(self, value: Floats) -> Floats:
        """Average a value by period and station over each trip's options."""
        return by_preference(self._nest, self._shift_share, (value[:, None] @ self._share)[:, 0])

    def _at_stations(self, departing_vph: Floats, periods: slice = slice(None)) -> Floats:
        return (self._share[periods] @ departing_vph[:, :, None])[:, :, 0]

    def _by_preferred_period(self, vph: Floats) -> Floats:
        """Send vehicles to the stations, and sum them by preferred period, period of departure and station."""
        periods = np.arange(len(vph))
        flows = np.zeros((len(vph), len(vph), self._share.shape[1]))
        for share, (_, preferred, departing) in zip(self._shift_share, self._nest.shifts):
            flows[periods[preferred], periods[departing]] = self._at_stations((share * vph)[preferred], departing)
        return flows

    def _outer_sum(self, weight: Floats, n_lags: int) -> Floats:
        """Return the blocks of the sum over trips of weight x p p'."""
        n_periods, n_stations, _ = self._share.shape
        blocks = np.zeros((min(len(self._nest.shifts), n_lags), n_periods, n_stations, n_stations))

        def multiply(periods: slice) -> None:
            _fill_outer(self._share, self._shift_share, weight, periods.start, periods.stop, blocks)

        in_parallel(multiply, ranges(n_periods, self._share.size * len(blocks), n_periods))
        return blocks


@vector_kernel
def _fill_outer(share: Floats, shift_share: Floats, weight: Floats, first: int, end: int, blocks: Floats) -> None:
    """Fill in the blocks of the periods from `first` to `end`, each as one matrix product over the pairs."""
    n_periods, n_stations, n_pairs = share.shape
    max_shift = len(shift_share) // 2
    both = np.empty(n_pairs)
    scaled = np.empty((n_stations, n_pairs))
    for period in range(first, end):
        for lag in range(min(len(blocks), n_periods - period)):
            both[:] = 0.0  # the weight of the trips that may leave in either period
            for preferred in range(max(period + lag - max_shift, 0), min(period + max_shift + 1, n_periods)):
                early_shift = period - preferred + max_shift
                late_shift = early_shift + lag
                for pair in range(n_pairs):
                    shares = shift_share[early_shift, preferred, pair] * shift_share[late_shift, preferred, pair]
                    both[pair] += weight[preferred, pair] * shares
            for station in range(n_stations):
                for pair in range(n_pairs):
                    scaled[station, pair] = share[period, station, pair] * both[pair]
            if n_stations > _FEW_STATIONS:
                np.dot(scaled, share[period + lag].T, blocks[lag, period])
            else:
                _dot_rows(scaled, share[period + lag], blocks[lag, period])


@inlined
def _dot_rows(first: Floats, second: Floats, product: Floats) -> None:
    """Write first @ second.T into `product`."""
    for row in range(len(first)):
        for column in range(len(second)):
            total = 0.0
            for pair in range(first.shape[1]):
                total += first[row, pair] * second[column, pair]
            product[row, column] = total


def _plus_diagonal(blocks: Floats, diagonal: Floats) -> Banded:
    stations = np.arange(diagonal.shape[1])
    blocks[0][:, stations, stations] += diagonal
    return Banded(blocks)
