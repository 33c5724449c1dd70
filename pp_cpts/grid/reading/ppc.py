"""pandapower's own per-unit branches, traced back to the net's elements.

This is the only module that touches pandapower's private tables.
"""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus

from pp_cpts.core.checks import Floats, Ints, flag_in_words, flags, is_blank
from pp_cpts.core.errors import InputError
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net

RUNPP_DEFAULTS = {
    name: option.default
    for name, option in inspect.signature(pp.runpp).parameters.items()
    if option.default is not option.empty
}
_FLAGS: dict[str, Any] = {  # with what a blank means; for `controllable` that depends on the element
    **dict.fromkeys(["in_service", "closed"], True),
    **dict.fromkeys(["slack", "reactive_capability_curve", "tap_at_star_point", "oltc", "tdpf"], False),
    **dict.fromkeys(["tap_dependency_table", "step_dependency_table"], False),
    "controllable": None,
}
_CIRCUIT_ONLY = {"init": "flat", "numba": False, "lightsim2grid": False, "distributed_slack": False, "tdpf": False}


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a net, per unit on 1 MVA. Nodes are fused buses and auxiliary points."""

    node_of_bus: pd.Series  # by bus index; -1 if unsupplied
    node_of_xward: pd.Series  # its inner voltage source
    shunt: np.ndarray  # complex admittance by node
    current_share: np.ndarray  # by node: of its active (real) and its reactive (imaginary) load
    impedance_share: np.ndarray
    # element, index, from_node, to_node, the complex columns impedance, reverse_impedance, from_shunt
    # and to_shunt, ratio and shift_degree
    branches: pd.DataFrame
    # element, index, the member (a row of `branches`) and its side (0 or 1) at which the loading is measured,
    # and `full`: the current of 100% loading, or with by_power the power
    ratings: pd.DataFrame
    options: dict[str, Any]  # the user's, for pp.runpp
    has_angles: bool

    @property
    def n_nodes(self) -> int:
        return len(self.shunt)

    @property
    def zip_nodes(self) -> Ints:
        """The nodes whose load depends on the voltage."""
        return np.flatnonzero((self.current_share != 0) | (self.impedance_share != 0))

    def nodes(self, buses: pd.Series) -> Ints:
        return self.node_of_bus.loc[buses.to_numpy()].to_numpy()


def scratch_copy(net: Net) -> Net:
    """A copy that pandapower may change, without SimBench's year of time series."""
    light = copy.copy(net)
    light.pop("profiles", None)
    return with_true_flags(copy.deepcopy(light))


def with_true_flags(net: Net) -> Net:
    """In place. pandapower takes any text for True, "False" too."""
    for table in net.values():
        for name in table.columns.intersection(list(_FLAGS)) if isinstance(table, pd.DataFrame) else ():
            if table[name].dtype.kind == "O" and any(isinstance(cell, str) for cell in table[name]):
                meant, is_blank_cell = flags(table, name, bool(_FLAGS[name])), table[name].map(is_blank)
                table[name] = np.where(is_blank_cell, _FLAGS[name], meant) if is_blank_cell.any() else meant
    for name, value in net.get("user_pf_options", {}).items():
        if isinstance(value, str) and (meant_option := flag_in_words(value)) is not None:
            net.user_pf_options[name] = meant_option
    return net


def read_circuit(net: Net) -> Circuit:
    """As `pp.runpp` builds it under the net's own options."""
    net = scratch_copy(net)
    options = dict(net.get("user_pf_options", {}))
    # Charging loads draw constant power, and must not dilute the mean of the other loads' ZIP shares.
    net.load = net.load.drop(charging_loads(net))
    # The set points of gens are no part of the circuit, and may clash.
    net.gen["in_service"] &= net.gen["slack"].astype(bool)
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0
    try:
        with np.errstate(all="ignore"):
            chosen = RUNPP_DEFAULTS | options | _CIRCUIT_ONLY | {"init_vm_pu": None, "init_va_degree": None}
            _init_runpp_options(net, **chosen | {"algorithm": "nr"})
            ppc = _pd2ppc(net)[1]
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

    def complex_of(table: Floats, real: int, imaginary: int) -> np.ndarray:
        return table[:, real] + 1j * table[:, imaginary]

    impedance, shunt = (
        complex_of(branch, idx_brch.BR_R, idx_brch.BR_X),
        complex_of(branch, idx_brch.BR_G, idx_brch.BR_B),
    )
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
    origins = _origins(net)[ppc["internal"]["branch_is"]].reset_index(drop=True)
    branches = origins[["element", "index"]].assign(
        from_node=ends[:, 0],
        to_node=ends[:, 1],
        impedance=impedance / base_mva,
        reverse_impedance=(impedance + complex_of(branch, idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM)) / base_mva,
        from_shunt=shunt / 2 * base_mva,
        to_shunt=(shunt + complex_of(branch, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM)) / 2 * base_mva,
        ratio=np.where(branch[:, idx_brch.TAP] == 0, 1, branch[:, idx_brch.TAP]),
        shift_degree=branch[:, idx_brch.SHIFT],
    )
    return Circuit(
        node_of_bus=pd.Series(nodes(net.bus.index), net.bus.index),
        node_of_xward=pd.Series(nodes(lookups["aux"].get("xward", [])), net.xward.index, dtype=np.int64),
        shunt=complex_of(bus, idx_bus.GS, idx_bus.BS),
        current_share=complex_of(bus, idx_bus.CID_P, idx_bus.CID_Q),
        impedance_share=complex_of(bus, idx_bus.CZD_P, idx_bus.CZD_Q),
        branches=branches,
        ratings=_ratings(net, origins, bus[ends, idx_bus.BASE_KV], options.get("trafo_loading") == "power"),
        options=options,
        has_angles=bool(net._options["calculate_voltage_angles"]),
    )


