"""A synthetic city on pandapower's `mv_oberrhein`."""

from __future__ import annotations

import math

import networkx as nx
import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.errors import InputError
from pp_cpts.core.places import distance_m, node_coordinates
from pp_cpts.io.roads.units import driving_min
from pp_cpts.model.elements.evcs import create_evcs
from pp_cpts.model.elements.geo import bus_coordinates
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import set_profile
from pp_cpts.model.road.demand import set_demand
from pp_cpts.model.road.links import Road
from pp_cpts.networks.oberrhein import oberrhein_net

# Invented shapes of a weekday, at these hours.
_HOURS = (0, 4, 8, 12, 15, 18, 21, 24)
_TRAFFIC = (0.25, 0.2, 1.0, 0.7, 0.8, 1.0, 0.5, 0.25)
_HOUSEHOLD_SCALING = (0.32, 0.28, 0.48, 0.5, 0.48, 0.56, 0.48, 0.32)
_SOLAR_SCALING = (0.0, 0.0, 0.1, 0.4, 0.3, 0.05, 0.0, 0.0)
_WHOLESALE_PER_MWH = (52, 48, 74, 56, 60, 88, 70, 52)

_RETAIL_PER_MWH = 75.0
_PEAK_HOUR = 17
_HIGH_VOLTAGE_KV = 100  # no station stands at a bus from this voltage on

_MOST_NODES_PER_SIDE = 300
_JITTER = 0.3  # how far a node may lie from its place in the lattice, as a share of the spacing
_MAIN_ROAD_EVERY = 4
_MAIN_ROAD = (60.0, 1200.0)  # km/h, vehicles/h
_STREET = (35.0, 400.0)
_TRIP_DECAY_KM = 15  # trips between two zones fall to 1/e over this distance
_VPH_PER_ROAD_ROW = 600.0
_STATION_USE = 0.65  # of capacity, at the peak and the reference price
_ENERGY_MWH = 0.045  # of one charge, as set_demand has it by default


