"""The electrical network as arrays, per unit on 1 MVA.

A branch is an ideal transformer at its from end and a series impedance; shunts move to the nodes.
The networks of all periods are joined into one, side by side, so that no model has to loop over periods.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve

from pp_cpts.core.checks import Bools, Floats, Ints

_ALL = slice(None)


def diagonal(values: np.ndarray) -> sparse.csr_array:
    return from_places(np.arange(len(values)), len(values), values)


def from_places(places: Ints, size: int, weight: Any = 1.0) -> sparse.csr_array:
    """The item x place matrix that gives each item the value at its place, times its weight."""
    parts = np.full(len(places), weight), np.array(places), np.arange(len(places) + 1)
    return sparse.csr_array(parts, (len(places), size))


def at_places(places: Ints, size: int, weight: Any = 1.0) -> sparse.csr_array:
    """The place x item matrix that adds each item, times its weight, to its place."""
    return from_places(places, size, weight).T.tocsr()


class Ends(NamedTuple):
    """The rated ends of lines, transformers and switches. The current is own x V(node) + mutual x V(far_node)."""

    node: Ints
    far_node: Ints
    branch: Ints  # -1 where both ends are one node
    own: np.ndarray
    mutual: np.ndarray
    rating: Floats
    by_power: Bools  # whether the rating is on voltage x current

    def kept(self, mask: Bools) -> Ends:
        return Ends._make(part[mask] for part in self)


@dataclass(frozen=True)
class Network:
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
    current_share: np.ndarray  # by node: the constant-current part of its active (real) and reactive (imaginary) load
    impedance_share: np.ndarray
    ends: Ends

    @classmethod
    def joined(cls, parts: Sequence[Network]) -> Network:
        """Networks of one shape, each with its nodes and branches after those of the last."""

        def stacked(name: str, owners: Sequence[Any]) -> np.ndarray:
            values = np.array([getattr(owner, name) for owner in owners])
            step = parts[0].n_nodes if name.endswith("node") else len(parts[0].impedance) if name == "branch" else 0
            return (
                np.where(values < 0, -1, values + step * np.arange(len(parts))[:, None]) if step else values
            ).ravel()

        ends = Ends(*(stacked(name, [part.ends for part in parts]) for name in Ends._fields))
        return cls(**{field.name: stacked(field.name, parts) for field in fields(cls)[:-1]}, ends=ends)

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
        return (self.current_share != 0) | (self.impedance_share != 0)

    def at_nodes(self, nodes: Ints, weight: Any = 1.0) -> sparse.csr_array:
        return at_places(nodes, self.n_nodes, weight)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Node x branch: 1 where it arrives, and -1 where it leaves."""
        return self.at_nodes(self.to_node) - self.at_nodes(self.from_node)

    @cached_property
    def admittance(self) -> sparse.csr_array:
        series = diagonal(1 / self.impedance)
        behind, arriving = self.at_nodes(self.from_node, 1 / self.ratio).T, self.at_nodes(self.to_node).T
        one_way = self.at_nodes(self.to_node, self.skew) @ self.at_nodes(self.from_node).T
        branches = (behind - arriving).T.conj() @ series @ (behind - arriving)
        return sparse.csr_array(branches + one_way + diagonal(self.shunt + self.branch_shunt))

    @cached_property
    def end_admittance(self) -> sparse.csr_array:
        """End x node: the current at each rated end, as a share of its rating."""
        ends = self.ends
        own, mutual = (
            self.at_nodes(ends.node, ends.own / ends.rating),
            self.at_nodes(ends.far_node, ends.mutual / ends.rating),
        )
        return sparse.csr_array((own + mutual).T)

    def load_factor(self, vm_pu: Any, part: Any, nodes: Ints | slice = _ALL) -> Any:
        """What voltage makes of a node's load; active with `part` np.real, and reactive with np.imag."""
        return (
            (vm_pu - 1) * part(self.current_share[nodes]) + (vm_pu * vm_pu - 1) * part(self.impedance_share[nodes]) + 1
        )

    def islands(self) -> Ints:
        """A label for each node, shared by the nodes that are connected."""
        return connected_components(sparse.csr_matrix(self.incidence @ self.incidence.T), directed=False)[1]

    def potentials(self, conductance: Floats, by_node: Floats) -> Floats:
        """Of currents that enter at the nodes and leave at the roots, through branches of these conductances."""
        free, potential = np.flatnonzero(~self.is_root), np.zeros(self.n_nodes)
        if len(free):
            part = self.incidence[free]
            potential[free] = spsolve(sparse.csc_matrix(part @ diagonal(conductance) @ part.T), by_node[free])
        return potential

    def downstream_sum(self, by_node: Floats) -> Floats:
        """For each branch, the sum over the nodes that it supplies. Around a loop, the two ways share it."""
        return np.abs(self.incidence.T @ self.potentials(np.ones(len(self.impedance)), by_node))

    def rough_angles(self, drawn_mw: Floats) -> Floats:
        """A DC power flow, around the angles that the transformers' phase shifts give along a spanning tree."""
        upstream, roots = self.n_nodes, np.flatnonzero(self.is_root)
        tails, heads = np.append(self.from_node, 0 * roots + upstream), np.append(self.to_node, roots)
        turns = np.append(-np.angle(self.ratio), self.root_angle[roots])
        shape = (upstream + 1, upstream + 1)
        order, parent = breadth_first_order(
            sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape), upstream, False
        )
        angle = np.zeros(upstream + 1)
        angle[heads[parent[heads] == tails]] = turns[parent[heads] == tails]
        angle[tails[parent[tails] == heads]] = -turns[parent[tails] == heads]
        parent[order[0]] = upstream
        while (parent != upstream).any():  # each round doubles the stretch of the path that is summed
            angle, parent = angle + angle[parent], parent[parent]
        angle, conductance = angle[:-1], 1 / np.abs(self.impedance)
        mismatch = np.angle(np.exp(1j * (self.incidence.T @ angle)) * self.ratio)
        return angle - self.potentials(conductance, drawn_mw + self.incidence @ (conductance * mismatch))
