"""Reading logs of charging sessions, as wallboxes, operators and public data sets export them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, counted, listed, shown
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import KW_PER_UNIT, KWH_PER_UNIT, units_in
from pp_cpts.io.tables.log_columns import UNIT_IN_CELL, ColumnFinder, Places, checked_columns
from pp_cpts.io.tables.log_table import LogTable, spread_sample
from pp_cpts.io.tables.log_times import read_log_times
from pp_cpts.io.tables.series import decimal_of_column, stated_dialect, stated_times
from pp_cpts.io.tables.sheets import Sheet, cell_at
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.model.wallboxes.log import LONGEST_STAY_DAYS

_SHEET_OF_SESSIONS = "session|transaction|ladevorg"  # in the title of one of a workbook's sheets
_MOST_UNREADABLE = 0.05  # a larger share of the rows is no slip, but a sign that we misread the file
_MOST_KW_OR_KWH = 1000  # a larger median without a unit is in W or Wh


@explaining_memory_errors(FILE_TOO_LARGE)
def read_sessions(
    path: PathLike,
    tz: Any = None,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    file_tz: Any = None,
) -> pd.DataFrame:
    """Read a log of charging sessions from a CSV, xlsx or JSON file.

    The table has arrival, departure and energy_kwh, with user, bus and power_kw where the log has them. power_kw is a
    session's highest power. Rows without an end, without energy or with a stay that is not above 0 are left out, and
    counted in a warning.

    Parameters
    ----------
    tz, dayfirst, decimal, file_tz
        As in `read_time_series`.
    columns
        Headings by those names, where they are not found; "duration" may stand in for the departure. A list of two
        names a date and its time, a meter's first and last reading, or a charger and its connector. None leaves out
        an optional column. A heading in Wh or MWh is converted.
    """
    stated = stated_times(tz=tz, dayfirst=dayfirst, file_tz=file_tz)
    named = checked_columns(columns)
    sheet = Sheet(Path(path), stated_dialect(decimal), _SHEET_OF_SESSIONS)
    table = LogTable(sheet, {heading for headings in named.values() for heading in headings})
    places = ColumnFinder(table, named, has_tz=bool(stated.tz and not stated.file_tz)).find()
    _refuse_split_numbers(table, places["energy_kwh"] + places["power_kw"])
    times = read_log_times(table, places, stated)
    energy_kwh, unreadable_energy = _read_quantity(table, places["energy_kwh"], KWH_PER_UNIT, "Wh")
    sessions = pd.DataFrame({"arrival": times.arrival, "departure": times.departure, "energy_kwh": energy_kwh})
    if places["user"]:
        sessions["user"] = _read_users(table, places["user"])
    if places["bus"]:
        sessions["bus"] = [np.nan if cell == "" else cells.read_id(cell, ".") for cell in table.column(*places["bus"])]
    if places["power_kw"]:
        sessions["power_kw"] = _read_power_kw(table, places["power_kw"])
    unreadable = unreadable_energy | {row: f"{text!r} is no date and time" for row, text in times.unreadable.items()}
    return _usable(sessions, table, dict(sorted(unreadable.items())))


def _refuse_split_numbers(table: LogTable, places: Places) -> None:
    """Refuse a row that is too long since a decimal comma split a number, which shifts the cells behind it."""
    if table.sheet.delimiter != ",":
        return
    for number, row in table.overlong_rows():
        for place in places:
            parts = [cell_at(row, place), cell_at(row, place + 1)]
            if all(part.isdigit() for part in parts):
                raise InputError(
                    f"{table.path}, row {number} has more cells than headings, as if a decimal comma had split "
                    f"{','.join(parts)}. Write it with a point, or use semicolons between the cells."
                )


def _read_quantity(
    table: LogTable, places: Places, factors: Mapping[str, float], small_unit: str
) -> tuple[Floats, dict[int, str]]:
    """Read a column, or the rise from a first to a second, in kW or kWh. Also return its faults, by row."""
    faults: dict[int, str] = {}
    columns = [_read_numbers(table, place, faults) for place in places]
    units = [_unit_of(table, place, factors) for place in places]
    stated_unit = next(filter(None, units), "")
    scaled = [values * factors.get(unit or stated_unit, 1.0) for values, unit in zip(columns, units)]
    values = scaled[0] if len(scaled) == 1 else (scaled[1] - scaled[0]).round(9)
    median = np.median(values[values > 0]) if (values > 0).any() else 0
    if not stated_unit and median > _MOST_KW_OR_KWH:
        name = " to ".join(repr(table.headings[place]) for place in places)
        warn(f"{table.path}: {name} is about {median:,.0f} per session, so it is read as {small_unit}.")
        return values / 1000, faults
    return values, faults


def _unit_of(table: LogTable, place: int, known: Mapping[str, float]) -> str:
    """Find the unit in a column's cells or in its heading. It is empty if neither names one."""
    in_cells = (UNIT_IN_CELL.search(cell) for cell in table.column(place) if isinstance(cell, str))
    units = {found[1].lower() for found in in_cells if found} or units_in(table.titles[place])
    units &= known.keys()
    if len(units) > 1:
        raise InputError(f"{table.path}: {table.headings[place]!r} has the units {listed(sorted(units))}. Keep to one.")
    return units.pop() if units else ""


