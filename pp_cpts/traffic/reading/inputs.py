"""The road, its trips and the stations on it, validated and frozen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints, counted, listed, shown
from pp_cpts.core.clock.series import Times
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.elements.stations import Stations, read_stations
from pp_cpts.model.road.demand import ALL_PERIODS, Demand, read_demand
from pp_cpts.model.road.links import MAX_LINK_PERIODS, Links, Road, read_lengths_m, read_links
from pp_cpts.traffic.reading.memory import check_memory
from pp_cpts.traffic.reading.paths import Graph, distances

MAX_TRIPS = 15_000_000  # origin-destination pairs x periods x vehicle classes
MAX_PRICES = 20_000  # stations x periods
_SOURCES_AT_ONCE = 256  # bounds the memory of the check for routes
_LOOSEST_ROAD_GAP = 1e-6
_MOST_TRIPS_NAMED = 100


@dataclass(frozen=True)
class TrafficInputs:
    """All that the drivers' models read. Nodes are positions in the road's order, and pairs are sorted by origin."""

    links: Links
    demand: Demand
    stations: Stations
    graph: Graph
    station_node: Ints
    origin: Ints  # by pair
    destination: Ints
    gv_vph: Floats  # period x pair
    ev_vph: Floats
    lengths_m: Floats | None  # by link, where a class has a range

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of prices and loads: periods x stations."""
        return self.demand.n_periods, len(self.stations)

    def road_gap(self, ev_gap: float) -> float:
        """Return the whole road's relative gap that makes the stations' loads as exact as this gap of the EVs does."""
        vehicles_per_ev = 1 + self.gv_vph.sum() / max(self.ev_vph.sum(), 1e-300)
        return max(ev_gap, min(ev_gap * vehicles_per_ev, _LOOSEST_ROAD_GAP))

    def has_trips_of(self, other: TrafficInputs) -> bool:
        """Tell whether the same kinds of trips run between the same nodes of the same graph."""

        def structure(inputs: TrafficInputs) -> list[np.ndarray]:
            return [*inputs.graph, inputs.station_node, inputs.origin, inputs.destination, inputs.ev_vph > 0]

        has_same_drivers = self.demand.can_decline == other.demand.can_decline
        return has_same_drivers and all(map(np.array_equal, structure(self), structure(other)))


class _Reach(NamedTuple):
    """The pairs and stations that routes connect."""

    is_direct: Bools  # by pair: its destination can be reached
    is_via_station: Bools  # by pair: it can be reached through a station in range
    is_station_used: Bools  # by station: it lies on such a route of an EV trip


def read_traffic_inputs(
    road: Road,
    stations: Stations | None,
    checked: TrafficInputs | None = None,
    times: Mapping[str, Times] | None = None,
    in_game: bool = False,
) -> TrafficInputs:
    """Validate the road, its demand and the stations' places on it.

    `stations` is None where they are faulty: the road is then checked as if every trip were gasoline.
    `checked` holds earlier inputs; if they have the same trips, those are known to have routes.
    `times` are those of the net's profiles, which may give the clock its start or its zone.
    """
    all_gasoline = stations is None
    stations = (read_stations(None) if stations is None else stations).on_road
    faults = Faults()
    with faults.gather():
        demand = read_demand(road, times)
        if road.number_of_edges() * demand.n_periods <= MAX_LINK_PERIODS:  # beyond it, more memory would not help
            refuse_above(demand.n_periods * len(stations), MAX_PRICES, "prices (stations x periods)")
            check_memory(road, demand, len(stations), in_game)
    with faults.gather():
        links = read_links(road, None if faults.messages else demand.clock)
        station_node = _station_nodes(links, stations)
    faults.raise_any()

    stations = stations.for_sessions_of(1000 * demand.classes.mean_energy_mwh)
    if all_gasoline:
        demand = replace(demand, gv_vph=demand.gv_vph + demand.ev_vph, ev_vph=0 * demand.ev_vph)
    lengths_m = read_lengths_m(road) if np.isfinite(demand.classes.range_km).any() else None
    origin, destination, gv_vph, ev_vph = _pairs(demand)
    inputs = TrafficInputs(
        links, demand, stations, _graph(links), station_node, origin, destination, gv_vph, ev_vph, lengths_m
    )
    if checked is not None and inputs.has_trips_of(checked):
        return inputs
    return _with_routes(inputs)


def refuse_above(size: int, limit: int, what: str) -> None:
    """Refuse a study that has more than `limit` of `what`."""
    if size > limit:
        raise InputError(
            f"The study has {size:,} {what}, and the limit is {limit:,}. "
            "Use fewer periods, merge zones or stations, or cut the road down."
        )


def _graph(links: Links) -> Graph:
    first_link = np.searchsorted(links.tail, np.arange(len(links.nodes) + 1))
    return Graph(
        first_link.astype(np.uint32), links.tail.astype(np.uint32), links.head.astype(np.uint32), links.through
    )


def _station_nodes(links: Links, stations: Stations) -> Ints:
    nodes = links.lookup.positions(stations.table["road_node"])
    faults = Faults()
    for name, node in stations.table["road_node"][nodes < 0].items():
        faults.add(f"Station {name!r}: road_node {shown(node)} is not a node of the road. Give one that is.")
    faults.raise_any()
    return nodes.astype(np.int64)


