"""The figures of a day's pricing game: those of any run, and those that only the game has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cpts.grid.flow.newton import Operation
from pp_cpts.market.dso.objective import risk_weights
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.money import Accounts
from pp_cpts.simulate.figures import run_figures, scenario_figures
from pp_cpts.simulate.ledger import Ledger
from pp_cpts.simulate.run import Run
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.result import totals

# The order of a result's figures. Those of its responsive loads and of its search come between the two parts.
_BY_SCENARIO = [
    *("objective", "dso_profit", "welfare", "tariff_revenue", "retail_revenue", "grid_cost", "peak_import_mw"),
    *("import_ramp_mw", "loss_mwh", "min_vm_pu", "max_vm_pu", "max_loading_percent"),
]
_FIRST = [
    *_BY_SCENARIO,
    *("driver_surplus", "driver_time_h", "driver_money", "operator_profit", "energy_mwh", "mean_tariff"),
    *("mean_price", "charging_margin", "served_share", "energy_weighted_tariff"),
]
_LAST = ["network_revenue", "energy_weighted_price", "elsewhere_mwh", "max_utilisation", "unsupplied_mwh"]


@dataclass(frozen=True)
class DayFigures:
    """Works out the figures of any run at one market."""

    supply: Supply
    idle: list[Operation]  # each scenario's power flow without the road's stations

    def by_scenario(self, run: Run) -> pd.DataFrame:
        table = scenario_figures(run).rename(columns={"network_revenue": "tariff_revenue"})
        extra_costs = [
            opf.extras.of(flows.import_mw, flows.loss_mw, opf.case.period_h)
            for opf, flows in zip(self.supply.opfs, run.flows)
        ]
        table["objective"] = table["welfare" if self.supply.objective.goal == "welfare" else "dso_profit"] - extra_costs
        table["weight"] = run.study.weights
        return table[["weight", *_BY_SCENARIO]]

    def overall(self, run: Run, traffic: Equilibrium) -> pd.Series:
        figures = run_figures(run)
        drivers = totals(traffic)
        objectives = self.by_scenario(run)["objective"].to_numpy()
        figures |= {
            "objective": risk_weights(-objectives, run.study.weights, self.supply.objective.cvar_level) @ objectives,
            "tariff_revenue": figures["network_revenue"],
            "driver_time_h": drivers["driving_h"] + drivers["charging_h"],
            "driver_money": drivers["charging_cost"] + drivers["toll_cost"],
            "mean_tariff": run.charging.tariff.mean(),
            "mean_price": float(np.nanmean(run.charging.price)),
            "charging_margin": figures["dso_profit"] - self._profit_without_stations(run),
        }
        of_loads = [name for draw in run.study.draws.by_kind.values() for name in draw.figures]
        return pd.Series(figures, name="value")[[*_FIRST, *of_loads, *_LAST]]

    def _profit_without_stations(self, run: Run) -> float:
        is_declared = run.study.stations.is_declared
        others = Accounts(run.accounts.bills * is_declared[:, None], run.accounts.income * is_declared)
        profits = [Ledger.of(run.study, others, 0.0, operation).dso_profit for operation in self.idle]
        return float(run.study.weights @ profits)


def in_order(figures: pd.Series) -> pd.Series:
    """Move the figures that come last behind those that the search has added."""
    return figures[[*figures.index.drop(_LAST), *_LAST]]
