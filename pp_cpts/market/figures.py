"""The totals of one outcome, by scenario and over all of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_cpts._checks import Floats
from pp_cpts.grid.ac import Operation
from pp_cpts.grid.feeder import RATED_ELEMENTS
from pp_cpts.grid.violations import Readings
from pp_cpts.market.dso.objective import risk_weights
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.operators.sites import Schedule
from pp_cpts.market.result import weighted_mean
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.result import totals


@dataclass(frozen=True)
class Accounts:
    supply: Supply
    idle: list[Operation]  # each scenario without charging

    def figures(
        self,
        tariff: Floats,
        traffic: Equilibrium,
        schedule: Schedule,
        operations: list[Operation],
        readings: list[Readings],
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Over all scenarios, and with a row for each."""
        inputs, drivers, objective = traffic.state.problem.inputs, totals(traffic), self.supply.objective
        energy_mwh, drawn_mwh = (inputs.demand.period_h * power for power in (traffic.load_mw, schedule.draw_mw))
        revenue = float((tariff * drawn_mwh + schedule.demand_charge).sum())
        operator_profit = float((traffic.price * energy_mwh - schedule.wear).sum()) - revenue
        scenarios = self._scenarios(revenue, drivers["surplus"] + operator_profit, operations, readings)
        weights, values = scenarios["weight"].to_numpy(), scenarios["objective"].to_numpy()
        figures = (scenarios["weight"] @ scenarios.drop(columns="weight")).rename("value")
        margin = figures.pop("charging_margin")
        figures["objective"] = risk_weights(-values, weights, objective.cvar_level) @ values
        # Limits must hold in every scenario, so these three are the worst case and not the mean.
        figures["min_vm_pu"] = scenarios["min_vm_pu"].min()
        for name in ("max_vm_pu", "max_loading_percent"):
            figures[name] = scenarios[name].max()
        more = {
            "driver_surplus": drivers["surplus"],
            "driver_time_h": drivers["driving_h"] + drivers["charging_h"],
            "driver_money": drivers["charging_cost"] + drivers["toll_cost"],
            "operator_profit": operator_profit,
            "energy_mwh": energy_mwh.sum(),
            "mean_tariff": tariff.mean(),
            "mean_price": traffic.price.mean(),
            "charging_margin": margin,
            "served_share": traffic.station_vph.sum() / max(inputs.ev_vph.sum(), 1e-300),
            "energy_weighted_tariff": float(weighted_mean(tariff.ravel(), drawn_mwh.ravel())),
        }
        return pd.concat([figures, pd.Series(more)]).rename("value"), scenarios.drop(columns="charging_margin")

    def _scenarios(
        self, revenue: float, others: float, operations: list[Operation], readings: list[Readings]
    ) -> pd.DataFrame:
        """`others` is what drivers and operators gain."""
        rows, supply = {}, self.supply
        for opf, weight, operation, idle, read in zip(supply.opfs, supply.weights, operations, self.idle, readings):
            profit, import_mw = revenue + operation.retail_revenue - operation.cost, operation.import_mw
            loss_mwh = opf.case.period_h * operation.loss_mw.sum()
            loadings = (read[element, "loading_percent"].to_numpy() for element in RATED_ELEMENTS)
            rows[opf.case.scenario] = {
                "weight": weight,
                "objective": profit
                + others * (supply.objective.goal == "welfare")
                - opf.extras.of(import_mw, loss_mwh),
                "dso_profit": profit,
                "welfare": profit + others,
                "tariff_revenue": revenue,
                "retail_revenue": operation.retail_revenue,
                "grid_cost": operation.cost,
                "peak_import_mw": import_mw.max(),
                "import_ramp_mw": np.abs(np.diff(import_mw)).sum(),
                "loss_mwh": loss_mwh,
                "min_vm_pu": read["bus", "vm_pu"].min(axis=None),
                "max_vm_pu": read["bus", "vm_pu"].max(axis=None),
                "max_loading_percent": max(np.nanmax(values, initial=0) for values in loadings),
                "charging_margin": profit - (idle.retail_revenue - idle.cost),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