def _origins(net: Net) -> pd.DataFrame:
    """The element, and the rated currents and voltages, behind each of pandapower's branches, in service or not."""
    names = ["from_ka", "to_ka", "from_kv", "to_kv"]
    parts = [pd.DataFrame({"element": "", "index": -1} | dict.fromkeys(names, np.inf), range(0))]
    for element, (first, end) in sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        rows = net.switch.index[net._impedance_bb_switches] if element == "switch" else net[element].index
        ratings = np.hstack(
            [np.broadcast_to(part, (end - first, 2)) for part in _rated_ka_and_kv(net[element], element)]
        )
        parts.append(pd.DataFrame(ratings, columns=names).assign(element=element, index=np.resize(rows, end - first)))
    return pd.concat(parts[1:] or parts, ignore_index=True)


def _rated_ka_and_kv(table: pd.DataFrame, element: str) -> tuple[Any, Any]:
    """At each end of each branch, the current at which pandapower reports a loading of 100%, and the rated kV."""
    if element == "trafo3w":
        mva, kv = np.full((3, len(table), 2), np.inf), np.ones((3, len(table), 2))
        for winding, side in enumerate(("hv", "mv", "lv")):
            mva[winding, :, min(winding, 1)], kv[winding, :, min(winding, 1)] = (
                table[f"sn_{side}_mva"],
                table[f"vn_{side}_kv"],
            )
        return (mva / kv / np.sqrt(3)).reshape(-1, 2), kv.reshape(-1, 2)
    if element not in ("line", "trafo"):
        return np.inf, 1.0
    derating = (table["df"] * table["parallel"]).to_numpy(dtype=float)[:, None]
    if element == "line":
        return table[["max_i_ka"]].to_numpy(dtype=float) * derating, 1.0
    kv = table[["vn_hv_kv", "vn_lv_kv"]].to_numpy(dtype=float)
    return table[["sn_mva"]].to_numpy(dtype=float) * derating / kv / np.sqrt(3), kv


def _ratings(net: Net, origins: pd.DataFrame, base_kv: Floats, trafos_by_power: bool) -> pd.DataFrame:
    """Of lines and transformers, and of the switches for which pandapower reports a current."""
    own = pd.concat(
        [
            origins[["element", "index"]].assign(
                member=origins.index, side=side, ka=origins[f"{end}_ka"], kv=origins[f"{end}_kv"]
            )
            for side, end in enumerate(("from", "to"))
        ],
        ignore_index=True,
    )
    switches = net.switch.reindex(columns=["et", "element", "bus", "in_ka"]).reset_index(names="switch")
    switches = switches[switches["in_ka"].astype(float) > 0]
    switches = switches.assign(
        element=switches["et"].map({"l": "line", "t": "trafo", "b": "switch"}).astype(object),
        index=switches["element"].where(switches["et"] != "b", switches["switch"]).astype(np.int64),
    ).merge(own.astype({"element": object}), on=["element", "index"])
    is_low_side = net.trafo["lv_bus"].reindex(switches["index"]).to_numpy() == switches["bus"]
    switches = switches[(switches["element"] != "trafo") | (is_low_side == switches["side"])]
    if len(switches):
        switches = switches.assign(element="switch", index=switches["switch"], ka=switches["in_ka"])
        own = pd.concat([own, switches[own.columns]], ignore_index=True)
    by_power = own["element"].isin(["trafo", "trafo3w"]) & trafos_by_power
    kv = np.where(by_power, own["kv"], base_kv[own["member"].to_numpy(dtype=int), own["side"].to_numpy(dtype=int)])
    return own.assign(full=np.sqrt(3) * kv * own["ka"].astype(float), by_power=by_power).drop(columns=["ka", "kv"])
