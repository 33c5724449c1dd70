"""The assignment problem as frozen arrays.

Arcs lie in one table, in four runs:

1. links, by period and link;
2. queues, by period and station;
3. charges, which carry the price, by EV class, period and station;
4. choices, which carry the logit's entropy term, by EV trip and station. Only logit drivers have them.

A trip is the traffic of one vehicle type, pair and preferred period. Vehicle 0 is gasoline, and vehicle k > 0 is EV
class k - 1. Under a `ChargingChoice` there are links alone, and an EV's trips are its legs to and from a station.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.threads import ranges
from pp_cpts.model.road.demand import Demand
from pp_cpts.traffic.assignment.curves import CURVE, LOGARITHM, link_curves, queue_curves
from pp_cpts.traffic.reading.inputs import TrafficInputs, refuse_above

MAX_LOGIT_CHOICES = 5_000_000  # EV trips x stations
MAX_TREE_NODES = 1_000_000_000  # (origins + 6 stations) x periods x nodes

# Logit shares get this floor added, which keeps their cost finite and far stations unused.
LEAST_LOGIT_SHARE = 1e-10

_TRIP_WORK = 30  # what a trip costs a search, in units of one link in one tree

# `base_vph` is before the demand curve scales it, and `first_choice` is the trip's first choice arc.
TRIP = np.dtype(
    [("base_vph", "f8"), ("destination", "u4"), ("first_choice", "u4"), ("period", "i4"), ("vehicle", "i4")]
)
# Vehicles that weigh tolls alike share the trees that start at row `first_tree`, one per period.
VEHICLE = np.dtype([("min_per_money", "f8"), ("first_tree", "i8"), ("max_shift", "i4"), ("charges", "?")], align=True)


class Layout(NamedTuple):
    """The problem's sizes, and where each run of arcs starts."""

    n_periods: int
    n_links: int
    n_stations: int
    first_queue: int
    first_charge: int
    first_choice: int
    shift_cost: float  # in money per period
    logit: bool


class Travel(NamedTuple):
    """The trips, sorted by origin, and what their routes depend on."""

    trips: np.ndarray  # of TRIP
    vehicles: np.ndarray  # of VEHICLE
    origin_node: Ints
    first_trip: Ints  # by origin, with one entry past the last
    station_node: Ints
    toll: Floats  # by link arc


@dataclass(frozen=True)
class Problem:
    """The arcs and trips of one assignment."""

    inputs: TrafficInputs
    layout: Layout
    travel: Travel
    curves: np.ndarray  # of CURVE, by arc
    toll_min: Floats  # tree row x link
    blocks: list[tuple[int, int]]  # ranges of origins, searched independently

    @property
    def queues(self) -> slice:
        """The queues' place among the arcs."""
        return slice(self.layout.first_queue, self.layout.first_charge)

    @property
    def charges(self) -> slice:
        """The charges' place among the arcs."""
        return slice(self.layout.first_charge, self.layout.first_choice)

    @property
    def n_choices(self) -> int:
        """The number of choice arcs of one EV trip."""
        return self.layout.n_stations * self.layout.logit

    @property
    def work_per_search(self) -> float:
        """A measure of one search's time that is the same on every machine, and 1 for a tiny problem."""
        n_tree_links = (len(self.travel.origin_node) + self.layout.n_stations) * self.toll_min.size
        n_choices = len(self.curves) - self.layout.first_choice
        work = n_tree_links + _TRIP_WORK * len(self.travel.trips) + 100 * len(self.curves) + 200 * n_choices
        return 1 + work / 1e5

    @property
    def is_large(self) -> bool:
        return len(self.blocks) > 2

    def tree_costs(self, arc_cost: Floats) -> Floats:
        """Return the links' costs with tolls, by tree row and link."""
        return with_tolls(arc_cost[: self.layout.first_queue], self.toll_min)

    def has_routes_of(self, other: Problem) -> bool:
        """Tell whether the other's routes are valid here. Link times and the numbers of vehicles may differ."""

        def structure(problem: Problem) -> list[np.ndarray]:
            trips, *rest = problem.travel
            return [*problem.inputs.graph, *rest, *(trips[name] for name in ("destination", "period", "vehicle"))]

        return self.layout == other.layout and all(map(np.array_equal, structure(self), structure(other)))

    def empty_orders(self, n_sources: int) -> Ints:
        """Return room in which `grow_forest` remembers its order of nodes."""
        return np.zeros((n_sources, len(self.toll_min), len(self.inputs.links.nodes) + 1), np.uint32)


def with_tolls(link_min: Floats, toll_min: Floats) -> Floats:
    """Add the links' times, flattened over the periods, to the tolls by tree row and link."""
    return (toll_min.reshape(-1, len(link_min)) + link_min).reshape(toll_min.shape)


