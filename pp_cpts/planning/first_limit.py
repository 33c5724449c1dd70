"""Where a grid's state, followed along a straight line, first meets a limit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.kernels import inlined, kernel


class GridState(NamedTuple):
    """Row x limit. Each is nearly linear in a new load, the complex ones far more so than their magnitudes."""

    current: np.ndarray  # at rated ends, as a share of the limit
    voltage: np.ndarray
    unit: Floats  # the units' active and reactive power

    def at(self, rows: Any) -> GridState:
        return GridState._make(part[rows] for part in self)


class Bands(NamedTuple):
    min_vm_pu: Floats  # by node
    max_vm_pu: Floats
    unit_low: Floats  # row x limit
    unit_high: Floats


@inlined
def _leaves_ring(value: complex, slope: complex, low: float, high: float, best: float) -> float:
    """The step at which the magnitude passes `low` or `high`, if that is shorter than `best`."""
    size_sq, slope_sq = value.real**2 + value.imag**2, slope.real**2 + slope.imag**2
    along = value.real * slope.real + value.imag * slope.imag
    if slope_sq < 1e-24:
        return best
    if high < np.inf and not size_sq + best * (2 * along + best * slope_sq) < high**2:
        best = min(best, (np.sqrt(along**2 + slope_sq * max(high**2 - size_sq, 0.0)) - along) / slope_sq)
    square = along**2 - slope_sq * max(size_sq - low**2, 0.0)
    if low > 0 and along < 0 and square >= 0:
        best = min(best, (-np.sqrt(square) - along) / slope_sq)
    return best


@kernel
def first_limits(base: GridState, other: GridState, load_mw: Floats, rows: Ints, bands: Bands, result: Floats) -> None:
    """In MW, on the line from these rows of `base` through `other` at its loads. Without loads, `other` is a slope."""
    for number in range(len(rows)):
        row, own, scale, held, best = rows[number], 0, 1.0, 0.0, np.inf
        if len(load_mw):
            own, scale, held = number, 1 / load_mw[number], 1.0
        for end in range(base.current.shape[1]):
            value = base.current[row, end]
            best = _leaves_ring(value, (other.current[own, end] - held * value) * scale, 0.0, 1.0, best)
        for node in range(base.voltage.shape[1]):
            value = base.voltage[row, node]
            slope = (other.voltage[own, node] - held * value) * scale
            best = _leaves_ring(value, slope, bands.min_vm_pu[node], bands.max_vm_pu[node], best)
        for unit in range(base.unit.shape[1]):
            rise = (other.unit[own, unit] - held * base.unit[row, unit]) * scale
            limit = bands.unit_high[row, unit] if rise > 0 else bands.unit_low[row, unit]
            if abs(rise) > 1e-9:
                best = min(best, max((limit - base.unit[row, unit]) / rise, 0.0))
        result[number] = np.nan if np.isnan(other.voltage[own, 0].real) else best