def _read_numbers(table: LogTable, place: int, faults: dict[int, str]) -> Floats:
    column = [UNIT_IN_CELL.sub("", cell) if isinstance(cell, str) else cell for cell in table.column(place)]
    decimal = decimal_of_column(table.sheet, column, (row for _, row in spread_sample(table.body)))
    values = np.full(len(column), np.nan)
    for row, cell in enumerate(column):
        try:
            values[row] = np.nan if cell == "" else cells.read_number(cell, decimal)
        except cells.AmbiguousNumberError as error:
            raise InputError(f"{table.path}, row {table.row_numbers[row]}: {shown(cell)} {error}.") from None
        except cells.CellError:
            faults[row] = f"{shown(cell)} under {table.headings[place]!r} is not a number"
    return values


def _read_power_kw(table: LogTable, places: Places) -> Floats:
    """Read each session's highest power, with NaN where it is unknown."""
    power_kw, faults = _read_quantity(table, places, KW_PER_UNIT, "W")
    if faults:
        warn(f"{table.path}: {_described(table, faults)}. The highest power of those sessions stays unknown.")
    return np.where(np.isfinite(power_kw) & (power_kw > 0), power_kw, np.nan)


def _read_users(table: LogTable, places: Places) -> pd.Series:
    """Read the users' names, with NaN for a blank. Two columns are joined, such as a charger and its connector."""

    def name(parts: tuple[Any, ...]) -> Any:
        if parts[0] == "":
            return np.nan
        if len(parts) == 1 and not isinstance(parts[0], str):
            return parts[0]
        return " ".join(map(cells.read_text, parts))

    return pd.Series([name(parts) for parts in zip(*map(table.column, places))], dtype=object)


def _described(table: LogTable, faults: dict[int, str]) -> str:
    """Name the first faulty row with its fault, and the others by their numbers."""
    first, *others = faults
    text = f"in row {table.row_numbers[first]}, {faults[first]}"
    return f"{text}; also see the rows {listed(table.row_numbers[others])}" if others else text


def _usable(sessions: pd.DataFrame, table: LogTable, unreadable: dict[int, str]) -> pd.DataFrame:
    """Leave out the rows that are no whole session, say so, and sort the rest by arrival."""
    if len(unreadable) > _MOST_UNREADABLE * len(sessions):
        raise InputError(
            f"{table.path}: {_described(table, unreadable)}. Correct such cells or leave them empty, and check "
            "columns and dayfirst if you gave them."
        )
    stay = sessions["departure"] - sessions["arrival"]
    energy_kwh = sessions["energy_kwh"].to_numpy()
    reasons = {
        "an unreadable cell": sessions.index.isin(list(unreadable)),
        "no start": sessions["arrival"].isna(),
        "no end": sessions["departure"].isna(),
        "a stay of 0 or less": stay <= pd.Timedelta(0),
        "no energy": ~(np.isfinite(energy_kwh) & (energy_kwh > 0)),
        f"a stay of more than {LONGEST_STAY_DAYS} days": stay > pd.Timedelta(days=LONGEST_STAY_DAYS),
    }
    reason = pd.Series(np.select(list(reasons.values()), list(reasons), ""))
    is_whole = (reason == "").to_numpy()
    counts = ", ".join(f"{count:,} with {name}" for name, count in reason[~is_whole].value_counts().items())
    if not is_whole.any():
        raise InputError(f"{table.path} holds no whole session ({counts}). Check its columns.")
    if counts:
        details = f" Unreadable: {_described(table, unreadable)}." if unreadable else ""
        warn(
            f"{table.path}: of {counted(len(reason), 'row')}, these are left out: {counts}. They are the rows "
            f"{listed(table.row_numbers[~is_whole])}.{details}"
        )
    return sessions[is_whole].sort_values("arrival", kind="stable", ignore_index=True)
