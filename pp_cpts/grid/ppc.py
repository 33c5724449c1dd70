"""pandapower's own per-unit branches, traced back to the net's elements.

This is the only module that touches pandapower's private tables.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.converter.pypower import to_ppc
from pandapower.pypower import idx_brch, idx_bus

from pp_cpts._checks import Floats, Ints
from pp_cpts.elements.net import Net
from pp_cpts.errors import InputError

# Options of the net that change its equivalent circuit; the AC check keeps these and no others.
_CIRCUIT_OPTIONS = ("trafo_model", "switch_rx_ratio")


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a net, per unit on 1 MVA. Nodes are fused buses and auxiliary points."""

    node_of_bus: pd.Series  # by bus index; -1 if unsupplied
    node_of_xward: pd.Series  # its inner voltage source
    shunt: np.ndarray  # complex admittance by node
    # element, index, from_node, to_node, the complex columns impedance, reverse_impedance, from_shunt
    # and to_shunt, ratio, shift_degree, and the current of 100% loading: from_rating and to_rating
    branches: pd.DataFrame

    @property
    def n_nodes(self) -> int:
        return len(self.shunt)

    def nodes(self, buses: pd.Series) -> Ints:
        return self.node_of_bus.loc[buses.to_numpy()].to_numpy()


def scratch_copy(net: Net) -> Net:
    """A copy that pandapower may change, without SimBench's year of time series."""
    light = copy.copy(net)
    light.pop("profiles", None)
    options = net.get("user_pf_options", {})
    light["user_pf_options"] = {name: options[name] for name in _CIRCUIT_OPTIONS if name in options}
    return copy.deepcopy(light)


def read_circuit(net: Net) -> Circuit:
    net = scratch_copy(net)
    net.gen["in_service"] = False  # their set points are no part of the circuit, and may clash
    try:
        with np.errstate(all="ignore"):
            ppc = to_ppc(net, init="flat", mode="pf", **net.user_pf_options)
    except (UserWarning, ValueError, IndexError, KeyError, FloatingPointError, TypeError) as error:
        raise InputError(
            f"pandapower cannot build the net's circuit: {error}. Make pp.runpp(net) work first; "
            "pp.diagnostic can help."
        ) from error
    lookups, base_mva = net._pd2ppc_lookups, float(net.sn_mva)
    bus, branch = ppc["bus"].real, ppc["branch"].real

    def nodes(buses: Ints) -> Ints:
        found = lookups["bus"][np.asarray(buses, dtype=np.int64)]
        return np.where(found < len(bus), found, -1)

    def extra(name: str) -> Floats:
        return np.real(ppc.get(f"branch_{name}", 0.0))

    impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    shunt = extra("g") + 1j * branch[:, idx_brch.BR_B]
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
    origins = _origins(net)[ppc["internal"]["branch_is"]].reset_index(drop=True)
    rating = origins[["from_ka", "to_ka"]].to_numpy(dtype=float) * np.sqrt(3) * bus[ends, idx_bus.BASE_KV]
    branches = origins[["element", "index"]].assign(
        from_node=ends[:, 0],
        to_node=ends[:, 1],
        impedance=impedance / base_mva,
        reverse_impedance=(impedance + extra("r_asym") + 1j * extra("x_asym")) / base_mva,
        from_shunt=shunt / 2 * base_mva,
        to_shunt=(shunt + extra("g_asym") + 1j * extra("b_asym")) / 2 * base_mva,
        ratio=np.where(branch[:, idx_brch.TAP] == 0, 1, branch[:, idx_brch.TAP]),
        shift_degree=branch[:, idx_brch.SHIFT],
        from_rating=rating[:, 0],
        to_rating=rating[:, 1],
    )
    return Circuit(
        node_of_bus=pd.Series(nodes(net.bus.index), net.bus.index),
        node_of_xward=pd.Series(nodes(lookups["aux"].get("xward", [])), net.xward.index, dtype=np.int64),
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        branches=branches,
    )


def _origins(net: Net) -> pd.DataFrame:
    """The element and the rated currents behind each of pandapower's branches, in service or not."""
    parts = [pd.DataFrame({"element": "", "index": -1, "from_ka": np.inf, "to_ka": np.inf}, range(0))]
    for element, (first, end) in sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        rows = net.switch.index[net._impedance_bb_switches] if element == "switch" else net[element].index
        from_ka, to_ka = np.broadcast_to(_rated_ka(net, element), (end - first, 2)).T
        columns = {"element": element, "index": np.resize(rows, end - first), "from_ka": from_ka, "to_ka": to_ka}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts[1:] or parts, ignore_index=True)


def _rated_ka(net: Net, element: str) -> Floats | float:
    """The current at each end of each branch at which pandapower reports a loading of 100%."""
    table = net[element]

    def winding_ka(power: str, side: str) -> Floats:
        return (table[power] / table[f"vn_{side}_kv"]).to_numpy(dtype=float) / np.sqrt(3)

    if element == "trafo3w":
        unrated = np.full(len(table), np.inf)
        from_ka = np.concatenate([winding_ka("sn_hv_mva", "hv"), unrated, unrated])
        to_ka = np.concatenate([unrated, winding_ka("sn_mv_mva", "mv"), winding_ka("sn_lv_mva", "lv")])
        return np.column_stack([from_ka, to_ka])
    if element not in ("line", "trafo"):
        return np.inf
    derating = (table["df"] * table["parallel"]).to_numpy(dtype=float)[:, None]
    if element == "line":
        return table[["max_i_ka"]].to_numpy(dtype=float) * derating
    return np.column_stack([winding_ka("sn_mva", "hv"), winding_ka("sn_mva", "lv")]) * derating
