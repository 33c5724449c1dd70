"""The totals of a run. A day and a long run take theirs from here, so that a name has one meaning."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.simulate.flows import Flows
from pp_cpts.simulate.ledger import Ledger
from pp_cpts.simulate.run import Run

# Limits must hold in every scenario, so these are the worst case and not the expectation.
_WORST_CASE = {"min_vm_pu": "min", "max_vm_pu": "max", "max_loading_percent": "max", "max_utilisation": "max"}
_NO_POWER_MW = 1e-6


def weighted_mean(values: Floats, power_mw: Floats) -> Floats:
    """Weigh values by power along the first axis. The mean is NaN where there is no power beyond rounding."""
    total_mw = power_mw.sum(axis=0)
    return (values * power_mw).sum(axis=0) / np.where(total_mw > _NO_POWER_MW, total_mw, np.nan)


def grid_figures(flows: Flows, period_h: float) -> dict[str, float]:
    """Sum up one scenario's power flows. Periods without a solution are passed over."""
    vm_pu = flows.tables["vm_pu"].to_numpy(float)
    return {
        "peak_import_mw": np.fmax.reduce(flows.import_mw),
        "import_ramp_mw": np.nansum(np.abs(np.diff(flows.import_mw))),
        "loss_mwh": period_h * np.nansum(flows.loss_mw),
        "min_vm_pu": np.fmin.reduce(vm_pu, axis=None),
        "max_vm_pu": np.fmax.reduce(vm_pu, axis=None),
        "max_loading_percent": np.fmax.reduce(flows.max_loading_percent),
        "overload_h": period_h * flows.is_broken.sum(),
        "max_utilisation": flows.max_utilisation.max(),
        "unsupplied_mwh": period_h * flows.unsupplied_mw.sum(),
    }


def money_figures(ledger: Ledger) -> dict[str, float]:
    names = ("dso_profit", "welfare", "network_revenue", "retail_revenue", "grid_cost")
    return {name: getattr(ledger, name) for name in (*names, "operator_profit", "driver_surplus")}


def scenario_figures(run: Run) -> pd.DataFrame:
    """Tabulate the figures that differ between scenarios, with a row for each."""
    period_h = run.study.horizon.period_h
    rows = [money_figures(ledger) | grid_figures(flows, period_h) for ledger, flows in zip(run.ledgers, run.flows)]
    return pd.DataFrame(rows, pd.Index(list(run.study.grid.weights), name="scenario"))


def run_figures(run: Run) -> dict[str, float]:
    """Work out every figure of a run, as expected over its scenarios."""
    by_scenario = scenario_figures(run)
    figures = dict(zip(by_scenario.columns, run.study.weights @ by_scenario.to_numpy(float)))
    figures |= by_scenario.agg(_WORST_CASE).to_dict()
    figures |= _charging_figures(run)
    for draw in run.study.draws.by_kind.values():
        figures |= draw.figures
    return figures


def _charging_figures(run: Run) -> dict[str, float]:
    charging = run.charging
    period_h = run.study.horizon.period_h
    on_road = ~run.study.stations.is_declared
    wanted_mw = charging.load_mw + charging.curtailed_mw
    served = np.divide(charging.load_mw, wanted_mw, out=np.ones_like(wanted_mw), where=wanted_mw > 0)
    return {
        "energy_mwh": period_h * charging.load_mw.sum(),
        "curtailed_mwh": period_h * charging.curtailed_mw.sum(),
        "elsewhere_mwh": charging.elsewhere_mwh.sum(),
        "served_share": np.nansum(served * charging.flow_vph) / max(charging.wanted_vph.sum(), 1e-300),
        "energy_weighted_tariff": float(weighted_mean(charging.tariff.ravel(), charging.draw_mw.ravel())),
        "energy_weighted_price": float(
            weighted_mean(charging.price[:, on_road].ravel(), charging.load_mw[:, on_road].ravel())
        ),
    }
