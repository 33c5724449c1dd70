"""The AC optimal power flow by Ipopt, for loops, voltage-dependent loads and an inexact relaxation.

The voltages are in polar form. Ipopt is an interior-point method, and finds a local optimum.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.budget import passing_on_interrupt
from pp_cpts.core.checks import Floats
from pp_cpts.grid.flow.equations import FlowEquations, Parts
from pp_cpts.grid.opf.programme import Expression, Limits, Programme
from pp_cpts.grid.opf.units import ExtraCosts, Units
from pp_cpts.grid.reading.case import VOLTAGE_WEIGHT, GridCase
from pp_cpts.grid.reading.network import Component

_LOCK = threading.Lock()  # neither casadi's symbols nor its linear solver are safe across threads
_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",  # no banner
        "max_iter": 300,
        "tol": 1e-8,
        "mu_strategy": "adaptive",
        "option_file_name": "",
    },
}
# No voltage leaves this band, even where its limits are soft.
_LOWEST_VM_PU = 0.2
_HIGHEST_VM_PU = 2.0
_SAME_VM_PU = 1e-9


class AcOptimum(NamedTuple):
    """A locally best point of the power flow. The other arrays are period x node or storage."""

    point: Floats
    dlmp: Floats
    charge_pu: Floats
    discharge_pu: Floats


def optimise(
    flow: FlowEquations, load_mw: Floats, start: Floats, limits: Limits, extras: ExtraCosts, penalty_per_mwh: float
) -> AcOptimum | None:
    """Find a locally best dispatch, or return None if Ipopt finds none.

    Where a storage would charge and discharge at once, the lesser way is closed and Ipopt runs again.
    """
    case = flow.case
    direction = np.zeros((case.n_periods, len(case.storage)))
    while True:
        with _LOCK, passing_on_interrupt():
            found = _AcModel(case, load_mw, flow.parts(start), limits, direction).solve(extras, penalty_per_mwh)
        if found is None:
            return None
        is_wasteful = case.wastes_energy(found.charge_pu, found.discharge_pu) & (direction == 0)
        if not is_wasteful.any():
            return found
        direction[is_wasteful] = np.where(found.charge_pu >= found.discharge_pu, 1, -1)[is_wasteful]
        start = found.point


class _AcModel:
    """The AC power flow and the limits of one case, as constraints."""

    def __init__(self, case: GridCase, load_mw: Floats, start: Parts, limits: Limits, direction: Floats) -> None:
        self._case = case
        self._programme = programme = _Smooth(limits)
        self._units = Units(programme, case, start=start.unit_power, direction=direction)
        self._angle = self._held_or_within(case.network.root_angle, -np.inf, np.inf, start.angle)
        self._vm_pu = self._voltage_magnitudes(start)
        self._real = self._vm_pu * casadi.cos(self._angle)
        self._imaginary = self._vm_pu * casadi.sin(self._angle)
        self._limit_loadings()

        real_current, imaginary_current = self._currents(case.network.admittance / case.base_mva)
        leaving_p = self._real * real_current + self._imaginary * imaginary_current
        leaving_q = self._imaginary * real_current - self._real * imaginary_current
        demand = case.demand(load_mw) / case.base_mva
        self._first_balance = programme.n_constraints
        self._balance(leaving_p, self._units.p, demand, np.real)
        self._balance(leaving_q, self._units.q, demand, np.imag)
        self._loss_mw = case.base_mva * casadi.sum1(leaving_p) - programme.dot(case.network.shunt.real, self._vm_pu**2)

    def solve(self, extras: ExtraCosts, penalty_per_mwh: float) -> AcOptimum | None:
        case = self._case
        programme = self._programme
        units = self._units
        penalty = penalty_per_mwh * case.base_mva * case.period_h * programme.violation
        cost = units.net_cost + units.extra_cost(extras, self._loss_mw) + penalty
        if not programme.minimise(cost / case.money_scale):
            return None

        def by_storage(power: Expression) -> Floats:
            values = programme.value(power) if len(case.storage) else np.zeros(0)
            return values.reshape(case.n_periods, len(case.storage))

        point = casadi.vertcat(self._angle, self._vm_pu, case.base_mva * units.p, case.base_mva * units.q)
        dlmp = case.price_scale * programme.duals(self._first_balance, case.network.n_nodes)
        return AcOptimum(
            point=programme.value(point),
            dlmp=dlmp.reshape(case.n_periods, -1),
            charge_pu=by_storage(units.charge),
            discharge_pu=by_storage(units.discharge),
        )

    def _held_or_within(self, held: Floats, low: float, high: float, start: Floats) -> Expression:
        """Add a variable by node, which is fixed wherever `held` is not NaN."""
        is_free = np.isnan(held)
        return self._programme.variable(np.where(is_free, low, held), np.where(is_free, high, held), start.ravel())

    def _voltage_magnitudes(self, start: Parts) -> Expression:
        """Add the voltages with their limits. A gen whose voltage has given way at the start keeps its Mvar instead."""
        case = self._case
        programme = self._programme
        is_still_held = np.isclose(start.vm_pu, case.injections.held_vm_pu, rtol=0, atol=_SAME_VM_PU)
        held_pu = np.where(is_still_held, start.vm_pu, case.firm_vm_pu).ravel()
        vm_pu = self._held_or_within(held_pu, _LOWEST_VM_PU, _HIGHEST_VM_PU, start.vm_pu)
        may_yield = np.tile(np.isin(np.arange(len(case.injections.units)), case.yielding_units), case.n_periods)
        at_limit = np.flatnonzero(may_yield & np.isnan(held_pu[case.unit_node]))
        if len(at_limit):
            limit_pu = start.q_mvar.ravel()[at_limit] / case.base_mva
            programme.within(programme.rows(self._units.q, at_limit) - limit_pu, 0.0, 0.0)
        programme.softly_within(vm_pu, *case.voltage_band(), VOLTAGE_WEIGHT)
        return vm_pu

    def _currents(self, admittance: sparse.csr_array) -> tuple[Expression, Expression]:
        """Return the real and imaginary parts of an admittance matrix times the voltages."""
        times = self._programme.times
        real = times(admittance.real, self._real) - times(admittance.imag, self._imaginary)
        imaginary = times(admittance.imag, self._real) + times(admittance.real, self._imaginary)
        return real, imaginary

    def _limit_loadings(self) -> None:
        case = self._case
        programme = self._programme
        if not case.is_limiting.any():
            return
        ends = case.network.ends.kept(case.is_limiting)
        real, imaginary = self._currents(case.network.end_admittance[np.flatnonzero(case.is_limiting)])
        loading_sq = real**2 + imaginary**2
        if ends.by_power.any():
            voltage_sq = programme.rows(self._vm_pu, ends.node) ** 2
            loading_sq *= programme.scaled(ends.by_power.astype(float), voltage_sq - 1) + 1
        programme.softly_within(loading_sq, -np.inf, 1.0, ends.rating / case.base_mva / 2)

    def _balance(self, leaving: Expression, unit_power: Expression, demand: np.ndarray, part: Component) -> None:
        """Balance each node's active or reactive power."""
        case = self._case
        times = self._programme.times
        drawn = times(-case.unit_places, unit_power) + part(demand)
        if case.network.follows_voltage.any():
            zip_load = times(-case.load_like_places, unit_power) + part(case.zip_demand) / case.base_mva
            drawn += zip_load * (case.network.load_factor(self._vm_pu, part) - 1)
        self._programme.within(leaving + drawn, 0.0, 0.0)


