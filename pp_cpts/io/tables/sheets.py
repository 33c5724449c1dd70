"""The one table reader and writer, for CSV and xlsx as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pp_cpts.core.checks import is_number, likely, listed, shown
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.sheet_files import csv_rows, json_rows, xlsx_rows
from pp_cpts.io.tables.text import WESTERN, read_text

Reader = Callable[[Any, str | None], Any]  # takes a cell and the decimal mark
Row = tuple[int, list[Any]]  # its number as a spreadsheet shows it, and its cells

TITLE_ROWS = 30  # how far down the header may stand
_MOST_FAULTS = 50
_MAX_XLSX_ROWS = 1_048_575
_MAX_EXACT_XLSX_NUMBER = 1e15
_INVISIBLE = " \t\n\u00a0\u200b\u2009\u202f"


@dataclass(frozen=True)
class Dialect:
    """What a file cannot say about itself."""

    decimal: str | None = None
    code_page: str = WESTERN


@dataclass(frozen=True)
class Schema:
    """The columns that a kind of table may have, and how their cells are read."""

    columns: Mapping[str, Reader]
    required: Sequence[str]  # each row needs a value in these
    aliases: Mapping[str, str] = field(default_factory=dict)
    blanks: Sequence[str] = ()  # words that mean an empty cell
    numeric: Sequence[str] = ()  # columns with readers of their own that show the decimal mark too


def normal(heading: Any) -> str:
    """Spell a heading in lower case, with underscores between its words."""
    text = cells.read_text(heading).lower()
    return re.sub(r"[\s_-]+", "_", text).strip("_")


def cell_at(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def distinct_headings(names: Sequence[str]) -> list[str]:
    """Add its column's number to each heading that is empty or repeated."""
    headings = []
    for number, name in enumerate(names, start=1):
        if not name:
            headings.append(f"column {number}")
        else:
            headings.append(f"{name} (column {number})" if names.count(name) > 1 else name)
    return headings


def stray_cell_fault(path: Path, row_number: int, cell: Any) -> str:
    return (
        f"{path}, row {row_number}: {shown(cell)} stands in a column without a heading. Remove it; "
        "if a decimal comma split a number, use semicolons between the cells."
    )


class Sheet:
    """A file's rows that are not blank, with their row numbers and their cells trimmed.

    Of a workbook's sheets, that which is named as the file is read, or else that whose title holds the pattern `topic`.
    """

    def __init__(self, path: Path, dialect: Dialect | None = None, topic: str | None = None) -> None:
        self.path = path
        self.delimiter = ""  # only a CSV file has one
        self._dialect = dialect or Dialect()
        raw_rows = self._read(topic)
        self.widths = [len(row) for row in raw_rows]  # of all rows, with the blank cells at their ends
        self.rows: list[Row] = []
        for number, row in enumerate(raw_rows, start=1):
            trimmed = [cell.strip(_INVISIBLE) if self.delimiter else _trimmed(cell) for cell in row]
            while trimmed and trimmed[-1] == "":
                trimmed.pop()
            is_comment = len(trimmed) == 1 and str(trimmed[0]).startswith("#")
            if trimmed and not is_comment:
                self.rows.append((number, trimmed))
        if not self.rows:
            raise InputError(f"{path} is empty. Fill it in, or delete it.")

    def _read(self, topic: str | None) -> list[list[Any]]:
        if self.path.suffix.lower() == ".xlsx":
            title_tests = [
                lambda title: normal(title) == normal(self.path.stem),
                lambda title: topic and re.search(topic, title, re.IGNORECASE),
            ]
            return xlsx_rows(self.path, title_tests)
        text = read_text(self.path, self._dialect.code_page)
        if self.path.name.lower().endswith((".json", ".json.gz")):
            return json_rows(text, self.path)
        rows, self.delimiter = csv_rows(text, self.path)
        return rows

    def decimal(self, values: Iterable[Any]) -> str | None:
        """Find the decimal mark for cells such as 1,234 from these other numbers. Return None if they leave it open."""
        if self._dialect.decimal:
            return self._dialect.decimal
        texts = {value for value in values if isinstance(value, str)}
        marks = cells.decimal_marks(texts)
        if not marks and self.delimiter == ",":
            has_commas = any(re.fullmatch(r"[+-]?[\d,]*,\d+", text) for text in texts)
            return None if has_commas else "."
        return marks.pop() if len(marks) == 1 else None

    def header(self, schema: Schema) -> tuple[int, int]:
        """Find the row that looks most like the header. Return its position, and how many known names it holds."""
        known = {*schema.columns, *schema.aliases}
        hits = [len(known & set(map(normal, row))) for _, row in self.rows[:TITLE_ROWS]]
        return hits.index(max(hits)), max(hits)

    def table(self, schema: Schema, extras: Sequence[str] | None = ()) -> pd.DataFrame:
        """Read the rows under the header as objects, indexed by row number. Blank cells are None.

        Other columns are kept too: silently if `extras` names them, else with a warning. With None, they
        belong to a public format and are passed over.
        """
        position, n_known = self.header(schema)
        if not n_known:
            raise InputError(f"{self.path} has no header row. It needs the columns {listed(schema.required)}.")
        header_number, headings = self.rows[position]
        names = _column_names(headings, schema, extras or ())
        _check_names(names, schema, extras, f"{self.path}, row {header_number}")
        body = [(number, row) for number, row in self.rows[position + 1 :] if row != headings]
        self._refuse_stray_cells(body, names)
        raw_columns = {
            name: [row[place] if place < len(row) else "" for _, row in body]
            for place, name in enumerate(names)
            if name and (extras is not None or name in schema.columns)
        }
        return self._parsed(raw_columns, [number for number, _ in body], schema)

    def _refuse_stray_cells(self, body: list[Row], names: list[str]) -> None:
        faults = Faults()
        for number, row in body:
            stray = [cell for cell, name in itertools.zip_longest(row, names, fillvalue="") if cell != "" and not name]
            if stray:
                faults.add(stray_cell_fault(self.path, number, stray[0]))
        faults.raise_any()

    def _parsed(self, raw_columns: dict[str, list[Any]], numbers: list[int], schema: Schema) -> pd.DataFrame:
        number_readers = (cells.read_number, cells.read_numbers)
        numeric = [name for name in raw_columns if schema.columns.get(name) in number_readers or name in schema.numeric]
        decimal = self.decimal(cell for name in numeric for cell in raw_columns[name])
        faults = Faults()
        columns = {}
        for name, raw in raw_columns.items():
            blanked = ["" if cell in schema.blanks else cell for cell in raw]
            reader = schema.columns.get(name, cells.read_any)
            values = self.parse(name, zip(numbers, blanked), reader, decimal, faults, required=name in schema.required)
            columns[name] = pd.Series(values, numbers, object)
        faults.raise_any()
        return pd.DataFrame(columns, numbers)

    def parse(
        self,
        name: str,
        column: Iterable[tuple[int, Any]],
        reader: Reader,
        decimal: str | None,
        faults: Faults,
        *,
        required: bool,
    ) -> list[Any]:
        """Read a column's numbered cells. A blank one becomes None, and so does a faulty one, which joins `faults`."""
        values = []
        known = {}  # most columns repeat a few cells
        for number, cell in column:
            key = (type(cell), cell)
            if key not in known:
                try:
                    if cell == "" and required:
                        raise cells.CellError("is empty. Fill it in")
                    known[key] = None if cell == "" else reader(cell, decimal)
                except cells.CellError as error:
                    if len(faults.messages) < _MOST_FAULTS:
                        content = "the cell" if cell == "" else shown(cell)
                        faults.add(f"{self.path}, row {number}, column {name}: {content} {error}.")
            values.append(known.get(key))
        return values


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip(_INVISIBLE)
    return "" if cell is None else cell


