"""The traffic solver. It keeps its routes, so a solve after a price change starts warm."""

from __future__ import annotations

import copy

import numpy as np

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.threads import in_parallel
from pp_cpts.traffic.assignment.balance import Box, balance
from pp_cpts.traffic.assignment.curves import costs_and_slopes
from pp_cpts.traffic.assignment.problem import Problem
from pp_cpts.traffic.assignment.resplit import resplit
from pp_cpts.traffic.assignment.routes import allocate, joined, load_arcs
from pp_cpts.traffic.assignment.search import SearchCosts, search_block
from pp_cpts.traffic.assignment.swaps import Swaps, along_swaps, apply_swaps, find_swaps, swap_bounds
from pp_cpts.traffic.reading.paths import grow_forest

MAX_SEARCHES = 500
_SEARCHES_WITHOUT_PROGRESS = 40
_GAP_CUT = 0.02  # how far the routes held are balanced, relative to the last gap
_REGROUPINGS = 3
_CROWDED = 0.1  # where the links take back more of a logit step than this, swaps between stations join in
_WORTH_SHARING = 2_000_000  # arcs along the routes
_PATIENCE = 5  # searches without progress, after which they join in anyway


class Assignment:
    """The user equilibrium of one problem, for the vehicles and charges last given to `solve`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.curves = problem.curves.copy()
        self.routes = allocate(0, 0)
        self.flow = self.arc_min = self.slope = np.zeros(len(self.curves))
        self.trip_vph = problem.travel.trips["base_vph"].copy()
        self.trip_min = np.zeros(len(self.trip_vph))
        self.gaps: list[float] = []
        self.origin_orders = problem.empty_orders(len(problem.travel.origin_node))
        self._station_orders = problem.empty_orders(problem.layout.n_stations)
        self.least_min = 0.0  # of all vehicles, on their cheapest options
        self.spanning: list[tuple[Bools, Swaps]] = []  # a cell that all who hold these routes share; see `ties`
        self._gap, self._boldness, self._is_crowded = 0.0, 1.0, False
        self._charges = problem.travel.vehicles["charges"][problem.travel.trips["vehicle"]]

    def fork(self) -> Assignment:
        """An independent solver in the same state. Arrays that are replaced, never changed, are shared."""
        twin = copy.copy(self)
        twin.curves = self.curves.copy()
        twin.origin_orders, twin._station_orders = self.origin_orders.copy(), self._station_orders.copy()
        return twin

    def resume(self, earlier: Assignment) -> None:
        """Start from another solver's routes."""
        self.routes, self.least_min, self.trip_min = earlier.routes, earlier.least_min, earlier.trip_min
        self.spanning = earlier.spanning

    @property
    def relative_gap(self) -> float:
        return self.gaps[-1]

    @property
    def mean_trip_min(self) -> float:
        return self.least_min / max(self.trip_vph.sum(), 1e-300)

    @property
    def link_min(self) -> Floats:
        return self.arc_min[: self.problem.layout.first_queue]

    def solve(
        self,
        trip_vph: Floats,
        gap: float,
        budget: Budget | None = None,
        charge_min: Floats | float = 0.0,
        ev_gap: float = np.inf,
    ) -> None:
        """Find the equilibrium. `relative_gap` tells how close it came.

        `ev_gap` is a target for the trips that charge, on their own. Where they are a sliver of the traffic,
        it gives exact station loads long before the whole road's gap would.
        """
        self.trip_vph, self.curves["free_min"][self.problem.charges] = trip_vph, charge_min
        self.gaps, self._gap, self._boldness = [], min(gap, ev_gap), min(self._boldness, 1.0)
        ev_vph = trip_vph * self._charges if np.isfinite(ev_gap) else None
        misses: list[float] = []
        # On a large road, a small change mostly needs no new route. The solves then share one set in memory.
        is_renewed = len(self.routes.arcs) < _WORTH_SHARING
        if len(self.routes.info):
            self._load()
            if self.problem.layout.logit and not self._is_crowded:
                self._resplit()
            elif ev_vph is None:
                self._balance(trip_vph, 0.2 * gap * self.least_min)
            else:
                self._balance(ev_vph, 0.2 * ev_gap * (ev_vph @ np.abs(self.trip_min)))
        else:
            self._search()
        for _ in range(MAX_SEARCHES):
            self._load()
            excess, ev_excess = self._search(is_renewed)
            ev_allowed = np.inf if ev_vph is None else ev_gap * (ev_vph @ np.abs(self.trip_min)) + 1e-300
            self.gaps.append(excess / self.least_min if excess > 0 else 0.0)
            misses.append(max(self.relative_gap / gap, ev_excess / ev_allowed))
            stalled = len(misses) - np.argmin(misses) > _SEARCHES_WITHOUT_PROGRESS
            if misses[-1] <= 1 or stalled or len(misses) == MAX_SEARCHES or (budget is not None and budget.spent):
                break
            if not is_renewed:
                (excess, ev_excess), is_renewed = self._search(), True
            self._is_crowded |= len(misses) > _PATIENCE and min(misses[-_PATIENCE:]) > 0.8 * min(misses[:-_PATIENCE])
            if self.relative_gap > gap:
                self._balance(trip_vph, 0.2 * gap * self.least_min, excess)
            elif ev_vph is not None:
                self._balance(ev_vph, 0.2 * ev_allowed, ev_excess)

    def costs(self, arc_min: Floats, keep_within_min: float, renews: bool = True) -> SearchCosts:
        problem = self.problem
        tree_min = problem.tree_costs(arc_min)
        onward = grow_forest(problem.inputs.graph, tree_min, problem.travel.station_node, self._station_orders)
        onward_min = np.ascontiguousarray(onward.minutes.transpose(1, 2, 0))
        return SearchCosts(arc_min, tree_min, onward_min, onward.last_link, self.trip_vph, keep_within_min, renews)

    def empty_road_min(self) -> Floats:
        """Each trip's least cost on empty roads with free charging."""
        twin = self.fork()
        twin.curves[self.problem.layout.first_charge :] = np.zeros(1, twin.curves.dtype)
        twin.routes, twin.flow = allocate(0, 0), np.zeros(len(twin.curves))
        twin._search()
        return twin.trip_min

    def shifts(self) -> tuple[float, float]:
        """The vehicles per hour that leave in another period than they prefer, and the periods that they shift."""
        info = self.routes.info
        route_vph = self.routes.share * self.trip_vph[info["trip"]]
        periods = np.abs(info["period"] - self.problem.travel.trips["period"][info["trip"]])
        return float(route_vph[periods > 0].sum()), float(route_vph @ periods)

    def queue_span(self, swaps: Swaps) -> tuple[int, int]:
        layout = self.problem.layout
        first, end = swaps.arcs.searchsorted((layout.first_queue, layout.first_charge))
        return int(first), int(end)

    def _load(self) -> None:
        self.flow = load_arcs(self.routes, self.trip_vph, len(self.curves))

    def _search(self, renews: bool = True) -> tuple[float, float]:
        """Renew the routes. Returns the excess cost of the present flows, and that of the trips that charge."""
        problem = self.problem
        last_gap = self.gaps[-1] if self.gaps else 0.0
        keep_within_min = self.mean_trip_min * min(max(10 * last_gap, 1e-3), 0.02)
        self.arc_min, self.slope = costs_and_slopes(self.curves, self.flow)
        costs = self.costs(self.arc_min, keep_within_min, renews)
        self.trip_min = np.empty_like(self.trip_min)
        found = in_parallel(
            lambda origins: search_block(
                problem.inputs.graph,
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
        parts, (excess, ev_excess, least_min) = (
            [block.routes for block in found],
            np.sum([block[1:] for block in found], axis=0),
        )
        self.least_min = max(float(least_min), 1e-300)
        if renews:
            del found, self.routes
            self.routes, self.spanning = joined(parts), []
        return float(excess), float(ev_excess)

    def _balance(self, trip_vph: Floats, enough: float, excess: float | None = None) -> None:
        """Cut the excess cost of these trips among the routes held, but not below `enough`.

        `excess` is what the last search found for them.
        """
        target = None
        self.routes = self.routes._replace(share=self.routes.share.copy())
        for _ in range(_REGROUPINGS):
            swaps, members = find_swaps(
                self.routes, trip_vph, len(self.curves), self.problem.n_choices, False, self._is_crowded
            )
            curves, flow = self.curves.take(swaps.arcs), self.flow[swaps.arcs]
            cost, slope = costs_and_slopes(curves, flow)
            saving = -along_swaps(swaps, cost) - swaps.fixed_min
            low, high = swap_bounds(self.routes, trip_vph, members, saving)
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
        if self.problem.layout.logit and not self._is_crowded:
            self._resplit()

    def _resplit(self) -> None:
        tolerance = max(self._gap, _GAP_CUT * min(self.gaps[-1], 1e-2) if self.gaps else 0.0)
        self.routes, self.flow, taken_back = resplit(
            self.problem, self.curves, self.routes, self.trip_vph, self.flow, tolerance
        )
        self._is_crowded = taken_back > _CROWDED
