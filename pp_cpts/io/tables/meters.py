"""Reading a meter's export as power."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock.series import read_times
from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.core.errors import InputError
from pp_cpts.io.tables.headings import KW_PER_UNIT, KWH_PER_UNIT, units_in
from pp_cpts.io.tables.series import read_time_series
from pp_cpts.io.tables.text import PathLike

_LONGEST_RISE = 24  # so many values of a true load may happen never to fall


def read_meter(path: PathLike, column: str | None, unit: str | None, **options: Any) -> pd.Series:
    """Read a column of power, or of each step's energy, as MW. The options are those of `read_time_series`."""
    values = read_time_series(path, column, **options)
    units = {unit.lower()} if unit else units_in(str(values.name))
    if len(units) != 1:
        raise InputError(f"{path}: the heading {values.name!r} does not tell its unit. Give --unit, such as kW or kWh.")
    unit = checks.choice(units.pop(), "The unit", [*KW_PER_UNIT, *KWH_PER_UNIT])
    if len(values) > _LONGEST_RISE and values.is_monotonic_increasing and values.iloc[-1] > values.iloc[0]:
        raise InputError(f"{path}: {values.name!r} only ever rises, as a meter's register does. Give its differences.")
    if unit in KW_PER_UNIT:
        return values * (KW_PER_UNIT[unit] / 1000)
    times, _ = read_times(values.index, str(path))
    step_h = (times.step_s or HOUR_S) / HOUR_S
    return values * (KWH_PER_UNIT[unit] / 1000) / step_h
