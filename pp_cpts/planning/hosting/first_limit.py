"""Where a grid's state, followed along a straight line, first meets a limit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import inlined, kernel

_NO_SLOPE_SQ = 1e-24  # the square of a slope that is only rounding
_NO_RISE = 1e-9  # of a unit's power, by MW of load


class GridState(NamedTuple):
    """All that has a limit in some power flows, each as row x limit.

    Each is nearly linear in a new load, and the complex ones far more so than their magnitudes.
    """

    current: np.ndarray  # at rated ends, as a share of the limit
    voltage: np.ndarray
    unit: Floats  # the units' active and reactive power

    def at(self, rows: Any) -> GridState:
        return GridState._make(part[rows] for part in self)


class Bands(NamedTuple):
    """The limits of the voltages and of the units' power."""

    min_vm_pu: Floats  # by node
    max_vm_pu: Floats
    unit_low: Floats  # row x limit
    unit_high: Floats


@inlined
def _leaves_ring(value: complex, slope: complex, low: float, high: float, shortest: float) -> float:
    """Find the step at which |value + step * slope| passes `low` or `high`, or keep `shortest` if that comes first."""
    size_sq = value.real**2 + value.imag**2
    slope_sq = slope.real**2 + slope.imag**2
    along = value.real * slope.real + value.imag * slope.imag
    if slope_sq < _NO_SLOPE_SQ:
        return shortest
    # The root is spared where the line is still inside at the shortest step.
    if high < np.inf and not size_sq + shortest * (2 * along + shortest * slope_sq) < high**2:
        to_high = (np.sqrt(along**2 + slope_sq * max(high**2 - size_sq, 0.0)) - along) / slope_sq
        shortest = min(shortest, to_high)
    discriminant = along**2 - slope_sq * max(size_sq - low**2, 0.0)
    if low > 0 and along < 0 and discriminant >= 0:
        to_low = (-np.sqrt(discriminant) - along) / slope_sq
        shortest = min(shortest, to_low)
    return shortest


@kernel
def first_limits(base: GridState, other: GridState, load_mw: Floats, rows: Ints, bands: Bands, result: Floats) -> None:
    """Write into `result` the MW of new load at which each of these rows of `base` meets its first limit.

    Each follows the straight line through its row of `other`, the state under `load_mw`. If `load_mw` is empty, `other`
    is one row of slopes by MW that serves all. The result is NaN where `other` has no power flow.
    """
    is_chord = len(load_mw) > 0
    base_weight = 1.0 if is_chord else 0.0
    for position in range(len(rows)):
        row = rows[position]
        other_row = position if is_chord else 0
        per_mw = 1 / load_mw[position] if is_chord else 1.0
        room_mw = np.inf
        for end in range(base.current.shape[1]):
            current = base.current[row, end]
            slope = (other.current[other_row, end] - base_weight * current) * per_mw
            room_mw = _leaves_ring(current, slope, 0.0, 1.0, room_mw)
        for node in range(base.voltage.shape[1]):
            voltage = base.voltage[row, node]
            slope = (other.voltage[other_row, node] - base_weight * voltage) * per_mw
            room_mw = _leaves_ring(voltage, slope, bands.min_vm_pu[node], bands.max_vm_pu[node], room_mw)
        for unit in range(base.unit.shape[1]):
            power = base.unit[row, unit]
            rise = (other.unit[other_row, unit] - base_weight * power) * per_mw
            limit = bands.unit_high[row, unit] if rise > 0 else bands.unit_low[row, unit]
            if abs(rise) > _NO_RISE:
                room_mw = min(room_mw, max((limit - power) / rise, 0.0))
        result[position] = np.nan if np.isnan(other.voltage[other_row, 0].real) else room_mw
