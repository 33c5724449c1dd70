"""The cheapest real dispatch for given station loads.

The relaxation gives a bound and a first dispatch. Where a power flow reproduces that, it is the optimum.
Elsewhere Ipopt goes on from it, unless nothing can be dispatched and the power flow is all there is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InfeasibleError, SolverError
from pp_cpts.grid.flow.newton import Operation, PowerFlow, excess_mwh
from pp_cpts.grid.opf.branch_flow import BranchFlow
from pp_cpts.grid.opf.linearised import Linearised, LocalModel
from pp_cpts.grid.opf.programme import Conic, Limits
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.grid.opf.units import ExtraCosts
from pp_cpts.grid.reading.case import GridCase

PENALTY_PER_PRICE = 100.0  # a broken limit costs this many times the dearest energy
_SAME_VM_PU, _SAME_POWER = 2e-6, 1e-5  # the latter of the base power


class Relaxed(NamedTuple):
    """The relaxation's optimum. Arrays are period x node, unit or branch."""

    limits: Limits
    net_cost: float
    vm_pu: Floats
    unit_power: np.ndarray
    dlmp: Floats
    invented_pu: Floats  # power that it loses in a branch beyond the real losses
    is_wasteful: bool  # whether a storage charges and discharges at once


@dataclass(frozen=True)
class Dispatch:
    operation: Operation
    dlmp: Floats  # period x node
    relaxed: Relaxed | None  # None if the conic solver gave no answer
    doubt: str = ""


class Opf:
    """One case's optimal power flow."""

    redispatch_steps = 4  # on the linearised power flow, where a limit is broken

    def __init__(self, flow: PowerFlow, solver: str, extras: ExtraCosts) -> None:
        self.case, self.solver, self.extras, self.flow = flow.case, solver, extras, flow
        per_mw = (extras.peak_cost_per_mw + 2 * extras.ramp_cost_per_mw) / self.case.period_h
        dearest = self.case.dearest_price + float(np.abs(extras.import_cost_per_mwh).max())
        self.penalty_per_mwh = PENALTY_PER_PRICE * dearest + 10 * per_mw

    def operation(self, load_mw: Floats, near: Operation | None = None) -> Operation:
        """The best dispatch's power flow."""
        return self.dispatch(load_mw).operation

    def dispatch(self, load_mw: Floats) -> Dispatch:
        """Limits are broken only where they must be."""
        relaxed, doubt = None, ""
        try:
            relaxed = self._relaxed(load_mw)
        except SolverError as error:
            doubt = f"There is no cost_bound, since {error}"
        start = self.flow.start(load_mw, *([] if relaxed is None else [relaxed.unit_power, relaxed.vm_pu]))
        operation = self.flow.solve(load_mw, start)
        if operation is not None and relaxed is not None and self._reproduces(operation, relaxed):
            return Dispatch(operation, relaxed.dlmp, relaxed)
        if relaxed is None or relaxed.limits < Limits.SHEDDING:
            best, failure = self._ac_optimum(load_mw, start, operation, relaxed)
            if best is not None:
                return replace(best, doubt=doubt)
            doubt += failure
        if operation is None:
            raise _no_dispatch()
        return Dispatch(operation, self._prices(operation), relaxed, doubt.strip())

    def _ac_optimum(
        self, load_mw: Floats, start: Floats, operation: Operation | None, relaxed: Relaxed | None
    ) -> tuple[Dispatch | None, str]:
        """Or else a sentence on why there is none."""
        from pp_cpts.grid.opf.nonlinear import optimise  # most runs never need casadi

        is_near = self.case.network.is_radial or len(self.case.yielding_units)
        if operation is not None and np.array_equal(operation.served_mw, load_mw) and is_near:
            start = operation.point
        for limits in [Limits.HARD, Limits.SOFT][0 if relaxed is None else relaxed.limits :]:
            found = optimise(self.flow, load_mw, start, limits, self.extras, self.penalty_per_mwh)
            if found is not None and (best := self.flow.solve(load_mw, found[0])) is not None:
                return Dispatch(best, found[1], relaxed), ""
        return None, " Ipopt found no optimal AC dispatch, so this one may cost more than it must."

    def _relaxed(self, load_mw: Floats) -> Relaxed:
        """Under the strictest limits that it can keep."""
        for limits in Limits:
            model = BranchFlow(self.case, load_mw, limits)
            total = model.units.net_cost + model.units.extra_cost(self.extras, model.loss_mw)
            try:
                if solve(self._problem(model.programme, total), self.solver):
                    return _read(model)
            except SolverError:
                # A problem at the very edge of feasibility may stall the solver; the next, softer one will not.
                if limits == Limits.SHEDDING:
                    raise
        raise _no_dispatch()

    def _problem(self, programme: Conic, total: cp.Expression) -> cp.Problem:
        penalty = self.penalty_per_mwh * self.case.base_mva * self.case.period_h * programme.violation
        return cp.Problem(cp.Minimize((total + penalty) / self.case.money_scale), programme.constraints)

    def _reproduces(self, operation: Operation, relaxed: Relaxed) -> bool:
        network = self.case.network
        return bool(
            network.is_radial
            and not (network.follows_voltage.any() or network.ends.by_power.any() or relaxed.is_wasteful)
            and np.abs(operation.vm_pu - relaxed.vm_pu).max() <= _SAME_VM_PU
            and np.abs(operation.unit_power - relaxed.unit_power).max() <= _SAME_POWER * self.case.base_mva
        )

    def _prices(self, operation: Operation) -> Floats:
        """The DLMPs of an operation whose controls stay as they are."""
        programme, linear = Conic(Limits.SOFT), Linearised(self.flow, operation)
        model = LocalModel(programme, linear, None, np.zeros(0), 1e-6, self.extras, 0.0)
        if not solve(self._problem(programme, model.net_cost + model.extra_cost), self.solver):
            raise _no_dispatch()
        return model.node_prices() * self.case.money_scale / self.case.period_h

    def holds_penalty(self, dispatch: Dispatch) -> np.ndarray:
        """By period: whether a limit is broken, if only by a hair, so that its penalty enters the DLMPs."""
        is_soft = dispatch.relaxed is None or dispatch.relaxed.limits > Limits.HARD
        return excess_mwh(self.case, dispatch.operation) > (1e-8 if is_soft else 1e-5) * self.case.base_mva


