"""Warnings about a net's numbers that are allowed, but look as if they were in another unit."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import warn
from pp_cpts.grid.reading.elements import Elements
from pp_cpts.grid.reading.injections import Injections
from pp_cpts.model.elements.net import Net

_MOST_SCALING = 10
_MOST_VM_PU = 2
# A power is suspect if it is too large for its voltage level. Test nets often have made-up voltages, so where a net
# states a base power, it must be large beside that too.
_MOST_MW_PER_KV = 10  # about 6 kA, more than switchgear carries
_MOST_OVER_BASE = 20
_REDUCED_FROM_KV = 60  # from here up, and at generators, one bus may stand for a whole region
# A profile is suspect if it dwarfs both its own row and the whole column, and is large for its voltage level.
_MOST_OVER_ROW = 200
_MOST_OVER_COLUMN = 2
_MOST_PROFILE_MW_PER_KV = 0.5
_UNITS = {"p_mw": ("kW", "MW"), "q_mvar": ("kvar", "Mvar")}


def warn_of_wrong_units(net: Net, scenarios: list[Injections]) -> None:
    for injections in scenarios:
        for name in ("load", "sgen", "gen", "storage"):
            group = injections.elements[name]
            if group.table.empty or _warn_of_percent(group):
                continue
            _warn_of_kilowatts(net, group, "p_mw")
            if name != "gen":
                _warn_of_kilowatts(net, group, "q_mvar")
        for name in ("ext_grid", "gen"):
            highest_pu = injections.elements[name].varying("vm_pu", default=1.0).max(initial=0)
            if highest_pu > _MOST_VM_PU:
                warn(f"net.{name}: vm_pu reaches {highest_pu:g}, which looks like kV or percent. Give it per unit.")


def _warn_of_percent(group: Elements) -> bool:
    """Warn of a `scaling` that looks like percent, and tell whether there is one."""
    scaling = group.varying("scaling", default=1.0).max(axis=0)
    is_suspect = scaling > _MOST_SCALING
    if is_suspect.any():
        warn(
            f"net.{group.name}, rows {listed(group.table.index[is_suspect])}: scaling reaches {scaling.max():g}, "
            f"which looks like percent. It is a factor, so {scaling.max():g}% is {scaling.max() / 100:g}."
        )
    return bool(is_suspect.any())


def _warn_of_kilowatts(net: Net, group: Elements, attribute: str) -> None:
    level_kv = net.bus["vn_kv"].loc[group.table["bus"]].to_numpy(float)
    column = np.abs(group.static(attribute, default=0.0))
    peak = np.abs(group.varying(attribute, default=0.0)).max(axis=0)

    most_for_base = _MOST_OVER_BASE * net.sn_mva if net.sn_mva > 1 else 0
    is_single_site = (level_kv < _REDUCED_FROM_KV) & (group.name != "gen")
    is_beyond_level = is_single_site & (peak > _MOST_MW_PER_KV * level_kv) & (peak > most_for_base)
    dwarfs_column = (column > 0) & (peak > _MOST_OVER_ROW * column) & (peak > _MOST_OVER_COLUMN * column.sum())
    is_suspect = is_beyond_level | (dwarfs_column & (peak > _MOST_PROFILE_MW_PER_KV * level_kv))
    if is_suspect.any():
        small_unit, large_unit = _UNITS[attribute]
        worst = np.argmax(peak * is_suspect)
        warn(
            f"net.{group.name}, rows {listed(group.table.index[is_suspect])}: {attribute} reaches {peak[worst]:g} at "
            f"{level_kv[worst]:g} kV, which looks like {small_unit}. Divide by 1,000 for {large_unit}."
        )
