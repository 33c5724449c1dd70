"""One long run with its replay, and what it leaves to each party."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cpts.charging.vehicles import SessionShapes
from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.planning.costs import Costs
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.replay.replay import Control, Replay
from pp_cpts.simulate.replay.sampler import WINDOW_MIN, private_seed
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.stations import bill_table
from pp_cpts.simulate.run import Run

PARTIES = ["dso", "operators", "drivers", "wallbox_users"]


@dataclass(frozen=True)
class Arrivals:
    """The random vehicles of a comparison. Those that size the remedies are others than those that judge them."""

    shapes: SessionShapes
    runs: int
    seed: int

    def for_sizing(self) -> Arrivals:
        return replace(self, seed=private_seed(self.seed, 1))

    def replay(self, run: Run, control: Control | None = None) -> Replay:
        return Replay(run, self.shapes, WINDOW_MIN, self.seed, control)

    def risk(self, run: Run, control: Control | None = None) -> RiskResult:
        return self.replay(run, control).risk(self.runs)


def worth_of_energy(run: Run) -> pd.Series:
    """What each party loses, on average, by a MWh that the stations do not sell."""
    figures, study = run_figures(run), run.study
    if not (sold_mwh := figures["energy_mwh"]):
        return pd.Series(0.0, PARTIES)
    bills = bill_table(run).sum() / sold_mwh
    bought = 0.0
    if not is_network_tariff(study.tariff):
        draw_mw = run.charging.draw_mw.sum(axis=1)
        bought = study.horizon.period_h * float(study.grid.source_prices.mean(axis=1) @ draw_mw) / sold_mwh
    # The surplus of the paper's drivers has no natural zero, so for them the price is all that is known of the worth.
    surplus = figures["driver_surplus"] / sold_mwh if run.charging.elsewhere_mwh.any() else 0.0
    # A declared station's price is unknown, so its MWh is taken to be worth what it pays for it.
    margin = np.nan_to_num(figures["energy_weighted_price"] - bills[["energy", "wholesale", "levies"]].sum())
    return pd.Series([bills["energy"] - bought, margin, surplus, 0.0], PARTIES)


def gains(run: Run, risk: RiskResult, costs: Costs, today: Run) -> pd.Series:
    """By party over the horizon, after what the replay curtails. Only differences between runs mean anything."""
    figures, worth = run_figures(run), worth_of_energy(run)
    planned = pd.Series(run.ledgers[0].by_party).reindex(PARTIES, fill_value=0.0)
    planned["operators"] += run.ledgers[0].by_party.get("applicants", 0.0)
    if pd.isna(today.ledgers[0].dso_profit):
        planned["dso"] = figures["network_revenue"]
    planned["wallbox_users"] -= costs.unmet_per_mwh * figures.get("unmet_mwh", 0.0)
    # What is curtailed even at the mean load is off the accounts already, but not off the drivers' surplus.
    planned["drivers"] -= worth["drivers"] * figures["curtailed_mwh"]
    return planned - worth * (risk.curtailed_mwh - figures["curtailed_mwh"])
