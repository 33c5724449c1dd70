"""Time series as market operators and meters export them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import shown
from pp_cpts.core.clock.stamps import HOUR_S, seconds_of, wall_of, written, zone_name
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import END, START
from pp_cpts.io.tables.row_times import RowTimes, Stated
from pp_cpts.io.tables.sheets import Dialect, Sheet
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.io.tables.time_cells import first_stamp, is_figure, is_missing
from pp_cpts.io.tables.timed_rows import TimedRows

_SAMPLED_CELLS = 2000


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
    """Read one column of a CSV or xlsx file, indexed by the time at which each value starts to hold.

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
    dialect = stated_dialect(decimal)
    stated = stated_times(tz=tz, dayfirst=dayfirst, stamps=stamps, time_column=time_column, file_tz=file_tz)
    hourly = None if hourly is None else checks.flag(hourly, "hourly")
    return TimeTable(Sheet(Path(path), dialect), stated, where).series(column, hourly)


def stated_dialect(decimal: Any) -> Dialect:
    """Check a reader's argument `decimal`."""
    return Dialect(None if decimal is None else checks.choice(decimal, "decimal", (".", ",")))


def stated_times(
    *, tz: Any = None, dayfirst: Any = None, stamps: Any = None, time_column: Any = None, file_tz: Any = None
) -> Stated:
    """Check a reader's arguments about times, and gather them."""
    if not isinstance(time_column, (list, tuple)):
        time_column = [] if time_column is None else [time_column]
    return Stated(
        tz=zone_name(tz),
        dayfirst=None if dayfirst is None else checks.flag(dayfirst, "dayfirst"),
        stamps=None if stamps is None else checks.choice(stamps, "stamps", (START, END)),
        time_column=tuple(map(checks.label, time_column)),
        file_tz=zone_name(file_tz),
    )


def decimal_of_column(sheet: Sheet, column: Sequence[Any], sampled_rows: Iterable[list[Any]]) -> str | None:
    """Find a column's decimal mark from its own numbers, or else from those of the other columns too."""
    others = (cell for row in sampled_rows for cell in row if not first_stamp(cell))
    return sheet.decimal(column[:_SAMPLED_CELLS]) or sheet.decimal([*others, *column])


class TimeTable:
    """A sheet with a row per time. `value_places` are the positions of the columns that a series can come from."""

    def __init__(self, sheet: Sheet, stated: Stated | None = None, where: Mapping[str, Any] | None = None) -> None:
        self._table = TimedRows(sheet)
        if not isinstance(where, Mapping | None):
            raise InputError(f"where is {shown(where)}. Give values by heading, such as {{'Sequence': 1}}.")
        for heading, value in (where or {}).items():
            self._table.keep(heading, value)
        self._times = RowTimes(self._table, stated or Stated())
        self.headings = self._table.headings
        places = range(len(self.headings))
        taken = [*self._table.kinds, *self._times.hour_places]
        taken += [self._table.place_of(heading, places, "where") for heading in where or ()]
        self.value_places = [place for place in places if place not in taken]

    def series(self, column: str | None, hourly: bool | None = None) -> pd.Series:
        """Read the column of this heading, or the only one with numbers."""
        table = self._table
        if column is None:
            numeric = [place for place in self.value_places if any(map(is_figure, table.column(place)))]
            place = table.only(numeric, plural="of numbers", singular="of numbers", argument="column")
        else:
            place = table.place_of(column, self.value_places, "column")
        series = self.series_at(place)
        return series if hourly is False else _with_hourly_values_held(series, str(table.path), is_stated=bool(hourly))

    def series_at(self, place: int) -> pd.Series:
        """Read the column at this position."""
        table = self._table
        times = self._times
        name = self.headings[place]
        raw = ["" if is_missing(cell) else cell for cell in table.column(place)]
        decimal = decimal_of_column(table.sheet, raw, table.sample)
        faults = Faults()
        numbered = zip((number for number, _ in table.body), raw)
        parsed = table.sheet.parse(shown(name), numbered, cells.read_number, decimal, faults, required=False)
        faults.raise_any()
        values = np.array(parsed, float)
        if np.isnan(values).all():
            raise InputError(f"{table.path}: the column {name!r} holds no value. Choose another.")
        skipped = np.setdiff1d(np.flatnonzero(~np.isnan(values)), times.rows)
        if len(skipped):
            raise InputError(
                f"{table.path}, row {table.body[skipped[0]][0]}: the clock skips {times.text(skipped[0])} in "
                f"{zone_name(times.index.tz)}. Give the file's zone as file_tz; 'UTC+01:00' is one without summer time."
            )
        return pd.Series(values[times.rows], times.index, name=name)


def _with_hourly_values_held(series: pd.Series, what: str, *, is_stated: bool) -> pd.Series:
    """Handle hourly values that stand on the rows of finer steps.

    If the whole file is so, only the whole hours stay. If finer values follow, since the market changed its step, each
    hourly one is repeated over its hour.
    """
    index = series.index
    is_known = series.notna().to_numpy()
    wall_s = wall_of(index) if isinstance(index, pd.DatetimeIndex) else seconds_of(index)
    is_whole_hour = wall_s % HOUR_S == 0
    finer = np.flatnonzero(is_known & ~is_whole_hour)
    # The row before the first finer value belongs to the finer steps too.
    n_hourly_rows = max(int(finer[0]) - 1, 0) if len(finer) else len(index)
    if is_whole_hour.all() or (is_known[:n_hourly_rows].sum() < 2 and not is_stated):
        return series
    if not len(finer):
        return series[is_whole_hour]
    held = series.groupby(np.cumsum(is_whole_hour)).transform("first")
    is_filled = (np.arange(len(index)) < n_hourly_rows) & ~is_whole_hour
    if not is_stated and is_filled.any():
        until = written(index[n_hourly_rows]) if isinstance(index, pd.DatetimeIndex) else index[n_hourly_rows]
        warn(
            f"{what}: until {until}, {series.name!r} has one value an hour, which is repeated for the finer steps. "
            "That suits a price or a power, and not an energy. Give hourly=True or False to settle it."
        )
    return series.where(~is_filled, held)
