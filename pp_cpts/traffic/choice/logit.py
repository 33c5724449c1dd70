"""The logit choice of a station within one period, over all pairs.

exp(-cost / dispersion) is the product of a factor by origin and a factor by destination, each scaled to
at most 1. Where even their best product underflows, that pair's shares are computed from its costs.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import inlined, inner, vector_kernel
from pp_cpts.core.threads import in_parallel, ranges

OUT_OF_REACH_MIN = 1e30  # finite, so that differences of logsums are never NaN
_LEAST_EXPONENT = -340.0  # a product of two such factors is still a normal number
_LEAST_TOTAL = 1e-120  # below it, the factors that were rounded to 0 might matter
_MOST_PARTS = 24
_PADDING = 64  # numbers; more than one pass of a vectorised loop reads


class Side(NamedTuple):
    """The legs on one side of the stations. Arrays are by period, node and station."""

    node: Ints  # by pair
    minutes: Floats
    least_min: Floats  # over the stations
    factor: Floats  # exp((least_min - minutes) / dispersion)


def side(node: Ints, minutes: Floats, dispersion_min: float) -> Side:
    """Compute the logit's factors for legs of these costs."""
    least_min = np.empty(minutes.shape[:2])
    factor = np.empty(minutes.shape)

    def fill(periods: slice) -> None:
        least_min[periods] = minutes[periods].min(axis=2, initial=OUT_OF_REACH_MIN)
        exponent = np.subtract(least_min[periods, :, None], minutes[periods], out=factor[periods])
        exponent /= dispersion_min
        is_above_zero = exponent > _LEAST_EXPONENT
        np.exp(np.maximum(exponent, _LEAST_EXPONENT, out=exponent), out=exponent)
        exponent *= is_above_zero

    in_parallel(fill, ranges(len(minutes), 10 * minutes.size))
    return Side(node.astype(np.uint32), minutes, least_min, factor)


class StationLogit(NamedTuple):
    """The choice of a station, for every period and pair. A station's weight is the product of its two factors."""

    before: Side  # with the cost of the visit
    after: Side
    dispersion_min: float


@inner
def _room_for_weights(n_stations: int) -> Floats:
    """Return scratch space that lies apart from all other arrays.

    A vectorised loop falls back to its scalar form where its arrays lie close in memory. That sums in another order, so
    without the padding the last digit of a result would depend on the allocator.
    """
    return np.empty(n_stations + 2 * _PADDING)[_PADDING : _PADDING + n_stations]


@inner
def _weigh_by_cost(logit: StationLogit, period: int, pair: int, weights: Floats) -> tuple[float, float]:
    """Fill in the stations' weights from their costs. Return their sum, and the cost that a weight of 1 stands for."""
    before, after, dispersion_min = logit
    origin = before.node[pair]
    destination = after.node[pair]
    least_min = OUT_OF_REACH_MIN
    total = 0.0
    for station in range(len(weights)):
        weights[station] = before.minutes[period, origin, station] + after.minutes[period, destination, station]
        least_min = min(least_min, weights[station])
    for station in range(len(weights)):
        exponent = (least_min - weights[station]) / dispersion_min
        weights[station] = math.exp(exponent) if exponent > _LEAST_EXPONENT else 0.0
        total += weights[station]
    return max(total, 1.0), least_min


@inlined
def _weigh(before_factor: Floats, after_factor: Floats, origin: int, destination: int, weights: Floats) -> float:
    """Fill in the stations' weights from one period's factors, and return their sum.

    The kernels fall back on `_weigh_by_cost` themselves, since handing over the whole logit for each pair is slow.
    """
    total = 0.0
    for station in range(len(weights)):
        weight = before_factor[origin, station] * after_factor[destination, station]
        weights[station] = weight
        total += weight
    return total


def _by_periods(work: Any, logit: StationLogit, *arrays: Floats) -> None:
    """Run a kernel on threads. Each call gets the logit, its first period, and those periods' rows of the arrays."""
    n_periods, _, n_stations = logit.before.factor.shape
    parts = ranges(n_periods, n_periods * len(logit.before.node) * n_stations, _MOST_PARTS)
    in_parallel(lambda part: work(logit, part.start, *(array[part] for array in arrays)), parts)


def totals(logit: StationLogit) -> tuple[Floats, Floats]:
    """Return the sum of the weights and their reference cost, by period and pair. Together they make the logsum."""
    total, least_min = np.empty((2, len(logit.before.factor), len(logit.before.node)))
    _by_periods(_totals, logit, total, least_min)
    return total, least_min


@vector_kernel
def _totals(logit: StationLogit, first_period: int, total: Floats, least_min: Floats) -> None:
    origins = logit.before.node
    destinations = logit.after.node
    weights = _room_for_weights(logit.before.factor.shape[2])
    for row in range(len(total)):
        period = first_period + row
        before_factor = logit.before.factor[period]
        after_factor = logit.after.factor[period]
        before_min = logit.before.least_min[period]
        after_min = logit.after.least_min[period]
        for pair in range(len(origins)):
            origin = origins[pair]
            destination = destinations[pair]
            total[row, pair] = _weigh(before_factor, after_factor, origin, destination, weights)
            least_min[row, pair] = before_min[origin] + after_min[destination]
            if total[row, pair] <= _LEAST_TOTAL:
                total[row, pair], least_min[row, pair] = _weigh_by_cost(logit, period, pair, weights)