class _Smooth(Programme):
    """A nonlinear programme in casadi, solved by Ipopt."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self._variables: list[tuple[Expression, Floats, Floats, Floats]] = []  # with low, high and start
        self._constraints: list[tuple[Expression, Floats, Floats]] = []  # with low and high
        self._solution: dict[str, Any] = {}

    def variable(self, low: Floats, high: Floats, start: Floats | float = 0.0) -> Expression:
        symbol = casadi.MX.sym("x", len(low))
        self._variables.append((symbol, low, high, np.clip(start, low, high)))
        return symbol

    def times(self, matrix: Any, values: Expression) -> Expression:
        matrix = sparse.csc_matrix(matrix, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return casadi.densify(casadi.mtimes(casadi.DM(matrix), values))

    def dot(self, weight: Floats, values: Expression) -> Expression:
        return self.times(weight[None], values)

    def sum_of_squares(self, weight: Floats, values: Expression) -> Expression:
        rows = np.flatnonzero(weight)
        return self.dot(weight[rows], self.rows(values, rows) ** 2)

    def _bound(self, values: Expression, low: Floats, high: Floats) -> None:
        rows = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        if len(rows):
            self._constraints.append((self.rows(values, rows), low[rows], high[rows]))

    @property
    def n_constraints(self) -> int:
        return sum(len(low) for _, low, _ in self._constraints)

    def minimise(self, objective: Expression) -> bool:
        """Run Ipopt, and tell whether it succeeded."""
        symbols, low, high, start = zip(*self._variables)
        constraints, constraint_low, constraint_high = zip(*self._constraints)
        self._symbols = casadi.vertcat(*symbols)
        problem = {"x": self._symbols, "f": objective, "g": casadi.vertcat(*constraints)}
        solver = casadi.nlpsol("opf", "ipopt", problem, _OPTIONS)
        self._solution = solver(
            x0=np.concatenate(start),
            lbx=np.concatenate(low),
            ubx=np.concatenate(high),
            lbg=np.concatenate(constraint_low),
            ubg=np.concatenate(constraint_high),
        )
        return bool(solver.stats()["success"])

    def value(self, values: Expression) -> Floats:
        """Evaluate an expression at the solution."""
        return casadi.Function("value", [self._symbols], [values])(self._solution["x"]).full().ravel()

    def duals(self, first: int, count: int) -> Floats:
        """Return the Lagrange multipliers of `count` constraints in a row."""
        return self._solution["lam_g"].full().ravel()[first : first + count]
