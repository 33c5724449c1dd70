"""Results side by side, as rows of figures."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from pp_cpts.core.errors import InputError
from pp_cpts.simulate.results.pricing import PricingResult

# The figures that every row of results has.
FIGURES = (
    *("dso_profit", "mean_price", "energy_mwh", "mean_tariff", "objective", "welfare", "tariff_revenue"),
    *("retail_revenue", "grid_cost", "peak_import_mw", "import_ramp_mw", "loss_mwh", "min_vm_pu", "max_vm_pu"),
    *("max_loading_percent", "driver_surplus", "driver_time_h", "driver_money", "operator_profit", "charging_margin"),
    *("served_share", "energy_weighted_tariff", "network_revenue", "max_regret"),
)


def compare_results(results: Mapping[str, PricingResult]) -> pd.DataFrame:
    """Results side by side, a row each, as in the paper's Table 5."""
    if not isinstance(results, Mapping) or not results:
        raise InputError("results must map names to results, such as {'flat': flat, 'optimal': optimal}.")
    for name, result in results.items():
        check_result(result, f"The result {name!r}")
    return pd.DataFrame([result_row(result) for result in results.values()], list(results))


def result_row(result: PricingResult) -> dict[str, float | bool]:
    figures = result.figures
    first = ["mean_price", "energy_mwh", "mean_tariff"]
    return {
        "dso_profit": result.dso_profit,
        **{f"profit {name}": profit for name, profit in result.operator_profit.items()},
        **figures[first],
        **figures.drop(["dso_profit", *first]),
        "max_regret": result.regret.max(),
        "grid_holds": all(grid.ac_feasible for grid in result.grids.values()),
        "converged": result.converged,
    }


def check_result(result: object, what: str) -> None:
    if not isinstance(result, PricingResult):
        raise InputError(f"{what} is a {type(result).__name__}. Give a result of run_pricing_equilibrium.")
