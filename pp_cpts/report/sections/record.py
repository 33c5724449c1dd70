"""The record of a run: its scope, all its figures, and the settings and versions that made it."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.core.clock.stamps import written
from pp_cpts.io.study.settings import plain
from pp_cpts.market.contracts import is_network_tariff, tariff_in_words
from pp_cpts.report.page import PageTable, page_table, wide_tables
from pp_cpts.report.peaks import has_many_days
from pp_cpts.report.words import capitalised, key_in_words, money, percentage, quantity
from pp_cpts.simulate.run import Run

_MONEY = {
    "objective": "The DSO's objective",
    "dso_profit": "DSO profit",
    "charging_margin": "The stations' part of the DSO's profit",
    "gain_over_flat": "Change against the flat tariff",
    "network_revenue": "Revenue from the tariffs",
    "tariff_revenue": "Revenue from the tariffs",
    "retail_revenue": "Retail revenue",
    "grid_cost": "Generation and purchases",
    "cost_bound": "Lower bound on that cost",
    "operator_profit": "Operators' profit",
    "driver_surplus": "Drivers' surplus",
    "driver_money": "Drivers' payments",
    "welfare": "Welfare",
    "welfare_bound": "A planner's welfare at these travel times, at most",
    "welfare_gap": "What that planner could add, at most",
    "mean_tariff": "Mean tariff per MWh, not weighted",
    "mean_price": "Mean price per MWh, not weighted",
    "energy_weighted_tariff": "Mean tariff per MWh, weighted by energy",
    "energy_weighted_price": "Mean price per MWh, weighted by energy",
    "wallbox_bill": "The wallboxes' bills",
}
_MONEY_OF_NETWORK_COMPANY = _MONEY | {
    "dso_profit": "The network company's profit",
    "charging_margin": "The stations' part of that profit",
    "network_revenue": "Network revenue",
    "tariff_revenue": "Network revenue",
    "grid_cost": "Cost of losses",
}
_QUANTITIES = {
    "weight": "Weight",
    "ac_feasible": "Holds in an AC power flow",
    "driver_time_h": "Drivers' time, h",
    "energy_mwh": "Charged at the stations, MWh",
    "curtailed_mwh": "Curtailed at the stations, MWh",
    "elsewhere_mwh": "Charged elsewhere, MWh",
    "served_share": "Share of the EV trips that charge here",
    "wallbox_mwh": "Charged at the wallboxes, MWh",
    "unmet_mwh": "Unmet at the wallboxes, MWh",
    "wallbox_peak_mw": "The wallboxes' peak, MW",
    "coincidence_factor": "The wallboxes' coincidence factor",
    "peak_import_mw": "Peak import, MW",
    "import_ramp_mw": "Import ramps, MW",
    "loss_mwh": "Losses, MWh",
    "unsupplied_mwh": "Unsupplied load, MWh",
    "overload_h": "Hours beyond a limit",
    "max_utilisation": "Share used of the nearest limit",
    "max_loading_percent": "Highest loading, %",
    "min_vm_pu": "Lowest voltage, pu",
    "max_vm_pu": "Highest voltage, pu",
}
_SHARES = ("weight", "served_share", "max_utilisation")
_OF_STATIONS = ["energy_mwh", "curtailed_mwh"]
_OF_ROAD = ["elsewhere_mwh", "served_share", "operator_profit", "driver_surplus"]
_OF_WALLBOXES = ["wallbox_mwh", "unmet_mwh", "wallbox_peak_mw", "wallbox_bill"]
_SETTING_LETTERS = 400


def scope_in_words(run: Run) -> str:
    """Say what the run covers, and name only what it has."""
    study = run.study
    horizon = study.horizon
    span = f"{counted(horizon.n_periods, 'period')} of {horizon.period_h:.4g} h"
    if has_many_days(run):
        span = f"{counted(len(horizon.days), 'day')} in periods of {horizon.period_h:.4g} h"
    start = "counted from 0" if horizon.clock.start is None else f"from {written(horizon.time[0])}"
    parts = []
    if len(study.stations):
        operators = counted(study.stations.table["operator"].nunique(), "operator")
        parts.append(f"{counted(len(study.stations), 'station')} of {operators}")
    for kind, draw in study.draws.by_kind.items():
        parts.append(f"1 {kind.removesuffix('es')}" if len(draw.meters) == 1 else f"{len(draw.meters):,} {kind}")
    loads = f", with {' and '.join(parts)}" if parts else ""
    return f"{span}, {start}{loads}. Money is in the study's currency, over all that time."


def figure_tables(run: Run, title: str, figures: pd.DataFrame) -> list[PageTable]:
    """Tabulate figures, which are the rows, under plain titles. Those of things that the run lacks are left out."""
    money_titles = _MONEY_OF_NETWORK_COMPANY if is_network_tariff(run.study.tariff) else _MONEY
    titles = money_titles | _QUANTITIES
    lacking = [
        *([] if len(run.study.stations) else _OF_STATIONS),
        *([] if len(run.study.stations.on_road) else _OF_ROAD),
        *([] if run.study.loads else _OF_WALLBOXES),
        *(["retail_revenue"] if is_network_tariff(run.study.tariff) else []),
    ]
    shown = figures.drop(lacking, errors="ignore").dropna(how="all")
    keys = [*(key for key in titles if key in shown.index), *(key for key in shown.index if key not in titles)]
    rows = {
        titles.get(key, capitalised(key_in_words(key))): [_figure_in_words(key, value) for value in shown.loc[key]]
        for key in keys
    }
    return wide_tables(title, pd.DataFrame(list(rows.values()), list(rows), shown.columns))


def _figure_in_words(key: str, value: float) -> str:
    if pd.isna(value):
        return ""
    if abs(value) == float("inf"):
        return "no power flow"
    if key == "ac_feasible":
        return "yes" if value else "no"
    if key in _MONEY:
        return money(value)
    if key in _SHARES:
        return percentage(value)
    if key.endswith("_percent"):
        return f"{value:,.1f}"
    return f"{value:.4f}" if key.endswith("_pu") else quantity(value)


def settings_table(title: str, settings: Mapping[str, Any], versions: Mapping[str, str]) -> PageTable:
    """List settings under plain names, a row for each part of a nested one, and then the packages' versions."""
    rows: dict[str, str] = {}
    for key, value in settings.items():
        if value is not None:
            rows |= _setting_rows(key_in_words(key), tariff_in_words(value) if key == "tariff" else plain(value))
    return page_table(title, pd.Series(rows | dict(versions), name="value", dtype=object).to_frame())


def _setting_rows(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and all(map(str.isidentifier, value)):
        for key, part in value.items():
            yield from _setting_rows(f"{name}: {key if name == 'scenarios' else key_in_words(key)}", part)
    elif isinstance(value, bool):
        yield name, "yes" if value else "no"
    elif isinstance(value, float):
        yield name, f"{value:,.10g}"
    else:
        yield name, textwrap.shorten(str(value), _SETTING_LETTERS)
