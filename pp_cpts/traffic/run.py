"""The user's entry to traffic assignment."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.errors import ConvergenceWarning, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import profile_times
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.road.links import Road, check_road
from pp_cpts.traffic.choice.doubts import doubts_about
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.reading.inputs import read_traffic_inputs
from pp_cpts.traffic.result import TrafficResult, tabulate


@explaining_memory_errors()
def run_traffic_assignment(
    road: Road,
    net: Net | None = None,
    price: float | pd.DataFrame | None = None,
    *,
    gap: float = 1e-8,
    warm_start: TrafficResult | None = None,
    time_limit_s: float | None = None,
) -> TrafficResult:
    """Find Wardrop's user equilibrium: no trip can lower its cost by another route, station or period.

    Parameters
    ----------
    net
        The net with the stations. A road without EV trips needs none.
    price
        A number or a period x station DataFrame, per MWh. By default the reference price, or with a
        `ChargingChoice` the price elsewhere.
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
    earlier = getattr(warm_start, "_equilibrium", None)
    earlier_inputs = None if earlier is None else earlier.state.problem.inputs
    times = None if net is None else profile_times(net)
    stations = read_stations(net)
    inputs = read_traffic_inputs(road, stations, checked=earlier_inputs, times=times)
    if price is None:
        prices = np.outer(inputs.demand.usual_price_per_mwh, np.ones(len(inputs.stations)))
    else:
        prices = inputs.stations.array(stations.without_declared(price), "price", inputs.demand.clock)

    drivers = drivers_of(inputs)
    if warm_start is not None:
        if earlier is None or not drivers.solver.problem.has_routes_of(earlier.state.problem):
            raise InputError(
                "warm_start must be a traffic result computed, not read from disk, for the same links, "
                "tolls, trips and stations. Leave it out."
            )
        drivers.resume(earlier)
    with budget.catching_interrupt():
        traffic = drivers.respond(prices, gap, budget=budget)

    result = tabulate(traffic, gap)
    for doubt in doubts_about(traffic):
        warn(doubt)
    if not result.converged:
        reason = budget.reason if budget.spent else "the gap no longer fell"
        warn(
            f"Traffic assignment stopped at a relative gap of {result.relative_gap:.1e}, above the target of "
            f"{gap:.1e}, because {reason}.",
            ConvergenceWarning,
        )
    return result
