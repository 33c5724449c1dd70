"""The cost of an arc as a function of its flow, in minutes.

An arc is anything that a route pays for: a link in one period, a station's queue, the charge itself,
or the logit term of a trip's choice of one station.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.kernels import inlined, inner, kernel

if TYPE_CHECKING:  # at run time they would import pandapower, which `compile_balance` avoids
    from pp_cpts.model.elements.stations import Stations
    from pp_cpts.model.road.links import Links

CONSTANT, BPR, QUEUE, LOGARITHM = range(4)
TANGENT_FROM = 0.95  # share of a station's capacity above which its time continues along the tangent

# cost = free_min + scale_min * shape(x), at the saturation x = (flow + base_vph) * per_capacity.
# The shape is x^power for BPR, x^power / (1 - x) for a QUEUE, and ln(x) for a LOGARITHM.
CURVE = np.dtype(
    [
        ("free_min", "f8"),
        ("scale_min", "f8"),
        ("power", "f8"),
        ("per_capacity", "f8"),
        ("base_vph", "f8"),
        ("kind", "i8"),
    ]
)
_LEAST_SATURATION = 1e-12  # keeps slopes finite for powers below 1


def link_curves(links: Links) -> np.ndarray:
    """Return the BPR (Bureau of Public Roads) function of each period and link."""
    values = {name: array.ravel() for name, array in links.values.items()}
    free_min = values["free_flow_min"]
    power = values["bpr_power"]
    curves = np.zeros(len(free_min), CURVE)
    curves["free_min"] = free_min * (1 + values["bpr_b"] * (power == 0))
    curves["per_capacity"] = 1 / values["capacity_vph"]
    curves["scale_min"] = free_min * values["bpr_b"] * (power > 0) * (curves["per_capacity"] > 0)
    curves["power"] = power
    curves["base_vph"] = values["base_flow_vph"]
    curves["kind"] = np.where(curves["scale_min"] > 0, BPR, CONSTANT)
    return curves


def queue_curves(stations: Stations, n_periods: int) -> np.ndarray:
    """Return the time of a visit in each period at each station.

    The wait is Sakasegawa's approximation for n chargers, which for one is Davidson's function.
    """
    curves = np.zeros(len(stations), CURVE)
    curves["free_min"] = stations["charging_time_min"]
    curves["scale_min"] = stations["charging_time_min"] * stations["queue_factor"] / stations["n_chargers"]
    curves["power"] = np.sqrt(2 * (stations["n_chargers"] + 1)) - 1
    curves["per_capacity"] = 1 / stations["capacity_vph"]
    curves["kind"] = QUEUE
    return np.tile(curves, n_periods)


@inlined
def _saturation(curve: Any, flow: float) -> float:
    return max((max(flow, 0.0) + curve.base_vph) * curve.per_capacity, _LEAST_SATURATION)


@inner
def cost_and_slope(curve: Any, flow: float) -> tuple[float, float]:
    """Return one arc's cost at this flow, and its derivative by the flow."""
    if curve.kind == CONSTANT:
        return curve.free_min, 0.0
    saturation = _saturation(curve, flow)
    if curve.kind == BPR:
        # A constant power compiles to multiplications, which are far faster.
        lower_power = saturation**3 if curve.power == 4.0 else saturation ** (curve.power - 1.0)
        shape = lower_power * saturation
        rise = lower_power * curve.power
    elif curve.kind == QUEUE:
        touch = min(saturation, TANGENT_FROM)  # where the tangent touches the curve
        shape = (touch if curve.power == 1.0 else touch**curve.power) / (1.0 - touch)
        rise = shape * (curve.power / touch + 1.0 / (1.0 - touch))
        shape += rise * (saturation - touch)
    else:
        shape = math.log(saturation)
        rise = 1.0 / saturation
    return curve.free_min + curve.scale_min * shape, curve.scale_min * rise * curve.per_capacity


@kernel
def costs_and_slopes(curves: np.ndarray, flow: Floats) -> tuple[Floats, Floats]:
    cost = np.empty(len(flow))
    slope = np.empty(len(flow))
    for arc in range(len(flow)):
        cost[arc], slope[arc] = cost_and_slope(curves[arc], flow[arc])
    return cost, slope


@kernel
def curvatures(curves: np.ndarray, flow: Floats) -> Floats:
    """Return the second derivative of each arc's cost by its flow."""
    curvature = np.zeros(len(flow))
    for arc in range(len(flow)):
        curve = curves[arc]
        saturation = _saturation(curve, flow[arc])
        slope = cost_and_slope(curve, flow[arc])[1] * curve.per_capacity
        if curve.kind == BPR:
            curvature[arc] = slope * (curve.power - 1.0) / saturation
        elif curve.kind == QUEUE and saturation < TANGENT_FROM:
            idle = 1.0 - saturation
            from_power = (curve.power - 1.0) * (1.0 / saturation - 1.0 / (curve.power * idle + saturation))
            curvature[arc] = slope * (from_power + 2.0 / idle)
        elif curve.kind == LOGARITHM:
            curvature[arc] = -slope / saturation
    return curvature
