"""The first-order answer of drivers with a `ChargingChoice`, once queues and roads have reacted."""

from __future__ import annotations

import copy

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


class RoadFeedback:
    """How the legs' flows answer a change in their costs, once queues and roads have reacted. It is symmetric."""

    def __init__(self, trips: LegTrips, state: Assignment, choices: Choices, tolerance: float) -> None:
        self._trips, self._state, self._choices, self._tolerance = trips, state, choices, tolerance
        # A leg with next to no vehicles cannot make way, whatever routes it holds.
        busy, leg_vph = copy.copy(state), state.trip_vph[trips.leg_trip]
        is_idle = trips.is_leg & (state.trip_vph < _IDLE_LEG * leg_vph.sum() / max(len(leg_vph), 1))
        busy.trip_vph = np.where(is_idle, 0.0, state.trip_vph)
        self._road = Sensitivity(busy, 0.1 * tolerance)
        self.worst_residual = 0.0

    def react(self, cost_change: Floats, guess: Floats | None = None) -> tuple[Floats, Floats]:
        """For a change by class and leg: the changes in link times and waits, and in each class's visits.

        By generalised conjugate residuals, which start from a guess at the times and need no last pass over the pairs.
        """
        n_arcs, shape = len(self._state.flow), self._choices.price.shape

        def follow(times: Floats, force: Floats | None = None) -> tuple[Floats, Floats]:
            """What these times leave unexplained once the queues have evened that out, and the visits."""
            costs = self.on_legs(times[:n_arcs] if times[:n_arcs].any() else None, times[n_arcs:].reshape(shape))
            visits = self.at_stations(flows := self._flow_change(costs if force is None else costs + force))
            waits = self._choices.wait_slope * visits.sum(axis=0) - times[n_arcs:].reshape(shape)
            on_links = self.link_time_change(self._on_links(flows)) - times[:n_arcs]
            return np.append(on_links, self._choices.feedback(waits)), visits

        times = np.zeros(n_arcs + self._choices.price.size) if guess is None else guess
        (residual, visits), basis = follow(times, cost_change), list[tuple[Floats, Floats, Floats]]()
        for _ in range(_KRYLOV_STEPS):
            if norm(residual) <= self._tolerance * norm(times + residual):
                break
            direction, (image, moved) = residual, follow(residual)
            for earlier in basis:
                share = image @ earlier[0]
                image, direction, moved = (now - share * old for now, old in zip((image, direction, moved), earlier))
            if not (size := norm(image)) > 0:
                break
            basis.append((image / size, direction / size, moved / size))
            length = -(image @ residual) / size**2
            times, residual, visits = times + length * direction, residual + length * image, visits + length * moved
        self.worst_residual = max(
            self.worst_residual, float(norm(residual) / (norm(times + residual) + 1e-300)), self._road.worst_residual
        )
        return times, visits

    def link_time_change(self, added_vph: Floats) -> Floats:
        return self._road.time_change(added_vph)

    def on_legs(self, by_link: Floats | None, by_station: Floats) -> Floats:
        """Class x leg: the sums of values by link and by period and station, which may differ by class."""
        trips = self._trips
        values = np.zeros(trips.usable.shape) if by_link is None else trips.on_all_legs(self.along_legs(by_link), 0.0)
        for row, own in zip(values, np.broadcast_to(by_station, self._choices.class_vph.shape)):
            trips.pairs.legs(row).to_station[:] += own[:, None]
        return values

    def at_stations(self, leg_values: Floats) -> Floats:
        """Class x period x station."""
        return np.array([self._trips.pairs.legs(row).to_station.sum(axis=1) for row in leg_values])

    def _flow_change(self, cost_change: Floats) -> Floats:
        legs, change = self._trips.pairs.legs, np.empty(cost_change.shape)
        for split, costs, flows in zip(self._choices.splits, cost_change, change):
            split.write_change(legs(costs), legs(flows))
        return change

    def _on_links(self, leg_change: Floats) -> Floats:
        trip_change = self._trips.trip_vph(self._trips.on_usable_legs(leg_change), gasoline=False)
        return load_arcs(self._state.routes, trip_change, len(self._state.flow))

    def along_legs(self, by_link: Floats) -> Floats:
        return sum_over_trips(self._state.routes, by_link, self._trips.is_leg)[self._trips.leg_trip]
