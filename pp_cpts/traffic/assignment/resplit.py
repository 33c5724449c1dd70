"""Logit shares of the paper's drivers in closed form, for all trips at once, at fixed link times.

As swaps they would be one variable per trip and station. Here only the queues are unknown. Periods are
chosen at least cost, which is not smooth, so their shares take a proximal step from where they are.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import kernel
from pp_cpts.traffic.assignment.banded import Banded, Feedback
from pp_cpts.traffic.assignment.curves import costs_and_slopes
from pp_cpts.traffic.assignment.problem import LEAST_LOGIT_SHARE, Problem
from pp_cpts.traffic.assignment.queues import AtQueues, balanced
from pp_cpts.traffic.assignment.routes import Routes, load_arcs, route_sums

_INERTIA = 3.0  # times what a trip's own move would do to its costs


class Alternatives(NamedTuple):
    """By EV trip, station and shift."""

    minutes: Floats  # without the queue; inf where no route is held
    share: Floats  # of the trip's visits to that station
    vph: Floats  # by trip
    first_period: Ints  # that of the first shift
    dispersion_min: Floats
    inertia_min: Floats  # a period that is this much cheaper draws half of the trip from another in one step


@kernel
def _period_shares(options: Alternatives, station_min: Floats) -> tuple[Floats, Floats]:
    """For each trip and station, minimise cost + inertia x squared distance from the shares before.

    Returns the shares by shift, and that least value.
    """
    n_trips, n_stations, n_shifts = options.minutes.shape
    shares, value, wish = np.zeros(options.minutes.shape), np.empty((n_trips, n_stations)), np.empty(n_shifts)
    all_minutes, before, minutes = options.minutes, options.share, np.empty(n_shifts)
    for trip in range(n_trips):
        inertia_min = options.inertia_min[trip]
        for station in range(n_stations):
            least_min, level, n_held = np.inf, -np.inf, 0
            for shift in range(n_shifts):
                minutes[shift] = all_minutes[trip, station, shift]
                if minutes[shift] < np.inf:
                    minutes[shift] += station_min[options.first_period[trip] + shift, station]
                    least_min, n_held = min(least_min, minutes[shift]), n_held + 1
            value[trip, station] = least_min
            for shift in range(n_shifts if n_held else 0):
                wish[shift] = before[trip, station, shift] - (minutes[shift] - least_min) / inertia_min
            for _ in range(n_held):
                total, count = -1.0, 0
                for shift in range(n_shifts):
                    if wish[shift] > level:
                        total, count = total + wish[shift], count + 1
                level = total / count
            for shift in range(n_shifts if n_held else 0):
                share = shares[trip, station, shift] = max(wish[shift] - level, 0.0)
                value[trip, station] += inertia_min / 2 * (share - before[trip, station, shift]) ** 2
                value[trip, station] += share * (minutes[shift] - least_min) if share > 0.0 else 0.0
    return shares, value


@kernel
def _flows(
    options: Alternatives, shares: Floats, chosen: Floats, n_periods: int, with_slopes: bool
) -> tuple[Floats, Floats]:
    """The flows by period and station, and the blocks of their Jacobian. `chosen` is by trip and station."""
    n_trips, n_stations, n_shifts = shares.shape
    flow = np.zeros((n_periods, n_stations))
    blocks = np.zeros((min(n_shifts, n_periods) if with_slopes else 0, n_periods, n_stations, n_stations))
    for trip in range(n_trips):
        first, dispersion, inertia_min = (
            options.first_period[trip],
            options.dispersion_min[trip],
            options.inertia_min[trip],
        )
        for station in range(n_stations):
            vph, n_used = options.vph[trip] * chosen[trip, station], 0
            for shift in range(n_shifts):
                n_used += shares[trip, station, shift] > 0.0
            for shift in range(n_shifts):
                if shares[trip, station, shift] == 0.0 or chosen[trip, station] < LEAST_LOGIT_SHARE**2:
                    continue
                own_vph = vph * shares[trip, station, shift]
                flow[first + shift, station] += own_vph
                for later in range(shift, min(n_shifts, n_periods - first) if with_slopes else 0):
                    for other in range(n_stations):
                        entry = own_vph / dispersion * chosen[trip, other] * shares[trip, other, later]
                        blocks[later - shift, first + shift, station, other] += entry
                    if shares[trip, station, later] > 0.0:
                        entry = own_vph * shares[trip, station, later] / dispersion
                        entry += vph * ((later == shift) - 1.0 / n_used) / inertia_min
                        blocks[later - shift, first + shift, station, station] -= entry
    return flow, blocks


class _Chosen(AtQueues):
    def __init__(self, options: Alternatives, queues: np.ndarray, assumed_vph: Floats) -> None:
        super().__init__(queues, assumed_vph, options.vph.sum())
        self._options, self._queues = options, queues
        self.shares, value = _period_shares(options, self.station_min)
        self.chosen = softmax(-value / options.dispersion_min[:, None], axis=1)
        self.station_vph = _flows(options, self.shares, self.chosen, len(assumed_vph), False)[0]

    def assuming(self, assumed_vph: Floats, step: int) -> _Chosen:
        return _Chosen(self._options, self._queues, assumed_vph)

    @cached_property
    def jacobian(self) -> Banded:
        return Banded(_flows(self._options, self.shares, self.chosen, len(self.assumed_vph), True)[1])

    @cached_property
    def feedback(self) -> Feedback:
        return Feedback(self.jacobian, self.wait_slope)


def resplit(
    problem: Problem, curves: np.ndarray, routes: Routes, trip_vph: Floats, flow: Floats, tolerance: float
) -> tuple[Routes, Floats, float]:
    """The routes and arc flows after the step, and the share of it that the links' own response takes back."""
    layout, trips, info = problem.layout, problem.travel.trips, routes.info
    held = np.flatnonzero((info["station"] >= 0) & (trip_vph[info["trip"]] > 0))
    if not len(held):
        return routes, flow, 0.0
    queues, old_share = slice(layout.first_queue, layout.first_charge), routes.share[held]
    arc_min = costs_and_slopes(curves, flow)[0]
    fixed_min = arc_min.copy()
    fixed_min[queues] = fixed_min[layout.first_choice :] = 0.0
    route_min = route_sums(routes, fixed_min, held) + info["fixed_min"][held]

    is_first = np.diff(info["trip"][held].astype(np.int64), prepend=-1) > 0
    own, row = info["trip"][held[is_first]], np.cumsum(is_first) - 1
    max_shift = int(problem.travel.vehicles["max_shift"].max())
    first_period, shape = (
        trips["period"][own].astype(np.int64) - max_shift,
        (len(own), layout.n_stations, 2 * max_shift + 1),
    )
    option = np.ravel_multi_index((row, info["station"][held], info["period"][held] - first_period[row]), shape)
    # Routes of one option keep their proportions. An unused option takes its cheapest route.
    least_min = np.full(np.prod(shape), np.inf)
    np.minimum.at(least_min, option, route_min)
    option_share = np.bincount(option, old_share, len(least_min))
    part = np.where(option_share[option] > 0, old_share, route_min == least_min[option])
    part /= np.bincount(option, part)[option]
    minutes = np.where(np.isfinite(least_min), np.bincount(option, part * route_min, len(least_min)), np.inf).reshape(
        shape
    )
    option_share = option_share.reshape(shape)
    visits = option_share.sum(axis=2, keepdims=True)
    cheapest = np.arange(shape[2]) == minutes.argmin(axis=2, keepdims=True)
    before = np.where(visits > 0, option_share / np.maximum(visits, 1e-300), cheapest)
    vph, dispersion_min = trip_vph[own], curves["scale_min"][trips["first_choice"][own]]
    inertia_min = _INERTIA * dispersion_min * np.maximum(vph, vph.mean()) / (vph.sum() / layout.n_periods)
    options = Alternatives(minutes, before, vph, first_period, dispersion_min, inertia_min)

    found = balanced(_Chosen(options, curves[queues], flow[queues].reshape(problem.inputs.shape)), tolerance)
    chosen = np.maximum(found.chosen - (LEAST_LOGIT_SHARE * trips["base_vph"][own] / trip_vph[own])[:, None], 0)
    chosen /= chosen.sum(axis=1, keepdims=True)
    change = np.zeros(len(info))
    change[held] = chosen.ravel()[option // shape[2]] * found.shares.ravel()[option] * part - old_share

    flow_change = load_arcs(routes._replace(share=change), trip_vph, len(flow))
    rise = (costs_and_slopes(curves, flow + flow_change)[0] - arc_min) * flow_change
    taken_back = float(rise[: layout.first_queue].sum() / max(rise.sum(), 1e-300))
    length = 1.0 if taken_back < 0.1 else 1 - taken_back
    return routes._replace(share=routes.share + length * change), flow + length * flow_change, taken_back
