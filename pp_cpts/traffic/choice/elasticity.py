"""Exact derivatives of the paper's drivers by the prices, from one equilibrium.

A price acts twice: it is the cost of its charge arcs, and it scales its period's trips through the demand curve.
`Sensitivity` tells how the flows settle after both.
"""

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
    """The map between trips and their EV classes and periods, as `PaperDrivers` gives it."""

    base_vph: Floats

    def by_trip(self, by_class: Floats, gasoline: float) -> Floats: ...

    def by_class(self, by_trip: Floats) -> Floats: ...


class Elasticity:
    """Products with the elasticity matrix, without forming it. Prices and loads are period x station."""

    def __init__(self, state: Assignment, groups: TripGroups, scale_slope: Floats, tolerance: float) -> None:
        self._state = state
        self._groups = groups
        self._scale_slope = scale_slope
        self.sensitivity = Sensitivity(state, tolerance)
        self._arcs = self.sensitivity.arcs
        self._charges = state.problem.charges
        self._classes = state.problem.inputs.demand.classes
        self._n_periods, self._n_stations = state.problem.inputs.shape
        self._n_prices = self._n_periods * self._n_stations

    def load_change(self, price_change: Floats) -> Floats:
        """Multiply the elasticity matrix by a change of prices."""
        demand_change = self._demand_change(price_change.sum(axis=1))
        cost_change = self._on_charges(self._classes.min_per_price, price_change) + self._state.slope * demand_change
        return self._from_charges(self._classes.energy_mwh, demand_change + self.sensitivity.flow_change(cost_change))

    def price_gradient(self, load_weight: Floats) -> Floats:
        """Return the gradient of a weighted sum of the loads, which is the product with the matrix's transpose."""
        return self.pull_back(self._on_charges(self._classes.energy_mwh, load_weight))

    def pull_back(self, arc_weight: Floats, scale_weight: Floats | float = 0.0) -> Floats:
        """Return the price gradient of a weighted sum of the arc flows and the demand scales, by an adjoint solve."""
        state = self._state
        groups = self._groups
        reaction = self.sensitivity.flow_change(arc_weight)
        is_electric = state.problem.travel.trips["vehicle"] > 0
        by_trip = sum_over_trips(state.routes, arc_weight + state.slope * reaction, is_electric) * groups.base_vph
        through_demand = ((groups.by_class(by_trip) + scale_weight) * self._scale_slope).sum(axis=0)
        return self._from_charges(self._classes.min_per_price, reaction) + through_demand[:, None]

    def derivatives(self, load_weights: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the elasticity matrix over flattened prices, and the Hessian of each weighted sum of loads.

        Differentiating the equilibrium twice gives the Hessian X' diag(r t'') X, with X the flows'
        first derivatives, t'' the costs' curvature and r the flows' reaction to the weights as costs.
        """
        energy_mwh = self._classes.energy_mwh
        flow = self._state.flow[self._arcs]
        weights = np.array([self._on_charges(energy_mwh, weight)[self._arcs] for weight in load_weights])
        diagonals = self.sensitivity.flow_changes(weights.reshape(len(load_weights), len(self._arcs)))
        diagonals *= curvatures(self._state.problem.curves.take(self._arcs), flow)
        curved = self._most_curved(np.abs(diagonals).sum(axis=0) * flow**2)

        charge_arcs = np.arange(self._charges.start, self._charges.stop)
        wanted_arcs = np.concatenate([charge_arcs, self._arcs[curved]])
        by_price = self._reaction_to_prices(wanted_arcs)
        by_price += np.repeat(self._reaction_to_demand(wanted_arcs), self._n_stations, axis=0)
        on_charges = by_price[:, : len(charge_arcs)].reshape(self._n_prices, len(energy_mwh), self._n_prices)
        on_curved = by_price[:, len(charge_arcs) :]
        hessians = [(on_curved * diagonal[curved]) @ on_curved.T for diagonal in diagonals]
        return (energy_mwh @ on_charges).T, hessians

    def _most_curved(self, importance: Floats) -> Ints:
        """Pick the queues and the most important other arcs, as positions among those whose flow can move."""
        first, end = self._arcs.searchsorted((self._state.problem.layout.first_queue, self._charges.start))
        importance[first:end] = np.where(importance[first:end] > 0, np.inf, 0)
        most = np.argsort(-importance, kind="stable")[: _MOST_CURVED_ARCS + end - first]
        return most[importance[most] > 0]

    def _reaction_to_prices(self, wanted_arcs: Ints) -> Floats:
        """Return d flow / d price at a fixed demand, by price and wanted arc."""
        charges = np.arange(*self._arcs.searchsorted((self._charges.start, self._charges.stop)))
        charge_class, charge_price = np.divmod(self._arcs[charges] - self._charges.start, self._n_prices)

        def react(prices: Ints) -> Floats:
            cost_changes = np.zeros((len(prices), len(self._arcs)))
            cost_changes[:, charges] = (charge_price == prices[:, None]) * self._classes.min_per_price[charge_class]
            return self._picked(self.sensitivity.flow_changes(cost_changes), wanted_arcs)

        n_batches = min(1 + self._n_prices * self.sensitivity.n_entries // _ENTRIES_PER_BATCH, self._n_prices)
        return np.concatenate(in_parallel(react, np.array_split(np.arange(self._n_prices), n_batches)))

    def _reaction_to_demand(self, wanted_arcs: Ints) -> Floats:
        """Return the flows' change through the demand lost when one price rises, by its period and wanted arc."""
        reactions = []
        for price_sum_change in np.eye(self._n_periods):
            demand_change = self._demand_change(price_sum_change)
            flow_change = demand_change + self.sensitivity.flow_change(self._state.slope * demand_change)
            reactions.append(flow_change[wanted_arcs])
        return np.array(reactions)

    def _picked(self, values: Floats, wanted_arcs: Ints) -> Floats:
        """Take the wanted arcs' columns from values over the arcs whose flow can move. Other arcs get 0."""
        position = self._arcs.searchsorted(wanted_arcs)
        is_found = np.append(self._arcs, -1)[position] == wanted_arcs
        picked = np.zeros((len(values), len(wanted_arcs)))
        picked[:, is_found] = values[:, position[is_found]]
        return picked

    def _on_charges(self, class_factor: Floats, values: Floats) -> Floats:
        """Put values by period and station onto each class's charge arcs, times that class's factor."""
        on_arcs = np.zeros(len(self._state.flow))
        on_arcs[self._charges] = (class_factor[:, None] * values.ravel()).ravel()
        return on_arcs

    def _from_charges(self, class_factor: Floats, on_arcs: Floats) -> Floats:
        """Sum the charge arcs' values over the classes, each times its factor. It is `_on_charges` transposed."""
        by_class = on_arcs[self._charges].reshape(len(class_factor), -1)
        return (class_factor @ by_class).reshape(self._n_periods, self._n_stations)

    def _demand_change(self, price_sum_change: Floats) -> Floats:
        """Load onto the routes in use the trips that a change in each period's sum of prices adds."""
        scale_change = self._groups.by_trip(self._scale_slope * price_sum_change, gasoline=0.0)
        return load_arcs(self._state.routes, self._groups.base_vph * scale_change, len(self._state.flow))
