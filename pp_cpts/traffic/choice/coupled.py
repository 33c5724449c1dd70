"""Drivers with a `ChargingChoice` on the whole road: a combined equilibrium of choice and assignment.

In one turn, drivers choose by the nested logit at assumed costs of the legs, and the assignment of those legs gives
their true costs. Turns are repeated as a fixed-point iteration, and by Newton's method where that is slow. Nearly
deterministic drivers are reached by continuation from a larger dispersion.
"""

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

_QUEUE_GAP = 1e-9  # the loosest to which the queues are balanced
_SLOW = 0.1  # a turn that leaves more than this share of the mismatch calls for Newton's method
_PROGRESS = 0.8  # and one that leaves more than this counts as no progress
_TURNS_WITHOUT_PROGRESS = 12

_EASY_DISPERSION_MIN = 0.5  # from here up, Newton's method needs no help
_SHARPENING = 4.0  # the factor by which one step of the continuation cuts the dispersion
_ROUGH = 1e-6  # a start that ends with a larger mismatch is given up for the easy dispersion

_DIRECTION_TOLERANCE = 1e-3  # of the linear system behind a Newton step
_LINE_SEARCH_STEPS = 6
_MOST_OVERSHOOT = 0.7  # how steeply the objective may rise at a step's end, relative to its fall at the start
_BACKTRACKING = (0.15, 0.6)  # the least and the most of a step that one cut leaves

_MOST_HINTS = 64
_ALIKE = 0.1  # a hint serves as a guess if its change of costs differs by less than this share


class _Start(NamedTuple):
    """The guesses from which drivers choose."""

    leg_min: Floats
    station_vph: Floats | None
    dispersion: float  # in money; at least the drivers' own


class _Turn(NamedTuple):
    """Assumed costs of the legs, what drivers choose at them, and what that brings about on the road."""

    assumed_min: Floats
    assumed: Choices
    outcome: ChoiceEquilibrium


class _Direct(NamedTuple):
    """The road's equilibrium if no EV visits a station."""

    trip_vph: Floats
    trip_min: Floats
    gap: float


class _Reaction(NamedTuple):
    """A change in the costs of visits, and the change in link times and waits that answered it."""

    visit_min: Floats
    times: Floats


