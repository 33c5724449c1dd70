"""Finding the headings, the rows of data and the columns of times in an export."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.checks import listed, shown
from pp_cpts.core.clock.stamps import read_stamp, split_range
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import read_heading
from pp_cpts.io.tables.sheets import Row, Sheet

MISSING = {"", "-", "–", "--", "n/a", "n/e", "na", "nan", "null", "none", "#n/a", "#nv", "?"}
_SAMPLED_ROWS = 25
_SERIAL_ZERO, _SERIAL_DAYS = dt.datetime(1899, 12, 30), (25_569, 73_051)  # a spreadsheet's 1970 to 2100


class TimedRows:
    """`kinds` tells for each column of stamps whether it holds a "date", a "time" or "both"."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.path, self._rows = sheet, sheet.path, _with_serial_dates(sheet.rows)
        self.sample = _sample(self._rows)
        self.kinds = _kinds(self.sample)
        if not self.kinds:
            raise InputError(f"{self.path} has no column of dates or times, such as 2024-06-12 06:00. Add one.")
        self._first = min(self.kinds, key=lambda place: (self.kinds[place] == "time", place))
        self.headings, self.body = self._split()

    def column(self, place: int) -> list[Any]:
        return [cell_at(row, place) for _, row in self.body]

    def place_of(self, wanted: Any, places: Sequence[int], argument: str) -> int:
        """The one column among these that has this heading, or holds it as a part."""
        text = " ".join(checks.label(wanted).casefold().split())
        folded = {place: " ".join(self.headings[place].casefold().split()) for place in places}
        found = (
            [place for place in places if self.headings[place] == wanted]
            or [place for place, name in folded.items() if name == text]
            or [place for place, name in folded.items() if text in name]
        )
        return self.only(found, f"that match {wanted!r}", f"that matches {wanted!r}", argument)

    def only(self, found: Sequence[int], plural: str, singular: str, argument: str) -> int:
        if len(found) > 1:
            names = listed([self.headings[place] for place in found], 20)
            raise InputError(f"{self.path} has several columns {plural}: {names}. Name one as {argument}.")
        if not found:
            raise InputError(f"{self.path} has no column {singular}. Its columns are {listed(self.headings, 20)}.")
        return found[0]

    def keep(self, heading: Any, value: Any) -> None:
        """Only the rows that hold this value under this heading."""
        place = self.place_of(heading, range(len(self.headings)), "a key of where")
        found = [checks.loose_label(cell) for cell in self.column(place)]
        if (wanted := checks.loose_label(value)) not in found:
            raise InputError(
                f"{self.path}: no row has {shown(value)} under {self.headings[place]!r}. Choose from "
                f"{listed(dict.fromkeys(found))}."
            )
        self.body = [row for row, own in zip(self.body, found) if own == wanted]

    def _split(self) -> tuple[list[str], list[Row]]:
        """The headings and the rows of data. Titles come before them, and totals after."""
        rows = self._rows
        width = max(Counter(map(len, self.sample)).items(), key=lambda item: (item[1], item[0]))[0]

        def is_data(row: list[Any]) -> bool:
            return _kind(cell_at(row, self._first)) is not None and (len(row) >= width or any(map(is_figure, row)))

        first = next((place for place, (_, row) in enumerate(rows) if is_data(row)), 0)
        while first > 0 and self._is_blank_record(rows[first - 1][1]):
            first -= 1
        last = next(p for p in range(len(rows) - 1, -1, -1) if any(_kind(cell_at(rows[p][1], k)) for k in self.kinds))
        header = [row for _, row in rows[max(first - 1, 0) : first]]
        if header and any(map(is_figure, header[0])) and any(c.isdigit() for c in str(cell_at(header[0], self._first))):
            header, first = [row for _, row in rows[max(first - 2, 0) : first - 1]], first - 1  # a faulty first time
        above = rows[first - 2][1] if first > 1 else []
        if header and len(above) >= len(header[0]) > 1 and all(above[1:]) and not any(map(is_figure, above)):
            header.insert(0, above)  # names over units
        if footer := [number for number, row in rows[last + 1 :] if any(map(is_figure, row))]:
            warn(f"{self.path}: left out the rows {listed(footer)} at the end, which have no time.")
        body = [row for row in rows[first : last + 1] if row[1] not in header]
        n_columns = max(map(len, header)) if header else max(len(row) for _, row in body)
        for number, row in body:
            if stray := [cell for cell in row[n_columns:] if is_figure(cell)]:  # text there is a remark
                raise InputError(
                    f"{self.path}, row {number}: {shown(stray[0])} stands in a column without a heading. Remove it; "
                    "if a decimal comma split a number, use semicolons between the cells."
                )
        names = [" ".join(cells.read_text(cell_at(row, place)) for row in header).strip() for place in range(n_columns)]
        return [_distinct(name, place, names) for place, name in enumerate(names)], body

    def _is_blank_record(self, row: list[Any]) -> bool:
        """A time without a value, and not a title such as a range of dates."""
        first = cell_at(row, self._first)
        if _kind(first) is None or (_kind(first) == "date" and len(split_range(first)) > 1):
            return False
        return all(_kind(cell_at(row, place)) for place in self.kinds) and _kind(first) in (
            self.kinds[self._first],
            "both",
        )


