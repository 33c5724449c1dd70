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
from pp_cpts.grid.flow.operation import Operation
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
_DISPATCHED_COLUMNS = {
    "ext_grid": ("vm_pu",),
    "gen": ("p_mw", "vm_pu"),
    **dict.fromkeys(["sgen", "load", "storage"], ("p_mw", "q_mvar")),
}
_SAME_SET_POINT = 1e-9
_ITERATIONS = 30
_ITERATIONS_ON_RETRY = 100
_TOLERANCE_ON_RETRY = 1e-6  # of the base power; near-zero impedances put pandapower's default below rounding noise


@dataclass(frozen=True)
class SetPoints:
    """Values for the net's columns: an element, a column, and a period x row table. Later ones win."""

    columns: list[tuple[str, str, pd.DataFrame]]

    @classmethod
    def of_taps(cls, taps: Taps) -> SetPoints:
        return cls([(element, "tap_pos", table) for element, table in taps.items()])

    def put(self, net: Net, period: int) -> None:
        """Write one period's values into the net."""
        for element, name, values in self.columns:
            table = net[element]
            column = table[name].to_numpy(dtype=float, copy=True) if name in table else np.full(len(table), np.nan)
            column[table.index.get_indexer(values.columns)] = values.to_numpy()[period]
            table[name] = column


def dispatch_table(case: GridCase, operation: Operation) -> pd.DataFrame:
    """Return a row for each unit and period, with its power and voltage."""
    units = case.injections.units
    table = pd.DataFrame(
        {
            "element": np.tile(units["element"], case.n_periods),
            "index": np.tile(units["index"], case.n_periods),
            "period": np.repeat(np.arange(case.n_periods), len(units)),
            "p_mw": operation.unit_power.real.ravel(),
            "q_mvar": operation.unit_power.imag.ravel(),
            "vm_pu": operation.vm_pu[:, units["node"]].ravel(),
        }
    )
    return table[table["element"] != "xward"].reset_index(drop=True)


def set_points_from(
    profiles: Profiles, scenario: str, stations: Stations, load_mw: Floats, dispatch: pd.DataFrame, taps: Taps
) -> SetPoints:
    """Collect the taps, the profiles, a `dispatch_table` and the stations' load, each overriding those before."""
    columns = SetPoints.of_taps(taps).columns
    for (element, name), by_row in profiles.attached.items():
        values = {
            row: profile.get(scenario, profile.get(BASE))
            for row, profile in by_row.items()
            if profiles.applies(profile, scenario)
        }
        if values and name != "arrivals":  # that column names the habit, and the stations' load is given below
            columns.append((element, name, pd.DataFrame(values)))
    for element, rows in dispatch.groupby("element"):
        for name in _DISPATCHED_COLUMNS[element]:
            table = rows.pivot(index="period", columns="index", values=name)
            columns.append((element, name, table))
        if element != "ext_grid":  # the dispatch is the power itself
            columns.append((element, "scaling", pd.DataFrame(1.0, table.index, table.columns)))
    of_stations = {"p_mw": load_mw, "q_mvar": load_mw * stations.mvar_per_mw, "scaling": np.ones(load_mw.shape)}
    for name, by_station in of_stations.items():
        columns.append(("load", name, pd.DataFrame(by_station, columns=stations.loads)))
    return SetPoints(columns)


def set_points_of(case: GridCase, operation: Operation) -> SetPoints:
    table = dispatch_table(case, operation)
    return set_points_from(case.profiles, case.scenario, case.stations, operation.served_mw, table, case.taps or {})


def checking_copy(net: Net) -> Net:
    """Copy a net with the user's options, less those that would keep `pp.runpp` from giving AC results."""
    net = scratch_copy(net)
    options = net.get("user_pf_options", {})
    net["user_pf_options"] = {name: value for name, value in options.items() if name not in SET_ASIDE_OPTIONS}
    return net


def run_power_flows(case: GridCase, operation: Operation) -> dict[tuple[str, str], pd.DataFrame]:
    """Run `pp.runpp` in each period, and return its results as period x index tables, by element and column.

    A period without a solution is NaN.
    """
    net = checking_copy(case.net)
    give_own_buses(net, case)
    set_points = set_points_of(case, operation)
    rows = {element: case.net[element].index for element, _ in _READINGS}
    readings = {(element, name): np.full((case.n_periods, len(rows[element])), np.nan) for element, name in _READINGS}
    recycling = _recycling_options(net, set_points)
    is_solved = False  # only a solved period leaves something to recycle
    for period in range(case.n_periods):
        set_points.put(net, period)
        is_solved = converges(net, case, operation, period, recycling if is_solved else {})
        if not is_solved:
            continue
        for (element, name), values in readings.items():
            results = net[f"res_{element}"]
            if len(rows[element]) and name in results:
                values[period] = results[name].reindex(rows[element])
    periods = pd.RangeIndex(case.n_periods, name="period")
    return {
        (element, name): pd.DataFrame(values, periods, rows[element].rename(element))
        for (element, name), values in readings.items()
    }


def _recycling_options(net: Net, set_points: SetPoints) -> dict[str, Any]:
    """Return the option with which `pp.runpp` reuses its admittance matrix, where that is safe.

    It saves half the time, but it also keeps the taps and the ext_grids' voltage.
    """
    kept_tables = [
        table
        for element, name, table in set_points.columns
        if (element, name) == ("ext_grid", "vm_pu") or name == "tap_pos"
    ]
    if net.user_pf_options or any((table.diff().abs() > _SAME_SET_POINT).any(axis=None) for table in kept_tables):
        return {}
    return {"recycle": {"bus_pq": True, "trafo": False, "gen": bool(len(net.gen))}}


def converges(net: Net, case: GridCase, operation: Operation, period: int, extra: dict[str, Any]) -> bool:
    """Run `pp.runpp` as the net asks, with `extra` options. If that fails, try again from the model's voltages."""
    # pandapower compiles its numba code anew in each process, which costs more than it saves here.
    options: dict[str, Any] = {"numba": False}
    if net.user_pf_options.get("algorithm", "nr") == "nr":
        options["max_iteration"] = net.user_pf_options.get("max_iteration", _ITERATIONS)
    if _try_runpp(net, options | extra):
        return True

    nodes = nodes_of_buses(net, case)
    angle = operation.point[: operation.vm_pu.size].reshape(operation.vm_pu.shape)
    from_the_model = {
        "init": "auto",
        "init_vm_pu": operation.vm_pu[period, nodes],
        "init_va_degree": np.degrees(angle[period, nodes]),
        "max_iteration": _ITERATIONS_ON_RETRY,
        "tolerance_mva": _TOLERANCE_ON_RETRY * case.base_mva,
    }
    net.user_pf_options.pop("init", None)
    afresh = {name: value for name, value in extra.items() if name != "recycle"}
    return _try_runpp(net, options | afresh | from_the_model)


def _try_runpp(net: Net, options: dict[str, Any]) -> bool:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", MatrixRankWarning)
            pp.runpp(net, **options)
    except (pp.LoadflowNotConverged, pp.auxiliary.NetCalculationNotConverged, FloatingPointError):
        return False
    return bool(net.converged)
