"""Solving the AC power flow of all periods at once.

The fixed-point iteration is tried first, since it is far quicker. Where it fails, a damped Newton-Raphson method
takes over. Where that fails too, bisection finds the share of the stations' load that has a power flow.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.grid.flow.equations import FlowEquations, Parts
from pp_cpts.grid.flow.fixed_point import FixedPoint
from pp_cpts.grid.flow.operation import Operation, excess_mwh, operation_at

__all__ = ["Operation", "PowerFlow", "excess_mwh"]

_LEAST_START_PU = 0.5
# A weak or meshed net has several solutions, and only Newton's method keeps to the one near its start. So the fixed
# point counts only if it lies this close to the start.
_MOST_RISE_PU = 0.15
_MOST_DROP_PU = 0.35

# Newton's method judges a step by its largest entry, in radians or pu.
_NEWTON_STEPS = 25
_POWER_WEIGHT = 1e-3  # what a unit's step by the base power counts as
_LONGEST_STEP = 0.3
_FAILED_STEP = 1e6  # what a step of NaN counts as
_SOLVED_STEP = 1e-8
_FINAL_STEP = 1e-11  # a solved flow goes on to this, unless rounding stalls it
_STALLED_RATIO = 0.5  # of a step to the one before
_REUSE_RATIO = 0.1  # the factorisation is kept while the steps shrink this fast
_REUSE_STEP = 0.02  # and are this short
_LEAST_VM_PU = 0.05

_BISECTIONS = 12
_UNLIMITED_MVAR = 1e9  # in place of infinity, which a matrix product would turn into NaN
_ROUNDING_MVAR = 1e-9


class PowerFlow(FlowEquations):
    """The power flow of a case, for any period x station load and any values of the controls."""

    def start(self, load_mw: Floats, unit_power: np.ndarray | None = None, vm_pu: Floats | None = None) -> Floats:
        """Return a point from which Newton's method can begin: a flat start with the angles of a DC power flow."""
        case = self.case
        point = self.flat_start(unit_power, vm_pu)
        parts = self.parts(point)
        drawn_mw = case.demand(load_mw).real - case.unit_places @ parts.p_mw.ravel()
        parts.angle[:] = case.network.rough_angles(drawn_mw).reshape(parts.angle.shape)
        return point

    def flat_start(self, unit_power: np.ndarray | None, vm_pu: Floats | None) -> Floats:
        """Return a point with all angles at 0. Units whose power is not given stand as near to 0 as they may."""
        point = np.zeros(self.size)
        parts = self.parts(point)
        for name, power, part in (("p_mw", parts.p_mw, np.real), ("q_mvar", parts.q_mvar, np.imag)):
            low, high, is_soft = self.case.unit_band(name)
            given = 0.0 if unit_power is None else part(unit_power)
            power[:] = np.where(is_soft, given, np.clip(given, low, high))
        held_pu = self.case.injections.held_vm_pu
        usual_pu = np.nanmean(held_pu) if np.isfinite(held_pu).any() else 1.0
        free_pu = usual_pu if vm_pu is None else np.maximum(vm_pu, _LEAST_START_PU)
        parts.vm_pu[:] = np.where(np.isnan(held_pu), free_pu, held_pu)
        return point

    def solve(self, load_mw: Floats, start: Floats) -> Operation | None:
        """Solve the power flow with the controls as in `start`.

        Where the load has no power flow, the stations get what they can. Returns None if even 0 is too much.
        """
        start = start.copy()
        held_pu = self.case.injections.held_vm_pu
        np.copyto(self.parts(start).vm_pu, held_pu, where=~np.isnan(held_pu))
        unknowns = self.unknowns
        while True:
            operation = self._serve_what_fits(load_mw, start, unknowns)
            if operation is None:
                return None
            switched = self._switch_at_reactive_limits(operation.point, unknowns)
            if switched is None:
                return operation
            start, unknowns = switched

    def newton(self, load_mw: Floats, start: Floats) -> tuple[Floats, Bools]:
        """Solve for the whole load by Newton's method. Returns the point, and which periods are solved."""
        unknowns = self.unknowns
        while True:
            point, is_solved = self._newton(load_mw, start, unknowns)
            switched = self._switch_at_reactive_limits(np.where(is_solved[self.period], point, start), unknowns)
            if switched is None:
                return point, is_solved
            start, unknowns = switched

    def _switch_at_reactive_limits(self, point: Floats, unknowns: Ints) -> tuple[Floats, Ints] | None:
        """Turn each PV node whose gens pass their reactive limits into a PQ node, with the gens at those limits.

        Returns the new point and unknowns, or None if no node switches.
        """
        case = self.case
        gens = case.yielding_units
        if not len(gens):
            return None
        point = point.copy()
        q_mvar = self.parts(point).q_mvar
        node = case.injections.units["node"].to_numpy()[gens]
        at_same_node = node[:, None] == node
        low, high = (limit[:, gens] for limit in case.unit_band("q_mvar")[:2])
        allowed_mvar = np.clip(q_mvar[:, gens], low, high)
        # The gens of a node help each other out, so both are summed over the node.
        excess_mvar = (q_mvar[:, gens] - allowed_mvar) @ at_same_node
        spare_mvar = np.where(excess_mvar > 0, high - allowed_mvar, allowed_mvar - low)
        room_mvar = np.minimum(spare_mvar, _UNLIMITED_MVAR) @ at_same_node
        period, position = np.nonzero(np.abs(excess_mvar) > room_mvar + _ROUNDING_MVAR)
        if not len(period):
            return None
        q_mvar[period, gens[position]] = np.where(excess_mvar > 0, high, low)[period, position]
        # A node's reactive balance has the same place among the equations as its voltage has in a point.
        places = self._n_nodes + period * case.feeder.network.n_nodes + node[position]
        unknowns = unknowns.copy()
        unknowns[places] = places
        return point, unknowns

    def _serve_what_fits(self, load_mw: Floats, start: Floats, unknowns: Ints) -> Operation | None:
        point, _, is_solved = self.fixed_point(load_mw, start)
        has_switched_nodes = unknowns is not self.unknowns  # which the fixed point knows nothing of
        if has_switched_nodes or not is_solved.all():
            point, is_solved = self._newton(load_mw, start, unknowns)
        served_share = is_solved.astype(float)
        if not is_solved.all():
            given = self.parts(start)
            idle = self.start(0 * load_mw, given.unit_power, np.where(is_solved[:, None], given.vm_pu, 1.0))
            start = np.where(is_solved[self.period], point, idle)
            point, is_solved = self._newton(served_share[:, None] * load_mw, start, unknowns)
            if not is_solved.all():
                return None
            point, served_share = self._bisect(load_mw, point, served_share, unknowns)
        return operation_at(self, point, load_mw, served_share[:, None] * load_mw, unknowns)

    def _bisect(self, load_mw: Floats, point: Floats, share: Floats, unknowns: Ints) -> tuple[Floats, Floats]:
        """Raise each period's share of the load, at which `point` is solved, as far as a power flow exists."""
        too_much = np.ones(len(share))
        for _ in range(_BISECTIONS):
            middle = (share + too_much) / 2
            trial, is_solved = self._newton(middle[:, None] * load_mw, point, unknowns)
            point = np.where(is_solved[self.period], trial, point)
            share = np.where(is_solved, middle, share)
            too_much = np.where(is_solved, too_much, middle)
        return point, share

    def _newton(self, load_mw: Floats, start: Floats, unknowns: Ints) -> tuple[Floats, Bools]:
        """Run Newton's method for these unknowns. Returns the point, and which periods are solved."""
        point = start.copy()
        vm_pu = self.parts(point).vm_pu
        demand = self.case.demand(load_mw)
        n_periods = self.case.n_periods
        period = self.period[unknowns]
        weight = np.where(unknowns < 2 * self._n_nodes, 1.0, _POWER_WEIGHT / self.case.base_mva)
        factor = None
        length = np.full(n_periods, np.inf)  # of each period's last step
        for _ in range(_NEWTON_STEPS):
            try:
                factor = factor or self.factor(self.jacobian(point), unknowns)
            except RuntimeError:  # singular, as at the very point of collapse
                break
            step = factor.solve(self.mismatch(point, demand))
            longest_before = length.max()
            length = np.abs(np.nan_to_num(step * weight, nan=_FAILED_STEP)).reshape(2, n_periods, -1).max(axis=(0, 2))
            damping = _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)
            point[unknowns] -= np.nan_to_num(step) * damping[period]
            np.maximum(vm_pu, _LEAST_VM_PU, out=vm_pu)
            longest = length.max()
            if longest < _FINAL_STEP or _STALLED_RATIO * longest_before < longest < _SOLVED_STEP:
                break
            if longest >= min(_REUSE_RATIO * longest_before, _REUSE_STEP):
                factor = None
        return point, length < _SOLVED_STEP

    def fixed_point(self, load_mw: Floats, start: Floats) -> tuple[Floats, np.ndarray, Bools]:
        """Solve by the fixed-point iteration. Returns the point, its complex voltages, and which periods are solved."""
        case = self.case
        point = start.copy()
        parts = self.parts(point)
        demand = case.demand(load_mw).reshape(case.n_periods, -1)
        voltage, is_solved = self._iterate_voltages(demand, parts)
        np.arctan2(voltage.imag, voltage.real, out=parts.angle)
        np.copyto(parts.vm_pu, np.abs(voltage), where=np.isnan(case.injections.held_vm_pu))
        with np.errstate(all="ignore"):  # the voltages of an unsolved period may be anything
            self._balance_held_nodes(point, voltage, demand)
        return point, voltage, is_solved

    @cached_property
    def _solvers(self) -> list[FixedPoint]:
        """A factorised network for each of the case's distinct feeders."""
        is_held = ~np.isnan(self.case.injections.held_vm_pu[0])
        return [FixedPoint(feeder.network, is_held) for feeder in self.case.distinct_feeders]

    def _iterate_voltages(self, demand: np.ndarray, start: Parts) -> tuple[np.ndarray, Bools]:
        case = self.case
        zip_load, constant_feed = self._split_by_voltage_dependence(demand, start)
        voltage = start.vm_pu * np.exp(1j * np.nan_to_num(case.feeder.network.root_angle))
        is_solved = np.zeros(case.n_periods, bool)
        for number, solver in enumerate(self._solvers):
            periods = case.feeder_of_period == number if len(self._solvers) > 1 else slice(None)
            solution = solver.solve(zip_load[periods], constant_feed[periods], voltage[periods])
            voltage[periods], is_solved[periods] = solution
        rise_pu = np.abs(voltage) - start.vm_pu
        is_near_start = (rise_pu.max(axis=1) < _MOST_RISE_PU) & (-rise_pu.min(axis=1) < _MOST_DROP_PU)
        return voltage, is_solved & is_near_start

    def _split_by_voltage_dependence(self, demand: np.ndarray, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
        """Return the load to which ZIP shares apply, and the constant power that is fed in, as period x node."""
        injections = self.case.injections
        units = injections.units
        zip_load = demand.copy()  # at a node without shares, either side will do
        constant_feed = np.zeros(demand.shape, complex)
        zip_nodes = self.case.feeder.circuit.zip_nodes
        zip_load[:, zip_nodes] = injections.zip_demand
        constant_feed[:, zip_nodes] = injections.zip_demand - demand[:, zip_nodes]
        fed = parts.unit_power * units["sign"].to_numpy()
        for unit, (node, is_load_like) in enumerate(zip(units["node"].tolist(), units["load_like"].tolist())):
            if is_load_like:
                zip_load[:, node] -= fed[:, unit]
            else:
                constant_feed[:, node] += fed[:, unit]
        return zip_load, constant_feed

    def _balance_held_nodes(self, point: Floats, voltage: np.ndarray, demand: np.ndarray) -> None:
        """Let the sources, and the gens that hold a voltage, deliver what their nodes still lack. Changes `point`."""
        case = self.case
        units = case.injections.units
        parts = self.parts(point)
        sign = units["sign"].to_numpy()
        unit_node = units["node"].to_numpy()
        nodes = unit_node[case.roles.balances_q]
        is_at_node = unit_node[:, None] == nodes
        fed = parts.unit_power * sign
        lacking = voltage[:, nodes] * np.conj(case.times("admittance", voltage, nodes))
        lacking += demand[:, nodes] - fed @ is_at_node
        zip_load = case.injections.zip_demand @ (case.feeder.circuit.zip_nodes[:, None] == nodes)
        zip_load -= (fed * units["load_like"].to_numpy()) @ is_at_node
        for part, power, balancing in (
            (np.real, parts.p_mw, case.roles.balances_p),
            (np.imag, parts.q_mvar, case.roles.balances_q),
        ):
            load_factor = case.feeder.network.load_factor(parts.vm_pu[:, nodes], part, nodes)
            owed = part(lacking) + part(zip_load) * (load_factor - 1)
            power[:, balancing] += sign[balancing] * owed[:, np.searchsorted(nodes, unit_node[balancing])]
