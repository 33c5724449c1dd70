"""The assignment problem as frozen arrays.

Arcs lie in one table, in four runs:
links [period, link], queues [period, station], charges [EV class, period, station] and, under logit
choice, choices [EV trip, station]. Vehicle 0 is gasoline; vehicle k > 0 is EV class k - 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats, Ints, counted, shown
from pp_cpts.elements.evcs import Stations, read_stations
from pp_cpts.errors import Faults, InputError, warn
from pp_cpts.road.demand import ALL_PERIODS, Demand, read_demand
from pp_cpts.road.links import Links, Road, read_links
from pp_cpts.traffic.assignment import curves as curve_kinds
from pp_cpts.traffic.assignment.curves import CURVE
from pp_cpts.traffic.assignment.paths import Graph, grow_forest

MAX_TRIPS = 15_000_000  # origin-destination pairs x periods x vehicle classes
MAX_LOGIT_CHOICES = 5_000_000  # EV trips x stations
MAX_TREE_NODES = 1_000_000_000  # (origins + 6 stations) x periods x nodes
MAX_PRICES = 5_000  # stations x periods

# Logit shares get this floor added, which keeps their cost finite and far stations unused.
LEAST_LOGIT_SHARE = 1e-10
_WORK_PER_BLOCK = 150_000

TRIP = np.dtype(
    [("base_vph", "f8"), ("destination", "u4"), ("first_choice", "u4"), ("period", "i4"), ("vehicle", "i4")]
)
# Vehicles that weigh tolls alike share the trees that start at row `first_tree`, one per period.
VEHICLE = np.dtype([("min_per_money", "f8"), ("first_tree", "i8")])


class Layout(NamedTuple):
    """Sizes, and where each run of arcs starts."""

    n_periods: int
    n_links: int
    n_stations: int
    first_queue: int
    first_charge: int
    first_choice: int
    max_shift: int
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
    links: Links
    demand: Demand
    stations: Stations
    graph: Graph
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
    def class_shape(self) -> tuple[int, int, int]:
        return len(self.demand.class_names), self.layout.n_periods, self.layout.n_stations

    def tree_costs(self, arc_cost: Floats) -> Floats:
        """Link costs with tolls, by tree row and link."""
        times = arc_cost[: self.layout.first_queue]
        return (self.toll_min.reshape(-1, len(times)) + times).reshape(self.toll_min.shape)

    def has_routes_of(self, other: Problem) -> bool:
        """Whether the other's routes are valid here. Link times and the numbers of vehicles may differ."""

        def structure(problem: Problem) -> list[np.ndarray]:
            trips, *rest = problem.travel
            return [*problem.graph, *rest, *(trips[name] for name in ("destination", "period", "vehicle"))]

        return self.layout == other.layout and all(map(np.array_equal, structure(self), structure(other)))

    def empty_orders(self, n_sources: int) -> Ints:
        return np.zeros((n_sources, len(self.toll_min), len(self.graph.through) + 1), np.uint32)


