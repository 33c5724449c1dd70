"""One long run with its replay, and what it leaves to each party."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from pp_cpts.charging.vehicles import SessionShapes
from pp_cpts.core.budget import Budget
from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.model.road.links import Road
from pp_cpts.planning.costs import Costs
from pp_cpts.simulate.replay.replay import Control, Replay
from pp_cpts.simulate.replay.setting import read_setting
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.timeseries.run import audit_days, run_days
from pp_cpts.simulate.timeseries.study import LongStudy, TimeseriesOptions

PARTIES = ["dso", "operators", "drivers", "wallbox_users"]
WINDOW_MIN = 15
_SIZING_STREAM = 1 << 40  # beyond any seed that a user gives


@dataclass(frozen=True)
class Arrivals:
    """The random vehicles of a comparison. Those that size the remedies are others than those that judge them."""

    shapes: SessionShapes
    runs: int
    seed: int

    def for_sizing(self) -> Arrivals:
        return replace(self, seed=self.seed + _SIZING_STREAM)

    def replay(self, net: Net, result: TimeseriesResult, control: Control | None = None) -> Replay:
        return Replay(read_setting(net, result), self.shapes, WINDOW_MIN, self.seed, control)

    def risk(self, net: Net, result: TimeseriesResult, control: Control | None = None) -> RiskResult:
        return replace(self.replay(net, result, control).run(self.runs), _source=(result, self.shapes))


class Scene(NamedTuple):
    net: Net
    road: Road | None
    options: TimeseriesOptions

    def run(self) -> TimeseriesResult:
        return run_days(LongStudy(*self))


def audited(result: TimeseriesResult) -> TimeseriesResult:
    audit_days(result, Budget())
    return result


def worth_of_energy(result: TimeseriesResult) -> pd.Series:
    """What each party loses, on average, by a MWh that the stations do not sell."""
    figures, study = result.figures, result._own_study()
    if not (sold_mwh := figures["energy_mwh"]):
        return pd.Series(0.0, PARTIES)
    bills = result.bills.sum() / sold_mwh
    bought = 0.0
    if not is_network_tariff(result.settings["tariff"]):
        draw_mw = result.draw_mw.sum(axis=1).to_numpy()
        bought = result.period_h * float(study.grid.source_prices()[: len(draw_mw)].mean(axis=1) @ draw_mw) / sold_mwh
    demand = demand_arguments(study.road)
    has_choice = demand.get("choice") or any(own.get("choice") for own in demand.get("ev_classes") or ())
    # The surplus of the paper's drivers has no natural zero, so for them the price is all that is known of the worth.
    surplus = figures["driver_surplus"] / sold_mwh if has_choice else 0.0
    margin = figures["mean_price"] - bills[["energy", "wholesale", "levies"]].sum()
    return pd.Series([bills["energy"] - bought, margin, surplus, 0.0], PARTIES)


def gains(result: TimeseriesResult, risk: RiskResult, costs: Costs, today: TimeseriesResult) -> pd.Series:
    """By party over the horizon, after what the replay curtails. Only differences between runs mean anything."""
    figures, worth = result.figures, worth_of_energy(result)
    dso = figures["network_revenue" if pd.isna(today.figures["dso_profit"]) else "dso_profit"]
    parked = -result.wallboxes["total"].sum() - costs.unmet_per_mwh * figures["unmet_mwh"]
    planned = pd.Series([dso, figures["operator_profit"], figures["driver_surplus"], parked], PARTIES)
    # What is curtailed even at the mean load is off the accounts already, but not off the drivers' surplus.
    planned["drivers"] -= worth["drivers"] * figures["curtailed_mwh"]
    return planned - worth * (risk.curtailed_mwh - figures["curtailed_mwh"])