def _pairs(demand: Demand) -> tuple[Ints, Ints, Floats, Floats]:
    """Sum the trip rows by pair. Return the origins, the destinations, and the gasoline and electric vehicles."""
    n_nodes = int(max(demand.origin.max(), demand.destination.max())) + 1
    pairs, pair_of_row = np.unique(demand.origin.astype(np.int64) * n_nodes + demand.destination, return_inverse=True)
    n_vehicles = 1 + len(demand.classes.names) if demand.has_ev_trips else 1
    refuse_above(len(pairs) * demand.n_periods * n_vehicles, MAX_TRIPS, "trips (pairs x periods x classes)")

    def by_period(row_vph: Floats, profile: Floats) -> Floats:
        vph = np.zeros((demand.n_periods + 1, len(pairs)))  # the last row collects the trips of all periods
        np.add.at(vph, (demand.period, pair_of_row), row_vph)
        return (vph[:-1] + vph[ALL_PERIODS]) * profile[:, None]

    staying = demand.origin == demand.destination
    if (demand.gv_vph + demand.ev_vph)[staying].any():
        warn(
            f"{counted(int(staying.sum()), 'trip row')} start and end at the same node. Their gasoline "
            "vehicles use no road; their EVs drive to a station and back."
        )
    origin, destination = np.divmod(pairs, n_nodes)
    return origin, destination, by_period(demand.gv_vph, demand.profile), by_period(demand.ev_vph, demand.ev_profile)


def _with_routes(inputs: TrafficInputs) -> TrafficInputs:
    """Refuse the trips that have no route, or drop them where the user asked for that."""
    demand = inputs.demand
    if demand.has_ev_trips and not len(inputs.stations) and not demand.can_decline:
        raise InputError(
            "The demand has EV trips, but there is no station in service. Add one with create_evcs and "
            "pass the net, or set ev_vph to 0."
        )
    reach = _reach(inputs)
    has_ev_route = reach.is_direct if demand.can_decline else reach.is_via_station
    gv_stuck = ~reach.is_direct & inputs.gv_vph.any(axis=0)
    ev_stuck = ~has_ev_route & inputs.ev_vph.any(axis=0)
    stuck_pairs = np.flatnonzero(gv_stuck | ev_stuck)
    if len(stuck_pairs):
        if not demand.drops_unreachable:
            raise InputError(*(_why_stuck(inputs, pair, reach) for pair in stuck_pairs[:_MOST_TRIPS_NAMED]))
        kept = replace(inputs, gv_vph=inputs.gv_vph * ~gv_stuck, ev_vph=inputs.ev_vph * ~ev_stuck)
        _report_dropped(inputs, kept, stuck_pairs)
        inputs = kept
    if inputs.ev_vph.any() and not reach.is_station_used.all():
        names = listed(inputs.stations.names[~reach.is_station_used], 40)
        warn(f"No EV trip can reach the station {names} and go on to its destination, so it will stay idle.")
    return inputs


def _from_and_to(inputs: TrafficInputs, pair: int) -> str:
    nodes = inputs.links.nodes
    return f"from {shown(nodes[inputs.origin[pair]])} to {shown(nodes[inputs.destination[pair]])}"


def _why_stuck(inputs: TrafficInputs, pair: int, reach: _Reach) -> str:
    trip = _from_and_to(inputs, pair)
    if reach.is_direct[pair]:
        return f"The EV trip {trip} can reach no station on its way. Add a station or links that lead to one."
    return (
        f"The trip {trip} has no route: its destination is unreachable. Check the links' directions "
        "and the zones (through=False), or leave such trips out with unreachable='drop' in the demand."
    )


def _report_dropped(given: TrafficInputs, kept: TrafficInputs, stuck_pairs: Ints) -> None:
    """Warn of the trips that were left out, or refuse the study if none is left."""
    given_vph = float(given.gv_vph.sum() + given.ev_vph.sum())
    kept_vph = float(kept.gv_vph.sum() + kept.ev_vph.sum())
    if not kept_vph:
        raise InputError("No trip has a route. Check the links' directions and the zones (through=False).")
    examples = ", ".join(_from_and_to(given, pair) for pair in stuck_pairs[:3])
    warn(
        f"Left out the trips of {counted(len(stuck_pairs), 'pair')} without a route, {1 - kept_vph / given_vph:.2%} "
        f"of all vehicles: {examples}{' and more' if len(stuck_pairs) > 3 else ''}."
    )


def _reach(inputs: TrafficInputs) -> _Reach:
    lengths_m = np.ones(len(inputs.links)) if inputs.lengths_m is None else inputs.lengths_m
    range_m = 1000 * inputs.demand.classes.range_km.max()
    leads_onward = np.isfinite(distances(inputs.graph, lengths_m, inputs.station_node)).T  # node x station
    is_electric = np.asarray(inputs.ev_vph.any(axis=0))
    n_pairs = len(inputs.origin)
    origins, first_pair = np.unique(inputs.origin, return_index=True)
    first_pair = np.append(first_pair, n_pairs)

    is_direct = np.zeros(n_pairs, dtype=bool)
    is_via_station = np.zeros(n_pairs, dtype=bool)
    is_station_used = np.zeros(len(inputs.stations), dtype=bool)
    for start in range(0, len(origins), _SOURCES_AT_ONCE):
        distances_m = distances(inputs.graph, lengths_m, origins[start : start + _SOURCES_AT_ONCE])
        for origin, to_node_m in enumerate(distances_m, start):
            pairs = slice(first_pair[origin], first_pair[origin + 1])
            to_station_m = to_node_m[inputs.station_node]
            destination = inputs.destination[pairs]
            is_on_way = np.isfinite(to_station_m) & (to_station_m <= range_m) & leads_onward[destination]
            is_direct[pairs] = np.isfinite(to_node_m[destination])
            is_via_station[pairs] = is_on_way.any(axis=1)
            is_station_used |= is_on_way[is_electric[pairs]].any(axis=0)
    return _Reach(is_direct, is_via_station, is_station_used)
