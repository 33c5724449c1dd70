"""A dispatch as tables, judged by the AC power flow."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.runpp import TAPPED_ELEMENTS, dispatch_table
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.dispatch import CheckedDispatch
from pp_cpts.simulate.figures import grid_figures
from pp_cpts.simulate.flows import READING_TABLES, Flows, highest_loading_percent
from pp_cpts.simulate.results.view import RunView, restored_day_study
from pp_cpts.simulate.results.wallboxes import wallbox_mw
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.charging import Charging


@dataclass(eq=False, repr=False)
class GridResult(RunView):
    """The cheapest dispatch for a charging load, and what an AC power flow makes of it.

    Attributes
    ----------
    cost
        Generation and purchases over the horizon, without retail revenue or penalties.
    cost_bound
        The relaxation's cost, or with nothing to dispatch the cost. Below `cost`, the relaxation was inexact, and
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
    max_utilisation
        By period: how near the grid is to its nearest limit, with 1 at that limit.
    figures
        Totals and extremes over the horizon.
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
    max_utilisation: pd.Series = field(default_factory=pd.Series)
    figures: pd.Series = field(default_factory=pd.Series)
    _kept: Transient[Run] = field(default_factory=Transient)

    def __repr__(self) -> str:
        return (
            f"<GridResult: {len(self.vm_pu)} periods, cost {self.cost:,.2f}, ac_feasible={self.ac_feasible}, "
            f"{len(self.violations)} violations>"
        )

    @property
    def _clock(self) -> Clock:
        return Clock(len(self.load_mw), self.period_h, None if self.time is None else self.time[0])

    def _row(self) -> dict[str, Any]:
        return {**self.figures, "grid_holds": self.ac_feasible, "converged": self.exact}

    def _restored_run(self, net: Net | None) -> Run:
        study = restored_day_study(net, self._clock, self.load_mw, {self.scenario: 1.0}, tariff=None)
        charging = Charging.of_draw(study.contract.tariff, self.load_mw.to_numpy())
        return Run(study, charging, [self._restored_flows(study.draws.sales)])

    def _restored_flows(self, sales_to_loads: float = 0.0) -> Flows:
        """Rebuild the flows from the tables. `sales_to_loads` is the responsive loads' part of the retail revenue."""
        by_unit = self.dispatch.pivot(index="period", columns=["element", "index"])
        tables = {name: getattr(self, name) for name in (*READING_TABLES, "tap_pos", "trafo3w_tap_pos")}
        tables |= {"unit_mw": by_unit["p_mw"], "unit_mvar": by_unit["q_mvar"], "unit_vm_pu": by_unit["vm_pu"]}
        n_periods = len(self.vm_pu)
        return Flows(
            tables=tables,
            violations=self.violations,
            import_mw=self.import_mw.sum(axis=1).to_numpy(),
            loss_mw=self.loss_mw.to_numpy(),
            unsupplied_mw=np.full(n_periods, self.figures.get("unsupplied_mwh", np.nan) / (n_periods * self.period_h)),
            max_loading_percent=highest_loading_percent({key: tables[name] for name, key in READING_TABLES.items()}),
            max_utilisation=self.max_utilisation.reindex(self.vm_pu.index).to_numpy(float),
            cost=self.cost,
            retail_revenue=self.retail_revenue - sales_to_loads,
        )


def grid_result(run: Run, checked: CheckedDispatch) -> GridResult:
    """Tabulate a run of one scenario, with the DLMPs and the AC check of its dispatch."""
    case = checked.opf.case
    dispatch = checked.dispatch
    operation = dispatch.operation
    (flows,) = run.flows
    vm_pu = flows.tables["vm_pu"]
    periods = vm_pu.index
    node_of_bus = case.feeder.circuit.node_of_bus.to_numpy()
    by_unit = dispatch_table(case, operation)
    imports = by_unit[by_unit["element"] == "ext_grid"].pivot(index="period", columns="index", values="p_mw")
    storages = pd.Index(case.injections.units["index"][case.storage.index], name="storage")
    cost_bound = np.nan if dispatch.relaxed is None else dispatch.relaxed.net_cost + operation.retail_revenue
    retail_revenue = flows.retail_revenue + run.study.draws.sales
    taps = case.taps or {element: _standing_taps(case.net, element, periods) for element in TAPPED_ELEMENTS}
    totals = {
        "energy_mwh": case.period_h * run.charging.load_mw.sum(),
        "retail_revenue": retail_revenue,
        "grid_cost": flows.cost,
    }
    return GridResult(
        cost=flows.cost,
        cost_bound=float(cost_bound),
        retail_revenue=retail_revenue,
        **{name: flows.tables[name] for name in READING_TABLES},
        dlmp=pd.DataFrame(np.where(node_of_bus >= 0, dispatch.dlmp[:, node_of_bus], np.nan), periods, vm_pu.columns),
        import_mw=imports.reindex(periods, columns=case.net.ext_grid.index.rename("ext_grid"), fill_value=0.0),
        storage_mwh=pd.DataFrame(operation.energy_mwh, periods, storages),
        load_mw=run.study.stations.frame(run.charging.draw_mw),
        loss_mw=pd.Series(flows.loss_mw, periods, name="loss_mw"),
        dispatch=by_unit,
        violations=flows.violations,
        ac_mismatch_pu=checked.ac.mismatch_pu,
        exact=checked.ac.agrees,
        ac_feasible=checked.ac.agrees and flows.violations.empty,
        scenario=case.scenario,
        solver=checked.opf.solver,
        dlmp_holds_penalty=pd.Series(checked.opf.holds_penalty(dispatch), periods, name="dlmp_holds_penalty"),
        tap_pos=taps["trafo"],
        trafo3w_tap_pos=taps["trafo3w"],
        time=case.time,
        period_h=case.period_h,
        wallbox_mw=wallbox_mw(run.study, periods),
        max_utilisation=pd.Series(flows.max_utilisation, periods, name="max_utilisation"),
        figures=pd.Series(totals | grid_figures(flows, case.period_h), name="value"),
        _kept=Transient(run),
    )


def _standing_taps(net: Net, element: str, periods: pd.Index) -> pd.DataFrame:
    positions = np.tile(net[element]["tap_pos"].to_numpy(dtype=float), (len(periods), 1))
    return pd.DataFrame(positions, periods, net[element].index.rename(element))
