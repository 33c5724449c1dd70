"""Made-up trips for a road that has no matrix: a doubly constrained gravity model.

The trips from zone i to zone j are a_i b_j exp(-decay t_ij), where t is the free-flow time. Furness's method finds the
factors a and b at which each zone sends and receives its share. The decay is bracketed by doubling, and then fitted
to the mean trip time by Brent's method.
"""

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
_BALANCING_TOLERANCE = 1e-11  # summed over the zones, as a share of all trips
_MEAN_TOLERANCE = 1e-9  # relative
_DECAY_TOLERANCE = 1e-12


def make_trips(
    road: Road, total_vph: float, *, ev_share: float, zones: Any = 60, mean_trip_min: float | None = 10, seed: int = 0
) -> pd.DataFrame:
    """Make up trips for `set_demand`. Results made from them say so.

    Trips between two zones fall exponentially with the free-flow time between them. Each zone sends and
    receives its share of the total, and the decay is fitted to the mean trip time.

    Parameters
    ----------
    zones
        A number of zones to spread over the road, each weighted by the junctions nearest to it. Or a DataFrame with
        `node`, or `x` and `y`, and `weight`, or `origins` and `destinations`. Or weights by node, or a list of nodes.
    mean_trip_min
        The mean trip time on empty roads. None takes 80% of what it would be if distance did not matter.
    seed
        The seed of the random draws that spread the zones.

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
    positions, sent, received = read_zones(free_flow, zones, checks.whole_number(seed, "seed"))
    minutes = free_flow.between(positions)
    np.fill_diagonal(minutes, np.inf)  # no trips stay within a zone
    shares = _fitted_shares(_Gravity(minutes, sent / sent.sum(), received / received.sum()), mean_trip_min)

    origin, destination = np.nonzero(shares)
    zone_nodes = pd.Series(free_flow.links.nodes).to_numpy()[positions]
    vph = total_vph * shares[origin, destination]
    trips = pd.DataFrame(
        {
            "origin": zone_nodes[origin],
            "destination": zone_nodes[destination],
            "gv_vph": vph * (1 - ev_share),
            "ev_vph": vph * ev_share,
        }
    )
    mean_min = shares[origin, destination] @ minutes[origin, destination]
    trips.attrs[SYNTHETIC] = f"a gravity model with {len(positions)} zones and a mean trip of {mean_min:.3g} minutes"
    return trips


class _Gravity:
    """The model as a function of its decay. `sent` and `received` are the zones' shares of all trips."""

    def __init__(self, minutes: Floats, sent: Floats, received: Floats) -> None:
        self._sent = sent
        self._received = received
        self._has_trips = np.isfinite(minutes) & (sent[:, None] > 0) & (received > 0)
        self._minutes = np.where(self._has_trips, minutes, 0.0)
        deviation_min = self._minutes[self._has_trips].std() if self._has_trips.any() else 0.0
        self._unit_min = deviation_min or 1

    def shares(self, decay: float) -> Floats | None:
        """Return each origin x destination pair's share of the trips, or None if the zones cannot be balanced."""
        exponent = np.where(self._has_trips, -decay * self._minutes / self._unit_min, -np.inf)
        # Shifting each row avoids an overflow, and the balancing undoes it. The finite start spares empty rows a NaN.
        exponent -= exponent.max(axis=1, keepdims=True, initial=-1e300)
        return _balanced(np.exp(exponent), self._sent, self._received)

    def mean_min(self, decay: float) -> float:
        """Return the mean trip time, or NaN if the zones cannot be balanced."""
        shares = self.shares(decay)
        return np.nan if shares is None else float((shares * self._minutes).sum())


def _fitted_shares(gravity: _Gravity, mean_trip_min: float | None) -> Floats:
    """Return the pairs' shares at the decay that gives the mean trip time, or explain why there is none."""
    neutral_min = gravity.mean_min(0)
    if np.isnan(neutral_min):
        raise InputError(
            "No trips between the zones give each its weight: a zone has half of all weight or more, or the road "
            "does not connect them. Split that zone, or leave out those that are cut off."
        )
    wanted_min = _USUAL_SHORTENING * neutral_min if mean_trip_min is None else mean_trip_min
    decay, reached_min = _find_decay(gravity, wanted_min, neutral_min)
    if mean_trip_min is None and reached_min != wanted_min:
        decay = 0.0  # the user asked for no particular mean, so one that is out of reach is no fault
    elif not np.isclose(reached_min, wanted_min, rtol=_MEAN_TOLERANCE):
        side = "below" if wanted_min < neutral_min else "above"
        remedy = "Raise it, or use more zones" if wanted_min < neutral_min else "Lower it"
        raise InputError(
            f"mean_trip_min is {wanted_min:g}, but between these zones the mean cannot be {side} {reached_min:.3g} "
            f"minutes. {remedy}; if distance did not matter, it would be {neutral_min:.3g}."
        )
    if decay < 0:
        warn(
            f"mean_trip_min is {wanted_min:g}, so drivers prefer far zones to near ones. If distance did not matter, "
            f"the mean would be {neutral_min:.3g} minutes."
        )
    shares = gravity.shares(decay)
    assert shares is not None
    return shares


def _find_decay(gravity: _Gravity, wanted_min: float, neutral_min: float) -> tuple[float, float]:
    """Return the decay that comes nearest to the wanted mean, and the mean that it reaches."""
    sign = 1 if wanted_min < neutral_min else -1
    decay = 0.0
    reached_min = neutral_min
    for size in _DECAYS:
        if np.isclose(reached_min, wanted_min, rtol=_MEAN_TOLERANCE):
            break
        next_decay = sign * size
        next_min = gravity.mean_min(next_decay)
        if np.isnan(next_min):
            break
        is_bracketed = sign * (next_min - wanted_min) <= 0
        if is_bracketed:
            root = brentq(lambda trial: gravity.mean_min(trial) - wanted_min, decay, next_decay, xtol=_DECAY_TOLERANCE)
            return root, wanted_min
        decay = next_decay
        reached_min = next_min
    return decay, reached_min


def _balanced(pull: Floats, sent: Floats, received: Floats) -> Floats | None:
    """Scale rows and columns in turn until both have their sums (Furness's method). Return None if they never do."""
    column_factors = np.ones(len(received))
    with np.errstate(all="ignore"):
        for _ in range(_BALANCING_ROUNDS):
            row_factors = np.where(sent > 0, sent / (pull @ column_factors), 0.0)
            arriving = row_factors @ pull
            error = np.abs(arriving * column_factors - received).sum()
            if np.isnan(error):
                return None
            if error <= _BALANCING_TOLERANCE:
                return row_factors[:, None] * pull * column_factors
            column_factors = np.where(received > 0, received / arriving, 0.0)
    return None
