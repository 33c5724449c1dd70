"""Estimate the memory of a study's traffic from its sizes alone. The factors are fitted to measured peaks."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.model.road.demand import Demand
from pp_cpts.model.road.links import Road

DERIVATIVE_PAIRS = 2500  # a sample of so many pairs stands for all in derivatives, and gives them to about 2%


def check_memory(road: Road, demand: Demand, n_stations: int, in_game: bool) -> None:
    """Refuse a study whose traffic would not fit into the free memory."""
    n_links = road.number_of_edges() * (1 if road.is_directed() else 2)
    what = f"The traffic of {n_links:,} links, {len(demand.origin):,} trip rows and {demand.n_periods} periods"
    refuse_beyond_memory(traffic_bytes(n_links, len(road), demand, n_stations, in_game), what)


def traffic_bytes(n_links: int, n_nodes: int, demand: Demand, n_stations: int, in_game: bool) -> float:
    """Estimate the peak memory. A game needs more, since it holds several equilibria and their derivatives."""
    pairs = demand.origin.astype(np.int64) * n_nodes + demand.destination
    n_gasoline_pairs = len(np.unique(pairs[demand.gv_vph > 0]))
    n_electric_pairs = len(np.unique(pairs[demand.ev_vph > 0]))
    n_origins = len(np.unique(demand.origin))
    if demand.can_decline:
        n_routes_per_class = n_electric_pairs + 2 * min(n_origins, n_electric_pairs) * n_stations
    else:
        n_routes_per_class = 2 * n_electric_pairs * (n_stations if demand.dispersion else 1)
    n_routes = n_gasoline_pairs + len(demand.classes.names) * n_routes_per_class
    n_derivatives = n_stations * (min(n_electric_pairs, DERIVATIVE_PAIRS) + 10 * n_stations)

    link_bytes = n_links * (300 + 300 * in_game)
    route_bytes = n_routes * (190 + 6.5 * np.sqrt(n_nodes) + 200 * in_game)  # a route's length grows with that root
    tree_bytes = n_nodes * (n_origins * (4 + 8 * in_game) + 24 * n_stations)
    derivative_bytes = n_derivatives * (20 * demand.can_decline + 80 * in_game)
    return float(demand.n_periods * (link_bytes + route_bytes + tree_bytes + derivative_bytes))
