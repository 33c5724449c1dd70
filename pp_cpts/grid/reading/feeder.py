"""Building the network that the models see, from pandapower's branches and the net's limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.errors import InputError
from pp_cpts.grid.reading.network import Ends, Network
from pp_cpts.grid.reading.ppc import Circuit, read_circuit
from pp_cpts.grid.reading.support import check_branches, in_service, slack_gens
from pp_cpts.model.elements.net import Net

DEFAULT_MIN_VM_PU = 0.9
DEFAULT_MAX_VM_PU = 1.1
DEFAULT_MAX_LOADING_PERCENT = 100.0
RATED_ELEMENTS = ("line", "trafo", "trafo3w", "switch")
_UNLIMITED_ALLOWED = checks.Range("a number of 0 or more", 0, low_allowed=True, high_allowed=True)
_FILLED_IN_VM_PU = {"min_vm_pu": 0.0, "max_vm_pu": 2.0}  # by pandapower, for a row that was given no limit
# A skew or a shunt below this share of the admittances that it was computed from is only their rounding error.
_SKEW_ROUNDING = 1e-12
_SHUNT_ROUNDING = 1e-14


@dataclass(frozen=True)
class Feeder:
    """A net's whole supplied network at one position of its taps, with the links back to its tables."""

    circuit: Circuit
    network: Network
    branch_of_member: Ints  # for each row of circuit.branches; -1 if both its ends are one node
    bus_limits: pd.DataFrame  # min_vm_pu and max_vm_pu by bus index
    max_loading_percent: dict[str, pd.Series]
    rated: pd.DataFrame  # by rated end: its row of circuit.ratings, and the percent allowed


class _TwoPorts(NamedTuple):
    """The circuit's members as two-ports. Arrays are side x member, where side 0 is the from end."""

    node: Ints
    self_admittance: np.ndarray
    mutual_admittance: np.ndarray
    ratio: np.ndarray  # by member


class _MergedBranches(NamedTuple):
    """One branch for each pair of nodes that members connect."""

    branch_of_member: Ints
    first_member: Ints  # by branch; it gives the direction and the ratio
    admittance: np.ndarray
    skew: np.ndarray
    shunt: np.ndarray  # by node


def build_feeder(net: Net) -> Feeder:
    circuit = read_circuit(net)
    check_branches(net, circuit)
    ports = _two_ports(circuit.branches)
    merged = _merge_parallel(ports, circuit.n_nodes)
    voltage_limits = bus_limits(net)
    allowed_percent = {element: max_loading(net[element], element) for element in RATED_ELEMENTS}
    rated = _rated_ends(circuit, allowed_percent)
    side = rated["side"].to_numpy()
    member = rated["member"].to_numpy()
    ends = Ends(
        node=ports.node[side, member],
        far_node=ports.node[1 - side, member],
        branch=merged.branch_of_member[member],
        self_admittance=ports.self_admittance[side, member],
        mutual_admittance=ports.mutual_admittance[side, member],
        rating=(rated["full"] * rated["percent"] / 100).to_numpy(),
        by_power=rated["by_power"].to_numpy(),
    )
    min_vm_pu, max_vm_pu = _node_limits(circuit, voltage_limits)
    network = Network(
        from_node=ports.node[0, merged.first_member],
        to_node=ports.node[1, merged.first_member],
        impedance=1 / merged.admittance,
        ratio=ports.ratio[merged.first_member],
        skew=merged.skew,
        shunt=circuit.shunt,
        branch_shunt=merged.shunt,
        root_angle=_root_angles(net, circuit),
        min_vm_pu=min_vm_pu,
        max_vm_pu=max_vm_pu,
        current_share=circuit.current_share,
        impedance_share=circuit.impedance_share,
        ends=ends,
    )
    return Feeder(circuit, network, merged.branch_of_member, voltage_limits, allowed_percent, rated)


def _two_ports(members: pd.DataFrame) -> _TwoPorts:
    series = 1 / members[["impedance", "reverse_impedance"]].to_numpy().T
    shunt = members[["from_shunt", "to_shunt"]].to_numpy().T
    ratio = members["ratio"].to_numpy() * np.exp(1j * np.radians(members["shift_degree"].to_numpy()))
    return _TwoPorts(
        node=members[["from_node", "to_node"]].to_numpy().T,
        self_admittance=(series + shunt) / [np.abs(ratio) ** 2, np.ones(len(ratio))],
        mutual_admittance=-series / [np.conj(ratio), ratio],
        ratio=ratio,
    )


