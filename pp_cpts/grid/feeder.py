"""The radial network that the branch-flow model sees, per unit on 1 MVA.

A branch is an ideal transformer at its from end and a series impedance; shunts move to the nodes.
Directions stay as in the net, since the model holds for either.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats, Ints
from pp_cpts.elements.net import Net
from pp_cpts.errors import InputError
from pp_cpts.grid.ppc import Circuit, read_circuit
from pp_cpts.grid.support import check_branches, check_elements, check_radial, element_name, in_service

DEFAULT_MIN_VM_PU, DEFAULT_MAX_VM_PU, DEFAULT_MAX_LOADING_PERCENT = 0.9, 1.1, 100.0
RATED_ELEMENTS = ("line", "trafo", "trafo3w")
_UNLIMITED_ALLOWED = checks.Range("a number of 0 or more", 0, low_allowed=True, high_allowed=True)


@dataclass(frozen=True)
class Feeder:
    circuit: Circuit
    roots: Ints
    from_node: Ints
    to_node: Ints
    impedance: np.ndarray
    ratio: Floats
    branch_shunt: np.ndarray  # by node: line charging and iron losses
    branch_of_member: Ints  # for each row of circuit.branches; -1 if both its ends are one node
    # A row per rated end of an element: its current is voltage_part x V + series_part x I of a branch.
    ends: pd.DataFrame
    bus_limits: pd.DataFrame  # min_vm_pu and max_vm_pu by bus index
    max_loading_percent: dict[str, pd.Series]

    @property
    def n_nodes(self) -> int:
        return self.circuit.n_nodes

    def at_nodes(self, nodes: Ints, weight: Floats | float = 1.0) -> sparse.csr_array:
        """The node x item matrix that adds each item to its node."""
        values = np.broadcast_to(weight, len(nodes))
        return sparse.csr_array((values, (nodes, np.arange(len(nodes)))), (self.n_nodes, len(nodes)))

    def node_limits(self) -> tuple[Floats, Floats]:
        """The tightest voltage limits of each node's buses. Auxiliary nodes have none."""
        nodes = self.circuit.node_of_bus.to_numpy()
        low, high = np.zeros(self.n_nodes), np.full(self.n_nodes, np.inf)
        np.maximum.at(low, nodes[nodes >= 0], self.bus_limits["min_vm_pu"].to_numpy()[nodes >= 0])
        np.minimum.at(high, nodes[nodes >= 0], self.bus_limits["max_vm_pu"].to_numpy()[nodes >= 0])
        return low, high

    def islands(self) -> Ints:
        """A label for each node, shared by the nodes that one ext_grid supplies."""
        adjacent = self.at_nodes(self.from_node) @ self.at_nodes(self.to_node).T
        return connected_components(sparse.csr_matrix(adjacent), directed=False)[1]

    def downstream_sum(self, by_node: Floats) -> Floats:
        """For each branch, the sum over the nodes that it supplies."""
        upstream = self.n_nodes
        tails = np.append(self.from_node, np.full(len(self.roots), upstream))
        heads = np.append(self.to_node, self.roots)
        tree = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (upstream + 1, upstream + 1))
        order, parent = breadth_first_order(tree, upstream, directed=False)
        total = np.append(by_node, 0.0)
        for node in order[:0:-1]:
            total[parent[node]] += total[node]
        return total[np.where(parent[self.to_node] == self.from_node, self.to_node, self.from_node)]


