"""Limits in plain words. Summaries, messages and pages all take their wording from here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pp_cpts.core.clock.labels import Time, numbered
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS, worst_by_limit

Row = Mapping[Any, Any]  # of a table of broken limits

# What is limited, and its unit.
_QUANTITIES = {
    "max_loading_percent": ("loading", "%"),
    "min_vm_pu": ("undervoltage", "pu"),
    "max_vm_pu": ("overvoltage", "pu"),
    "max_draw_mw": ("draw", "MW"),
    "min_p_mw": ("least active power", "MW"),
    "max_p_mw": ("active power", "MW"),
    "min_q_mvar": ("least reactive power", "Mvar"),
    "max_q_mvar": ("reactive power", "Mvar"),
    "ramp_up_mw_per_h": ("ramp up", "MW/h"),
    "ramp_down_mw_per_h": ("ramp down", "MW/h"),
    "unserved_mw": ("load without a power flow", "MW"),
}
LIMITS_IN_WORDS = {limit: f"{what}, {unit}" for limit, (what, unit) in _QUANTITIES.items()}
LIMITS_IN_WORDS["power_flow"] = "no power flow"
_MOST_DECIMALS = 8


def element_name(row: Row) -> str:
    """Name a row's element by its table and index, and by its own name where that says more."""
    if row["element"] == "net":
        return "the power flow"
    if row["element"] == "evcs":
        return f"station {row['name']}"
    place = f"{row['element']} {row['index']}"
    return place if row["name"].lower() in ("", place, str(row["index"])) else f"{place} ({row['name']})"


def value_in_words(row: Row) -> str:
    """Write a row's value with enough decimals to tell it from its limit."""
    value = row["value"]
    decimals = {"max_loading_percent": 1}.get(row["limit"], 3)
    while decimals < _MOST_DECIMALS and 0 < abs(value - row["bound"]) < 10**-decimals:
        decimals += 1
    return f"{value:z,.{decimals}f}"


def breach_in_words(row: Row, subject: str | None = None) -> str:
    """Say how a row breaks its limit, as a clause in lower case. Its subject is by default the element's name."""
    limit = row["limit"]
    name = subject or element_name(row)
    if limit == "power_flow":
        return f"{name} has no solution"
    value = value_in_words(row)
    if limit == "max_loading_percent":
        return f"{name} is loaded to {value}%, where {row['bound']:g}% is allowed"
    if limit == "min_vm_pu":
        return f"{name} falls to {value} pu, under its limit of {row['bound']:g}"
    if limit == "max_vm_pu":
        return f"{name} rises to {value} pu, over its limit of {row['bound']:g}"
    what, unit = _QUANTITIES[limit]
    side = "under" if limit.startswith("min") else "over"
    return f"{name} reaches {value} {unit} of {what.removeprefix('least ')}, {side} its limit of {row['bound']:.4g}"


def describe_violations(violations: pd.DataFrame, time: Time, most: int = 6) -> str:
    """List the worst broken limits with their periods, a line each."""
    worst = worst_by_limit(violations)
    periods_by_limit = violations.groupby(LIMIT_KEYS)["period"]
    lines = []
    for row in worst.head(most).to_dict("records"):
        line = f"- {breach_in_words(row)}, in period {numbered([row['period']], time)}"
        periods = sorted(set(periods_by_limit.get_group(tuple(row[key] for key in LIMIT_KEYS))))
        lines.append(f"{line}; broken in periods {numbered(periods, time)}" if len(periods) > 1 else line)
    if len(worst) > most:
        lines.append(f"- and {len(worst) - most} more, listed in the table of violations")
    return "\n".join(lines)
