"""The AC power flow of all periods at once, with its derivatives.

A point is one vector: the nodes' angles and voltages, then the units' active and reactive power. At a
root a slack's power takes the place of the angle among the unknowns, and where a unit holds the voltage
its reactive power takes the place of that. Whatever else may move is a control.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.grid.flow.fixed_point import FixedPoint
from pp_cpts.grid.reading.case import UNSERVED_WEIGHT, VOLTAGE_WEIGHT, GridCase
from pp_cpts.grid.reading.network import diagonal

_MOST_RISE_PU, _MOST_DROP_PU = 0.15, 0.35
_NEWTON_STEPS = 25
_LONGEST_STEP = 0.3  # in radians or pu
_BISECTIONS = 12


class Parts(NamedTuple):
    """Views of a point, period x node or unit."""

    angle: Floats
    vm_pu: Floats
    p_mw: Floats
    q_mvar: Floats


@dataclass(frozen=True)
class Operation:
    """A solved power flow, and what it costs. Arrays are period x item."""

    point: Floats
    load_mw: Floats
    served_mw: Floats  # less than the load where that has no power flow
    vm_pu: Floats
    unit_power: np.ndarray  # complex, in each unit's own sign
    loading: Floats  # by rated end, as a share of its limit
    import_mw: Floats
    loss_mw: Floats
    energy_mwh: Floats
    cost: float
    retail_revenue: float
    unknowns: Ints  # the places in `point` that the power flow solved for


class PowerFlow:
    def __init__(self, case: GridCase) -> None:
        self.case, units = case, case.injections.units
        self._n_nodes, self._n_units = case.n_periods * case.feeder.network.n_nodes, case.n_periods * len(units)
        self.size = 2 * (self._n_nodes + self._n_units)
        place, node = self.parts(np.arange(self.size)), units["node"].to_numpy()
        is_root = case.feeder.network.is_root
        is_held = ~np.isnan(case.injections.held_vm_pu[0])
        # In each period, one unknown for each node's active and one for its reactive balance.
        active, reactive = place.angle.copy(), place.vm_pu.copy()
        for unit in np.flatnonzero(units["soft"] & ~units["source"])[::-1]:
            reactive[:, node[unit]] = place.q_mvar[:, unit]
        for unit in np.flatnonzero(units["source"])[::-1]:
            active[:, node[unit]], reactive[:, node[unit]] = place.p_mw[:, unit], place.q_mvar[:, unit]
        self.unknowns: Ints = np.append(active, reactive)
        movable = [place.vm_pu[:, is_root & ~is_held]]
        for name, own in (("p_mw", place.p_mw), ("q_mvar", place.q_mvar)):
            low, high, soft = case.unit_band(name)
            movable.append(own[:, ((low < high) | soft).any(axis=0) & ~np.isin(own[0], [active[0], reactive[0]])])
        self.controls: Ints = np.hstack(movable)  # period x control
        self._unit_sign = units["sign"].to_numpy()

    @cached_property
    def period(self) -> Ints:
        """By place in a point."""
        periods = np.arange(self.case.n_periods)
        return np.concatenate([np.repeat(periods, part.shape[1]) for part in self.parts(np.empty(self.size))])

    def parts(self, point: np.ndarray) -> Parts:
        ends = (0, self._n_nodes, 2 * self._n_nodes, 2 * self._n_nodes + self._n_units, self.size)
        return Parts(*(point[first:end].reshape(self.case.n_periods, -1) for first, end in pairwise(ends)))

    def start(self, load_mw: Floats, unit_power: np.ndarray | None = None, vm_pu: Floats | None = None) -> Floats:
        """A point from which Newton's method can begin."""
        case, parts = self.case, self.parts(point := self.flat_start(unit_power, vm_pu))
        drawn_mw = case.demand(load_mw).real - case.unit_places @ parts.p_mw.ravel()
        parts.angle[:] = case.network.rough_angles(drawn_mw).reshape(parts.angle.shape)
        return point

    def flat_start(self, unit_power: np.ndarray | None, vm_pu: Floats | None) -> Floats:
        """Units that are not given stand as near to 0 as they may."""
        case, point = self.case, np.zeros(self.size)
        parts, held = self.parts(point), case.injections.held_vm_pu
        for name, power, part in (("p_mw", parts.p_mw, np.real), ("q_mvar", parts.q_mvar, np.imag)):
            low, high, soft = case.unit_band(name)
            given = 0.0 if unit_power is None else part(unit_power)
            power[:] = np.where(soft, given, np.clip(given, low, high))
        usual = np.nanmean(held) if np.isfinite(held).any() else 1.0
        parts.vm_pu[:] = np.where(np.isnan(held), usual if vm_pu is None else np.maximum(vm_pu, 0.5), held)
        return point

    def solve(self, load_mw: Floats, start: Floats) -> Operation | None:
        """At the start's controls. Stations get what they can where no power flow exists; None if 0 is too much."""
        start, unknowns = start.copy(), self.unknowns
        held = self.case.injections.held_vm_pu
        np.copyto(self.parts(start).vm_pu, held, where=~np.isnan(held))
        while (operation := self._solve(load_mw, start, unknowns)) is not None:
            start, unknowns = self._at_reactive_limits(operation.point, operation.unknowns)
            if unknowns is operation.unknowns:
                break
        return operation

    def newton(self, load_mw: Floats, start: Floats) -> tuple[Floats, Bools]:
        """The point at the whole load, and which periods have one."""
        unknowns = self.unknowns
        while True:
            point, solved = self._newton(load_mw, start, unknowns)
            start, changed = self._at_reactive_limits(np.where(solved[self.period], point, start), unknowns)
            if changed is unknowns:
                return point, solved
            unknowns = changed

    def _at_reactive_limits(self, point: Floats, unknowns: Ints) -> tuple[Floats, Ints]:
        """Where a node's gens pass their reactive limits they stay at them, and its voltage becomes the unknown."""
        case, units, point = self.case, self.case.yielding_units, point.copy()
        if not len(units):
            return point, unknowns
        node, q_mvar = case.injections.units["node"].to_numpy()[units], self.parts(point).q_mvar
        at_same_node = node[:, None] == node
        low, high = (limit[:, units] for limit in case.unit_band("q_mvar")[:2])
        kept = np.clip(q_mvar[:, units], low, high)
        excess_mvar = (q_mvar[:, units] - kept) @ at_same_node
        room_mvar = np.minimum(np.where(excess_mvar > 0, high - kept, kept - low), 1e9) @ at_same_node
        period, position = np.nonzero(np.abs(excess_mvar) > room_mvar + 1e-9)
        if not len(period):
            return point, unknowns
        q_mvar[period, units[position]] = np.where(excess_mvar > 0, high, low)[period, position]
        unknowns, places = unknowns.copy(), self._n_nodes + period * case.feeder.network.n_nodes + node[position]
        unknowns[places] = places
        return point, unknowns

    def _solve(self, load_mw: Floats, start: Floats, unknowns: Ints) -> Operation | None:
        point, _, solved = self.fixed_point(load_mw, start)
        if unknowns is not self.unknowns or not solved.all():
            point, solved = self._newton(load_mw, start, unknowns)
        share = np.ones(len(solved))
        if not solved.all():
            share[~solved], beyond = 0.0, np.ones(len(solved))
            parts = self.parts(start)
            afresh = self.start(
                0 * load_mw, parts.p_mw + 1j * parts.q_mvar, np.where(solved[:, None], parts.vm_pu, 1.0)
            )
            point, idle_solved = self._newton(
                share[:, None] * load_mw, np.where(solved[self.period], point, afresh), unknowns
            )
            if not idle_solved.all():
                return None
            for _ in range(_BISECTIONS):
                middle = (share + beyond) / 2
                trial, solved = self._newton(middle[:, None] * load_mw, point, unknowns)
                point = np.where(solved[self.period], trial, point)
                share, beyond = np.where(solved, middle, share), np.where(solved, beyond, middle)
        return self.operation(point, load_mw, share[:, None] * load_mw, unknowns)

    def voltages(self, demand: np.ndarray, parts: Parts) -> tuple[np.ndarray, Bools]:
        """By the fixed-point method, period x node; and which periods have converged."""
        case, units, network = self.case, self.case.injections.units, self.case.feeder.network
        power = (parts.p_mw + 1j * parts.q_mvar) * self._unit_sign
        drawn, fed = demand.copy(), np.zeros(demand.shape, complex)
        if len(zip_nodes := case.feeder.circuit.zip_nodes):
            drawn[:, zip_nodes] = case.injections.zip_demand
            fed[:, zip_nodes] = case.injections.zip_demand - demand[:, zip_nodes]
        for unit, (node, is_load_like) in enumerate(zip(units["node"].tolist(), units["load_like"].tolist())):
            if is_load_like:
                drawn[:, node] -= power[:, unit]
            else:
                fed[:, node] += power[:, unit]
        given = parts.vm_pu * np.exp(1j * np.nan_to_num(network.root_angle))
        solved, feeder = np.zeros(len(given), bool), case.feeder_of_period
        for number in np.unique(feeder):
            rows = feeder == number if len(case.distinct_feeders) > 1 else slice(None)
            given[rows], solved[rows] = self._solvers[number].solve(drawn[rows], fed[rows], given[rows])
        # A weak or meshed net has several solutions, and only Newton's method keeps to the one near its start.
        rise_pu = np.abs(given) - parts.vm_pu
        return given, solved & (rise_pu.max(axis=1) < _MOST_RISE_PU) & (-rise_pu.min(axis=1) < _MOST_DROP_PU)

    @cached_property
    def _solvers(self) -> list[FixedPoint]:
        is_held = ~np.isnan(self.case.injections.held_vm_pu[0])
        return [FixedPoint(feeder.network, is_held) for feeder in self.case.distinct_feeders]

    def fixed_point(self, load_mw: Floats, start: Floats) -> tuple[Floats, np.ndarray, Bools]:
        """With the complex voltages. Far quicker than Newton's method, which takes over where this fails."""
        case, point, units = self.case, start.copy(), self.case.injections.units
        parts, demand, network = (
            self.parts(point),
            case.demand(load_mw).reshape(case.n_periods, -1),
            case.feeder.network,
        )
        voltage, solved = self.voltages(demand, parts)
        np.arctan2(voltage.imag, voltage.real, out=parts.angle)
        np.copyto(parts.vm_pu, np.abs(voltage), where=np.isnan(case.injections.held_vm_pu))
        # Sources and gens deliver what their nodes still lack.
        nodes, power = np.unique(units["node"][units["soft"]]), (parts.p_mw + 1j * parts.q_mvar) * self._unit_sign
        at_node, is_load_like = units["node"].to_numpy()[:, None] == nodes, units["load_like"].to_numpy()
        at_zip_node = case.feeder.circuit.zip_nodes[:, None] == nodes
        following = case.injections.zip_demand @ at_zip_node - (power * is_load_like) @ at_node
        with np.errstate(all="ignore"):
            lacking = voltage[:, nodes] * np.conj(case.times("admittance", voltage, nodes))
            lacking += demand[:, nodes] - power @ at_node
            for part, unknowns in zip((np.real, np.imag), self.unknowns.reshape(2, case.n_periods, -1)[:, :, nodes]):
                owed = part(lacking) + part(following) * (network.load_factor(parts.vm_pu[:, nodes], part, nodes) - 1)
                is_power = unknowns >= 2 * self._n_nodes
                sign = self._unit_sign[(unknowns[is_power] - 2 * self._n_nodes) % len(units)]
                point[unknowns[is_power]] += sign * owed[is_power]
        return point, voltage, solved

    def _newton(self, load_mw: Floats, start: Floats, unknowns: Ints) -> tuple[Floats, Bools]:
        """Also tells which periods are solved. A factorisation is kept while it converges fast."""
        point, demand, n_periods = start.copy(), self.case.demand(load_mw), self.case.n_periods
        is_voltage, period = unknowns < 2 * self._n_nodes, self.period[unknowns]
        scale = np.where(is_voltage, 1.0, 1e-3 / self.case.base_mva)
        factor, last_size, size = None, np.inf, np.full(n_periods, np.inf)
        for _ in range(_NEWTON_STEPS):
            try:
                factor = factor or self.factor(self.jacobian(point), unknowns)
            except RuntimeError:  # singular, as at the very point of collapse
                break
            step = factor.solve(self._mismatch(point, demand))
            size = np.abs(np.nan_to_num(step * scale, nan=1e6)).reshape(2, n_periods, -1).max(axis=(0, 2))
            point[unknowns] -= np.nan_to_num(step) * np.minimum(_LONGEST_STEP / np.maximum(size, 1e-300), 1)[period]
            np.maximum(self.parts(point).vm_pu, 0.05, out=self.parts(point).vm_pu)
            if size.max() < 1e-11 or 0.5 * last_size < size.max() < 1e-8:
                break
            factor, last_size = factor if size.max() < min(0.1 * last_size, 0.02) else None, size.max()
        return point, size < 1e-8

    def factor(self, jacobian: sparse.csc_array, unknowns: Ints) -> Any:
        return splu(sparse.csc_matrix(jacobian[:, unknowns]))

    def voltage(self, point: Floats) -> np.ndarray:
        return point[self._n_nodes : 2 * self._n_nodes] * np.exp(1j * point[: self._n_nodes])

    def _zip_load(self, point: Floats) -> np.ndarray:
        """Return the power at 1 pu to which each node's ZIP shares apply."""
        parts = self.parts(point)
        return self.case.zip_demand - self.case.load_like_places @ (parts.p_mw + 1j * parts.q_mvar).ravel()

    def _mismatch(self, point: Floats, demand: np.ndarray) -> Floats:
        network, parts, voltage = self.case.network, self.parts(point), self.voltage(point)
        power = voltage * np.conj(network.admittance @ voltage)
        power += demand - self.case.unit_places @ (parts.p_mw + 1j * parts.q_mvar).ravel()
        drawn, vm_pu = self._zip_load(point), parts.vm_pu.ravel()
        return np.concatenate(
            [part(power) + part(drawn) * (network.load_factor(vm_pu, part) - 1) for part in (np.real, np.imag)]
        )

    def voltage_change(self, point: Floats) -> sparse.csr_array:
        """d complex voltage / d point."""
        voltage, nodes = self.voltage(point), np.arange(self._n_nodes)
        values = np.column_stack([1j * voltage, voltage / np.abs(voltage)]).ravel()
        columns = np.column_stack([nodes, nodes + self._n_nodes]).ravel()
        return sparse.csr_array((values, columns, 2 * np.arange(self._n_nodes + 1)), (self._n_nodes, self.size))

    def power_change(self, point: Floats) -> sparse.csr_array:
        """d complex power that leaves each node into the network / d point."""
        voltage, change, admittance = self.voltage(point), self.voltage_change(point), self.case.network.admittance
        return diagonal(np.conj(admittance @ voltage)) @ change + diagonal(voltage) @ (admittance @ change).conj()

    def jacobian(self, point: Floats) -> sparse.csc_array:
        """d mismatch / d point."""
        network, vm_pu, n_nodes = self.case.network, self.parts(point).vm_pu.ravel(), self._n_nodes
        power, drawn, places = (
            self.power_change(point).tocoo(),
            self._zip_load(point),
            self.case.unit_places.tocoo(),
        )
        is_load_like, nodes = np.tile(self.case.injections.units["load_like"], self.case.n_periods), np.arange(n_nodes)
        entries = []
        for side, part in enumerate((np.real, np.imag)):
            slope = part(drawn) * (part(network.current_share) + 2 * vm_pu * part(network.impedance_share))
            factor = np.where(is_load_like[places.col], network.load_factor(vm_pu, part)[places.row], 1.0)
            entries += [
                (part(power.data), power.row + side * n_nodes, power.col),
                (slope, nodes + side * n_nodes, nodes + n_nodes),
                (-factor * places.data, places.row + side * n_nodes, places.col + 2 * n_nodes + side * self._n_units),
            ]
        values, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csc_array((values, (rows, columns)), (2 * n_nodes, self.size))

    def operation(
        self, point: Floats, load_mw: Floats, served_mw: Floats, unknowns: Ints, voltage: np.ndarray | None = None
    ) -> Operation:
        case, network, parts = self.case, self.case.feeder.network, self.parts(point)
        voltage = self.voltage(point).reshape(parts.vm_pu.shape) if voltage is None else voltage
        injections, storage = case.injections, case.storage
        voltage = np.asfortranarray(voltage)  # as the sparse products need it
        loading, by_power = np.abs(case.times("end_admittance", voltage)), network.ends.by_power
        loading[:, by_power] *= parts.vm_pu[:, network.ends.node[by_power]]
        current, shunts = case.times("admittance", voltage), np.flatnonzero(network.shunt.real)
        loss_mw = sum(np.einsum("pn,pn->p", part(voltage), part(current)) for part in (np.real, np.imag))
        stored_mw, efficiency = parts.p_mw[:, storage.index], storage["efficiency"].to_numpy()
        gain_mwh = case.period_h * np.minimum(stored_mw * efficiency, stored_mw / efficiency)
        retail_per_h = injections.fixed_retail_per_h.sum() + (injections.unit_retail_per_mwh * parts.p_mw).sum()
        return Operation(
            point,
            load_mw,
            served_mw,
            parts.vm_pu,
            parts.p_mw + 1j * parts.q_mvar,
            loading,
            parts.p_mw @ injections.units["source"].to_numpy(dtype=float),
            loss_mw - parts.vm_pu[:, shunts] ** 2 @ network.shunt.real[shunts],
            storage["start_mwh"].to_numpy() + np.cumsum(gain_mwh, axis=0),
            case.period_h * (case.costs["p"].of(parts.p_mw) + case.costs["q"].of(parts.q_mvar)),
            float(case.period_h * retail_per_h),
            unknowns,
        )


