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
_NEGLIGIBLE_REBOUND = 0.1  # a step of which the links take back less is taken whole


class Alternatives(NamedTuple):
    """The options of the EV trips. The first two arrays are by trip, station and shift, and the others by trip."""

    minutes: Floats  # without the queue; inf where no route is held
    share: Floats  # of the trip's visits to that station
    vph: Floats
    first_period: Ints  # that of the first shift
    dispersion_min: Floats
    inertia_min: Floats  # a period that is this much cheaper draws half of the trip from another in one step


class _RouteOptions(NamedTuple):
    """How the EVs' routes make up the alternatives."""

    trips: Ints  # by row of the alternatives
    option: Ints  # by route: its flat position in the alternatives
    part: Floats  # by route: its share of that option's vehicles


@kernel
def _period_shares(options: Alternatives, station_min: Floats) -> tuple[Floats, Floats]:
    """Minimise cost + inertia x squared distance from the shares before, for each trip and station.

    That is a gradient step, projected onto the simplex. Returns the shares by shift, and that least value.
    """
    n_trips, n_stations, n_shifts = options.minutes.shape
    all_minutes = options.minutes
    before = options.share
    shares = np.zeros(options.minutes.shape)
    value = np.empty((n_trips, n_stations))
    minutes = np.empty(n_shifts)
    wish = np.empty(n_shifts)  # the shares before the projection
    for trip in range(n_trips):
        inertia_min = options.inertia_min[trip]
        for station in range(n_stations):
            least_min = np.inf
            n_held = 0
            for shift in range(n_shifts):
                minutes[shift] = all_minutes[trip, station, shift]
                if minutes[shift] < np.inf:
                    minutes[shift] += station_min[options.first_period[trip] + shift, station]
                    least_min = min(least_min, minutes[shift])
                    n_held += 1
            value[trip, station] = least_min
            if n_held == 0:
                continue
            for shift in range(n_shifts):
                wish[shift] = before[trip, station, shift] - (minutes[shift] - least_min) / inertia_min
            # Michelot's algorithm finds the level above which the wishes add up to 1.
            level = -np.inf
            for _ in range(n_held):
                surplus = -1.0
                n_above = 0
                for shift in range(n_shifts):
                    if wish[shift] > level:
                        surplus += wish[shift]
                        n_above += 1
                level = surplus / n_above
            for shift in range(n_shifts):
                share = max(wish[shift] - level, 0.0)
                shares[trip, station, shift] = share
                value[trip, station] += inertia_min / 2 * (share - before[trip, station, shift]) ** 2
                value[trip, station] += share * (minutes[shift] - least_min) if share > 0.0 else 0.0
    return shares, value


@kernel
def _flows(
    options: Alternatives, shares: Floats, chosen: Floats, n_periods: int, with_slopes: bool
) -> tuple[Floats, Floats]:
    """Return the flows by period and station, and the blocks of their Jacobian. `chosen` is by trip and station."""
    n_trips, n_stations, n_shifts = shares.shape
    flow = np.zeros((n_periods, n_stations))
    blocks = np.zeros((min(n_shifts, n_periods) if with_slopes else 0, n_periods, n_stations, n_stations))
    for trip in range(n_trips):
        first = options.first_period[trip]
        dispersion_min = options.dispersion_min[trip]
        inertia_min = options.inertia_min[trip]
        for station in range(n_stations):
            station_vph = options.vph[trip] * chosen[trip, station]
            n_used = 0
            for shift in range(n_shifts):
                n_used += shares[trip, station, shift] > 0.0
            for shift in range(n_shifts):
                if shares[trip, station, shift] == 0.0 or chosen[trip, station] < LEAST_LOGIT_SHARE**2:
                    continue
                option_vph = station_vph * shares[trip, station, shift]
                flow[first + shift, station] += option_vph
                if not with_slopes:
                    continue
                for later in range(shift, min(n_shifts, n_periods - first)):
                    # The logit's outer product, over all stations.
                    for other in range(n_stations):
                        entry = option_vph / dispersion_min * chosen[trip, other] * shares[trip, other, later]
                        blocks[later - shift, first + shift, station, other] += entry
                    # Its diagonal, and the proximal step between the periods of one station.
                    if shares[trip, station, later] > 0.0:
                        entry = option_vph * shares[trip, station, later] / dispersion_min
                        entry += station_vph * ((later == shift) - 1.0 / n_used) / inertia_min
                        blocks[later - shift, first + shift, station, station] -= entry
    return flow, blocks


class _Chosen(AtQueues):
    """The stations (`chosen`) and periods (`shares`) that the trips take at the assumed queues."""

    def __init__(self, options: Alternatives, queues: np.ndarray, assumed_vph: Floats) -> None:
        super().__init__(queues, assumed_vph, options.vph.sum())
        self._options = options
        self._queues = queues
        self.shares, value_min = _period_shares(options, self.station_min)
        self.chosen = softmax(-value_min / options.dispersion_min[:, None], axis=1)
        self.station_vph, _ = _flows(options, self.shares, self.chosen, len(assumed_vph), with_slopes=False)

    def assuming(self, assumed_vph: Floats, step: int) -> _Chosen:
        return _Chosen(self._options, self._queues, assumed_vph)

    @cached_property
    def jacobian(self) -> Banded:
        _, blocks = _flows(self._options, self.shares, self.chosen, len(self.assumed_vph), with_slopes=True)
        return Banded(blocks)

    @cached_property
    def feedback(self) -> Feedback:
        return Feedback(self.jacobian, self.wait_slope)


