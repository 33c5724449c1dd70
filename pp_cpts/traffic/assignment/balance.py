"""Equilibrium among the routes held: minimise Beckmann's objective over the swaps' amounts, within their box.

Gauss-Seidel sweeps even out one swap at a time. They are cheap, but slow where swaps share arcs. So every few sweeps,
a damped Newton step with a line search moves all swaps at once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.kernels import inner, kernel
from pp_cpts.traffic.assignment.curves import cost_and_slope, costs_and_slopes
from pp_cpts.traffic.assignment.newton import build_system, solve_system
from pp_cpts.traffic.assignment.swaps import Swaps, along_swaps, onto_arcs

_ROUNDS = 4  # each has some sweeps and one Newton step
_SWEEPS = 3
_STEPS_PER_SWAP = 40
_FLAT_ENOUGH = 0.3  # a step may end where the slope is at most this share of the slope at its start
_ROUNDING = 1e-13

_ACTIVE_SETS = 8  # that one Newton step may try
_CG_TOLERANCE = 0.02  # of conjugate gradients
_CG_ITERATIONS = 100
_DUAL_BISECTIONS = 14
_LINE_SEARCH_STEPS = 12
_SHORTEST_CUT = 0.2  # the least of a step that one cut of the line search leaves

# The damping adapts as in the Levenberg-Marquardt method. Its inverse is the boldness.
_FEW_ACTIVE_SETS = 3
_BOLDER = 3.0
_SHYER = 0.2
_MOST_BOLDNESS = 100.0
_LEAST_BOLDNESS = 1e-4


class Model(NamedTuple):
    """The objective near the present amounts. With Z'HZ, it is a quadratic within a box."""

    gradient: Floats
    damping: Floats
    down: Floats  # the bounds on a step
    up: Floats


class Box(NamedTuple):
    """The swaps' amounts within their bounds, and the state of the arcs that they touch."""

    amount: Floats
    low: Floats
    high: Floats
    curves: np.ndarray
    flow: Floats
    cost: Floats
    slope: Floats


@inner
def _sweep(swaps: Swaps, box: Box, negligible: float) -> float:
    """Even out the cost of each swap in turn, and return the excess cost met on the way."""
    first_entry, arc, weight, fixed_min, _ = swaps
    amount, low, high, curves, flow, cost, slope = box
    excess = 0.0
    for swap in range(len(amount)):
        entries = range(first_entry[swap], first_entry[swap + 1])
        gradient = fixed_min[swap]
        curvature = 0.0
        for entry in entries:
            gradient += weight[entry] * cost[arc[entry]]
            curvature += weight[entry] ** 2 * slope[arc[entry]]
        bound = low[swap] if gradient > 0.0 else high[swap]
        swap_excess = gradient * (amount[swap] - bound)
        excess += swap_excess
        if swap_excess <= negligible:
            continue

        # Newton's method between `near` and `far`, with bisection where it leaves them.
        start_gradient = gradient
        near = amount[swap]
        far = bound
        has_overshot = False
        for _ in range(_STEPS_PER_SWAP):
            target = amount[swap] - gradient / max(curvature, 1e-300)
            if not min(near, far) < target < max(near, far):
                target = 0.5 * (near + far) if has_overshot or target == near else far
            step = target - amount[swap]
            amount[swap] = target
            gradient = fixed_min[swap]
            curvature = 0.0
            for entry in entries:
                moved = arc[entry]
                flow[moved] += weight[entry] * step
                cost[moved], slope[moved] = cost_and_slope(curves[moved], flow[moved])
                gradient += weight[entry] * cost[moved]
                curvature += weight[entry] ** 2 * slope[moved]
            if gradient * start_gradient > 0.0:
                near = target
            else:
                far = target
                has_overshot = True
            if abs(gradient) <= _FLAT_ENOUGH * abs(start_gradient) + _ROUNDING or near == far:
                break
    return excess


