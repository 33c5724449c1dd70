"""The cheapest real dispatch for given station loads, and its distribution locational marginal prices (DLMPs).

The conic relaxation gives a lower bound and a first dispatch. Where a power flow reproduces that, it is the optimum.
Elsewhere Ipopt goes on from it. Where nothing can be dispatched, the power flow is the only answer, and neither is
needed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.errors import InfeasibleError, SolverError
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.flow.operation import Operation, excess_mwh
from pp_cpts.grid.opf.adjoint import Penalty, adjoint_prices
from pp_cpts.grid.opf.branch_flow import BranchFlow
from pp_cpts.grid.opf.linearised import Linearised, LocalModel
from pp_cpts.grid.opf.programme import Conic, Limits
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.grid.opf.units import ExtraCosts
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.injections import RAMPS

PENALTY_PER_PRICE = 100.0  # a broken limit costs this many times the dearest energy
_PENALTY_PER_PEAK_COST = 10  # and this many times what a MW can save in the costs of peak and ramps
# A power flow reproduces the relaxation if they agree this well.
_SAME_VM_PU = 2e-6
_SAME_POWER = 1e-5  # of the base power
# From this excess on, in hours at the base power, a period's limits count as broken. Where the relaxation has kept
# them, a smaller one is only the solver's inaccuracy.
_BROKEN_H = 1e-8
_BROKEN_DESPITE_RELAXATION_H = 1e-5
_FROZEN_REACH = 1e-6  # of a control's range
_LEAST_VOLTAGE_SQ = 1e-12


class Relaxed(NamedTuple):
    """The relaxation's optimum. Arrays are period x node, unit or branch."""

    limits: Limits  # the strictest that it can keep
    net_cost: float
    vm_pu: Floats
    unit_power: np.ndarray
    dlmp: Floats
    invented_pu: Floats  # power that it loses in a branch beyond the real losses
    is_wasteful: bool  # whether a storage charges and discharges at once


class ExactBound:
    """What stands in for `Relaxed` where nothing can be dispatched, so that the cost is its own bound.

    Only the explanation of a broken limit asks whether the relaxation could keep it, and only then is that solved.
    """

    def __init__(self, opf: Opf, operation: Operation) -> None:
        self._opf = opf
        self._operation = operation
        self.net_cost = operation.cost - operation.retail_revenue

    @property
    def limits(self) -> Limits:
        is_broken = _is_broken(self._opf.case, self._operation).any()
        return Limits.SOFT if is_broken and self._within_limits is None else Limits.HARD

    @property
    def invented_pu(self) -> Floats:
        assert self._within_limits is not None
        return self._within_limits.invented_pu

    @cached_property
    def _within_limits(self) -> Relaxed | None:
        """The relaxation's optimum under hard limits, or None if it has none."""
        opf = self._opf
        load_mw = self._operation.load_mw
        # The worst period alone is far quicker to solve, and mostly settles the question.
        worst = np.array([excess_mwh(opf.case, self._operation).argmax()])
        try:
            if opf_of(opf.case.at(worst), opf.solver).relaxed_under(Limits.HARD, load_mw[worst]) is None:
                return None
            return opf.relaxed_under(Limits.HARD, load_mw)
        except SolverError:
            return None


@dataclass(frozen=True)
class Dispatch:
    """The best operation that was found, with its prices and a bound on its cost."""

    operation: Operation
    dlmp: Floats  # period x node
    relaxed: Relaxed | ExactBound | None  # None if the conic solver gave no answer
    doubt: str = ""


