"""Exact derivatives of an equilibrium with respect to prices, from that one equilibrium.

With Z the swaps, H the arcs' slopes, dc the change in arc costs and B the change in demand loaded
onto the routes in use, the flows change by dx = B - Z (Z'HZ)^+ Z' (dc + H B).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_cpts._checks import Floats, Ints
from pp_cpts.traffic.assignment.curves import curvatures
from pp_cpts.traffic.assignment.newton import System, build_system, solve_system
from pp_cpts.traffic.assignment.routes import load_arcs, sum_over_trips
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.assignment.swaps import along_swaps, onto_arcs
from pp_cpts.traffic.assignment.ties import spanning_swaps
from pp_cpts.traffic.kernel import in_parallel, kernel

_RIDGE = 1e-11  # relative damping; it keeps rounding errors out of the null space of Z'HZ
_MOST_CURVED_ARCS = 2000  # second derivatives take in the stations and this many other arcs
_ENTRIES_PER_BATCH = 200_000


@kernel
def _flow_changes(system: System, cost_changes: Floats, tolerance: float) -> tuple[Floats, float]:
    """-Z (Z'HZ)^+ Z' dc for each row dc, and the worst relative residual."""
    changes, worst = np.empty(cost_changes.shape), 0.0
    for row in range(len(cost_changes)):
        force = along_swaps(system.swaps, cost_changes[row])
        amount, residual = solve_system(system, force, tolerance, 200 + 2 * len(force))
        change, worst = onto_arcs(system.swaps, amount), max(worst, residual)
        for arc in range(len(change)):
            changes[row, arc] = -change[arc]
    return changes, worst


class Sensitivity:
    """Products with the elasticity matrix, without forming it. Prices and loads are period x station."""

    def __init__(self, state: Assignment, tolerance: float = 1e-9) -> None:
        self._state, self._tolerance = state, tolerance
        self.worst_residual = 0.0
        swaps = spanning_swaps(state)
        self._arcs = swaps.arcs
        slope = state.slope[swaps.arcs]
        damping = _RIDGE * along_swaps(swaps._replace(weight=swaps.weight**2), slope)
        everything = np.ones(len(damping), dtype=bool)
        self._system = build_system(swaps, slope, everything, damping, state.queue_span(swaps))

        demand = state.problem.demand
        self._min_per_price = 60 * demand.class_energy_mwh / demand.class_value_of_time_per_h
        self._scale_per_price = np.zeros_like(state.demand_scale)
        self._scale_per_price[1:] = -demand.class_price_sensitivity / demand.reference_price_per_mwh
        self._scale_per_price *= (state.demand_scale > 0) / max(len(state.problem.stations), 1)

    def load_change(self, price_change: Floats) -> Floats:
        """E @ price_change."""
        change = self._demand_change(price_change.sum(axis=1))
        force = self._on_charges(self._min_per_price, price_change) + self._state.slope * change
        change[self._arcs] += self._react(force[None, self._arcs])[0]
        return self._state.station_mw(change[self._state.problem.charges])

    def price_gradient(self, load_weight: Floats) -> Floats:
        """E' @ load_weight: the gradient of a weighted sum of the loads."""
        return self.pull_back(self._on_charges(self._state.problem.demand.class_energy_mwh, load_weight))

    def pull_back(self, arc_weight: Floats, scale_weight: Floats | float = 0.0) -> Floats:
        """The price gradient of a weighted sum of the arc flows and the demand scales."""
        state = self._state
        reaction = np.zeros_like(arc_weight)
        reaction[self._arcs] = self._react(arc_weight[None, self._arcs])[0]
        electric = state.trip_group >= len(state.price)
        by_trip = sum_over_trips(state.routes, arc_weight + state.slope * reaction, electric) * state.base_vph
        by_scale = np.bincount(state.trip_group, by_trip, state.demand_scale.size).reshape(-1, len(state.price))
        through_demand = ((by_scale + scale_weight) * self._scale_per_price).sum(axis=0)
        on_charges = reaction[state.problem.charges].reshape(len(self._min_per_price), -1)
        return (self._min_per_price @ on_charges).reshape(state.price.shape) + through_demand[:, None]

    def derivatives(self, load_weights: Sequence[Floats] = ()) -> tuple[Floats, list[Floats]]:
        """The elasticity matrix over flattened prices, and the Hessian of each weighted sum of loads.

        Differentiating the equilibrium twice gives the Hessian X' diag(r t'') X, with X the flows'
        first derivatives, t'' the costs' curvature and r the flows' reaction to the weights as costs.
        """
        state, problem = self._state, self._state.problem
        energy_mwh = problem.demand.class_energy_mwh
        weights = np.array([self._on_charges(energy_mwh, weight)[self._arcs] for weight in load_weights])
        bend = self._react(weights.reshape(len(load_weights), len(self._arcs)))
        bend *= curvatures(problem.curves.take(self._arcs), state.flow[self._arcs])
        curved = self._most_curved(np.abs(bend).sum(axis=0) * state.flow[self._arcs] ** 2)

        n_prices, n_charges = state.price.size, state.price.size * len(energy_mwh)
        wanted = np.concatenate([np.arange(n_charges) + problem.charges.start, self._arcs[curved]])
        by_price = self._reaction_to_prices(wanted)
        by_price += np.repeat(self._reaction_to_demand(wanted), state.price.shape[1], axis=0)
        on_charges = by_price[:, :n_charges].reshape(n_prices, len(energy_mwh), n_prices)
        on_curved = by_price[:, n_charges:]
        return (energy_mwh @ on_charges).T, [(on_curved * row[curved]) @ on_curved.T for row in bend]

    def _most_curved(self, importance: Floats) -> Ints:
        first, end = self._state.queue_span(self._system.swaps)
        importance[first:end] = np.where(importance[first:end] > 0, np.inf, 0)
        most = np.argsort(-importance, kind="stable")[: _MOST_CURVED_ARCS + end - first]
        return most[importance[most] > 0]

    def _reaction_to_prices(self, wanted: Ints) -> Floats:
        """Price x wanted arc, with demand held fixed."""
        charges, n_prices = self._state.problem.charges, self._state.price.size
        in_swaps = np.arange(*self._arcs.searchsorted((charges.start, charges.stop)))
        ev_class, price = np.divmod(self._arcs[in_swaps] - charges.start, n_prices)

        def react(prices: Ints) -> Floats:
            force = np.zeros((len(prices), len(self._arcs)))
            force[:, in_swaps] = (price == prices[:, None]) * self._min_per_price[ev_class]
            return self._picked(self._react(force), wanted)

        n_batches = min(1 + n_prices * len(self._system.swaps.arc) // _ENTRIES_PER_BATCH, n_prices)
        return np.concatenate(in_parallel(react, np.array_split(np.arange(n_prices), n_batches)))

    def _reaction_to_demand(self, wanted: Ints) -> Floats:
        """Period x wanted arc, for the demand lost when one price of that period rises."""
        rows = []
        for price_change in np.eye(len(self._state.price)):
            change = self._demand_change(price_change)
            change[self._arcs] += self._react((self._state.slope * change)[None, self._arcs])[0]
            rows.append(change[wanted])
        return np.array(rows)

    def _picked(self, values: Floats, wanted: Ints) -> Floats:
        position = self._arcs.searchsorted(wanted)
        found = np.append(self._arcs, -1)[position] == wanted
        picked = np.zeros((len(values), len(wanted)))
        picked[:, found] = values[:, position[found]]
        return picked

    def _react(self, cost_changes: Floats) -> Floats:
        changes, residual = _flow_changes(self._system, np.ascontiguousarray(cost_changes), self._tolerance)
        self.worst_residual = max(self.worst_residual, residual)
        return changes

    def _on_charges(self, class_factor: Floats, values: Floats) -> Floats:
        on_arcs = np.zeros(len(self._state.flow))
        on_arcs[self._state.problem.charges] = (class_factor[:, None] * values.ravel()).ravel()
        return on_arcs

    def _demand_change(self, price_sum_change: Floats) -> Floats:
        state = self._state
        scale_change = (self._scale_per_price * price_sum_change).ravel()
        return load_arcs(state.routes, state.base_vph * scale_change[state.trip_group], len(state.flow))
