"""What every addition to a net shares: the type check and the format stamp."""

from __future__ import annotations

import copy
import functools
from typing import Any

import pandapower as pp
import pandas as pd

from pp_cpts.core.checks import FORMAT_VERSION, check_version, listed
from pp_cpts.core.errors import InputError, warn

Net = Any  # a pandapowerNet, whose tables are dynamic attributes

_VERSION_KEY = "cpts_format_version"
# The columns of net.evcs that earlier formats lack: the format that brought each, and its default.
LATER_COLUMNS: dict[str, tuple[int, Any]] = {
    "n_chargers": (2, 1.0),
    "markup_per_mwh": (4, 0.0),
    "demand_charge_per_mw": (4, 0.0),
    "max_draw_mw": (4, float("inf")),
    "battery_mwh": (4, 0.0),
    "battery_mw": (4, 0.0),
    "battery_efficiency": (4, 0.95),
    "pv_mw": (4, 0.0),
    "power_kw": (7, float("inf")),
    "energy_mwh_per_year": (7, 0.0),
    "session_kwh": (7, 0.0),
    "arrivals": (7, ""),
}


def empty_net() -> Net:
    """Return a new empty net. It is a copy, since building one takes ten times as long."""
    return copy.deepcopy(_built_empty_net())


@functools.cache
def _built_empty_net() -> Net:
    return pp.create_empty_network()


def check_net(net: Net) -> None:
    """Refuse anything but a pandapower net in a format that this release can read."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"net is a {type(net).__name__}. Give a pandapower net, and check the order of the arguments.")
    check_version(net.get(_VERSION_KEY, FORMAT_VERSION), "The net")


def stamp(net: Net) -> None:
    """Bring a net to the current format and mark it so. Whatever writes to a net calls this."""
    if "evcs" in net:
        net["evcs"] = current_stations(net)
    net[_VERSION_KEY] = FORMAT_VERSION


def current_stations(net: Net) -> pd.DataFrame:
    """Return `net.evcs` in the current format, and leave the net as it is."""
    version = net.get(_VERSION_KEY, FORMAT_VERSION)
    newer_columns = [name for name, (since, _) in LATER_COLUMNS.items() if version < since]
    return own_aside(net.evcs, newer_columns)


def own_aside(stations: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Put "own_" in front of a user's columns, so that they do not take on the meaning of later columns' `names`."""
    clashing = [name for name in names if name in stations]
    if not clashing:
        return stations
    warn(
        f"The stations' columns {listed(clashing)} date from before pp_cpts used those names. They play no part, and "
        "are kept with 'own_' in front. To use such a figure, give it to update_evcs."
    )
    return stations.rename(columns={name: f"own_{name}" for name in clashing})


def set_text(table: pd.DataFrame, rows: Any, name: str, text: Any) -> None:
    """Write text into a column that may be missing, or that a spreadsheet left numeric."""
    table[name] = table[name].astype(object) if name in table else pd.Series(None, table.index, object)
    table.loc[rows, name] = text
