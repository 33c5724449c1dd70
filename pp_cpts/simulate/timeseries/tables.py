"""From a long run to its public result."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.figures import no_wallboxes, wallbox_figures
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.transient import Transient
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.results.stations import bill_table, operator_profit, station_table
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.results.versions import versions
from pp_cpts.simulate.results.wallboxes import wallbox_mw, wallbox_table
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.study.reading import TimeseriesOptions
from pp_cpts.simulate.timeseries.audit import DayAudit

_BY_STATION = ("tariff", "price", "load_mw", "draw_mw", "curtailed_mw", "flow_vph", "battery_mwh")
# The order of a result's figures. Those of its responsive loads come between the two parts.
_FIRST_FIGURES = [
    *("energy_mwh", "curtailed_mwh", "loss_mwh", "overload_h", "driver_surplus", "peak_import_mw"),
    *("max_loading_percent", "max_vm_pu", "min_vm_pu", "network_revenue", "retail_revenue", "grid_cost", "dso_profit"),
    *("operator_profit", "welfare", "mean_price", "energy_weighted_tariff", "served_share"),
]
_LAST_FIGURES = ["energy_weighted_price", "elsewhere_mwh", "max_utilisation", "unsupplied_mwh"]


def timeseries_result(run: Run, options: TimeseriesOptions, audits: Sequence[DayAudit] = ()) -> TimeseriesResult:
    study = run.study
    time = study.horizon.time
    (flows,) = run.flows
    by_station = {name: pd.DataFrame(getattr(run.charging, name), time, study.stations.names) for name in _BY_STATION}
    by_station["battery_mwh"] = by_station["battery_mwh"].loc[:, study.stations["battery_mwh"] > 0]
    violations = flows.violations.copy()
    violations.insert(4, "time", time[violations["period"]])
    span = {"start": written(time[0]), "end": study.horizon.end, "period_h": study.horizon.period_h}
    return TimeseriesResult(
        **by_station,
        **flows.tables,
        import_mw=pd.Series(flows.import_mw, time, name="import_mw"),
        loss_mw=pd.Series(flows.loss_mw, time, name="loss_mw"),
        violations=violations,
        bills=bill_table(run),
        stations=station_table(run),
        operator_profit=operator_profit(run),
        figures=_figures(run),
        days=_days(run, audits),
        converged=run.findings.converged,
        messages=run.findings.messages,
        settings=vars(options) | {"tariff": (study.whole or study).tariff} | span,
        versions=versions(),
        wallbox_mw=wallbox_mw(study, time),
        wallboxes=wallbox_table(study),
        max_utilisation=pd.Series(flows.max_utilisation, time, name="max_utilisation"),
        status=run.findings.status,
        _study=study,
        _kept=Transient(run),
    )


def _figures(run: Run) -> pd.Series:
    of_loads = wallbox_figures(no_wallboxes(), np.zeros((0, 0)))  # a long run has these even without any
    for draw in run.study.draws.by_kind.values():
        of_loads |= draw.figures
    figures = of_loads | run_figures(run)
    figures["mean_price"] = figures["energy_weighted_price"]
    return pd.Series(figures, name="value")[[*_FIRST_FIGURES, *of_loads, *_LAST_FIGURES]]


def _days(run: Run, audits: Sequence[DayAudit]) -> pd.DataFrame:
    """Tabulate a row of figures for each day."""
    horizon = run.study.horizon
    charging = run.charging
    (flows,) = run.flows
    vm_pu = flows.tables["vm_pu"].to_numpy()
    by_period = {
        "energy_mwh": ("sum", horizon.period_h * charging.load_mw.sum(axis=1)),
        "curtailed_mwh": ("sum", horizon.period_h * charging.curtailed_mw.sum(axis=1)),
        "loss_mwh": ("sum", horizon.period_h * flows.loss_mw),
        "overload_h": ("sum", horizon.period_h * flows.is_broken),
        "peak_import_mw": ("max", flows.import_mw),
        "max_loading_percent": ("max", flows.max_loading_percent),
        "min_vm_pu": ("min", np.fmin.reduce(vm_pu, axis=1)),
        "max_vm_pu": ("max", np.fmax.reduce(vm_pu, axis=1)),
        "driver_surplus": ("sum", charging.driver_surplus),
        "wanted_mwh": ("sum", charging.wanted_mwh),
        "converged": ("all", charging.is_settled),
        "max_utilisation": ("max", flows.max_utilisation),
    }
    table = pd.DataFrame({name: values for name, (_, values) in by_period.items()})
    days = table.groupby(horizon.date_of_period).agg({name: how for name, (how, _) in by_period.items()})
    days = days.assign(audited=False, regret_per_epsilon=np.nan, load_error=np.nan)
    for audit in audits:
        days.loc[audit.day, ["audited", "regret_per_epsilon", "load_error"]] = True, *audit[1:]
    days["max_utilisation"] = days.pop("max_utilisation")
    return days.set_axis(horizon.dates)
