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
_LEAST_TOTAL = 1e-120


class Side(NamedTuple):
    """The legs on one side of the stations, by period, node and station."""

    node: Ints  # by pair
    minutes: Floats
    least_min: Floats  # over the stations
    factor: Floats


def side(node: Ints, minutes: Floats, dispersion_min: float) -> Side:
    least_min, factor = np.empty(minutes.shape[:2]), np.empty(minutes.shape)

    def fill(periods: slice) -> None:
        least_min[periods] = minutes[periods].min(axis=2, initial=OUT_OF_REACH_MIN)
        exponent = np.subtract(least_min[periods, :, None], minutes[periods], out=factor[periods])
        exponent /= dispersion_min
        counts = exponent > _LEAST_EXPONENT
        np.exp(np.maximum(exponent, _LEAST_EXPONENT, out=exponent), out=exponent)
        exponent *= counts

    in_parallel(fill, ranges(len(minutes), 10 * minutes.size))
    return Side(node.astype(np.uint32), minutes, least_min, factor)


class StationLogit(NamedTuple):
    before: Side  # with the cost of the visit
    after: Side
    dispersion_min: float


@inner
def _weigh_by_cost(logit: StationLogit, period: int, pair: int, weights: Floats) -> tuple[float, float]:
    """Fill in the stations' weights. Returns their sum, and the cost that a weight of 1 stands for."""
    before, after, dispersion_min = logit
    origin, destination, least_min, total = before.node[pair], after.node[pair], OUT_OF_REACH_MIN, 0.0
    for station in range(len(weights)):
        weights[station] = before.minutes[period, origin, station] + after.minutes[period, destination, station]
        least_min = min(least_min, weights[station])
    for station in range(len(weights)):
        exponent = (least_min - weights[station]) / dispersion_min
        weights[station] = math.exp(exponent) if exponent > _LEAST_EXPONENT else 0.0
        total += weights[station]
    return max(total, 1.0), least_min


@inlined
def _weigh(first: Floats, second: Floats, origin: int, destination: int, weights: Floats) -> float:
    """The same from one period's factors. Handing over the whole logit for each pair would cost more than this."""
    total = 0.0
    for station in range(len(weights)):
        weight = first[origin, station] * second[destination, station]
        weights[station] = weight
        total += weight
    return total


def _by_periods(work: Any, logit: StationLogit, *arrays: Floats) -> None:
    """Run a kernel over arrays whose first axis is the period."""
    n_periods, _, n_stations = logit.before.factor.shape
    parts = ranges(n_periods, n_periods * len(logit.before.node) * n_stations, 24)
    in_parallel(lambda part: work(logit, part.start, *(array[part] for array in arrays)), parts)


def totals(logit: StationLogit) -> tuple[Floats, Floats]:
    """Period x pair: the sum of the weights and their reference cost, which make the logsum."""
    total, least_min = np.empty((2, len(logit.before.factor), len(logit.before.node)))
    _by_periods(_totals, logit, total, least_min)
    return total, least_min


@vector_kernel
def _totals(logit: StationLogit, first: int, total: Floats, least_min: Floats) -> None:
    origins, destinations, weights = logit.before.node, logit.after.node, np.empty(logit.before.factor.shape[2])
    for row in range(len(total)):
        period = first + row
        early, late = logit.before.factor[period], logit.after.factor[period]
        early_min, late_min = logit.before.least_min[period], logit.after.least_min[period]
        for pair in range(len(origins)):
            origin, destination = origins[pair], destinations[pair]
            total[row, pair] = _weigh(early, late, origin, destination, weights)
            least_min[row, pair] = early_min[origin] + late_min[destination]
            if total[row, pair] <= _LEAST_TOTAL:
                total[row, pair], least_min[row, pair] = _weigh_by_cost(logit, period, pair, weights)


def shares(logit: StationLogit, pairs: Ints) -> Floats:
    """Period x station x pair, so that sums over the pairs run in vector registers."""
    before, after, dispersion_min = logit
    fewer = StationLogit(
        before._replace(node=before.node[pairs]), after._replace(node=after.node[pairs]), dispersion_min
    )
    _by_periods(_shares, fewer, share := np.empty((len(before.factor), before.factor.shape[2], len(pairs))))
    return share


