"""Charts of how near the grid comes to its limits: on the worst day, and in a long run over all days."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from pp_cpts.core.checks import Floats
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS, utilisation_of_rows, worst_by_limit
from pp_cpts.grid.limits.words import LIMITS_IN_WORDS, Row, element_name
from pp_cpts.report.layers import BRANCH_TABLES
from pp_cpts.report.page_charts import BLUE, GREY, LIMIT_LINE, DayAxis, chart, legend_labels, rounded
from pp_cpts.report.peaks import all_violations, blocks_of, has_many_days, limit_peaks, utilisation_by_period
from pp_cpts.simulate.run import Run

_UNIT = "% of its own limit"
_CURVES_BY_LIMIT = {"max_loading_percent": 2, "min_vm_pu": 1, "max_vm_pu": 1}
_LEAST_UTILISATION = 0.005  # of a limit that gets a curve
_CURVE_COLOURS = (BLUE, "#ef7d00", "#20794d", "#8e24aa")
_VOLTAGE_COLOURS = {"lowest": _CURVE_COLOURS[0], "highest": _CURVE_COLOURS[1]}
_OTHER_LIMITS = 2
_MARGIN_PU = 0.01  # between a limit and the edge of its chart
_DURATION_POINTS = 300
_HOTTEST_PERCENT = 120
# By the share of _HOTTEST_PERCENT. The colour jumps to red just beyond 100%.
_HEAT_COLOURS = [
    (0, "#f4f8f4"),
    (0.4, "#a8cfa8"),
    (0.65, "#f1d35c"),
    (0.8334, "#ef7d00"),
    (0.8335, "#d01515"),
    (1, "#5c0000"),
]


def limit_charts(run: Run, peaks: pd.DataFrame, flat: Run | None) -> dict[str, go.Figure]:
    """Draw the charts, by title. `peaks` are the run's `limit_peaks`."""
    axis = DayAxis.of(run)
    peaks_of_day = limit_peaks(run.study, blocks_of(run, [axis.periods])) if has_many_days(run) else peaks
    charts = {
        f"The nearest limits{axis.suffix}": _utilisation_chart(run, axis, peaks_of_day, flat),
        f"Voltages{axis.suffix}": _voltage_chart(run, axis, peaks_of_day, flat),
    }
    if not has_many_days(run):
        return charts
    period_h = run.study.horizon.period_h
    nearest = {"the nearest of all": 100 * run.max_utilisation} | _nearest_limits(run, peaks)
    return {
        "The nearest limit, by day and hour": _heat_map(run),
        **charts,
        "Duration of the nearest limits": _duration_chart(nearest, period_h, _UNIT).add_hline(100, line=LIMIT_LINE),
        "Duration of power": _duration_chart(_powers_mw(run), period_h, "MW"),
        "Duration of voltage": _duration_chart(_extreme_voltages(run), period_h, "pu"),
    }


def _nearest_limits(run: Run, peaks: pd.DataFrame) -> dict[str, Floats]:
    """Measure the nearest few limits of each kind by period, in percent."""
    rank = peaks.groupby("limit").cumcount()
    is_shown = (rank < peaks["limit"].map(_CURVES_BY_LIMIT)) & (peaks["utilisation"] >= _LEAST_UTILISATION)
    rows = peaks[is_shown].to_dict("records")
    labels = legend_labels(element_name(row) for row in rows)
    curves = {}
    for row in rows:
        curves[f"{labels[element_name(row)]}, {_what_is_limited(row)}"] = 100 * utilisation_by_period(run, row)
    return curves


def _other_broken_limits(run: Run, day: slice) -> dict[str, Floats]:
    """Measure the worst limits of which a run keeps no readings, such as a draw's. They are known only where broken."""
    violations = all_violations(run)
    has_readings = violations["element"].isin(["bus", *BRANCH_TABLES, "net"])
    others = violations[~has_readings & violations["period"].between(day.start, day.stop - 1)]
    rows = worst_by_limit(others).head(_OTHER_LIMITS).to_dict("records")
    labels = legend_labels(element_name(row) for row in rows)
    curves = {}
    for row in rows:
        broken = others[(others[LIMIT_KEYS] == [row[key] for key in LIMIT_KEYS]).all(axis=1)]
        percent = np.full(run.study.horizon.n_periods, np.nan)
        np.fmax.at(percent, broken["period"].to_numpy(), 100 * utilisation_of_rows(broken))
        curves[f"{labels[element_name(row)]}, {_what_is_limited(row)}"] = percent
    return curves


def _what_is_limited(row: Row) -> str:
    what, _, _unit = LIMITS_IN_WORDS[row["limit"]].partition(",")
    return what


def _utilisation_chart(run: Run, axis: DayAxis, peaks: pd.DataFrame, flat: Run | None) -> go.Figure:
    traces = [axis.line(100 * run.max_utilisation, "the nearest of all", color="#cfd5dd", width=7)]
    for (name, percent), colour in zip(_nearest_limits(run, peaks).items(), _CURVE_COLOURS):
        traces.append(axis.line(percent, name, color=colour))
    for name, percent in _other_broken_limits(run, axis.periods).items():
        traces.append(axis.line(percent, name, color=LIMIT_LINE["color"]).update(mode="markers"))
    if flat is not None:
        traces.append(axis.line(100 * flat.max_utilisation, "the nearest, flat tariff", color=GREY, dash="dot"))
    return chart(traces, axis.title, _UNIT, ".1f").add_hline(100, line=LIMIT_LINE)