def _merge_parallel(ports: _TwoPorts, n_nodes: int) -> _MergedBranches:
    """Add parallel members up to one branch. What a series impedance cannot hold of them becomes shunt and skew."""
    node = ports.node
    is_shorted = node[0] == node[1]
    members = np.flatnonzero(~is_shorted)
    pair_key = node.min(axis=0) * n_nodes + node.max(axis=0)
    _, first_of_pair, branch = np.unique(pair_key[members], return_index=True, return_inverse=True)
    first_member = members[first_of_pair]
    branch_of_member = np.full(node.shape[1], -1)
    branch_of_member[members] = branch

    # The side of each member that stands at its branch's from end.
    from_side = (node[0, members] != node[0, first_member[branch]]).astype(int)
    mutual_there, mutual_back = np.zeros((2, len(first_member)), complex)
    np.add.at(mutual_there, branch, ports.mutual_admittance[from_side, members])
    np.add.at(mutual_back, branch, ports.mutual_admittance[1 - from_side, members])
    ratio = ports.ratio[first_member]
    admittance = -mutual_there * np.conj(ratio)
    skew = mutual_back + admittance / ratio

    shunt = np.zeros(n_nodes, complex)
    np.add.at(shunt, node, ports.self_admittance + ports.mutual_admittance * is_shorted)
    np.add.at(shunt, node[:, first_member], -np.array([admittance / np.abs(ratio) ** 2, admittance]))
    rounding = np.zeros(n_nodes)
    np.add.at(rounding, node, _SHUNT_ROUNDING * np.abs(ports.self_admittance))
    return _MergedBranches(
        branch_of_member=branch_of_member,
        first_member=first_member,
        admittance=admittance,
        skew=np.where(np.abs(skew) > _SKEW_ROUNDING * np.abs(admittance), skew, 0),
        shunt=np.where(np.abs(shunt) > rounding, shunt, 0),
    )


def _rated_ends(circuit: Circuit, allowed_percent: dict[str, pd.Series]) -> pd.DataFrame:
    """Return the circuit's ratings that are finite, each with the loading that its element allows."""
    percent = np.full(len(circuit.ratings), np.inf)
    for element, limit in allowed_percent.items():
        is_of_element = (circuit.ratings["element"] == element).to_numpy()
        percent[is_of_element] = limit[circuit.ratings["index"][is_of_element]]
    return circuit.ratings.assign(percent=percent)[np.isfinite(circuit.ratings["full"] * percent)]


def _root_angles(net: Net, circuit: Circuit) -> Floats:
    angle = np.full(circuit.n_nodes, np.nan)
    gen_nodes = circuit.nodes(net.gen["bus"][slack_gens(net)])
    angle[gen_nodes[gen_nodes >= 0]] = 0.0
    ext_grids = net.ext_grid.loc[in_service(net.ext_grid)]
    nodes = circuit.nodes(ext_grids["bus"])
    degrees = checks.column(ext_grids, "va_degree", "net.ext_grid", default=0.0)
    angle[nodes[nodes >= 0]] = np.radians(degrees[nodes >= 0]) if circuit.has_angles else 0
    if not np.isfinite(angle).any():
        raise InputError("The net has no ext_grid or slack gen at a bus in service. Add one with pp.create_ext_grid.")
    return angle


def _node_limits(circuit: Circuit, limits: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the tightest voltage limits of each node's buses. Auxiliary nodes have none."""
    nodes = circuit.node_of_bus.to_numpy()
    is_supplied = nodes >= 0
    low = np.zeros(circuit.n_nodes)
    high = np.full(circuit.n_nodes, np.inf)
    np.maximum.at(low, nodes[is_supplied], limits["min_vm_pu"].to_numpy()[is_supplied])
    np.minimum.at(high, nodes[is_supplied], limits["max_vm_pu"].to_numpy()[is_supplied])
    return low, high


def max_loading(table: pd.DataFrame, element: str) -> pd.Series:
    """Return the loading in percent that each row of an element's table allows."""
    name = "max_loading_percent"
    limit = checks.column(table, name, f"net.{element}", _UNLIMITED_ALLOWED, DEFAULT_MAX_LOADING_PERCENT)
    # pandapower fills the column with 0 for rows that were given no limit.
    return pd.Series(np.where(limit == 0, DEFAULT_MAX_LOADING_PERCENT, limit), table.index)


def bus_limits(net: Net) -> pd.DataFrame:
    """Return each bus's voltage limits: the tightest of its own and its gens', or else the defaults."""
    gens = net.gen.loc[in_service(net.gen)]
    limits = {}
    for name, default, narrow in (("min_vm_pu", DEFAULT_MIN_VM_PU, np.fmax), ("max_vm_pu", DEFAULT_MAX_VM_PU, np.fmin)):
        of_buses = checks.column(net.bus, name, "net.bus", _UNLIMITED_ALLOWED, np.nan)
        of_gens = checks.column(gens, name, "net.gen", _UNLIMITED_ALLOWED, np.nan)
        given = np.where(of_buses == _FILLED_IN_VM_PU[name], np.nan, of_buses)
        is_set = of_gens != _FILLED_IN_VM_PU[name]
        narrow.at(given, net.bus.index.get_indexer(gens["bus"][is_set]), of_gens[is_set])
        limits[name] = np.where(np.isnan(given), default, given)
    checks.ordered(limits["min_vm_pu"], limits["max_vm_pu"], ("min_vm_pu", "max_vm_pu"), "Bus", net.bus.index)
    return pd.DataFrame(limits, net.bus.index)
