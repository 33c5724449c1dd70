"""A result's figures as CSV tables and a summary, for people. Nothing is loaded from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_cpts.core.clock.labels import with_times
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult

SUMMARY_FILE = "summary.txt"
_MARKET_TABLES = (
    *("tariff", "price", "load_mw", "operator_profit", "regret"),
    *("figures", "history", "scenarios", "violations"),
)
_OCCASIONAL_TABLES = ("cycle", "cycle_violations", "battery_mwh", "bills", "wallbox_mw", "wallboxes")
_GRID_TABLES = (
    *("vm_pu", "dlmp", "line_loading_percent", "trafo_loading_percent", "trafo3w_loading_percent"),
    *("import_mw", "dispatch", "tap_pos", "trafo3w_tap_pos"),
)
_LONG_RUN_TABLES = (
    *("tariff", "price", "load_mw", "draw_mw", "bills"),
    *("days", "violations", "figures", "operator_profit"),
)
_WALLBOX_TABLES = ("wallbox_mw", "wallboxes")
_TABLES_OF_FIGURES = ("figures", "cycle")  # whose index has no name of its own
_ALL_TABLES = {*_MARKET_TABLES, *_OCCASIONAL_TABLES, *_GRID_TABLES, *_LONG_RUN_TABLES, "station_totals", "link_flows"}

# Every file that a day's run or a long run may write for people.
RUN_FILES = (SUMMARY_FILE, *(f"{name}.csv" for name in sorted(_ALL_TABLES)))


def field_files(result: Any) -> dict[str, bytes]:
    """Give any dataclass a file for each public field that is a table with content."""
    tables = {
        name: _flat(value, name)
        for name, value in vars(result).items()
        if isinstance(value, (pd.DataFrame, pd.Series)) and value.size and not name.startswith("_")
    }
    time = getattr(result, "time", None)
    return _files(result, {name: with_times(table, time) for name, table in tables.items()})


def pricing_files(result: PricingResult) -> dict[str, bytes]:
    tables = {name: _flat(getattr(result, name), name) for name in _MARKET_TABLES}
    for name in _OCCASIONAL_TABLES:
        table = getattr(result, name)
        if table is not None and table.size:
            tables[name] = _flat(table, name)
    if not result.draw_mw.equals(result.load_mw):
        tables["draw_mw"] = _flat(result.draw_mw)
    tables["station_totals"] = _flat(result.stations)
    tables["link_flows"] = result.traffic.links
    tables |= {name: _grid_table(result, name) for name in _GRID_TABLES if getattr(result.grid, name).size}
    return _files(result, {name: with_times(table, result.time) for name, table in tables.items()})


def long_run_files(result: TimeseriesResult) -> dict[str, bytes]:
    """Leave out the grid's tables, which are too large for a spreadsheet."""
    names = [*_LONG_RUN_TABLES, *(_WALLBOX_TABLES if len(result.wallboxes) else ())]
    return _files(result, {name: _with_times_as_text(_flat(getattr(result, name), name)) for name in names})


def _files(result: Any, tables: Mapping[str, pd.DataFrame]) -> dict[str, bytes]:
    summary = result.summary() if hasattr(result, "summary") else repr(result)
    files = {f"{name}.csv": frame_bytes(table, ".csv") for name, table in tables.items()}
    return files | {SUMMARY_FILE: f"{summary}\n".encode()}


def _grid_table(result: PricingResult, name: str) -> pd.DataFrame:
    """Stack the scenarios' tables of that name, with a column that tells them apart."""
    if len(result.grids) == 1:
        return _flat(getattr(result.grid, name))
    by_scenario = {scenario: _flat(getattr(grid, name)) for scenario, grid in result.grids.items()}
    return pd.concat(by_scenario, names=["scenario"]).reset_index(0)


def _flat(table: pd.DataFrame | pd.Series, name: str = "") -> pd.DataFrame:
    """Make the index a column, unless it only counts the rows."""
    if name in _TABLES_OF_FIGURES:
        table = table.rename_axis("figure")
    if isinstance(table, pd.Series):
        return table.to_frame().reset_index()
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def _with_times_as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(lambda column: column.astype(str) if column.dtype.kind == "M" else column)
