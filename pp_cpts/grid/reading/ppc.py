"""pandapower's own per-unit model of a net (its "ppc"), traced back to the net's elements.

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
# The columns that hold flags, and what a blank cell means in each. For `controllable` that depends on the element.
_BLANK_FLAG: dict[str, Any] = {
    **dict.fromkeys(["in_service", "closed"], True),
    **dict.fromkeys(["slack", "reactive_capability_curve", "tap_at_star_point", "oltc", "tdpf"], False),
    **dict.fromkeys(["tap_dependency_table", "step_dependency_table"], False),
    "controllable": None,
}
# These options only steer how a power flow is solved, and some would need results that the net may lack.
_CIRCUIT_ONLY = {
    "algorithm": "nr",
    "init": "flat",
    "init_vm_pu": None,
    "init_va_degree": None,
    "numba": False,
    "lightsim2grid": False,
    "distributed_slack": False,
    "tdpf": False,
}
_RATED_COLUMNS = ["from_ka", "to_ka", "from_kv", "to_kv"]


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a net, per unit on 1 MVA. Its nodes are fused buses and auxiliary points.

    Attributes
    ----------
    current_share, impedance_share
        By node: the constant-current and constant-impedance shares of its active (real) and reactive (imaginary)
        load. With constant power, these make up the ZIP model of a load.
    branches
        A row for each of pandapower's branches, called a member since parallel ones are merged later. Its columns
        are element, index, from_node, to_node, ratio, shift_degree, and the complex impedance, reverse_impedance,
        from_shunt and to_shunt.
    ratings
        A row for each place at which a loading is measured: element, index, the member, its side (0 or 1), and
        `full`, which is the current of 100% loading, or with `by_power` the power.
    """

    node_of_bus: pd.Series  # by bus index; -1 if unsupplied
    node_of_xward: pd.Series  # the node of its inner voltage source
    shunt: np.ndarray  # complex admittance by node
    current_share: np.ndarray
    impedance_share: np.ndarray
    branches: pd.DataFrame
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
        """Return the node of each bus, or -1 where it is unsupplied."""
        return self.node_of_bus.loc[buses.to_numpy()].to_numpy()


def scratch_copy(net: Net) -> Net:
    """Return a copy that pandapower may change, without SimBench's year of time series."""
    light = copy.copy(net)
    light.pop("profiles", None)
    return with_true_flags(copy.deepcopy(light))


def with_true_flags(net: Net) -> Net:
    """Turn flags that are given as text into booleans, in place. pandapower takes any text for True, "False" too."""
    tables = [table for table in net.values() if isinstance(table, pd.DataFrame) and len(table)]
    for table in tables:
        for name in (name for name in _BLANK_FLAG if name in table.columns):
            if table[name].dtype.kind == "O" and any(isinstance(cell, str) for cell in table[name]):
                meant = flags(table, name, bool(_BLANK_FLAG[name]))
                is_blank_cell = table[name].map(is_blank)
                table[name] = np.where(is_blank_cell, _BLANK_FLAG[name], meant) if is_blank_cell.any() else meant
    for name, value in net.get("user_pf_options", {}).items():
        meant_option = flag_in_words(value) if isinstance(value, str) else None
        if meant_option is not None:
            net.user_pf_options[name] = meant_option
    return net


def read_circuit(net: Net) -> Circuit:
    """Read the circuit that `pp.runpp` builds under the net's own options."""
    net = scratch_copy(net)
    options = dict(net.get("user_pf_options", {}))
    # Charging loads draw constant power, and must not dilute the mean of the other loads' ZIP shares.
    net.load = net.load.drop(charging_loads(net))
    # The set points of gens are no part of the circuit, and may clash.
    net.gen["in_service"] &= net.gen["slack"].astype(bool)
    net.gen["vm_pu"] = net.ext_grid["vm_pu"] = 1.0
    ppc = _build_ppc(net, options)
    lookups = net._pd2ppc_lookups
    bus = ppc["bus"].real

    def nodes(buses: Ints) -> Ints:
        found = lookups["bus"][np.asarray(buses, dtype=np.int64)]
        return np.where(found < len(bus), found, -1)

    origins = _origins(net)[ppc["internal"]["branch_is"]].reset_index(drop=True)
    branches = _branches(origins, ppc["branch"].real, base_mva=float(net.sn_mva))
    base_kv = bus[branches[["from_node", "to_node"]].to_numpy(), idx_bus.BASE_KV]
    return Circuit(
        node_of_bus=pd.Series(nodes(net.bus.index), net.bus.index),
        node_of_xward=pd.Series(nodes(lookups["aux"].get("xward", [])), net.xward.index, dtype=np.int64),
        shunt=_complex_column(bus, idx_bus.GS, idx_bus.BS),
        current_share=_complex_column(bus, idx_bus.CID_P, idx_bus.CID_Q),
        impedance_share=_complex_column(bus, idx_bus.CZD_P, idx_bus.CZD_Q),
        branches=branches,
        ratings=_ratings(net, origins, base_kv, trafos_by_power=options.get("trafo_loading") == "power"),
        options=options,
        has_angles=bool(net._options["calculate_voltage_angles"]),
    )


def _build_ppc(net: Net, options: dict[str, Any]) -> dict[str, Any]:
    """Return pandapower's model of what is supplied. This leaves its lookups in the net."""
    try:
        with np.errstate(all="ignore"):
            _init_runpp_options(net, **RUNPP_DEFAULTS | options | _CIRCUIT_ONLY)
            return _pd2ppc(net)[1]
    except (UserWarning, ValueError, IndexError, KeyError, FloatingPointError, TypeError) as error:
        raise InputError(
            f"pandapower cannot build the net's circuit: {error}. Make pp.runpp(net) work first; "
            "pp.diagnostic can help."
        ) from error


