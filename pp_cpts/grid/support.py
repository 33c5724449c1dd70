"""What the model can carry. Anything else in a net is refused by name."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd

from pp_cpts._checks import Ints, flags, is_blank, listed
from pp_cpts.elements.evcs import voltage_dependent_loads
from pp_cpts.elements.net import Net
from pp_cpts.errors import Faults, InputError, warn
from pp_cpts.grid.ppc import Circuit

_BUS_COLUMNS = {
    **dict.fromkeys(
        ["ext_grid", "gen", "sgen", "load", "storage", "motor", "shunt", "ward", "xward", "switch"], ("bus",)
    ),
    **dict.fromkeys(["asymmetric_load", "asymmetric_sgen"], ("bus",)),
    **dict.fromkeys(["line", "impedance"], ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_UNSUPPORTED = (
    "dcline",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "b2b_vsc",
    "bus_dc",
    "line_dc",
    "load_dc",
    "source_dc",
)
_SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_UPSTREAM = -1


def element_name(net: Net, element: str, index: int) -> str:
    name = net[element].at[index, "name"] if "name" in net[element] else None
    return f"{element} {index}" + ("" if is_blank(name) or str(name) == str(index) else f" ({name})")


def in_service(table: pd.DataFrame) -> pd.Index:
    return table.index[flags(table, "in_service", True)]


def check_elements(net: Net) -> None:
    faults = Faults()
    for element in _UNSUPPORTED:
        if element in net and len(rows := in_service(net[element])):
            faults.add(
                f"net.{element}, rows {listed(rows)}: the branch-flow model cannot carry a {element}. "
                "Set it out of service, or replace it with a fixed sgen or load."
            )
    if len(rows := voltage_dependent_loads(net)):
        faults.add(
            f"net.load, rows {listed(rows)} depend on voltage, and the model carries only constant power. Set "
            "their const_z_* and const_i_* columns to 0, and give a constant-impedance part as a shunt."
        )
    if len(rows := in_service(net.gen[flags(net.gen, "slack", False)])):
        faults.add(f"net.gen, rows {listed(rows)} are slacks. Replace them with ext_grids.")
    for element in ("gen", "sgen"):
        if len(rows := in_service(net[element][flags(net[element], "reactive_capability_curve", False)])):
            faults.add(
                f"net.{element}, rows {listed(rows)} use a reactive capability curve, which the model cannot "
                "carry. Switch it off, and give min_q_mvar and max_q_mvar."
            )
    if not len(in_service(net.ext_grid)):
        faults.add("The net has no ext_grid in service. Add one with pp.create_ext_grid.")
    for element, columns in _BUS_COLUMNS.items():
        if not net[element].index.is_unique:
            faults.add(f"net.{element} repeats an index. Give each row its own.")
        for column in columns:
            if len(rows := net[element].index[~net[element][column].isin(net.bus.index)]):
                faults.add(f"net.{element}, rows {listed(rows)}: {column} is not in net.bus. Correct or drop them.")
    faults.raise_any()
    if "controller" in net and len(rows := in_service(net.controller)):
        warn(f"net.controller, rows {listed(rows)} are not run: taps and set points stay as they are.")
    if net.get("user_pf_options", {}).get("trafo_loading") == "power":
        warn("The net asks for trafo_loading='power', but pp_cpts rates transformers by current.")


def check_branches(net: Net, circuit: Circuit) -> None:
    branches, faults = circuit.branches, Faults()
    values = branches[["impedance", "from_shunt", "to_shunt", "ratio", "shift_degree"]].to_numpy(dtype=complex)
    rated = (branches[["from_rating", "to_rating"]].fillna(np.inf) > 0).all(axis=1)
    broken = ~np.isfinite(values).all(axis=1)
    one_way = ~np.isclose(branches["impedance"], branches["reverse_impedance"], rtol=1e-9, atol=0)
    for wrong, fault in (
        (broken, "has a missing or infinite parameter. Fill it in"),
        (branches["impedance"] == 0, "has no impedance. Give it one, or replace it with a bus-bus switch"),
        (branches["element"].eq("line") & (values[:, 0].real < 0), "has a negative resistance. Correct it"),
        (~rated, "has a rating of 0 or less. Correct its max_i_ka, sn_mva or df"),
        (one_way & ~broken, "has different impedances in its two directions. Make them equal"),
    ):
        for element, index in branches.loc[wrong, ["element", "index"]].to_numpy():
            faults.add(f"{element_name(net, element, index)} {fault}.")
    if not np.isfinite(circuit.shunt).all():
        faults.add("A shunt or ward has a missing or infinite parameter. Fill it in.")
    faults.raise_any()


def check_radial(net: Net, circuit: Circuit, roots: Ints) -> None:
    """Refuse a loop. Parallel branches are none; a path between two ext_grids is one."""
    graph = nx.Graph((_UPSTREAM, root) for root in roots)
    graph.add_edges_from(ends for ends in circuit.branches[["from_node", "to_node"]].to_numpy() if ends[0] != ends[1])
    n_loops = graph.number_of_edges() - graph.number_of_nodes() + 1
    if n_loops <= 0:
        return
    loop = [frozenset(edge) for edge in nx.find_cycle(graph)]
    ends = map(frozenset, circuit.branches[["from_node", "to_node"]].to_numpy())
    position = pd.Series([loop.index(pair) if pair in loop else np.nan for pair in ends]).dropna().sort_values()
    members = circuit.branches.loc[position.index, ["element", "index"]].drop_duplicates()
    names = ", ".join(element_name(net, element, index) for element, index in members.to_numpy())
    through = " It closes through the upstream grid, between two ext_grids." * any(_UPSTREAM in edge for edge in loop)
    switches = _opening_switches(net, members)
    remedy = f"Open one of the switches {listed(switches, 40)}, or set" if switches else "It has no switch, so set"
    raise InputError(
        f"The net is meshed, and the model needs it radial. It has {n_loops} loop{'s' * (n_loops > 1)}; one runs "
        f"through {names}.{through} {remedy} one of these branches out of service."
    )


def _opening_switches(net: Net, members: pd.DataFrame) -> list[int]:
    closed = net.switch[flags(net.switch, "closed", True)]
    found = set(members["index"][members["element"] == "switch"])
    for element, kind in _SWITCH_KINDS.items():
        on_member = closed["element"].isin(members["index"][members["element"] == element])
        found |= set(closed.index[(closed["et"] == kind) & on_member])
    # A bus-bus switch opens the loop if it lies on a cycle with the loop's branches.
    graph = nx.Graph((_UPSTREAM, int(bus)) for bus in net.ext_grid["bus"][in_service(net.ext_grid)])
    for element, index in members[members["element"] != "switch"].to_numpy():
        buses = net[element].loc[index, list(_BUS_COLUMNS[element])]
        graph.add_edges_from(((element, index), int(bus)) for bus in buses)
    couplers = closed[closed["et"] == "b"]
    graph.add_edges_from(couplers[["bus", "element"]].to_numpy().tolist())
    for block in nx.biconnected_components(graph):
        if len(block) > 2 and any(isinstance(node, tuple) for node in block):
            found |= set(couplers.index[couplers["bus"].isin(block) & couplers["element"].isin(block)])
    return sorted(found)
