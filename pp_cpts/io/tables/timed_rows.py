"""Finding the headings, the rows of data and the columns of times in the export of a time series."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.checks import listed, shown
from pp_cpts.core.clock.stamps import split_range
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import read_heading
from pp_cpts.io.tables.sheets import Row, Sheet, cell_at, distinct_headings, stray_cell_fault
from pp_cpts.io.tables.time_cells import (
    BOTH,
    DATE,
    TIME,
    is_figure,
    kind_of_cell,
    kind_of_column,
    plain_number,
    time_in_number,
    time_of_day_in_number,
)

_SAMPLED_ROWS = 25  # on each side of the middle
_TITLE_ROWS = 25


class TimedRows:
    """The headings and the rows of data of a sheet with a row per time. A column's position is its "place".

    `kinds` tells for each place with stamps whether it holds a DATE, a TIME or BOTH.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.path = sheet.path
        self._rows = _with_numbers_as_times(sheet.rows)
        self.sample = _sample(self._rows)
        self.kinds = _kinds(self.sample)
        if not self.kinds:
            raise InputError(f"{self.path} has no column of dates or times, such as 2024-06-12 06:00. Add one.")
        # The column by which a row of data is known: the first with dates, if there is one.
        self._key_place = min(self.kinds, key=lambda place: (self.kinds[place] == TIME, place))
        self.headings, self.body = self._headings_and_body()

    def column(self, place: int) -> list[Any]:
        return [cell_at(row, place) for _, row in self.body]

    def place_of(self, wanted: Any, places: Sequence[int], argument: str) -> int:
        """Find the one column among these that has this heading, or holds it as a part."""
        text = " ".join(checks.label(wanted).casefold().split())
        folded = {place: " ".join(self.headings[place].casefold().split()) for place in places}
        found = (
            [place for place in places if self.headings[place] == wanted]
            or [place for place, name in folded.items() if name == text]
            or [place for place, name in folded.items() if text in name]
        )
        return self.only(found, plural=f"that match {wanted!r}", singular=f"that matches {wanted!r}", argument=argument)

    def only(self, found: Sequence[int], *, plural: str, singular: str, argument: str) -> int:
        """Return the one place that was found, or ask the user to name it as `argument`."""
        if len(found) > 1:
            names = listed([self.headings[place] for place in found], 20)
            raise InputError(f"{self.path} has several columns {plural}: {names}. Name one as {argument}.")
        if not found:
            raise InputError(f"{self.path} has no column {singular}. Its columns are {listed(self.headings, 20)}.")
        return found[0]

    def keep(self, heading: Any, value: Any) -> None:
        """Drop the rows that do not hold this value under this heading."""
        place = self.place_of(heading, range(len(self.headings)), "a key of where")
        labels = [checks.loose_label(cell) for cell in self.column(place)]
        wanted = checks.loose_label(value)
        if wanted not in labels:
            raise InputError(
                f"{self.path}: no row has {shown(value)} under {self.headings[place]!r}. Choose from "
                f"{listed(dict.fromkeys(labels))}."
            )
        self.body = [row for row, label in zip(self.body, labels) if label == wanted]

    def _headings_and_body(self) -> tuple[list[str], list[Row]]:
        """Cut off the titles before the headings, and the totals after the data."""
        first = self._first_record()
        last = self._last_record()
        header = self._header_above(first)
        footer = [number for number, row in self._rows[last + 1 :] if any(map(is_figure, row))]
        if footer:
            warn(f"{self.path}: left out the rows {listed(footer)} at the end, which have no time.")
        body = [(number, row) for number, row in self._rows[first : last + 1] if row not in header]
        n_columns = max(map(len, header or [row for _, row in body]))
        refuse_stray_figures(self.sheet, body, n_columns)
        names = [" ".join(cells.read_text(cell_at(row, place)) for row in header) for place in range(n_columns)]
        return distinct_headings([name.strip() for name in names]), body

    def _first_record(self) -> int:
        rows = [row for _, row in self._rows]
        widths = Counter(map(len, self.sample))
        usual_width = max(widths, key=lambda width: (widths[width], width))

        def is_data(row: list[Any]) -> bool:
            has_time = kind_of_cell(cell_at(row, self._key_place)) is not None
            return has_time and (len(row) >= usual_width or any(map(is_figure, row)))

        first = next((position for position, row in enumerate(rows) if is_data(row)), 0)
        while first > 0 and self._is_blank_record(rows[first - 1]):
            first -= 1
        if first > 0 and self._is_record_with_faulty_time(rows[first - 1]):
            first -= 1
        return first

    def _last_record(self) -> int:
        return next(
            position
            for position in reversed(range(len(self._rows)))
            if any(kind_of_cell(cell_at(self._rows[position][1], place)) for place in self.kinds)
        )

    def _header_above(self, first_record: int) -> list[list[Any]]:
        """Return the rows of headings: none, one, or one of names over one of units."""
        if first_record == 0:
            return []
        lower = self._rows[first_record - 1][1]
        upper = self._rows[first_record - 2][1] if first_record > 1 else []
        has_names_over_units = len(upper) >= len(lower) > 1 and all(upper[1:]) and not any(map(is_figure, upper))
        return [upper, lower] if has_names_over_units else [lower]

    def _is_blank_record(self, row: list[Any]) -> bool:
        """Tell whether a row is a time without a value, and not a title such as a range of dates."""
        cell = cell_at(row, self._key_place)
        kind = kind_of_cell(cell)
        if kind == DATE and len(split_range(cell)) > 1:
            return False
        has_all_times = all(kind_of_cell(cell_at(row, place)) for place in self.kinds)
        return has_all_times and kind in (self.kinds[self._key_place], BOTH)

    def _is_record_with_faulty_time(self, row: list[Any]) -> bool:
        has_digits = any(character.isdigit() for character in str(cell_at(row, self._key_place)))
        return has_digits and any(map(is_figure, row))


