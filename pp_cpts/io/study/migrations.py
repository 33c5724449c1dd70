"""Results of earlier formats, brought up to date. Nets, roads and studies only lack settings, which get defaults."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.figures import no_wallboxes, wallbox_figures
from pp_cpts.core.findings import Status
from pp_cpts.grid.limits.utilisation import GridLimits, utilisation_of_rows
from pp_cpts.model.elements.net import Net
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.figures import grid_figures, weighted_mean
from pp_cpts.simulate.flows import READING_TABLES
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.pricing import PricingResult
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

StoredNet = Callable[[], Net | None]  # reads the net that was saved beside a result, if there is one


def migrated(result: PricingResult, version: int, stored_net: StoredNet) -> PricingResult:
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
        result.wallboxes = no_wallboxes()
    if version < 7:
        _add_grid_figures(result, stored_net())
    return result


def migrated_days(result: TimeseriesResult, version: int, stored_net: StoredNet) -> TimeseriesResult:
    """Work out what a long run of that format version lacks."""
    if version < 6:
        result.wallbox_mw = pd.DataFrame(index=result.time)
        result.wallboxes = no_wallboxes()
        figures = wallbox_figures(result.wallboxes, np.zeros((0, 0)))
        result.figures = pd.concat([result.figures, pd.Series(figures, name="value")])
    if version < 7:
        result.max_utilisation = _max_utilisation(result, stored_net())
        dates = result.time.tz_localize(None).normalize()
        result.days["max_utilisation"] = result.max_utilisation.groupby(dates).max()
        _add_figures_of_format_7(result, result.vm_pu, has_choice=None)
        if not result.converged:
            was_stopped = any("the days that it has finished" in message for message in result.messages)
            result.status = Status.STOPPED if was_stopped else Status.STOP_RULE_MISSED
    return result


def _add_grid_figures(result: PricingResult, net: Net | None) -> None:
    for grid in result.grids.values():
        grid.max_utilisation = _max_utilisation(grid, net)
        totals = {
            "energy_mwh": result.figures["energy_mwh"],
            "retail_revenue": grid.retail_revenue,
            "grid_cost": grid.cost,
        }
        grid.figures = pd.Series(totals | grid_figures(grid._restored_flows(), grid.period_h), name="value")
        grid.figures["unsupplied_mwh"] = _unsupplied_mwh(grid.vm_pu)
    _add_figures_of_format_7(result, result.grid.vm_pu, has_choice=bool(np.any(result.traffic.elsewhere_vph)))


def _max_utilisation(result: GridResult | TimeseriesResult, net: Net | None) -> pd.Series:
    """Measure the stored flows against the net's limits. Without the net, only broken limits are known."""
    if net is not None:
        readings = {key: getattr(result, name) for name, key in READING_TABLES.items()}
        highest = GridLimits.of(net).max_utilisation(readings, result.violations)
    else:
        highest = np.full(len(result.vm_pu), np.nan)
        np.fmax.at(highest, result.violations["period"].to_numpy(int), utilisation_of_rows(result.violations))
    return pd.Series(highest, result.vm_pu.index, name="max_utilisation")


def _add_figures_of_format_7(
    result: PricingResult | TimeseriesResult, vm_pu: pd.DataFrame, has_choice: bool | None
) -> None:
    """Add the figures that the tables still tell. The others are NaN."""
    paid_per_mwh = weighted_mean(result.price.to_numpy().ravel(), result.load_mw.to_numpy().ravel())
    result.figures["energy_weighted_price"] = float(paid_per_mwh)
    result.figures["elsewhere_mwh"] = 0.0 if has_choice is False else np.nan
    result.figures["max_utilisation"] = result.max_utilisation.max()
    result.figures["unsupplied_mwh"] = _unsupplied_mwh(vm_pu)


def _unsupplied_mwh(vm_pu: pd.DataFrame) -> float:
    return np.nan if vm_pu.isna().all(axis=0).any() else 0.0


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