@vector_kernel
def _shares(logit: StationLogit, first: int, share: Floats) -> None:
    origins, destinations, weights = logit.before.node, logit.after.node, np.empty(logit.before.factor.shape[2])
    for row in range(len(share)):
        period = first + row
        early, late = logit.before.factor[period], logit.after.factor[period]
        for pair in range(len(origins)):
            origin, destination = origins[pair], destinations[pair]
            total = _weigh(early, late, origin, destination, weights)
            if total <= _LEAST_TOTAL:
                total = _weigh_by_cost(logit, period, pair, weights)[0]
            for station in range(len(weights)):
                share[row, station, pair] = weights[station] * (1.0 / total)


def at_stations(logit: StationLogit, vph: Floats, total: Floats) -> Floats:
    """Period x station: where vehicles by period and pair go. `total` is that of `totals`."""
    _by_periods(_at_stations, logit, vph, total, station_vph := np.zeros((len(vph), logit.before.factor.shape[2])))
    return station_vph


@vector_kernel
def _at_stations(logit: StationLogit, first: int, vph: Floats, total: Floats, station_vph: Floats) -> None:
    origins, destinations, weights = logit.before.node, logit.after.node, np.empty(logit.before.factor.shape[2])
    for row in range(len(vph)):
        period = first + row
        early, late, summed = logit.before.factor[period], logit.after.factor[period], station_vph[row]
        for pair in range(len(origins)):
            if _weigh(early, late, origins[pair], destinations[pair], weights) <= _LEAST_TOTAL:
                _weigh_by_cost(logit, period, pair, weights)
            level = vph[row, pair] / total[row, pair]
            for station in range(len(weights)):
                summed[station] += weights[station] * level


def means(logit: StationLogit, before: Floats, after: Floats) -> Floats:
    """Period x pair: the mean over the stations, by their shares, of the sum of two values by leg."""
    _by_periods(_means, logit, before, after, mean := np.empty((len(before), len(logit.before.node))))
    return mean


@vector_kernel
def _means(logit: StationLogit, first: int, before: Floats, after: Floats, mean: Floats) -> None:
    origins, destinations, weights = logit.before.node, logit.after.node, np.empty(logit.before.factor.shape[2])
    for row in range(len(mean)):
        period = first + row
        early, late = logit.before.factor[period], logit.after.factor[period]
        for pair in range(len(origins)):
            origin, destination = origins[pair], destinations[pair]
            total = _weigh(early, late, origin, destination, weights)
            if total <= _LEAST_TOTAL:
                total = _weigh_by_cost(logit, period, pair, weights)[0]
            weighted = 0.0
            for station in range(len(weights)):
                weighted += weights[station] * (before[row, origin, station] + after[row, destination, station])
            mean[row, pair] = weighted / total


def spread(logit: StationLogit, vph: Floats, slope: Floats, before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Put share x (vph + slope x (before + after)) onto both legs, for each period, pair and station."""
    before_vph, after_vph = np.zeros(before.shape), np.zeros(after.shape)
    _by_periods(_spread, logit, vph, slope, before, after, before_vph, after_vph)
    return before_vph, after_vph


@vector_kernel
def _spread(
    logit: StationLogit,
    first: int,
    vph: Floats,
    slope: Floats,
    before: Floats,
    after: Floats,
    before_vph: Floats,
    after_vph: Floats,
) -> None:
    origins, destinations, weights = logit.before.node, logit.after.node, np.empty(logit.before.factor.shape[2])
    for row in range(len(vph)):
        period = first + row
        early, late = logit.before.factor[period], logit.after.factor[period]
        for pair in range(len(origins)):
            origin, destination = origins[pair], destinations[pair]
            total = _weigh(early, late, origin, destination, weights)
            if total <= _LEAST_TOTAL:
                total = _weigh_by_cost(logit, period, pair, weights)[0]
            level, rate = vph[row, pair] / total, slope[row, pair] / total
            for station in range(len(weights)):
                flow = weights[station] * (
                    level + rate * (before[row, origin, station] + after[row, destination, station])
                )
                before_vph[row, origin, station] += flow
                after_vph[row, destination, station] += flow
