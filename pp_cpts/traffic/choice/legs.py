"""An EV's trip as legs: to a station and onward from it, or direct if it charges elsewhere.

A pair's cost through a station is the sum of two legs, so nothing is held by pair and station.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.threads import in_parallel
from pp_cpts.traffic.assignment.problem import TRIP, vehicle_table, whole_trips
from pp_cpts.traffic.choice.recent import Recent
from pp_cpts.traffic.reading.inputs import MAX_TRIPS, TrafficInputs, refuse_above
from pp_cpts.traffic.reading.memory import DERIVATIVE_PAIRS
from pp_cpts.traffic.reading.paths import distances, grow_forest

_REMEMBERED = 10_000_000  # numbers in each cache
_TREE_NODES_PER_PART = 500_000


class Legs(NamedTuple):
    """A value for each leg of one EV class."""

    to_station: Floats  # period x origin x station
    onward: Floats  # period x destination x station
    direct: Floats  # period x pair


@dataclass(frozen=True)
class Pairs:
    """The pairs that EVs travel. The legs of all classes are held as one class x leg array."""

    origins: Ints  # road nodes
    destinations: Ints
    origin: Ints  # by pair, a position in `origins`
    destination: Ints
    vph: Floats  # period x pair
    n_stations: int

    @classmethod
    def of(cls, inputs: TrafficInputs) -> Pairs:
        electric = inputs.ev_vph.any(axis=0)
        origins, origin = np.unique(inputs.origin[electric], return_inverse=True)
        destinations, destination = np.unique(inputs.destination[electric], return_inverse=True)
        vph = np.ascontiguousarray(inputs.ev_vph[:, electric])
        return cls(origins, destinations, origin, destination, vph, len(inputs.stations))

    @cached_property
    def recent_splits(self) -> Recent:
        return Recent(int(np.clip(_REMEMBERED // (10 * self.vph.size + 1), 2, 30)))

    @cached_property
    def recent_derivatives(self) -> Recent:
        size = len(self.vph) * self.n_stations * (min(len(self.origin), DERIVATIVE_PAIRS) + 10 * self.n_stations)
        return Recent(int(np.clip(_REMEMBERED // (size + 1), 4, 30)))

    @cached_property
    def _samples(self) -> dict[int, tuple[Ints, Floats]]:
        return {}

    @property
    def n_legs(self) -> int:
        return len(self.vph) * (len(self.origins) + len(self.destinations)) * self.n_stations + self.vph.size

    def legs(self, values: np.ndarray) -> Legs:
        """Views of one class's values."""
        n_periods = len(self.vph)
        shapes = [(n_periods, len(nodes), self.n_stations) for nodes in (self.origins, self.destinations)]
        first_onward, first_direct = np.prod(shapes[0]), len(values) - self.vph.size
        return Legs(
            values[:first_onward].reshape(shapes[0]),
            values[first_onward:first_direct].reshape(shapes[1]),
            values[first_direct:].reshape(self.vph.shape),
        )

    def sample(self, most: int) -> tuple[Ints, Floats]:
        """At most so many pairs, and the weights by period with which they stand for all.

        They are drawn at even steps through the running total of vehicles, which spreads them over the origins.
        """
        if most not in self._samples:
            self._samples[most] = self._drawn(most)
        return self._samples[most]

    def _drawn(self, most: int) -> tuple[Ints, Floats]:
        if len(self.origin) <= most:
            return np.arange(len(self.origin)), np.ones(self.vph.shape)
        chance = self.vph.sum(axis=0)
        for _ in range(20):  # a pair too large for its step is drawn for certain, and the others share the rest
            chance = np.minimum(chance * most / chance.sum(), 1.0)
        drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        estimate = self.vph[:, drawn] @ (1 / chance[drawn])
        correction = np.divide(self.vph.sum(axis=1), estimate, out=np.ones(len(estimate)), where=estimate > 0)
        return drawn, correction[:, None] / chance[drawn]

    def subset(self, drawn: Ints, weight: Floats) -> tuple[Pairs, Ints]:
        """Some of the pairs with their vehicles scaled, and the positions of their legs among ours."""
        origins, origin = np.unique(self.origin[drawn], return_inverse=True)
        destinations, destination = np.unique(self.destination[drawn], return_inverse=True)
        fewer = replace(
            self,
            origins=self.origins[origins],
            destinations=self.destinations[destinations],
            origin=origin,
            destination=destination,
            vph=np.ascontiguousarray(self.vph[:, drawn] * weight),
        )
        positions = self.legs(np.arange(self.n_legs, dtype=np.uint32))
        return fewer, flat(Legs(*(part[:, kept] for part, kept in zip(positions, (origins, destinations, drawn)))))


def flat(legs: Legs) -> np.ndarray:
    return np.concatenate([part.ravel() for part in legs])