def build_problem(road: Road, stations: Stations | None, checked: Problem | None = None) -> Problem:
    """Validate the road, its demand and the stations' places on it.

    None stands for stations that are faulty: the road is then checked as if every trip were gasoline.
    `checked` is an earlier problem; if it has the same routes, they are known to exist.
    """
    stations, all_gasoline = (read_stations(None), True) if stations is None else (stations, False)
    faults = Faults()
    with faults.gather():
        demand = read_demand(road)
    with faults.gather():
        links = read_links(road, None if faults.messages else demand.n_periods)
        station_node = _station_nodes(links, stations)
    faults.raise_any()
    if all_gasoline:
        demand = replace(demand, gv_vph=demand.gv_vph + demand.ev_vph, ev_vph=0 * demand.ev_vph)
    n_periods, n_stations, n_classes = demand.n_periods, len(stations), len(demand.class_names)
    _refuse_above(n_periods * n_stations, MAX_PRICES, "prices (stations x periods)")

    origin, trips = _expand_trips(demand)
    origin_node, first_trip = np.unique(origin, return_index=True)
    first_queue = n_periods * len(links)
    first_charge = first_queue + n_periods * n_stations
    first_choice = first_charge + n_classes * n_periods * n_stations
    max_shift = min(demand.max_shift, n_periods - 1)
    layout = Layout(
        n_periods,
        len(links),
        n_stations,
        first_queue,
        first_charge,
        first_choice,
        max_shift,
        demand.shift_cost,
        demand.dispersion > 0,
    )
    electric = np.flatnonzero(trips["vehicle"] > 0)
    if layout.logit:
        _refuse_above(len(electric) * n_stations, MAX_LOGIT_CHOICES, "logit choices (EV trips x stations)")
        trips["first_choice"][electric] = first_choice + n_stations * np.arange(len(electric))

    vehicles, toll_min = _vehicles(demand, links.values["toll"])
    n_tree_nodes = (len(origin_node) + 6 * n_stations) * len(toll_min) * len(links.nodes)
    _refuse_above(n_tree_nodes, MAX_TREE_NODES, "tree nodes (origins x periods x road nodes)")
    travel = Travel(
        trips,
        vehicles,
        origin_node.astype(np.int64),
        np.append(first_trip, len(trips)),
        station_node,
        links.values["toll"].ravel(),
    )
    first_link = np.searchsorted(links.tail, np.arange(len(links.nodes) + 1))
    graph = Graph(
        first_link.astype(np.uint32), links.tail.astype(np.uint32), links.head.astype(np.uint32), links.through
    )
    runs = [_link_curves(links), _queue_curves(stations, n_periods), np.zeros(first_choice - first_charge, CURVE)]
    if layout.logit:
        runs.append(_choice_curves(trips[electric], vehicles, demand.dispersion, n_stations))
    work = len(origin_node) * toll_min.size + 30 * len(trips)
    edges = np.linspace(0, len(origin_node), min(1 + work // _WORK_PER_BLOCK, len(origin_node), 16) + 1)
    blocks = [(int(first), int(last)) for first, last in zip(edges, edges[1:])]
    problem = Problem(links, demand, stations, graph, layout, travel, np.concatenate(runs), toll_min, blocks)
    if checked is None or not problem.has_routes_of(checked):
        _check_reach(problem)
    return problem


def _refuse_above(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(
            f"The study has {size:,} {what}, and the limit is {limit:,}. "
            "Use fewer periods, merge zones or stations, or cut the road down."
        )


def _station_nodes(links: Links, stations: Stations) -> Ints:
    nodes = links.lookup.positions(stations.table["road_node"])
    faults = Faults()
    for name, node in stations.table["road_node"][nodes < 0].items():
        faults.add(f"Station {name!r}: road_node {shown(node)} is not a node of the road. Give one that is.")
    faults.raise_any()
    return nodes.astype(np.int64)


def _expand_trips(demand: Demand) -> tuple[Ints, np.ndarray]:
    """One trip per origin, destination, vehicle and preferred period that has vehicles."""
    n_nodes = int(max(demand.origin.max(), demand.destination.max())) + 1
    pairs, pair = np.unique(demand.origin.astype(np.int64) * n_nodes + demand.destination, return_inverse=True)
    n_vehicles = 1 + len(demand.class_names) * demand.has_ev_trips
    _refuse_above(len(pairs) * demand.n_periods * n_vehicles, MAX_TRIPS, "trips (pairs x periods x classes)")
    by_row = np.column_stack([demand.gv_vph, np.outer(demand.ev_vph, demand.class_share)])[:, :n_vehicles]
    # The extra last period collects the rows that apply to all.
    vph = np.zeros((len(pairs), demand.n_periods + 1, n_vehicles))
    np.add.at(vph, (pair, demand.period), by_row)
    vph = ((vph[:, :-1] + vph[:, [ALL_PERIODS]]) * demand.profile[:, None]).transpose(0, 2, 1)
    pair, vehicle, period = np.nonzero(vph)
    trips = np.zeros(len(pair), TRIP)
    trips["base_vph"], trips["period"], trips["vehicle"] = vph[pair, vehicle, period], period, vehicle
    origin, trips["destination"] = np.divmod(pairs[pair], n_nodes)

    staying = demand.origin == demand.destination
    if (demand.gv_vph + demand.ev_vph)[staying].any():
        warn(
            f"{counted(int(staying.sum()), 'trip row')} start and end at the same node. Their gasoline "
            "vehicles use no road; their EVs drive to a station and back."
        )
    return origin, trips


def _vehicles(demand: Demand, toll: Floats) -> tuple[np.ndarray, Floats]:
    vehicles = np.zeros(1 + len(demand.class_names), VEHICLE)
    vehicles["min_per_money"] = 60 / np.append(demand.value_of_time_per_h, demand.class_value_of_time_per_h)
    weights, group = np.unique(vehicles["min_per_money"] * toll.any(), return_inverse=True)
    vehicles["first_tree"] = group * demand.n_periods
    return vehicles, np.concatenate([weight * toll for weight in weights])


def _link_curves(links: Links) -> np.ndarray:
    values = {name: array.ravel() for name, array in links.values.items()}
    free_min, power = values["free_flow_min"], values["bpr_power"]
    curves = np.zeros(len(free_min), CURVE)
    curves["free_min"] = free_min * (1 + values["bpr_b"] * (power == 0))
    curves["per_capacity"] = 1 / values["capacity_vph"]
    curves["scale_min"] = free_min * values["bpr_b"] * (power > 0) * (curves["per_capacity"] > 0)
    curves["power"], curves["base_vph"] = power, values["base_flow_vph"]
    curves["kind"] = np.where(curves["scale_min"] > 0, curve_kinds.BPR, curve_kinds.CONSTANT)
    return curves


def _queue_curves(stations: Stations, n_periods: int) -> np.ndarray:
    curves = np.zeros(len(stations), CURVE)
    curves["free_min"] = stations["charging_time_min"]
    curves["scale_min"] = stations["charging_time_min"] * stations["queue_factor"]
    curves["per_capacity"] = 1 / stations["capacity_vph"]
    curves["kind"] = curve_kinds.DAVIDSON
    return np.tile(curves, n_periods)


def _choice_curves(trips: np.ndarray, vehicles: np.ndarray, dispersion: float, n_stations: int) -> np.ndarray:
    """A cost of dispersion x ln(share) makes equal costs mean logit shares."""
    curves = np.zeros(len(trips), CURVE)
    curves["scale_min"] = dispersion * vehicles["min_per_money"][trips["vehicle"]]
    curves["per_capacity"] = 1 / trips["base_vph"]
    curves["base_vph"] = LEAST_LOGIT_SHARE * trips["base_vph"]
    curves["kind"] = curve_kinds.LOGARITHM
    return np.repeat(curves, n_stations)


def _check_reach(problem: Problem) -> None:
    travel, nodes = problem.travel, problem.links.nodes
    if problem.demand.has_ev_trips and not len(problem.stations):
        raise InputError(
            "The demand has EV trips, but there is no station in service. Add one with create_evcs and "
            "pass the net, or set ev_vph to 0."
        )

    def reach(sources: Ints) -> np.ndarray:
        orders = np.zeros((len(sources), 1, len(nodes) + 1), np.uint32)
        forest = grow_forest(problem.graph, np.ones((1, len(problem.links))), sources, orders)
        return np.isfinite(forest.minutes[:, 0])

    from_station = reach(travel.station_node)
    station_reached = np.zeros(len(problem.stations), dtype=bool)
    faults = Faults()
    for index, origin in enumerate(travel.origin_node):
        trips = travel.trips[travel.first_trip[index] : travel.first_trip[index + 1]]
        direct = reach(travel.origin_node[index : index + 1])[0]
        via_station = from_station[direct[travel.station_node]].any(axis=0)
        destination, electric = trips["destination"], trips["vehicle"] > 0
        station_reached |= direct[travel.station_node] & from_station[:, destination[electric]].any(axis=1)
        stuck = ~np.where(electric, via_station[destination], direct[destination])
        for node in np.unique(destination[stuck])[: max(0, 100 - len(faults.messages))]:
            trip = f"from {shown(nodes[origin])} to {shown(nodes[node])}"
            faults.add(
                f"The EV trip {trip} can reach no station on its way. Add a station or links that lead to one."
                if direct[node]
                else f"The trip {trip} has no route: its destination is unreachable. Check the links' "
                "directions and the zones (through=False), or remove the trip."
            )
    faults.raise_any()
    if problem.demand.has_ev_trips and not station_reached.all():
        names = ", ".join(map(repr, problem.stations.names[~station_reached]))
        warn(f"No EV trip can reach the station {names} and go on to its destination, so it will stay idle.")
