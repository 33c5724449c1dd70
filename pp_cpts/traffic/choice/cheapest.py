"""The paper's drivers: every EV trip takes a station, and their number follows the mean price."""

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

_WORTH_TELLING_APART = 10


class PaperDrivers(Drivers):
    """Answers prices with equilibria, each solved from the last, and counts the solves."""

    has_kinks = True

    def __init__(self, inputs: TrafficInputs) -> None:
        self.inputs, self.curve = inputs, DemandCurve(inputs)
        super().__init__(Assignment(build_problem(inputs, *whole_trips(inputs))))
        travel = self.solver.problem.travel
        self.base_vph = travel.trips["base_vph"].copy()
        self.trip_group = travel.trips["vehicle"] * inputs.demand.n_periods + travel.trips["period"]
        self.min_per_money = travel.vehicles["min_per_money"][travel.trips["vehicle"]]
        self._attraction = inputs.stations["attraction"]
        self._empty_road_min: list[Floats] = []  # a cell that all copies share

    def resume(self, earlier: Equilibrium) -> None:
        self.solver.resume(earlier.state)

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> PaperEquilibrium:
        """`near` is an earlier response whose routes are a better start than the last one's."""
        if isinstance(near, PaperEquilibrium):
            self.resume(near)
        self.count_solve()
        classes, scale = self.inputs.demand.classes, self.curve.scale(price)
        money = classes.energy_mwh[:, None, None] * price - self._attraction
        charge_min = (money * classes.min_per_money[:, None, None]).ravel()
        road_gap = self.inputs.road_gap(gap) if self.loads_only else gap
        ev_gap = gap if road_gap > _WORTH_TELLING_APART * gap else np.inf
        self.solver.solve(self.base_vph * self.by_trip(scale, 1.0), road_gap, budget, charge_min, ev_gap)
        return PaperEquilibrium(self, price.copy(), scale, gap)

    def surrogate(self, at: PaperEquilibrium, least_dispersion: float, most_pairs: int) -> FixedRoad:
        """Logit drivers with the same demand curve, at this equilibrium's link times."""
        pairs = Pairs.of(self.inputs)
        pairs = pairs.subset(*pairs.sample(most_pairs))[0]
        model = FixedRoad(self.inputs, pairs, leg_minutes(self.inputs, pairs, at.state.link_min), least_dispersion)
        model.empty_road_min = self.by_class(self.base_vph * self.empty_road_min())
        return model

    def empty_road_min(self) -> Floats:
        if not self._empty_road_min:
            self._empty_road_min.append(self.solver.empty_road_min())
        return self._empty_road_min[0]

    def by_trip(self, by_class: Floats, gasoline: float) -> Floats:
        """Values by EV class and preferred period, for each trip."""
        return np.append(np.full(by_class.shape[1], gasoline), by_class)[self.trip_group]

    def by_class(self, by_trip: Floats) -> Floats:
        """The EV trips' sums by class and preferred period."""
        shape = (1 + len(self.inputs.demand.classes.names), self.inputs.demand.n_periods)
        return np.bincount(self.trip_group, by_trip, shape[0] * shape[1]).reshape(shape)[1:].astype(float)


class PaperEquilibrium(Equilibrium):
    def __init__(self, drivers: PaperDrivers, price: Floats, scale: Floats, gap: float) -> None:
        self.drivers, self.price, self.scale, self._gap = drivers, price, scale, gap
        self.state = state = copy.copy(drivers.solver)
        layout = state.problem.layout
        self.gaps = state.gaps
        self.class_elsewhere_vph = np.zeros(scale.shape)
        self.class_vph = state.flow[state.problem.charges].reshape(len(scale), *price.shape)
        self.station_min = state.arc_min[layout.first_queue : layout.first_charge].reshape(price.shape)

    def tightened(self, gap: float) -> PaperEquilibrium:
        if self.relative_gap <= gap:
            twin = copy.copy(self)
            twin._gap = gap
            vars(twin).pop("_elasticity", None)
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
        """See `market.demand.Response`."""
        players, row_owner = np.unique(owner), np.tile(owner, len(self.price))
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
        state, drivers, demand = self.state, self.drivers, self.drivers.inputs.demand
        by_scale = drivers.curve.marginal_benefit(self.scale)
        by_scale -= drivers.by_class(drivers.base_vph * (self._extra_money - demand.dispersion))
        time_value = load_arcs(state.routes, state.trip_vph / drivers.min_per_money, len(state.flow))
        return demand.period_h * (self._elasticity.pull_back(-time_value * state.slope, by_scale) - self.load_mw)

    @cached_property
    def _extra_money(self) -> Floats:
        """Each trip's cost above its cost on empty roads with free charging; a logsum under logit."""
        drivers = self.drivers
        # Choice arcs hold ln(flow / unscaled trips), and the logsum needs ln(share).
        log_scale = drivers.by_trip(np.log(self.scale, out=np.zeros_like(self.scale), where=self.scale > 0), 0.0)
        extra_min = self.state.trip_min - drivers.empty_road_min()
        return extra_min / drivers.min_per_money - drivers.inputs.demand.dispersion * log_scale