def leg_minutes(inputs: TrafficInputs, pairs: Pairs, link_min: Floats) -> Floats:
    """Class x leg: the least cost with tolls at these link times; inf without a route, or out of range."""
    vehicles, toll_min = vehicle_table(inputs.demand, inputs.links.values["toll"])
    n_periods, n_nodes = len(pairs.vph), len(inputs.links.nodes)
    minutes = np.empty((len(vehicles) - 1, pairs.n_legs))
    by_class = [pairs.legs(row) for row in minutes]
    first_pair = np.searchsorted(pairs.origin, np.arange(len(pairs.origins) + 1))
    tree_min = (toll_min.reshape(-1, len(link_min)) + link_min).reshape(toll_min.shape)
    rows = [slice(first, first + n_periods) for first in vehicles["first_tree"][1:]]

    def trees(sources: Ints) -> Floats:
        orders = np.zeros((len(sources), len(tree_min), n_nodes + 1), np.uint32)
        return grow_forest(inputs.graph, tree_min, sources, orders).minutes.transpose(1, 0, 2)

    def from_origins(some: Ints) -> None:
        found, own = trees(pairs.origins[some]), slice(first_pair[some[0]], first_pair[some[-1] + 1])
        for legs, periods in zip(by_class, rows):
            legs.to_station[:, some] = found[periods][:, :, inputs.station_node]
            legs.direct[:, own] = found[
                periods, pairs.origin[own] - some[0], pairs.destinations[pairs.destination[own]]
            ]

    def from_stations(some: Ints) -> None:
        found = trees(inputs.station_node[some])
        for legs, periods in zip(by_class, rows):
            legs.onward[:, :, some] = found[periods][:, :, pairs.destinations].transpose(0, 2, 1)

    for fill, count in ((from_origins, len(pairs.origins)), (from_stations, pairs.n_stations)):
        step = max(_TREE_NODES_PER_PART // (len(tree_min) * n_nodes), 1)
        in_parallel(fill, [np.arange(first, min(first + step, count)) for first in range(0, count, step)])
    if inputs.lengths_m is not None:
        metres = np.array(
            [distances(inputs.graph, inputs.lengths_m, node)[0, inputs.station_node] for node in pairs.origins[:, None]]
        )
        for legs, range_km in zip(by_class, inputs.demand.classes.range_km):
            legs.to_station[:, metres.reshape(legs.to_station.shape[1:]) > 1000 * range_km] = np.inf
    return minutes


class LegTrips(NamedTuple):
    """The legs among the road's trips. Values by leg hold the usable legs of all classes, one after the other."""

    pairs: Pairs
    usable: Bools  # class x leg
    leg_trip: Ints
    is_leg: Bools  # by trip
    gasoline_vph: Floats

    def trip_vph(self, leg_vph: Floats, gasoline: bool = True) -> Floats:
        vph = self.gasoline_vph.copy() if gasoline else np.zeros(len(self.is_leg))
        vph[self.leg_trip] = leg_vph
        return vph

    def on_all_legs(self, by_leg: Floats, unusable: float) -> Floats:
        """Class x leg."""
        if by_leg.size == self.usable.size:
            return by_leg.reshape(self.usable.shape)
        values = np.full(self.usable.shape, unusable)
        values[self.usable] = by_leg
        return values

    def on_usable_legs(self, values: Floats) -> Floats:
        return values.ravel() if len(self.leg_trip) == values.size else values[self.usable]


def leg_trips(inputs: TrafficInputs, pairs: Pairs, usable: Bools) -> tuple[Ints, np.ndarray, LegTrips]:
    """The gasoline trips and the usable legs as trips of the road: their origins, the trips, and the legs' places."""
    gasoline_origin, gasoline = whole_trips(inputs, electric=False)
    refuse_above(len(gasoline) + int(usable.sum()), MAX_TRIPS, "trips and legs to and from stations")
    start, end, period = (np.empty(pairs.n_legs, np.int32) for _ in range(3))
    for target, values in (
        (start, (pairs.origins[:, None], inputs.station_node, pairs.origins[pairs.origin])),
        (end, (inputs.station_node, pairs.destinations[:, None], pairs.destinations[pairs.destination])),
    ):
        for part, value in zip(pairs.legs(target), values):
            part[:] = value
    for part in pairs.legs(period):
        part.T[:] = np.arange(len(part))
    ev_class, leg = np.nonzero(usable)
    legs = np.zeros(len(leg), TRIP)
    legs["destination"], legs["period"], legs["vehicle"] = end[leg], period[leg], ev_class + 1
    origin = np.concatenate([gasoline_origin, start[leg]])
    order = np.argsort(origin, kind="stable")
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    trips = np.concatenate([gasoline, legs]).take(order)
    return (
        origin[order],
        trips,
        LegTrips(pairs, usable, place[len(gasoline) :], trips["vehicle"] > 0, trips["base_vph"]),
    )