def _distinct(name: str, place: int, names: list[str]) -> str:
    if not name:
        return f"column {place + 1}"
    return f"{name} (column {place + 1})" if names.count(name) > 1 else name


def has_times(sheet: Sheet) -> bool:
    return bool(_kinds(_sample(sheet.rows)))


def cell_at(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def is_figure(cell: Any) -> bool:
    return checks.is_number(cell) or (
        isinstance(cell, str) and bool(re.fullmatch(r"[-+−]?[\d.,' ]*\d(e[-+]?\d+)?", cell.lower())) and not _kind(cell)
    )


def _sample(rows: list[Row]) -> list[list[Any]]:
    middle = len(rows) // 2
    return [row for _, row in rows[max(middle - _SAMPLED_ROWS, 0) : middle + _SAMPLED_ROWS]]


def _kind(cell: Any) -> str | None:
    stamp = read_stamp(split_range(cell)[0])
    return None if stamp is None else "time" if not stamp.date else "date" if stamp.second is None else "both"


def _kinds(sample: Sequence[list[Any]]) -> dict[int, str]:
    """By column that holds mostly stamps. A workbook gives dates the time 00:00."""
    kinds = {}
    for place in range(max(map(len, sample))):
        filled = [cell for row in sample if (cell := cell_at(row, place)) != ""]
        found = [stamp for cell in filled if (stamp := read_stamp(split_range(cell)[0]))]
        if found and 2 * len(found) >= sum(not isinstance(cell, str) or cell[0].isdigit() for cell in filled):
            has_dates = 2 * sum(bool(stamp.date) for stamp in found) > len(found)
            kinds[place] = "time" if not has_dates else "both" if any(stamp.second for stamp in found) else "date"
    return kinds


def serial_times(cells: Sequence[Any]) -> list[dt.datetime] | None:
    """If every cell is a spreadsheet's count of days."""
    days = [day for day in map(_days, cells) if day is not None and _SERIAL_DAYS[0] <= day < _SERIAL_DAYS[1]]
    return [_SERIAL_ZERO + _rounded(day) for day in days] if len(days) == len(cells) else None


def _with_serial_dates(rows: list[Row]) -> list[Row]:
    """A spreadsheet's date that has lost its format is a count of days, and its time of day a share of one."""
    if set(_kinds(_sample(rows)).values()) - {"time"}:
        return rows
    for position, (_, header) in enumerate(rows[:_SAMPLED_ROWS]):
        body, converted = rows[position + 1 :], dict[int, list[Any]]()
        for place in (place for place, name in enumerate(header) if read_heading(str(name)).names("date")):
            days = [_days(cell_at(row, place)) for _, row in body]
            known = [day for day in days if day is not None]
            if 2 * len(known) > len(days) and all(_SERIAL_DAYS[0] <= day < _SERIAL_DAYS[1] for day in known):
                converted[place] = [day and _SERIAL_ZERO + _rounded(day) for day in days]
            elif converted and 2 * len(known) > len(days) and all(0 <= day <= 1 for day in known):
                converted[place] = [None if day is None else _rounded(day) for day in days]
        if converted:
            return rows[: position + 1] + [
                (
                    number,
                    [
                        cell if p not in converted or converted[p][at] is None else converted[p][at]
                        for p, cell in enumerate(row)
                    ],
                )
                for at, (number, row) in enumerate(body)
            ]
    return rows


def _days(cell: Any) -> float | None:
    with contextlib.suppress(ValueError):
        return float(str(cell).replace(",", "."))
    return None


def _rounded(days: float) -> dt.timedelta:
    """To the minute, since a file keeps only some digits."""
    return dt.timedelta(minutes=round(days * 24 * 60))
