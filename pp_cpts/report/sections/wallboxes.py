"""The wallboxes: what they draw, and whether their tariff makes a new peak on any of the grid's limits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pp_cpts.charging.draws import Offer
from pp_cpts.charging.wallboxes.figures import WALLBOXES, wallboxes_in_words
from pp_cpts.charging.wallboxes.load import Wallboxes
from pp_cpts.core.checks import Floats, counted
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.core.findings import as_sentence
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS
from pp_cpts.grid.limits.violations import model_readings
from pp_cpts.grid.limits.words import Row, element_name, value_in_words
from pp_cpts.report.page import Card, PageTable, Section, Tone, page_table
from pp_cpts.report.page_charts import BLUE, chart, line
from pp_cpts.report.peaks import Block, blocks_of, grid_violations, limit_peaks
from pp_cpts.report.sections.limits import reading_in_words
from pp_cpts.report.words import moment, money, quantity
from pp_cpts.simulate.run import Run

# All three are utilisations.
_NEW_PEAK_RISE = 0.01
_NOTABLE_PEAK = 0.5
_BROKEN = 1.0001
_BEFORE = "_on_arrival"  # the suffix of the columns that hold the peaks without any answer to a price


def wallboxes_section(run: Run) -> Section:
    draw = run.study.draws.by_kind.get(WALLBOXES)
    if draw is None:
        return Section()
    total_kw = {"this run": 1000 * draw.load_mw.sum(axis=1)}
    card = Card("Wallboxes", "plain", wallboxes_in_words(pd.Series(draw.figures)))
    tables = [_group_table(draw.meters)]
    if (draw.meters["behaviour"] == "cheapest").any():
        wallboxes = next(load for load in run.study.loads if isinstance(load, Wallboxes))
        with collecting_warnings():  # the run gave them
            on_arrival_mw, _ = wallboxes.without_tariffs().power_mw(run.study.horizon.clock, Offer())
        total_kw["charging on arrival"] = 1000 * on_arrival_mw.sum(axis=1)
        peaks = _peaks_beside_those_on_arrival(run, wallboxes.buses, on_arrival_mw)
        verdict = _verdict(run, peaks)
        card = verdict._replace(paragraphs=[*verdict.paragraphs, _own_peaks_in_words(run, total_kw), *card.paragraphs])
        tables.append(_new_peak_table(run, peaks[peaks["is_new"]]))
    return Section([card], {"Wallboxes by the time of day": _time_of_day_chart(run, total_kw)}, tables)


def _peaks_beside_those_on_arrival(run: Run, buses: pd.Series, on_arrival_mw: Floats) -> pd.DataFrame:
    """Set each limit's peak beside the one that it would have if no car answered a price, and tell if it is new."""
    before = limit_peaks(run.study, _solved_with(run, buses, on_arrival_mw))
    # A run keeps no loadings of switches, so its flows are solved again if any has a rating.
    has_rated_switches = before["utilisation"][before["element"] == "switch"].any()
    draws = run.study.draws
    blocks = _solved_with(run, draws.buses, draws.load_mw) if has_rated_switches else blocks_of(run)
    peaks = limit_peaks(run.study, blocks).merge(before, "left", LIMIT_KEYS, suffixes=("", _BEFORE))
    now = peaks["utilisation"]
    earlier = peaks[f"utilisation{_BEFORE}"].fillna(0)
    if (before["limit"] == "power_flow").any():  # its true peaks lie in the periods without a solution
        earlier[:] = np.inf
    is_new = (now > earlier + _NEW_PEAK_RISE) | ((now > _BROKEN) & (earlier <= _BROKEN))
    return peaks.assign(is_new=is_new, fails_on_arrival=np.isinf(earlier))


def _solved_with(run: Run, buses: pd.Series, load_mw: Floats) -> Iterator[Block]:
    """Solve the run's power flows with this load in place of its wallboxes'."""
    for periods in run.study.grid.blocks:
        for scenario in range(len(run.flows)):
            snapshots = run.snapshots(periods, scenario).plus(buses, load_mw[periods])
            yield periods, model_readings(snapshots.case, snapshots.operation())