def resplit(
    problem: Problem, curves: np.ndarray, routes: Routes, trip_vph: Floats, flow: Floats, tolerance: float
) -> tuple[Routes, Floats, float]:
    """Spread the EV trips anew over stations and periods.

    Returns the routes and arc flows after the step, and the share of it that the links' own response takes back.
    """
    info = routes.info
    ev_routes = np.flatnonzero((info["station"] >= 0) & (trip_vph[info["trip"]] > 0))
    if not len(ev_routes):
        return routes, flow, 0.0
    arc_min, _ = costs_and_slopes(curves, flow)
    options, (trips, option, part) = _alternatives(problem, routes, ev_routes, trip_vph, arc_min)
    queue_vph = flow[problem.queues].reshape(problem.inputs.shape)
    found = balanced(_Chosen(options, curves[problem.queues], queue_vph), tolerance)

    # The choice arcs add a floor to each share, so the routes must carry that much less.
    floor = LEAST_LOGIT_SHARE * problem.travel.trips["base_vph"][trips] / trip_vph[trips]
    chosen = np.maximum(found.chosen - floor[:, None], 0)
    chosen /= chosen.sum(axis=1, keepdims=True)
    n_shifts = found.shares.shape[2]
    new_share = chosen.ravel()[option // n_shifts] * found.shares.ravel()[option] * part
    share_change = np.zeros(len(info))
    share_change[ev_routes] = new_share - routes.share[ev_routes]

    # The step took the link times as fixed. Shorten it by the links' part in the objective's curvature.
    flow_change = load_arcs(routes._replace(share=share_change), trip_vph, len(flow))
    rise = (costs_and_slopes(curves, flow + flow_change)[0] - arc_min) * flow_change
    taken_back = float(rise[: problem.layout.first_queue].sum() / max(rise.sum(), 1e-300))
    length = 1.0 if taken_back < _NEGLIGIBLE_REBOUND else 1 - taken_back
    return routes._replace(share=routes.share + length * share_change), flow + length * flow_change, taken_back


def _alternatives(
    problem: Problem, routes: Routes, ev_routes: Ints, trip_vph: Floats, arc_min: Floats
) -> tuple[Alternatives, _RouteOptions]:
    """Group the EVs' routes into options by trip, station and shift."""
    layout = problem.layout
    info = routes.info
    fixed_arc_min = arc_min.copy()
    fixed_arc_min[problem.queues] = fixed_arc_min[layout.first_choice :] = 0.0
    route_min = route_sums(routes, fixed_arc_min, ev_routes) + info["fixed_min"][ev_routes]
    route_share = routes.share[ev_routes]

    is_first_of_trip = np.diff(info["trip"][ev_routes].astype(np.int64), prepend=-1) > 0
    trips = info["trip"][ev_routes[is_first_of_trip]]
    row = np.cumsum(is_first_of_trip) - 1
    max_shift = int(problem.travel.vehicles["max_shift"].max())
    first_period = problem.travel.trips["period"][trips].astype(np.int64) - max_shift
    shift = info["period"][ev_routes] - first_period[row]
    shape = (len(trips), layout.n_stations, 2 * max_shift + 1)
    option = np.ravel_multi_index((row, info["station"][ev_routes], shift), shape)
    n_options = int(np.prod(shape))

    # Routes of one option keep their proportions. An unused option takes its cheapest route.
    least_min = np.full(n_options, np.inf)
    np.minimum.at(least_min, option, route_min)
    option_share = np.bincount(option, route_share, n_options)
    part = np.where(option_share[option] > 0, route_share, route_min == least_min[option])
    part /= np.bincount(option, part)[option]
    minutes = np.where(np.isfinite(least_min), np.bincount(option, part * route_min, n_options), np.inf).reshape(shape)

    # Likewise, an unused station starts in its cheapest period.
    option_share = option_share.reshape(shape)
    station_share = option_share.sum(axis=2, keepdims=True)
    is_cheapest = np.arange(shape[2]) == minutes.argmin(axis=2, keepdims=True)
    shift_share = np.where(station_share > 0, option_share / np.maximum(station_share, 1e-300), is_cheapest)

    vph = trip_vph[trips]
    dispersion_min = problem.curves["scale_min"][problem.travel.trips["first_choice"][trips]]
    inertia_min = _INERTIA * dispersion_min * np.maximum(vph, vph.mean()) / (vph.sum() / layout.n_periods)
    options = Alternatives(minutes, shift_share, vph, first_period, dispersion_min, inertia_min)
    return options, _RouteOptions(trips, option, part)