class NothingToDispatch(Opf):
    """The power flow is all there is. Only the bound and the DLMPs need more."""

    redispatch_steps = 0

    def operation(self, load_mw: Floats, near: Operation | None = None) -> Operation:
        found = self.flow.solve(load_mw, self.flow.start(load_mw) if near is None else near.point)
        return found or super().operation(load_mw)

    def _ac_optimum(self, *guesses: object) -> tuple[None, str]:
        return None, ""


def opf_of(case: GridCase, solver: str, extras: ExtraCosts | None = None) -> Opf:
    flow = PowerFlow(case)
    return (Opf if flow.controls.size else NothingToDispatch)(flow, solver, extras or ExtraCosts())


def _read(model: BranchFlow) -> Relaxed:
    case, units = model.case, model.units

    def by_period(values: Floats) -> Floats:
        return values.reshape(case.n_periods, -1)

    invented = np.zeros(0)
    if len(model.size):
        voltage = np.maximum(model.sending @ model.voltage_sq.value, 1e-12)
        slack = model.current_sq.value - (model.p.value**2 + model.q.value**2) / voltage
        invented = slack * np.abs(model.impedance) * model.size**2
    return Relaxed(
        model.programme.limits,
        float(units.net_cost.value),
        by_period(np.sqrt(np.maximum(model.voltage_sq.value, 0))),
        by_period(case.base_mva * (units.p.value + 1j * units.q.value)),
        by_period(-model.active_balance.dual_value * case.price_scale),
        by_period(invented),
        units.charge is not None
        and bool(case.wastes_energy(by_period(units.charge.value), by_period(units.discharge.value)).any()),
    )


def _no_dispatch() -> InfeasibleError:
    return InfeasibleError(
        "No dispatch exists even with soft limits and no charging: either the other loads collapse the voltage, "
        "or a unit's own limits, ramps and stored energy contradict each other. Check that pp.runpp(net) "
        "converges, then those limits.",
        fails_without_charging=True,
    )