def _verdict(run: Run, peaks: pd.DataFrame) -> Card:
    new = peaks[peaks["is_new"]]
    if new.empty:
        tone: Tone = "plain" if len(grid_violations(run)) else "good"
        sentences = ["No loading or voltage comes nearer to its limit than if those cars charged on arrival."]
        if peaks["fails_on_arrival"].any():
            sentences = ["If those cars charged on arrival, the power flow would have no solution."]
        elif peaks["utilisation"].iloc[0] > 0:
            sentences.append(_change_in_words(run, peaks.iloc[0].to_dict()))
        sentences[0] = f"Some cars seek the cheapest hours. {sentences[0]}"
        return Card("The wallboxes' tariff makes no new peak on the grid", tone, sentences)

    highest_of_each_kind = new.drop_duplicates("element")
    sentences = [_change_in_words(run, row) for row in highest_of_each_kind.to_dict("records")]
    if len(new) > len(sentences):
        sentences.append(f"The table of new peaks lists {counted(len(new) - len(sentences), 'more limit')}.")
    title = "The wallboxes' tariff makes a new peak on the grid"
    is_notable = new["utilisation"].iloc[0] >= _NOTABLE_PEAK or peaks["is_new"].iloc[0]
    return Card(title, "bad", sentences) if is_notable else Card(f"{title}, far from any limit", "plain", sentences)


def _on_arrival(row: Row) -> Row:
    return {**row, "value": row[f"value{_BEFORE}"], "period": int(row[f"period{_BEFORE}"])}


def _with_unit(row: Row) -> str:
    return value_in_words(row) + ("%" if row["limit"] == "max_loading_percent" else " pu")


def _change_in_words(run: Run, row: Row) -> str:
    horizon = run.study.horizon
    if row["limit"] == "power_flow":
        return f"The power flow has no solution at {moment(horizon, row['period'])}. Charging on arrival, it has one."
    before = _on_arrival(row)
    return as_sentence(
        f"{element_name(row)} reaches {reading_in_words(row)} at {moment(horizon, row['period'])}. Charging on "
        f"arrival, it would reach {_with_unit(before)} at {moment(horizon, before['period'])}"
    )


def _own_peaks_in_words(run: Run, total_kw: Mapping[str, Floats]) -> str:
    time = run.study.horizon.time
    now, before = (f"{quantity(kw.max())} kW at {time[kw.argmax()]:%H:%M}" for kw in total_kw.values())
    return f"The wallboxes themselves peak with {now}, against {before} on arrival."


def _new_peak_table(run: Run, new: pd.DataFrame) -> PageTable:
    horizon = run.study.horizon
    rows = new[new["limit"] != "power_flow"].to_dict("records")
    columns = {
        "peak": [reading_in_words(row).removeprefix("a loading of ") for row in rows],
        "at": [moment(horizon, row["period"]) for row in rows],
        "charging on arrival": [_with_unit(_on_arrival(row)) for row in rows],
        "then at": [moment(horizon, _on_arrival(row)["period"]) for row in rows],
    }
    return page_table("New peaks", pd.DataFrame(columns, pd.Index(map(element_name, rows), name="element")))


def _time_of_day_chart(run: Run, total_kw: Mapping[str, Floats]) -> go.Figure:
    time_of_day = run.study.horizon.time.strftime("%H:%M")
    traces = []
    for (name, power_kw), colour in zip(total_kw.items(), (BLUE, "#8a939f")):
        by_time = pd.Series(power_kw).groupby(time_of_day).agg(["max", "mean"])
        times = by_time.index.tolist()
        if time_of_day.is_unique:
            traces.append(line(times, by_time["max"], name, color=colour))
        else:
            traces.append(line(times, by_time["max"], f"highest, {name}", color=colour))
            traces.append(line(times, by_time["mean"], f"mean, {name}", color=colour, dash="dot"))
    return chart(traces, "time", "kW", ",.1f")


def _group_table(wallboxes: pd.DataFrame) -> PageTable:
    groups = wallboxes.groupby(["name", "behaviour"], sort=False)
    sums = groups[["energy_mwh", "unmet_mwh", "total"]].sum(min_count=1)
    sums = sums.set_axis(["charged, MWh", "unmet, MWh", "bill"], axis=1)
    table = sums.assign(wallboxes=groups.size()).reset_index("behaviour").rename_axis("group")
    return page_table("Wallboxes", table, {"bill": money}, is_open=True)