def excess_mwh(case: GridCase, operation: Operation, margin: float = 0.0) -> Floats:
    """By period: how far the limits are broken, as the energy that this counts as."""

    def beyond(values: Floats, low: Any, high: Any, weight: Any = 1.0) -> Floats:
        return (weight * np.maximum(np.maximum(low - values, values - high), 0)).sum(axis=1)

    units, power, shape = case.injections.units, operation.unit_power, operation.loading.shape
    low, high = (bound.reshape(operation.vm_pu.shape) for bound in case.voltage_band(margin))
    excess_mw = beyond(operation.vm_pu, low, high, VOLTAGE_WEIGHT * case.base_mva)
    excess_mw += beyond(operation.loading, 0, 1 - margin, (case.network.ends.rating * case.is_limiting).reshape(shape))
    for name, values in (("p_mw", power.real), ("q_mvar", power.imag)):
        low, high, soft = case.unit_band(name, margin)
        excess_mw += beyond(values, low, high, soft)
    up, down = (case.period_h * units[f"ramp_{way}_mw_per_h"].to_numpy() for way in ("up", "down"))
    excess_mw[1:] += beyond(np.diff(power.real, axis=0), -down, up, units["source"].to_numpy())
    excess_mw += UNSERVED_WEIGHT * (operation.load_mw - operation.served_mw).sum(axis=1)
    low, high = case.energy_band
    return case.period_h * excess_mw + beyond(
        operation.energy_mwh, low - 1e-6 * case.base_mva, high + 1e-6 * case.base_mva
    )
