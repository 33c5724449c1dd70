"""First and second derivatives of a class's flows at the stations, as banded matrices."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_cpts._checks import Floats, Ints
from pp_cpts.traffic.banded import Banded
from pp_cpts.traffic.choice.split import Split, by_departure, by_preference
from pp_cpts.traffic.threads import in_parallel, ranges


class Slopes:
    """Derivatives of the stations' flows by the cost of a visit, from some pairs that stand for all.

    With p a trip's shares, s the part served and m the dispersion, the first derivative is the sum over
    trips of (s / m + s') p p' - diag(s p / m).
    """

    def __init__(self, split: Split, drawn: Ints, weight: Floats) -> None:
        self._nest, self._dispersion = split.nest, split.nest.dispersion_min
        self._share = split.station_shares(drawn)
        self._shift_share = split.shift_share.take(drawn, axis=2)
        self._served, self._vph = split.served.take(drawn, axis=1), weight * split.wanted_vph(drawn)
        self._unscaled_vph = weight * split.unscaled_vph(drawn)
        self._served_slope = -self._served * (1 - self._served) / self._nest.elsewhere_dispersion_min
        self._outer = self._outer_sum(self._vph * (self._served / self._dispersion + self._served_slope), len(weight))
        station_vph = self._at_stations(by_departure(self._nest, self._shift_share, self._vph * self._served))
        self.first = _plus_diagonal(self._outer.copy(), -station_vph / self._dispersion)

    def second(self, value: Floats, n_lags: int) -> Banded:
        """The Hessian of the sum of value x flow, for a value by period and station, between periods this near."""
        dispersion, served, slope = self._dispersion, self._served, self._served_slope
        bend = -slope * (1 - 2 * served) / self._nest.elsewhere_dispersion_min
        factor = bend + 3 * slope / dispersion + 2 * served / dispersion**2
        outer = self._outer[:n_lags]
        later_value = np.stack([np.roll(value, -lag, axis=0) for lag in range(len(outer))])
        blocks = self._outer_sum(self._vph * self._mean(value) * factor, n_lags)
        blocks -= (value[:, :, None] + later_value[:, :, None, :]) * outer / dispersion
        return _plus_diagonal(blocks, -(self.first @ value) / dispersion)

    @cached_property
    def by_scale(self) -> Floats:
        """Preferred period x period x station: the flows per unit of that period's scale."""
        return self._by_origin_period(self._unscaled_vph * self._served)

    def second_by_scale(self, value: Floats) -> Floats:
        """The same for the gradient of the sum of value x flow. Scaled drivers cannot decline."""
        return (
            self._by_origin_period(self._unscaled_vph * self._mean(value)) - self.by_scale * value
        ) / self._dispersion

    def _mean(self, value: Floats) -> Floats:
        return by_preference(self._nest, self._shift_share, (self._share @ value[:, :, None])[:, :, 0])

    def _at_stations(self, departing_vph: Floats, periods: slice = slice(None)) -> Floats:
        return (departing_vph[:, None] @ self._share[periods])[:, 0]

    def _by_origin_period(self, vph: Floats) -> Floats:
        periods = np.arange(len(vph))
        flows = np.zeros((len(vph), len(vph), self._share.shape[2]))
        for share, (_, preferred, departing) in zip(self._shift_share, self._nest.shifts):
            flows[periods[preferred], periods[departing]] = self._at_stations((share * vph)[preferred], departing)
        return flows

    def _outer_sum(self, weight: Floats, n_lags: int) -> Floats:
        """The blocks of the sum over trips of weight x p p'."""
        n_periods, _, n_stations = self._share.shape
        shifts = self._nest.shifts
        blocks = np.zeros((min(len(shifts), n_lags), n_periods, n_stations, n_stations))
        weighted, both = weight * self._shift_share, np.zeros((len(blocks), *weight.shape))
        for lag in range(len(blocks)):
            for early, late, (_, preferred, departing) in zip(weighted, self._shift_share[lag:], shifts):
                both[lag, departing] += early[preferred] * late[preferred]

        def multiply(periods: slice) -> None:
            for lag in range(len(blocks)):
                early = slice(periods.start, max(min(periods.stop, n_periods - lag), periods.start))
                late = self._share[early.start + lag : early.stop + lag]
                blocks[lag, early] = (self._share[early] * both[lag, early, :, None]).transpose(0, 2, 1) @ late

        in_parallel(multiply, ranges(n_periods, self._share.size * len(blocks), n_periods))
        return blocks


def _plus_diagonal(blocks: Floats, diagonal: Floats) -> Banded:
    stations = np.arange(diagonal.shape[1])
    blocks[0][:, stations, stations] += diagonal
    return Banded(blocks)
