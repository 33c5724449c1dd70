"""The AC optimal power flow by Ipopt, for loops, voltage-dependent loads and an inexact relaxation."""

from __future__ import annotations

import threading
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.budget import passing_on_interrupt
from pp_cpts.core.checks import Floats
from pp_cpts.grid.flow.newton import PowerFlow
from pp_cpts.grid.opf.programme import Expression, Limits, Programme
from pp_cpts.grid.opf.units import ExtraCosts, Units
from pp_cpts.grid.reading.case import VOLTAGE_WEIGHT

_LOCK = threading.Lock()  # neither casadi's symbols nor its linear solver are safe across threads
_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "max_iter": 300,
        "tol": 1e-8,
        "mu_strategy": "adaptive",
        "option_file_name": "",
    },
}


class _Smooth(Programme):
    """In casadi."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits)
        self._variables: list[tuple[Any, Floats, Floats, Floats]] = []
        self._constraints: list[tuple[Any, Floats, Floats]] = []
        self._solution: dict[str, Any] = {}

    def variable(self, low: Floats, high: Floats, start: Floats | float = 0.0) -> Expression:
        self._variables.append((casadi.MX.sym("x", len(low)), low, high, np.clip(start, low, high)))
        return self._variables[-1][0]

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
        if len(rows := np.flatnonzero(np.isfinite(low) | np.isfinite(high))):
            self._constraints.append((self.rows(values, rows), low[rows], high[rows]))

    @property
    def n_constraints(self) -> int:
        return sum(len(low) for _, low, _ in self._constraints)

    def minimise(self, objective: Expression) -> bool:
        variables, *numbers = zip(*self._variables)
        constraints, *bounds = zip(*self._constraints)
        self._x = casadi.vertcat(*variables)
        solver = casadi.nlpsol(
            "opf", "ipopt", {"x": self._x, "f": objective, "g": casadi.vertcat(*constraints)}, _OPTIONS
        )
        self._solution = solver(**dict(zip(("lbx", "ubx", "x0", "lbg", "ubg"), map(np.concatenate, numbers + bounds))))
        return bool(solver.stats()["success"])

    def value(self, values: Expression) -> Floats:
        return casadi.Function("value", [self._x], [values])(self._solution["x"]).full().ravel()

    def duals(self, first: int, count: int) -> Floats:
        return self._solution["lam_g"].full().ravel()[first : first + count]


def optimise(
    flow: PowerFlow, load_mw: Floats, start: Floats, limits: Limits, extras: ExtraCosts, penalty_per_mwh: float
) -> tuple[Floats, Floats] | None:
    """A locally best point and its DLMPs by period and node, or None if Ipopt finds none.

    Where a storage would charge and discharge at once, the lesser way is closed and Ipopt runs again.
    """
    case = flow.case
    direction = np.zeros((case.n_periods, len(case.storage)))
    while True:
        with _LOCK, passing_on_interrupt():
            found = _optimise(flow, load_mw, start, limits, extras, penalty_per_mwh, direction)
        if found is None:
            return None
        start, dlmp, charge, discharge = found
        if not (is_wasteful := case.wastes_energy(charge, discharge) & (direction == 0)).any():
            return start, dlmp
        direction[is_wasteful] = np.where(charge >= discharge, 1, -1)[is_wasteful]


def _optimise(
    flow: PowerFlow,
    load_mw: Floats,
    start: Floats,
    limits: Limits,
    extras: ExtraCosts,
    penalty_per_mwh: float,
    direction: Floats,
) -> tuple[Floats, Floats, Floats, Floats] | None:
    case, programme, first = flow.case, _Smooth(limits), flow.parts(start)
    network, base, times = case.network, case.base_mva, programme.times
    units = Units(programme, case, start=first.p_mw + 1j * first.q_mvar, direction=direction)

    def held_or_within(held: Floats, low: Any, high: Any, guess: Floats) -> Expression:
        return programme.variable(
            np.where(np.isnan(held), low, held), np.where(np.isnan(held), high, held), guess.ravel()
        )

    angle = held_or_within(network.root_angle, -np.inf, np.inf, first.angle)
    # A gen whose voltage has given way at the start stays at its reactive limit.
    held = np.where(np.isclose(first.vm_pu, case.injections.held_vm_pu, 0, 1e-9), first.vm_pu, case.firm_vm_pu)
    vm_pu = held_or_within(held.ravel(), 0.2, 2.0, first.vm_pu)
    is_yielding = np.tile(np.isin(np.arange(first.q_mvar.shape[1]), case.yielding_units), case.n_periods)
    if len(at_limit := np.flatnonzero(is_yielding & np.isnan(held.ravel()[case.unit_node]))):
        programme.within(programme.rows(units.q, at_limit) - first.q_mvar.ravel()[at_limit] / base, 0.0, 0.0)
    programme.softly_within(vm_pu, *case.voltage_band(), VOLTAGE_WEIGHT)
    real, imaginary = vm_pu * casadi.cos(angle), vm_pu * casadi.sin(angle)

    def currents(admittance: Any) -> tuple[Expression, Expression]:
        in_phase = times(admittance.real, real) - times(admittance.imag, imaginary)
        return in_phase, times(admittance.imag, real) + times(admittance.real, imaginary)

    if len(rated := np.flatnonzero(case.is_limiting)):
        ends, (in_phase, across) = network.ends.kept(case.is_limiting), currents(network.end_admittance[rated])
        loading_sq = in_phase**2 + across**2
        if ends.by_power.any():
            loading_sq *= programme.scaled(ends.by_power.astype(float), programme.rows(vm_pu, ends.node) ** 2 - 1) + 1
        programme.softly_within(loading_sq, -np.inf, 1.0, ends.rating / base / 2)

    in_phase, across = currents(network.admittance / base)
    p, q = real * in_phase + imaginary * across, imaginary * in_phase - real * across
    demand, first_balance = case.demand(load_mw) / base, programme.n_constraints
    for leaving, power, part in ((p, units.p, np.real), (q, units.q, np.imag)):
        drawn = times(-case.unit_places, power) + part(demand)
        if network.follows_voltage.any():
            zip_load = times(-case.load_like_places, power) + part(case.zip_demand) / base
            drawn += zip_load * (network.load_factor(vm_pu, part) - 1)
        programme.within(leaving + drawn, 0.0, 0.0)

    loss_mw = base * casadi.sum1(p) - programme.dot(network.shunt.real, vm_pu**2)
    total = (
        units.net_cost
        + units.extra_cost(extras, loss_mw)
        + penalty_per_mwh * base * case.period_h * programme.violation
    )
    if not programme.minimise(total / case.money_scale):
        return None
    point = programme.value(casadi.vertcat(angle, vm_pu, base * units.p, base * units.q))
    dlmp = case.price_scale * programme.duals(first_balance, network.n_nodes)
    charge, discharge = (
        direction if way is None else programme.value(way).reshape(direction.shape)
        for way in (units.charge, units.discharge)
    )
    return point, dlmp.reshape(first.vm_pu.shape), charge, discharge
