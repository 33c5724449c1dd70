"""Taking over the time series that come with a SimBench net."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts.elements.evcs import station_loads
from pp_cpts.elements.net import Net, check_net
from pp_cpts.elements.profiles import set_profile
from pp_cpts.errors import InputError, warn

# element, attribute, the tables of net.profiles that may hold the series, and the suffix of its column
_SOURCES = (
    ("load", "p_mw", ("load",), "_pload"),
    ("load", "q_mvar", ("load",), "_qload"),
    ("sgen", "p_mw", ("renewables", "powerplants"), ""),
    ("gen", "p_mw", ("powerplants", "renewables"), ""),
    ("storage", "p_mw", ("storage",), ""),
)


def set_simbench_profiles(net: Net, steps: Iterable[int], *, scenario: str | None = None) -> None:
    """Turn SimBench's relative time series into profiles, with one period for each of the given steps.

    SimBench has a step every quarter of an hour, so `range(0, 96, 4)` gives the hours of the first day.
    """
    check_net(net)
    if not isinstance(net.get("profiles"), dict):
        raise InputError("The net has no SimBench time series. Load it with simbench.get_simbench_net.")
    if not isinstance(steps, Iterable):
        raise InputError(f"steps is {checks.shown(steps)}. Give the time steps, such as range(0, 96, 4).")
    rows = [checks.whole_number(step, "A step") for step in steps]
    n_steps = max(len(table) for table in net.profiles.values())
    if not rows or max(rows) >= n_steps:
        raise InputError(f"steps must hold at least one step, and each must be below {n_steps}.")

    profiles = {}
    for element, attribute, sources, suffix in _SOURCES:
        table = net[element].drop(station_loads(net)) if element == "load" else net[element]
        names = table.get("profile", pd.Series(np.nan, table.index))
        if names.isna().any() and attribute == "p_mw":
            constant = checks.listed(names.index[names.isna()])
            warn(f"net.{element}, rows {constant} have no SimBench profile, and stay constant.")
        columns = names.dropna().astype(str) + suffix
        factors = {
            name: series.to_numpy()[rows]
            for source in reversed(sources)
            for name, series in net.profiles.get(source, {}).items()
            if len(series) == n_steps
        }
        if missing := sorted(set(columns) - set(factors)):
            raise InputError(f"net.profiles lacks {checks.listed(missing)}, which net.{element} refers to.")
        if len(columns):
            profiles[element, attribute] = pd.DataFrame(
                {row: factors[name] * table.at[row, attribute] for row, name in columns.items()}
            )
    for (element, attribute), values in profiles.items():
        set_profile(net, element, attribute, values, scenario=scenario)
