"""Results of earlier formats, brought up to date. Nets, roads and studies only lack settings, which get defaults."""

from __future__ import annotations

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


def migrated(result: PricingResult, version: int) -> PricingResult:
    if version < 2:
        _add_extremes(result)
    if version < 3:
        _add_period_length(result)
    if version < 4:
        paid = weighted_mean(result.tariff.to_numpy().ravel(), result.load_mw.to_numpy().ravel())
        result.figures["energy_weighted_tariff"] = float(paid)
    if version < 5:
        _add_bills(result)
    if version < 6:
        result.wallboxes = WallboxLoad().table
    if version < 2 and not result.converged:
        reason = result.messages[0].removeprefix("Not converged: ")
        known = (status for start, status in _REASONS_OF_FORMAT_1.items() if reason.startswith(start))
        result.status = next(known, Status.STOP_RULE_MISSED)
    return result


def migrated_days(result: TimeseriesResult, version: int) -> TimeseriesResult:
    if version < 6:
        result.wallbox_mw, result.wallboxes = pd.DataFrame(index=result.time), (none := WallboxLoad()).table
        result.figures = pd.concat([result.figures, pd.Series(none.figures(), name="value")])
    return result


def _add_bills(result: PricingResult) -> None:
    """What the tariff on the energy leaves of the revenue were demand charges. Their split was not stored."""
    result.figures["network_revenue"] = revenue = result.figures["tariff_revenue"]
    bills = pd.DataFrame(0.0, result.tariff.columns, list(BILL_COLUMNS))
    bills["energy"] = result.grid.period_h * (result.tariff * result.draw_mw).sum()
    if not np.isclose(bills["energy"].sum(), revenue, rtol=1e-6):
        takings = result.grid.period_h * (result.price * result.load_mw).sum()
        rest = takings - result.stations["profit"] - bills["energy"]  # the demand charge, and a battery's wear
        has_battery = rest.index.isin(result.battery_mwh.columns)
        left = revenue - bills["energy"].sum() - rest[~has_battery].sum()
        bills["demand"] = rest.where(~has_battery, rest * left / max(rest[has_battery].sum(), 1e-300))
    result.bills = bills.assign(total=bills["energy"] + bills["demand"])


def _add_period_length(result: PricingResult) -> None:
    if summed_mw := result.load_mw.to_numpy().sum():
        for grid in result.grids.values():
            grid.period_h = round(float(result.figures["energy_mwh"] / summed_mw), 9)


def _add_extremes(result: PricingResult) -> None:
    """Not every result of format 1 has these figures."""

    def values(*tables: str) -> np.ndarray:
        grids = result.grids.values()
        return np.concatenate([getattr(grid, table).to_numpy(float).ravel() for grid in grids for table in tables])

    loadings = values(*(f"{element}_loading_percent" for element in ("line", "trafo", "trafo3w")))
    if "min_vm_pu" not in result.figures:
        result.figures["min_vm_pu"], result.figures["max_vm_pu"] = (
            np.nanmin(values("vm_pu")),
            np.nanmax(values("vm_pu")),
        )
        result.figures["max_loading_percent"] = np.nanmax(loadings, initial=0)