class ChoosingDrivers(Drivers):
    """The driver model of a `ChargingChoice`."""

    has_kinks = False

    def __init__(self, inputs: TrafficInputs) -> None:
        self.inputs = inputs
        self.pairs = Pairs.of(inputs)
        free_min = leg_minutes(inputs, self.pairs, inputs.links.values["free_flow_min"].ravel())
        origin, trips, self.legs = leg_trips(inputs, self.pairs, usable=np.isfinite(free_min))
        super().__init__(Assignment(build_problem(inputs, origin, trips)))
        self.dispersion = min(option.station_dispersion for option in inputs.demand.classes.elsewhere)
        self._easy_dispersion = _EASY_DISPERSION_MIN / inputs.demand.classes.min_per_money.max()
        self._hopeless_dispersion = 0.0  # sharpening from here has failed before
        self._start: _Start | None = None
        self._without_stations: list[_Direct] = []  # in a list, so that all copies share it

    def resume(self, earlier: Equilibrium) -> None:
        """Start the next solve from an earlier equilibrium's routes, costs and queues."""
        self.solver.resume(earlier.state)
        assert isinstance(earlier, ChoiceEquilibrium)
        self._start = earlier.start._replace(dispersion=max(earlier.dispersion, self.dispersion))

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> ChoiceEquilibrium:
        """Find the equilibrium at these prices. `near` is an earlier one that is a better start than the last."""
        if isinstance(near, ChoiceEquilibrium):
            self.resume(near)
        self.count_solve()
        price = price.copy()
        budget = budget or Budget()
        if self._start is None:
            self._drive_direct(self.solver, gap, budget)
            self._start = _Start(self._solver_leg_min(), None, max(self.dispersion, self._easy_dispersion))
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
                sharper.gaps = here.gaps + sharper.gaps
                here = sharper
        self.resume(here)
        if isinstance(near, ChoiceEquilibrium):
            here.hints = list(near.reactions) or near.hints
        return here

    def surrogate(self, at: ChoiceEquilibrium, least_dispersion: float, most_pairs: int) -> FixedRoad:
        """Return a sample of the same drivers, at this equilibrium's link times."""
        pairs, kept_legs = self.pairs.subset(self.pairs.sample(most_pairs))
        legs_min = self.legs.on_all_legs(at.leg_min, np.inf)[:, kept_legs]
        return FixedRoad(self.inputs, pairs, legs_min, least_dispersion)

    def without_stations(self, gap: float, near: Assignment) -> _Direct:
        """Solve the road on which every EV drives direct. Only its costs are kept, since routes take much memory."""
        if not self._without_stations or self._without_stations[0].gap > gap:
            self._drive_direct(near.fork(), gap, None)
        return self._without_stations[0]

    def leg_vph(self, choices: Choices) -> Floats:
        """Return the flows that these choices put onto the usable legs."""
        vph = np.empty(self.legs.usable.shape)
        for split, class_vph in zip(choices.splits, vph):
            split.write_legs(self.pairs.legs(class_vph))
        return self.legs.on_usable_legs(vph)

    def _solver_leg_min(self) -> Floats:
        return self.solver.trip_min[self.legs.leg_trip]

    def _drive_direct(self, solver: Assignment, gap: float, budget: Budget | None) -> None:
        vph = np.zeros(self.legs.usable.shape)
        for class_vph, share in zip(vph, self.inputs.demand.classes.share):
            self.pairs.legs(class_vph).direct[:] = share * self.pairs.vph
        solver.solve(self.legs.trip_vph(vph[self.legs.usable]), gap, budget)
        self._without_stations[:] = [_Direct(solver.trip_vph, solver.trip_min, solver.relative_gap)]

    def _take_turns(self, price: Floats, gap: float, start: _Start, budget: Budget) -> ChoiceEquilibrium:
        """Alternate choice and assignment at one dispersion, and return the outcome of the least mismatch."""
        enough = self.inputs.road_gap(gap) / 100 + gap if self.loads_only else gap
        turn = self._assign(start.leg_min, self._choose(price, gap, start), gap, budget)
        best = turn.outcome
        gaps = [best.relative_gap]
        is_slow = False
        n_without_progress = 0
        while best.mismatch > enough and n_without_progress < _TURNS_WITHOUT_PROGRESS and not budget.spent:
            if is_slow:
                turn = self._newton_step(turn, gap, budget)
            else:
                turn = self._assign(turn.outcome.leg_min, turn.outcome.choices, gap, budget)
                is_slow = turn.outcome.mismatch > _SLOW * best.mismatch
            n_without_progress = 0 if turn.outcome.mismatch < _PROGRESS * best.mismatch else n_without_progress + 1
            best = min(turn.outcome, best, key=lambda outcome: outcome.mismatch)
            gaps.append(best.relative_gap)
        best.gaps = gaps
        best.tolerance = gap
        return best

    def _choose(self, price: Floats, gap: float, start: _Start) -> Choices:
        """Let drivers choose at the start's costs of the legs, with the queues in balance."""
        model = FixedRoad(self.inputs, self.pairs, self.legs.on_all_legs(start.leg_min, np.inf), start.dispersion)
        return model.settle(price, min(gap, _QUEUE_GAP), start.station_vph)

    def _assign(self, assumed_min: Floats, assumed: Choices, gap: float, budget: Budget) -> _Turn:
        """Put the choices' legs onto the road, and let drivers choose again at the costs that result."""
        road_gap = self.inputs.road_gap(gap) if self.loads_only else gap
        self.solver.solve(self.legs.trip_vph(self.leg_vph(assumed)), road_gap, budget)
        start = _Start(self._solver_leg_min(), assumed.assumed_vph, assumed.model.least_dispersion)
        choices = self._choose(assumed.price, gap, start)
        return _Turn(assumed_min, assumed, ChoiceEquilibrium(self, copy.copy(self.solver), choices, start.leg_min))

    def _newton_step(self, turn: _Turn, gap: float, budget: Budget) -> _Turn:
        """Step towards leg costs that bring themselves about, with a line search on the convex programme's value."""
        assumed_min, assumed, here = turn
        surprise_min = here.leg_min - assumed_min
        assumed_leg_vph = self.leg_vph(assumed)
        feedback = RoadFeedback(self.legs, here.state, assumed, _DIRECTION_TOLERANCE)
        times, _ = feedback.react(self.legs.on_all_legs(surprise_min, 0.0))
        direction = surprise_min + feedback.along_legs(times[: len(here.state.flow)])
        road_gap = max(gap / 100, min(gap, 1e-14))  # drivers who react this strongly magnify the road's error
        length = 1.0
        for _attempt in range(_LINE_SEARCH_STEPS):
            trial_min = assumed_min + length * direction
            choices = self._choose(here.price, gap, _Start(trial_min, assumed.assumed_vph, here.dispersion))
            trial = self._assign(trial_min, choices, road_gap, budget)
            moved_vph = self.leg_vph(choices) - assumed_leg_vph
            start_rate = abs(surprise_min @ moved_vph)
            end_rate = (trial.outcome.leg_min - trial_min) @ moved_vph
            if end_rate <= _MOST_OVERSHOOT * start_rate or trial.outcome.mismatch <= gap:
                break
            length *= float(np.clip(start_rate / (start_rate + end_rate), *_BACKTRACKING))
        return trial


