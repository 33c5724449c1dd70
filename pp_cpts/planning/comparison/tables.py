"""Putting the remedies' rows together into a comparison's tables and findings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from pp_cpts.core.findings import Finding
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.words import element_name
from pp_cpts.planning.comparison.assumptions import assumptions_in_words
from pp_cpts.planning.comparison.result import AS_GIVEN, Comparison, cheapest
from pp_cpts.planning.comparison.rows import RemedyRow
from pp_cpts.planning.comparison.trial import Baseline
from pp_cpts.simulate.results.timeseries import TimeseriesResult

_FIGURES = ["overload_h", "investment", "annual_cost", "curtailed_mwh"]
_MONEY = ["network_revenue", "operator_profit", "driver_surplus", "annuity"]

Rows = dict[str, RemedyRow]  # by remedy


class _Tables(NamedTuple):
    figures: pd.DataFrame
    who_pays: pd.DataFrame


def faults_of(rows_by_drivers: dict[str, Rows]) -> list[Finding]:
    """List the faults of all rows, each with the remedy and the drivers that it concerns."""
    faults = []
    for drivers, rows in rows_by_drivers.items():
        with_drivers = "" if drivers == AS_GIVEN else f" with {drivers} drivers"
        for name, row in rows.items():
            if row.fault is not None:
                faults.append(replace(row.fault, text=f"{row.fault.text}. That concerns {name!r}{with_drivers}"))
    return faults


def comparison_of(
    baseline: Baseline,
    today: TimeseriesResult,
    rows_by_drivers: dict[str, Rows],
    *,
    years: float,
    tolerance_h: float,
    notes: list[str],
) -> Comparison:
    """Assemble the result. `tolerance_h` is over the horizon, which is so many `years` long."""
    finished = [drivers for drivers, rows in rows_by_drivers.items() if all(row.is_finished for row in rows.values())]
    # Other drivers count only with all remedies, or their winner would not compare.
    tables = {
        drivers: _tables(rows, years, tolerance_h)
        for drivers, rows in rows_by_drivers.items()
        if drivers in finished or drivers == AS_GIVEN
    }
    sensitivity = {drivers: figures[[*_FIGURES, "holds"]] for drivers, (figures, _) in tables.items()}
    table, who_pays = tables[AS_GIVEN]

    rows = rows_by_drivers[AS_GIVEN]
    # A risk that kept its run would be replayed without its remedy's control. Only "nothing" has none.
    risks = {name: replace(row.risk, _kept=Transient()) for name, row in rows.items() if row.risk is not None}
    risks["nothing"] = baseline.with_run(risks["nothing"])
    today.risk = risks["nothing"]

    faults = faults_of(rows_by_drivers)
    messages = [
        *(fault.message for fault in faults),
        *_doubts(rows, tolerance_h),
        *notes,
        *(finding.message for finding in baseline.run.findings if not finding.is_fault),
        *_notes_of_remedies(rows, said={*notes, *today.messages}),
    ]
    return Comparison(
        table=table,
        best=cheapest(table),
        tolerance_h=tolerance_h,
        years=years,
        who_pays=who_pays,
        sensitivity=pd.concat(sensitivity, names=["drivers"]),
        details={name: row.detail for name, row in rows.items() if row.detail is not None},
        risks=risks,
        today=today,
        costs=baseline.costs,
        assumptions=assumptions_in_words(baseline, today, table, years, has_other_drivers=len(tables) > 1),
        converged=not faults,
        messages=list(dict.fromkeys(messages)),
        runtime_s=0.0,
        is_finished=len(finished) == len(rows_by_drivers),
    )


def _tables(rows: Rows, years: float, tolerance_h: float) -> _Tables:
    """Tabulate the remedies for one kind of drivers. A cost is a party's yearly loss against doing nothing."""
    figures = [row.figures for row in rows.values()]
    table = pd.DataFrame(figures, index=list(rows), columns=[*_FIGURES, *_MONEY], dtype=float)
    who_pays = pd.DataFrame({name: (rows["nothing"].gains - row.gains) / years for name, row in rows.items()}).T
    who_pays["dso"] += table["annuity"]
    table["annual_cost"] = who_pays.sum(axis=1, skipna=False)
    table["holds"] = (table["overload_h"] <= tolerance_h) & table["annual_cost"].notna()
    table["measure"] = [row.measure for row in rows.values()]
    table["reason"] = ["" if holds else _why_it_fails(row) for row, holds in zip(rows.values(), table["holds"])]
    return _Tables(table.rename_axis("remedy"), who_pays.rename_axis("remedy"))


def _why_it_fails(row: RemedyRow) -> str:
    if row.risk is None or row.risk.elements.empty:
        return " ".join(row.remarks)
    worst = row.risk.elements.iloc[0].to_dict()
    where = "without a power flow" if worst["limit"] == "power_flow" else f"at {element_name(worst)}"
    return " ".join([f"It leaves {row.risk.overload_h:,.2f} h of overload, mostly {where}.", *row.remarks])


def _doubts(rows: Rows, tolerance_h: float) -> Iterator[str]:
    """Name the remedies whose confidence interval holds the tolerance."""
    for name, row in rows.items():
        if row.risk is None:
            continue
        interval_h = row.risk.intervals.loc["overload_h"]
        if interval_h["low"] < tolerance_h < interval_h["high"]:
            yield (
                f"The overload of {name!r} is too near the tolerance for {row.risk.n_days:,} days to tell. "
                "Give more runs."
            )


def _notes_of_remedies(rows: Rows, said: set[str]) -> list[str]:
    """List the notes on doing nothing, and then those that only a remedy gives, under its name."""
    of_nothing = rows["nothing"].notes
    known = {*said, *of_nothing}
    others = [f"With {name!r}: {note}" for name, row in rows.items() for note in row.notes if note not in known]
    return [*of_nothing, *others]