def _extreme_voltages(run: Run) -> dict[str, Floats]:
    tables = [flows.tables["vm_pu"].to_numpy(float) for flows in run.flows]
    return {
        "lowest": np.fmin.reduce([np.fmin.reduce(vm_pu, axis=1) for vm_pu in tables]),
        "highest": np.fmax.reduce([np.fmax.reduce(vm_pu, axis=1) for vm_pu in tables]),
    }


def _voltage_chart(run: Run, axis: DayAxis, peaks: pd.DataFrame, flat: Run | None) -> go.Figure:
    """Draw the extreme voltages with their limits. Where buses differ in those, draw the one nearest to its own."""
    traces = []
    limits_pu = []
    flat_voltages = {} if flat is None else _extreme_voltages(flat)
    for side, limit, extreme in (("lowest", "min_vm_pu", np.fmin), ("highest", "max_vm_pu", np.fmax)):
        limited = peaks[(peaks["limit"] == limit) & peaks["bound"].between(0, np.inf, inclusive="neither")]
        # On a day without any voltage on a limit's side of 1 pu, all utilisations are 0, and the distance decides.
        limited = limited.assign(distance_pu=(limited["value"] - limited["bound"]).abs())
        nearest = (
            limited.sort_values(["utilisation", "distance_pu"], ascending=[False, True]).head(1).to_dict("records")
        )
        colour = _VOLTAGE_COLOURS[side]
        limits_pu += [row["bound"] for row in nearest]
        if limited["bound"].nunique() > 1:
            vm_pu = extreme.reduce([flows.tables["vm_pu"][nearest[0]["index"]].to_numpy() for flows in run.flows])
            (name,) = legend_labels([element_name(nearest[0])]).values()
            traces.append(axis.line(vm_pu, f"{name}, limit {nearest[0]['bound']:g}", color=colour))
            continue
        traces.append(axis.line(_extreme_voltages(run)[side], side, color=colour))
        if flat_voltages:
            traces.append(axis.line(flat_voltages[side], f"{side}, flat tariff", color=GREY, dash="dot"))
    figure = chart(traces, axis.title, "pu", ".3f")
    for limit_pu in limits_pu:
        figure.add_hline(limit_pu, line=LIMIT_LINE)
    around_limits_pu = [limit_pu + side * _MARGIN_PU for limit_pu in limits_pu for side in (-1, 1)]
    return figure.update_yaxes(autorangeoptions_include=around_limits_pu or None)


def _heat_map(run: Run) -> go.Figure:
    time = run.study.horizon.time
    # A period without a power flow is infinite, and gets the hottest colour.
    highest = np.nanmax(run.max_utilisation[np.isfinite(run.max_utilisation)], initial=_HOTTEST_PERCENT / 100)
    percent = pd.Series(100 * np.minimum(run.max_utilisation, highest), time)
    table = percent.groupby([time.hour, time.strftime("%Y-%m-%d")]).max().unstack().round(1)
    cells = go.Heatmap(
        x=table.columns.tolist(),
        y=table.index.tolist(),
        z=table.to_numpy().tolist(),
        zmin=0,
        zmax=_HOTTEST_PERCENT,
        colorscale=_HEAT_COLOURS,
        colorbar={"title": {"text": _UNIT, "side": "right"}, "thickness": 10},
        hovertemplate="%{x|%a %d %b}, %{y}:00<br>%{z}%<extra></extra>",
    )
    figure = chart([cells], "", "hour of the day", ".0f").update_layout(hovermode="closest", showlegend=False)
    ticks = table.columns[:: -(-len(table.columns) // 4)].tolist()  # at most four, each on a day of its own
    figure.update_xaxes(type="date", tickvals=ticks, tickformat="%d %b")
    return figure.update_yaxes(autorange="reversed", dtick=6)


def _powers_mw(run: Run) -> dict[str, Floats]:
    powers_mw = {"import": run.flows[0].import_mw}
    if len(run.study.stations):
        powers_mw["stations"] = run.charging.draw_mw.sum(axis=1)
    return powers_mw | {kind: draw.load_mw.sum(axis=1) for kind, draw in run.study.draws.by_kind.items()}


def _duration_chart(curves: Mapping[str, Floats], period_h: float, unit: str) -> go.Figure:
    """Draw duration curves on a logarithmic axis of hours, since the few worst decide."""
    traces = []
    for (name, values), colour in zip(curves.items(), (GREY, *_CURVE_COLOURS)):
        worst_first = np.sort(values[~np.isnan(values)])
        if name != "lowest":
            worst_first = worst_first[::-1]
        ranks = np.unique(np.geomspace(1, max(len(worst_first), 1), _DURATION_POINTS).round().astype(int))
        ranks = ranks[: len(worst_first)]
        hours = (period_h * ranks).tolist()
        traces.append(
            go.Scatter(x=hours, y=rounded(worst_first[ranks - 1]), name=name, mode="lines", line_color=colour)
        )
    return chart(traces, "hours beyond this value", unit, ".4g").update_xaxes(type="log", dtick=1)