@inner
def _push(swaps: Swaps, slope: Floats, amount: Floats) -> Floats:
    """Return Z'HZ amount, the push: how these amounts change the swaps' costs."""
    change = onto_arcs(swaps, amount)
    for arc in range(len(change)):
        change[arc] *= slope[arc]
    return along_swaps(swaps, change)


@inner
def _model_change(gradient: Floats, amount: Floats, push: Floats) -> float:
    """Return the change in the undamped quadratic model, for a step by these amounts."""
    change = 0.0
    for swap in range(len(amount)):
        change += amount[swap] * (gradient[swap] + 0.5 * push[swap])
    return change


@inner
def _dual_step_length(model: Model, guess: Floats, guess_push: Floats, target: Floats, target_push: Floats) -> float:
    """Find by bisection how far the dual function rises, from the arc costs of `guess` towards those of `target`."""
    gradient, damping, down, up = model
    near = 0.0
    far = length = 1.0
    for _ in range(_DUAL_BISECTIONS):
        rate = 0.0
        for swap in range(len(guess)):
            push_change = target_push[swap] - guess_push[swap]
            wanted = -(gradient[swap] + guess_push[swap] + length * push_change) / damping[swap]
            assumed = guess[swap] + length * (target[swap] - guess[swap])
            rate += push_change * (min(max(wanted, down[swap]), up[swap]) - assumed)
        if rate >= 0.0:
            near = length
        else:
            far = length
        if near == 1.0:
            break
        length = 0.5 * (near + far)
    return length


@inner
def _newton_direction(
    swaps: Swaps, slope: Floats, model: Model, is_free: Bools, queue_span: tuple[int, int]
) -> tuple[Floats, int]:
    """Minimise the damped quadratic model within its box. Return the step, and how many active sets it took.

    Clamping a step at the bounds would upset the steep stations' balance. So the bounds that hold are
    found by a semismooth Newton method on the dual, whose variables are the changes in arc costs.
    """
    gradient, damping, down, up = model
    size = len(gradient)
    start = np.zeros(size)  # of the next solve, with the active swaps at their bounds
    guess = np.zeros(size)  # the amounts whose arc costs are the dual's iterate
    guess_push = np.zeros(size)
    force = np.empty(size)
    clamped = np.empty(size)
    best = np.zeros(size)
    best_change = first_norm = 0.0
    length = 1.0
    for attempt in range(_ACTIVE_SETS):
        # Minimise over the free swaps, without their bounds.
        start_push = _push(swaps, slope, start)
        norm = 1e-300
        for swap in range(size):
            force[swap] = -gradient[swap] - start_push[swap] - damping[swap] * start[swap]
            norm += is_free[swap] * force[swap] ** 2
        first_norm = norm if attempt == 0 else first_norm
        tolerance = _CG_TOLERANCE * min(math.sqrt(first_norm / norm), 1.0)
        system = build_system(swaps, slope, is_free, damping, queue_span)
        target = solve_system(system, force, tolerance, np.int64(_CG_ITERATIONS))[0]

        # Stop if that step, clamped to the box, keeps half of its gain.
        for swap in range(size):
            target[swap] += start[swap]
            clamped[swap] = min(max(target[swap], down[swap]), up[swap])
        target_push = _push(swaps, slope, target)
        change = _model_change(gradient, clamped, _push(swaps, slope, clamped))
        if change < best_change:
            best = clamped.copy()
            best_change = change
        if change < 0.5 * _model_change(gradient, target, target_push) < 0.0 and length > 0.5:
            return best, attempt + 1

        # Move the dual, and read the next active set from it.
        length = _dual_step_length(model, guess, guess_push, target, target_push) if attempt else 1.0
        for swap in range(size):
            guess[swap] += length * (target[swap] - guess[swap])
            guess_push[swap] += length * (target_push[swap] - guess_push[swap])
            wanted = -(gradient[swap] + guess_push[swap]) / damping[swap]
            is_free[swap] = down[swap] < wanted < up[swap]
            start[swap] = min(max(guess[swap] if is_free[swap] else wanted, down[swap]), up[swap])
    return best, _ACTIVE_SETS + 1


