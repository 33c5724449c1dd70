"""The traffic solver: searches for cheaper routes take turns with balancing the routes held.

It stops on the relative gap: what all vehicles pay above their cheapest options (the excess), over what those options
cost. It keeps its routes, so a solve after a price change starts warm.
"""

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
from pp_cpts.traffic.assignment.search import Found, SearchCosts, search_block
from pp_cpts.traffic.assignment.swaps import Swaps, along_swaps, apply_swaps, find_swaps, swap_bounds
from pp_cpts.traffic.reading.paths import grow_forest

MAX_SEARCHES = 500
_SEARCHES_WITHOUT_PROGRESS = 40
_GAP_CUT = 0.02  # how far the routes held are balanced, relative to the last gap
_BELOW_TARGET = 0.2  # and how far at most, relative to the gap that is asked for
_REGROUPINGS = 3  # of routes into swaps, within one balancing
_WORTH_SHARING = 2_000_000  # arcs along the routes, from which solves try to share one set of routes

# An unused route is kept while it costs only a little more than the best. These bound that, as shares of a mean trip.
_LEAST_KEPT_EXCESS = 1e-3
_MOST_KEPT_EXCESS = 0.02

# Logit drivers change stations by `resplit`, at fixed link times. Where they crowd the links, swaps do it instead.
_CROWDED = 0.1  # the share of a logit step that the links' response may take back
_PATIENCE = 5  # searches after which the links count as crowded anyway,
_PROGRESS = 0.8  # unless they cut the gap to this share


