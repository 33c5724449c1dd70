"""The verdict on the grid at the mean load, and the limits that it breaks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.core.clock.labels import spans
from pp_cpts.core.findings import as_sentence
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS, worst_by_limit
from pp_cpts.grid.limits.words import LIMITS_IN_WORDS, Row, breach_in_words, element_name, value_in_words
from pp_cpts.grid.reading.support import in_service
from pp_cpts.report.marks import UNSUPPLIED, Mark, failure_marks
from pp_cpts.report.page import MOST_ROWS, Card, PageTable, Section, Tone, decimals, page_table
from pp_cpts.report.peaks import all_violations, blocks_of, grid_violations, has_many_days, limit_peaks
from pp_cpts.report.sections.limit_charts import limit_charts
from pp_cpts.report.words import moment, quantity, with_preposition
from pp_cpts.simulate.run import Run

_LIMITS_ON_CARD = 3
_DAYS_IN_TABLE = 10
_LEAST_LOADING_PERCENT = 0.5  # below it, the lines' ratings must be placeholders


def limits_section(run: Run, *, ac_agrees: bool | None = None, flat: Run | None = None) -> Section:
    """Judge the grid, each element against its own limit.

    Parameters
    ----------
    ac_agrees
        Whether `pp.runpp` reproduces every period, or None if it was not asked to.
    flat
        The same study under the flat tariff, to compare with.
    """
    broken = _broken_limits(run, grid_violations(run))
    peaks = limit_peaks(run.study, blocks_of(run))
    return Section(
        cards=[_verdict(run, broken, peaks, ac_agrees, flat)],
        charts=limit_charts(run, peaks, flat),
        tables=[_broken_table(run), *([_worst_days(run)] if has_many_days(run) else [])],
        marks=[*failure_marks(broken), *unsupplied_marks(run)],
    )


def limits_frame(limits: pd.DataFrame, more: Mapping[str, Any]) -> pd.DataFrame:
    """Tabulate broken limits: what is limited, its worst value, the limit, and `more` columns."""
    rows = limits.to_dict("records")
    has_value = [row["limit"] != "power_flow" for row in rows]
    columns = {
        "what fails": [LIMITS_IN_WORDS[row["limit"]] for row in rows],
        "worst": np.where(has_value, [value_in_words(row) for row in rows], ""),
        "limit": np.where(has_value, [f"{row['bound']:,g}" for row in rows], ""),
    }
    columns |= {name: list(values) for name, values in more.items()}
    return pd.DataFrame(columns, pd.Index([element_name(row) for row in rows], name="element"))


def _broken_limits(run: Run, violations: pd.DataFrame) -> pd.DataFrame:
    """Give each broken limit's worst row, with the times of day at which it fails."""
    horizon = run.study.horizon
    time = horizon.clock.time
    worst = worst_by_limit(violations, horizon.period_h)
    periods_by_limit = violations.groupby(LIMIT_KEYS)["period"]
    times_of_day = []
    for key in worst[LIMIT_KEYS].head(MOST_ROWS).itertuples(index=False, name=None):
        periods = periods_by_limit.get_group(key).to_numpy()
        weights = np.ones(len(periods)) if has_many_days(run) else None  # of many days, only the usual times
        times_of_day.append(spans(periods, time, horizon.period_h, weights))
    return worst.assign(times=pd.Series(times_of_day, dtype=object))


def _verdict(run: Run, broken: pd.DataFrame, peaks: pd.DataFrame, ac_agrees: bool | None, flat: Run | None) -> Card:
    unsupplied = unsupplied_clause(run)
    tone: Tone = "bad"
    if len(broken):
        title = "The grid does not hold"
        paragraphs = _breaches_in_words(run, broken)
    elif ac_agrees is False:
        title = "The grid is not confirmed"
        paragraphs = ["An AC power flow does not reproduce the dispatch."]
    else:
        title = "The grid keeps its limits" if unsupplied else "The grid holds at the mean load"
        tone = "bad" if unsupplied else "good"
        paragraphs = [*_confirmation(run, ac_agrees), *_nearest_limit_in_words(run, peaks)]
    if unsupplied:
        title += f", and {unsupplied}" if len(broken) or ac_agrees is False else f", but {unsupplied}"
        paragraphs.append("No source reaches that load, so all figures leave it out. The map marks its buses.")
    if run.charging.curtailed_mw.any():
        paragraphs.append("That is with the stations held to the limits on their draw.")
    paragraphs += _extremes_in_words(run)
    if flat is not None and len(grid_violations(flat)):
        worst = _broken_limits(flat, grid_violations(flat)).iloc[0].to_dict()
        paragraphs.append(f"A flat tariff would break limits. {_breach_with_times(flat, worst)}")
    return Card(title, tone, paragraphs)


def unsupplied_clause(run: Run) -> str:
    """Say how much load no source reaches, as expected over the scenarios. Without any, the text is empty."""
    by_scenario_mwh = [run.study.horizon.period_h * flows.unsupplied_mw.sum() for flows in run.flows]
    expected_mwh = float(run.study.weights @ by_scenario_mwh)
    if np.isnan(expected_mwh):  # a result of an earlier format
        return "some load is unsupplied" if len(run.study.grid.first.unsupplied_rows) else ""
    return f"{quantity(expected_mwh)} MWh of load are unsupplied" if expected_mwh > 0 else ""


