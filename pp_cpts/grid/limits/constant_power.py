"""Making `pp.runpp` draw constant power for the charging loads of a net with voltage-dependent (ZIP) loads.

pandapower takes the plain mean of the ZIP shares of a bus's loads, and applies it to all the power at that bus.
A charging load there would dilute the mean, and follow the voltage itself. Two ways around that are here: one for a
private copy of the net, which may gain buses, and one for a copy that the user gets, which may not.
"""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.core.checks import Ints
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.ppc import Circuit, read_circuit
from pp_cpts.grid.reading.support import ZIP_COLUMNS, in_service, slack_gens
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net

_LINK_REACTANCE_PU = 1e-6  # on the case's base: too small to show in a result, and large enough for rounding
_PARENT = "cpts_parent_bus"  # a column of net.bus, which tells from which bus an added one branches off
_ITERATIONS = 100  # pandapower's Jacobian leaves the ZIP shares out, so its default of 10 is too few for a large load


def give_own_buses(net: Net, case: GridCase) -> None:
    """Move the charging loads at ZIP nodes to new buses, each behind a negligible reactance. Changes `net`."""
    if not _needs_care(net):
        return
    circuit = case.feeder.circuit
    rows = _align_shares(net, circuit)
    net.load.loc[rows, ZIP_COLUMNS] = 0.0
    if rows.empty:
        return
    position, parents = pd.factorize(net.load.loc[rows, "bus"].to_numpy())
    added = pp.create_buses(net, len(parents), net.bus.loc[parents, "vn_kv"].to_numpy())
    net.bus[_PARENT] = np.append(circuit.node_of_bus.index, parents)
    for parent, bus in zip(parents, added):
        pp.create_impedance(net, parent, bus, rft_pu=0.0, xft_pu=_LINK_REACTANCE_PU, sn_mva=case.base_mva)
    net.load.loc[rows, "bus"] = added[position].astype(net.load["bus"].dtype)


def nodes_of_buses(net: Net, case: GridCase) -> Ints:
    """Return the case's node for each bus of a copy of its net, also for those that `give_own_buses` added."""
    circuit = case.feeder.circuit
    return circuit.nodes(net.bus[_PARENT]) if _PARENT in net.bus else circuit.node_of_bus.to_numpy()


def offset_zip_shares(net: Net, vm_pu: pd.Series) -> None:
    """Make the charging loads draw their set points at these bus voltages. Changes `net`, but adds no bus.

    A charging load at a ZIP node takes the node's shares, which leaves their mean as it is, and a `scaling` that
    undoes them at the given voltage.
    """
    if not _needs_care(net):
        return
    circuit = read_circuit(net)
    rows = _align_shares(net, circuit)
    # pandapower reports a slack's power without the voltage dependence at its node, so there nothing is to undo.
    slack_buses = pd.concat([net.ext_grid["bus"][in_service(net.ext_grid)], net.gen["bus"][slack_gens(net)]])
    is_at_slack = np.isin(circuit.nodes(net.load.loc[rows, "bus"]), circuit.nodes(slack_buses))
    net.load.loc[rows[is_at_slack], ZIP_COLUMNS] = 0.0
    rows = rows[~is_at_slack]
    if rows.empty:
        return
    loads = net.load.loc[rows]
    at_loads_pu = vm_pu.reindex(loads["bus"]).fillna(1.0).to_numpy()
    active_factor, reactive_factor = (
        1
        + loads[f"const_i_{power}_percent"] / 100 * (at_loads_pu - 1)
        + loads[f"const_z_{power}_percent"] / 100 * (at_loads_pu**2 - 1)
        for power in "pq"
    )
    net.load.loc[rows, "scaling"] = loads["scaling"] / active_factor
    net.load.loc[rows, "q_mvar"] = loads["q_mvar"] * active_factor / reactive_factor
    net["user_pf_options"] = {"max_iteration": _ITERATIONS} | net.get("user_pf_options", {})


def _needs_care(net: Net) -> bool:
    has_shares = net.load.reindex(columns=ZIP_COLUMNS, fill_value=0).to_numpy(dtype=float).any()
    is_switched_on = net.get("user_pf_options", {}).get("voltage_depend_loads", True)
    return bool(has_shares and is_switched_on and len(charging_loads(net)))


def _align_shares(net: Net, circuit: Circuit) -> pd.Index:
    """Give the charging loads the shares of their nodes, and return those in service at ZIP nodes.

    Of several fused buses, pandapower lets an arbitrary one set the node's shares, and added rows can change which.
    So all the loads of such a node get the shares that it has without the charging loads.
    """
    nodes = circuit.nodes(net.load["bus"])
    is_charging = net.load.index.isin(charging_loads(net))
    is_fused = (net.load["bus"].groupby(nodes).transform("nunique") > 1).to_numpy() & (nodes >= 0)
    current = circuit.current_share[nodes]
    impedance = circuit.impedance_share[nodes]
    percent = 100 * np.column_stack([current.real, current.imag, impedance.real, impedance.imag])
    percent[nodes < 0] = 0.0
    percent *= 1 - 1e-14  # pandapower refuses shares whose sum is rounded to above 100
    given = net.load.reindex(columns=ZIP_COLUMNS, fill_value=0).to_numpy(dtype=float)
    net.load[ZIP_COLUMNS] = np.where((is_charging | is_fused)[:, None], percent, given)
    return in_service(net.load[is_charging & np.isin(nodes, circuit.zip_nodes)])
