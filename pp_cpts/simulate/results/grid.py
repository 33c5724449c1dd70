"""A dispatch as tables, judged by the AC power flow."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_cpts.core.clock.labels import numbered
from pp_cpts.grid.limits.runpp import TAPPED_ELEMENTS, dispatch_table
from pp_cpts.grid.limits.violations import POWER_TOLERANCE, VOLTAGE_TOLERANCE_PU, Readings, violations_of
from pp_cpts.grid.opf.dispatch import Dispatch, Opf
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.support import element_name
from pp_cpts.model.elements.profiles import BASE
from pp_cpts.model.elements.wallboxes import by_bus, wallbox_loads


@dataclass(eq=False, repr=False)
class GridResult:
    """The cheapest dispatch for a charging load, and what an AC power flow makes of it.

    Attributes
    ----------
    cost
        Generation and purchases over the horizon, without retail revenue or penalties.
    cost_bound
        The relaxation's cost, to the solver's accuracy. Where it is below `cost`, the relaxation was inexact, and
        the best real dispatch costs something between the two. It bounds nothing where a limit is broken, or where
        an objective's extra costs steer the dispatch.
    retail_revenue
        What the other loads pay.
    vm_pu, line_loading_percent, trafo_loading_percent, trafo3w_loading_percent
        Period x index, from `pp.runpp` at the dispatch. NaN where unsupplied.
    dlmp, dlmp_holds_penalty
        Period x bus index: the cost of one more MWh there. By period: whether a limit is broken, if only
        by a hair, so that the DLMPs behind it hold its penalty.
    tap_pos, trafo3w_tap_pos
        Period x index. They move only with `run_control=True`.
    import_mw, storage_mwh, load_mw
        Period x ext_grid, storage (at the period's end) and station.
    wallbox_mw
        Period x bus.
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
    time, period_h
        When each period starts, or None without a clock; and how long it lasts.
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
    dlmp_holds_penalty: pd.Series = field(default_factory=pd.Series)
    tap_pos: pd.DataFrame = field(default_factory=pd.DataFrame)
    trafo3w_tap_pos: pd.DataFrame = field(default_factory=pd.DataFrame)
    time: pd.DatetimeIndex | None = None
    period_h: float = 1.0
    wallbox_mw: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return (
            f"<GridResult: {len(self.vm_pu)} periods, cost {self.cost:,.2f}, ac_feasible={self.ac_feasible}, "
            f"{len(self.violations)} violations>"
        )


def tabulate(opf: Opf, dispatch: Dispatch, readings: Readings) -> GridResult:
    case, operation = opf.case, dispatch.operation
    units, table = case.injections.units, dispatch_table(case, operation)
    vm_pu, nodes = readings["bus", "vm_pu"], case.feeder.circuit.node_of_bus.to_numpy()
    periods = vm_pu.index

    mismatch = np.abs(vm_pu.to_numpy() - operation.vm_pu[:, nodes])[:, nodes >= 0]
    mismatch_pu = float(np.nan_to_num(mismatch, nan=np.inf).max())
    # The sum, since pandapower splits the power of units at one bus its own way.
    fed_mw = sum(readings[element, "p_mw"].sum(axis=1) for element in ("ext_grid", "gen"))
    modelled_mw = operation.unit_power.real[:, units["element"].isin(["ext_grid", "gen"])].sum(axis=1)
    # pandapower reports the power of a slack without the voltage dependence of the loads at its own bus.
    is_comparable = not (case.network.follows_voltage & case.network.is_root).any()
    exact = bool(
        mismatch_pu <= VOLTAGE_TOLERANCE_PU
        and (not is_comparable or np.abs(fed_mw - modelled_mw).max() <= POWER_TOLERANCE * case.base_mva)
    )
    violations = violations_of(case, operation, readings)
    imports = table[table["element"] == "ext_grid"].pivot(index="period", columns="index", values="p_mw")
    bound = np.nan if dispatch.relaxed is None else dispatch.relaxed.net_cost + operation.retail_revenue
    taps = case.taps or {name: _standing_taps(case.net[name], name, periods) for name in TAPPED_ELEMENTS}
    profiles = case.profiles.attached.get(("load", "p_mw"), {})
    parked = {row: profiles[row][BASE] for row in wallbox_loads(case.net) if row in profiles}
    return GridResult(
        cost=operation.cost,
        cost_bound=float(bound),
        retail_revenue=operation.retail_revenue,
        vm_pu=vm_pu,
        dlmp=pd.DataFrame(np.where(nodes >= 0, dispatch.dlmp[:, nodes], np.nan), periods, vm_pu.columns),
        line_loading_percent=readings["line", "loading_percent"],
        trafo_loading_percent=readings["trafo", "loading_percent"],
        trafo3w_loading_percent=readings["trafo3w", "loading_percent"],
        import_mw=imports.reindex(periods, columns=readings["ext_grid", "p_mw"].columns, fill_value=0.0),
        storage_mwh=pd.DataFrame(
            operation.energy_mwh, periods, pd.Index(units["index"][case.storage.index], name="storage")
        ),
        load_mw=case.stations.frame(operation.load_mw),
        loss_mw=pd.Series(operation.loss_mw, periods, name="loss_mw"),
        dispatch=table,
        violations=violations,
        ac_mismatch_pu=mismatch_pu,
        exact=exact,
        ac_feasible=exact and violations.empty,
        scenario=case.scenario,
        solver=opf.solver,
        dlmp_holds_penalty=pd.Series(opf.holds_penalty(dispatch), periods, name="dlmp_holds_penalty"),
        tap_pos=taps["trafo"],
        trafo3w_tap_pos=taps["trafo3w"],
        time=case.time,
        period_h=case.period_h,
        wallbox_mw=by_bus(case.net, pd.DataFrame(parked, periods)),
    )


def _standing_taps(table: pd.DataFrame, element: str, periods: pd.Index) -> pd.DataFrame:
    positions = np.tile(table["tap_pos"].to_numpy(dtype=float), (len(periods), 1))
    return pd.DataFrame(positions, periods, table.index.rename(element))


def describe_inexactness(case: GridCase, dispatch: Dispatch) -> str:
    """Where the relaxation does what no real grid would."""
    assert dispatch.relaxed is not None
    invented_pu = dispatch.relaxed.invented_pu
    if not len(periods := np.flatnonzero(invented_pu.sum(axis=1) > 1e-5)):
        return "the relaxation steers power around a loop, or burns it in a storage"
    peak, members = invented_pu.max(axis=0), case.feeder.circuit.branches[["element", "index"]]
    largest = [branch for branch in np.argsort(-peak)[:5] if peak[branch] > 0.01 * peak.max()]
    names = ", ".join(
        element_name(case.net, *members[case.feeder.branch_of_member == branch].iloc[0]) for branch in largest
    )
    return f"the relaxation invents losses in periods {numbered(periods, case.time)}, at {names}"