def synthetic_city(
    n_nodes: int = 400,
    n_pairs: int = 1000,
    n_stations: int = 20,
    n_operators: int = 3,
    n_periods: int = 6,
    *,
    charging_mw: float = 6.0,
    seed: int = 0,
) -> tuple[Net, Road]:
    """Make up a seeded road with trips and stations, laid over the area of `mv_oberrhein`.

    Parameters
    ----------
    n_nodes
        The road is a jittered square lattice with at least this many nodes, in the grid's longitude
        and latitude.
    n_pairs
        The number of origin-destination pairs, drawn by a gravity model.
    n_periods
        The number of hours, up to 24. Fewer than 24 are taken around the evening peak.
    charging_mw
        The stations' total load at the peak and the reference price.
    """
    n_nodes = checks.whole_number(n_nodes, "n_nodes", 4)
    n_pairs = checks.whole_number(n_pairs, "n_pairs", 1)
    n_stations = checks.whole_number(n_stations, "n_stations", 1)
    n_operators = checks.whole_number(n_operators, "n_operators", 1)
    ev_vph = checks.number(charging_mw, "charging_mw", checks.POSITIVE) / _ENERGY_MWH
    n_periods = checks.whole_number(n_periods, "n_periods", 1)
    side = math.isqrt(n_nodes - 1) + 1  # the square root, rounded up
    if n_periods > 24 or n_pairs > side**2 * (side**2 - 1) or side > _MOST_NODES_PER_SIDE:
        raise InputError("A synthetic city has at most 24 periods, 90,000 nodes, and one pair for any two nodes.")
    generator = np.random.default_rng(checks.whole_number(seed, "seed"))
    first_hour = min(max(_PEAK_HOUR - n_periods // 2, 0), 24 - n_periods)
    hours = first_hour + np.arange(n_periods)

    net = _net_with_profiles(hours)
    buses = bus_coordinates(net)[net.bus["vn_kv"] < _HIGH_VOLTAGE_KV]
    road = _lattice(side, buses.to_numpy(), generator)
    node_points = node_coordinates(road).to_numpy()
    trips = _draw_pairs(node_points, n_pairs, generator)
    share = trips.pop("share")
    trips = trips.assign(gv_vph=share * _VPH_PER_ROAD_ROW * side, ev_vph=share * ev_vph)
    set_demand(road, trips, profile=_at_hours(_TRAFFIC, hours).tolist())

    sizes = generator.uniform(0.7, 1.3, n_stations)
    capacities_vph = sizes / sizes.sum() * ev_vph / _STATION_USE
    # Buses repeat only when there are more stations than buses.
    station_buses = buses.index[np.resize(generator.permutation(len(buses)), n_stations)]
    for number, (bus, capacity_vph) in enumerate(zip(station_buses, capacities_vph)):
        node = int(np.argmin(distance_m(node_points, buses.loc[bus].to_numpy(), degrees=True)))
        operator = f"operator {number % n_operators + 1}"
        create_evcs(net, bus, node, operator, round(capacity_vph, 3), name=f"s{number + 1:02d}")
    return net, road


def _at_hours(shape: tuple[float, ...], hours: Ints) -> Floats:
    return np.interp(hours, _HOURS, shape).round(4)


def _net_with_profiles(hours: Ints) -> Net:
    net = oberrhein_net("synthetic_city")
    net.load["price_per_mwh"] = _RETAIL_PER_MWH
    set_profile(net, "load", "scaling", _at_hours(_HOUSEHOLD_SCALING, hours))
    set_profile(net, "sgen", "scaling", _at_hours(_SOLAR_SCALING, hours))
    set_profile(net, "ext_grid", "price_per_mwh", _at_hours(_WHOLESALE_PER_MWH, hours))
    return net


def _lattice(side: int, bus_points: Floats, generator: np.random.Generator) -> Road:
    """Lay a jittered lattice of side x side nodes over the buses' bounding box. Nodes are numbered row by row."""
    cells = np.array(list(np.ndindex(side, side)))
    jittered_cells = cells + generator.uniform(-_JITTER, _JITTER, cells.shape)
    points = bus_points.min(axis=0) + jittered_cells / (side - 1) * np.ptp(bus_points, axis=0)
    road = nx.DiGraph()
    road.add_nodes_from((node, {"x": float(x), "y": float(y)}) for node, (x, y) in enumerate(points))
    for (tail_row, tail_column), (head_row, head_column) in nx.grid_2d_graph(side, side).edges:
        street_number = tail_row if tail_row == head_row else tail_column
        speed_kmh, capacity_vph = _MAIN_ROAD if street_number % _MAIN_ROAD_EVERY == 1 else _STREET
        tail = tail_row * side + tail_column
        head = head_row * side + head_column
        minutes = driving_min(float(distance_m(points[tail], points[head], degrees=True)), speed_kmh)
        road.add_edges_from([(tail, head), (head, tail)], free_flow_min=minutes, capacity_vph=capacity_vph)
    return road


def _draw_pairs(node_points: Floats, n_pairs: int, generator: np.random.Generator) -> pd.DataFrame:
    """Draw origin-destination pairs with their shares of all trips, by an unconstrained gravity model."""
    n_zones = min(math.ceil(math.sqrt(2 * n_pairs)) + 1, len(node_points))  # enough for twice the pairs
    zones = generator.choice(len(node_points), n_zones, replace=False)
    zone_sizes = generator.lognormal(0, 0.4, n_zones)
    origin, destination = np.nonzero(~np.eye(n_zones, dtype=bool))
    distance_km = distance_m(node_points[zones[origin]], node_points[zones[destination]], degrees=True) / 1000
    pull = zone_sizes[origin] * zone_sizes[destination] * np.exp(-distance_km / _TRIP_DECAY_KM)
    chosen = np.sort(generator.choice(len(pull), n_pairs, replace=False, p=pull / pull.sum()))
    share = pull[chosen] / pull[chosen].sum()
    return pd.DataFrame({"origin": zones[origin[chosen]], "destination": zones[destination[chosen]], "share": share})
