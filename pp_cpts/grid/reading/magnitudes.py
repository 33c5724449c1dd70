"""Warnings about a net's numbers that are allowed, but look as if they were in another unit."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import warn
from pp_cpts.grid.reading.injections import Elements, Injections
from pp_cpts.model.elements.net import Net

_MOST_SCALING = 10
_MOST_MW_PER_KV = 10  # about 6 kA, more than switchgear carries
_REDUCED_FROM_KV = 60  # from here up, and at generators, one bus may stand for a whole region
_PROFILE_OVER_COLUMN = 200


def warn_of_wrong_units(net: Net, scenarios: list[Injections]) -> None:
    for injections in scenarios:
        for name in ("load", "sgen", "gen", "storage"):
            if len((elements := injections.elements[name]).table) and not _is_in_percent(elements):
                _warn_of_kilowatts(net, elements)
        for name in ("ext_grid", "gen"):
            elements = injections.elements[name]
            if (highest := elements.varying("vm_pu", default=1.0).max(initial=0)) > 2:
                warn(f"net.{name}: vm_pu reaches {highest:g}, which looks like kV or percent. Give it per unit.")


def _is_in_percent(elements: Elements) -> bool:
    scaling = elements.varying("scaling", default=1.0).max(axis=0)
    if (high := scaling > _MOST_SCALING).any():
        warn(
            f"net.{elements.name}, rows {listed(elements.table.index[high])}: scaling reaches {scaling.max():g}, "
            f"which looks like percent. It is a factor, so {scaling.max():g}% is {scaling.max() / 100:g}."
        )
    return bool(high.any())


def _warn_of_kilowatts(net: Net, elements: Elements) -> None:
    """Test nets often have made-up voltages, so a power must also be large beside the net's base or its peers."""
    level_kv = net.bus["vn_kv"].loc[elements.table["bus"]].to_numpy(float)
    for attribute in ("p_mw", "q_mvar")[: 1 if elements.name == "gen" else 2]:
        column, peak = np.abs(elements.static(attribute, default=0.0)), np.abs(elements.varying(attribute, default=0.0))
        peak = peak.max(axis=0)
        is_beyond_level = (peak > _MOST_MW_PER_KV * level_kv) & (peak > (20 * net.sn_mva if net.sn_mva > 1 else 0))
        is_beyond_level &= (level_kv < _REDUCED_FROM_KV) & (elements.name != "gen")
        is_beyond_column = (peak > _PROFILE_OVER_COLUMN * column) & (column > 0) & (peak > 2 * column.sum())
        if (wrong := is_beyond_level | is_beyond_column & (peak > 0.5 * level_kv)).any():
            small, large = ("kW", "MW") if attribute == "p_mw" else ("kvar", "Mvar")
            worst = np.argmax(peak * wrong)
            warn(
                f"net.{elements.name}, rows {listed(elements.table.index[wrong])}: {attribute} reaches "
                f"{peak[worst]:g} at {level_kv[worst]:g} kV, which looks like {small}. Divide by 1,000 for {large}."
            )
