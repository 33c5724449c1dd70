"""The power flows of very many periods, each of which may fail on its own."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.grid.flow.equations import Parts
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.flow.operation import Operation, operation_at
from pp_cpts.grid.reading.case import GridCase

_NODES_AT_ONCE = 20_000  # in one Jacobian, which bounds the memory


def bulk_operation(
    flow: PowerFlow, load_mw: Floats, unit_power: np.ndarray | None = None, vm_pu: Floats | None = None
) -> Operation:
    """Solve each period with the units, and the voltages that they set, as given. One without a solution is NaN."""
    case = flow.case
    start = flow.flat_start(unit_power, vm_pu)
    with np.errstate(all="ignore"):
        point, voltage, is_solved = flow.fixed_point(load_mw, start)
        is_solved &= _keeps_reactive_limits(case, flow.parts(point))
        for periods in in_blocks(case, np.flatnonzero(~is_solved)):
            _solve_by_newton(case, periods, load_mw, flow.parts(start), flow.parts(point))
        return operation_at(flow, point, load_mw, load_mw, flow.unknowns, voltage if is_solved.all() else None)


def in_blocks(case: GridCase, periods: Ints) -> list[Ints]:
    """Split periods into blocks whose Jacobian is small."""
    size = max(_NODES_AT_ONCE // case.feeder.network.n_nodes, 1)
    return [periods[first : first + size] for first in range(0, len(periods), size)]


def _keeps_reactive_limits(case: GridCase, parts: Parts) -> Bools:
    """Tell, by period, whether no gen's voltage has to give way."""
    gens = case.yielding_units
    if not len(gens):
        return np.ones(case.n_periods, bool)
    low, high, _ = case.unit_band("q_mvar")
    is_within = (low <= parts.q_mvar) & (parts.q_mvar <= high)
    return np.asarray(is_within[:, gens].all(axis=1))


def _solve_by_newton(case: GridCase, periods: Ints, load_mw: Floats, start: Parts, result: Parts) -> None:
    """Solve some periods, and write them into `result`."""
    flow = PowerFlow(case.at(periods))
    unit_power = start.p_mw[periods] + 1j * start.q_mvar[periods]
    point, is_solved = flow.newton(load_mw[periods], flow.start(load_mw[periods], unit_power, start.vm_pu[periods]))
    for whole, found in zip(result, flow.parts(point)):
        whole[periods] = np.where(is_solved[:, None], found, np.nan)
