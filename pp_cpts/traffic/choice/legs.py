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
from pp_cpts.traffic.assignment.problem import TRIP, vehicle_table, whole_trips, with_tolls
from pp_cpts.traffic.choice.recent import Recent
from pp_cpts.traffic.reading.inputs import MAX_TRIPS, TrafficInputs, refuse_above
from pp_cpts.traffic.reading.memory import DERIVATIVE_PAIRS
from pp_cpts.traffic.reading.paths import distances, grow_forest

_REMEMBERED = 10_000_000  # numbers in each cache
_TREE_NODES_PER_PART = 500_000
_CAPPING_ROUNDS = 20


class Legs(NamedTuple):
    """A value for each leg of one EV class."""

    to_station: Floats  # period x origin x station
    onward: Floats  # period x destination x station
    direct: Floats  # period x pair


class PairSample(NamedTuple):
    """Some pairs that stand for all."""

    drawn: Ints
    weight: Floats  # period x drawn pair: the factor on its vehicles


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
        """The cache of the nested logit's shares, which are too large to keep for every response."""
        return Recent(int(np.clip(_REMEMBERED // (10 * self.vph.size + 1), 2, 30)))

    @cached_property
    def recent_derivatives(self) -> Recent:
        """The cache of those shares' derivatives."""
        size = len(self.vph) * self.n_stations * (min(len(self.origin), DERIVATIVE_PAIRS) + 10 * self.n_stations)
        return Recent(int(np.clip(_REMEMBERED // (size + 1), 4, 30)))

    @cached_property
    def _samples(self) -> dict[int, PairSample]:
        return {}

    @property
    def n_legs(self) -> int:
        return len(self.vph) * (len(self.origins) + len(self.destinations)) * self.n_stations + self.vph.size

    def legs(self, values: np.ndarray) -> Legs:
        """Split one class's flat values into views by kind of leg."""
        n_periods = len(self.vph)
        first_onward = n_periods * len(self.origins) * self.n_stations
        first_direct = len(values) - self.vph.size
        return Legs(
            to_station=values[:first_onward].reshape(n_periods, len(self.origins), self.n_stations),
            onward=values[first_onward:first_direct].reshape(n_periods, len(self.destinations), self.n_stations),
            direct=values[first_direct:].reshape(self.vph.shape),
        )

    def sample(self, most: int) -> PairSample:
        """Draw at most so many pairs, by systematic sampling in proportion to their vehicles.

        They lie at even steps through the running total of vehicles, which spreads them over the origins.
        """
        if most not in self._samples:
            self._samples[most] = self._draw(most)
        return self._samples[most]

    def _draw(self, most: int) -> PairSample:
        if len(self.origin) <= most:
            return PairSample(np.arange(len(self.origin)), np.ones(self.vph.shape))
        chance = self.vph.sum(axis=0)
        # A pair too large for its step is drawn for certain, and the others share the rest.
        for _ in range(_CAPPING_ROUNDS):
            chance = np.minimum(chance * most / chance.sum(), 1.0)
        drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        # Each period's weights are corrected so that its total is exact.
        estimate_vph = self.vph[:, drawn] @ (1 / chance[drawn])
        correction = np.divide(self.vph.sum(axis=1), estimate_vph, out=np.ones(len(self.vph)), where=estimate_vph > 0)
        return PairSample(drawn, correction[:, None] / chance[drawn])

    def subset(self, sample: PairSample) -> tuple[Pairs, Ints]:
        """Return the sample's pairs with their vehicles scaled, and the positions of their legs among ours."""
        drawn, weight = sample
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
        kept = (positions.to_station[:, origins], positions.onward[:, destinations], positions.direct[:, drawn])
        return fewer, np.concatenate(kept, axis=None, dtype=np.uint32)


def leg_minutes(inputs: TrafficInputs, pairs: Pairs, link_min: Floats) -> Floats:
    """Find each class's least cost of each leg at these link times, with tolls; inf without a route or out of range."""
    vehicles, toll_min = vehicle_table(inputs.demand, inputs.links.values["toll"])
    tree_min = with_tolls(link_min, toll_min)
    n_nodes = len(inputs.links.nodes)
    minutes = np.empty((len(vehicles) - 1, pairs.n_legs))
    class_legs = [pairs.legs(class_min) for class_min in minutes]
    class_rows = [slice(first, first + len(pairs.vph)) for first in vehicles["first_tree"][1:]]
    first_pair = np.searchsorted(pairs.origin, np.arange(len(pairs.origins) + 1))

    def least_minutes(sources: Ints) -> Floats:
        """Return the least costs by tree row, source and node."""
        orders = np.zeros((len(sources), len(tree_min), n_nodes + 1), np.uint32)
        return grow_forest(inputs.graph, tree_min, sources, orders).minutes.transpose(1, 0, 2)

    def fill_from_origins(origins: Ints) -> None:
        to_node_min = least_minutes(pairs.origins[origins])
        their_pairs = slice(first_pair[origins[0]], first_pair[origins[-1] + 1])
        source = pairs.origin[their_pairs] - origins[0]
        destination_node = pairs.destinations[pairs.destination[their_pairs]]
        for legs, rows in zip(class_legs, class_rows):
            legs.to_station[:, origins] = to_node_min[rows][:, :, inputs.station_node]
            legs.direct[:, their_pairs] = to_node_min[rows, source, destination_node]

    def fill_from_stations(stations: Ints) -> None:
        to_node_min = least_minutes(inputs.station_node[stations])
        for legs, rows in zip(class_legs, class_rows):
            legs.onward[:, :, stations] = to_node_min[rows][:, :, pairs.destinations].transpose(0, 2, 1)

    sources_per_part = max(_TREE_NODES_PER_PART // (len(tree_min) * n_nodes), 1)
    in_parallel(fill_from_origins, _batches(len(pairs.origins), sources_per_part))
    in_parallel(fill_from_stations, _batches(pairs.n_stations, sources_per_part))
    if inputs.lengths_m is not None:
        to_station_m = np.empty((len(pairs.origins), pairs.n_stations))
        for origin, node in enumerate(pairs.origins):
            to_station_m[origin] = distances(inputs.graph, inputs.lengths_m, np.array([node]))[0, inputs.station_node]
        for legs, range_km in zip(class_legs, inputs.demand.classes.range_km):
            legs.to_station[:, to_station_m > 1000 * range_km] = np.inf
    return minutes


def _batches(count: int, size: int) -> list[Ints]:
    return [np.arange(first, min(first + size, count)) for first in range(0, count, size)]


class LegTrips(NamedTuple):
    """The legs among the road's trips. Values by leg hold the usable legs of all classes, one after the other."""

    pairs: Pairs
    usable: Bools  # class x leg: whether it has a route within range
    leg_trip: Ints  # by usable leg: its trip
    is_leg: Bools  # by trip
    gasoline_vph: Floats  # by trip

    def trip_vph(self, leg_vph: Floats, gasoline: bool = True) -> Floats:
        """Return the flows of all trips, from those of the usable legs."""
        vph = self.gasoline_vph.copy() if gasoline else np.zeros(len(self.is_leg))
        vph[self.leg_trip] = leg_vph
        return vph

    def on_all_legs(self, by_leg: Floats, unusable: float) -> Floats:
        """Spread the usable legs' values over class x leg, and give the others the value `unusable`."""
        if by_leg.size == self.usable.size:
            return by_leg.reshape(self.usable.shape)
        values = np.full(self.usable.shape, unusable)
        values[self.usable] = by_leg
        return values

    def on_usable_legs(self, values: Floats) -> Floats:
        """Pick the usable legs' values from class x leg."""
        return values.ravel() if len(self.leg_trip) == values.size else values[self.usable]


def leg_trips(inputs: TrafficInputs, pairs: Pairs, usable: Bools) -> tuple[Ints, np.ndarray, LegTrips]:
    """Make the road's trips of the gasoline trips and the usable legs. Return origins, trips, and the legs' places."""
    gasoline_origin, gasoline = whole_trips(inputs, electric=False)
    refuse_above(len(gasoline) + int(usable.sum()), MAX_TRIPS, "trips and legs to and from stations")
    start_node = _by_leg(
        pairs, to_station=pairs.origins[:, None], onward=inputs.station_node, direct=pairs.origins[pairs.origin]
    )
    end_node = _by_leg(
        pairs,
        to_station=inputs.station_node,
        onward=pairs.destinations[:, None],
        direct=pairs.destinations[pairs.destination],
    )
    periods = np.arange(len(pairs.vph))
    period = _by_leg(pairs, to_station=periods[:, None, None], onward=periods[:, None, None], direct=periods[:, None])

    ev_class, leg = np.nonzero(usable)
    legs = np.zeros(len(leg), TRIP)
    legs["destination"] = end_node[leg]
    legs["period"] = period[leg]
    legs["vehicle"] = ev_class + 1

    origin = np.concatenate([gasoline_origin, start_node[leg]])
    order = np.argsort(origin, kind="stable")
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order))
    trips = np.concatenate([gasoline, legs]).take(order)
    places = LegTrips(
        pairs, usable, leg_trip=place[len(gasoline) :], is_leg=trips["vehicle"] > 0, gasoline_vph=trips["base_vph"]
    )
    return origin[order], trips, places


def _by_leg(pairs: Pairs, *, to_station: Ints, onward: Ints, direct: Ints) -> Ints:
    """Broadcast whole numbers over each kind of leg, into one class's flat array."""
    values = np.empty(pairs.n_legs, np.int32)
    legs = pairs.legs(values)
    legs.to_station[:] = to_station
    legs.onward[:] = onward
    legs.direct[:] = direct
    return values
