"""What a study's traffic will take in memory, from its sizes alone. The factors are fitted to measured peaks."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.model.road.demand import Demand
from pp_cpts.model.road.links import Road

DERIVATIVE_PAIRS = 2500  # stand for all in derivatives, and give them to about 2%


def check_memory(road: Road, demand: Demand, n_stations: int, in_game: bool) -> None:
    n_links = road.number_of_edges() * (1 if road.is_directed() else 2)
    what = f"The traffic of {n_links:,} links, {len(demand.origin):,} trip rows and {demand.n_periods} periods"
    refuse_beyond_memory(traffic_bytes(n_links, len(road), demand, n_stations, in_game), what)


def traffic_bytes(n_links: int, n_nodes: int, demand: Demand, n_stations: int, in_game: bool) -> float:
    """A game holds several equilibria at once, and their derivatives."""
    pairs = demand.origin.astype(np.int64) * n_nodes + demand.destination
    n_gasoline, n_electric = (len(np.unique(pairs[vph > 0])) for vph in (demand.gv_vph, demand.ev_vph))
    n_origins, n_classes = len(np.unique(demand.origin)), len(demand.classes.names)
    if demand.can_decline:
        n_ev_routes = n_electric + 2 * min(n_origins, n_electric) * n_stations
    else:
        n_ev_routes = 2 * n_electric * (n_stations if demand.dispersion else 1)
    route_bytes = 190 + 6.5 * np.sqrt(n_nodes) + 200 * in_game  # a route's length grows with that root
    per_period = (
        n_links * (300 + 300 * in_game)
        + (n_gasoline + n_classes * n_ev_routes) * route_bytes
        + n_nodes * (n_origins * (4 + 8 * in_game) + 24 * n_stations)
        + n_stations
        * (min(n_electric, DERIVATIVE_PAIRS) + 10 * n_stations)
        * ((20 if demand.can_decline else 0) + (80 if in_game else 0))
    )
    return float(demand.n_periods * per_period)
