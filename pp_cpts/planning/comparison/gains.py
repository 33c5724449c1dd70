"""What a remedy leaves to each party: its run's ledger, less the worth of the energy that drivers do not get."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.market.contracts import is_network_tariff
from pp_cpts.planning.comparison.trial import Baseline, Trial
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.results.wallboxes import wallbox_table
from pp_cpts.simulate.run import Run

PARTIES = ["dso", "operators", "drivers", "wallbox_users"]


class Removed(NamedTuple):
    """The charging that a remedy takes out of the study. It is still wanted, so it counts as not delivered."""

    wallbox_mwh: float
    declared_mwh: float
    declared_sales: float  # that energy, at today's rates

    @classmethod
    def of(cls, run: Run, today: Run) -> Removed:
        before = wallbox_table(today.study).groupby("name")["energy_mwh"]
        after = wallbox_table(run.study).groupby("name")["energy_mwh"]
        share_left = (after.size().reindex(before.size().index, fill_value=0) / before.size()).clip(upper=1)
        in_new_groups_mwh = after.sum().drop(share_left.index, errors="ignore").sum()
        wallbox_mwh = max(float(before.sum() @ (1 - share_left) - in_new_groups_mwh), 0.0)

        study = today.study
        requested_mw = study.requested_mw
        share_removed = max(1 - run.study.requested_mw.sum() / requested_mw.sum(), 0) if requested_mw.any() else 0.0
        removed_mwh = share_removed * study.horizon.period_h * requested_mw
        sales = removed_mwh * today.charging.tariff[:, study.stations.is_declared]
        return cls(wallbox_mwh, float(removed_mwh.sum()), float(sales.sum()))


def gains(trial: Trial, baseline: Baseline) -> pd.Series:
    """Work out each party's gain over the horizon. Only the differences between remedies mean anything."""
    ledger = trial.run.ledgers[0]
    by_party = pd.Series(ledger.by_party).reindex(PARTIES, fill_value=0.0)
    by_party["operators"] += ledger.by_party.get("applicants", 0.0)
    if pd.isna(baseline.run.ledgers[0].dso_profit):  # its purchases are unknown, so no remedy counts them
        by_party["dso"] = ledger.network_revenue

    figures = run_figures(trial.run)
    worth = worth_of_energy(trial.run)
    removed = Removed.of(trial.run, baseline.run)
    by_party["wallbox_users"] -= baseline.costs.unmet_per_mwh * (figures.get("unmet_mwh", 0.0) + removed.wallbox_mwh)
    # What is curtailed even at the mean load is off the accounts already, but not off the drivers' surplus. A declared
    # station's accounts hold only its bill, so without the worth of its lost sales it would gain by being curtailed.
    by_party["operators"] -= _lost_sales_of_declared(trial.run) + removed.declared_sales
    by_party["drivers"] -= worth["drivers"] * figures["curtailed_mwh"]
    if baseline.costs.curtailed_per_mwh is not None:  # the operators bear what the planner's price adds
        lost_mwh = trial.risk.curtailed_mwh + removed.declared_mwh
        by_party["operators"] -= (baseline.costs.curtailed_per_mwh - worth_of_energy(baseline.run).sum()) * lost_mwh
    return by_party - worth * (trial.risk.curtailed_mwh - figures["curtailed_mwh"])


def network_revenue(trial: Trial) -> float:
    """Work out the DSO's revenue, less the energy charges on what only the replay curtails."""
    ledger = trial.run.ledgers[0]
    figures = run_figures(trial.run)
    lost_share = (trial.risk.curtailed_mwh - figures["curtailed_mwh"]) / max(figures["energy_mwh"], 1e-12)
    return ledger.network_revenue - lost_share * ledger.station_bill["energy"]


def worth_of_energy(run: Run) -> pd.Series:
    """Work out what each party loses, on average, by a MWh that the stations do not sell."""
    worth = pd.Series(0.0, PARTIES)
    figures = run_figures(run)
    sold_mwh = figures["energy_mwh"]
    if not sold_mwh:
        return worth
    ledger = run.ledgers[0]
    bill_per_mwh = ledger.station_bill / sold_mwh
    worth["dso"] = bill_per_mwh["energy"] - _purchases_for_stations(run) / sold_mwh
    # A declared station's price is unknown. It counts as the mean of the road's, and without a road leaves no margin.
    paid_per_mwh = bill_per_mwh[["energy", "wholesale", "levies"]].sum()
    worth["operators"] = np.nan_to_num(figures["energy_weighted_price"] - paid_per_mwh)
    # The surplus of the paper's drivers has no natural zero, so for them the price is all that is known of the worth.
    if run.charging.elsewhere_mwh.any():
        worth["drivers"] = ledger.driver_surplus / sold_mwh
    return worth


def _lost_sales_of_declared(run: Run) -> float:
    """Price what the declared stations leave unserved at the mean load, at the rates that they would pay for it."""
    unpaid = run.study.horizon.period_h * run.charging.tariff * run.charging.curtailed_mw
    return float(unpaid[:, run.study.stations.is_declared].sum())


def _purchases_for_stations(run: Run) -> float:
    """Price the stations' draw at the DSO's sources. A network company buys none of it."""
    study = run.study
    if is_network_tariff(study.tariff):
        return 0.0
    draw_mw = run.charging.draw_mw.sum(axis=1)
    return study.horizon.period_h * float(study.grid.source_prices.mean(axis=1) @ draw_mw)
