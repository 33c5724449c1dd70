"""A dispatch as tables, judged by the AC power flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cpts._checks import Floats, is_blank, listed
from pp_cpts.grid.case import GridCase
from pp_cpts.grid.feeder import RATED_ELEMENTS
from pp_cpts.grid.opf import Dispatch
from pp_cpts.grid.powerflow import build_schedule, dispatch_table, run_power_flows
from pp_cpts.grid.support import element_name

_VOLTAGE_TOLERANCE_PU = 1e-5
_LOADING_TOLERANCE_PERCENT = 0.01
_POWER_TOLERANCE = 5e-5  # of the base power
_VIOLATION_TYPES = {
    "element": object,
    "index": np.int64,
    "name": object,
    "period": np.int64,
    "limit": object,
    "bound": float,
    "value": float,
    "excess": float,
}

Readings = dict[tuple[str, str], pd.DataFrame]


@dataclass(eq=False, repr=False)
class GridResult:
    """The cheapest dispatch for a charging load, and what an AC power flow makes of it.

    Attributes
    ----------
    cost
        Generation and purchases over the horizon, without retail revenue or penalties.
    cost_bound
        The relaxation's cost. Where it is below `cost`, the relaxation was inexact, and the best
        real dispatch costs something between the two.
    retail_revenue
        What the other loads pay.
    vm_pu, line_loading_percent, trafo_loading_percent, trafo3w_loading_percent
        Period x index, from `pp.runpp` at the dispatch. NaN where unsupplied.
    dlmp
        Period x bus index: the cost of one more MWh there. Behind a broken limit it holds the penalty.
    import_mw, storage_mwh, load_mw
        Period x ext_grid, storage (at the period's end) and station.
    loss_mw
        Losses in lines and transformers, by period.
    dispatch
        A row per ext_grid, gen or controllable unit and period: p_mw, q_mvar and vm_pu.
    violations
        A row per broken limit and period; empty when the grid holds.
    ac_mismatch_pu, exact
        The largest voltage difference between the model and the power flow, and whether the two agree.
    ac_feasible
        True if they agree and no limit is broken.
    """

    cost: float
    cost_bound: float
    retail_revenue: float
    vm_pu: pd.DataFrame
    dlmp: pd.DataFrame
    line_loading_percent: pd.DataFrame
    trafo_loading_percent: pd.DataFrame
    trafo3w_loading_percent: pd.DataFrame
    import_mw: pd.DataFrame
    storage_mwh: pd.DataFrame
    load_mw: pd.DataFrame
    loss_mw: pd.Series
    dispatch: pd.DataFrame
    violations: pd.DataFrame
    ac_mismatch_pu: float
    exact: bool
    ac_feasible: bool
    scenario: str
    solver: str

    def __repr__(self) -> str:
        return (
            f"<GridResult: {len(self.vm_pu)} periods, cost {self.cost:,.2f}, ac_feasible={self.ac_feasible}, "
            f"{len(self.violations)} violations>"
        )


def tabulate(case: GridCase, dispatch: Dispatch, load_mw: Floats, solver: str) -> GridResult:
    units, stations = case.injections.units, case.stations
    table = dispatch_table(case, dispatch)
    served_mw = load_mw - dispatch.unserved_mw if dispatch.unserved_mw.size else load_mw
    readings = run_power_flows(case, build_schedule(case.net, case.profiles, case.scenario, stations, served_mw, table))
    vm_pu, nodes = readings["bus", "vm_pu"], case.feeder.circuit.node_of_bus.to_numpy()
    periods = vm_pu.index

    mismatch = np.abs(vm_pu.to_numpy() - dispatch.vm_pu[:, nodes])[:, nodes >= 0]
    mismatch_pu = float(np.nan_to_num(mismatch, nan=np.inf).max())
    import_mismatch = np.abs(readings["ext_grid", "p_mw"].sum(axis=1) - dispatch.import_mw).max()
    exact = bool(
        mismatch_pu <= _VOLTAGE_TOLERANCE_PU
        and import_mismatch <= _POWER_TOLERANCE * case.base_mva
        and dispatch.wasted_pu.sum(axis=1).max() <= _POWER_TOLERANCE
    )
    violations = _violations(case, dispatch, readings)
    imports = table[table["element"] == "ext_grid"].pivot(index="period", columns="index", values="p_mw")
    return GridResult(
        cost=dispatch.cost,
        cost_bound=min(dispatch.relaxed_cost, dispatch.cost),
        retail_revenue=dispatch.retail_revenue,
        vm_pu=vm_pu,
        dlmp=pd.DataFrame(np.where(nodes >= 0, dispatch.dlmp[:, nodes], np.nan), periods, vm_pu.columns),
        line_loading_percent=readings["line", "loading_percent"],
        trafo_loading_percent=readings["trafo", "loading_percent"],
        trafo3w_loading_percent=readings["trafo3w", "loading_percent"],
        import_mw=imports.set_axis(periods).reindex(columns=readings["ext_grid", "p_mw"].columns, fill_value=0.0),
        storage_mwh=pd.DataFrame(
            dispatch.energy_mwh, periods, pd.Index(units["index"][case.storage.index], name="storage")
        ),
        load_mw=stations.frame(load_mw),
        loss_mw=pd.Series(dispatch.loss_mw, periods, name="loss_mw"),
        dispatch=table,
        violations=violations,
        ac_mismatch_pu=mismatch_pu,
        exact=exact,
        ac_feasible=exact and violations.empty,
        scenario=case.scenario,
        solver=solver,
    )


def _violations(case: GridCase, dispatch: Dispatch, readings: Readings) -> pd.DataFrame:
    rows = []

    def compare(element: str, limit: str, values: pd.DataFrame, bound: Floats, tolerance: float) -> None:
        measured, bounds = np.broadcast_arrays(values.to_numpy(), bound)
        excess = bounds - measured if limit.startswith("min") else measured - bounds
        for position, period in np.argwhere(tolerance < excess.T):
            index, at = values.columns[position], (period, position)
            name = case.net[element].at[index, "name"]
            name = "" if is_blank(name) else str(name)
            rows.append((element, index, name, period, limit, bounds[at], measured[at], excess[at]))

    for element in RATED_ELEMENTS:
        bound = case.feeder.max_loading_percent[element].to_numpy()
        compare(element, "max_loading_percent", readings[element, "loading_percent"], bound, _LOADING_TOLERANCE_PERCENT)
    for limit, bound in case.feeder.bus_limits.items():
        compare("bus", str(limit), readings["bus", "vm_pu"], bound.to_numpy(), _VOLTAGE_TOLERANCE_PU)
    units, tolerance_mw = case.injections.units, _POWER_TOLERANCE * case.base_mva
    for element in ("ext_grid", "gen"):
        positions = case.injections.positions(element)
        indices = units["index"][positions].to_numpy()
        # pandapower splits the power of units at one bus its own way, so the model's split counts there.
        sources = units["node"][units["element"].isin(["ext_grid", "gen"])]
        alone = ~sources.duplicated(keep=False)[positions].to_numpy() & units["soft"][positions].to_numpy()
        for limit, bounds in case.injections.limits.items():
            modelled = (np.real if limit.endswith("p_mw") else np.imag)(dispatch.unit_power[:, positions])
            values = np.where(alone, readings[element, limit[4:]][indices], modelled)
            compare(element, limit, pd.DataFrame(values, columns=indices), bounds[:, positions], tolerance_mw)
    if dispatch.unserved_mw.size:
        unserved = pd.DataFrame(dispatch.unserved_mw, columns=case.stations.loads)
        compare("load", "unserved_mw", unserved, np.zeros(1), tolerance_mw)
    return pd.DataFrame(rows, columns=list(_VIOLATION_TYPES)).astype(_VIOLATION_TYPES)


def describe_violations(violations: pd.DataFrame, most: int = 6) -> str:
    """The worst broken limits in words, a line each."""
    lines = []
    severity = violations["excess"] / violations["bound"].abs().clip(lower=1)
    worst_first = violations.loc[severity.sort_values(ascending=False, kind="stable").index]
    groups = worst_first.groupby(["element", "index", "limit"], sort=False)
    for _, rows in list(groups)[:most]:
        worst = rows.iloc[0]
        name = f" ({worst['name']})" if worst["name"] not in ("", str(worst["index"])) else ""
        lines.append(
            f"- {worst['element']} {worst['index']}{name}: {worst['limit']} is {worst['bound']:.5g}, but it reaches "
            f"{worst['value']:.5g} (off by {worst['excess']:.3g}) in period {worst['period']}"
            + (f"; broken in periods {listed(sorted(rows['period']), 24)}" if len(rows) > 1 else "")
        )
    if len(groups) > most:
        lines.append(f"- and {len(groups) - most} more, listed in the table of violations")
    return "\n".join(lines)


def describe_inexactness(case: GridCase, dispatch: Dispatch) -> str:
    """Where a dispatch loses power that no real grid would."""
    periods = np.flatnonzero(dispatch.inexact_periods)
    members = case.feeder.circuit.branches[["element", "index"]]
    places = [
        *(members[case.feeder.branch_of_member == branch].iloc[0] for branch in _largest(dispatch.invented_pu)),
        *(case.injections.units.iloc[case.storage.index[position]] for position in _largest(dispatch.wasted_pu)),
    ]
    names = ", ".join(element_name(case.net, place["element"], place["index"]) for place in places)
    return f"the relaxation invents losses in periods {listed(periods, 24)}, at {names}"


def _largest(lost_pu: Floats) -> list[int]:
    peak = lost_pu.max(axis=0)
    return [int(place) for place in np.argsort(-peak)[:5] if peak[place] > max(1e-7, 0.01 * peak.max())]
