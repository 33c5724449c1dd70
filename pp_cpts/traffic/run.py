"""The user's entry to traffic assignment."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._budget import Budget
from pp_cpts.elements.evcs import read_stations
from pp_cpts.elements.net import Net
from pp_cpts.errors import ConvergenceWarning, warn
from pp_cpts.road.links import Road, check_road
from pp_cpts.traffic.assignment.problem import build_problem
from pp_cpts.traffic.choice.cheapest import Drivers
from pp_cpts.traffic.result import TrafficResult, doubts_about, tabulate


def run_traffic_assignment(
    road: Road,
    net: Net | None = None,
    price: float | pd.DataFrame | None = None,
    *,
    gap: float = 1e-8,
    warm_start: TrafficResult | None = None,
    time_limit_s: float | None = None,
) -> TrafficResult:
    """Find the drivers' equilibrium: no trip can lower its cost by another route, station or period.

    Parameters
    ----------
    net
        The net with the stations. A road without EV trips needs none.
    price
        A number or a period x station DataFrame, per MWh. By default, the reference price.
    gap
        The relative gap to reach: the drivers' cost above their cheapest options, over the cost of those.
    warm_start
        An earlier result for the same links, trips and stations, whose routes are the starting point.
    time_limit_s
        When it is over, or on Ctrl-C, the flows reached are returned with `converged=False`.
    """
    check_road(road)
    budget = Budget(time_limit_s)
    checks.number(gap, "gap", checks.POSITIVE)
    earlier = getattr(warm_start, "_state", None)
    problem = build_problem(road, read_stations(net), earlier and earlier.problem)
    demand, stations = problem.demand, problem.stations
    if price is None:
        prices = np.outer(demand.reference_price_per_mwh, np.ones(len(stations)))
    else:
        prices = stations.array(price, "price", demand.n_periods, checks.NON_NEGATIVE)
    drivers = Drivers(problem)
    if warm_start is not None:
        drivers.adopt(earlier)
    with budget.catching_interrupt():
        result = tabulate(drivers.respond(prices, gap, budget=budget), gap)
    for doubt in doubts_about(result):
        warn(doubt)
    if not result.converged:
        warn(
            f"Traffic assignment stopped at a relative gap of {result.relative_gap:.1e}, above the target of "
            f"{gap:.1e}, because {budget.reason if budget.spent else 'the gap no longer fell'}.",
            ConvergenceWarning,
        )
    return result
