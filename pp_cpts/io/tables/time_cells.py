"""Telling the cells and columns that hold times from those that hold figures, also where a time is a number."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.clock.stamps import Stamp, read_stamp, split_range

# What a cell or a column holds.
DATE = "date"
TIME = "time"  # of day
BOTH = "both"

_MISSING = {"", "-", "–", "--", "n/a", "n/e", "na", "nan", "nat", "null", "none", "#n/a", "#nv", "?"}
_FIGURE = re.compile(r"[-+−]?[\d.,' ]*\d(e[-+]?\d+)?")
_SPREADSHEET_ZERO = dt.datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 to 2100
_UNIX_SECONDS = (631_152_000, 4_102_444_800)  # 1990 to 2100
_UNIX_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_DIGITS_OF_A_TIME = re.compile(r"(20\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d(?:[0-5]\d)?)")  # 20240612063000


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_figure(cell: Any) -> bool:
    """Tell whether a cell looks like a number, and not like a date."""
    if not isinstance(cell, str):
        return checks.is_number(cell)
    return bool(_FIGURE.fullmatch(cell.lower())) and not kind_of_cell(cell)


def first_stamp(cell: Any) -> Stamp | None:
    """Read a cell's stamp, or the start of its range."""
    return read_stamp(split_range(cell)[0])


def kind_of_cell(cell: Any) -> str | None:
    """Return DATE, TIME or BOTH, or None for a cell without a stamp."""
    stamp = first_stamp(cell)
    if stamp is None:
        return None
    if not stamp.date:
        return TIME
    return DATE if stamp.second is None else BOTH


def kind_of_column(cells: Sequence[Any]) -> str | None:
    """Return DATE, TIME or BOTH, or None unless the cells are mostly stamps. Words among them do not count.

    A column of nothing but midnights holds dates, since workbooks and databases write them so.
    """
    filled = [cell for cell in cells if cell != ""]
    found = [stamp for stamp in map(first_stamp, filled) if stamp]
    n_with_digits = sum(not isinstance(cell, str) or cell[0].isdigit() for cell in filled)
    if not found or 2 * len(found) < n_with_digits:
        return None
    if 2 * sum(bool(stamp.date) for stamp in found) <= len(found):
        return TIME
    return BOTH if any(stamp.second for stamp in found) else DATE


def plain_number(cell: Any) -> float | None:
    """Read a number without thousands separators, or return None."""
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return None


def time_in_number(cell: Any) -> dt.datetime | str | None:
    """Turn a spreadsheet's count of days, a Unix time or a run of digits into a cell that `read_stamp` reads."""
    number = plain_number(cell)
    if number is None:
        return None
    if digits := _DIGITS_OF_A_TIME.fullmatch(checks.label(cell)):
        return "T".join(digits.groups())
    if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
        return _SPREADSHEET_ZERO + _to_the_minute(number)
    for ticks in _UNIX_TICKS_PER_SECOND:
        if _UNIX_SECONDS[0] <= number / ticks < _UNIX_SECONDS[1]:
            return dt.datetime.fromtimestamp(number / ticks, dt.UTC)
    return None


def time_of_day_in_number(cell: Any) -> dt.timedelta | None:
    """Turn a spreadsheet's share of a day into the time since midnight."""
    number = plain_number(cell)
    return _to_the_minute(number) if number is not None and 0 <= number <= 1 else None


def _to_the_minute(days: float) -> dt.timedelta:
    # A file keeps only some digits, so the seconds would be noise.
    return dt.timedelta(minutes=round(days * 24 * 60))
