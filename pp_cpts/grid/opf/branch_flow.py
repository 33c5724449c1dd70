"""The branch-flow (DistFlow) model with its second-order cone relaxation, in cvxpy. Numbers are the paper's equations.

Every real dispatch satisfies it, so its cost is a lower bound. It has no angles, so around a loop it allows flows
that no real grid would. Each branch's variables are scaled by the power that it supplies, so that the cones of small
and large branches look alike.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError, SolverError
from pp_cpts.grid.opf.programme import Conic, Expression, Limits
from pp_cpts.grid.opf.units import Units
from pp_cpts.grid.reading.case import UNSERVED_WEIGHT, VOLTAGE_WEIGHT, GridCase
from pp_cpts.grid.reading.network import Component, diagonal, from_places
from pp_cpts.grid.reading.size import refuse_large_opf

# Where limits are soft or missing, voltage-dependent loads are bounded over this band.
_LOWEST_VM_PU = 0.3
_HIGHEST_VM_PU = 1.7
_LARGEST_UNIT_PU = 10.0  # stands in for the power of a unit without limits


class BranchFlow:
    """The constraints and costs of one scenario, for a period x station load in MW.

    `change_mw` is a flat expression that adds to that load. A case that is too large raises SolverError.

    Attributes
    ----------
    voltage_sq
        The squared voltage of each node.
    p, q, current_sq
        The power that enters each branch's impedance, and its squared current, in multiples of the branch's `size`.
    sending
        The branch x node matrix that gives the squared voltage behind each branch's ratio.
    active_balance
        The constraint whose duals are the DLMPs.
    """

    def __init__(self, case: GridCase, load_mw: Floats, limits: Limits, change_mw: Expression | None = None) -> None:
        _check_size(case)
        network = case.network
        self.case = case
        self.programme = programme = Conic(limits)
        self.units = Units(programme, case)
        self.impedance = network.impedance * case.base_mva
        self.size = np.tile(case.branch_size, case.n_periods)
        held_sq = case.firm_vm_pu.ravel() ** 2
        self.voltage_sq = programme.variable(np.nan_to_num(held_sq, nan=-np.inf), np.nan_to_num(held_sq, nan=np.inf))
        n_branches = len(self.size)
        self.p, self.q, self.current_sq = (cp.Variable(n_branches or 1) for _ in range(3))
        self.sending = network.at_nodes(network.from_node, np.abs(network.ratio) ** -2.0).T

        self._relief = self._unserved_load(load_mw) if change_mw is None else -change_mw / case.base_mva
        demand = case.demand(load_mw) / case.base_mva
        self.active_balance = self._power_balance(self.units.p, self.p, demand, np.real)
        programme.constraints += [self.active_balance, self._power_balance(self.units.q, self.q, demand, np.imag)]
        self.loss_mw = network.branch_shunt.real @ self.voltage_sq
        if n_branches:
            programme.constraints += [self._voltage_drop(), self._current_cone()]
            self._limit_loadings()
            self.loss_mw += case.base_mva * cp.sum(self._lost_in_branches(np.real))
        self._limit_voltages()

    def _power_balance(self, unit_power: Expression, flow: Expression, demand: np.ndarray, part: Component) -> Any:
        """Balance each node's active (12) or reactive (13) power, with shunts and voltage-dependent loads added."""
        case = self.case
        network = case.network
        supply = case.unit_places @ unit_power
        if len(self.size):
            supply += (network.incidence @ diagonal(self.size)) @ flow
            supply -= network.at_nodes(network.to_node) @ self._lost_in_branches(part)
        zip_demand = part(case.zip_demand) / case.base_mva
        shunt = part(np.conj(network.shunt + network.branch_shunt)) / case.base_mva
        constant_impedance = shunt + zip_demand * part(network.impedance_share)
        if constant_impedance.any():
            supply -= diagonal(constant_impedance) @ self.voltage_sq
        if network.follows_voltage.any():
            supply -= self._voltage_dependence(zip_demand, part)
        if self._relief is not None:
            supply += part(case.station_places) @ self._relief
        constant_power = part(demand) + zip_demand * (network.load_factor(0.0, part) - 1)
        return supply == constant_power

    def _lost_in_branches(self, part: Component) -> Expression:
        network = self.case.network
        lost = diagonal(part(self.impedance) * self.size**2) @ self.current_sq
        if network.skew.any():
            with_voltage = np.conj(network.skew * network.ratio) / self.case.base_mva
            with_flow = -with_voltage * self.impedance * self.size  # on the conjugate of p + jq
            lost += diagonal(part(with_voltage)) @ self.sending @ self.voltage_sq
            lost += diagonal(part(with_flow)) @ self.p + diagonal(part(-1j * with_flow)) @ self.q
        return lost

    def _voltage_dependence(self, zip_demand: Floats, part: Component) -> Expression:
        """Relax what is not linear in the squared voltage: constant-current loads, and units at ZIP nodes."""
        case = self.case
        network = case.network
        nodes = np.flatnonzero(network.follows_voltage)
        low, high = np.clip(case.voltage_band(), _LOWEST_VM_PU, _HIGHEST_VM_PU)
        if self.programme.limits > Limits.HARD:
            low = np.minimum(low, _LOWEST_VM_PU)
            high = np.maximum(high, _HIGHEST_VM_PU)

        # The convex hull of the square root lies below the root, and above its chord over the band.
        voltage_sq = self.voltage_sq[nodes]
        vm_pu = cp.Variable(len(nodes))
        chord = cp.multiply(1 / (low + high)[nodes], voltage_sq + (low * high)[nodes])
        self.programme.constraints += [cp.square(vm_pu) <= voltage_sq, vm_pu >= chord]
        constant_current = cp.multiply((zip_demand * part(network.current_share))[nodes], vm_pu)

        # What the voltage adds to the units' power may be anything that the band allows at their largest power.
        unit_limits = case.unit_band("p_mw" if part is np.real else "q_mvar")[:2]
        unit_size = np.minimum(np.abs(unit_limits).max(axis=0).ravel() / case.base_mva, _LARGEST_UNIT_PU)
        swing = np.abs([network.load_factor(bound, part) - 1 for bound in (low, high)]).max(axis=0)
        most = (swing * (abs(case.load_like_places) @ unit_size))[nodes]
        return network.at_nodes(nodes) @ (constant_current + self.programme.variable(-most, most))

    def _voltage_drop(self) -> Any:
        """Tie the voltages at each branch's ends to its flow (14)."""
        network = self.case.network
        impedance = self.impedance * self.size
        return (self.sending - network.at_nodes(network.to_node).T) @ self.voltage_sq == (
            diagonal(2 * impedance.real) @ self.p
            + diagonal(2 * impedance.imag) @ self.q
            - diagonal(np.abs(impedance) ** 2) @ self.current_sq
        )

    def _current_cone(self) -> Any:
        """Relax current x voltage = power, all squared, to a rotated cone (15)."""
        sending_sq = self.sending @ self.voltage_sq
        sides = cp.vstack([2 * self.p, 2 * self.q, self.current_sq - sending_sq])
        return cp.SOC(self.current_sq + sending_sq, sides, axis=0)

    def _limit_voltages(self) -> None:
        low, high = self.case.voltage_band()
        # Near 1 pu, a square's excess is twice that of the value itself.
        self.programme.softly_within(self.voltage_sq, np.copysign(low**2, low), high**2, VOLTAGE_WEIGHT / 2)

    def _limit_loadings(self) -> None:
        """Limit the currents (18) at both ends of each line and transformer, as pandapower measures them."""
        network = self.case.network
        ends = network.ends.kept(self.case.is_limiting & (network.ends.branch >= 0))
        branch = ends.branch
        if not len(branch):
            return
        # With V the voltage behind the branch's ratio: V_from = ratio V, and V_to = V - z I.
        is_from_end = ends.node == network.from_node[branch]
        with_from = np.where(is_from_end, ends.self_admittance, ends.mutual_admittance)
        with_to = np.where(is_from_end, ends.mutual_admittance, ends.self_admittance)
        with_voltage = (with_from * network.ratio[branch] + with_to) / ends.rating
        with_current = -with_to * (self.impedance * self.size)[branch] / ends.rating
        cross = 2 * with_voltage * np.conj(with_current)

        def of_branches(weight: Floats) -> sparse.csr_array:
            return from_places(branch, len(self.size), weight)

        loading_sq = (
            (of_branches(np.abs(with_voltage) ** 2) @ self.sending) @ self.voltage_sq
            + of_branches(np.abs(with_current) ** 2) @ self.current_sq
            + of_branches(cross.real) @ self.p
            - of_branches(cross.imag) @ self.q
        )
        # A rating on power allows the most current at the least voltage.
        least_vm_pu = np.where(ends.by_power, np.maximum(network.min_vm_pu[ends.node], _LOWEST_VM_PU), 1.0)
        self.programme.softly_within(loading_sq, -np.inf, least_vm_pu**-2, ends.rating / self.case.base_mva / 2)

    def _unserved_load(self, load_mw: Floats) -> Expression | None:
        """Let the stations shed load at a penalty, if the limits allow it."""
        if self.programme.limits < Limits.SHEDDING or not load_mw.size:
            return None
        unserved = self.programme.variable(np.zeros(load_mw.size), load_mw.ravel() / self.case.base_mva)
        self.programme.violation = UNSERVED_WEIGHT * cp.sum(unserved) + self.programme.violation
        return unserved


def _check_size(case: GridCase) -> None:
    """Give up on a large case without controls, whose run can do without. One with controls was checked when read."""
    if not case.roles.has_controls:
        try:
            refuse_large_opf(len(case.net.bus), case.n_periods)
        except InputError as error:
            raise SolverError(f"the relaxation is too large. {error}") from error
