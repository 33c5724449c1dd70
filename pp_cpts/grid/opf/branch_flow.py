"""The branch-flow model (12)-(19) with its second-order cone relaxation, in cvxpy.

Every real dispatch satisfies it, so its cost is a lower bound. It has no angles, so around a loop it
allows flows that no real grid would. Each branch's variables are scaled by the power that it supplies,
so that the cones of small and large branches look alike.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.grid.opf.programme import Conic, Expression, Limits
from pp_cpts.grid.opf.units import Units
from pp_cpts.grid.reading.case import UNSERVED_WEIGHT, VOLTAGE_WEIGHT, GridCase
from pp_cpts.grid.reading.network import diagonal, from_places

_WIDEST_VM_PU = (0.3, 1.7)  # where limits are soft or missing, voltage-dependent loads are bounded over this band


class BranchFlow:
    """The constraints and costs of one scenario, for a period x station load in MW.

    `change_mw` is a flat expression that adds to that load.
    """

    def __init__(self, case: GridCase, load_mw: Floats, limits: Limits, change_mw: Expression | None = None) -> None:
        self.case, self.programme, network = case, Conic(limits), case.network
        self.units = Units(self.programme, case)
        self.impedance = network.impedance * case.base_mva
        self.size = np.tile(case.branch_size, case.n_periods)
        held = case.firm_vm_pu.ravel() ** 2
        self.voltage_sq = self.programme.variable(np.nan_to_num(held, nan=-np.inf), np.nan_to_num(held, nan=np.inf))
        self.p, self.q, self.current_sq = (cp.Variable(len(self.size) or 1) for _ in range(3))
        self.sending = network.at_nodes(network.from_node, np.abs(network.ratio) ** -2.0).T  # behind the ratio

        self._unserved = self._unserved_load(load_mw) if change_mw is None else -change_mw / case.base_mva
        demand = case.demand(load_mw) / case.base_mva
        self.active_balance = self._power_balance(self.units.p, demand, np.real)
        self.programme.constraints += [self.active_balance, self._power_balance(self.units.q, demand, np.imag)]
        self.loss_mw = network.branch_shunt.real @ self.voltage_sq
        if len(self.size):
            self.programme.constraints += [self._voltage_drop(), self._current_cone()]
            self._loading_limits()
            self.loss_mw += case.base_mva * cp.sum(self._lost_in_branches(np.real))
        low, high = case.voltage_band()
        self.programme.softly_within(self.voltage_sq, np.copysign(low**2, low), high**2, VOLTAGE_WEIGHT / 2)

    def _power_balance(self, unit_power: Expression, demand: np.ndarray, part: Any) -> Any:
        """(12) with `part` np.real and (13) with np.imag, with shunts added."""
        case, network = self.case, self.case.network
        supply = case.unit_places @ unit_power
        if len(self.size):
            supply += (network.incidence @ diagonal(self.size)) @ (self.p if part is np.real else self.q)
            supply -= network.at_nodes(network.to_node) @ self._lost_in_branches(part)
        shunt = part(np.conj(network.shunt + network.branch_shunt)) / case.base_mva
        zip_demand = part(case.zip_demand) / case.base_mva
        if (with_voltage_sq := shunt + zip_demand * part(network.impedance_share)).any():
            supply -= diagonal(with_voltage_sq) @ self.voltage_sq
        if network.follows_voltage.any():
            supply -= self._voltage_dependence(zip_demand, part)
        if self._unserved is not None:
            supply += part(case.station_places) @ self._unserved
        return supply == part(demand) + zip_demand * (network.load_factor(0.0, part) - 1)

    def _lost_in_branches(self, part: Any) -> Expression:
        network = self.case.network
        lost = diagonal(part(self.impedance) * self.size**2) @ self.current_sq
        if network.skew.any():
            with_voltage = np.conj(network.skew * network.ratio) / self.case.base_mva
            with_flow = -with_voltage * self.impedance * self.size  # on the conjugate of p + jq
            lost += diagonal(part(with_voltage)) @ self.sending @ self.voltage_sq
            lost += diagonal(part(with_flow)) @ self.p + diagonal(part(-1j * with_flow)) @ self.q
        return lost

    def _voltage_dependence(self, demand: Floats, part: Any) -> Expression:
        """A convex hull around the constant-current loads, and around what voltage makes of units beside them."""
        case, network = self.case, self.case.network
        low, high = np.clip(case.voltage_band(), *_WIDEST_VM_PU)
        if self.programme.limits > Limits.HARD:
            low, high = np.minimum(low, _WIDEST_VM_PU[0]), np.maximum(high, _WIDEST_VM_PU[1])
        nodes = np.flatnonzero(network.follows_voltage)
        voltage_sq, vm_pu = self.voltage_sq[nodes], cp.Variable(len(nodes))
        chord = cp.multiply(1 / (low + high)[nodes], voltage_sq + (low * high)[nodes])
        self.programme.constraints += [cp.square(vm_pu) <= voltage_sq, vm_pu >= chord]
        bounds = case.unit_band("p_mw" if part is np.real else "q_mvar")[:2]
        unit_size = np.minimum(np.abs(bounds).max(axis=0).ravel() / case.base_mva, 10.0)
        swing = np.abs([network.load_factor(bound, part) - 1 for bound in (low, high)]).max(axis=0)
        most = (swing * (abs(case.load_like_places) @ unit_size))[nodes]
        with_current = cp.multiply((demand * part(network.current_share))[nodes], vm_pu)
        return network.at_nodes(nodes) @ (with_current + self.programme.variable(-most, most))

    def _voltage_drop(self) -> Any:
        """(14)."""
        network, drop = self.case.network, self.impedance * self.size
        return (self.sending - network.at_nodes(network.to_node).T) @ self.voltage_sq == (
            diagonal(2 * drop.real) @ self.p
            + diagonal(2 * drop.imag) @ self.q
            - diagonal(np.abs(drop) ** 2) @ self.current_sq
        )

    def _current_cone(self) -> Any:
        """(15): the relaxation of current x voltage = power, all squared."""
        current, voltage = self.current_sq, self.sending @ self.voltage_sq
        return cp.SOC(current + voltage, cp.vstack([2 * self.p, 2 * self.q, current - voltage]), axis=0)

    def _loading_limits(self) -> None:
        """(18) for currents, at both ends of each line and transformer, as pandapower measures them."""
        network, base = self.case.network, self.case.base_mva
        ends = network.ends.kept(self.case.is_limiting & (network.ends.branch >= 0))
        if not len(branch := ends.branch):
            return
        # With V the voltage behind the branch's ratio: V_from = ratio V, and V_to = V - z I.
        at_from_end = ends.node == network.from_node[branch]
        with_from, with_to = np.where(at_from_end, [ends.own, ends.mutual], [ends.mutual, ends.own])
        with_voltage = (with_from * network.ratio[branch] + with_to) / ends.rating
        with_current = -with_to * (self.impedance * self.size)[branch] / ends.rating
        cross = 2 * with_voltage * np.conj(with_current)

        def pick(weight: Floats) -> Any:
            return from_places(branch, len(self.size), weight)

        loading_sq = (
            (pick(np.abs(with_voltage) ** 2) @ self.sending) @ self.voltage_sq
            + pick(np.abs(with_current) ** 2) @ self.current_sq
            + pick(cross.real) @ self.p
            - pick(cross.imag) @ self.q
        )
        # A rating on power allows the most current at the least voltage.
        least_vm_pu = np.where(ends.by_power, np.maximum(network.min_vm_pu[ends.node], _WIDEST_VM_PU[0]), 1.0)
        self.programme.softly_within(loading_sq, -np.inf, least_vm_pu**-2, ends.rating / base / 2)

    def _unserved_load(self, load_mw: Floats) -> Expression | None:
        if self.programme.limits < Limits.SHEDDING or not load_mw.size:
            return None
        unserved = self.programme.variable(np.zeros(load_mw.size), load_mw.ravel() / self.case.base_mva)
        self.programme.violation = UNSERVED_WEIGHT * cp.sum(unserved) + self.programme.violation
        return unserved
