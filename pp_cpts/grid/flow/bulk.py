"""The power flows of very many periods, each of which may fail on its own."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.newton import Operation, Parts, PowerFlow
from pp_cpts.grid.reading.case import GridCase

_NODES_AT_ONCE = 20_000  # in Newton's method


def bulk_operation(
    flow: PowerFlow, load_mw: Floats, unit_power: np.ndarray | None = None, vm_pu: Floats | None = None
) -> Operation:
    """With the units and the voltages that they set as given. A period without a solution is NaN."""
    case, start = flow.case, flow.flat_start(unit_power, vm_pu)
    with np.errstate(all="ignore"):
        point, voltage, solved = flow.fixed_point(load_mw, start)
        if len(units := case.yielding_units):
            (low, high, _), q_mvar = case.unit_band("q_mvar"), flow.parts(point).q_mvar
            solved &= ((low <= q_mvar) & (q_mvar <= high))[:, units].all(axis=1)
        left, size = np.flatnonzero(~solved), max(_NODES_AT_ONCE // case.feeder.network.n_nodes, 1)
        for first in range(0, len(left), size):
            _by_newton(case, left[first : first + size], load_mw, flow.parts(start), flow.parts(point))
        return flow.operation(point, load_mw, load_mw, flow.unknowns, None if len(left) else voltage)


def _by_newton(case: GridCase, periods: Ints, load_mw: Floats, start: Parts, found: Parts) -> None:
    flow, power = PowerFlow(case.at(periods)), start.p_mw[periods] + 1j * start.q_mvar[periods]
    point, solved = flow.newton(load_mw[periods], flow.start(load_mw[periods], power, start.vm_pu[periods]))
    for own, part in zip(found, flow.parts(point)):
        own[periods] = np.where(solved[:, None], part, np.nan)
