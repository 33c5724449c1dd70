"""A synthetic city on pandapower's `mv_oberrhein`."""

from __future__ import annotations

import math

import networkx as nx
import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError
from pp_cpts.core.places import distance_m, node_coordinates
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

_MAIN_ROAD_EVERY = 4
_MAIN_ROAD, _STREET = (60.0, 1200.0), (35.0, 400.0)  # km/h, vehicles/h
_VPH_PER_ROAD_ROW = 600.0
_STATION_USE = 0.65  # of capacity, at the peak and the reference price
_ENERGY_MWH = 0.045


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
    """A seeded, made-up road with trips and stations, laid over the area of `mv_oberrhein`.

    Parameters
    ----------
    n_nodes
        The road is a jittered square lattice with at least this many nodes, in the grid's longitude
        and latitude.
    n_pairs
        Origin-destination pairs, drawn by a gravity model.
    n_periods
        Hours, up to 24. Fewer than 24 are taken around the evening peak.
    charging_mw
        The stations' total load at the peak and the reference price.
    """
    side = math.isqrt(checks.whole_number(n_nodes, "n_nodes", 4) - 1) + 1
    for name, count in (("n_pairs", n_pairs), ("n_stations", n_stations), ("n_operators", n_operators)):
        checks.whole_number(count, name, 1)
    ev_vph = checks.number(charging_mw, "charging_mw", checks.POSITIVE) / _ENERGY_MWH
    if checks.whole_number(n_periods, "n_periods", 1) > 24 or n_pairs > side**2 * (side**2 - 1) or side > 300:
        raise InputError("A synthetic city has at most 24 periods, 90,000 nodes, and one pair for any two nodes.")
    generator = np.random.default_rng(checks.whole_number(seed, "seed"))
    hours = np.arange(n_periods) + min(max(17 - n_periods // 2, 0), 24 - n_periods)

    def by_period(shape: tuple[float, ...]) -> Floats:
        return np.interp(hours, _HOURS, shape).round(4)

    net = oberrhein_net("synthetic_city")
    net.load["price_per_mwh"] = 75.0
    set_profile(net, "load", "scaling", by_period(_HOUSEHOLD_SCALING))
    set_profile(net, "sgen", "scaling", by_period(_SOLAR_SCALING))
    set_profile(net, "ext_grid", "price_per_mwh", by_period(_WHOLESALE_PER_MWH))

    buses = bus_coordinates(net)[net.bus["vn_kv"] < 100]
    road = _lattice(side, buses.to_numpy(), generator)
    nodes = node_coordinates(road).to_numpy()
    trips = _trips(nodes, int(n_pairs), generator)
    share = trips.pop("share")
    trips = trips.assign(gv_vph=share * _VPH_PER_ROAD_ROW * side, ev_vph=share * ev_vph)
    set_demand(road, trips, profile=by_period(_TRAFFIC).tolist())

    sizes = generator.uniform(0.7, 1.3, n_stations)
    sites = np.resize(generator.permutation(len(buses)), n_stations)
    for number, (site, capacity) in enumerate(zip(sites, sizes / sizes.sum() * ev_vph / _STATION_USE)):
        node = int(np.argmin(distance_m(nodes, buses.to_numpy()[site], True)))
        operator = f"operator {number % n_operators + 1}"
        create_evcs(net, buses.index[site], node, operator, round(capacity, 3), name=f"s{number + 1:02d}")
    return net, road


def _lattice(side: int, area: Floats, generator: np.random.Generator) -> Road:
    cells = np.array(list(np.ndindex(side, side)))
    points = area.min(axis=0) + (cells + generator.uniform(-0.3, 0.3, cells.shape)) / (side - 1) * np.ptp(area, axis=0)
    road = nx.DiGraph()
    road.add_nodes_from((node, {"x": float(x), "y": float(y)}) for node, (x, y) in enumerate(points))
    for first, second in nx.grid_2d_graph(side, side).edges:
        line = first[0] if first[0] == second[0] else first[1]
        speed_kmh, capacity_vph = _MAIN_ROAD if line % _MAIN_ROAD_EVERY == 1 else _STREET
        tail, head = first[0] * side + first[1], second[0] * side + second[1]
        minutes = float(distance_m(points[tail], points[head], True)) / 1000 / speed_kmh * 60
        road.add_edges_from([(tail, head), (head, tail)], free_flow_min=minutes, capacity_vph=capacity_vph)
    return road


def _trips(nodes: Floats, n_pairs: int, generator: np.random.Generator) -> pd.DataFrame:
    n_zones = min(math.ceil(math.sqrt(2 * n_pairs)) + 1, len(nodes))
    zones, size = generator.choice(len(nodes), n_zones, replace=False), generator.lognormal(0, 0.4, n_zones)
    origin, destination = np.nonzero(~np.eye(n_zones, dtype=bool))
    kilometres = distance_m(nodes[zones[origin]], nodes[zones[destination]], True) / 1000
    pull = size[origin] * size[destination] * np.exp(-kilometres / 15)
    chosen = np.sort(generator.choice(len(pull), n_pairs, replace=False, p=pull / pull.sum()))
    share = pull[chosen] / pull[chosen].sum()
    return pd.DataFrame({"origin": zones[origin[chosen]], "destination": zones[destination[chosen]], "share": share})
