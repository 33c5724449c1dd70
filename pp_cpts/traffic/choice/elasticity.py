"""Exact derivatives of the paper's drivers by the prices, from one equilibrium."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.threads import in_parallel
from pp_cpts.traffic.assignment.curves import curvatures
from pp_cpts.traffic.assignment.routes import load_arcs, sum_over_trips
from pp_cpts.traffic.assignment.sensitivity import Sensitivity
from pp_cpts.traffic.assignment.solver import Assignment

_MOST_CURVED_ARCS = 2000  # second derivatives take in the stations and this many other arcs
_ENTRIES_PER_BATCH = 200_000


class TripGroups(Protocol):
    base_vph: Floats

    def by_trip(self, by_class: Floats, gasoline: float) -> Floats: ...

    def by_class(self, by_trip: Floats) -> Floats: ...


class Elasticity:
    """Products with the elasticity matrix, without forming it. Prices and loads are period x station."""

    def __init__(self, state: Assignment, groups: TripGroups, scale_slope: Floats, tolerance: float) -> None:
        self._state, self._groups, self._scale_slope = state, groups, scale_slope
        self.sensitivity = Sensitivity(state, tolerance)
        self._arcs, self._charges = self.sensitivity.arcs, state.problem.charges
        self._classes, self._shape = state.problem.inputs.demand.classes, state.problem.inputs.shape

    def load_change(self, price_change: Floats) -> Floats:
        """E @ price_change."""
        change = self._demand_change(price_change.sum(axis=1))
        force = self._on_charges(self._classes.min_per_price, price_change) + self._state.slope * change
        return self._from_charges(self._classes.energy_mwh, change + self.sensitivity.flow_change(force))

    def price_gradient(self, load_weight: Floats) -> Floats:
        """E' @ load_weight: the gradient of a weighted sum of the loads."""
        return self.pull_back(self._on_charges(self._classes.energy_mwh, load_weight))

    def pull_back(self, arc_weight: Floats, scale_weight: Floats | float = 0.0) -> Floats:
        """The price gradient of a weighted sum of the arc flows and the demand scales."""
        state, groups = self._state, self._groups
        reaction = self.sensitivity.flow_change(arc_weight)
        electric = state.problem.travel.trips["vehicle"] > 0
        by_trip = sum_over_trips(state.routes, arc_weight + state.slope * reaction, electric) * groups.base_vph
        through_demand = ((groups.by_class(by_trip) + scale_weight) * self._scale_slope).sum(axis=0)
        return self._from_charges(self._classes.min_per_price, reaction) + through_demand[:, None]

    def derivatives(self, load_weights: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """The elasticity matrix over flattened prices, and the Hessian of each weighted sum of loads.

        Differentiating the equilibrium twice gives the Hessian X' diag(r t'') X, with X the flows'
        first derivatives, t'' the costs' curvature and r the flows' reaction to the weights as costs.
        """
        state, energy_mwh = self._state, self._classes.energy_mwh
        weights = np.array([self._on_charges(energy_mwh, weight)[self._arcs] for weight in load_weights])
        second = self.sensitivity.flow_changes(weights.reshape(len(load_weights), len(self._arcs)))
        second *= curvatures(state.problem.curves.take(self._arcs), state.flow[self._arcs])
        curved = self._most_curved(np.abs(second).sum(axis=0) * state.flow[self._arcs] ** 2)

        n_prices, n_charges = self._shape[0] * self._shape[1], self._charges.stop - self._charges.start
        wanted = np.concatenate([np.arange(n_charges) + self._charges.start, self._arcs[curved]])
        by_price = self._reaction_to_prices(wanted)
        by_price += np.repeat(self._reaction_to_demand(wanted), self._shape[1], axis=0)
        on_charges = by_price[:, :n_charges].reshape(n_prices, len(energy_mwh), n_prices)
        on_curved = by_price[:, n_charges:]
        return (energy_mwh @ on_charges).T, [(on_curved * row[curved]) @ on_curved.T for row in second]

    def _most_curved(self, importance: Floats) -> Ints:
        first, end = self._arcs.searchsorted((self._state.problem.layout.first_queue, self._charges.start))
        importance[first:end] = np.where(importance[first:end] > 0, np.inf, 0)
        most = np.argsort(-importance, kind="stable")[: _MOST_CURVED_ARCS + end - first]
        return most[importance[most] > 0]

    def _reaction_to_prices(self, wanted: Ints) -> Floats:
        """Price x wanted arc, with demand held fixed."""
        n_prices = self._shape[0] * self._shape[1]
        in_swaps = np.arange(*self._arcs.searchsorted((self._charges.start, self._charges.stop)))
        ev_class, price = np.divmod(self._arcs[in_swaps] - self._charges.start, n_prices)

        def react(prices: Ints) -> Floats:
            force = np.zeros((len(prices), len(self._arcs)))
            force[:, in_swaps] = (price == prices[:, None]) * self._classes.min_per_price[ev_class]
            return self._picked(self.sensitivity.flow_changes(force), wanted)

        n_batches = min(1 + n_prices * self.sensitivity.n_entries // _ENTRIES_PER_BATCH, n_prices)
        return np.concatenate(in_parallel(react, np.array_split(np.arange(n_prices), n_batches)))

    def _reaction_to_demand(self, wanted: Ints) -> Floats:
        """Period x wanted arc, for the demand lost when one price of that period rises."""
        changes = (self._demand_change(price_change) for price_change in np.eye(self._shape[0]))
        return np.array(
            [(change + self.sensitivity.flow_change(self._state.slope * change))[wanted] for change in changes]
        )

    def _picked(self, values: Floats, wanted: Ints) -> Floats:
        position = self._arcs.searchsorted(wanted)
        found = np.append(self._arcs, -1)[position] == wanted
        picked = np.zeros((len(values), len(wanted)))
        picked[:, found] = values[:, position[found]]
        return picked

    def _on_charges(self, class_factor: Floats, values: Floats) -> Floats:
        on_arcs = np.zeros(len(self._state.flow))
        on_arcs[self._charges] = (class_factor[:, None] * values.ravel()).ravel()
        return on_arcs

    def _from_charges(self, class_factor: Floats, on_arcs: Floats) -> Floats:
        return (class_factor @ on_arcs[self._charges].reshape(len(class_factor), -1)).reshape(self._shape)

    def _demand_change(self, price_sum_change: Floats) -> Floats:
        trip_change = self._groups.base_vph * self._groups.by_trip(self._scale_slope * price_sum_change, 0.0)
        return load_arcs(self._state.routes, trip_change, len(self._state.flow))