class Assignment:
    """The user equilibrium of one problem, for the vehicles and charges last given to `solve`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.curves = problem.curves.copy()
        self.routes = allocate(0, 0)
        self.flow = self.arc_min = self.slope = np.zeros(len(self.curves))
        self.trip_vph = problem.travel.trips["base_vph"].copy()
        self.trip_min = np.zeros(len(self.trip_vph))  # each trip's least cost
        self.least_min = 0.0  # the sum of those over all vehicles
        self.gaps: list[float] = []
        self.origin_orders = problem.empty_orders(len(problem.travel.origin_node))
        self._station_orders = problem.empty_orders(problem.layout.n_stations)
        self.spanning: list[tuple[Bools, Swaps]] = []  # a cache of `ties`, shared by all who hold these routes
        self._target_gap = 0.0
        self._boldness = 1.0  # the inverse of the damping of `balance`
        self._is_crowded = False
        self._is_charging = problem.travel.vehicles["charges"][problem.travel.trips["vehicle"]]  # by trip

    def fork(self) -> Assignment:
        """Return an independent solver in the same state. Arrays that are replaced, never changed, are shared."""
        twin = copy.copy(self)
        twin.curves = self.curves.copy()
        twin.origin_orders = self.origin_orders.copy()
        twin._station_orders = self._station_orders.copy()
        return twin

    def resume(self, earlier: Assignment) -> None:
        """Start from another solver's routes."""
        self.routes = earlier.routes
        self.least_min = earlier.least_min
        self.trip_min = earlier.trip_min
        self.spanning = earlier.spanning

    @property
    def relative_gap(self) -> float:
        return self.gaps[-1]

    @property
    def mean_trip_min(self) -> float:
        return self.least_min / max(self.trip_vph.sum(), 1e-300)

    @property
    def link_min(self) -> Floats:
        """The links' times, flattened over the periods."""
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
        self.trip_vph = trip_vph
        self.curves["free_min"][self.problem.charges] = charge_min
        self.gaps = []
        self._target_gap = min(gap, ev_gap)
        self._boldness = min(self._boldness, 1.0)
        ev_vph = trip_vph * self._is_charging if np.isfinite(ev_gap) else None
        # On a large road, a small change mostly needs no new route. The solves then share one set in memory.
        renews = len(self.routes.arcs) < _WORTH_SHARING
        self._start(gap, ev_vph, ev_gap)

        misses: list[float] = []  # after each search: the worse of the two gaps, as a multiple of its target
        for _ in range(MAX_SEARCHES):
            self._load()
            excess, ev_excess = self._search(renews)
            allowed_ev_excess = np.inf if ev_vph is None else ev_gap * self._least_min_of(ev_vph) + 1e-300
            self.gaps.append(excess / self.least_min if excess > 0 else 0.0)
            misses.append(max(self.relative_gap / gap, ev_excess / allowed_ev_excess))
            if _is_finished(misses) or (budget is not None and budget.spent):
                break
            if not renews:
                excess, ev_excess = self._search()
                renews = True
            self._is_crowded |= _is_slow(misses)
            if self.relative_gap > gap:
                self._balance(trip_vph, _BELOW_TARGET * gap * self.least_min, excess)
            elif ev_vph is not None:
                self._balance(ev_vph, _BELOW_TARGET * allowed_ev_excess, ev_excess)

    def costs(self, arc_min: Floats, keep_within_min: float, renews: bool = True) -> SearchCosts:
        """Prepare a search at these arc costs, by growing the trees from the stations."""
        problem = self.problem
        tree_min = problem.tree_costs(arc_min)
        onward = grow_forest(problem.inputs.graph, tree_min, problem.travel.station_node, self._station_orders)
        onward_min = np.ascontiguousarray(onward.minutes.transpose(1, 2, 0))
        return SearchCosts(arc_min, tree_min, onward_min, onward.last_link, self.trip_vph, keep_within_min, renews)

    def empty_road_min(self) -> Floats:
        """Return each trip's least cost on empty roads with free charging."""
        twin = self.fork()
        twin.curves[self.problem.layout.first_charge :] = np.zeros(1, twin.curves.dtype)
        twin.routes = allocate(0, 0)
        twin.flow = np.zeros(len(twin.curves))
        twin._search()
        return twin.trip_min

    def shifts(self) -> tuple[float, float]:
        """Count the vehicles per hour that leave in another period than they prefer, and the periods shifted."""
        info = self.routes.info
        route_vph = self.routes.share * self.trip_vph[info["trip"]]
        periods_shifted = np.abs(info["period"] - self.problem.travel.trips["period"][info["trip"]])
        return float(route_vph[periods_shifted > 0].sum()), float(route_vph @ periods_shifted)

    def queue_span(self, swaps: Swaps) -> tuple[int, int]:
        """Return the range of the queues within `swaps.arcs`."""
        layout = self.problem.layout
        first, end = swaps.arcs.searchsorted((layout.first_queue, layout.first_charge))
        return int(first), int(end)

    @property
    def _resplits(self) -> bool:
        return self.problem.layout.logit and not self._is_crowded

    def _least_min_of(self, trip_vph: Floats) -> float:
        return float(trip_vph @ np.abs(self.trip_min))  # a negative price can make a cost negative

    def _start(self, gap: float, ev_vph: Floats | None, ev_gap: float) -> None:
        """Adapt the routes held to the new trips and charges. Without routes, start from all-or-nothing."""
        if not len(self.routes.info):
            self._search()
            return
        self._load()
        if self._resplits:
            self._resplit()
        elif ev_vph is None:
            self._balance(self.trip_vph, _BELOW_TARGET * gap * self.least_min)
        else:
            self._balance(ev_vph, _BELOW_TARGET * ev_gap * self._least_min_of(ev_vph))

    def _load(self) -> None:
        self.flow = load_arcs(self.routes, self.trip_vph, len(self.curves))

    def _search(self, renews: bool = True) -> tuple[float, float]:
        """Renew the routes, or only measure them. Return the excess cost of all trips, and of those that charge."""
        problem = self.problem
        last_gap = self.gaps[-1] if self.gaps else 0.0
        keep_within_min = self.mean_trip_min * min(max(10 * last_gap, _LEAST_KEPT_EXCESS), _MOST_KEPT_EXCESS)
        self.arc_min, self.slope = costs_and_slopes(self.curves, self.flow)
        costs = self.costs(self.arc_min, keep_within_min, renews)
        self.trip_min = np.empty_like(self.trip_min)

        def search(origins: tuple[int, int]) -> Found:
            return search_block(
                problem.inputs.graph,
                problem.layout,
                problem.travel,
                costs,
                self.routes,
                self.origin_orders,
                origins,
                self.trip_min,
            )

        found = in_parallel(search, problem.blocks)
        excess, ev_excess, least_min = np.sum([(block.excess, block.ev_excess, block.least) for block in found], axis=0)
        self.least_min = max(float(least_min), 1e-300)
        if renews:
            parts = [block.routes for block in found]
            del found, self.routes  # so that no routes are held twice while they are joined
            self.routes = joined(parts)
            self.spanning = []
        return float(excess), float(ev_excess)

    def _balance(self, trip_vph: Floats, enough: float, excess: float | None = None) -> None:
        """Cut the excess cost of these trips among the routes held, but not below `enough`.

        `excess` is what the last search found for them.
        """
        target = None
        self.routes = self.routes._replace(share=self.routes.share.copy())  # earlier equilibria hold the old shares
        for _ in range(_REGROUPINGS):
            swaps, members = find_swaps(
                self.routes, trip_vph, len(self.curves), self.problem.n_choices, False, self._is_crowded
            )
            curves = self.curves.take(swaps.arcs)
            flow = self.flow[swaps.arcs]
            cost, slope = costs_and_slopes(curves, flow)
            saving = -along_swaps(swaps, cost) - swaps.fixed_min
            low, high = swap_bounds(self.routes, trip_vph, members, saving)
            box = Box(np.zeros(len(low)), low, high, curves, flow, cost, slope)
            if target is None:
                target = _target_in_box(np.maximum(saving * low, saving * high).sum(), excess, enough)
            start_excess, self._boldness = balance(swaps, box, self.queue_span(swaps), target, self._boldness)
            apply_swaps(self.routes.share, members, box.amount, low, high)
            self.flow[swaps.arcs] = flow
            # New swaps help only where the box held the old ones back.
            if start_excess <= 2 * target or not ((box.amount == low) | (box.amount == high)).any():
                break
        if self._resplits:
            self._resplit()

    def _resplit(self) -> None:
        last_gap = self.gaps[-1] if self.gaps else 0.0
        tolerance = max(self._target_gap, _GAP_CUT * min(last_gap, 1e-2))
        self.routes, self.flow, taken_back = resplit(
            self.problem, self.curves, self.routes, self.trip_vph, self.flow, tolerance
        )
        self._is_crowded = taken_back > _CROWDED


def _is_finished(misses: list[float]) -> bool:
    """Tell whether the targets are met, the gap has stalled, or the searches are used up."""
    is_stalled = len(misses) - int(np.argmin(misses)) > _SEARCHES_WITHOUT_PROGRESS
    return misses[-1] <= 1 or is_stalled or len(misses) == MAX_SEARCHES


def _is_slow(misses: list[float]) -> bool:
    return len(misses) > _PATIENCE and min(misses[-_PATIENCE:]) > _PROGRESS * min(misses[:-_PATIENCE])


def _target_in_box(excess_in_box: float, excess: float | None, enough: float) -> float:
    """Return the excess at which to stop balancing. The box shows only a part of it, since it bounds each swap."""
    if excess is None:
        return max(_GAP_CUT**2 * excess_in_box, enough)
    return max(_GAP_CUT * excess, enough) * min(excess_in_box / excess, 1.0)
