"""The AC power flow equations of all periods at once, and their derivatives.

A point is one vector: the nodes' angles, their voltage magnitudes, the units' active power and their reactive power.
Each node has an active and a reactive balance, and one unknown for each. These are its angle and its voltage, except
that a slack's active power takes the place of the angle, and the reactive power of a unit that holds the voltage
takes the place of that. Whatever else may move is a control.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.network import diagonal


class Parts(NamedTuple):
    """Views of a point, as period x node or period x unit."""

    angle: Floats
    vm_pu: Floats
    p_mw: Floats
    q_mvar: Floats

    @property
    def unit_power(self) -> np.ndarray:
        """The units' complex power, as a new array."""
        return self.p_mw + 1j * self.q_mvar


class FlowEquations:
    """The power balances of a case's nodes, as functions of a point.

    Attributes
    ----------
    size
        The length of a point.
    unknowns
        For each active balance and then each reactive one, the place in a point of its unknown.
    controls
        The places of the controls, as period x control.
    """

    def __init__(self, case: GridCase) -> None:
        self.case = case
        self._n_nodes = case.n_periods * case.feeder.network.n_nodes
        self._n_units = case.n_periods * len(case.injections.units)
        self.size = 2 * (self._n_nodes + self._n_units)

        place = self.parts(np.arange(self.size))
        roles = case.roles
        unit_node = case.injections.units["node"].to_numpy()
        active = place.angle.copy()
        active[:, unit_node[roles.balances_p]] = place.p_mw[:, roles.balances_p]
        reactive = place.vm_pu.copy()
        reactive[:, unit_node[roles.balances_q]] = place.q_mvar[:, roles.balances_q]
        self.unknowns: Ints = np.append(active, reactive)
        self.controls: Ints = np.hstack(
            [place.vm_pu[:, roles.controls_vm], place.p_mw[:, roles.controls_p], place.q_mvar[:, roles.controls_q]]
        )

    def parts(self, point: np.ndarray) -> Parts:
        ends = (0, self._n_nodes, 2 * self._n_nodes, 2 * self._n_nodes + self._n_units, self.size)
        return Parts(*(point[first:end].reshape(self.case.n_periods, -1) for first, end in pairwise(ends)))

    @cached_property
    def period(self) -> Ints:
        """The period of each place in a point."""
        periods = np.arange(self.case.n_periods)
        return np.concatenate([np.repeat(periods, part.shape[1]) for part in self.parts(np.empty(self.size))])

    def voltage(self, point: Floats) -> np.ndarray:
        """Return the complex voltages, as a flat vector."""
        return point[self._n_nodes : 2 * self._n_nodes] * np.exp(1j * point[: self._n_nodes])

    def mismatch(self, point: Floats, demand: np.ndarray) -> Floats:
        """Return the active and then the reactive power that each node lacks."""
        network = self.case.network
        parts = self.parts(point)
        voltage = self.voltage(point)
        lacking = voltage * np.conj(network.admittance @ voltage)
        lacking += demand - self.case.unit_places @ parts.unit_power.ravel()
        zip_load = self._zip_load(point)
        vm_pu = parts.vm_pu.ravel()
        return np.concatenate(
            [part(lacking) + part(zip_load) * (network.load_factor(vm_pu, part) - 1) for part in (np.real, np.imag)]
        )

    def _zip_load(self, point: Floats) -> np.ndarray:
        """Return the power at 1 pu to which each node's ZIP shares apply."""
        return self.case.zip_demand - self.case.load_like_places @ self.parts(point).unit_power.ravel()

    def voltage_change(self, point: Floats) -> sparse.csr_array:
        """Differentiate the complex voltages by the point."""
        voltage = self.voltage(point)
        nodes = np.arange(self._n_nodes)
        by_angle_and_magnitude = np.column_stack([1j * voltage, voltage / np.abs(voltage)]).ravel()
        columns = np.column_stack([nodes, nodes + self._n_nodes]).ravel()
        row_starts = 2 * np.arange(self._n_nodes + 1)
        return sparse.csr_array((by_angle_and_magnitude, columns, row_starts), shape=(self._n_nodes, self.size))

    def power_change(self, point: Floats) -> sparse.csr_array:
        """Differentiate the complex power that leaves each node into the network by the point."""
        admittance = self.case.network.admittance
        voltage = self.voltage(point)
        change = self.voltage_change(point)
        return diagonal(np.conj(admittance @ voltage)) @ change + diagonal(voltage) @ (admittance @ change).conj()

    def jacobian(self, point: Floats) -> sparse.csc_array:
        """Differentiate the mismatch by the point."""
        case = self.case
        network = case.network
        vm_pu = self.parts(point).vm_pu.ravel()
        nodes = np.arange(self._n_nodes)
        leaving = self.power_change(point).tocoo()
        zip_load = self._zip_load(point)
        fed = case.unit_places.tocoo()
        is_load_like = np.tile(case.injections.units["load_like"], case.n_periods)
        entries = []  # of values, rows and columns
        for side, part in enumerate((np.real, np.imag)):
            first_row = side * self._n_nodes
            first_unit = 2 * self._n_nodes + side * self._n_units
            zip_slope = part(zip_load) * (part(network.current_share) + 2 * vm_pu * part(network.impedance_share))
            unit_factor = np.where(is_load_like[fed.col], network.load_factor(vm_pu, part)[fed.row], 1.0)
            entries += [
                (part(leaving.data), first_row + leaving.row, leaving.col),
                (zip_slope, first_row + nodes, self._n_nodes + nodes),
                (-unit_factor * fed.data, first_row + fed.row, first_unit + fed.col),
            ]
        values, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csc_array((values, (rows, columns)), shape=(2 * self._n_nodes, self.size))

    def factor(self, jacobian: sparse.csc_array, unknowns: Ints) -> SuperLU:
        """Factorise the Jacobian's columns of the unknowns. Raises RuntimeError if they are singular."""
        return splu(sparse.csc_matrix(jacobian[:, unknowns]))
