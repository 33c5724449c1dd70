"""The energy that each controllable storage holds and may hold."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.grid.reading.injections import Injections

_PERCENT = checks.Range("a number from 0 to 100", 0, 100, low_allowed=True, high_allowed=True)
_EFFICIENCY = checks.Range("a number above 0 and at most 100", 0, 100, high_allowed=True)
_ROUNDING_MWH = 1e-12


def read_storage(injections: Injections) -> pd.DataFrame:
    """Return start_mwh, min_mwh, max_mwh and efficiency, indexed by each storage's position among the units."""
    group = injections.elements["storage"]
    table = group.table[group.controllable]
    max_mwh = checks.column(table, "max_e_mwh", "net.storage (controllable)", checks.NON_NEGATIVE)
    min_mwh = checks.column(table, "min_e_mwh", "net.storage", checks.NON_NEGATIVE, 0.0)
    checks.ordered(min_mwh, max_mwh, ("min_e_mwh", "max_e_mwh"), "net.storage, row", table.index)

    halfway_percent = 50 * (1 + np.divide(min_mwh, max_mwh, out=np.zeros(len(table)), where=max_mwh > 0))
    start_mwh = max_mwh * checks.column(table, "soc_percent", "net.storage", _PERCENT, halfway_percent) / 100
    is_too_low = start_mwh < min_mwh - _ROUNDING_MWH
    if is_too_low.any():
        rows = listed(table.index[is_too_low])
        raise InputError(f"net.storage, rows {rows} start below min_e_mwh. Raise soc_percent.")

    units = injections.positions("storage")
    units = units[injections.units["index"][units].isin(table.index)]
    can_charge = (injections.limits["max_p_mw"][:, units] > 0).any(axis=0)
    if not can_charge.all():
        warn(
            f"net.storage, rows {listed(table.index[~can_charge])} are controllable, but cannot charge: their "
            "max_p_mw is not above 0. They must end as full as they start, so they stay idle. Give max_p_mw."
        )

    given = checks.column(table, "efficiency_percent", "net.storage", _EFFICIENCY, 100.0)
    efficiency = np.where(given <= 1, given, given / 100)  # SimBench writes 0.95 for 95%
    columns = {"start_mwh": start_mwh, "min_mwh": min_mwh, "max_mwh": max_mwh, "efficiency": efficiency}
    return pd.DataFrame(columns, index=units)
