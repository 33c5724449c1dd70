"""Putting a dispatch onto a net, and checking it with pandapower's AC power flow."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats
from pp_cpts.elements.evcs import Stations, read_stations
from pp_cpts.elements.net import Net, check_net
from pp_cpts.elements.profiles import BASE, Profiles, clear_profiles, read_profiles
from pp_cpts.errors import InputError
from pp_cpts.grid.case import GridCase
from pp_cpts.grid.feeder import RATED_ELEMENTS
from pp_cpts.grid.opf import Dispatch
from pp_cpts.grid.ppc import scratch_copy

_READINGS = [
    ("bus", "vm_pu"),
    *((element, "loading_percent") for element in RATED_ELEMENTS),
    *((element, power) for element in ("ext_grid", "gen") for power in ("p_mw", "q_mvar")),
]
_DISPATCHED = {
    "ext_grid": ("vm_pu",),
    "gen": ("p_mw", "vm_pu"),
    **dict.fromkeys(["sgen", "load", "storage"], ("p_mw", "q_mvar")),
}


@dataclass(frozen=True)
class Schedule:
    """Values for the net's columns: a period x row table for each (element, column)."""

    columns: list[tuple[str, str, pd.DataFrame]]

    def put(self, net: Net, period: int) -> None:
        for element, name, values in self.columns:
            table = net[element]
            column = table[name].to_numpy(dtype=float, copy=True) if name in table else np.full(len(table), np.nan)
            column[table.index.get_indexer(values.columns)] = values.to_numpy()[period]
            table[name] = column


def net_at_period(net: Net, result: Any, period: int) -> Net:
    """A copy of the net in one period of a result, ready for `pp.runpp` and pandapower's plots.

    `result` comes from `run_pricing_equilibrium` or `run_soc_opf`. The copy carries the period's
    profile values, dispatch and station loads. The net itself stays as it is, and with it later runs.
    """
    check_net(net)
    grid = getattr(result, "grid", result)
    if not hasattr(grid, "dispatch"):
        raise InputError(f"result is a {type(result).__name__}. Give a pricing result or a grid result.")
    n_periods = len(grid.load_mw)
    period = checks.period_of(period, n_periods)
    stations, profiles = read_stations(net), read_profiles(net)
    units = grid.dispatch[["element", "index"]].drop_duplicates().to_numpy()
    if profiles.n_periods not in (None, n_periods) or any(row not in net[table].index for table, row in units):
        raise InputError("The result belongs to another net: its units or periods differ. Run this net again.")
    load_mw = stations.array(grid.load_mw, "The result's load_mw", n_periods)
    copied = copy.deepcopy(net)
    build_schedule(net, profiles, grid.scenario, stations, load_mw, grid.dispatch).put(copied, period)
    clear_profiles(copied)
    return copied


def dispatch_table(case: GridCase, dispatch: Dispatch) -> pd.DataFrame:
    units, n_periods = case.injections.units, case.n_periods
    table = pd.DataFrame(
        {
            "element": np.tile(units["element"], n_periods),
            "index": np.tile(units["index"], n_periods),
            "period": np.repeat(np.arange(n_periods), len(units)),
            "p_mw": dispatch.unit_power.real.ravel(),
            "q_mvar": dispatch.unit_power.imag.ravel(),
            "vm_pu": dispatch.vm_pu[:, units["node"]].ravel(),
        }
    )
    return table[table["element"] != "xward"].reset_index(drop=True)


def build_schedule(
    net: Net, profiles: Profiles, scenario: str, stations: Stations, load_mw: Floats, dispatch: pd.DataFrame
) -> Schedule:
    columns = []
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
    return Schedule(columns)


def run_power_flows(case: GridCase, schedule: Schedule) -> dict[tuple[str, str], pd.DataFrame]:
    """pandapower's results as period x index tables. A period without a solution is NaN."""
    net = scratch_copy(case.net)
    readings = {(element, name): np.full((case.n_periods, len(net[element])), np.nan) for element, name in _READINGS}
    # Reusing the admittance matrix saves half the time, but it also keeps the ext_grids' voltage.
    voltages = [values for element, name, values in schedule.columns if name == "vm_pu"]
    reusable = all(np.ptp(values.to_numpy(), axis=0).max() < 1e-9 for values in voltages)
    recycle = None
    for period in range(case.n_periods):
        schedule.put(net, period)
        if not _converges(net, recycle, case.base_mva):
            recycle = None
            continue
        recycle = {"bus_pq": True, "trafo": False, "gen": bool(len(net.gen))} if reusable else None
        for (element, name), values in readings.items():
            if len(net[element]):
                values[period] = net[f"res_{element}"][name].reindex(net[element].index)
    periods = pd.RangeIndex(case.n_periods, name="period")
    return {
        (element, name): pd.DataFrame(values, periods, net[element].index.rename(element))
        for (element, name), values in readings.items()
    }


def _converges(net: Net, recycle: dict[str, bool] | None, base_mva: float) -> bool:
    # pandapower compiles its numba code anew in each process, which costs more than it saves here.
    options = {"numba": False, "max_iteration": 30, "calculate_voltage_angles": True}
    attempts: list[dict[str, Any]] = [{"recycle": recycle}] if recycle else []
    # Near-zero impedances put the default tolerance below rounding noise.
    attempts += [{"init": "dc"}, {"init": "flat", "calculate_voltage_angles": False, "tolerance_mva": 1e-6 * base_mva}]
    for attempt in attempts:
        try:
            pp.runpp(net, **options | attempt)
        except (pp.LoadflowNotConverged, FloatingPointError):
            continue
        if net.converged:
            return True
    return False
