"""From each remedy's trial to a comparison's tables and words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.errors import CptsError
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.words import element_name
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.planning.remedies import REMEDIES, Baseline, own_remedy
from pp_cpts.planning.result import AS_GIVEN, Comparison, cheapest
from pp_cpts.planning.trial import PARTIES, gains, worth_of_energy
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.replay.sampler import WINDOW_MIN
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.stations import bill_table
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.timeseries.audit import audit_days

_FIGURES = ["overload_h", "investment", "annual_cost", "curtailed_mwh"]
_MONEY = ["network_revenue", "operator_profit", "driver_surplus"]


class RemedyRow(NamedTuple):
    """What a task returns of one remedy."""

    figures: dict[str, float]
    gains: pd.Series
    measure: str
    remarks: list[str]
    risk: RiskResult | None
    detail: Any
    faults: list[str]
    notes: list[str]
    is_finished: bool = True


def row_of(baseline: Baseline, name: str, variant: Mapping[str, Any] | None, in_full: bool) -> RemedyRow:
    """In full, a new run gets its audits, and the row keeps the replay and the details."""
    try:
        with solving() as notes:
            tried = REMEDIES[name](baseline) if variant is None else own_remedy(baseline, variant)
            result, risk = tried.result, tried.risk
            if in_full and result is not baseline.result:
                audit_days(result, baseline.arrivals.seed, Budget())
    except CptsError as error:
        return _failed(str(error))
    earned = gains(result, risk, baseline.costs, baseline.result)
    found, before = run_figures(result), run_figures(baseline.result)
    lost_share = (risk.curtailed_mwh - found["curtailed_mwh"]) / max(found["energy_mwh"], 1e-12)
    revenue = found["network_revenue"] - lost_share * bill_table(result)["energy"].sum()
    unmet_mwh = max(found.get("unmet_mwh", 0) - before.get("unmet_mwh", 0), 0)
    figures = {"overload_h": risk.overload_h, "investment": tried.investment, "annuity": tried.annuity}
    figures |= {"curtailed_mwh": risk.curtailed_mwh + unmet_mwh}
    figures |= dict(zip(_MONEY, (revenue, earned["operators"], earned["drivers"])))
    faults = (
        []
        if name != "nothing" and result is baseline.result
        else [fault.message for fault in result.findings.faults[:1]]
    )
    return RemedyRow(
        figures, earned, tried.measure, tried.remarks, risk, tried.detail if in_full else None, faults, notes
    )


def _failed(reason: str) -> RemedyRow:
    return RemedyRow({}, pd.Series(np.nan, PARTIES), "", [reason], None, None, [], [])


def unfinished(cause: str) -> RemedyRow:
    return _failed(f"It was not finished, because {cause}.")._replace(
        faults=[f"Not converged: {cause}."], is_finished=False
    )


def _tables(rows: dict[str, RemedyRow], years: float, tolerance_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The remedies' figures, and who pays."""
    table = pd.DataFrame([row.figures for row in rows.values()], list(rows), [*_FIGURES, *_MONEY, "annuity"], float)
    paid = pd.DataFrame({name: (rows["nothing"].gains - row.gains) / years for name, row in rows.items()}).T
    paid["dso"] += table["annuity"]
    table["annual_cost"] = paid.sum(axis=1, skipna=False)
    table["holds"] = (table["overload_h"] <= tolerance_h) & table["annual_cost"].notna()
    table["measure"] = [row.measure for row in rows.values()]
    table["reason"] = ["" if holds else _reason(row) for row, holds in zip(rows.values(), table["holds"])]
    return table.rename_axis("remedy"), paid.rename_axis("remedy")


def _reason(row: RemedyRow) -> str:
    if row.risk is None or row.risk.elements.empty:
        return " ".join(row.remarks)
    worst = row.risk.elements.iloc[0].to_dict()
    where = "without a power flow" if worst["limit"] == "power_flow" else f"at {element_name(worst)}"
    return " ".join([f"It leaves {row.risk.overload_h:,.2f} h of overload, mostly {where}.", *row.remarks])