def has_times(sheet: Sheet) -> bool:
    return bool(_kinds(_sample(sheet.rows)))


def refuse_stray_figures(sheet: Sheet, body: Sequence[Row], n_columns: int) -> None:
    """Refuse a number beyond the last heading. Text there is a remark."""
    for number, row in body:
        for cell in row[n_columns:]:
            if is_figure(cell):
                raise InputError(stray_cell_fault(sheet.path, number, cell))


def _sample(rows: list[Row]) -> list[list[Any]]:
    """Take rows from the middle, far from titles and totals."""
    middle = len(rows) // 2
    return [row for _, row in rows[max(middle - _SAMPLED_ROWS, 0) : middle + _SAMPLED_ROWS]]


def _kinds(sample: Sequence[list[Any]]) -> dict[int, str]:
    places = range(max(map(len, sample)))
    kinds = {place: kind_of_column([cell_at(row, place) for row in sample]) for place in places}
    return {place: kind for place, kind in kinds.items() if kind}


def _with_numbers_as_times(rows: list[Row]) -> list[Row]:
    """Convert the numbers under a heading such as "date" or "timestamp", if the sheet has no other dates."""
    if set(_kinds(_sample(rows)).values()) - {TIME}:
        return rows
    for position, (_, header) in enumerate(rows[:_TITLE_ROWS]):
        body = rows[position + 1 :]
        times_by_place = _times_in_numbers(header, body)
        if not times_by_place:
            continue
        converted = [(number, list(row)) for number, row in body]
        for place, times in times_by_place.items():
            for (_, row), time in zip(converted, times):
                if time is not None:
                    row[place] = time
        return rows[: position + 1] + converted
    return rows


def _times_in_numbers(header: list[Any], body: list[Row]) -> dict[int, list[Any]]:
    """Return the times of each column whose numbers all stand for times, with None for its other cells."""
    found: dict[int, list[Any]] = {}
    for place, name in enumerate(header):
        if not read_heading(str(name)).names("date"):
            continue
        column = [cell_at(row, place) for _, row in body]
        n_numbers = sum(plain_number(cell) is not None for cell in column)
        if 2 * n_numbers <= len(column):
            continue
        # Shares of a day count only behind a column of dates.
        for convert in (time_in_number, time_of_day_in_number) if found else (time_in_number,):
            times = [convert(cell) for cell in column]
            if len(times) - times.count(None) == n_numbers:
                found[place] = times
    return found
