"""The assignment problem as frozen arrays.

Arcs lie in one table, in four runs:
links [period, link], queues [period, station], charges [EV class, period, station] and, under logit
choice, choices [EV trip, station]. Vehicle 0 is gasoline; vehicle k > 0 is EV class k - 1.

Under `ChargingChoice` there are links alone, and an EV's trips are its legs to and from a station.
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

TRIP = np.dtype(
    [("base_vph", "f8"), ("destination", "u4"), ("first_choice", "u4"), ("period", "i4"), ("vehicle", "i4")]
)
# Vehicles that weigh tolls alike share the trees that start at row `first_tree`, one per period.
VEHICLE = np.dtype([("min_per_money", "f8"), ("first_tree", "i8"), ("max_shift", "i4"), ("charges", "?")], align=True)


class Layout(NamedTuple):
    """Sizes, and where each run of arcs starts."""

    n_periods: int
    n_links: int
    n_stations: int
    first_queue: int
    first_charge: int
    first_choice: int
    shift_cost: float
    logit: bool


class Travel(NamedTuple):
    """Who travels. Trips are sorted by origin."""

    trips: np.ndarray
    vehicles: np.ndarray
    origin_node: Ints
    first_trip: Ints  # by origin, with one entry past the last
    station_node: Ints
    toll: Floats  # by link arc


@dataclass(frozen=True)
class Problem:
    inputs: TrafficInputs
    layout: Layout
    travel: Travel
    curves: np.ndarray
    toll_min: Floats  # tree row x link
    blocks: list[tuple[int, int]]  # ranges of origins, searched independently

    @property
    def charges(self) -> slice:
        return slice(self.layout.first_charge, self.layout.first_choice)

    @property
    def n_choices(self) -> int:
        """The logit choices of one EV trip."""
        return self.layout.n_stations * self.layout.logit

    @property
    def work_per_search(self) -> float:
        """1 for a tiny problem. It is roughly proportional to the time, yet the same on every machine."""
        n_tree_links = (len(self.travel.origin_node) + self.layout.n_stations) * self.toll_min.size
        n_choices = len(self.curves) - self.layout.first_choice
        return 1 + (n_tree_links + 30 * len(self.travel.trips) + 100 * len(self.curves) + 200 * n_choices) / 1e5

    @property
    def is_large(self) -> bool:
        return len(self.blocks) > 2

    def tree_costs(self, arc_cost: Floats) -> Floats:
        """Link costs with tolls, by tree row and link."""
        times = arc_cost[: self.layout.first_queue]
        return (self.toll_min.reshape(-1, len(times)) + times).reshape(self.toll_min.shape)

    def has_routes_of(self, other: Problem) -> bool:
        """Whether the other's routes are valid here. Link times and the numbers of vehicles may differ."""

        def structure(problem: Problem) -> list[np.ndarray]:
            trips, *rest = problem.travel
            return [*problem.inputs.graph, *rest, *(trips[name] for name in ("destination", "period", "vehicle"))]

        return self.layout == other.layout and all(map(np.array_equal, structure(self), structure(other)))

    def empty_orders(self, n_sources: int) -> Ints:
        return np.zeros((n_sources, len(self.toll_min), len(self.inputs.links.nodes) + 1), np.uint32)


def whole_trips(inputs: TrafficInputs, *, electric: bool = True) -> tuple[Ints, np.ndarray]:
    """A trip, and its origin, for each pair, vehicle and preferred period that has vehicles."""
    shares = inputs.demand.classes.share if electric and inputs.ev_vph.any() else ()
    vph = np.stack([inputs.gv_vph.T, *(share * inputs.ev_vph.T for share in shares)], axis=1)
    pair, vehicle, period = np.nonzero(vph)
    trips = np.zeros(len(pair), TRIP)
    trips["base_vph"], trips["period"], trips["vehicle"] = vph[pair, vehicle, period], period, vehicle
    trips["destination"] = inputs.destination[pair]
    return inputs.origin[pair], trips


def build_problem(inputs: TrafficInputs, origin: Ints, trips: np.ndarray) -> Problem:
    """`trips` are sorted by their `origin`."""
    demand, links = inputs.demand, inputs.links
    n_periods, n_stations = demand.n_periods, 0 if demand.can_decline else len(inputs.stations)
    first_queue = n_periods * len(links)
    first_charge = first_queue + n_periods * n_stations
    first_choice = first_charge + len(demand.classes.names) * n_periods * n_stations
    logit = demand.dispersion > 0 and n_stations > 0
    layout = Layout(
        n_periods, len(links), n_stations, first_queue, first_charge, first_choice, demand.shift_cost, logit
    )
    vehicles, toll_min = vehicle_table(demand, links.values["toll"])
    runs = [link_curves(links)]
    if n_stations:
        runs += [queue_curves(inputs.stations, n_periods), np.zeros(first_choice - first_charge, CURVE)]
    if logit:
        electric = np.flatnonzero(trips["vehicle"] > 0)
        refuse_above(len(electric) * n_stations, MAX_LOGIT_CHOICES, "logit choices (EV trips x stations)")
        trips["first_choice"][electric] = first_choice + n_stations * np.arange(len(electric))
        runs.append(_choice_curves(trips[electric], vehicles, demand.dispersion, n_stations))

    first_trip = np.flatnonzero(np.diff(origin, prepend=-1))
    n_tree_nodes = (len(first_trip) + 6 * len(inputs.stations)) * len(toll_min) * len(links.nodes)
    refuse_above(n_tree_nodes, MAX_TREE_NODES, "tree nodes (origins x periods x road nodes)")
    travel = Travel(
        trips,
        vehicles,
        origin[first_trip].astype(np.int64),
        np.append(first_trip, len(trips)),
        inputs.station_node[:n_stations],
        links.values["toll"].ravel(),
    )
    work = len(first_trip) * toll_min.size + 30 * len(trips)
    blocks = [(part.start, part.stop) for part in ranges(len(first_trip), work) if part.stop]
    return Problem(inputs, layout, travel, np.concatenate(runs), toll_min, blocks)


def vehicle_table(demand: Demand, toll: Floats) -> tuple[np.ndarray, Floats]:
    """The vehicles, and the tolls in minutes by tree row and link."""
    vehicles = np.zeros(1 + len(demand.classes.names), VEHICLE)
    vehicles["min_per_money"] = np.append(60 / demand.value_of_time_per_h, demand.classes.min_per_money)
    vehicles["charges"][1:] = not demand.can_decline
    vehicles["max_shift"][: 1 if demand.can_decline else None] = min(demand.max_shift, demand.n_periods - 1)
    weights, group = np.unique(np.where(toll.any(), vehicles["min_per_money"], 0), return_inverse=True)
    vehicles["first_tree"] = group * demand.n_periods
    return vehicles, np.concatenate([weight * toll for weight in weights])


def _choice_curves(trips: np.ndarray, vehicles: np.ndarray, dispersion: float, n_stations: int) -> np.ndarray:
    """A cost of dispersion x ln(share) makes equal costs mean logit shares."""
    curves = np.zeros(len(trips), CURVE)
    curves["scale_min"] = dispersion * vehicles["min_per_money"][trips["vehicle"]]
    curves["per_capacity"] = 1 / trips["base_vph"]
    curves["base_vph"] = LEAST_LOGIT_SHARE * trips["base_vph"]
    curves["kind"] = LOGARITHM
    return np.repeat(curves, n_stations)
