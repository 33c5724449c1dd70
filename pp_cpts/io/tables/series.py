"""Time series as market operators and meters export them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import shown
from pp_cpts.core.clock.stamps import HOUR_S, read_stamp, seconds_of, split_range, wall_of, written, zone_name
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import END, START
from pp_cpts.io.tables.row_times import RowTimes, Stated
from pp_cpts.io.tables.sheets import Dialect, Sheet
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.io.tables.timed_rows import MISSING, TimedRows, is_figure


@explaining_memory_errors(FILE_TOO_LARGE)
def read_time_series(
    path: PathLike,
    column: str | None = None,
    *,
    tz: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    stamps: str | None = None,
    time_column: str | Sequence[str] | None = None,
    file_tz: Any = None,
    where: Mapping[str, Any] | None = None,
    hourly: bool | None = None,
) -> pd.Series:
    """One column of a CSV or xlsx file, indexed by the time at which each value starts to hold.

    A value that is marked as missing becomes NaN. `set_profile` takes the result. What is left as None is guessed
    from the headings and the data, with a warning where those leave it open.

    Parameters
    ----------
    column
        A heading, or a part of one that no other has. It may be left out if only one column holds numbers.
    tz
        The zone of the file's times, such as "Europe/Berlin". Times that state their own are converted to it.
        Without any zone, they stay as the clock on the wall shows them.
    dayfirst, decimal
        For dates such as 01/02/2024 and numbers such as 1,234, in a file that does not show how it means them.
    stamps
        Whether each time marks the "start" or the "end" of its step. Hours counted from 1 are ends.
    time_column
        The heading of the times, where several columns hold some.
    file_tz
        The zone of the file's times, whatever their heading says. They are then converted to `tz`.
    where
        Values by heading, such as {"Sequence": 1}. Only the rows that hold them are read.
    hourly
        Whether a value that stands only on the first row of its hour holds for the whole hour.
    """
    dialect = Dialect(None if decimal is None else checks.choice(decimal, "decimal", (".", ",")))
    stated = stated_times(tz=tz, dayfirst=dayfirst, stamps=stamps, time_column=time_column, file_tz=file_tz)
    hourly = None if hourly is None else checks.flag(hourly, "hourly")
    return TimeTable(Sheet(Path(path), dialect), stated, where).series(column, hourly)


def stated_times(
    *, tz: Any = None, dayfirst: Any = None, stamps: Any = None, time_column: Any = None, file_tz: Any = None
) -> Stated:
    """From the arguments of `read_time_series`."""
    names = [] if time_column is None else time_column if isinstance(time_column, (list, tuple)) else [time_column]
    return Stated(
        zone_name(tz),
        None if dayfirst is None else checks.flag(dayfirst, "dayfirst"),
        None if stamps is None else checks.choice(stamps, "stamps", (START, END)),
        tuple(map(checks.label, names)),
        zone_name(file_tz),
    )


class TimeTable:
    """A sheet with a row per time."""

    def __init__(self, sheet: Sheet, stated: Stated | None = None, where: Mapping[str, Any] | None = None) -> None:
        self._table = TimedRows(sheet)
        if not isinstance(where, Mapping | None):
            raise InputError(f"where is {shown(where)}. Give values by heading, such as {{'Sequence': 1}}.")
        for heading, value in (where or {}).items():
            self._table.keep(heading, value)
        self._times, self.headings = RowTimes(self._table, stated or Stated()), self._table.headings
        taken = [*self._table.kinds, *self._times.hour_places]
        taken += [self._table.place_of(heading, range(len(self.headings)), "where") for heading in where or ()]
        self.value_places = [place for place in range(len(self.headings)) if place not in taken]

    def series(self, column: str | None, hourly: bool | None = None) -> pd.Series:
        table = self._table
        if column is None:
            found = [place for place in self.value_places if any(map(is_figure, table.column(place)))]
            place = table.only(found, "of numbers", "of numbers", "column")
        else:
            place = table.place_of(column, self.value_places, "column")
        series = self.series_at(place)
        return series if hourly is False else _by_the_hour(series, str(table.path), is_stated=hourly is True)

    def series_at(self, place: int) -> pd.Series:
        table, sheet, times, name = self._table, self._table.sheet, self._times, self.headings[place]
        raw = ["" if isinstance(cell, str) and cell.lower() in MISSING else cell for cell in table.column(place)]
        others = (cell for row in table.sample for cell in row if not read_stamp(split_range(cell)[0]))
        decimal, faults = sheet.decimal(raw[:2000]) or sheet.decimal([*others, *raw]), Faults()
        numbered = zip((number for number, _ in table.body), raw)
        values = np.array(sheet.parse(shown(name), numbered, cells.read_number, decimal, faults, required=False), float)
        faults.raise_any()
        if np.isnan(values).all():
            raise InputError(f"{table.path}: the column {name!r} holds no value. Choose another.")
        for row in np.setdiff1d(np.flatnonzero(~np.isnan(values)), times.rows)[:1]:
            raise InputError(
                f"{table.path}, row {table.body[row][0]}: the clock skips {times.text(row)} in "
                f"{zone_name(times.index.tz)}. Give the file's zone as file_tz; 'UTC+01:00' is one without summer time."
            )
        return pd.Series(values[times.rows], times.index, name=name)


def _by_the_hour(series: pd.Series, what: str, *, is_stated: bool) -> pd.Series:
    """Hourly values may stand on the rows of finer steps, in the whole file or until the market changed its step."""
    index, is_known = series.index, series.notna().to_numpy()
    wall_s = wall_of(index) if isinstance(index, pd.DatetimeIndex) else seconds_of(index)
    is_whole_hour = wall_s % HOUR_S == 0
    n_hourly = int(np.argmax(np.append(is_known & ~is_whole_hour, True)))  # the rows before the first finer value
    n_hourly = n_hourly if n_hourly == len(index) else max(n_hourly - 1, 0)
    if is_whole_hour.all() or (is_known[:n_hourly].sum() < 2 and not is_stated):
        return series
    if n_hourly == len(index):
        return series[is_whole_hour]
    held = series.groupby(np.cumsum(is_whole_hour)).transform("first")
    is_filled = (np.arange(len(index)) < n_hourly) & ~is_whole_hour
    if not is_stated and is_filled.any():
        until = written(index[n_hourly]) if isinstance(index, pd.DatetimeIndex) else index[n_hourly]
        warn(
            f"{what}: until {until}, {series.name!r} has one value an hour, which is repeated for the finer steps. "
            "That suits a price or a power, and not an energy. Give hourly=True or False to settle it."
        )
    return series.where(~is_filled, held)
