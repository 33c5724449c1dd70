"""The one table reader and writer, for CSV and xlsx as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from pp_cpts.core.checks import is_number, likely, listed, shown
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.text import read_bytes, read_text

Reader = Callable[[Any, str | None], Any]
Row = tuple[int, list[Any]]

_DELIMITERS = (",", ";", "\t")
_TITLE_ROWS = 30
_MOST_FAULTS = 50
_BYTES_PER_CELL = 100  # measured
_WRAPPED_LINE = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
_MAX_XLSX_ROWS = 1_048_575
_MAX_UNPACKED_BYTES = 2_000_000_000
_INVISIBLE = " \t\n\u00a0\u200b\u2009\u202f"
csv.field_size_limit(2**27)  # a link's geometry can be long


@dataclass(frozen=True)
class Dialect:
    """What a file cannot say about itself."""

    decimal: str | None = None
    code_page: str = "cp1252"


@dataclass(frozen=True)
class Schema:
    columns: Mapping[str, Reader]
    required: Sequence[str]  # each row needs a value in these
    aliases: Mapping[str, str] = field(default_factory=dict)
    blanks: Sequence[str] = ()  # words that mean an empty cell
    numeric: Sequence[str] = ()  # columns with readers of their own that show the decimal mark too


def normal(heading: Any) -> str:
    text = cells.read_text(heading).lower()
    return re.sub(r"[\s_-]+", "_", text).strip("_")


class Sheet:
    """A file's rows that are not blank, with their row numbers and their cells trimmed."""

    def __init__(self, path: Path, dialect: Dialect | None = None) -> None:
        self.path, self._dialect = path, dialect or Dialect()
        self._delimiter = ""
        is_workbook = path.suffix.lower() == ".xlsx"
        raw = self._read_xlsx() if is_workbook else self._read_csv()
        self.rows: list[Row] = []
        for number, row in raw:
            trimmed = [_trimmed(cell) if is_workbook else cell.strip(_INVISIBLE) for cell in row]
            while trimmed and trimmed[-1] == "":
                trimmed.pop()
            if trimmed and not (len(trimmed) == 1 and str(trimmed[0]).startswith("#")):
                self.rows.append((number, trimmed))
        if not self.rows:
            raise InputError(f"{path} is empty. Fill it in, or delete it.")

    def _read_csv(self) -> list[Row]:
        text = read_text(self.path, self._dialect.code_page)
        if text.startswith("PK\x03\x04"):
            raise InputError(f"{self.path} is an Excel workbook. Rename it to end in .xlsx.")
        n_cells = text.count("\n") + max(map(text.count, _DELIMITERS))
        refuse_beyond_memory(_BYTES_PER_CELL * n_cells, str(self.path), "Cut the file down to what you need.")
        text = _unwrapped(text)
        if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
            self._delimiter, text = declared[1], text[declared.end() - 1 :]
        else:
            self._delimiter = max(_DELIMITERS, key=lambda delimiter: _fit(text, delimiter))
        if quoted_wrongly := _unclosed_quote(text, self._delimiter):
            raise InputError(f"{self.path}, row {quoted_wrongly}: a quote is never closed. Close it or remove it.")
        return list(enumerate(_split(text, self._delimiter), start=1))

    def _read_xlsx(self) -> list[Row]:
        import openpyxl

        content = io.BytesIO(read_bytes(self.path))
        try:
            if sum(part.file_size for part in zipfile.ZipFile(content).infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(f"{self.path} unpacks to more than the limit of 2 GB. Cut the table down.")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which do not matter here
                books = [openpyxl.load_workbook(content, read_only=True, data_only=saved) for saved in (True, False)]
            named = [sheet.title for sheet in books[0].worksheets if normal(sheet.title) == normal(self.path.stem)]
            filled = {title: rows for title in named or books[0].sheetnames if (rows := _values(books[0][title]))}
            if len(filled) > 1:
                raise InputError(f"{self.path} has the sheets {listed(filled)}. Name the right one {self.path.stem!r}.")
            title, rows = next(iter(filled.items()), (books[0].sheetnames[0], []))
            formulas = _values(books[1][title])
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in many ways
            raise InputError(f"{self.path} is no readable xlsx workbook ({error}). Save it again.") from error
        for number, (values, sources) in enumerate(itertools.zip_longest(rows, formulas, fillvalue=()), start=1):
            if any(
                value is None and str(source).startswith("=")
                for value, source in itertools.zip_longest(values, sources)
            ):
                raise InputError(
                    f"{self.path}, row {number} has a formula without a stored value. Open the file in a "
                    "spreadsheet and save it, or type the value."
                )
        return list(enumerate(map(list, rows), start=1))

    def decimal(self, values: Iterable[Any]) -> str | None:
        """The decimal mark for cells such as 1,234, judged from the other numbers."""
        if self._dialect.decimal:
            return self._dialect.decimal
        distinct = {value for value in values if isinstance(value, str)}
        marks = cells.decimal_marks(distinct)
        if (
            not marks
            and self._delimiter == ","
            and not any(re.fullmatch(r"[+-]?[\d,]*,\d+", value) for value in distinct)
        ):
            return "."
        return marks.pop() if len(marks) == 1 else None

    def header(self, schema: Schema) -> tuple[int, int]:
        """The position of the row that looks most like the header, and how many known names it holds."""
        known = {*schema.columns, *schema.aliases}
        hits = [len(known & set(map(normal, row))) for _, row in self.rows[:_TITLE_ROWS]]
        return hits.index(max(hits)), max(hits)

    def table(self, schema: Schema, extras: Sequence[str] | None = ()) -> pd.DataFrame:
        """The rows under the header as objects, indexed by row number. Blank cells are None.

        Other columns are kept too: silently if `extras` names them, else with a warning. With None, they
        belong to a public format and are passed over.
        """
        position, hits = self.header(schema)
        if not hits:
            raise InputError(f"{self.path} has no header row. It needs the columns {listed(schema.required)}.")
        names = self._names(self.rows[position], schema, extras)
        body = [row for row in self.rows[position + 1 :] if row[1] != self.rows[position][1]]
        faults = Faults()
        for number, row in body:
            if stray := [
                cell for place, cell in enumerate(row) if cell != "" and not (place < len(names) and names[place])
            ]:
                faults.add(
                    f"{self.path}, row {number}: {shown(stray[0])} stands in a column without a heading. Remove it; "
                    "if a decimal comma split a number, use semicolons between the cells."
                )
        faults.raise_any()
        raw = {
            name: [row[place] if place < len(row) else "" for _, row in body]
            for place, name in enumerate(names)
            if name and (extras is not None or name in schema.columns)
        }
        readers = (cells.read_number, cells.read_numbers)
        numeric = [name for name in raw if schema.columns.get(name) in readers or name in schema.numeric]
        decimal = self.decimal(cell for name in numeric for cell in raw[name])
        numbers = [number for number, _ in body]
        table = {}
        for name, column in raw.items():
            blanked = ["" if cell in schema.blanks else cell for cell in column]
            reader, required = schema.columns.get(name, cells.read_any), name in schema.required
            table[name] = self.parse(name, zip(numbers, blanked), reader, decimal, faults, required=required)
        faults.raise_any()
        return pd.DataFrame({name: pd.Series(values, numbers, object) for name, values in table.items()}, numbers)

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
        values, known = [], {}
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

    def _names(self, header: Row, schema: Schema, extras: Sequence[str] | None) -> list[str]:
        number, headings = header
        where, faults = f"{self.path}, row {number}", Faults()
        declared = {normal(name): name for name in extras or ()}
        names = []
        spelt_out = set(map(normal, headings))
        for heading in headings:
            name = schema.aliases.get(normal(heading), normal(heading))
            if name != normal(heading) and name.startswith(normal(heading)) and name in spelt_out:
                name = normal(heading)  # no short form of that column, but one of its own
            exact = cells.read_text(heading)
            names.append(
                exact if exact in (extras or ()) else name if name in schema.columns else declared.get(name, exact)
            )
        absent = [name for name in schema.columns if name not in names]
        suggested = ""
        for place, name in enumerate(names):
            if name and name in names[:place]:
                faults.add(f"{where}: the column {name!r} appears twice. Remove one.")
            elif name and name not in schema.columns and name not in (extras or ()):
                candidates = absent if extras is not None else [other for other in absent if other in schema.required]
                if intent := likely(normal(name), candidates):
                    faults.add(f"{where}, column {place + 1}: {name!r} is not a known column.{intent}")
                    suggested += intent
                elif extras is not None:
                    warn(f"{where}: the column {name!r} has no effect. Known are {listed(schema.columns, 30)}.")
        for name in absent:
            if name in schema.required and repr(name) not in suggested:
                faults.add(f"{where}: the column {name!r} is missing. Add it.")
        faults.raise_any()
        return names


def _trimmed(cell: Any) -> Any:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip(_INVISIBLE)
    return "" if cell is None else cell


def _values(sheet: Any) -> list[tuple[Any, ...]]:
    if not hasattr(sheet, "iter_rows"):
        return []
    sheet.reset_dimensions()  # some programs store wrong ones
    rows = list(sheet.iter_rows(values_only=True))
    return rows if any(value is not None for row in rows for value in row) else []


def _split(text: str, delimiter: str) -> Iterable[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _fit(text: str, delimiter: str) -> tuple[int, ...]:
    """How well a delimiter splits the first rows. The wrong one may split cells, but seldom the header above them."""
    rows = (row for row in _split(text[:200_000], delimiter) if row and not row[0].startswith("#"))
    widths = [len(row) for row in itertools.islice(rows, 2 * _TITLE_ROWS)]
    run = max(
        (list(run) for is_split, run in itertools.groupby(widths, lambda n: n > 1) if is_split), key=len, default=[1]
    )
    usual = max(set(run), key=lambda width: (run.count(width), width))
    return len(run) if usual > 1 else 0, run.count(usual), usual, _DELIMITERS.index(delimiter)


def _unwrapped(text: str) -> str:
    """A spreadsheet that opened a CSV file as one column saves each line as a cell, in quotes."""

    def unwrapped(part: str) -> str:
        return _WRAPPED_LINE.sub(lambda line: line[1].replace('""', '"'), part)

    lines = [line for line in text[:200_000].split("\n")[: 2 * _TITLE_ROWS] if line]
    if 2 * sum(bool(_WRAPPED_LINE.match(line)) for line in lines) < len(lines):
        return text
    # A true column of texts may hold commas too, but not in its heading.
    inner = unwrapped("\n".join(lines))
    delimiter = max(_DELIMITERS, key=lambda delimiter: _fit(inner, delimiter))
    split = [row for row in _split(inner, delimiter) if len(row) > 1]
    has_figures = any(re.fullmatch(r"-?[\d.,]+", cell) for row in split for cell in row)
    return unwrapped(text) if split and (len(split) == len(lines) or has_figures) else text


def _unclosed_quote(text: str, delimiter: str) -> int:
    """The row of a quote that swallows the rest of the file, or 0."""
    rows = list(_split(text + "\n\x00end", delimiter)) if '"' in text else []
    return len(rows) if rows and rows[-1] != ["\x00end"] else 0


def table_bytes(
    header: Sequence[Any], rows: Iterable[Sequence[Any]], file_name: str, *, keep_types: bool = False
) -> bytes:
    """A table as CSV or xlsx, by the file's name. Numbers keep every digit, and text never becomes a formula."""
    lines = itertools.chain(
        [[cells.written(name, keep_type=keep_types) for name in header]],
        ([cells.written(value, keep_type=keep_types) for value in row] for row in rows),
    )
    if not file_name.endswith(".xlsx"):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(lines)
        # Excel reads UTF-8 only behind a byte-order mark.
        return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(Path(file_name).stem)

    def exact_cell(value: Any) -> Any:
        cell = WriteOnlyCell(sheet, str(value) or None)
        # openpyxl would round a float to 16 digits, but leaves text that is typed as a number alone.
        cell.data_type = "n" if is_number(value) and abs(value) < 1e15 else "s"
        return cell

    for number, line in enumerate(lines):
        if number > _MAX_XLSX_ROWS:
            raise InputError(f"{file_name} would have more rows than Excel holds. Use table_format='csv'.")
        sheet.append([exact_cell(value) for value in line])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def frame_bytes(table: pd.DataFrame, file_name: str, *, keep_types: bool = False) -> bytes:
    return table_bytes(list(table.columns), table.astype(object).to_numpy(), file_name, keep_types=keep_types)
