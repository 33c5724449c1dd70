"""The road, its trips and the stations on it, validated and frozen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
_SOURCES_AT_ONCE = 256
_LOOSEST_ROAD_GAP = 1e-6


@dataclass(frozen=True)
class TrafficInputs:
    """Nodes are positions in the road's node order. Pairs are sorted by origin."""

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
        return self.demand.n_periods, len(self.stations)

    def road_gap(self, ev_gap: float) -> float:
        """The gap to which the whole road must go for station loads as exact as this gap of the EVs gives them."""
        return max(ev_gap, min(ev_gap * (1 + self.gv_vph.sum() / max(self.ev_vph.sum(), 1e-300)), _LOOSEST_ROAD_GAP))

    def has_trips_of(self, other: TrafficInputs) -> bool:
        def structure(inputs: TrafficInputs) -> list[np.ndarray]:
            return [*inputs.graph, inputs.station_node, inputs.origin, inputs.destination, inputs.ev_vph > 0]

        return self.demand.can_decline == other.demand.can_decline and all(
            map(np.array_equal, structure(self), structure(other))
        )


def read_traffic_inputs(
    road: Road,
    stations: Stations | None,
    checked: TrafficInputs | None = None,
    times: Mapping[str, Times] | None = None,
    in_game: bool = False,
) -> TrafficInputs:
    """Validate the road, its demand and the stations' places on it.

    None stands for stations that are faulty: the road is then checked as if every trip were gasoline.
    `checked` holds earlier inputs; if they have the same trips, those are known to have routes.
    `times` are those of the net's profiles, which may give the clock its start or its zone.
    """
    stations, all_gasoline = (read_stations(None), True) if stations is None else (stations, False)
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
    if all_gasoline:
        demand = replace(demand, gv_vph=demand.gv_vph + demand.ev_vph, ev_vph=0 * demand.ev_vph)
    lengths_m = read_lengths_m(road) if np.isfinite(demand.classes.range_km).any() else None
    first_link = np.searchsorted(links.tail, np.arange(len(links.nodes) + 1))
    first, tail, head = (part.astype(np.uint32) for part in (first_link, links.tail, links.head))
    graph = Graph(first, tail, head, links.through)
    inputs = TrafficInputs(links, demand, stations, graph, station_node, *_pairs(demand), lengths_m)
    return inputs if checked is not None and inputs.has_trips_of(checked) else _with_routes(inputs)


def refuse_above(size: int, limit: int, what: str) -> None:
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


def _pairs(demand: Demand) -> tuple[Ints, Ints, Floats, Floats]:
    """The distinct origins and destinations, with their gasoline and electric vehicles by period."""
    n_nodes = int(max(demand.origin.max(), demand.destination.max())) + 1
    pairs, pair = np.unique(demand.origin.astype(np.int64) * n_nodes + demand.destination, return_inverse=True)
    n_vehicles = 1 + len(demand.classes.names) if demand.has_ev_trips else 1
    refuse_above(len(pairs) * demand.n_periods * n_vehicles, MAX_TRIPS, "trips (pairs x periods x classes)")

    def by_period(row_vph: Floats, profile: Floats) -> Floats:
        vph = np.zeros((demand.n_periods + 1, len(pairs)))  # the last row collects the trips of all periods
        np.add.at(vph, (demand.period, pair), row_vph)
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
    demand, nodes = inputs.demand, inputs.links.nodes
    if demand.has_ev_trips and not len(inputs.stations) and not demand.can_decline:
        raise InputError(
            "The demand has EV trips, but there is no station in service. Add one with create_evcs and "
            "pass the net, or set ev_vph to 0."
        )
    direct, via_station, station_used = _reach(inputs)
    gv_stuck = ~direct & inputs.gv_vph.any(axis=0)
    ev_stuck = ~(direct if demand.can_decline else via_station) & inputs.ev_vph.any(axis=0)
    stuck = np.flatnonzero(gv_stuck | ev_stuck)
    trips = [
        f"from {shown(nodes[inputs.origin[pair]])} to {shown(nodes[inputs.destination[pair]])}" for pair in stuck[:100]
    ]
    if len(stuck) and not demand.drops_unreachable:
        raise InputError(
            *(
                f"The EV trip {trip} can reach no station on its way. Add a station or links that lead to one."
                if direct[pair]
                else f"The trip {trip} has no route: its destination is unreachable. Check the links' directions "
                "and the zones (through=False), or leave such trips out with unreachable='drop' in the demand."
                for pair, trip in zip(stuck, trips)
            )
        )
    if len(stuck):
        kept = replace(inputs, gv_vph=inputs.gv_vph * ~gv_stuck, ev_vph=inputs.ev_vph * ~ev_stuck)
        before, after = (float(given.gv_vph.sum() + given.ev_vph.sum()) for given in (inputs, kept))
        if not after:
            raise InputError("No trip has a route. Check the links' directions and the zones (through=False).")
        warn(
            f"Left out the trips of {counted(len(stuck), 'pair')} without a route, {1 - after / before:.2%} of all "
            f"vehicles: {', '.join(trips[:3])}{' and more' if len(stuck) > 3 else ''}."
        )
        inputs = kept
    if inputs.ev_vph.any() and not station_used.all():
        names = listed(inputs.stations.names[~station_used], 40)
        warn(f"No EV trip can reach the station {names} and go on to its destination, so it will stay idle.")
    return inputs


def _reach(inputs: TrafficInputs) -> tuple[Bools, Bools, Bools]:
    """Which pairs have a direct route, which have one through a station, and which stations lie on one."""
    lengths_m = np.ones(len(inputs.links)) if inputs.lengths_m is None else inputs.lengths_m
    range_m = 1000 * inputs.demand.classes.range_km.max()
    onward = np.isfinite(distances(inputs.graph, lengths_m, inputs.station_node)).T
    direct, via_station = np.zeros((2, len(inputs.origin)), dtype=bool)
    station_used, electric = np.zeros(len(inputs.stations), dtype=bool), np.asarray(inputs.ev_vph.any(axis=0))
    origins, first_pair = np.unique(inputs.origin, return_index=True)
    first_pair = np.append(first_pair, len(direct))
    for start in range(0, len(origins), _SOURCES_AT_ONCE):
        metres = distances(inputs.graph, lengths_m, origins[start : start + _SOURCES_AT_ONCE])
        for row, first, end in zip(metres, first_pair[start:], first_pair[start + 1 :]):
            to_station, destination = row[inputs.station_node], inputs.destination[first:end]
            on_way = np.isfinite(to_station) & (to_station <= range_m) & onward[destination]
            direct[first:end], via_station[first:end] = np.isfinite(row[destination]), on_way.any(axis=1)
            station_used |= on_way[electric[first:end]].any(axis=0)
    return direct, via_station, station_used
