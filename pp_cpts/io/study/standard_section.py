"""The section [standard_profiles] of a TOML file, which gives the loads of any net their standard profiles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError, collecting_warnings
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.standard_profiles import loads_with_series, named_loads, set_standard_profiles
from pp_cpts.model.elements.standard_years import profile_code

TITLE = "standard_profiles"
SETTINGS = ["default", "column", "loads"]


def apply_section(net: Net, section: Mapping[str, Any]) -> None:
    """Set the profiles that a section asks for. Its keys must be among `SETTINGS`.

    `loads` goes before `column`, and both before the net's own choice. `default` is for the loads that are left.
    """
    name_by_load: dict[int, Any] = {}
    if "column" in section:
        name_by_load |= _names_in_column(net, section["column"])
    if "loads" in section:
        name_by_load |= _listed_names(section["loads"])
    has_series = set(loads_with_series(net)) if section else set()
    if overruled := [row for row in name_by_load if row in has_series]:
        raise InputError(
            f"net.load, rows {checks.listed(overruled)} have a series of p_mw, and are given a standard profile too. "
            "Remove one of the two."
        )
    if "default" in section:
        code = profile_code(section["default"], "default")
        taken = {*name_by_load, *has_series, *named_loads(net).index, *charging_loads(net)}
        name_by_load |= {row: code for row in net.load.index if row not in taken}
    if name_by_load:
        with collecting_warnings():  # each run gives them
            set_standard_profiles(net, name_by_load)


def _names_in_column(net: Net, column: Any) -> dict[int, Any]:
    checks.choice(column, "column", [str(name) for name in net.load.columns])
    names = net.load[column].drop(charging_loads(net))
    return {row: name for row, name in names.items() if not checks.is_blank(name)}


def _listed_names(loads: Any) -> dict[int, str]:
    if not isinstance(loads, dict) or not all(isinstance(rows, list) for rows in loads.values()):
        raise InputError(f"loads is {loads!r}. Give a list of indices for each profile, as in {{ shop = [3, 4] }}.")
    name_by_load: dict[int, str] = {}
    for name, rows in loads.items():
        for given in rows:
            row = checks.whole_number(given, f"An index of {name}")
            if name_by_load.setdefault(row, name) != name:
                raise InputError(f"Load {row} is listed under both {name_by_load[row]} and {name}. Remove one.")
    return name_by_load
