"""The logit choice of a station within one period, over all pairs.

exp(-cost / dispersion) is the product of a factor by origin and a factor by destination, each scaled to
at most 1. Where even their best product underflows, that pair's shares are computed from its costs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats, Ints
from pp_cpts.traffic.kernel import inlined, kernel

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
    least_min = minutes.min(axis=2, initial=OUT_OF_REACH_MIN)
    exponent = (least_min[:, :, None] - minutes) / dispersion_min
    return Side(node, minutes, least_min, np.exp(np.maximum(exponent, _LEAST_EXPONENT)) * (exponent > _LEAST_EXPONENT))


class StationLogit(NamedTuple):
    before: Side  # with the cost of the visit
    after: Side
    dispersion_min: float


@inlined
def _weigh(logit: StationLogit, period: int, pair: int, weights: Floats) -> tuple[float, float]:
    """Fill in the stations' weights. Returns their sum, and the cost that a weight of 1 stands for."""
    before, after, dispersion_min = logit
    origin, destination, total = before.node[pair], after.node[pair], 0.0
    for station in range(len(weights)):
        weights[station] = before.factor[period, origin, station] * after.factor[period, destination, station]
        total += weights[station]
    if total > _LEAST_TOTAL:
        return total, before.least_min[period, origin] + after.least_min[period, destination]
    least_min, total = OUT_OF_REACH_MIN, 0.0
    for station in range(len(weights)):
        weights[station] = before.minutes[period, origin, station] + after.minutes[period, destination, station]
        least_min = min(least_min, weights[station])
    for station in range(len(weights)):
        exponent = (least_min - weights[station]) / dispersion_min
        weights[station] = math.exp(exponent) if exponent > _LEAST_EXPONENT else 0.0
        total += weights[station]
    return max(total, 1.0), least_min


@kernel
def totals(logit: StationLogit) -> tuple[Floats, Floats]:
    """Period x pair: the sum of the weights and their reference cost, which make the logsum."""
    n_periods, _, n_stations = logit.before.factor.shape
    total, least_min = np.empty((n_periods, len(logit.before.node))), np.empty((n_periods, len(logit.before.node)))
    weights = np.empty(n_stations)
    for period in range(n_periods):
        for pair in range(total.shape[1]):
            total[period, pair], least_min[period, pair] = _weigh(logit, period, pair, weights)
    return total, least_min


@kernel
def shares(logit: StationLogit, period: int, pairs: Ints) -> Floats:
    """Pair x station, in one period."""
    share, weights = np.empty((len(pairs), logit.before.factor.shape[2])), np.empty(logit.before.factor.shape[2])
    for row in range(len(pairs)):
        scale = 1.0 / _weigh(logit, period, pairs[row], weights)[0]
        for station in range(len(weights)):
            share[row, station] = scale * weights[station]
    return share


@kernel
def means(logit: StationLogit, before: Floats, after: Floats) -> Floats:
    """Period x pair: the mean over the stations, by their shares, of the sum of two values by leg."""
    mean, weights = np.empty((len(before), len(logit.before.node))), np.empty(before.shape[2])
    for period in range(len(mean)):
        for pair in range(mean.shape[1]):
            total, weighted = _weigh(logit, period, pair, weights)[0], 0.0
            origin, destination = logit.before.node[pair], logit.after.node[pair]
            for station in range(len(weights)):
                weighted += weights[station] * (before[period, origin, station] + after[period, destination, station])
            mean[period, pair] = weighted / total
    return mean


@kernel
def spread(logit: StationLogit, vph: Floats, slope: Floats, before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """Put share x (vph + slope x (before + after)) onto both legs, for each period, pair and station."""
    before_vph, after_vph, weights = np.zeros(before.shape), np.zeros(after.shape), np.empty(before.shape[2])
    for period in range(len(vph)):
        for pair in range(vph.shape[1]):
            scale = 1.0 / _weigh(logit, period, pair, weights)[0]
            origin, destination = logit.before.node[pair], logit.after.node[pair]
            level, rate = scale * vph[period, pair], scale * slope[period, pair]
            for station in range(len(weights)):
                value = before[period, origin, station] + after[period, destination, station]
                flow = weights[station] * (level + rate * value)
                before_vph[period, origin, station] += flow
                after_vph[period, destination, station] += flow
    return before_vph, after_vph