class Opf:
    """One case's optimal power flow."""

    redispatch_steps = 4  # on the linearised power flow, where a limit is broken

    def __init__(self, flow: PowerFlow, solver: str, extras: ExtraCosts) -> None:
        self.flow = flow
        self.case = flow.case
        self.solver = solver
        self.extras = extras
        dearest_per_mwh = self.case.dearest_price + float(np.abs(extras.import_cost_per_mwh).max())
        peak_per_mwh = (extras.peak_cost_per_mw + 2 * extras.ramp_cost_per_mw) / self.case.period_h
        self.penalty_per_mwh = PENALTY_PER_PRICE * dearest_per_mwh + _PENALTY_PER_PEAK_COST * peak_per_mwh

    def operation(self, load_mw: Floats, near: Operation | None = None) -> Operation:
        """Return the best dispatch's power flow. `near` is that of a similar load, and may save time."""
        return self.dispatch(load_mw).operation

    def dispatch(self, load_mw: Floats) -> Dispatch:
        """Find the cheapest dispatch, which breaks limits only where it must."""
        doubt = ""
        try:
            relaxed = self._relaxed(load_mw)
        except SolverError as error:
            relaxed = None
            doubt = f"There is no cost_bound, since {error}"
        if relaxed is None:
            start = self.flow.start(load_mw)
        else:
            start = self.flow.start(load_mw, relaxed.unit_power, relaxed.vm_pu)
        operation = self.flow.solve(load_mw, start)
        if operation is not None and relaxed is not None and self._reproduces(operation, relaxed):
            return Dispatch(operation, relaxed.dlmp, relaxed)

        strictest = Limits.HARD if relaxed is None else relaxed.limits
        if self.flow.controls.size and strictest < Limits.SHEDDING:
            optimum = self._ac_optimum(load_mw, self._ipopt_start(start, operation), strictest)
            if optimum is not None:
                return Dispatch(*optimum, relaxed, doubt)
            doubt += " Ipopt found no optimal AC dispatch, so this one may cost more than it must."
        if operation is None:
            raise _no_dispatch()
        return Dispatch(operation, self._prices_at(operation), relaxed, doubt.strip())

    def holds_penalty(self, dispatch: Dispatch) -> Bools:
        """Tell, by period, whether a limit is broken, if only by a hair, so that its penalty enters the DLMPs."""
        was_kept = isinstance(dispatch.relaxed, Relaxed) and dispatch.relaxed.limits == Limits.HARD
        return _is_broken(self.case, dispatch.operation, _BROKEN_DESPITE_RELAXATION_H if was_kept else _BROKEN_H)

    def relaxed_under(self, limits: Limits, load_mw: Floats) -> Relaxed | None:
        """Solve the relaxation. Returns None if it is infeasible."""
        model = BranchFlow(self.case, load_mw, limits)
        cost = model.units.net_cost + model.units.extra_cost(self.extras, model.loss_mw)
        return _read_optimum(model) if self._minimise(model.programme, cost) else None

    def _relaxed(self, load_mw: Floats) -> Relaxed:
        """Solve the relaxation under the strictest limits that it can keep."""
        for limits in Limits:
            try:
                relaxed = self.relaxed_under(limits, load_mw)
            except SolverError:
                # A problem at the very edge of feasibility may stall the solver; the next, softer one will not.
                if limits == Limits.SHEDDING:
                    raise
                continue
            if relaxed is not None:
                return relaxed
        raise _no_dispatch()

    def _minimise(self, programme: Conic, cost: cp.Expression) -> bool:
        """Minimise a cost plus the penalty on broken limits, and tell whether that is feasible."""
        penalty = self.penalty_per_mwh * self.case.base_mva * self.case.period_h * programme.violation
        objective = cp.Minimize((cost + penalty) / self.case.money_scale)
        return solve(cp.Problem(objective, programme.constraints), self.solver)

    @property
    def _fits_relaxation(self) -> bool:
        """Whether the relaxation's equations are the power flow's wherever its cones are tight."""
        network = self.case.feeder.network
        return bool(network.is_radial and not network.follows_voltage.any() and not network.ends.by_power.any())

    def _reproduces(self, operation: Operation, relaxed: Relaxed) -> bool:
        return bool(
            self._fits_relaxation
            and not relaxed.is_wasteful
            and np.abs(operation.vm_pu - relaxed.vm_pu).max() <= _SAME_VM_PU
            and np.abs(operation.unit_power - relaxed.unit_power).max() <= _SAME_POWER * self.case.base_mva
        )

    def _ipopt_start(self, relaxed_start: Floats, operation: Operation | None) -> Floats:
        """Prefer the power flow of the relaxation's dispatch, but not around loops, where it may be far off.

        Only that power flow tells which gens' voltages have given way, so with such gens it is always taken.
        """
        is_whole = operation is not None and np.array_equal(operation.served_mw, operation.load_mw)
        if operation and is_whole and (self.case.feeder.network.is_radial or len(self.case.yielding_units)):
            return operation.point
        return relaxed_start

    def _ac_optimum(self, load_mw: Floats, start: Floats, strictest: Limits) -> tuple[Operation, Floats] | None:
        """Return Ipopt's operation and DLMPs, or None if it finds none."""
        from pp_cpts.grid.opf.nonlinear import optimise  # most runs never need casadi

        for limits in [Limits.HARD, Limits.SOFT][strictest:]:
            found = optimise(self.flow, load_mw, start, limits, self.extras, self.penalty_per_mwh)
            if found is None:
                continue
            operation = self.flow.solve(load_mw, found.point)
            if operation is not None:
                return operation, found.dlmp
        return None

    def _prices_at(self, operation: Operation) -> Floats:
        """Return the DLMPs of an operation whose controls stay as they are."""
        programme = Conic(Limits.SOFT)
        model = LocalModel(
            programme,
            Linearised(self.flow, operation),
            change_mw=None,
            reach_mw=np.zeros(0),
            reach=_FROZEN_REACH,
            extras=self.extras,
            margin=0.0,
        )
        if not self._minimise(programme, model.net_cost + model.extra_cost):
            raise _no_dispatch()
        return model.node_prices() * self.case.money_scale / self.case.period_h


