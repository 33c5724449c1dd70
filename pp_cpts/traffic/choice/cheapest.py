"""Traffic as the market sees it: prices in; loads, elasticities and the drivers' surplus out."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from pp_cpts._budget import Budget
from pp_cpts._checks import Floats
from pp_cpts.errors import InputError
from pp_cpts.traffic.assignment.problem import Problem
from pp_cpts.traffic.assignment.routes import load_arcs
from pp_cpts.traffic.assignment.sensitivity import Sensitivity
from pp_cpts.traffic.assignment.solver import Assignment


class Response:
    """The equilibrium at one set of prices. It stays valid while the solver moves on."""

    def __init__(self, solver: Assignment, gap: float) -> None:
        self.state = copy.copy(solver)
        self.price, self.load_mw = solver.price, solver.load_mw
        self._tolerance = min(max(100 * gap, 1e-9), 1e-4)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.state, self._tolerance)

    def price_gradient(self, load_weight: Floats) -> Floats:
        return self.sensitivity.price_gradient(load_weight)

    def derivatives(self, load_weights: list[Floats]) -> tuple[Floats, list[Floats]]:
        return self.sensitivity.derivatives(load_weights)

    @cached_property
    def surplus(self) -> float:
        """The area under the EV demand curve (7), less all that drivers pay beyond empty-road travel."""
        state, demand = self.state, self.state.problem.demand
        scale = state.demand_scale[1:]
        benefit = self._reference_money * (scale - (1 - scale) ** 2 * self._per_sensitivity / 2)
        return float(demand.period_h * (benefit.sum() - state.trip_vph @ self._extra_money))

    def surplus_gradient(self) -> Floats:
        state, demand = self.state, self.state.problem.demand
        scale = state.demand_scale
        by_scale = -self._by_group(state.base_vph * (self._extra_money - demand.dispersion))
        by_scale[1:] += self._reference_money * (1 + (1 - scale[1:]) * self._per_sensitivity)
        time_value = load_arcs(state.routes, state.trip_vph / self._min_per_money, len(state.flow))
        return demand.period_h * (self.sensitivity.pull_back(-time_value * state.slope, by_scale) - self.load_mw)

    def _by_group(self, by_trip: Floats) -> Floats:
        scale = self.state.demand_scale
        return np.bincount(self.state.trip_group, by_trip, scale.size).reshape(scale.shape).astype(float)

    @property
    def _min_per_money(self) -> Floats:
        travel = self.state.problem.travel
        return travel.vehicles["min_per_money"][travel.trips["vehicle"]]

    @property
    def _per_sensitivity(self) -> Floats:
        sensitivity = self.state.problem.demand.class_price_sensitivity
        return np.divide(1, sensitivity, out=np.zeros_like(sensitivity), where=sensitivity > 0)

    @property
    def _reference_money(self) -> Floats:
        """What the unscaled EV trips would pay per hour at the reference price, by class and period."""
        demand = self.state.problem.demand
        vph = self._by_group(self.state.base_vph)[1:]
        return vph * demand.class_energy_mwh[:, None] * demand.reference_price_per_mwh

    @cached_property
    def _extra_money(self) -> Floats:
        """Each trip's cost above its cost on empty roads with free charging; a logsum under logit."""
        state = self.state
        scale = state.demand_scale.ravel()[state.trip_group]
        # Choice arcs hold ln(flow / unscaled trips), and the logsum needs ln(share).
        log_scale = np.log(scale, out=np.zeros_like(scale), where=scale > 0)
        extra_min = state.trip_min - state.empty_road_min()
        return extra_min / self._min_per_money - state.problem.demand.dispersion * log_scale


class Drivers:
    """Answers prices with equilibria, each solved from the last, and counts the solves."""

    def __init__(self, problem: Problem) -> None:
        self._solver = Assignment(problem)
        self.n_solves = 0
        travel, layout = problem.travel, problem.layout
        n_tree_links = (len(travel.origin_node) + layout.n_stations) * problem.toll_min.size
        # Roughly proportional to the time of a solve, yet the same on every machine.
        self.work_per_solve = 1 + (n_tree_links + 30 * len(travel.trips) + 100 * len(problem.curves)) / 1e5

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> Response:
        """`near` is an earlier response whose routes are a better start than the last one's."""
        if near is not None:
            self._solver.routes = near.state.routes
        self.n_solves += 1
        self._solver.solve(price, gap, budget)
        return Response(self._solver, gap)

    def adopt(self, earlier: Assignment | None) -> None:
        """Start from the routes of another solver."""
        if earlier is None or not self._solver.problem.has_routes_of(earlier.problem):
            raise InputError(
                "warm_start must be a traffic result computed, not read from disk, for the same links, "
                "tolls, trips and stations. Leave it out."
            )
        self._solver.resume(earlier)

    def fork(self) -> Drivers:
        """An independent copy, so that parallel searches cannot affect each other."""
        twin = copy.copy(self)
        twin._solver, twin.n_solves = self._solver.fork(), 0
        return twin