def build_feeder(net: Net) -> Feeder:
    check_elements(net)
    circuit = read_circuit(net)
    check_branches(net, circuit)
    roots = np.unique(circuit.nodes(net.ext_grid["bus"][in_service(net.ext_grid)]))
    roots = roots[roots >= 0]
    check_radial(net, circuit, roots)
    max_loading = {element: _max_loading(net[element], element) for element in RATED_ELEMENTS}

    members = circuit.branches
    tail, head = members["from_node"].to_numpy(), members["to_node"].to_numpy()
    # Each member as a two-port without its phase shift, which moves no power in a tree.
    series, ratio = 1 / members["impedance"].to_numpy(), members["ratio"].to_numpy()
    own = np.array([(series + members["from_shunt"].to_numpy()) / ratio**2, series + members["to_shunt"].to_numpy()])
    mutual = series / ratio
    looped = tail == head
    pair = np.minimum(tail, head) * circuit.n_nodes + np.maximum(tail, head)
    _, first, branch = np.unique(pair[~looped], return_index=True, return_inverse=True)
    first, branch_of_member = np.flatnonzero(~looped)[first], np.full(len(members), -1)
    branch_of_member[~looped] = branch
    leader = np.where(looped, np.arange(len(members)), np.append(first, 0)[branch_of_member])
    flipped = tail != tail[leader]
    _check_shifts(net, members, leader, flipped, looped)

    # Parallel members add up to one branch with its first member's ratio; the remainder is shunt.
    total_mutual = np.zeros(len(first), complex)
    np.add.at(total_mutual, branch, mutual[~looped])
    impedance = 1 / (total_mutual * ratio[first])
    end_node = np.array([tail, head])
    at_from_end = np.array([~flipped, flipped])
    far_per_near_voltage = np.where(looped, 1.0, np.where(at_from_end, 1 / ratio[leader], ratio[leader]))
    branch_shunt = np.zeros(circuit.n_nodes, complex)
    np.add.at(branch_shunt, end_node, own - mutual * far_per_near_voltage)

    # With V the voltage behind the branch's ratio: V_from = ratio V and V_to = V - z I.
    member_impedance = np.append(impedance, 0)[branch_of_member]
    limit = np.array(
        [
            max_loading[element].at[index] / 100 if element in max_loading else np.inf
            for element, index in members[["element", "index"]].to_numpy()
        ]
    )
    ends = pd.DataFrame(
        {
            "branch": np.tile(branch_of_member, 2),
            "voltage_part": np.where(at_from_end, own * ratio[leader] - mutual, own - mutual * ratio[leader]).ravel(),
            "series_part": (np.where(at_from_end, mutual, -own) * member_impedance).ravel(),
            "max_current": (members[["from_rating", "to_rating"]].to_numpy().T * limit).ravel(),
        }
    )
    ends = ends[(ends["branch"] >= 0) & np.isfinite(ends["max_current"])]
    return Feeder(
        circuit,
        roots,
        tail[first],
        head[first],
        impedance,
        ratio[first],
        branch_shunt,
        branch_of_member,
        ends,
        bus_limits(net.bus),
        max_loading,
    )


def _check_shifts(net: Net, members: pd.DataFrame, leader: Ints, flipped: np.ndarray, looped: np.ndarray) -> None:
    shift = members["shift_degree"].to_numpy() * np.where(flipped, -1, 1)
    difference = (shift - np.where(looped, 0, shift[leader]) + 180) % 360 - 180
    for member in np.flatnonzero(np.abs(difference) > 1e-7):
        names = {element_name(net, *members.loc[row, ["element", "index"]]) for row in (leader[member], member)}
        raise InputError(
            f"The loop through {' and '.join(sorted(names))} holds a phase shift of {difference[member]:g} "
            "degrees, which drives a circulating flow that the model cannot carry. Equalise the shifts, or "
            "open the loop."
        )


def _max_loading(table: pd.DataFrame, element: str) -> pd.Series:
    name = "max_loading_percent"
    limit = checks.column(table, name, f"net.{element}", _UNLIMITED_ALLOWED, DEFAULT_MAX_LOADING_PERCENT)
    # pandapower fills the column with 0 for rows that were given no limit.
    return pd.Series(np.where(limit == 0, DEFAULT_MAX_LOADING_PERCENT, limit), table.index)


def bus_limits(bus: pd.DataFrame) -> pd.DataFrame:
    limits = {
        name: checks.column(bus, name, "net.bus", _UNLIMITED_ALLOWED, default)
        for name, default in (("min_vm_pu", DEFAULT_MIN_VM_PU), ("max_vm_pu", DEFAULT_MAX_VM_PU))
    }
    checks.ordered(limits["min_vm_pu"], limits["max_vm_pu"], ("min_vm_pu", "max_vm_pu"), "Bus", bus.index)
    return pd.DataFrame(limits, bus.index)
