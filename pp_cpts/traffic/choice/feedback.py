"""The first-order response of drivers with a `ChargingChoice`, once queues and roads have reacted.

A change in the legs' costs moves flows, those move the link times and waits, and those move the flows again. That is a
linear fixed point in the times. It is solved by generalised conjugate residuals (GCR), a Krylov method that can start
from a guess and needs no last pass over the pairs.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.assignment.routes import load_arcs, sum_over_trips
from pp_cpts.traffic.assignment.sensitivity import Sensitivity
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.choice.fixed_road import Choices
from pp_cpts.traffic.choice.legs import LegTrips

_IDLE_LEG = 1e-4  # of the mean leg's vehicles
_KRYLOV_STEPS = 150


class _KrylovStep(NamedTuple):
    """A change of the times, and what it does to the residual and to the stations' visits."""

    times: Floats
    residual: Floats
    visits: Floats

    def orthogonal_to(self, earlier: _KrylovStep) -> _KrylovStep:
        """Take out the part along an earlier step, whose residual has the length 1 (Gram-Schmidt)."""
        overlap = self.residual @ earlier.residual
        return _KrylovStep(*(ours - overlap * theirs for ours, theirs in zip(self, earlier)))


class RoadFeedback:
    """The symmetric linear map from a change in the legs' costs to the change in their flows.

    A vector of times holds the change in each link's time, and then that in each station's wait.
    """

    def __init__(self, trips: LegTrips, state: Assignment, choices: Choices, tolerance: float) -> None:
        self._trips = trips
        self._state = state
        self._choices = choices
        self._tolerance = tolerance
        # A leg with next to no vehicles cannot make way, whatever routes it holds.
        leg_vph = state.trip_vph[trips.leg_trip]
        is_idle = trips.is_leg & (state.trip_vph < _IDLE_LEG * leg_vph.sum() / max(len(leg_vph), 1))
        busy_state = copy.copy(state)
        busy_state.trip_vph = np.where(is_idle, 0.0, state.trip_vph)
        self._road = Sensitivity(busy_state, 0.1 * tolerance)
        self.worst_residual = 0.0

    def react(self, cost_change: Floats, guess: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the changes in the times and in each class's visits, for a change of costs by class and leg."""
        times = np.zeros(len(self._state.flow) + self._choices.price.size) if guess is None else guess
        residual, visits = self._follow(times, cost_change)
        basis: list[_KrylovStep] = []
        for _ in range(_KRYLOV_STEPS):
            if norm(residual) <= self._tolerance * norm(times + residual):
                break
            step = _KrylovStep(residual, *self._follow(residual))
            for earlier in basis:
                step = step.orthogonal_to(earlier)
            size = norm(step.residual)
            if not size > 0:
                break
            basis.append(_KrylovStep(step.times / size, step.residual / size, step.visits / size))
            length = -(step.residual @ residual) / size**2
            times = times + length * step.times
            residual = residual + length * step.residual
            visits = visits + length * step.visits
        relative_residual = float(norm(residual) / (norm(times + residual) + 1e-300))
        self.worst_residual = max(self.worst_residual, relative_residual, self._road.worst_residual)
        return times, visits

    def link_time_change(self, added_vph: Floats) -> Floats:
        """Return how the links' times change with more flow on them, after drivers have made way."""
        return self._road.time_change(added_vph)

    def on_legs(self, by_link: Floats | None, by_station: Floats) -> Floats:
        """Sum values by link, and by period and station, for each class and leg. The latter may differ by class."""
        trips = self._trips
        values = np.zeros(trips.usable.shape) if by_link is None else trips.on_all_legs(self.along_legs(by_link), 0.0)
        for class_values, at_station in zip(values, np.broadcast_to(by_station, self._choices.class_vph.shape)):
            trips.pairs.legs(class_values).to_station[:] += at_station[:, None]
        return values

    def along_legs(self, by_link: Floats) -> Floats:
        """Return each usable leg's mean, over its routes, of the sum of these values."""
        return sum_over_trips(self._state.routes, by_link, self._trips.is_leg)[self._trips.leg_trip]

    def _follow(self, times: Floats, cost_change: Floats | None = None) -> tuple[Floats, Floats]:
        """Let drivers react once to these times and costs. Return the residual of the times, and the visits.

        The waits' part of the residual is preconditioned with the queues' own feedback.
        """
        n_arcs = len(self._state.flow)
        link_min = times[:n_arcs]
        wait_min = times[n_arcs:].reshape(self._choices.price.shape)
        leg_min = self.on_legs(link_min if link_min.any() else None, wait_min)
        if cost_change is not None:
            leg_min += cost_change
        leg_vph = self._flow_change(leg_min)
        visits = self._at_stations(leg_vph)
        wait_residual = self._choices.wait_slope * visits.sum(axis=0) - wait_min
        link_residual = self.link_time_change(self._on_links(leg_vph)) - link_min
        return np.append(link_residual, self._choices.feedback(wait_residual)), visits

    def _flow_change(self, cost_change: Floats) -> Floats:
        """Return the nested logit's own response, by class and leg."""
        pairs = self._trips.pairs
        flow_change = np.empty(cost_change.shape)
        for split, class_costs, class_flows in zip(self._choices.splits, cost_change, flow_change):
            split.write_change(pairs.legs(class_costs), pairs.legs(class_flows))
        return flow_change

    def _at_stations(self, leg_vph: Floats) -> Floats:
        """Sum the legs that arrive at stations, by class, period and station."""
        return np.array([self._trips.pairs.legs(class_vph).to_station.sum(axis=1) for class_vph in leg_vph])

    def _on_links(self, leg_vph: Floats) -> Floats:
        trip_vph = self._trips.trip_vph(self._trips.on_usable_legs(leg_vph), gasoline=False)
        return load_arcs(self._state.routes, trip_vph, len(self._state.flow))