def unsupplied_marks(run: Run) -> list[Mark]:
    if not unsupplied_clause(run):
        return []
    loads = run.study.net.load
    buses = np.unique(loads["bus"][in_service(loads)])
    is_cut_off = run.flows[0].tables["vm_pu"][buses].isna().all().to_numpy()
    return [
        Mark("bus", bus, f"bus {bus}: unsupplied", UNSUPPLIED, shows_label=rank == 0)
        for rank, bus in enumerate(buses[is_cut_off].tolist())
    ]


def _confirmation(run: Run, ac_agrees: bool | None) -> list[str]:
    if not ac_agrees:
        return []
    scenarios = f" and all {len(run.flows)} scenarios" if len(run.flows) > 1 else ""
    return [f"An AC power flow confirms every limit of the grid in every period{scenarios}."]


def _nearest_limit_in_words(run: Run, peaks: pd.DataFrame) -> list[str]:
    nearest = peaks.iloc[0].to_dict()
    if nearest["utilisation"] < _LEAST_LOADING_PERCENT / 100:
        return []
    when = with_preposition(moment(run.study.horizon, nearest["period"]))
    return [f"Nearest to its limit is {element_name(nearest)}, with {reading_in_words(nearest)} {when}."]


def reading_in_words(row: Row) -> str:
    """Write a loading or a voltage beside its limit, whether that is kept or broken."""
    if row["limit"] == "max_loading_percent":
        return f"a loading of {value_in_words(row)}% (limit {row['bound']:g}%)"
    side = "lower" if row["limit"] == "min_vm_pu" else "upper"
    return f"{value_in_words(row)} pu ({side} limit {row['bound']:g})"


def _breaches_in_words(run: Run, broken: pd.DataFrame) -> list[str]:
    sentences = [_breach_with_times(run, row) for row in broken.head(_LIMITS_ON_CARD).to_dict("records")]
    if len(broken) > _LIMITS_ON_CARD:
        sentences.append(f"The table below lists {counted(len(broken) - _LIMITS_ON_CARD, 'more limit')}.")
    if has_many_days(run):
        horizon = run.study.horizon
        periods = grid_violations(run)["period"].unique()
        days = counted(len(np.unique(horizon.date_of_period[periods])), "day")
        sentences.append(
            f"At the mean load, some limit is broken for {horizon.period_h * len(periods):,g} h on {days}."
        )
    return sentences


def _breach_with_times(run: Run, row: Row) -> str:
    if not has_many_days(run):
        return as_sentence(f"{breach_in_words(row)}. It fails {with_preposition(row['times'])}")
    worst_at = moment(run.study.horizon, row["period"])
    return as_sentence(f"{breach_in_words(row)}, at {worst_at}. It fails for {row['hours']:,g} h in all")


def _extremes_in_words(run: Run) -> list[str]:
    voltages = [flows.tables["vm_pu"].to_numpy(float) for flows in run.flows]
    lowest_pu = np.fmin.reduce([np.fmin.reduce(vm_pu, axis=None) for vm_pu in voltages])
    highest_pu = np.fmax.reduce([np.fmax.reduce(vm_pu, axis=None) for vm_pu in voltages])
    if np.isnan(lowest_pu):
        return []
    percent = np.fmax.reduce(np.concatenate([flows.max_loading_percent for flows in run.flows]))
    loading = f"the highest loading is {percent:,.0f}%"
    if percent < _LEAST_LOADING_PERCENT:
        loading = "no line has a rating that matters"
    return [f"Voltages lie between {lowest_pu:.3f} and {highest_pu:.3f} pu, and {loading}."]


def _broken_table(run: Run) -> PageTable:
    broken = _broken_limits(run, all_violations(run))
    more = {
        "hours": [f"{hours:,g}" for hours in broken["hours"]],
        "worst at": [moment(run.study.horizon, period) for period in broken["period"]],
        "mostly at" if has_many_days(run) else "fails at": broken["times"],
    }
    return page_table("Broken limits", limits_frame(broken, more), is_open=True)


def _worst_days(run: Run) -> PageTable:
    """Rank the days by their highest utilisation, so that the first is the day of the map and the charts."""
    study = run.study
    period_h = study.horizon.period_h
    (flows,) = run.flows
    firsts = [day.start for day in study.horizon.days]
    utilisation = np.maximum.reduceat(np.nan_to_num(run.max_utilisation, posinf=np.inf), firsts)
    columns = {
        "nearest limit, % used": [
            f"{100 * share:,.1f}" if share < np.inf else "no power flow" for share in utilisation
        ],
        "hours beyond a limit": np.add.reduceat(period_h * flows.is_broken, firsts),
        "highest loading, %": np.fmax.reduceat(flows.max_loading_percent, firsts),
        "lowest voltage, pu": np.fmin.reduceat(np.fmin.reduce(flows.tables["vm_pu"].to_numpy(), axis=1), firsts),
    }
    loads_mw = {"stations": run.charging.load_mw} | {kind: draw.load_mw for kind, draw in study.draws.by_kind.items()}
    for kind, load_mw in loads_mw.items():
        if load_mw.any():
            columns[f"charged at {kind}, MWh"] = np.add.reduceat(period_h * load_mw.sum(axis=1), firsts)
    days = pd.DataFrame(columns, study.horizon.dates.strftime("%a %d %b %Y"))
    worst_first = np.argsort(-utilisation, kind="stable")[:_DAYS_IN_TABLE]
    forms = {"highest loading, %": decimals(1), "lowest voltage, pu": decimals(3)}
    return page_table("The worst days", days.iloc[worst_first], forms)
