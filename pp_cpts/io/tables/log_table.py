"""Finding the headings and the rows of data in a log of sessions."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables import cells, log_headings
from pp_cpts.io.tables.columns import TOTAL
from pp_cpts.io.tables.sheets import TITLE_ROWS, Row, Sheet, cell_at, distinct_headings
from pp_cpts.io.tables.time_cells import (
    TIME,
    is_figure,
    is_missing,
    kind_of_cell,
    kind_of_column,
    plain_number,
    time_in_number,
    time_of_day_in_number,
)
from pp_cpts.io.tables.timed_rows import refuse_stray_figures

_SAMPLED_CELLS = 200
_FEWEST_COLUMNS = 3  # arrival, departure and energy


class LogTable:
    """The cells of a log, by column. A column's position is its "place".

    `headings` are the names by which the user chooses. `titles` add what a row of units under them says.
    """

    def __init__(self, sheet: Sheet, named: Collection[str]) -> None:
        self.sheet = sheet
        self.path = sheet.path
        scores = [_score_as_header(row, named) for _, row in sheet.rows[:TITLE_ROWS]]
        position = scores.index(max(scores))
        self._header_number, header = sheet.rows[position]
        body = [(number, row) for number, row in sheet.rows[position + 1 :] if row != header]
        units = body.pop(0)[1] if body and _is_row_of_units(body[0][1]) else []
        self.headings = distinct_headings([cells.read_text(cell) for cell in header])
        self.titles = [f"{cell} {cell_at(units, place)}".strip() for place, cell in enumerate(header)]
        self.places = range(len(header))
        self.body = self._without_totals(body)
        if not self.body:
            raise InputError(f"{self.path} has headings, but no sessions. Export it again.")
        refuse_stray_figures(sheet, self.body, len(header))
        self.row_numbers = np.array([number for number, _ in self.body])
        self.sample = functools.cache(self._sample)

    def column(self, place: int) -> list[Any]:
        """Return a column's cells, with "" for each that is marked as missing."""
        column = (cell_at(row, place) for _, row in self.body)
        return ["" if is_missing(cell) else cell for cell in column]

    def _sample(self, place: int) -> list[Any]:
        """Take filled cells from all over a column."""
        return spread_sample([cell for cell in self.column(place) if cell != ""])

    def time_cells(self, place: int) -> list[Any]:
        """Return a column's cells, with those numbers converted that stand for times."""
        return self._with_times(place, self.column(place))

    def kind(self, place: int) -> str | None:
        """Tell whether a column holds a DATE, a TIME or BOTH, or none of them."""
        return kind_of_column(self.sampled_times(place))

    def sampled_times(self, place: int) -> list[Any]:
        return self._with_times(place, self.sample(place))

    def _with_times(self, place: int, column: list[Any]) -> list[Any]:
        numbers = [plain_number(cell) for cell in self.sample(place)]
        are_shares_of_a_day = all(number is not None and 0 <= number < 1 for number in numbers) and any(numbers)
        convert = time_of_day_in_number if are_shares_of_a_day else time_in_number
        times = map(convert, column)
        return [cell if time is None else time for cell, time in zip(column, times)]

    def overlong_rows(self) -> list[Row]:
        """Find the rows that have more cells than the header, and not just the delimiter that ends every row."""
        widths = self.sheet.widths
        header_width = widths[self._header_number - 1]
        allowed = max(header_width, min(widths[number - 1] for number, _ in self.body))
        return [(number, row) for number, row in self.body if len(row) > header_width or widths[number - 1] > allowed]

    def _without_totals(self, body: list[Row]) -> list[Row]:
        """Cut off the rows at the end that sum up the others."""
        end = len(body)
        while end > 1 and _is_footer(body[end - 1][1], body[0][1]):
            end -= 1
        if totals := [number for number, row in body[end:] if any(map(is_figure, row))]:
            warn(f"{self.path}: left out the rows {listed(totals)} at the end, which are no sessions.")
        return body[:end]


def spread_sample(items: list[Any]) -> list[Any]:
    return items[:: max(len(items) // _SAMPLED_CELLS, 1)]


def _score_as_header(row: list[Any], named: Collection[str]) -> tuple[bool, int, int]:
    texts = [cell for cell in row if isinstance(cell, str) and cell]
    is_plausible = len(texts) >= _FEWEST_COLUMNS and not _has_date(row)
    ranks = (log_headings.arrival_rank, log_headings.departure_rank, log_headings.energy_rank)
    n_known = sum(any(rank(text) is not None for text in texts) for rank in ranks)
    return is_plausible, n_known + sum(text in named for text in texts), len(texts)


def _has_date(row: list[Any]) -> bool:
    return any(kind_of_cell(cell) not in (None, TIME) for cell in row)


def _is_row_of_units(row: list[Any]) -> bool:
    return not any(is_figure(cell) or kind_of_cell(cell) for cell in row)


def _is_footer(row: list[Any], first_row: list[Any]) -> bool:
    """Tell whether a row lacks the dates that the first session has, or bears a label such as "Total"."""
    place, label = next((place, str(cell)) for place, cell in enumerate(row) if cell != "")
    is_labelled = TOTAL.fullmatch(label.rstrip(":")) and label != cell_at(first_row, place)
    date_places = [place for place, cell in enumerate(first_row) if _has_date([cell])]
    date_cells = [str(cell_at(row, place)) for place in date_places]
    lacks_dates = date_cells and not any(_has_date([cell]) or cell[:1].isdigit() for cell in date_cells)
    return bool(is_labelled or lacks_dates)
