"""Drivers with a `ChargingChoice` on the whole road: their choice and the assignment of its legs take turns."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.traffic.assignment.problem import build_problem
from pp_cpts.traffic.assignment.routes import load_arcs
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.choice.equilibrium import Drivers, Equilibrium
from pp_cpts.traffic.choice.feedback import RoadFeedback
from pp_cpts.traffic.choice.fixed_road import Choices, FixedRoad
from pp_cpts.traffic.choice.legs import Pairs, leg_minutes, leg_trips
from pp_cpts.traffic.reading.inputs import TrafficInputs

_TURNS_WITHOUT_PROGRESS = 12
_EASY_DISPERSION_MIN = 0.5  # from here up, Newton's method needs no help
_SHARPENING = 4.0
_ROUGH = 1e-6
_MOST_HINTS = 64
_SLOW = 0.1  # turns that shrink the mismatch by less than this call for Newton's method


class _Start(NamedTuple):
    leg_min: Floats
    station_vph: Floats | None
    dispersion: float  # in money; at least the drivers' own


class _Direct(NamedTuple):
    trip_vph: Floats
    trip_min: Floats
    gap: float


class ChoosingDrivers(Drivers):
    """Answers prices with equilibria, each solved from the last, and counts the solves."""

    has_kinks = False

    def __init__(self, inputs: TrafficInputs) -> None:
        self.inputs, self.pairs = inputs, Pairs.of(inputs)
        free_min = leg_minutes(inputs, self.pairs, inputs.links.values["free_flow_min"].ravel())
        origin, trips, self.legs = leg_trips(inputs, self.pairs, np.isfinite(free_min))
        super().__init__(Assignment(build_problem(inputs, origin, trips)))
        self.dispersion = min(option.station_dispersion for option in inputs.demand.classes.elsewhere)
        self._easy_dispersion = _EASY_DISPERSION_MIN / inputs.demand.classes.min_per_money.max()
        self._hopeless_dispersion = 0.0
        self._start: _Start | None = None
        self._without_stations: list[_Direct] = []  # a cell that all copies share

    def resume(self, earlier: Equilibrium) -> None:
        self.solver.resume(earlier.state)
        assert isinstance(earlier, ChoiceEquilibrium)
        self._start = earlier.start._replace(dispersion=max(earlier.dispersion, self.dispersion))

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> ChoiceEquilibrium:
        """The gap is the road's, or if larger the cost of the legs by which its flows differ from the choices."""
        if isinstance(near, ChoiceEquilibrium):
            self.resume(near)
        self.count_solve()
        price, budget = price.copy(), budget or Budget()
        if self._start is None:
            self._drive_direct(self.solver, gap, budget)
            self._start = _Start(
                self.solver.trip_min[self.legs.leg_trip], None, max(self.dispersion, self._easy_dispersion)
            )
        here = self._take_turns(price, gap, self._start, budget)
        if here.mismatch > max(gap, _ROUGH) and self._start.dispersion < self._easy_dispersion:
            here = self._take_turns(price, gap, self._start._replace(dispersion=self._easy_dispersion), budget)
        # Nearly deterministic drivers are reached through softer ones, as far as rounding allows.
        while here.smoothing_gap > gap and not budget.spent and here.dispersion > self._hopeless_dispersion:
            start = here.start._replace(dispersion=max(here.dispersion / _SHARPENING, self.dispersion))
            sharper = self._take_turns(price, gap, start, budget)
            if sharper.relative_gap >= here.relative_gap:
                self._hopeless_dispersion = here.dispersion
            else:
                sharper.gaps[:0], here = here.gaps, sharper
        self.resume(here)
        if isinstance(near, ChoiceEquilibrium):
            here.hints = list(near.reactions) or near.hints
        return here

    def _take_turns(self, price: Floats, gap: float, start: _Start, budget: Budget) -> ChoiceEquilibrium:
        assumed_min, assumed = start.leg_min, self._choose(price, gap, start)
        best = here = self._assign(assumed, gap, budget)
        enough = self.inputs.road_gap(gap) / 100 + gap if self.loads_only else gap
        gaps, is_slow, without_progress = [here.relative_gap], False, 0
        while best.mismatch > enough and without_progress < _TURNS_WITHOUT_PROGRESS and not budget.spent:
            if is_slow:
                assumed_min, assumed, here = self._newton_step(assumed_min, assumed, here, gap, budget)
            else:
                assumed_min, assumed = here.leg_min, here.choices
                here = self._assign(assumed, gap, budget)
                is_slow = here.mismatch > _SLOW * best.mismatch
            without_progress = 0 if here.mismatch < 0.8 * best.mismatch else without_progress + 1
            best = min(here, best, key=lambda known: known.mismatch)
            gaps.append(best.relative_gap)
        best.gaps, best.tolerance = gaps, gap
        return best

    def surrogate(self, at: ChoiceEquilibrium, least_dispersion: float, most_pairs: int) -> FixedRoad:
        """The same drivers at this equilibrium's link times."""
        fewer, kept = self.pairs.subset(*self.pairs.sample(most_pairs))
        return FixedRoad(self.inputs, fewer, self.legs.on_all_legs(at.leg_min, np.inf)[:, kept], least_dispersion)

    def without_stations(self, gap: float, near: Assignment) -> _Direct:
        """The road on which every EV drives direct. Only its costs are kept, since routes take much memory."""
        if not self._without_stations or self._without_stations[0].gap > gap:
            self._drive_direct(near.fork(), gap, None)
        return self._without_stations[0]

    def _drive_direct(self, solver: Assignment, gap: float, budget: Budget | None) -> None:
        vph = np.zeros(self.legs.usable.shape)
        for row, share in zip(vph, self.inputs.demand.classes.share):
            self.pairs.legs(row).direct[:] = share * self.pairs.vph
        solver.solve(self.legs.trip_vph(vph[self.legs.usable]), gap, budget)
        self._without_stations[:] = [_Direct(solver.trip_vph, solver.trip_min, solver.relative_gap)]

    def leg_vph(self, choices: Choices) -> Floats:
        vph = np.empty(self.legs.usable.shape)
        for split, row in zip(choices.splits, vph):
            split.write_legs(self.pairs.legs(row))
        return self.legs.on_usable_legs(vph)

    def _choose(self, price: Floats, gap: float, start: _Start) -> Choices:
        model = FixedRoad(self.inputs, self.pairs, self.legs.on_all_legs(start.leg_min, np.inf), start.dispersion)
        return model.settle(price, min(gap, 1e-9), start.station_vph)

    def _assign(self, assumed: Choices, gap: float, budget: Budget) -> ChoiceEquilibrium:
        """Put the choices' legs onto the road, and let drivers choose again at the costs that result."""
        self.solver.solve(
            self.legs.trip_vph(self.leg_vph(assumed)), self.inputs.road_gap(gap) if self.loads_only else gap, budget
        )
        start = _Start(self.solver.trip_min[self.legs.leg_trip], assumed.assumed_vph, assumed.model.least_dispersion)
        return ChoiceEquilibrium(self, copy.copy(self.solver), self._choose(assumed.price, gap, start), start.leg_min)

    def _newton_step(
        self, assumed_min: Floats, assumed: Choices, here: ChoiceEquilibrium, gap: float, budget: Budget
    ) -> tuple[Floats, Choices, ChoiceEquilibrium]:
        """Towards leg costs that bring themselves about. The step is cut until the convex programme's value falls."""
        surprise, vph = here.leg_min - assumed_min, self.leg_vph(assumed)
        feedback = RoadFeedback(self.legs, here.state, assumed, 1e-3)
        times = feedback.react(self.legs.on_all_legs(surprise, 0.0))[0]
        direction, length = surprise + feedback.along_legs(times[: len(here.state.flow)]), 1.0
        road_gap = max(gap / 100, min(gap, 1e-14))  # drivers who react this strongly magnify the road's error
        for _ in range(6):
            trial_min = assumed_min + length * direction
            trial = self._choose(here.price, gap, _Start(trial_min, assumed.assumed_vph, here.dispersion))
            there = self._assign(trial, road_gap, budget)
            rate, end_rate = (costs @ (self.leg_vph(trial) - vph) for costs in (surprise, there.leg_min - trial_min))
            if end_rate <= 0.7 * abs(rate) or there.mismatch <= gap:
                break
            length *= float(np.clip(abs(rate) / (abs(rate) + end_rate), 0.15, 0.6))
        return trial_min, trial, there


