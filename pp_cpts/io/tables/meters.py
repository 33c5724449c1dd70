"""A meter's export, as power."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock.series import read_times
from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.core.errors import InputError
from pp_cpts.io.tables.series import read_time_series
from pp_cpts.io.tables.text import PathLike

_MW = {"w": 1e-6, "kw": 1e-3, "mw": 1.0}
_UNIT = re.compile(r"(?<![a-z/])[km]?wh?(?![a-z/])")


def read_meter(path: PathLike, column: str | None, unit: str | None, **options: Any) -> pd.Series:
    """In MW. Values in a unit of energy are each step's own."""
    values = read_time_series(path, column, **options)
    units = {unit.lower()} if unit else set(_UNIT.findall(str(values.name).lower()))
    if len(units) != 1:
        raise InputError(f"{path}: the heading {values.name!r} does not tell its unit. Give --unit, such as kW or kWh.")
    own = checks.choice(units.pop(), "The unit", [*_MW, *(f"{power}h" for power in _MW)])
    if len(values) > 24 and values.is_monotonic_increasing and values.iloc[-1] > values.iloc[0]:
        raise InputError(f"{path}: {values.name!r} only ever rises, as a meter's register does. Give its differences.")
    step_h = read_times(values.index, str(path))[0].step_s / HOUR_S if own.endswith("h") else 1
    return values * _MW[own.removesuffix("h")] / (step_h or 1)
