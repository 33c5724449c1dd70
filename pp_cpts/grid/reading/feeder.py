"""From pandapower's branches and the net's limits to the network that the models see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.errors import InputError
from pp_cpts.grid.reading.network import Ends, Network
from pp_cpts.grid.reading.ppc import Circuit, read_circuit
from pp_cpts.grid.reading.support import check_branches, in_service, slack_gens
from pp_cpts.model.elements.net import Net

DEFAULT_MIN_VM_PU, DEFAULT_MAX_VM_PU, DEFAULT_MAX_LOADING_PERCENT = 0.9, 1.1, 100.0
RATED_ELEMENTS = ("line", "trafo", "trafo3w", "switch")
_UNLIMITED_ALLOWED = checks.Range("a number of 0 or more", 0, low_allowed=True, high_allowed=True)
_FILLED_IN_VM_PU = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}  # by pandapower, for a row that was given no limit


@dataclass(frozen=True)
class Feeder:
    circuit: Circuit
    network: Network
    branch_of_member: Ints  # for each row of circuit.branches; -1 if both its ends are one node
    bus_limits: pd.DataFrame  # min_vm_pu and max_vm_pu by bus index
    max_loading_percent: dict[str, pd.Series]
    rated: pd.DataFrame  # by rated end: its row of circuit.ratings, and the percent allowed


def build_feeder(net: Net) -> Feeder:
    circuit = read_circuit(net)
    check_branches(net, circuit)
    members, n_nodes = circuit.branches, circuit.n_nodes
    node = members[["from_node", "to_node"]].to_numpy().T
    series = 1 / members[["impedance", "reverse_impedance"]].to_numpy().T
    ratio = members["ratio"].to_numpy() * np.exp(1j * np.radians(members["shift_degree"].to_numpy()))
    # Each member as a two-port. Rows are its from end and its to end.
    own = (series + members[["from_shunt", "to_shunt"]].to_numpy().T) / [np.abs(ratio) ** 2, np.ones(len(ratio))]
    mutual = -series / [np.conj(ratio), ratio]

    # Parallel members add up to one branch with its first member's ratio; the remainder is shunt and skew.
    apart = np.flatnonzero(node[0] != node[1])
    _, first, branch = np.unique(
        (node.min(axis=0) * n_nodes + node.max(axis=0))[apart], return_index=True, return_inverse=True
    )
    first, branch_of_member = apart[first], np.full(len(members), -1)
    branch_of_member[apart] = branch
    is_flipped = node[0, apart] != node[0, first[branch]]
    there, back = np.zeros((2, len(first)), complex)
    np.add.at(there, branch, mutual[is_flipped.astype(int), apart])
    np.add.at(back, branch, mutual[1 - is_flipped, apart])
    admittance = -there * np.conj(ratio[first])
    skew = back + admittance / ratio[first]
    branch_shunt = np.zeros(n_nodes, complex)
    np.add.at(branch_shunt, node, own + mutual * (node[0] == node[1]))
    np.add.at(branch_shunt, node[:, first], -np.array([admittance / np.abs(ratio[first]) ** 2, admittance]))
    rounding = np.zeros(n_nodes)
    np.add.at(rounding, node, 1e-14 * np.abs(own))

    limits, allowed = bus_limits(net), {element: max_loading(net[element], element) for element in RATED_ELEMENTS}
    rated = _rated_ends(circuit, allowed)
    at = rated["side"].to_numpy(), rated["member"].to_numpy()
    rating = (rated["full"] * rated["percent"] / 100).to_numpy()
    ends = Ends(
        node[at], node[::-1][at], branch_of_member[at[1]], own[at], mutual[at], rating, rated["by_power"].to_numpy()
    )
    min_vm_pu, max_vm_pu = _node_limits(circuit, limits)
    network = Network(
        node[0, first],
        node[1, first],
        1 / admittance,
        ratio[first],
        np.where(np.abs(skew) > 1e-12 * np.abs(admittance), skew, 0),
        circuit.shunt,
        np.where(np.abs(branch_shunt) > rounding, branch_shunt, 0),
        _root_angles(net, circuit),
        min_vm_pu,
        max_vm_pu,
        circuit.current_share,
        circuit.impedance_share,
        ends,
    )
    return Feeder(circuit, network, branch_of_member, limits, allowed, rated)


def _rated_ends(circuit: Circuit, allowed: dict[str, pd.Series]) -> pd.DataFrame:
    percent = np.full(len(circuit.ratings), np.inf)
    for element, limit in allowed.items():
        own = (circuit.ratings["element"] == element).to_numpy()
        percent[own] = limit[circuit.ratings["index"][own]]
    return circuit.ratings.assign(percent=percent)[np.isfinite(circuit.ratings["full"] * percent)]


def _root_angles(net: Net, circuit: Circuit) -> Floats:
    angle = np.full(circuit.n_nodes, np.nan)
    gens = circuit.nodes(net.gen["bus"][slack_gens(net)])
    angle[gens[gens >= 0]] = 0.0
    ext_grids = net.ext_grid.loc[in_service(net.ext_grid)]
    nodes, degrees = circuit.nodes(ext_grids["bus"]), checks.column(ext_grids, "va_degree", "net.ext_grid", default=0.0)
    angle[nodes[nodes >= 0]] = np.radians(degrees[nodes >= 0]) if circuit.has_angles else 0
    if not np.isfinite(angle).any():
        raise InputError("The net has no ext_grid or slack gen at a bus in service. Add one with pp.create_ext_grid.")
    return angle


def _node_limits(circuit: Circuit, limits: pd.DataFrame) -> tuple[Floats, Floats]:
    """The tightest voltage limits of each node's buses. Auxiliary nodes have none."""
    nodes = circuit.node_of_bus.to_numpy()
    low, high = np.zeros(circuit.n_nodes), np.full(circuit.n_nodes, np.inf)
    np.maximum.at(low, nodes[nodes >= 0], limits["min_vm_pu"].to_numpy()[nodes >= 0])
    np.minimum.at(high, nodes[nodes >= 0], limits["max_vm_pu"].to_numpy()[nodes >= 0])
    return low, high


