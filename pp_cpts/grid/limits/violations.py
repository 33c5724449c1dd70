"""Broken limits, as a table and in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints, is_blank
from pp_cpts.core.clock.labels import Time, numbered
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.feeder import RATED_ELEMENTS

VOLTAGE_TOLERANCE_PU = 1e-5
POWER_TOLERANCE = 5e-5  # of the base power
_LOADING_TOLERANCE_PERCENT = 0.01
_DRAW_TOLERANCE_MW = 1e-5
_COLUMN_TYPES = {
    "element": object,
    "index": np.int64,
    "name": object,
    "period": np.int64,
    "limit": object,
    "bound": float,
    "value": float,
    "excess": float,
}

LIMITS_IN_WORDS = {
    "max_loading_percent": "loading, %",
    "min_vm_pu": "lowest voltage, pu",
    "max_vm_pu": "highest voltage, pu",
    "max_draw_mw": "draw, MW",
    "power_flow": "no power flow",
}
Readings = dict[tuple[str, str], pd.DataFrame]  # period x index, by table and column of pandapower's results


def own_readings(case: GridCase, operation: Operation) -> Readings:
    """The voltages and loadings that `pp.runpp` should give."""
    feeder, nodes = case.feeder, case.feeder.circuit.node_of_bus
    vm_pu = np.where(nodes >= 0, operation.vm_pu[:, nodes], np.nan)
    readings = {("bus", "vm_pu"): pd.DataFrame(vm_pu, columns=nodes.index)}
    for element in RATED_ELEMENTS:
        own, index = (feeder.rated["element"] == element).to_numpy(), case.net[element].index
        percent, rows = np.zeros((len(index), case.n_periods)), index.get_indexer(feeder.rated["index"][own])
        at_ends = operation.loading.T[own] * feeder.rated["percent"].to_numpy()[own, None]
        rank = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        for ends in (rank == number for number in np.unique(rank)):  # each row's first end, its second, ...
            percent[rows[ends]] = np.maximum(percent[rows[ends]], at_ends[ends])
        readings[element, "loading_percent"] = pd.DataFrame(percent.T, columns=index)
    return readings


def violations_of(case: GridCase, operation: Operation, readings: Readings | None = None) -> pd.DataFrame:
    """A row per broken limit and period, by pandapower's readings where they are given."""
    readings, rows = readings or own_readings(case, operation), []

    def compare(element: str, limit: str, values: pd.DataFrame, bound: Floats, tolerance: float) -> None:
        measured, bounds = np.broadcast_arrays(values.to_numpy(), bound)
        excess = bounds - measured if limit.startswith("min") else measured - bounds
        position, period = np.nonzero(tolerance < excess.T)
        if len(period):
            index, at = values.columns[position], (period, position)
            names = case.net[element]["name"][index.unique()].map(lambda name: "" if is_blank(name) else str(name))
            cells = element, index, names[index].to_numpy(), period, limit, bounds[at], measured[at], excess[at]
            rows.append(pd.DataFrame(dict(zip(_COLUMN_TYPES, cells))))

    for element in RATED_ELEMENTS:
        bound = case.feeder.max_loading_percent[element].to_numpy()
        compare(element, "max_loading_percent", readings[element, "loading_percent"], bound, _LOADING_TOLERANCE_PERCENT)
    for limit, bound in case.feeder.bus_limits.items():
        compare("bus", str(limit), readings["bus", "vm_pu"], bound.to_numpy(), VOLTAGE_TOLERANCE_PU)
    units, tolerance_mw = case.injections.units, POWER_TOLERANCE * case.base_mva
    for element in ("ext_grid", "gen"):
        positions = case.injections.positions(element)
        indices, power = units["index"].to_numpy()[positions], operation.unit_power[:, positions]
        for limit, bounds in case.injections.limits.items():
            values = pd.DataFrame(power.real if limit.endswith("p_mw") else power.imag, columns=indices)
            compare(element, limit, values, bounds[:, positions], tolerance_mw)
        rise = pd.DataFrame(np.diff(power.real, axis=0, prepend=power.real[:1]) / case.period_h, columns=indices)
        for limit, sign in (("ramp_up_mw_per_h", 1), ("ramp_down_mw_per_h", -1)):
            compare(element, limit, sign * rise, units[limit].to_numpy()[positions], tolerance_mw / case.period_h)
    drawn = pd.DataFrame(operation.load_mw, columns=case.stations.rows)
    compare("evcs", "max_draw_mw", drawn, case.equipment.max_draw_mw, _DRAW_TOLERANCE_MW)
    unserved = pd.DataFrame(operation.load_mw - operation.served_mw, columns=case.stations.loads)
    compare("load", "unserved_mw", unserved, np.zeros(1), 0.0)
    table = pd.concat(rows, ignore_index=True) if rows else pd.DataFrame(columns=list(_COLUMN_TYPES))
    return table.astype(_COLUMN_TYPES)


