"""Time series as market operators and meters export them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import listed, shown
from pp_cpts.clock import stamps
from pp_cpts.clock.series import Times, unevenness
from pp_cpts.clock.stamps import DAY_S, HOUR_S, Stamp, read_stamp, split_range
from pp_cpts.errors import Faults, InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.sheets import Dialect, Row, Sheet, normal
from pp_cpts.io.tables.text import PathLike

_MISSING = {"", "-", "–", "--", "n/a", "n/e", "na", "nan", "null", "none", "#n/a", "#nv", "?"}
_ZONE_IN_HEADING = re.compile(r"\b(utc(?:[+-]\d\d:\d\d)?|gmt|[cew]et|mez)\b", re.IGNORECASE)
_ZONES = {
    "GMT": "UTC",
    "CET": "Europe/Berlin",
    "MEZ": "Europe/Berlin",
    "EET": "Europe/Helsinki",
    "WET": "Europe/Lisbon",
}
_END_HEADING = re.compile(r"\b(bis|to|until|end|ende|ending)\b")
_HOUR_HEADINGS = ("hour", "stunde", "hora", "ora", "heure", "uur", "hour_ending")
_SAMPLED_ROWS = 25


def read_time_series(
    path: PathLike,
    column: str | None = None,
    *,
    tz: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
) -> pd.Series:
    """One column of a CSV or xlsx file, indexed by the time at which each value starts to hold.

    A value that is marked as missing becomes NaN. `set_profile` takes the result.

    Parameters
    ----------
    column
        A heading, or a part of one that no other has. It may be left out if only one column holds numbers.
    tz
        The zone of the file's times, such as "Europe/Berlin". Times that state their own are converted to it.
        Without any zone, they stay as the clock on the wall shows them.
    dayfirst, decimal
        For dates such as 01/02/2024 and numbers such as 1,234, in a file that does not show how it means them.
    """
    dialect = Dialect(None if decimal is None else checks.choice(decimal, "decimal", (".", ",")))
    dayfirst = None if dayfirst is None else checks.flag(dayfirst, "dayfirst")
    return TimeTable(Sheet(Path(path), dialect), stamps.zone_name(tz), dayfirst).series(column)


class TimeTable:
    """A sheet with a row per time."""

    def __init__(self, sheet: Sheet, zone: str = "", dayfirst: bool | None = None) -> None:
        self._sheet, self._path, self._zone, self._dayfirst = sheet, sheet.path, zone, dayfirst
        self._sample = _sample(sheet)
        self._kinds = _kinds(self._sample)
        if not self._kinds:
            raise InputError(f"{self._path} has no column of dates or times, such as 2024-06-12 06:00. Add one.")
        self._first = min(self._kinds, key=lambda place: (self._kinds[place] == "time", place))
        self.headings, self._body = self._split()
        self._hour = next((p for p, name in enumerate(self.headings) if normal(name) in _HOUR_HEADINGS), None)
        if self._hour in self._kinds or set(self._kinds.values()) != {"date"}:
            self._hour = None

    @property
    def value_places(self) -> list[int]:
        return [place for place in range(len(self.headings)) if place not in (*self._kinds, self._hour)]

    def series(self, column: str | None) -> pd.Series:
        return self.series_at(self._place_of(column))

    def series_at(self, place: int) -> pd.Series:
        raw = [(number, _cell(row, place)) for number, row in self._body]
        raw = [(number, "" if isinstance(cell, str) and cell.lower() in _MISSING else cell) for number, cell in raw]
        faults, name = Faults(), self.headings[place]
        others = (cell for row in self._sample for cell in row if not read_stamp(split_range(cell)[0]))
        decimal = self._sheet.decimal([cell for _, cell in raw[:2000]]) or self._sheet.decimal(
            [*others, *(cell for _, cell in raw)]
        )
        values = np.array(
            self._sheet.parse(shown(name), raw, cells.read_number, decimal, faults, required=False), float
        )
        faults.raise_any()
        if np.isnan(values).all():
            raise InputError(f"{self._path}: the column {name!r} holds no value. Choose another.")
        index, rows = self._times
        for row in np.setdiff1d(np.flatnonzero(~np.isnan(values)), rows)[:1]:
            raise InputError(
                f"{self._path}, row {self._body[row][0]}: the clock skips {_cell(self._body[row][1], self._first)} in "
                f"{stamps.zone_name(index.tz)}. Give the file's zone as tz; 'UTC+01:00' is one without summer time."
            )
        return pd.Series(values[rows], index, name=name)

    def _split(self) -> tuple[list[str], list[Row]]:
        """The headings and the rows of data. Titles come before them, and totals after."""
        rows = self._sheet.rows
        width = max(Counter(map(len, self._sample)).items(), key=lambda item: (item[1], item[0]))[0]

        def is_data(row: list[Any]) -> bool:
            return _kind(_cell(row, self._first)) is not None and (len(row) >= width or any(map(_is_number, row)))

        first = next((place for place, (_, row) in enumerate(rows) if is_data(row)), 0)
        while 0 < first < len(rows) and _is_blank_record(rows[first - 1][1], self._first):
            first -= 1
        last = next(p for p in range(len(rows) - 1, -1, -1) if any(_kind(_cell(rows[p][1], k)) for k in self._kinds))
        header = [row for _, row in rows[max(first - 1, 0) : first]]
        if header and any(map(_is_number, header[0])) and any(c.isdigit() for c in str(_cell(header[0], self._first))):
            header, first = [row for _, row in rows[max(first - 2, 0) : first - 1]], first - 1  # a faulty first time
        above = rows[first - 2][1] if first > 1 else []
        if header and len(above) >= len(header[0]) > 1 and all(above[1:]) and not any(map(_is_number, above)):
            header.insert(0, above)  # names over units
        if footer := [number for number, row in rows[last + 1 :] if any(map(_is_number, row))]:
            warn(f"{self._path}: left out the rows {listed(footer)} at the end, which have no time.")
        body = [row for row in rows[first : last + 1] if row[1] not in header]
        n_columns = max(map(len, header)) if header else max(len(row) for _, row in body)
        for number, row in body:
            if len(row) > n_columns:
                raise InputError(
                    f"{self._path}, row {number}: {shown(row[-1])} stands in a column without a heading. Remove it; "
                    "if a decimal comma split a number, use semicolons between the cells."
                )
        names = (" ".join(cells.read_text(_cell(row, place)) for row in header).strip() for place in range(n_columns))
        return [name or f"column {place + 1}" for place, name in enumerate(names)], body

    def _place_of(self, column: str | None) -> int:
        names = {place: self.headings[place] for place in self.value_places}
        if column is None:
            found = [place for place in names if any(_is_number(_cell(row, place)) for _, row in self._body)]
        else:
            wanted = " ".join(checks.label(column).casefold().split())
            folded = {place: " ".join(name.casefold().split()) for place, name in names.items()}
            found = (
                [place for place, name in names.items() if name == column]
                or [place for place, name in folded.items() if name == wanted]
                or [place for place, name in folded.items() if wanted in name]
            )
        if len(found) == 1:
            return found[0]
        if found:
            cause = "several columns of numbers" if column is None else f"several columns that match {column!r}"
            raise InputError(f"{self._path} has {cause}: {listed([names[p] for p in found], 20)}. Name one as column.")
        cause = "of numbers" if column is None else f"that matches {column!r}"
        raise InputError(f"{self._path} has no column {cause}. Its columns are {listed(self.headings, 20)}.")

    @cached_property
    def _times(self) -> tuple[pd.Index, np.ndarray]:
        """The times in order, and for each its position among the rows of data."""
        starts, ends = self._stamps()
        rows, what = np.arange(len(starts)), str(self._path)
        dayfirst = True if self._dayfirst is None and self._time_heading.startswith("mtu") else self._dayfirst
        wall_s = stamps.wall_seconds(starts, what, dayfirst)
        if wall_s[0] > wall_s[-1] and starts[0].date:  # newest first
            rows, starts, ends = rows[::-1], starts[::-1], ends[::-1]
        index = stamps.stamps_index(starts, what, dayfirst)
        if not ends and _END_HEADING.search(self._time_heading) and not re.search("von|from|start", self._time_heading):
            index = index - pd.Timedelta(seconds=Times(np.sort(wall_s), "").step_s)
        if isinstance(index, pd.TimedeltaIndex):
            return index, rows
        index = self._placed(index)
        absolute = index
        if index.tz is None and index.has_duplicates:
            absolute = next((placed for placed in stamps.placements(index) if placed.is_unique), index)
        order = np.flatnonzero(~index.isna())
        order = order[np.argsort(absolute.asi8[order], kind="stable")]
        if absolute[order].has_duplicates:
            raise unevenness(Times(stamps.seconds_of(index[order]), stamps.zone_name(index.tz)), what)
        lengths_s = np.array([((end.second or 0) - (start.second or 0)) % DAY_S for start, end in zip(starts, ends)])
        index, order = _in_finest_steps(index[order], order, lengths_s[order] if ends else None)
        return index.rename("time"), rows[order]

    @cached_property
    def _time_heading(self) -> str:
        return " ".join(self.headings[place] for place in self._time_places[:2] if place < len(self.headings)).lower()

    @cached_property
    def _time_places(self) -> list[int]:
        """The column of the start, after its date if that stands apart."""
        times = [place for place, kind in sorted(self._kinds.items()) if kind == "time"]
        is_date_only = self._kinds[self._first] == "date"
        return [self._first, *(times[:1] if self._hour is None else [self._hour]) * is_date_only]

    def _stamps(self) -> tuple[list[Stamp], list[Stamp]]:
        """When each row starts, and where the file says so, when it ends."""
        *date_place, place = self._time_places
        later = [p for p, kind in sorted(self._kinds.items()) if p > place and kind == self._kinds.get(place)]
        end_place = next((p for p in later if _END_HEADING.search(self.headings[p].lower())), None)
        first_hour = min(self._hour_of(row) for row in self._body) if self._hour is not None else 0
        starts, ends, date = [], [], ""
        for number, row in self._body:
            parts = split_range(_cell(row, place))
            stamp = read_stamp(parts[0])
            if self._hour is not None:
                stamp = Stamp("", (self._hour_of((number, row)) - (first_hour > 0)) * HOUR_S, None)
            if date_place:  # a date may stand in the first row of its day alone
                day = read_stamp(_cell(row, date_place[0]))
                date = day.date if day else date * (_cell(row, date_place[0]) == "")
                stamp = stamp._replace(date=date) if stamp and date else None
            if stamp is None:
                text = " ".join(str(_cell(row, own)) for own in self._time_places)
                raise InputError(f"{self._path}, row {number}: {text!r} is not a time. Correct it.")
            starts.append(stamp)
            if end := read_stamp(parts[1] if len(parts) > 1 else None if end_place is None else _cell(row, end_place)):
                ends.append(end)
        return starts, ends if len(ends) == len(starts) else []

    def _hour_of(self, row: Row) -> int:
        cell = checks.label(_cell(row[1], self._hour or 0))
        if not cell.isdigit() or int(cell) > 24:
            raise InputError(f"{self._path}, row {row[0]}: {cell!r} is no hour from 0 to 24. Write clock times.")
        return int(cell)

    def _placed(self, index: pd.DatetimeIndex) -> pd.DatetimeIndex:
        named = _ZONE_IN_HEADING.search(self._time_heading.replace("_", " "))
        own = _ZONES.get(named[1].upper(), named[1].upper()) if named else self._zone
        if own:
            index = stamps.in_zone(index, own) if index.tz is None else index
            return index.tz_convert(stamps.zone_of(self._zone or own))
        return index


def _in_finest_steps(
    index: pd.DatetimeIndex, rows: np.ndarray, lengths_s: np.ndarray | None
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Where a market went from hours to quarter hours, each hour is repeated."""
    if lengths_s is None or not 0 < lengths_s.min() < HOUR_S or (lengths_s % lengths_s.min()).any():
        return index, rows
    # At a change of the clock, a row's start and end on the wall are an hour further apart than in truth.
    counts = np.where(lengths_s > HOUR_S, 1, lengths_s // lengths_s.min())
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return index.repeat(counts) + pd.to_timedelta(within * lengths_s.min(), unit="s"), rows.repeat(counts)


def has_times(sheet: Sheet) -> bool:
    return bool(_kinds(_sample(sheet)))


def _sample(sheet: Sheet) -> list[list[Any]]:
    middle = len(sheet.rows) // 2
    return [row for _, row in sheet.rows[max(middle - _SAMPLED_ROWS, 0) : middle + _SAMPLED_ROWS]]


def _cell(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def _is_number(cell: Any) -> bool:
    return checks.is_number(cell) or (
        isinstance(cell, str) and bool(re.fullmatch(r"[-+−]?[\d.,' ]*\d(e[-+]?\d+)?", cell.lower())) and not _kind(cell)
    )


def _is_blank_record(row: list[Any], place: int) -> bool:
    """A time without a value, and not a title such as a range of dates."""
    return _kind(_cell(row, place)) in ("both", "time") and len(row) == place + 1


def _kind(cell: Any) -> str | None:
    stamp = read_stamp(split_range(cell)[0])
    return None if stamp is None else "time" if not stamp.date else "date" if stamp.second is None else "both"


def _kinds(sample: Sequence[list[Any]]) -> dict[int, str]:
    """By column that holds mostly stamps: "date", "time" or "both". A workbook gives dates the time 00:00."""
    kinds = {}
    for place in range(max(map(len, sample))):
        filled = [cell for row in sample if (cell := _cell(row, place)) != ""]
        found = [stamp for cell in filled if (stamp := read_stamp(split_range(cell)[0]))]
        if found and 2 * len(found) >= sum(not isinstance(cell, str) or cell[0].isdigit() for cell in filled):
            has_dates = 2 * sum(bool(stamp.date) for stamp in found) > len(found)
            kinds[place] = "time" if not has_dates else "both" if any(stamp.second for stamp in found) else "date"
    return kinds