class ChoiceEquilibrium(Equilibrium):
    """The road's flows, and what drivers with a `ChargingChoice` choose at its costs.

    Its relative gap is the largest of three shares of all drivers' cost: the road's own gap, the `mismatch` of the
    legs whose flows on the road differ from the choices, and the `smoothing_gap` of a dispersion above the drivers'.
    """

    def __init__(self, drivers: ChoosingDrivers, state: Assignment, choices: Choices, leg_min: Floats) -> None:
        self.drivers = drivers
        self.state = state
        self.choices = choices
        self.leg_min = leg_min
        self.price = choices.price
        self.class_vph = choices.class_vph
        self.station_min = choices.station_min
        self.dispersion = choices.model.least_dispersion
        self.tolerance = state.relative_gap
        # Our own reactions are the next equilibrium's hints, from which its linear solves start.
        self.reactions: deque[_Reaction] = deque(maxlen=_MOST_HINTS)
        self.hints: list[_Reaction] = []

        leg_vph = drivers.leg_vph(choices)
        self.class_elsewhere_vph = np.array(
            [drivers.pairs.legs(class_vph).direct.sum(axis=1) for class_vph in drivers.legs.on_all_legs(leg_vph, 0.0)]
        )
        total_min = state.least_min + (choices.station_vph * choices.station_min).sum()
        misplaced_vph = np.abs(leg_vph - state.trip_vph[drivers.legs.leg_trip])
        queue_mismatch = choices.mismatch if choices.mismatch > _QUEUE_GAP else 0
        self.mismatch = max(misplaced_vph @ leg_min / total_min, queue_mismatch)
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
        gasoline = self.state.shifts()
        vph, periods = np.sum([gasoline, *(split.shifted() for split in self.choices.splits)], axis=0)
        return vph, periods

    @cached_property
    def _feedback(self) -> RoadFeedback:
        tolerance = float(np.clip(1e4 * self.tolerance, 1e-9, 1e-4))
        return RoadFeedback(self.drivers.legs, self.state, self.choices, tolerance)

    @property
    def worst_residual(self) -> float:
        return self._feedback.worst_residual

    def _visit_change(self, visit_min: Floats) -> Floats:
        """Return how the visits answer a change in their costs. Both are by class, period and station."""
        feedback = self._feedback
        times, visits = feedback.react(feedback.on_legs(None, visit_min), self._guess_times(visit_min))
        self.reactions.append(_Reaction(visit_min, times))
        return visits

    def _guess_times(self, visit_min: Floats) -> Floats:
        """Take the times from the latest hint that is alike, or else let only the queues react."""
        for hint in reversed(self.hints):
            if np.abs(hint.visit_min - visit_min).sum() < _ALIKE * np.abs(visit_min).sum():
                return hint.times
        return np.append(0 * self.state.flow, self.choices.wait_change(visit_min))

    def load_change(self, price_change: Floats) -> Floats:
        classes = self.drivers.inputs.demand.classes
        visits = self._visit_change(classes.min_per_price[:, None, None] * price_change)
        return np.tensordot(classes.energy_mwh, visits, 1)

    def price_gradient(self, load_weight: Floats) -> Floats:
        # The visits' response is symmetric, so the transpose only swaps the two factors.
        classes = self.drivers.inputs.demand.classes
        visits = self._visit_change(classes.energy_mwh[:, None, None] * load_weight)
        return np.tensordot(classes.min_per_price, visits, 1)

    def elasticity(self) -> Floats:
        units = (np.eye(1, self.price.size, column).reshape(self.price.shape) for column in range(self.price.size))
        return np.column_stack([self.load_change(unit).ravel() for unit in units])

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        """Return the matrices of `market.demand.Response`, with the road's costs held."""
        return self.choices.derivatives(load_weight, owner, windows)

    @cached_property
    def surplus(self) -> float:
        """What the stations are worth to their drivers, less what everybody loses on the road through them."""
        without = self.drivers.without_stations(self.tolerance, self.state)
        saved_money = (without.trip_min - self.state.trip_min) / self._min_per_money
        return self.choices.surplus + self.drivers.inputs.demand.period_h * float(without.trip_vph @ saved_money)

    def surplus_gradient(self) -> Floats:
        state = self.state
        feedback = self._feedback
        demand = self.drivers.inputs.demand
        # What one more minute on each link costs those who use it, in money per hour.
        time_value = load_arcs(state.routes, state.trip_vph / self._min_per_money, len(state.flow))
        # What one more vehicle on each leg costs all others, on the road and in the queue.
        external_cost = feedback.on_legs(feedback.link_time_change(time_value), self.choices.queue_cost_per_vph)
        _, visits = feedback.react(external_cost)
        external_cost_by_price = np.tensordot(demand.classes.min_per_price, visits, 1)
        return -demand.period_h * (self.load_mw + external_cost_by_price)

    @property
    def _min_per_money(self) -> Floats:
        """The minutes that a unit of money is worth, by trip."""
        travel = self.state.problem.travel
        return travel.vehicles["min_per_money"][travel.trips["vehicle"]]