def whole_trips(inputs: TrafficInputs, *, electric: bool = True) -> tuple[Ints, np.ndarray]:
    """Make a trip for each pair, vehicle and preferred period that has traffic. Return the origins and the trips."""
    shares = inputs.demand.classes.share if electric and inputs.ev_vph.any() else ()
    vph = np.stack([inputs.gv_vph.T, *(share * inputs.ev_vph.T for share in shares)], axis=1)
    pair, vehicle, period = np.nonzero(vph)
    trips = np.zeros(len(pair), TRIP)
    trips["base_vph"] = vph[pair, vehicle, period]
    trips["period"] = period
    trips["vehicle"] = vehicle
    trips["destination"] = inputs.destination[pair]
    return inputs.origin[pair], trips


def build_problem(inputs: TrafficInputs, origin: Ints, trips: np.ndarray) -> Problem:
    """Lay out the arcs for these trips, which are sorted by their `origin`."""
    links = inputs.links
    layout = _layout(inputs)
    n_stations = layout.n_stations
    vehicles, toll_min = vehicle_table(inputs.demand, links.values["toll"])
    curves = [link_curves(links)]
    if n_stations:
        curves.append(queue_curves(inputs.stations, layout.n_periods))
        curves.append(np.zeros(layout.first_choice - layout.first_charge, CURVE))  # each solve sets the charges
    if layout.logit:
        electric = np.flatnonzero(trips["vehicle"] > 0)
        refuse_above(len(electric) * n_stations, MAX_LOGIT_CHOICES, "logit choices (EV trips x stations)")
        trips["first_choice"][electric] = layout.first_choice + n_stations * np.arange(len(electric))
        curves.append(_choice_curves(trips[electric], vehicles, inputs.demand.dispersion, n_stations))

    first_trip = np.flatnonzero(np.diff(origin, prepend=-1))
    n_origins = len(first_trip)
    n_tree_nodes = (n_origins + 6 * len(inputs.stations)) * len(toll_min) * len(links.nodes)
    refuse_above(n_tree_nodes, MAX_TREE_NODES, "tree nodes (origins x periods x road nodes)")
    travel = Travel(
        trips=trips,
        vehicles=vehicles,
        origin_node=origin[first_trip].astype(np.int64),
        first_trip=np.append(first_trip, len(trips)),
        station_node=inputs.station_node[:n_stations],
        toll=links.values["toll"].ravel(),
    )
    work = n_origins * toll_min.size + _TRIP_WORK * len(trips)
    blocks = [(part.start, part.stop) for part in ranges(n_origins, work) if part.stop]
    return Problem(inputs, layout, travel, np.concatenate(curves), toll_min, blocks)


def _layout(inputs: TrafficInputs) -> Layout:
    demand = inputs.demand
    n_stations = 0 if demand.can_decline else len(inputs.stations)
    n_queues = demand.n_periods * n_stations
    first_queue = demand.n_periods * len(inputs.links)
    first_charge = first_queue + n_queues
    return Layout(
        n_periods=demand.n_periods,
        n_links=len(inputs.links),
        n_stations=n_stations,
        first_queue=first_queue,
        first_charge=first_charge,
        first_choice=first_charge + len(demand.classes.names) * n_queues,
        shift_cost=demand.shift_cost,
        logit=demand.dispersion > 0 and n_stations > 0,
    )


def vehicle_table(demand: Demand, toll: Floats) -> tuple[np.ndarray, Floats]:
    """Return the vehicles, and the tolls in minutes by tree row and link."""
    vehicles = np.zeros(1 + len(demand.classes.names), VEHICLE)
    vehicles["min_per_money"] = np.append(60 / demand.value_of_time_per_h, demand.classes.min_per_money)
    max_shift = min(demand.max_shift, demand.n_periods - 1)
    if demand.can_decline:  # the nested logit has already chosen each leg's station and period
        vehicles["max_shift"][0] = max_shift
    else:
        vehicles["max_shift"] = max_shift
        vehicles["charges"][1:] = True
    toll_weights, group = np.unique(np.where(toll.any(), vehicles["min_per_money"], 0), return_inverse=True)
    vehicles["first_tree"] = group * demand.n_periods
    return vehicles, np.concatenate([weight * toll for weight in toll_weights])


def _choice_curves(trips: np.ndarray, vehicles: np.ndarray, dispersion: float, n_stations: int) -> np.ndarray:
    """Give each choice the cost dispersion x ln(share), at which equal costs mean logit shares."""
    curves = np.zeros(len(trips), CURVE)
    curves["scale_min"] = dispersion * vehicles["min_per_money"][trips["vehicle"]]
    curves["per_capacity"] = 1 / trips["base_vph"]
    curves["base_vph"] = LEAST_LOGIT_SHARE * trips["base_vph"]
    curves["kind"] = LOGARITHM
    return np.repeat(curves, n_stations)