def max_loading(table: pd.DataFrame, element: str) -> pd.Series:
    name = "max_loading_percent"
    limit = checks.column(table, name, f"net.{element}", _UNLIMITED_ALLOWED, DEFAULT_MAX_LOADING_PERCENT)
    # pandapower fills the column with 0 for rows that were given no limit.
    return pd.Series(np.where(limit == 0, DEFAULT_MAX_LOADING_PERCENT, limit), table.index)


def bus_limits(net: Net) -> pd.DataFrame:
    """Each bus's own limits or the defaults, narrowed by those of its gens."""
    gens, limits = net.gen.loc[in_service(net.gen)], {}
    for name, default, narrow in (("min_vm_pu", DEFAULT_MIN_VM_PU, np.fmax), ("max_vm_pu", DEFAULT_MAX_VM_PU, np.fmin)):
        own, of_gens = (
            checks.column(table, name, where, _UNLIMITED_ALLOWED, np.nan)
            for table, where in ((net.bus, "net.bus"), (gens, "net.gen"))
        )
        given = np.where(own == _FILLED_IN_VM_PU[name], np.nan, own)
        is_set = of_gens != _FILLED_IN_VM_PU[name]
        narrow.at(given, net.bus.index.get_indexer(gens["bus"][is_set]), of_gens[is_set])
        limits[name] = np.where(np.isnan(given), default, given)
    checks.ordered(limits["min_vm_pu"], limits["max_vm_pu"], ("min_vm_pu", "max_vm_pu"), "Bus", net.bus.index)
    return pd.DataFrame(limits, net.bus.index)
