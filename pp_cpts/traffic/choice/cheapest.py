"""The paper's drivers: every EV trip takes a station, and their number follows the mean price.

Prices enter the assignment as the costs of the charge arcs, so one solve gives routes, stations and periods together.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.traffic.assignment.problem import build_problem, whole_trips
from pp_cpts.traffic.assignment.routes import load_arcs
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.choice.curve import DemandCurve
from pp_cpts.traffic.choice.elasticity import Elasticity
from pp_cpts.traffic.choice.equilibrium import Drivers, Equilibrium
from pp_cpts.traffic.choice.fixed_road import FixedRoad
from pp_cpts.traffic.choice.legs import Pairs, leg_minutes
from pp_cpts.traffic.reading.inputs import TrafficInputs

_WORTH_TELLING_APART = 10  # the EVs get a gap of their own where the road's may be this many times looser


class PaperDrivers(Drivers):
    """The paper's driver model."""

    has_kinks = True  # load is not smooth in the prices, since routes come into use and drop out

    def __init__(self, inputs: TrafficInputs) -> None:
        self.inputs = inputs
        self.curve = DemandCurve(inputs)
        super().__init__(Assignment(build_problem(inputs, *whole_trips(inputs))))
        travel = self.solver.problem.travel
        self.base_vph = travel.trips["base_vph"].copy()
        self.trip_group = travel.trips["vehicle"] * inputs.demand.n_periods + travel.trips["period"]
        self.min_per_money = travel.vehicles["min_per_money"][travel.trips["vehicle"]]
        self._attraction = inputs.stations["attraction"]
        self._empty_road_min: list[Floats] = []  # in a list, so that all copies share it

    def resume(self, earlier: Equilibrium) -> None:
        """Start the next solve from an earlier equilibrium's routes."""
        self.solver.resume(earlier.state)

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> PaperEquilibrium:
        """Find the equilibrium at these prices. `near` is an earlier one that is a better start than the last."""
        if isinstance(near, PaperEquilibrium):
            self.resume(near)
        self.count_solve()
        classes = self.inputs.demand.classes
        scale = self.curve.scale(price)
        charge_money = classes.energy_mwh[:, None, None] * price - self._attraction
        charge_min = (charge_money * classes.min_per_money[:, None, None]).ravel()
        road_gap = self.inputs.road_gap(gap) if self.loads_only else gap
        ev_gap = gap if road_gap > _WORTH_TELLING_APART * gap else np.inf
        trip_vph = self.base_vph * self.by_trip(scale, gasoline=1.0)
        self.solver.solve(trip_vph, road_gap, budget, charge_min, ev_gap)
        return PaperEquilibrium(self, price.copy(), scale, gap)

    def surrogate(self, at: PaperEquilibrium, least_dispersion: float, most_pairs: int) -> FixedRoad:
        """Return logit drivers with the same demand curve, at this equilibrium's link times."""
        all_pairs = Pairs.of(self.inputs)
        pairs, _ = all_pairs.subset(all_pairs.sample(most_pairs))
        model = FixedRoad(self.inputs, pairs, leg_minutes(self.inputs, pairs, at.state.link_min), least_dispersion)
        model.empty_road_min = self.by_class(self.base_vph * self.empty_road_min())
        return model

    def empty_road_min(self) -> Floats:
        """Return each trip's least cost on empty roads with free charging, from which its surplus is counted."""
        if not self._empty_road_min:
            self._empty_road_min.append(self.solver.empty_road_min())
        return self._empty_road_min[0]

    def by_trip(self, by_class: Floats, gasoline: float) -> Floats:
        """Give each trip the value of its EV class and preferred period, or else the `gasoline` one."""
        return np.append(np.full(by_class.shape[1], gasoline), by_class)[self.trip_group]

    def by_class(self, by_trip: Floats) -> Floats:
        """Sum the EV trips' values by class and preferred period."""
        shape = (1 + len(self.inputs.demand.classes.names), self.inputs.demand.n_periods)
        return np.bincount(self.trip_group, by_trip, shape[0] * shape[1]).reshape(shape)[1:].astype(float)


class PaperEquilibrium(Equilibrium):
    """An equilibrium of the paper's drivers. `scale` is the demand curve's factor, by class and period."""

    def __init__(self, drivers: PaperDrivers, price: Floats, scale: Floats, gap: float) -> None:
        state = copy.copy(drivers.solver)
        self.drivers = drivers
        self.price = price
        self.scale = scale
        self._gap = gap
        self.state = state
        self.gaps = state.gaps
        self.class_elsewhere_vph = np.zeros(scale.shape)
        self.class_vph = state.flow[state.problem.charges].reshape(len(scale), *price.shape)
        self.station_min = state.arc_min[state.problem.queues].reshape(price.shape)

    def tightened(self, gap: float) -> PaperEquilibrium:
        if self.relative_gap <= gap:
            twin = copy.copy(self)
            twin._gap = gap
            vars(twin).pop("_elasticity", None)  # its tolerance follows the gap
            return twin
        return self.drivers.fork().respond(self.price, gap, self)

    @cached_property
    def _elasticity(self) -> Elasticity:
        tolerance = min(max(100 * self._gap, 1e-9), 1e-4)
        return Elasticity(self.state, self.drivers, self.drivers.curve.slope(self.scale), tolerance)

    @property
    def worst_residual(self) -> float:
        return self._elasticity.sensitivity.worst_residual

    def load_change(self, price_change: Floats) -> Floats:
        return self._elasticity.load_change(price_change)

    def price_gradient(self, load_weight: Floats) -> Floats:
        return self._elasticity.price_gradient(load_weight)

    def elasticity(self) -> Floats:
        return self._elasticity.derivatives([])[0]

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        players = np.unique(owner)
        row_owner = np.tile(owner, len(self.price))
        elasticity, hessians = self._elasticity.derivatives([load_weight * (owner == player) for player in players])
        curvature = np.zeros_like(elasticity)
        for player, hessian in zip(players, hessians):
            curvature[row_owner == player] = hessian[row_owner == player]
        spans = [slice(window.start * len(owner), window.stop * len(owner)) for window in windows]
        return [(elasticity[span, span], curvature[span, span]) for span in spans]

    @cached_property
    def surplus(self) -> float:
        """The area under the EV demand curve (7), less all that drivers pay beyond empty-road travel."""
        benefit = self.drivers.curve.benefit(self.scale)
        return float(self.drivers.inputs.demand.period_h * (benefit - self.state.trip_vph @ self._extra_money))

    def surplus_gradient(self) -> Floats:
        state = self.state
        drivers = self.drivers
        demand = drivers.inputs.demand
        by_scale = drivers.curve.marginal_benefit(self.scale)
        by_scale -= drivers.by_class(drivers.base_vph * (self._extra_money - demand.dispersion))
        # What one more minute on each arc costs those who use it, in money per hour.
        time_value = load_arcs(state.routes, state.trip_vph / drivers.min_per_money, len(state.flow))
        return demand.period_h * (self._elasticity.pull_back(-time_value * state.slope, by_scale) - self.load_mw)

    @cached_property
    def _extra_money(self) -> Floats:
        """Each trip's cost above its cost on empty roads with free charging; a logsum under logit."""
        drivers = self.drivers
        # Choice arcs hold ln(flow / unscaled trips), and the logsum needs ln(share).
        class_log_scale = np.log(self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)
        log_scale = drivers.by_trip(class_log_scale, gasoline=0.0)
        extra_min = self.state.trip_min - drivers.empty_road_min()
        return extra_min / drivers.min_per_money - drivers.inputs.demand.dispersion * log_scale
