"""Putting a dispatch onto a net, and checking it with pandapower's AC power flow."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.sparse.linalg import MatrixRankWarning

from pp_cpts.core.checks import Floats
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.constant_power import give_own_buses, nodes_of_buses
from pp_cpts.grid.reading.case import GridCase, Taps
from pp_cpts.grid.reading.feeder import RATED_ELEMENTS
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.grid.reading.support import SET_ASIDE_OPTIONS
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profiles
from pp_cpts.model.elements.stations import Stations

TAPPED_ELEMENTS = ("trafo", "trafo3w")
_READINGS = [
    ("bus", "vm_pu"),
    *((element, "loading_percent") for element in RATED_ELEMENTS),
    ("ext_grid", "p_mw"),
    ("gen", "p_mw"),
]
_DISPATCHED = {
    "ext_grid": ("vm_pu",),
    "gen": ("p_mw", "vm_pu"),
    **dict.fromkeys(["sgen", "load", "storage"], ("p_mw", "q_mvar")),
}


@dataclass(frozen=True)
class SetPoints:
    """Values for the net's columns: a period x row table for each (element, column)."""

    columns: list[tuple[str, str, pd.DataFrame]]

    def put(self, net: Net, period: int) -> None:
        for element, name, values in self.columns:
            table = net[element]
            column = table[name].to_numpy(dtype=float, copy=True) if name in table else np.full(len(table), np.nan)
            column[table.index.get_indexer(values.columns)] = values.to_numpy()[period]
            table[name] = column


def dispatch_table(case: GridCase, operation: Operation) -> pd.DataFrame:
    units, n_periods = case.injections.units, case.n_periods
    table = pd.DataFrame(
        {
            "element": np.tile(units["element"], n_periods),
            "index": np.tile(units["index"], n_periods),
            "period": np.repeat(np.arange(n_periods), len(units)),
            "p_mw": operation.unit_power.real.ravel(),
            "q_mvar": operation.unit_power.imag.ravel(),
            "vm_pu": operation.vm_pu[:, units["node"]].ravel(),
        }
    )
    return table[table["element"] != "xward"].reset_index(drop=True)


def set_points_from(
    profiles: Profiles, scenario: str, stations: Stations, load_mw: Floats, dispatch: pd.DataFrame, taps: Taps
) -> SetPoints:
    columns = [(element, "tap_pos", table) for element, table in taps.items()]
    for (element, name), by_row in profiles.attached.items():
        values = {
            row: profile.get(scenario, profile.get(BASE))
            for row, profile in by_row.items()
            if profiles.applies(profile, scenario)
        }
        if values:
            columns.append((element, name, pd.DataFrame(values)))
    for element, rows in dispatch.groupby("element"):
        for name in _DISPATCHED[element]:
            columns.append((element, name, rows.pivot(index="period", columns="index", values=name)))
        if element != "ext_grid":
            columns.append((element, "scaling", 0 * columns[-1][2] + 1))
    for name, by_station in (
        ("p_mw", load_mw),
        ("q_mvar", load_mw * stations.mvar_per_mw),
        ("scaling", 0 * load_mw + 1),
    ):
        columns.append(("load", name, pd.DataFrame(by_station, columns=stations.loads)))
    return SetPoints(columns)


def set_points_of(case: GridCase, operation: Operation) -> SetPoints:
    table = dispatch_table(case, operation)
    return set_points_from(case.profiles, case.scenario, case.stations, operation.served_mw, table, case.taps or {})


def checking_copy(net: Net) -> Net:
    """A copy with the user's options, less those that would keep `pp.runpp` from giving AC results."""
    net = scratch_copy(net)
    options = net.get("user_pf_options", {})
    net["user_pf_options"] = {name: value for name, value in options.items() if name not in SET_ASIDE_OPTIONS}
    return net


def run_power_flows(case: GridCase, operation: Operation) -> dict[tuple[str, str], pd.DataFrame]:
    """pandapower's results as period x index tables. A period without a solution is NaN."""
    net, set_points = checking_copy(case.net), set_points_of(case, operation)
    give_own_buses(net, case)
    readings = {
        (element, name): np.full((case.n_periods, len(case.net[element])), np.nan) for element, name in _READINGS
    }
    # Reusing the admittance matrix saves half the time, but it also keeps the taps and the ext_grids' voltage.
    kept = [
        table
        for element, name, table in set_points.columns
        if (element, name) == ("ext_grid", "vm_pu") or name == "tap_pos"
    ]
    is_reusable = not net.user_pf_options and not any((table.diff().abs() > 1e-9).any(axis=None) for table in kept)
    recycle: dict[str, Any] = {}
    for period in range(case.n_periods):
        set_points.put(net, period)
        if not converges(net, case, operation, period, recycle):
            recycle = {}
            continue
        recycle = {"recycle": {"bus_pq": True, "trafo": False, "gen": bool(len(net.gen))}} if is_reusable else {}
        for (element, name), values in readings.items():
            if len(net[element]) and name in net[f"res_{element}"]:
                values[period] = net[f"res_{element}"][name].reindex(case.net[element].index)
    periods = pd.RangeIndex(case.n_periods, name="period")
    return {
        (element, name): pd.DataFrame(values, periods, case.net[element].index.rename(element))
        for (element, name), values in readings.items()
    }


def converges(net: Net, case: GridCase, operation: Operation, period: int, extra: dict[str, Any]) -> bool:
    """Run `pp.runpp` as the net asks. If that fails, once more from the model's own voltages."""
    # pandapower compiles its numba code anew in each process, which costs more than it saves here.
    options = {"numba": False, "max_iteration": net.user_pf_options.get("max_iteration", 30)}
    if net.user_pf_options.get("algorithm", "nr") != "nr":
        del options["max_iteration"]
    node = nodes_of_buses(net, case)
    angle = operation.point[: operation.vm_pu.size].reshape(operation.vm_pu.shape)
    from_the_model = {
        "init": "auto",
        "init_vm_pu": operation.vm_pu[period, node],
        "init_va_degree": np.degrees(angle[period, node]),
        "max_iteration": 100,
        "tolerance_mva": 1e-6 * case.base_mva,  # near-zero impedances put the default below rounding noise
    }
    for attempt in (extra, {name: value for name, value in extra.items() if name != "recycle"} | from_the_model):
        if "init" in attempt:
            net.user_pf_options.pop("init", None)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", MatrixRankWarning)
                pp.runpp(net, **options | attempt)
        except (pp.LoadflowNotConverged, pp.auxiliary.NetCalculationNotConverged, FloatingPointError):
            continue
        if net.converged:
            return True
    return False
