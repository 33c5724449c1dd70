"""The electrical network as arrays, per unit on 1 MVA.

A branch is an ideal transformer at its from end and a series impedance; shunts move to the nodes. A root is a node
at which a slack holds the voltage angle. The networks of all periods can be joined into one, side by side, so that
no model has to loop over periods.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve

from pp_cpts.core.checks import Bools, Floats, Ints

Component = Callable[[Any], Any]  # np.real for active power, or np.imag for reactive power

_ALL_NODES = slice(None)


def diagonal(values: np.ndarray) -> sparse.csr_array:
    return from_places(np.arange(len(values)), len(values), values)


def from_places(places: Ints, size: int, weight: Any = 1.0) -> sparse.csr_array:
    """Return the item x place matrix that gives each item the value at its place, times its weight."""
    n_items = len(places)
    row_starts = np.arange(n_items + 1)
    return sparse.csr_array((np.full(n_items, weight), np.array(places), row_starts), shape=(n_items, size))


def at_places(places: Ints, size: int, weight: Any = 1.0) -> sparse.csr_array:
    """Return the place x item matrix that adds each item, times its weight, to its place."""
    return from_places(places, size, weight).T.tocsr()


class Ends(NamedTuple):
    """The rated ends of lines, transformers and switches.

    The current at an end is self_admittance x V(node) + mutual_admittance x V(far_node).
    """

    node: Ints
    far_node: Ints
    branch: Ints  # -1 where both ends are one node
    self_admittance: np.ndarray
    mutual_admittance: np.ndarray
    rating: Floats
    by_power: Bools  # whether the rating is on voltage x current

    def kept(self, mask: Bools) -> Ends:
        return Ends._make(values[mask] for values in self)


@dataclass(frozen=True)
class Network:
    """Nodes and the branches between them, with their limits."""

    from_node: Ints
    to_node: Ints
    impedance: np.ndarray
    ratio: np.ndarray  # complex, with the phase shift
    skew: np.ndarray  # the admittance by which the way back differs from the way there
    shunt: np.ndarray  # by node: shunt elements and wards
    branch_shunt: np.ndarray  # by node: line charging and iron losses
    root_angle: Floats  # by node, in radians; NaN unless a slack holds it
    min_vm_pu: Floats
    max_vm_pu: Floats
    # By node: the constant-current and constant-impedance shares of its active (real) and reactive (imaginary) load.
    current_share: np.ndarray
    impedance_share: np.ndarray
    ends: Ends

    @classmethod
    def joined(cls, parts: Sequence[Network]) -> Network:
        """Join networks of one shape, numbering the nodes and branches of each after those of the one before."""
        n_nodes = parts[0].n_nodes
        n_branches = len(parts[0].impedance)
        offsets = dict.fromkeys(["from_node", "to_node", "node", "far_node"], n_nodes) | {"branch": n_branches}

        def stacked(name: str, owners: Sequence[Any]) -> np.ndarray:
            values = np.array([getattr(owner, name) for owner in owners])
            if name in offsets:
                values = np.where(values < 0, -1, values + offsets[name] * np.arange(len(parts))[:, None])
            return values.ravel()

        ends = Ends._make(stacked(name, [part.ends for part in parts]) for name in Ends._fields)
        arrays = {field.name: stacked(field.name, parts) for field in fields(cls) if field.name != "ends"}
        return cls(**arrays, ends=ends)

    @property
    def n_nodes(self) -> int:
        return len(self.shunt)

    @property
    def is_root(self) -> Bools:
        return ~np.isnan(self.root_angle)

    @property
    def is_radial(self) -> bool:
        """Whether there is no loop, also none through the upstream grid between two slacks."""
        return len(self.impedance) == self.n_nodes - self.is_root.sum()

    @property
    def follows_voltage(self) -> Bools:
        """Whether each node has a voltage-dependent (ZIP) load."""
        return (self.current_share != 0) | (self.impedance_share != 0)

    def at_nodes(self, nodes: Ints, weight: Any = 1.0) -> sparse.csr_array:
        """Return the node x item matrix that adds each item, times its weight, to its node."""
        return at_places(nodes, self.n_nodes, weight)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The node x branch matrix with 1 where a branch arrives, and -1 where it leaves."""
        return self.at_nodes(self.to_node) - self.at_nodes(self.from_node)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        """The nodal admittance matrix, Y."""
        voltage_across = self.at_nodes(self.from_node, 1 / self.ratio).T - self.at_nodes(self.to_node).T
        series = voltage_across.T.conj() @ diagonal(1 / self.impedance) @ voltage_across
        one_way = self.at_nodes(self.to_node, self.skew) @ self.at_nodes(self.from_node).T
        return sparse.csr_array(series + one_way + diagonal(self.shunt + self.branch_shunt))

    @cached_property
    def end_admittance(self) -> sparse.csr_array:
        """The end x node matrix that turns voltages into each rated end's current, as a share of its rating."""
        ends = self.ends
        near = self.at_nodes(ends.node, ends.self_admittance / ends.rating)
        far = self.at_nodes(ends.far_node, ends.mutual_admittance / ends.rating)
        return sparse.csr_array((near + far).T)

    def load_factor(self, vm_pu: Any, part: Component, nodes: Ints | slice = _ALL_NODES) -> Any:
        """Return the power of each node's ZIP load at this voltage, as a multiple of its power at 1 pu."""
        current_share = part(self.current_share[nodes])
        impedance_share = part(self.impedance_share[nodes])
        return (vm_pu - 1) * current_share + (vm_pu * vm_pu - 1) * impedance_share + 1

    def islands(self) -> Ints:
        """Return a label for each node, shared by the nodes that are connected."""
        return connected_components(sparse.csr_matrix(self.incidence @ self.incidence.T), directed=False)[1]

    def potentials(self, conductance: Floats, by_node: Floats) -> Floats:
        """Solve a resistor network for its potentials. The currents `by_node` enter, and leave at the roots."""
        potential = np.zeros(self.n_nodes)
        free_nodes = np.flatnonzero(~self.is_root)
        if len(free_nodes):
            incidence = self.incidence[free_nodes]
            laplacian = sparse.csc_matrix(incidence @ diagonal(conductance) @ incidence.T)
            potential[free_nodes] = spsolve(laplacian, by_node[free_nodes])
        return potential

    def downstream_sum(self, by_node: Floats) -> Floats:
        """Sum, for each branch, over the nodes that it supplies. Around a loop, the two ways share the sum."""
        return np.abs(self.incidence.T @ self.potentials(np.ones(len(self.impedance)), by_node))

    def rough_angles(self, drawn_mw: Floats) -> Floats:
        """Estimate the voltage angles by a DC power flow, around those that the phase shifts give."""
        angle = self._no_load_angles()
        conductance = 1 / np.abs(self.impedance)
        # Around a loop the shifts need not cancel, and what is left of them drives a flow.
        left_over = np.angle(np.exp(1j * (self.incidence.T @ angle)) * self.ratio)
        return angle - self.potentials(conductance, drawn_mw + self.incidence @ (conductance * left_over))

    def _no_load_angles(self) -> Floats:
        """Sum the transformers' phase shifts along a spanning tree, whose top is an added node above all roots."""
        top = self.n_nodes
        roots = np.flatnonzero(self.is_root)
        tails = np.append(self.from_node, np.full(len(roots), top))
        heads = np.append(self.to_node, roots)
        shifts = np.append(-np.angle(self.ratio), self.root_angle[roots])
        graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(top + 1, top + 1))
        _, parent = breadth_first_order(graph, top, directed=False)

        angle = np.zeros(top + 1)  # at first, against the node's parent
        points_down = parent[heads] == tails
        points_up = parent[tails] == heads
        angle[heads[points_down]] = shifts[points_down]
        angle[tails[points_up]] = -shifts[points_up]
        parent[top] = top
        while (parent != top).any():  # pointer jumping: each round doubles the stretch of the path that is summed
            angle = angle + angle[parent]
            parent = parent[parent]
        return angle[:top]
