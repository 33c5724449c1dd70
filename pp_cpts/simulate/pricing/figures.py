"""The totals of one outcome, by scenario and over all of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.violations import Readings
from pp_cpts.grid.reading.feeder import RATED_ELEMENTS
from pp_cpts.market.dso.objective import risk_weights
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.money import Accounts, Contract
from pp_cpts.simulate.results.pricing import weighted_mean
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.result import totals


@dataclass(frozen=True)
class Tally:
    supply: Supply
    contract: Contract
    idle: list[Operation]  # each scenario without charging

    def figures(
        self, traffic: Equilibrium, schedule: Schedule, operations: list[Operation], readings: list[Readings]
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Over all scenarios, and with a row for each."""
        inputs, drivers, tariff = traffic.state.problem.inputs, totals(traffic), self.contract.tariff
        accounts = self.contract.accounts(traffic, schedule)
        parked = self.contract.wallboxes
        others = drivers["surplus"] + accounts.profit.sum() - parked.paid
        scenarios = self._scenarios(accounts, others, operations, readings)
        weights, values = scenarios["weight"].to_numpy(), scenarios["objective"].to_numpy()
        figures = (scenarios["weight"] @ scenarios.drop(columns="weight")).rename("value")
        margin = figures.pop("charging_margin")
        figures["objective"] = risk_weights(-values, weights, self.supply.objective.cvar_level) @ values
        # Limits must hold in every scenario, so these three are the worst case and not the mean.
        figures["min_vm_pu"] = scenarios["min_vm_pu"].min()
        for name in ("max_vm_pu", "max_loading_percent"):
            figures[name] = scenarios[name].max()
        more = {
            "driver_surplus": drivers["surplus"],
            "driver_time_h": drivers["driving_h"] + drivers["charging_h"],
            "driver_money": drivers["charging_cost"] + drivers["toll_cost"],
            "operator_profit": accounts.profit.sum(),
            "energy_mwh": inputs.demand.period_h * traffic.load_mw.sum(),
            "mean_tariff": tariff.mean(),
            "mean_price": traffic.price.mean(),
            "charging_margin": margin,
            "served_share": traffic.station_vph.sum() / max(inputs.ev_vph.sum(), 1e-300),
            "energy_weighted_tariff": float(weighted_mean(tariff.ravel(), schedule.draw_mw.ravel())),
            "network_revenue": accounts.network_revenue + parked.network_revenue,
        } | (parked.figures() if len(parked.table) else {})
        return pd.concat([figures, pd.Series(more)]).rename("value"), scenarios.drop(columns="charging_margin")

    def _scenarios(
        self, accounts: Accounts, others: float, operations: list[Operation], readings: list[Readings]
    ) -> pd.DataFrame:
        """`others` is what drivers and operators gain."""
        rows, supply = {}, self.supply
        for opf, weight, operation, idle, read in zip(supply.opfs, supply.weights, operations, self.idle, readings):
            profit, import_mw = self.contract.dso_profit(accounts.network_revenue, operation), operation.import_mw
            retail, cost = self.contract.retail_and_cost(operation)
            goal = profit + others if supply.objective.goal == "welfare" else profit
            loadings = (read[element, "loading_percent"].to_numpy() for element in RATED_ELEMENTS)
            rows[opf.case.scenario] = {
                "weight": weight,
                "objective": goal - opf.extras.of(import_mw, operation.loss_mw, opf.case.period_h),
                "dso_profit": profit,
                "welfare": profit + others,
                "tariff_revenue": accounts.network_revenue + self.contract.wallboxes.network_revenue,
                "retail_revenue": retail,
                "grid_cost": cost,
                "peak_import_mw": import_mw.max(),
                "import_ramp_mw": np.abs(np.diff(import_mw)).sum(),
                "loss_mwh": opf.case.period_h * operation.loss_mw.sum(),
                "min_vm_pu": read["bus", "vm_pu"].min(axis=None),
                "max_vm_pu": read["bus", "vm_pu"].max(axis=None),
                "max_loading_percent": max(np.nanmax(values, initial=0) for values in loadings),
                "charging_margin": profit - self.contract.dso_profit(0, idle),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