@inner
def _local_model(swaps: Swaps, box: Box, boldness: float) -> tuple[Model, Bools]:
    """Return the model at the present amounts, and which swaps their gradient does not press against a bound."""
    gradient = along_swaps(swaps, box.cost)
    size = len(gradient)
    damping = np.empty(size)
    down = np.empty(size)
    up = np.empty(size)
    is_free = np.empty(size, np.bool_)
    excess = room = 1e-300
    for swap in range(size):
        gradient[swap] += swaps.fixed_min[swap]
        down[swap] = box.low[swap] - box.amount[swap]
        up[swap] = box.high[swap] - box.amount[swap]
        to_go = down[swap] if gradient[swap] > 0.0 else up[swap]
        is_free[swap] = to_go != 0.0
        excess -= gradient[swap] * to_go
        room += abs(to_go)
    # Z'HZ is singular. This damping holds steps along its null space to about the box's size.
    for swap in range(size):
        damping[swap] = excess / (room * boldness * max(up[swap] - down[swap], 1e-100))
    return Model(gradient, damping, down, up), is_free


@inner
def _line_search(swaps: Swaps, box: Box, gradient: Floats, direction: Floats) -> None:
    """Move the box's amounts along a direction, and cut the step by secants until it hardly overshoots."""
    start_rate = 0.0
    for swap in range(len(direction)):
        start_rate += gradient[swap] * direction[swap]
    if not start_rate < 0.0:
        return
    flow_change = onto_arcs(swaps, direction)
    flow = np.empty(len(flow_change))
    length = 1.0
    for _ in range(_LINE_SEARCH_STEPS):
        for arc in range(len(flow)):
            flow[arc] = box.flow[arc] + length * flow_change[arc]
        cost, slope = costs_and_slopes(box.curves, flow)
        rate = start_rate
        for arc in range(len(cost)):
            rate += (cost[arc] - box.cost[arc]) * flow_change[arc]
        if rate <= -_FLAT_ENOUGH * start_rate:
            for arc in range(len(cost)):
                box.flow[arc] = flow[arc]
                box.cost[arc] = cost[arc]
                box.slope[arc] = slope[arc]
            for swap in range(len(direction)):
                box.amount[swap] = _snapped(box, swap, box.amount[swap] + length * direction[swap])
            return
        length *= max(start_rate / (start_rate - rate), _SHORTEST_CUT)


@inner
def _snapped(box: Box, swap: int, amount: float) -> float:
    """Undo rounding at the bounds, so that an emptied route holds exactly nothing."""
    if amount <= box.low[swap] * (1.0 - _ROUNDING):
        return box.low[swap]
    return box.high[swap] if amount >= box.high[swap] * (1.0 - _ROUNDING) else amount


@kernel
def balance(swaps: Swaps, box: Box, queue_span: tuple[int, int], target: float, boldness: float) -> tuple[float, float]:
    """Lower the excess cost within the box towards `target`, in vehicle-minutes.

    Returns the excess at the start, and the boldness for the next call.
    """
    negligible = 0.1 * target / max(len(box.amount), 1)  # the swaps that are skipped leave a tenth of the target
    start_excess = math.nan
    for _ in range(_ROUNDS):
        for _ in range(_SWEEPS):
            excess = _sweep(swaps, box, negligible)
            start_excess = excess if math.isnan(start_excess) else start_excess
            if excess <= target:
                return start_excess, boldness
        model, is_free = _local_model(swaps, box, boldness)
        direction, n_active_sets = _newton_direction(swaps, box.slope, model, is_free, queue_span)
        _line_search(swaps, box, model.gradient, direction)
        if n_active_sets <= _FEW_ACTIVE_SETS:
            boldness = min(_BOLDER * boldness, _MOST_BOLDNESS)
        elif n_active_sets > _ACTIVE_SETS:
            boldness = max(_SHYER * boldness, _LEAST_BOLDNESS)
    return start_excess, boldness
