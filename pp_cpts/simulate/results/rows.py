"""Results side by side, as rows of figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_cpts.core.errors import InputError
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.view import check_view

# The figures that the row of every day's result has.
FIGURES = (
    *("dso_profit", "mean_price", "energy_mwh", "mean_tariff", "objective", "welfare", "tariff_revenue"),
    *("retail_revenue", "grid_cost", "peak_import_mw", "import_ramp_mw", "loss_mwh", "min_vm_pu", "max_vm_pu"),
    *("max_loading_percent", "driver_surplus", "driver_time_h", "driver_money", "operator_profit", "charging_margin"),
    *("served_share", "energy_weighted_tariff", "network_revenue", "energy_weighted_price", "elsewhere_mwh"),
    *("max_utilisation", "unsupplied_mwh", "max_regret"),
)


def compare_results(results: Mapping[str, Any]) -> pd.DataFrame:
    """Set results side by side, a row each, as in the paper's Table 5.

    They may be days, long runs or dispatches. A figure that a result lacks is NaN. To compare the prices of a day
    with those of a long run, use energy_weighted_price: a day's mean_price is not weighted.
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("results must map names to results, such as {'flat': flat, 'optimal': optimal}.")
    rows = [result_row(result, f"The result {name!r}") for name, result in results.items()]
    return pd.DataFrame(rows, list(results))


def result_row(result: Any, what: str = "result") -> dict[str, Any]:
    return check_view(result, what)._row()


def check_result(result: object, what: str) -> None:
    """Refuse anything but the result of one day's pricing game."""
    if not isinstance(result, PricingResult):
        raise InputError(
            f"{what} is a {type(result).__name__}. Give a result of run_pricing_equilibrium, or a long run's "
            "result.day(date)."
        )