def unsolved_rows(periods: Ints) -> pd.DataFrame:
    """Violations for periods whose power flow has no solution."""
    return pd.DataFrame(dict(zip(_COLUMN_TYPES, ("net", 0, "", periods, "power_flow", 0.0, np.nan, np.inf))))


def worst_by_element(violations: pd.DataFrame, period_h: float) -> pd.DataFrame:
    """Each broken limit's worst row, with the hours for which it is broken. The most severe comes first."""
    severity = (violations["excess"] / violations["bound"].abs().clip(lower=1)).to_numpy()
    ordered, keys = violations.iloc[np.argsort(-severity, kind="stable")], ["element", "index", "limit"]
    hours = period_h * ordered.groupby(keys)["period"].transform("nunique")
    return ordered.assign(hours=hours).drop_duplicates(keys, ignore_index=True)


def element_name(row: Mapping[str, Any]) -> str:
    if row["element"] == "evcs":
        return f"station {row['name']}"
    own = f"{row['element']} {row['index']}"
    return own if row["name"].lower() in ("", own, str(row["index"])) else f"{own} ({row['name']})"


def element_in_words(row: Mapping[str, Any]) -> str:
    """Of a row of violations."""
    if row["limit"] == "power_flow":
        return "the power flow has no solution"
    if row["limit"] == "max_loading_percent":
        return f"{element_name(row)} is loaded to {row['value']:.1f}%, where {row['bound']:g}% is allowed,"
    if row["limit"].endswith("vm_pu"):
        return f"{element_name(row)} is at {row['value']:.4f} pu, where its limit is {row['bound']:g},"
    what = LIMITS_IN_WORDS.get(row["limit"], row["limit"])
    return f"{element_name(row)} reaches {row['value']:.4g}, where its limit is {row['bound']:.4g} ({what}),"


def describe_violations(violations: pd.DataFrame, time: Time, most: int = 6) -> str:
    """The worst broken limits in words, a line each."""
    lines = []
    severity = violations["excess"] / violations["bound"].abs().clip(lower=1)
    worst_first = violations.loc[severity.sort_values(ascending=False, kind="stable").index]
    groups = worst_first.groupby(["element", "index", "limit"], sort=False)
    for _, rows in list(groups)[:most]:
        worst = rows.iloc[0]
        name = f" ({worst['name']})" if worst["name"] not in ("", str(worst["index"])) else ""
        lines.append(
            f"- {worst['element']} {worst['index']}{name}: {worst['limit']} is {worst['bound']:.5g}, but it reaches "
            f"{worst['value']:.5g} (off by {worst['excess']:.3g}) in period {numbered([worst['period']], time)}"
            + (f"; broken in periods {numbered(sorted(rows['period']), time)}" if len(rows) > 1 else "")
        )
    if len(groups) > most:
        lines.append(f"- and {len(groups) - most} more, listed in the table of violations")
    return "\n".join(lines)
