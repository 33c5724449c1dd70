"""Solving the model for given station loads, and making its answer physically real."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.errors import SolverError
from pp_cpts.grid.case import GridCase
from pp_cpts.grid.model import BranchFlow, Expression, ExtraCosts, Limits
from pp_cpts.grid.solvers import solve

PENALTY_PER_PRICE = 100.0  # a broken limit costs this many times the dearest energy
_INVENTED_TOLERANCE = 1e-5  # per unit and period
_RECOVERY_STEPS = 40
_FIRST_WEIGHT, _WEIGHT_GROWTH, _LAST_WEIGHT = 1.0, 3.0, 1e6
_MOST_REUSED_PARAMETERS = 2000


@dataclass(frozen=True)
class Dispatch:
    """A solution of the model. Arrays are period x node, unit, branch, storage or station."""

    cost: float
    extra_cost: float
    violation_mwh: float
    retail_revenue: float
    relaxed_cost: float  # of the relaxation, before any recovery
    vm_pu: Floats
    dlmp: Floats
    unit_power: np.ndarray
    import_mw: Floats
    loss_mw: Floats
    energy_mwh: Floats
    unserved_mw: Floats
    invented_pu: Floats  # power that the relaxation loses in a branch beyond its real losses
    wasted_pu: Floats  # power that a storage loses by charging and discharging at once

    @property
    def unreal_pu(self) -> Floats:
        """By period."""
        return np.abs(self.invented_pu).sum(axis=1) + self.wasted_pu.sum(axis=1)

    @property
    def inexact_periods(self) -> np.ndarray:
        return self.unreal_pu > _INVENTED_TOLERANCE

    @property
    def is_exact(self) -> bool:
        return not self.inexact_periods.any()


class Opf:
    """One case's problem, compiled once and solved for many loads."""

    def __init__(
        self,
        case: GridCase,
        solver: str,
        limits: Limits,
        extras: ExtraCosts | None = None,
        penalty_per_mwh: float | None = None,
        margin: float = 0.0,
    ) -> None:
        self.case, self._solver = case, solver
        self._load_mw = cp.Parameter((len(case.stations), case.n_periods)) if len(case.stations) else None
        self.model = BranchFlow(case, self._load_mw, limits, margin)
        self._extra_cost = self.model.extra_cost(extras or ExtraCosts())
        self._penalty_per_mwh = penalty_per_mwh or PENALTY_PER_PRICE * case.dearest_price
        self._money_scale = case.price_scale * case.base_mva * case.period_h
        total = self.model.cost + self._extra_cost + self._penalty_per_mwh * self.model.violation_mwh
        self._objective = total / self._money_scale
        self._problem = cp.Problem(cp.Minimize(self._objective), self.model.constraints)

    def relaxed(self, load_mw: Floats, *, reuse: bool = False) -> Dispatch | None:
        """The relaxation's optimum for a period x station load, or None if there is none."""
        if self._load_mw is not None:
            self._load_mw.value = load_mw.T
        reuse = reuse and load_mw.size <= _MOST_REUSED_PARAMETERS
        return self._dispatch() if solve(self._problem, self._solver, reuse=reuse) else None

    def recovered(self, relaxed: Dispatch) -> Dispatch:
        """An exact dispatch near the relaxed one just found, or the last attempt at one.

        This is the penalty convex-concave procedure. The missing half of (15), current <= power^2 /
        voltage, is linearised at the last point and its violation is priced, ever higher until it vanishes.
        """
        dispatch, weight, best = relaxed, _FIRST_WEIGHT, None
        for _ in range(0 if relaxed.is_exact else _RECOVERY_STEPS):
            problem = cp.Problem(cp.Minimize(self._objective + weight * self._inexactness()), self.model.constraints)
            try:
                if not solve(problem, self._solver, reuse=False):
                    break
            except SolverError:
                break
            previous, dispatch = dispatch, replace(self._dispatch(), relaxed_cost=relaxed.cost)
            if dispatch.is_exact:
                settled = previous.is_exact and self._total(previous) - self._total(dispatch) < 1e-7 * self._money_scale
                best = dispatch
                if settled:
                    break
            elif dispatch.unreal_pu.sum() > 0.3 * previous.unreal_pu.sum():
                weight *= _WEIGHT_GROWTH
                if weight > _LAST_WEIGHT:
                    break
        return best or dispatch

    def _total(self, dispatch: Dispatch) -> float:
        return dispatch.cost + dispatch.extra_cost + self._penalty_per_mwh * dispatch.violation_mwh

    def _inexactness(self) -> Expression:
        """A linear upper bound on the invented and wasted power, tight at the last solution."""
        model, bound = self.model, cp.Constant(0.0)
        if len(model.size):
            voltage = model.sending @ model.voltage_sq
            p, q = model.p.value / voltage.value, model.q.value / voltage.value
            tangent = cp.multiply(2 * p, model.p) + cp.multiply(2 * q, model.q) - cp.multiply(p**2 + q**2, voltage)
            bound += cp.sum((np.abs(model.impedance) * model.size**2) @ (model.current_sq - tangent))
        if len(self.case.storage):
            charging = model.charge.value >= model.discharge.value
            against = cp.multiply(charging, model.discharge) + cp.multiply(~charging, model.charge)
            bound += cp.sum(self._round_trip_loss() @ against)
        return bound

    def _round_trip_loss(self) -> Floats:
        efficiency = self.case.storage["efficiency"].to_numpy()
        return 1 / efficiency - efficiency

    def _dispatch(self) -> Dispatch:
        case, model, base = self.case, self.model, self.case.base_mva
        nothing = np.zeros((case.n_periods, 0))
        invented = energy = wasted = nothing
        if len(model.size):
            voltage = np.maximum(model.sending @ model.voltage_sq.value, 1e-12)
            slack = model.current_sq.value - (model.p.value**2 + model.q.value**2) / voltage
            invented = slack.T * np.abs(model.impedance) * model.size**2
        if len(case.storage):
            energy = base * model.energy.value.T
            wasted = np.minimum(model.charge.value, model.discharge.value).T * self._round_trip_loss()
        power = base * (model.unit_p.value + 1j * model.unit_q.value).T
        retail_per_h = (
            case.injections.fixed_retail_per_h.sum() + (case.injections.unit_retail_per_mwh * power.real).sum()
        )
        cost = _value(model.cost)
        return Dispatch(
            cost=cost,
            extra_cost=_value(self._extra_cost),
            violation_mwh=max(_value(model.violation_mwh), 0.0),
            retail_revenue=float(retail_per_h * case.period_h),
            relaxed_cost=cost,
            vm_pu=np.sqrt(np.maximum(model.voltage_sq.value.T, 0)),
            dlmp=-model.active_balance.dual_value.T * case.price_scale,
            unit_power=power,
            import_mw=model.import_mw.value,
            loss_mw=model.loss_mw.value,
            energy_mwh=energy,
            unserved_mw=nothing if model.unserved_mw is None else model.unserved_mw.value.T,
            invented_pu=invented,
            wasted_pu=wasted,
        )


def _value(expression: Any) -> float:
    return float(expression.value)