def shares(logit: StationLogit, pairs: Ints) -> Floats:
    """Return some pairs' shares by period, station and pair. In that order, sums over the pairs vectorise."""
    before, after, dispersion_min = logit
    fewer = StationLogit(
        before._replace(node=before.node[pairs]), after._replace(node=after.node[pairs]), dispersion_min
    )
    share = np.empty((len(before.factor), before.factor.shape[2], len(pairs)))
    _by_periods(_shares, fewer, share)
    return share


@vector_kernel
def _shares(logit: StationLogit, first_period: int, share: Floats) -> None:
    origins = logit.before.node
    destinations = logit.after.node
    weights = _room_for_weights(logit.before.factor.shape[2])
    for row in range(len(share)):
        period = first_period + row
        before_factor = logit.before.factor[period]
        after_factor = logit.after.factor[period]
        for pair in range(len(origins)):
            origin = origins[pair]
            destination = destinations[pair]
            total = _weigh(before_factor, after_factor, origin, destination, weights)
            if total <= _LEAST_TOTAL:
                total = _weigh_by_cost(logit, period, pair, weights)[0]
            for station in range(len(weights)):
                share[row, station, pair] = weights[station] * (1.0 / total)


def at_stations(logit: StationLogit, vph: Floats, total: Floats) -> Floats:
    """Send vehicles by period and pair to the stations, and sum them there by period. `total` is from `totals`."""
    station_vph = np.zeros((len(vph), logit.before.factor.shape[2]))
    _by_periods(_at_stations, logit, vph, total, station_vph)
    return station_vph


@vector_kernel
def _at_stations(logit: StationLogit, first_period: int, vph: Floats, total: Floats, station_vph: Floats) -> None:
    origins = logit.before.node
    destinations = logit.after.node
    weights = _room_for_weights(logit.before.factor.shape[2])
    for row in range(len(vph)):
        period = first_period + row
        before_factor = logit.before.factor[period]
        after_factor = logit.after.factor[period]
        period_vph = station_vph[row]
        for pair in range(len(origins)):
            if _weigh(before_factor, after_factor, origins[pair], destinations[pair], weights) <= _LEAST_TOTAL:
                _weigh_by_cost(logit, period, pair, weights)
            vph_per_weight = vph[row, pair] / total[row, pair]
            for station in range(len(weights)):
                period_vph[station] += weights[station] * vph_per_weight


def means(logit: StationLogit, before: Floats, after: Floats) -> Floats:
    """Average the sum of both legs' values over the stations, by their shares, for each period and pair."""
    mean = np.empty((len(before), len(logit.before.node)))
    _by_periods(_means, logit, before, after, mean)
    return mean


@vector_kernel
def _means(logit: StationLogit, first_period: int, before: Floats, after: Floats, mean: Floats) -> None:
    origins = logit.before.node
    destinations = logit.after.node
    weights = _room_for_weights(logit.before.factor.shape[2])
    for row in range(len(mean)):
        period = first_period + row
        before_factor = logit.before.factor[period]
        after_factor = logit.after.factor[period]
        for pair in range(len(origins)):
            origin = origins[pair]
            destination = destinations[pair]
            total = _weigh(before_factor, after_factor, origin, destination, weights)
            if total <= _LEAST_TOTAL:
                total = _weigh_by_cost(logit, period, pair, weights)[0]
            weighted = 0.0
            for station in range(len(weights)):
                weighted += weights[station] * (before[row, origin, station] + after[row, destination, station])
            mean[row, pair] = weighted / total


def spread(logit: StationLogit, vph: Floats, slope: Floats, before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Put share x (vph + slope x (before + after)) onto both legs, for each period, pair and station."""
    before_vph = np.zeros(before.shape)
    after_vph = np.zeros(after.shape)
    _by_periods(_spread, logit, vph, slope, before, after, before_vph, after_vph)
    return before_vph, after_vph


@vector_kernel
def _spread(
    logit: StationLogit,
    first_period: int,
    vph: Floats,
    slope: Floats,
    before: Floats,
    after: Floats,
    before_vph: Floats,
    after_vph: Floats,
) -> None:
    origins = logit.before.node
    destinations = logit.after.node
    weights = _room_for_weights(logit.before.factor.shape[2])
    for row in range(len(vph)):
        period = first_period + row
        before_factor = logit.before.factor[period]
        after_factor = logit.after.factor[period]
        for pair in range(len(origins)):
            origin = origins[pair]
            destination = destinations[pair]
            total = _weigh(before_factor, after_factor, origin, destination, weights)
            if total <= _LEAST_TOTAL:
                total = _weigh_by_cost(logit, period, pair, weights)[0]
            vph_per_weight = vph[row, pair] / total
            slope_per_weight = slope[row, pair] / total
            for station in range(len(weights)):
                both_legs = before[row, origin, station] + after[row, destination, station]
                flow = weights[station] * (vph_per_weight + slope_per_weight * both_legs)
                before_vph[row, origin, station] += flow
                after_vph[row, destination, station] += flow
