"""Equilibrium among the routes held: sweeps over single swaps, then Newton steps over all at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.traffic.curves import cost_and_slope, costs_and_slopes
from pp_cpts.traffic.kernel import kernel
from pp_cpts.traffic.newton import build_system, solve_system
from pp_cpts.traffic.swaps import Swaps, along_swaps, onto_arcs

_SWEEPS = 3
_CLAMP_ROUNDS = 4
_CG_TOLERANCE = 0.02
_CG_ITERATIONS = 100


class Box(NamedTuple):
    """The swaps' amounts within their bounds, and the state of the arcs that they touch."""

    amount: Floats
    low: Floats
    high: Floats
    curves: np.ndarray
    flow: Floats
    cost: Floats
    slope: Floats


@kernel
def _sweep(swaps: Swaps, box: Box, negligible: float) -> float:
    """Even out the cost of each swap in turn. Returns the excess cost met on the way."""
    first_entry, arc, weight, fixed_min, _ = swaps
    amount, low, high, curves, flow, cost, slope = box
    excess = 0.0
    for swap in range(len(amount)):
        entries = range(first_entry[swap], first_entry[swap + 1])
        gradient, curvature = fixed_min[swap], 0.0
        for entry in entries:
            gradient += weight[entry] * cost[arc[entry]]
            curvature += weight[entry] ** 2 * slope[arc[entry]]
        bound = low[swap] if gradient > 0.0 else high[swap]
        own_excess = gradient * (amount[swap] - bound)
        excess += own_excess
        if own_excess <= negligible:
            continue
        # Newton's method between `near` and `far`, with bisection where it leaves them.
        start_gradient, near, far, overshot = gradient, amount[swap], bound, False
        for _ in range(40):
            target = amount[swap] - gradient / max(curvature, 1e-300)
            if not min(near, far) < target < max(near, far):
                target = 0.5 * (near + far) if overshot or target == near else far
            step, amount[swap] = target - amount[swap], target
            gradient, curvature = fixed_min[swap], 0.0
            for entry in entries:
                moved = arc[entry]
                flow[moved] += weight[entry] * step
                cost[moved], slope[moved] = cost_and_slope(curves[moved], flow[moved])
                gradient += weight[entry] * cost[moved]
                curvature += weight[entry] ** 2 * slope[moved]
            if gradient * start_gradient > 0.0:
                near = target
            else:
                far, overshot = target, True
            if abs(gradient) <= 0.3 * abs(start_gradient) + 1e-13 or near == far:
                break
    return excess


@kernel
def _newton_direction(
    swaps: Swaps, box: Box, gradient: Floats, boldness: float, queue_span: tuple[int, int]
) -> Floats:
    """A damped Newton step within the box. Swaps that overshoot a bound are clamped, and the rest redone."""
    amount, low, high = box.amount, box.low, box.high
    is_free, damping, direction = np.empty(len(amount), np.bool_), np.empty(len(amount)), np.zeros(len(amount))
    excess = room = 0.0
    for swap in range(len(amount)):
        to_go = amount[swap] - (low[swap] if gradient[swap] > 0.0 else high[swap])
        is_free[swap] = to_go != 0.0
        excess, room = excess + gradient[swap] * to_go, room + abs(to_go)
    # Z'HZ is singular. This damping holds steps along its null space to about the box's size.
    for swap in range(len(amount)):
        damping[swap] = excess / (room * boldness * max(high[swap] - low[swap], 1e-300))

    force = -gradient
    for _ in range(_CLAMP_ROUNDS):
        system = build_system(swaps, box.slope, is_free, damping, queue_span)
        change = solve_system(system, force, _CG_TOLERANCE, _CG_ITERATIONS)[0]
        n_clamped = 0
        for swap in system.free:
            wanted = amount[swap] + direction[swap] + change[swap]
            if not low[swap] <= wanted <= high[swap]:
                is_free[swap] = False
                n_clamped += 1
            direction[swap] = min(max(wanted, low[swap]), high[swap]) - amount[swap]
        if n_clamped == 0:
            break
        pushed = along_swaps(swaps, box.slope * onto_arcs(swaps, direction))
        for swap in range(len(amount)):
            force[swap] = -gradient[swap] - pushed[swap] - damping[swap] * direction[swap]
    return direction


@kernel
def _newton_step(swaps: Swaps, box: Box, boldness: float, queue_span: tuple[int, int]) -> float:
    """Go along the Newton direction for as long as the true objective falls. Returns the step length."""
    gradient = along_swaps(swaps, box.cost) + swaps.fixed_min
    direction = _newton_direction(swaps, box, gradient, boldness, queue_span)
    start_rate = 0.0
    for swap in range(len(direction)):
        start_rate += gradient[swap] * direction[swap]
    if not start_rate < 0.0:
        return 0.0
    flow_change, length = onto_arcs(swaps, direction), 1.0
    for _ in range(12):
        cost, slope = costs_and_slopes(box.curves, box.flow + length * flow_change)
        rate = start_rate
        for arc in range(len(cost)):
            rate += (cost[arc] - box.cost[arc]) * flow_change[arc]
        if rate <= -0.3 * start_rate:
            for arc in range(len(cost)):
                box.flow[arc] += length * flow_change[arc]
                box.cost[arc], box.slope[arc] = cost[arc], slope[arc]
            for swap in range(len(direction)):
                box.amount[swap] = _snapped(box, swap, box.amount[swap] + length * direction[swap])
            return length
        length *= max(start_rate / (start_rate - rate), 0.2)
    return 0.0


@kernel
def _snapped(box: Box, swap: int, amount: float) -> float:
    """Undo rounding at the bounds, so that an emptied route holds exactly nothing."""
    if amount <= box.low[swap] * (1.0 - 1e-13):
        return box.low[swap]
    return box.high[swap] if amount >= box.high[swap] * (1.0 - 1e-13) else amount


@kernel
def balance(swaps: Swaps, box: Box, queue_span: tuple[int, int], target: float, max_rounds: int) -> float:
    """Lower the excess cost within the box to `target`, in vehicle-minutes. Returns where it started."""
    negligible = 0.1 * target / max(len(box.amount), 1)
    boldness, start_excess = 1.0, math.nan
    for _ in range(max_rounds):
        for _ in range(_SWEEPS):
            excess = _sweep(swaps, box, negligible)
            start_excess = excess if math.isnan(start_excess) else start_excess
            if excess <= target:
                return start_excess
        length = _newton_step(swaps, box, boldness, queue_span)
        boldness = min(boldness * 3.0, 1e3) if length > 0.7 else max(boldness / 5.0, 1e-4)
    return start_excess
