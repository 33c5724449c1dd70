"""The assumptions on which a comparison rests, in words for its reader."""

from __future__ import annotations

import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.planning.comparison.gains import worth_of_energy
from pp_cpts.planning.comparison.trial import Baseline
from pp_cpts.planning.costs import Costs
from pp_cpts.simulate.replay.sampler import WINDOW_MIN
from pp_cpts.simulate.results.timeseries import TimeseriesResult


def assumptions_in_words(
    baseline: Baseline, today: TimeseriesResult, table: pd.DataFrame, years: float, has_other_drivers: bool
) -> list[str]:
    scaled = "" if years == 1 else f", scaled from {counted(len(today.days), 'day')} as if all were alike"
    paragraphs = [
        f"The annual cost is the annuity at {baseline.costs.interest_rate:.1%} plus the welfare lost against doing "
        f"nothing{scaled}.",
        f"Each remedy is sized to cure the worst of {baseline.sizing_risk.n_days:,} days of random arrivals, and "
        f"judged on as many others, by windows of {WINDOW_MIN} minutes. The load does not grow.",
        _on_hardware(baseline.costs, table),
        _on_energy(baseline, today),
        _on_other_drivers(baseline, today) if has_other_drivers else "",
    ]
    return [paragraph for paragraph in paragraphs if paragraph]


def _on_hardware(costs: Costs, table: pd.DataFrame) -> str:
    """State the prices of those remedies that were tried and have a measure."""
    by_remedy = {
        "reinforcement": f"a cable {costs.lv_cable_per_km:,.0f} per km at low and {costs.mv_cable_per_km:,.0f} "
        f"at medium voltage, for {costs.cable_years:g} years; a transformer {costs.lv_transformer:,.0f}, or from high "
        f"voltage {costs.hv_transformer:,.0f}, for {costs.transformer_years:g}",
        "battery": f"a battery {costs.battery_per_mwh:,.0f} per MWh and {costs.battery_per_mw:,.0f} per MW, for "
        f"{costs.battery_years:g}, with no other earnings",
        "flexible_connection": f"a station's control {costs.control_per_station:,.0f}, for {costs.control_years:g}",
        "dimming": f"a wallbox's control {costs.control_per_wallbox:,.0f}, for {costs.control_years:g}",
    }
    prices = [words for name, words in by_remedy.items() if name in table.index and table.at[name, "measure"]]
    if not prices:
        return ""
    source = "Where the study gives none, they are eDisGo's after dena (2012) for the grid, and else made up."
    return f"Costs: {'; '.join(prices)}. {source}"


def _on_energy(baseline: Baseline, today: TimeseriesResult) -> str:
    sentences = []
    has_declared = baseline.study.stations.is_declared.any()
    stated_per_mwh = baseline.costs.curtailed_per_mwh
    if stated_per_mwh is not None:
        sentences.append(f"A curtailed MWh costs {stated_per_mwh:,.0f}, as given.")
    elif baseline.study.road is not None or has_declared:
        worth = worth_of_energy(baseline.run).sum()
        sentences.append(f"A curtailed MWh is worth {worth:,.0f} to drivers, operators and the DSO.")
    if has_declared and stated_per_mwh is None:
        sentences.append(
            "The prices of declared stations are unknown, so curtailing them may cost far more than shown. "
            "Give curtailed_per_mwh among the costs."
        )
    if len(today.wallboxes):
        sentences.append(f"A MWh that a wallbox leaves unmet costs {baseline.costs.unmet_per_mwh:,.0f}.")
    if pd.isna(today.figures["grid_cost"]):
        sentences.append("Energy and losses are not counted, for want of a wholesale price or of a power flow.")
    return " ".join(sentences)


def _on_other_drivers(baseline: Baseline, today: TimeseriesResult) -> str:
    changes = []
    if baseline.study.road is not None:
        shift_cost = demand_arguments(baseline.study.road)["shift_cost"]
        changes.append(f"a third or three times the cost of {shift_cost:g} for shifting a trip")
    if len(today.wallboxes):
        changes.append("half of the wallboxes that charge on arrival seeking the cheapest hours, or the reverse")
    return f"More and less responsive means {', and '.join(changes)}." if changes else ""