def _column_names(headings: list[Any], schema: Schema, extras: Sequence[str]) -> list[str]:
    """Spell each heading as the schema or `extras` does. An unknown one stays as it is."""
    extras_by_normal = {normal(name): name for name in extras}
    present = set(map(normal, headings))
    names = []
    for heading in headings:
        exact = cells.read_text(heading)
        spelling = normal(heading)
        name = schema.aliases.get(spelling, spelling)
        if name.startswith(spelling) and name in present:
            name = spelling  # beside the column that it would be short for, it is one of its own
        if exact in extras:
            names.append(exact)
        elif name in schema.columns:
            names.append(name)
        else:
            names.append(extras_by_normal.get(name, exact))
    return names


def _check_names(names: list[str], schema: Schema, extras: Sequence[str] | None, where: str) -> None:
    """Refuse repeated, misspelt and missing columns, and warn of unknown ones."""
    faults = Faults()
    absent = [name for name in schema.columns if name not in names]
    # A public format has columns of its own, which may resemble our optional ones.
    may_be_meant = absent if extras is not None else [name for name in absent if name in schema.required]
    suggestions = ""
    for place, name in enumerate(names):
        if name and name in names[:place]:
            faults.add(f"{where}: the column {name!r} appears twice. Remove one.")
        elif name and name not in schema.columns and name not in (extras or ()):
            if suggestion := likely(normal(name), may_be_meant):
                faults.add(f"{where}, column {place + 1}: {name!r} is not a known column.{suggestion}")
                suggestions += suggestion
            elif extras is not None:
                warn(f"{where}: the column {name!r} has no effect. Known are {listed(schema.columns, 30)}.")
    for name in absent:
        if name in schema.required and repr(name) not in suggestions:
            faults.add(f"{where}: the column {name!r} is missing. Add it.")
    faults.raise_any()


def table_bytes(
    header: Sequence[Any], rows: Iterable[Sequence[Any]], file_name: str, *, keep_types: bool = False
) -> bytes:
    """Write a table as CSV or xlsx, by the file's name. Numbers keep every digit, and text never becomes a formula."""
    lines = ([cells.written(value, keep_type=keep_types) for value in row] for row in itertools.chain([header], rows))
    return _xlsx_bytes(lines, file_name) if file_name.endswith(".xlsx") else _csv_bytes(lines)


def frame_bytes(table: pd.DataFrame, file_name: str, *, keep_types: bool = False) -> bytes:
    """Write a DataFrame without its index, as `table_bytes` does."""
    return table_bytes(list(table.columns), table.astype(object).to_numpy(), file_name, keep_types=keep_types)


def _csv_bytes(lines: Iterable[list[Any]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(lines)
    text = buffer.getvalue()
    # Excel reads UTF-8 only behind a byte-order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _xlsx_bytes(lines: Iterable[list[Any]], file_name: str) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(Path(file_name).stem)

    def exact_cell(value: Any) -> Any:
        cell = WriteOnlyCell(sheet, str(value) or None)
        # openpyxl would round a float to 16 digits, but leaves text that is typed as a number alone.
        cell.data_type = "n" if is_number(value) and abs(value) < _MAX_EXACT_XLSX_NUMBER else "s"
        return cell

    for number, line in enumerate(lines):
        if number > _MAX_XLSX_ROWS:
            raise InputError(f"{file_name} would have more rows than Excel holds. Use table_format='csv'.")
        sheet.append([exact_cell(value) for value in line])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
