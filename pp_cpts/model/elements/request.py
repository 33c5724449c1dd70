"""A station's connection request: its defaults, and whether its chargers can serve it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, is_blank
from pp_cpts.core.clock.periods import Unstated
from pp_cpts.core.clock.series import time_index
from pp_cpts.core.errors import InputError
from pp_cpts.model.elements.arrivals import (
    DEFAULT_HABIT,
    FROM_PROFILE,
    USUAL_SESSION_KWH,
    arrivals_cell,
    mean_session_kwh,
    weekly_weights,
)

USUAL_VISIT_MIN = Unstated(30)
_SHORTEST_YEAR_H = 8760

Cells: TypeAlias = Mapping[Any, Any] | pd.Series  # one station's, by the columns of net.evcs


def is_declared(arguments: Cells) -> bool:
    energy_mwh = arguments["energy_mwh_per_year"]
    return checks.is_number(energy_mwh) and energy_mwh > 0


def is_series_by_time(arrivals: Any) -> bool:
    return isinstance(arrivals, pd.Series) and len(arrivals) > 0 and time_index(arrivals.index, "arrivals") is not None


def request_cells(arguments: Cells, name: str) -> dict[str, Any]:
    """Work out the cells that follow from the arguments of `create_evcs`: the arrivals, and a request's defaults."""
    arrivals = arguments["arrivals"]
    if is_blank(arrivals):
        cell = DEFAULT_HABIT if is_declared(arguments) else ""
    elif is_series_by_time(arrivals) or (isinstance(arrivals, str) and arrivals == FROM_PROFILE):
        cell = FROM_PROFILE
    else:
        cell = arrivals_cell(arrivals)
    cells: dict[str, Any] = {"arrivals": cell}
    if not is_declared(arguments):
        return cells
    if checks.is_number(arguments["session_kwh"]) and not arguments["session_kwh"]:
        usual_kwh = USUAL_SESSION_KWH.get(cell, USUAL_SESSION_KWH[DEFAULT_HABIT])
        cells["session_kwh"] = mean_session_kwh(arrivals) if isinstance(arrivals, pd.DataFrame) else usual_kwh
    if arguments["operator"] is None:
        cells["operator"] = name
    is_rated = checks.is_number(arguments["power_kw"]) and np.isfinite(arguments["power_kw"])
    if is_rated and arguments["charging_time_min"] is USUAL_VISIT_MIN:
        cells["charging_time_min"] = 0  # the rating alone then sets the time
    return cells


def visit_min(station: Cells) -> float:
    """Give the time of a mean session: the one stated, or at a declared station what its chargers' rating needs."""
    return max(station["charging_time_min"], 60 * station["session_kwh"] / station["power_kw"])


def check_source_of_vehicles(name: str, station: Cells) -> None:
    """Check that a station's vehicles come either from a road or from a request, and that a request can be served."""
    has_node = not is_blank(station["road_node"])
    if not is_declared(station):
        if not has_node:
            raise InputError(f"Station {name!r} has no road_node. Give it one, or declare its energy_mwh_per_year.")
        if station["session_kwh"] or station["arrivals"]:
            raise InputError(
                f"Station {name!r} takes its vehicles from the road, where set_demand gives their energy and times. "
                "Leave out session_kwh and arrivals, or give energy_mwh_per_year in place of road_node."
            )
        return
    if has_node:
        raise InputError(
            f"Station {name!r} has both a road_node and an energy_mwh_per_year, but its vehicles come from only one of "
            "them. Leave out the other."
        )
    if not station["session_kwh"] or not station["arrivals"]:
        raise InputError(f"Station {name!r} is declared, and lacks session_kwh or arrivals. Give them to update_evcs.")
    if station["arrivals"] != FROM_PROFILE:
        try:
            weights = weekly_weights(station["arrivals"])
        except InputError as error:
            raise InputError(f"Station {name!r}: {error}") from None
        refuse_beyond_chargers(name, station, weights)


def refuse_beyond_chargers(name: str, station: Cells, arrival_weights: Floats) -> None:
    """Refuse a request whose vehicles would, in its busiest hour, come faster than its chargers can serve them."""
    if not arrival_weights.any():
        raise InputError(f"Station {name!r}: its arrivals are all 0. Give some a weight above 0.")
    if not visit_min(station):
        raise InputError(f"Station {name!r} has a charging_time_min of 0 and no power_kw. Give one of them.")
    charger_mw = 60 * station["session_kwh"] / visit_min(station) / 1000
    mwh_per_charger = charger_mw * _SHORTEST_YEAR_H * arrival_weights.mean() / arrival_weights.max()
    most_mwh = np.floor(10 * station["n_chargers"] * mwh_per_charger + 1e-6) / 10
    energy_mwh = station["energy_mwh_per_year"]
    if energy_mwh > most_mwh:
        n_needed = max(int(np.ceil(energy_mwh / mwh_per_charger)), int(station["n_chargers"]) + 1)
        raise InputError(
            f"Station {name!r} asks for {energy_mwh:,.1f} MWh a year, but its chargers can serve at most "
            f"{most_mwh:,.1f} MWh with these arrivals: then its busiest hour is full. Lower energy_mwh_per_year, or "
            f"give it {n_needed:,} chargers, or faster ones."
        )
