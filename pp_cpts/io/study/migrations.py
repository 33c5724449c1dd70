"""Results of earlier formats, brought up to date. Nets, roads and studies only lack settings, which get defaults."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.result import WallboxLoad
from pp_cpts.core.findings import Status
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.results.pricing import PricingResult, weighted_mean
from pp_cpts.simulate.results.timeseries import TimeseriesResult

# Format 1 gave the reason for not converging in words only.
_REASONS_OF_FORMAT_1 = {
    "the run returns its best point so far": Status.STOPPED,
    "the traffic equilibrium": Status.TRAFFIC_GAP,
    "these prices are no equilibrium": Status.NO_EQUILIBRIUM,
    "no pure equilibrium": Status.NO_EQUILIBRIUM,
    "no tariff was found": Status.LIMITS_BROKEN,
    "this tariff overloads": Status.LIMITS_BROKEN,
    "the AC power flow": Status.AC_MISMATCH,
    "the DSO's profit": Status.BELOW_PROFIT_FLOOR,
}
_SAME_REVENUE_RTOL = 1e-6
_ABOVE_ZERO = 1e-300  # as a floor under a divisor


def migrated(result: PricingResult, version: int) -> PricingResult:
    """Work out what a day's result of that format version lacks."""
    if version < 2:
        _add_extremes(result)
        _add_status(result)
    if version < 3:
        _add_period_length(result)
    if version < 4:
        paid_per_mwh = weighted_mean(result.tariff.to_numpy().ravel(), result.load_mw.to_numpy().ravel())
        result.figures["energy_weighted_tariff"] = float(paid_per_mwh)
    if version < 5:
        _add_bills(result)
    if version < 6:
        result.wallboxes = WallboxLoad().table
    return result


def migrated_days(result: TimeseriesResult, version: int) -> TimeseriesResult:
    """Work out what a long run of that format version lacks."""
    if version < 6:
        no_wallboxes = WallboxLoad()
        result.wallbox_mw = pd.DataFrame(index=result.time)
        result.wallboxes = no_wallboxes.table
        result.figures = pd.concat([result.figures, pd.Series(no_wallboxes.figures(), name="value")])
    return result


def long_run_from_parts(parts: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> TimeseriesResult:
    """Assemble a long run of format 5 or 6, which kept its times, its tables' headings and its other fields apart."""
    time = parts["time"]
    fields = parts["fields"]
    tables = {name: pd.DataFrame(arrays[name], time, columns) for name, columns in parts["columns"].items()}
    violations = fields["violations"]
    violations.insert(4, "time", time[violations["period"]])
    return TimeseriesResult(**tables, **fields)


def _add_status(result: PricingResult) -> None:
    if not result.converged:
        reason = result.messages[0].removeprefix("Not converged: ")
        known = (status for start, status in _REASONS_OF_FORMAT_1.items() if reason.startswith(start))
        result.status = next(known, Status.STOP_RULE_MISSED)


def _add_bills(result: PricingResult) -> None:
    """Rebuild the bills. What the tariff on the energy leaves of the revenue must have been demand charges."""
    revenue = result.figures["tariff_revenue"]
    result.figures["network_revenue"] = revenue
    bills = pd.DataFrame(0.0, result.tariff.columns, list(BILL_COLUMNS))
    bills["energy"] = result.grid.period_h * (result.tariff * result.draw_mw).sum()
    if not np.isclose(bills["energy"].sum(), revenue, rtol=_SAME_REVENUE_RTOL):
        takings = result.grid.period_h * (result.price * result.load_mw).sum()
        other_costs = takings - result.stations["profit"] - bills["energy"]
        # Without a battery, those are the demand charge. With one they also hold its wear, so such stations share the
        # rest of the revenue in proportion.
        has_battery = other_costs.index.isin(result.battery_mwh.columns)
        rest = revenue - bills["energy"].sum() - other_costs[~has_battery].sum()
        shares = other_costs * rest / max(other_costs[has_battery].sum(), _ABOVE_ZERO)
        bills["demand"] = other_costs.where(~has_battery, shares)
    result.bills = bills.assign(total=bills["energy"] + bills["demand"])


def _add_period_length(result: PricingResult) -> None:
    summed_mw = result.load_mw.to_numpy().sum()
    if summed_mw:
        for grid in result.grids.values():
            grid.period_h = round(float(result.figures["energy_mwh"] / summed_mw), 9)


def _add_extremes(result: PricingResult) -> None:
    """Add the extreme voltages and loading, which only some results of format 1 have."""
    if "min_vm_pu" in result.figures:
        return

    def values(*tables: str) -> np.ndarray:
        grids = result.grids.values()
        return np.concatenate([getattr(grid, table).to_numpy(float).ravel() for grid in grids for table in tables])

    loading_percent = values("line_loading_percent", "trafo_loading_percent", "trafo3w_loading_percent")
    result.figures["min_vm_pu"] = np.nanmin(values("vm_pu"))
    result.figures["max_vm_pu"] = np.nanmax(values("vm_pu"))
    result.figures["max_loading_percent"] = np.nanmax(loading_percent, initial=0)