class NothingToDispatch(Opf):
    """The OPF of a case without controls: its power flow, and that flow's derivatives as DLMPs."""

    redispatch_steps = 0

    def operation(self, load_mw: Floats, near: Operation | None = None) -> Operation:
        start = self.flow.start(load_mw) if near is None else near.point
        return self.flow.solve(load_mw, start) or super().dispatch(load_mw).operation

    def dispatch(self, load_mw: Floats) -> Dispatch:
        operation = None if self._may_contradict_itself else self._whole_operation(load_mw)
        if operation is None:  # the relaxation gives a better start, or proves that there is no dispatch
            return super().dispatch(load_mw)
        is_broken = _is_broken(self.case, operation)
        penalty = Penalty(np.where(is_broken, self.penalty_per_mwh, 0.0), is_on_squares=self._fits_relaxation)
        dlmp = adjoint_prices(self.flow, operation, self.extras, penalty)
        return Dispatch(operation, dlmp, ExactBound(self, operation))

    @property
    def _may_contradict_itself(self) -> bool:
        """Whether a unit of fixed power has hard limits on its energy or ramps, which no power flow checks."""
        units = self.case.injections.units
        return bool(len(self.case.storage) or np.isfinite(units.loc[~units["source"], list(RAMPS)]).any(axis=None))

    def _whole_operation(self, load_mw: Floats) -> Operation | None:
        """Return the power flow of the whole load, or None if a period has none."""
        if len(self.case.yielding_units):  # only `solve` records which voltages have given way
            operation = self.flow.solve(load_mw, self.flow.start(load_mw))
            return operation if operation and np.array_equal(operation.served_mw, load_mw) else None
        operation = bulk_operation(self.flow, load_mw)
        return None if np.isnan(operation.vm_pu).any() else operation


def opf_of(case: GridCase, solver: str, extras: ExtraCosts | None = None) -> Opf:
    kind = Opf if case.roles.has_controls else NothingToDispatch
    return kind(PowerFlow(case), solver, extras or ExtraCosts())


def _is_broken(case: GridCase, operation: Operation, threshold_h: float = _BROKEN_H) -> Bools:
    return excess_mwh(case, operation) > threshold_h * case.base_mva


def _read_optimum(model: BranchFlow) -> Relaxed:
    case = model.case
    units = model.units

    def by_period(values: Floats) -> Floats:
        return values.reshape(case.n_periods, -1)

    invented_pu = np.zeros(0)
    if len(model.size):
        voltage_sq = np.maximum(model.sending @ model.voltage_sq.value, _LEAST_VOLTAGE_SQ)
        cone_slack = model.current_sq.value - (model.p.value**2 + model.q.value**2) / voltage_sq
        invented_pu = cone_slack * np.abs(model.impedance) * model.size**2
    is_wasteful = False
    if len(case.storage):
        is_wasteful = bool(case.wastes_energy(by_period(units.charge.value), by_period(units.discharge.value)).any())
    return Relaxed(
        limits=model.programme.limits,
        net_cost=float(units.net_cost.value),
        vm_pu=by_period(np.sqrt(np.maximum(model.voltage_sq.value, 0))),
        unit_power=by_period(case.base_mva * (units.p.value + 1j * units.q.value)),
        dlmp=by_period(-model.active_balance.dual_value * case.price_scale),
        invented_pu=by_period(invented_pu),
        is_wasteful=is_wasteful,
    )


def _no_dispatch() -> InfeasibleError:
    return InfeasibleError(
        "No dispatch exists even with soft limits and no charging: either the other loads collapse the voltage, "
        "or a unit's own limits, ramps and stored energy contradict each other. Check that pp.runpp(net) "
        "converges, then those limits.",
        fails_without_charging=True,
    )
