"""Checking that the models can carry a net. Whatever they cannot gets a warning or a refusal that names it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl, TrafoController, VmSetTapControl

from pp_cpts.core.checks import flags, is_blank, listed
from pp_cpts.core.errors import Faults, warn
from pp_cpts.grid.reading.ppc import Circuit
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.controllers import unused_series
from pp_cpts.model.elements.net import Net

# With these options of the user's, pp.runpp would give no full results of a balanced AC power flow.
SET_ASIDE_OPTIONS = ("ac", "mode", "recycle", "only_v_results", "run_control")
ZIP_COLUMNS = ["const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent"]
_TAP_CHANGERS = ("Ratio", "Symmetrical", "Ideal")
BUS_COLUMNS = {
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


def element_name(net: Net, element: str, index: int) -> str:
    """Name a row for a message, such as "line 3 (Main Street)"."""
    name = net[element].at[index, "name"] if "name" in net[element] else None
    if is_blank(name) or str(name) == str(index):
        return f"{element} {index}"
    return f"{element} {index} ({name})"


def in_service(table: pd.DataFrame) -> pd.Index:
    """Return the rows of a table that are in service."""
    return table.index[flags(table, "in_service", True)]


def slack_gens(net: Net) -> pd.Index:
    """Return the gens in service that are slacks."""
    return in_service(net.gen[flags(net.gen, "slack", False)])


def tap_controllers(net: Net) -> pd.Index:
    """Return the rows of `net.controller` in service that move taps."""
    return _controllers(net, (TrafoController, VmSetTapControl))


def _controllers(net: Net, kinds: type | tuple[type, ...]) -> pd.Index:
    rows = in_service(net.controller) if "controller" in net else pd.Index([])
    return rows[np.array([isinstance(net.controller.at[row, "object"], kinds) for row in rows], dtype=bool)]


def check_elements(net: Net, run_control: bool) -> None:
    """Refuse tables from which no circuit can be built, and warn of all that takes no part."""
    faults = Faults()
    for element in _UNSUPPORTED:
        rows = in_service(net.get(element, pd.DataFrame()))
        if len(rows):
            faults.add(
                f"net.{element}, rows {listed(rows)}: the branch-flow model cannot carry a {element}. "
                "Set it out of service, or replace it with a fixed sgen or load."
            )
    if not len(in_service(net.ext_grid)) and not len(slack_gens(net)):
        faults.add("The net has no ext_grid or slack gen in service. Add one with pp.create_ext_grid.")
    for element, columns in BUS_COLUMNS.items():
        table = net[element]
        if not table.index.is_unique:
            faults.add(f"net.{element} repeats an index. Give each row its own.")
        for column in columns:
            rows = table.index[~table[column].isin(net.bus.index)]
            if len(rows):
                faults.add(f"net.{element}, rows {listed(rows)}: {column} is not in net.bus. Correct or drop them.")
    faults.raise_any()
    _warn_of_controllers(net, run_control)
    _warn_of_options(net.get("user_pf_options", {}), run_control)
    _warn_of_unbalance(net)
    _warn_of_unused_zip_shares(net)
    _warn_of_idle_taps(net, run_control)


def _warn_of_controllers(net: Net, run_control: bool) -> None:
    def warn_of(rows: pd.Index, fate: str) -> None:
        if len(rows):
            warn(f"net.controller, rows {listed(rows)} are not run: {fate}.")

    taps = tap_controllers(net)
    others = _controllers(net, object).difference(taps).difference(_controllers(net, ConstControl))
    if not run_control:
        warn_of(taps, "taps stay as they are. Pass run_control=True to let them act")
    warn_of(unused_series(net), "their time series are not used. Take them over with pp_cpts.set_controller_profiles")
    warn_of(others, "set points stay as they are")
    if run_control and not len(taps):
        warn("run_control=True has no effect: the net has no tap controller in service.")


def _warn_of_idle_taps(net: Net, run_control: bool) -> None:
    controllers = [net.controller.at[row, "object"] for row in tap_controllers(net)] if run_control else []
    for element in ("trafo", "trafo3w"):
        table = net[element].loc[in_service(net[element])]
        taps = table.reindex(columns=["tap_pos", "tap_neutral", "tap_changer_type"])
        controlled_rows = [
            row
            for controller in controllers
            if getattr(controller, "element", None) == element
            for row in np.atleast_1d(controller.element_index)
        ]
        is_off_neutral = (pd.to_numeric(taps["tap_pos"]) - pd.to_numeric(taps["tap_neutral"])).fillna(0) != 0
        has_effect = taps["tap_changer_type"].isin(_TAP_CHANGERS) | flags(table, "tap_dependency_table", False)
        rows = table.index[(is_off_neutral | table.index.isin(controlled_rows)) & ~has_effect]
        if len(rows):
            warn(
                f"net.{element}, rows {listed(rows)} have a tap that is controlled or off neutral, but no known "
                "tap_changer_type. So it does nothing, as in pp.runpp. "
                f"Set net.{element}['tap_changer_type'] = 'Ratio' to let it act."
            )


def _warn_of_options(options: dict[str, Any], run_control: bool) -> None:
    for name, is_set, fate in (
        ("tdpf", options.get("tdpf"), "the model keeps the lines' resistance fixed, and only the AC check heats them"),
        ("distributed_slack", options.get("distributed_slack"), "the model leaves the balance to the slacks alone"),
        ("run_control", options.get("run_control") and not run_control, "taps move only with the argument run_control"),
        ("ac", not options.get("ac", True), "every power flow here is an AC one"),
        ("mode", options.get("mode", "pf") != "pf", "every power flow here is a balanced one"),
    ):
        if is_set:
            warn(f"The net's power flow option {name}={options[name]!r} is not followed: {fate}.")


def _warn_of_unbalance(net: Net) -> None:
    for element in ("asymmetric_load", "asymmetric_sgen"):
        table = net[element].loc[in_service(net[element])]
        phases = [table[f"p_{phase}_mw"] + 1j * table[f"q_{phase}_mvar"] for phase in "abc"]
        rows = table.index[(phases[0] != phases[1]) | (phases[0] != phases[2])]
        if len(rows):
            warn(
                f"net.{element}, rows {listed(rows)} are unbalanced, and their phases are summed as in pp.runpp. "
                "A single phase may break limits that the result calls kept: check with pp.runpp_3ph."
            )


def _warn_of_unused_zip_shares(net: Net) -> None:
    charging = net.load.loc[charging_loads(net)]
    shares = charging.loc[in_service(charging)].reindex(columns=ZIP_COLUMNS).astype(float).fillna(0)
    rows = shares.index[shares.any(axis=1)]
    if len(rows):
        warn(
            f"net.load, rows {listed(rows)} are charging loads, which draw constant power. Their const_z and const_i "
            "shares are not used: set them to 0."
        )


def check_branches(net: Net, circuit: Circuit) -> None:
    """Refuse branches and shunts whose parameters no power flow can use."""
    branches = circuit.branches
    impedances = branches[["impedance", "reverse_impedance"]].to_numpy(dtype=complex)
    others = branches[["from_shunt", "to_shunt", "ratio", "shift_degree"]].to_numpy(dtype=complex)
    is_incomplete = ~np.isfinite(np.hstack([impedances, others])).all(axis=1)
    is_unrated = branches.index.isin(circuit.ratings["member"][circuit.ratings["full"] <= 0])
    faults = Faults()
    for is_wrong, fault in (
        (is_incomplete, "has a missing or infinite parameter. Fill it in"),
        ((impedances == 0).any(axis=1), "has no impedance. Give it one, or replace it with a bus-bus switch"),
        (is_unrated, "has a rating of 0 or less. Correct its max_i_ka, sn_mva or df"),
    ):
        for element, index in branches.loc[is_wrong, ["element", "index"]].to_numpy():
            faults.add(f"{element_name(net, element, index)} {fault}.")
    if not np.isfinite(circuit.shunt).all():
        faults.add("A shunt or ward has a missing or infinite parameter. Fill it in.")
    faults.raise_any()
    lines = branches["index"][branches["element"].eq("line") & (impedances[:, 0].real < 0)]
    if len(lines):
        warn(
            f"net.line, rows {listed(lines)} have a negative resistance, so they make power. Check that this is meant."
        )