def _complex_column(table: Floats, real: int, imaginary: int) -> np.ndarray:
    return table[:, real] + 1j * table[:, imaginary]


def _branches(origins: pd.DataFrame, branch: Floats, base_mva: float) -> pd.DataFrame:
    """Convert the ppc's branches from its own base to 1 MVA."""
    impedance = _complex_column(branch, idx_brch.BR_R, idx_brch.BR_X)
    reverse_impedance = impedance + _complex_column(branch, idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM)
    from_shunt = _complex_column(branch, idx_brch.BR_G, idx_brch.BR_B)
    to_shunt = from_shunt + _complex_column(branch, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM)
    return origins[["element", "index"]].assign(
        from_node=branch[:, idx_brch.F_BUS].astype(np.int64),
        to_node=branch[:, idx_brch.T_BUS].astype(np.int64),
        impedance=impedance / base_mva,
        reverse_impedance=reverse_impedance / base_mva,
        from_shunt=from_shunt / 2 * base_mva,
        to_shunt=to_shunt / 2 * base_mva,
        ratio=np.where(branch[:, idx_brch.TAP] == 0, 1, branch[:, idx_brch.TAP]),
        shift_degree=branch[:, idx_brch.SHIFT],
    )


def _origins(net: Net) -> pd.DataFrame:
    """List the element, and its rated currents and voltages, behind each of the ppc's branches, in service or not."""
    parts = []
    for element, (first, end) in sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        n_branches = end - first
        rows = net.switch.index[net._impedance_bb_switches] if element == "switch" else net[element].index
        rated = [np.broadcast_to(values, (n_branches, 2)) for values in _rated_ka_and_kv(net[element], element)]
        table = pd.DataFrame(np.hstack(rated), columns=_RATED_COLUMNS)
        # A three-winding transformer has three branches, so its rows repeat.
        parts.append(table.assign(element=element, index=np.resize(rows, n_branches)))
    if not parts:
        return pd.DataFrame({"element": "", "index": -1} | dict.fromkeys(_RATED_COLUMNS, np.inf), index=range(0))
    return pd.concat(parts, ignore_index=True)


def _rated_ka_and_kv(table: pd.DataFrame, element: str) -> tuple[Any, Any]:
    """Return the current at which pandapower reports 100% loading, and the rated kV. Both broadcast to branch x end."""
    if element == "trafo3w":
        mva = np.full((3, len(table), 2), np.inf)
        kv = np.ones((3, len(table), 2))
        # The star point has no rating. It is the to end of the first branch, and the from end of the others.
        for winding, (side, outer_end) in enumerate((("hv", 0), ("mv", 1), ("lv", 1))):
            mva[winding, :, outer_end] = table[f"sn_{side}_mva"]
            kv[winding, :, outer_end] = table[f"vn_{side}_kv"]
        return (mva / kv / np.sqrt(3)).reshape(-1, 2), kv.reshape(-1, 2)
    if element not in ("line", "trafo"):
        return np.inf, 1.0
    derating = (table["df"] * table["parallel"]).to_numpy(dtype=float)[:, None]
    if element == "line":
        return table[["max_i_ka"]].to_numpy(dtype=float) * derating, 1.0
    kv = table[["vn_hv_kv", "vn_lv_kv"]].to_numpy(dtype=float)
    return table[["sn_mva"]].to_numpy(dtype=float) * derating / kv / np.sqrt(3), kv


def _ratings(net: Net, origins: pd.DataFrame, base_kv: Floats, trafos_by_power: bool) -> pd.DataFrame:
    """Return the table `Circuit.ratings`. `base_kv` is member x side."""
    sides = [
        origins[["element", "index"]].assign(
            member=origins.index, side=side, ka=origins[f"{end}_ka"], kv=origins[f"{end}_kv"]
        )
        for side, end in enumerate(("from", "to"))
    ]
    ends = pd.concat(sides, ignore_index=True)
    switches = _rated_switches(net, ends)
    if len(switches):
        ends = pd.concat([ends, switches], ignore_index=True)
    by_power = ends["element"].isin(["trafo", "trafo3w"]) & trafos_by_power
    node_kv = base_kv[ends["member"].to_numpy(dtype=int), ends["side"].to_numpy(dtype=int)]
    full = np.sqrt(3) * np.where(by_power, ends["kv"], node_kv) * ends["ka"].astype(float)
    return ends.assign(full=full, by_power=by_power).drop(columns=["ka", "kv"])


def _rated_switches(net: Net, ends: pd.DataFrame) -> pd.DataFrame:
    """Return more rows like `ends`, for the switches with an `in_ka` for which pandapower reports a current."""
    switches = net.switch.reindex(columns=["et", "element", "bus", "in_ka"]).reset_index(names="switch")
    switches = switches[switches["in_ka"].astype(float) > 0]
    # A switch carries the current of its line or transformer. One between buses is a branch, if it has an impedance.
    carriers = switches.assign(
        element=switches["et"].map({"l": "line", "t": "trafo", "b": "switch"}).astype(object),
        index=switches["element"].where(switches["et"] != "b", switches["switch"]).astype(np.int64),
    )
    rated = carriers.merge(ends.astype({"element": object}), on=["element", "index"])
    is_low_side = net.trafo["lv_bus"].reindex(rated["index"]).to_numpy() == rated["bus"]
    rated = rated[(rated["element"] != "trafo") | (is_low_side == rated["side"])]
    return rated.assign(element="switch", index=rated["switch"], ka=rated["in_ka"])[ends.columns]
