"""Made-up trips for a road that has no matrix: a doubly constrained gravity model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError, warn
from pp_cpts.model.road.demand import SYNTHETIC
from pp_cpts.model.road.links import Road
from pp_cpts.model.road.zones import FreeFlow, read_zones

_USUAL_SHORTENING = 0.8  # of the mean trip time that drivers who ignore distance would have
_DECAYS = (0.25, 0.5, 1, 2, 4, 8, 16, 32)  # tried in turn, per standard deviation of the trip times
_BALANCING_ROUNDS = 5000


def make_trips(
    road: Road, total_vph: float, *, ev_share: float, zones: Any = 60, mean_trip_min: float | None = 10, seed: int = 0
) -> pd.DataFrame:
    """Synthetic trips for `set_demand`. Results made from them say so.

    Trips between two zones fall exponentially with the free-flow time between them. Each zone sends and
    receives its share of the total, and the decay is fitted to the mean trip time.

    Parameters
    ----------
    zones
        A number of zones to spread over the road, each weighted by the junctions nearest to it. Or a DataFrame with
        `node`, or `x` and `y`, and `weight`, or `origins` and `destinations`. Or weights by node, or a list of nodes.
    mean_trip_min
        On empty roads. None takes 80% of what it would be if distance did not matter.
    seed
        For spreading the zones.

    Examples
    --------
    >>> import networkx as nx
    >>> road = nx.grid_2d_graph(6, 6)
    >>> nx.set_edge_attributes(road, 3, "free_flow_min")
    >>> nx.set_edge_attributes(road, 900, "capacity_vph")
    >>> trips = make_trips(road, 2000, ev_share=0.01, zones=9)
    >>> round(float(trips["ev_vph"].sum()), 6)
    20.0
    """
    total_vph = checks.number(total_vph, "total_vph", checks.POSITIVE)
    ev_share = checks.number(ev_share, "ev_share", checks.SHARE)
    if mean_trip_min is not None:
        checks.number(mean_trip_min, "mean_trip_min", checks.POSITIVE)
    free_flow = FreeFlow(road)
    places, sent, received = read_zones(free_flow, zones, checks.whole_number(seed, "seed"))
    minutes = free_flow.between(places)
    np.fill_diagonal(minutes, np.inf)
    share = _fitted(minutes, sent / sent.sum(), received / received.sum(), mean_trip_min)
    origin, destination = np.nonzero(share)
    nodes, vph = pd.Series(free_flow.links.nodes).to_numpy()[places], total_vph * share[origin, destination]
    trips = pd.DataFrame(
        {
            "origin": nodes[origin],
            "destination": nodes[destination],
            "gv_vph": vph * (1 - ev_share),
            "ev_vph": vph * ev_share,
        }
    )
    mean_min = share[origin, destination] @ minutes[origin, destination]
    trips.attrs[SYNTHETIC] = f"a gravity model with {len(places)} zones and a mean trip of {mean_min:.3g} minutes"
    return trips


def _fitted(minutes: Floats, sent: Floats, received: Floats, mean_min: float | None) -> Floats:
    has_route = np.isfinite(minutes) & (sent[:, None] > 0) & (received > 0)
    minutes = np.where(has_route, minutes, 0.0)
    unit_min = minutes[has_route].std() if has_route.any() else 0.0

    def shares(decay: float) -> Floats | None:
        exponent = np.where(has_route, -decay * minutes / (unit_min or 1), -np.inf)
        exponent -= exponent.max(axis=1, keepdims=True, initial=-1e300)
        return _balanced(np.exp(exponent), sent, received)

    def mean_at(decay: float) -> float:
        return np.nan if (share := shares(decay)) is None else float((share * minutes).sum())

    if np.isnan(neutral_min := mean_at(0)):
        raise InputError(
            "No trips between the zones give each its weight: a zone has half of all weight or more, or the road "
            "does not connect them. Split that zone, or leave out those that are cut off."
        )
    wanted_min = _USUAL_SHORTENING * neutral_min if mean_min is None else mean_min
    sign, decay, reached_min = (1 if wanted_min < neutral_min else -1), 0.0, neutral_min
    for further in (sign * size for size in _DECAYS):
        if np.isclose(reached_min, wanted_min, rtol=1e-9) or np.isnan(further_min := mean_at(further)):
            break
        if sign * (further_min - wanted_min) <= 0:
            decay, reached_min = brentq(lambda at: mean_at(at) - wanted_min, decay, further, xtol=1e-12), wanted_min
            break
        decay, reached_min = further, further_min
    if mean_min is None and reached_min != wanted_min:
        decay = 0.0
    elif not np.isclose(reached_min, wanted_min, rtol=1e-9):
        remedy = "Raise it, or use more zones" if sign > 0 else "Lower it"
        raise InputError(
            f"mean_trip_min is {wanted_min:g}, but between these zones the mean cannot be "
            f"{'below' if sign > 0 else 'above'} {reached_min:.3g} minutes. {remedy}; if distance did not matter, it "
            f"would be {neutral_min:.3g}."
        )
    if decay < 0:
        warn(
            f"mean_trip_min is {wanted_min:g}, so drivers prefer far zones to near ones. If distance did not matter, "
            f"the mean would be {neutral_min:.3g} minutes."
        )
    share = shares(decay)
    assert share is not None
    return share


def _balanced(pull: Floats, sent: Floats, received: Floats) -> Floats | None:
    """Scale rows and columns in turn until both have their sums (Furness). None if they never do."""
    by_column = np.ones(len(received))
    with np.errstate(all="ignore"):
        for _ in range(_BALANCING_ROUNDS):
            by_row = np.where(sent > 0, sent / (pull @ by_column), 0.0)
            arriving = by_row @ pull
            if not (error := np.abs(arriving * by_column - received).sum()) > 1e-11:
                return by_row[:, None] * pull * by_column if np.isfinite(error) else None
            by_column = np.where(received > 0, received / arriving, 0.0)
    return None