def comparison_of(
    baseline: Baseline,
    today: TimeseriesResult,
    rows: dict[str, dict[str, RemedyRow]],
    years: float,
    tolerance_h: float,
    notes: list[str],
) -> Comparison:
    own, is_whole = rows[AS_GIVEN], {name: all(row.is_finished for row in own.values()) for name, own in rows.items()}
    tables = {name: _tables(rows[name], years, tolerance_h) for name in rows if is_whole[name] or name == AS_GIVEN}
    known = {*notes, *today.messages, *own["nothing"].notes}
    more = [f"With {name!r}: {note}" for name, row in own.items() for note in row.notes if note not in known]
    table, who_pays = tables[AS_GIVEN]
    faults = [
        f"{fault} That concerns {name!r}{'' if drivers == AS_GIVEN else f' with {drivers} drivers'}."
        for drivers, by_name in rows.items()
        for name, row in by_name.items()
        for fault in row.faults
    ]
    risks = {name: row.risk for name, row in own.items() if row.risk is not None}
    kept = {"_kept": Transient(baseline.result), "_shapes": Transient(baseline.arrivals.shapes)}
    risks = {name: replace(risk, _kept=Transient()) for name, risk in risks.items()}
    today.risk = risks["nothing"] = replace(risks["nothing"], **kept)  # type: ignore[arg-type]
    doubts = [
        f"The overload of {name!r} is too near the tolerance for {risk.n_days:,} days to tell. Give more runs."
        for name, risk in risks.items()
        if risk.intervals.at["overload_h", "low"] < tolerance_h < risk.intervals.at["overload_h", "high"]
    ]
    remarks = [finding.message for finding in baseline.result.findings if not finding.is_fault]
    return Comparison(
        table,
        cheapest(table),
        tolerance_h,
        years,
        who_pays,
        pd.concat({drivers: own[[*_FIGURES, "holds"]] for drivers, (own, _) in tables.items()}, names=["drivers"]),
        {name: row.detail for name, row in own.items() if row.detail is not None},
        risks,
        today,
        baseline.costs,
        _assumptions(baseline, today, table, years, len(tables) > 1),
        not faults,
        list(dict.fromkeys([*faults, *doubts, *notes, *remarks, *own["nothing"].notes, *more])),
        0.0,
        is_finished=all(is_whole.values()),
    )


def _assumptions(
    baseline: Baseline, today: TimeseriesResult, table: pd.DataFrame, years: float, has_other_drivers: bool
) -> list[str]:
    costs, result = baseline.costs, baseline.result
    prices = {
        "reinforcement": f"a cable {costs.lv_cable_per_km:,.0f} per km at low and {costs.mv_cable_per_km:,.0f} "
        f"at medium voltage, for {costs.cable_years:g} years; a transformer {costs.lv_transformer:,.0f}, or from high "
        f"voltage {costs.hv_transformer:,.0f}, for {costs.transformer_years:g}",
        "battery": f"a battery {costs.battery_per_mwh:,.0f} per MWh and {costs.battery_per_mw:,.0f} per MW, for "
        f"{costs.battery_years:g}, with no other earnings",
        "flexible_connection": f"a station's control {costs.control_per_station:,.0f}, for {costs.control_years:g}",
        "dimming": f"a wallbox's control {costs.control_per_wallbox:,.0f}, for {costs.control_years:g}",
    }
    listed = "; ".join(words for name, words in prices.items() if name in table.index and table.at[name, "measure"])
    source = "Where the study gives none, they are eDisGo's after dena (2012) for the grid, and else made up."
    scaled = "" if years == 1 else f", scaled from {checks.counted(len(today.days), 'day')} as if all were alike"
    sentences = [
        f"The annual cost is the annuity at {costs.interest_rate:.1%} plus the welfare lost against doing "
        f"nothing{scaled}.",
        f"Each remedy is sized to cure the worst of {baseline.sizing.n_days:,} days of random arrivals, and judged on "
        f"as many others, by windows of {WINDOW_MIN} minutes. The load does not grow.",
        *([f"Costs: {listed}. {source}"] if listed else []),
    ]
    worth, others = [], []
    if result.study.road is not None:
        worth.append(
            f"A curtailed MWh is worth {worth_of_energy(result).sum():,.0f} to drivers, operators and the DSO."
        )
        shift_cost = demand_arguments(result.study.road)["shift_cost"]
        others.append(f"a third or three times the cost of {shift_cost:g} for shifting a trip")
    if len(today.wallboxes):
        worth.append(f"A MWh that a wallbox leaves unmet costs {costs.unmet_per_mwh:,.0f}.")
        others.append("half of the wallboxes that charge on arrival seeking the cheapest hours, or the reverse")
    if pd.isna(today.figures["grid_cost"]):
        worth.append("Energy and losses are not counted, for want of a wholesale price or of a power flow.")
    sentences += [" ".join(worth)] if worth else []
    return sentences + (
        [f"More and less responsive means {', and '.join(others)}."] if has_other_drivers and others else []
    )