class ChoiceEquilibrium(Equilibrium):
    def __init__(self, drivers: ChoosingDrivers, state: Assignment, choices: Choices, leg_min: Floats) -> None:
        self.drivers, self.state, self.choices, self.leg_min = drivers, state, choices, leg_min
        self.price, self.class_vph, self.station_min = choices.price, choices.class_vph, choices.station_min
        leg_vph = drivers.leg_vph(choices)
        self.class_elsewhere_vph = np.array(
            [drivers.pairs.legs(row).direct.sum(axis=1) for row in drivers.legs.on_all_legs(leg_vph, 0.0)]
        )
        self.dispersion, self.tolerance = choices.model.least_dispersion, state.relative_gap
        # Changes in the costs of visits with the times that answered them: our own, and a nearby equilibrium's.
        self.reactions: deque[tuple[Floats, Floats]] = deque(maxlen=_MOST_HINTS)
        self.hints: list[tuple[Floats, Floats]] = []
        total_min = state.least_min + (choices.station_vph * choices.station_min).sum()
        misplaced_vph = np.abs(leg_vph - state.trip_vph[drivers.legs.leg_trip])
        self.mismatch = max(
            misplaced_vph @ self.leg_min / total_min, choices.mismatch if choices.mismatch > 1e-9 else 0
        )
        # Dispersion beyond the drivers' own costs each trip at most so much times the entropy of its options.
        spare_min = (self.dispersion - drivers.dispersion) * drivers.inputs.demand.classes.min_per_money.max()
        self.smoothing_gap = spare_min * np.log(1 + self.price.size) * drivers.pairs.vph.sum() / total_min
        self.gaps = [max(state.relative_gap, self.mismatch, self.smoothing_gap)]

    @property
    def start(self) -> _Start:
        return _Start(self.leg_min, self.choices.assumed_vph, self.dispersion)

    def tightened(self, gap: float) -> ChoiceEquilibrium:
        return self.drivers.fork().respond(self.price, gap, self)

    def shifts(self) -> tuple[float, float]:
        vph, periods = np.sum([self.state.shifts(), *(split.shifted() for split in self.choices.splits)], axis=0)
        return vph, periods

    @cached_property
    def _feedback(self) -> RoadFeedback:
        return RoadFeedback(
            self.drivers.legs, self.state, self.choices, float(np.clip(1e4 * self.tolerance, 1e-9, 1e-4))
        )

    @property
    def worst_residual(self) -> float:
        return self._feedback.worst_residual

    def _through_drivers(self, first: Floats, values: Floats, last: Floats) -> Floats:
        """Scale values by class, let the flows react to them as minutes, and sum those with other factors."""
        feedback, minutes = self._feedback, first[:, None, None] * values
        alike = [times for known, times in self.hints if np.abs(known - minutes).sum() < 0.1 * np.abs(minutes).sum()]
        guess = alike[-1] if alike else np.append(0 * self.state.flow, self.choices.wait_change(minutes))
        times, visits = feedback.react(feedback.on_legs(None, minutes), guess)
        self.reactions.append((minutes, times))
        return np.tensordot(last, visits, 1)

    def load_change(self, price_change: Floats) -> Floats:
        classes = self.drivers.inputs.demand.classes
        return self._through_drivers(classes.min_per_price, price_change, classes.energy_mwh)

    def price_gradient(self, load_weight: Floats) -> Floats:
        classes = self.drivers.inputs.demand.classes
        return self._through_drivers(classes.energy_mwh, load_weight, classes.min_per_price)

    def elasticity(self) -> Floats:
        units = (np.eye(1, self.price.size, column).reshape(self.price.shape) for column in range(self.price.size))
        return np.column_stack([self.load_change(unit).ravel() for unit in units])

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        """See `market.demand.Response`. These hold the road's costs fixed."""
        return self.choices.derivatives(load_weight, owner, windows)

    @cached_property
    def surplus(self) -> float:
        """What the stations are worth to their drivers, less what everybody loses on the road through them."""
        without = self.drivers.without_stations(self.tolerance, self.state)
        saving = (without.trip_min - self.state.trip_min) / self._min_per_money
        return self.choices.surplus + self.drivers.inputs.demand.period_h * float(without.trip_vph @ saving)

    def surplus_gradient(self) -> Floats:
        state, feedback, demand = self.state, self._feedback, self.drivers.inputs.demand
        time_value = load_arcs(state.routes, state.trip_vph / self._min_per_money, len(state.flow))
        burden = feedback.on_legs(feedback.link_time_change(time_value), self.choices.queue_cost_per_vph)
        relief = np.tensordot(demand.classes.min_per_price, feedback.react(burden)[1], 1)
        return -demand.period_h * (self.load_mw + relief)

    @property
    def _min_per_money(self) -> Floats:
        travel = self.state.problem.travel
        return travel.vehicles["min_per_money"][travel.trips["vehicle"]]
