"""The traffic solver. It keeps its routes, so a solve after a price change starts warm."""

from __future__ import annotations

import copy
import math

import numpy as np

from pp_cpts._budget import Budget
from pp_cpts._checks import Floats
from pp_cpts.traffic.assignment.balance import Box, balance
from pp_cpts.traffic.assignment.curves import costs_and_slopes
from pp_cpts.traffic.assignment.paths import grow_forest
from pp_cpts.traffic.assignment.problem import Problem
from pp_cpts.traffic.assignment.routes import allocate, joined, load_arcs
from pp_cpts.traffic.assignment.search import Costs, search_block
from pp_cpts.traffic.assignment.swaps import Swaps, along_swaps, apply_swaps, find_swaps, swap_bounds
from pp_cpts.traffic.kernel import in_parallel

MAX_SEARCHES = 500
_SEARCHES_WITHOUT_PROGRESS = 40
_GAP_CUT = 0.02  # how far the routes held are balanced, relative to the last gap
_REGROUPINGS = 3


class Assignment:
    """The user equilibrium of one problem, at the prices last given to `solve`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.curves = problem.curves.copy()
        self.routes = allocate(0, 0)
        self.flow = self.arc_min = self.slope = np.zeros(len(self.curves))
        self.trip_min = np.zeros(len(problem.travel.trips))
        self.gaps: list[float] = []
        self.origin_orders = problem.empty_orders(len(problem.travel.origin_node))
        self._station_orders = problem.empty_orders(len(problem.stations))
        self._least, self._boldness = 0.0, 1.0
        self._empty_road_min: list[Floats] = []  # a cell that all copies share
        trips = problem.travel.trips
        self.trip_group = trips["vehicle"] * problem.layout.n_periods + trips["period"]
        self.base_vph = trips["base_vph"].copy()
        self._attraction = problem.stations["attraction"]
        self._set_price(np.zeros(problem.class_shape[1:]))

    def fork(self) -> Assignment:
        """An independent solver in the same state. Arrays that are replaced, never changed, are shared."""
        twin = copy.copy(self)
        twin.curves = self.curves.copy()
        twin.origin_orders, twin._station_orders = self.origin_orders.copy(), self._station_orders.copy()
        return twin

    def resume(self, earlier: Assignment) -> None:
        self.routes, self._least = earlier.routes, earlier._least
        self.origin_orders = earlier.origin_orders.copy()
        times = slice(self.problem.layout.first_charge)
        if self.curves[times].tobytes() == earlier.curves[times].tobytes():
            self._empty_road_min = earlier._empty_road_min

    @property
    def relative_gap(self) -> float:
        return self.gaps[-1]

    @property
    def mean_trip_min(self) -> float:
        return self._least / max(self.trip_vph.sum(), 1e-300)

    @property
    def load_mw(self) -> Floats:
        return self.station_mw(self.flow[self.problem.charges])

    def station_mw(self, charge_vph: Floats) -> Floats:
        """Station load (8) from the flows on the charge arcs."""
        energy_mwh = self.problem.demand.class_energy_mwh
        return (energy_mwh @ charge_vph.reshape(len(energy_mwh), -1)).reshape(self.price.shape)

    def solve(self, price: Floats, gap: float, budget: Budget | None = None) -> None:
        """Find the equilibrium at period x station prices. `relative_gap` tells how close it came."""
        self._set_price(price)
        self.gaps, self._boldness = [], min(self._boldness, 1.0)
        if len(self.routes.info):
            self._load()
            self._balance(0.2 * gap * self._least)
        else:
            self._search()
        for _ in range(MAX_SEARCHES):
            self._load()
            excess = self._search()
            self.gaps.append(excess / self._least if excess > 0 else 0.0)
            stalled = len(self.gaps) - np.argmin(self.gaps) > _SEARCHES_WITHOUT_PROGRESS
            if self.relative_gap <= gap or stalled or (budget is not None and budget.spent):
                break
            if len(self.gaps) < MAX_SEARCHES:
                self._balance(0.2 * gap * self._least, excess)

    def costs(self, arc_min: Floats, keep_within_min: float) -> Costs:
        problem = self.problem
        tree_min = problem.tree_costs(arc_min)
        onward = grow_forest(problem.graph, tree_min, problem.travel.station_node, self._station_orders)
        onward_min = np.ascontiguousarray(onward.minutes.transpose(1, 2, 0))
        return Costs(arc_min, tree_min, onward_min, onward.last_link, self.trip_vph, keep_within_min)

    def empty_road_min(self) -> Floats:
        """Each trip's least cost on empty roads with free charging."""
        if not self._empty_road_min:
            twin = self.fork()
            twin.curves[self.problem.layout.first_charge :] = np.zeros(1, twin.curves.dtype)
            twin.routes, twin.flow = allocate(0, 0), np.zeros(len(twin.curves))
            twin._search()
            self._empty_road_min.append(twin.trip_min)
        return self._empty_road_min[0]

    def queue_span(self, swaps: Swaps) -> tuple[int, int]:
        layout = self.problem.layout
        first, end = swaps.arcs.searchsorted((layout.first_queue, layout.first_charge))
        return int(first), int(end)

    def _set_price(self, price: Floats) -> None:
        problem, demand = self.problem, self.problem.demand
        self.price = price.copy()
        money = demand.class_energy_mwh[:, None, None] * price - self._attraction
        min_per_money = 60 / demand.class_value_of_time_per_h[:, None, None]
        self.curves["free_min"][problem.charges] = (money * min_per_money).ravel()
        # Elastic demand (5)-(7), by vehicle and preferred period.
        mean_price = price.mean(axis=1) if price.size else demand.reference_price_per_mwh
        deviation = mean_price / demand.reference_price_per_mwh - 1
        self.demand_scale = np.ones((len(problem.travel.vehicles), len(price)))
        self.demand_scale[1:] = np.maximum(1 - demand.class_price_sensitivity * deviation, 0)
        self.trip_vph = self.base_vph * self.demand_scale.ravel()[self.trip_group]

    def _load(self) -> None:
        self.flow = load_arcs(self.routes, self.trip_vph, len(self.curves))

    def _search(self) -> float:
        """Renew the routes, and return the excess cost of the present flows."""
        problem = self.problem
        last_gap = self.gaps[-1] if self.gaps else 0.0
        keep_within_min = self.mean_trip_min * min(max(10 * last_gap, 1e-3), 0.02)
        self.arc_min, self.slope = costs_and_slopes(self.curves, self.flow)
        costs = self.costs(self.arc_min, keep_within_min)
        self.trip_min = np.empty_like(self.trip_min)
        found = in_parallel(
            lambda origins: search_block(
                problem.graph,
                problem.layout,
                problem.travel,
                costs,
                self.routes,
                self.origin_orders,
                origins,
                self.trip_min,
            ),
            problem.blocks,
        )
        self.routes = joined([block.routes for block in found])
        self._least = max(math.fsum(block.least for block in found), 1e-300)
        return math.fsum(block.excess for block in found)

    def _balance(self, enough: float, excess: float | None = None) -> None:
        """Cut the excess cost among the routes held, but not below `enough`. `excess` is the last search's."""
        target = None
        self.routes = self.routes._replace(share=self.routes.share.copy())
        for _ in range(_REGROUPINGS):
            swaps, members = find_swaps(self.routes, self.trip_vph, len(self.curves), self.problem.n_choices, False)
            curves, flow = self.curves.take(swaps.arcs), self.flow[swaps.arcs]
            cost, slope = costs_and_slopes(curves, flow)
            saving = -along_swaps(swaps, cost) - swaps.fixed_min
            low, high = swap_bounds(self.routes, self.trip_vph, members, saving)
            box = Box(np.zeros(len(low)), low, high, curves, flow, cost, slope)
            if target is None:
                # The box shows only part of the excess, since it bounds how far each swap may go.
                in_box = np.maximum(saving * low, saving * high).sum()
                if excess is None:
                    target = max(_GAP_CUT**2 * in_box, enough)
                else:
                    target = max(_GAP_CUT * excess, enough) * min(in_box / excess, 1.0)
            start_excess, self._boldness = balance(swaps, box, self.queue_span(swaps), target, self._boldness)
            apply_swaps(self.routes.share, members, box.amount, low, high)
            self.flow[swaps.arcs] = flow
            if start_excess <= 2 * target or not ((box.amount == low) | (box.amount == high)).any():
                break
