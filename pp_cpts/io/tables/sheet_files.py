"""The raw rows of a CSV file, an xlsx workbook or a JSON list of records."""

from __future__ import annotations

import csv
import io
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.io.tables.text import read_bytes

_DELIMITERS = (",", ";", "\t")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's first line
_WRAPPED_LINE = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
_SAMPLED_CHARACTERS = 200_000
_SAMPLED_LINES = 60
_BYTES_PER_CELL = 100  # measured
_MAX_UNPACKED_BYTES = 2_000_000_000
_END_MARK = "\x00end"
csv.field_size_limit(2**27)  # a link's geometry can be long


def csv_rows(text: str, path: Path) -> tuple[list[list[Any]], str]:
    """Split text into rows of cells. Return them, and the delimiter that it turned out to have."""
    if text.startswith("PK\x03\x04"):
        raise InputError(f"{path} is an Excel workbook. Rename it to end in .xlsx.")
    n_cells = text.count("\n") + max(map(text.count, _DELIMITERS))
    refuse_beyond_memory(_BYTES_PER_CELL * n_cells, str(path), "Cut the file down to what you need.")
    text = _unwrapped(text)
    if declared := _DECLARED_DELIMITER.match(text):
        delimiter = declared[1]
        text = "\n" + text[declared.end() :]  # the rows keep their numbers
    else:
        delimiter = _likeliest_delimiter(text)
    _refuse_unclosed_quote(text, delimiter, path)
    return list(_split(text, delimiter)), delimiter


def _split(text: str, delimiter: str) -> Iterable[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _likeliest_delimiter(text: str) -> str:
    return max(_DELIMITERS, key=lambda delimiter: _fit(text, delimiter))


def _fit(text: str, delimiter: str) -> tuple[int, ...]:
    """Score a delimiter by the longest run of rows that it splits, and then by how evenly it splits them.

    The wrong one may split cells, but seldom the header above them.
    """
    rows = (row for row in _split(text[:_SAMPLED_CHARACTERS], delimiter) if row and not row[0].startswith("#"))
    widths = [len(row) for row in itertools.islice(rows, _SAMPLED_LINES)]
    runs = (list(run) for is_split, run in itertools.groupby(widths, lambda width: width > 1) if is_split)
    longest = max(runs, key=len, default=[1])
    usual_width = max(set(longest), key=lambda width: (longest.count(width), width))
    n_split_rows = len(longest) if usual_width > 1 else 0
    return n_split_rows, longest.count(usual_width), usual_width, _DELIMITERS.index(delimiter)


def _unwrapped(text: str) -> str:
    """Undo what a spreadsheet does that opened a CSV file as one column: it saves each line as a cell, in quotes."""

    def without_quotes(part: str) -> str:
        return _WRAPPED_LINE.sub(lambda line: line[1].replace('""', '"'), part)

    lines = [line for line in text[:_SAMPLED_CHARACTERS].split("\n")[:_SAMPLED_LINES] if line]
    if 2 * sum(bool(_WRAPPED_LINE.match(line)) for line in lines) < len(lines):
        return text
    # A true column of texts may hold commas too, but not in its heading.
    sample = without_quotes("\n".join(lines))
    split_rows = [row for row in _split(sample, _likeliest_delimiter(sample)) if len(row) > 1]
    has_figures = any(re.fullmatch(r"-?[\d.,]+", cell) for row in split_rows for cell in row)
    is_wrapped = split_rows and (len(split_rows) == len(lines) or has_figures)
    return without_quotes(text) if is_wrapped else text


def _refuse_unclosed_quote(text: str, delimiter: str, path: Path) -> None:
    if '"' not in text:
        return
    # Such a quote swallows the rest of the file, and so also a line that is added to it.
    rows = list(_split(f"{text}\n{_END_MARK}", delimiter))
    if rows[-1] != [_END_MARK]:
        raise InputError(f"{path}, row {len(rows)}: a quote is never closed. Close it or remove it.")


def json_rows(text: str, path: Path) -> list[list[Any]]:
    """Lay out a list of records under their keys. The list may be the one such value of an object."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is no valid JSON ({error}). If it breaks off, get it again.") from None
    values = content.values() if isinstance(content, dict) else [content]
    lists = [value for value in values if isinstance(value, list) and value]
    tables = [items for items in lists if all(isinstance(item, dict) for item in items)]
    if len(tables) != 1:
        raise InputError(f"{path} does not hold one list of records. Save the table as CSV.")
    keys = list(dict.fromkeys(key for record in tables[0] for key in record))
    rows = [[record.get(key) for key in keys] for record in tables[0]]
    return [keys, *([json.dumps(cell) if isinstance(cell, (list, dict)) else cell for cell in row] for row in rows)]


def xlsx_rows(path: Path, title_tests: Sequence[Callable[[str], Any]]) -> list[list[Any]]:
    """Read a workbook's one filled sheet. Of several, the first test that some title passes picks it."""
    import openpyxl

    content = io.BytesIO(read_bytes(path))
    try:
        if sum(part.file_size for part in zipfile.ZipFile(content).infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of 2 GB. Cut the table down.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            with_values = openpyxl.load_workbook(content, read_only=True, data_only=True)
            with_formulas = openpyxl.load_workbook(content, read_only=True, data_only=False)
        title, rows = _filled_sheet(with_values, title_tests, path)
        formulas = _cells_of(with_formulas[title])
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"{path} is no readable xlsx workbook ({error}). Save it again.") from error
    _refuse_formulas_without_values(rows, formulas, path)
    return rows


def _filled_sheet(book: Any, title_tests: Sequence[Callable[[str], Any]], path: Path) -> tuple[str, list[list[Any]]]:
    passing = ([sheet.title for sheet in book.worksheets if test(sheet.title)] for test in title_tests)
    titles = next(filter(None, passing), book.sheetnames)
    sheets = {title: _cells_of(book[title]) for title in titles}
    filled = [title for title, rows in sheets.items() if rows]
    if len(filled) > 1:
        raise InputError(f"{path} has the sheets {listed(filled)}. Name the right one {path.stem!r}.")
    return (filled[0], sheets[filled[0]]) if filled else (book.sheetnames[0], [])


def _cells_of(sheet: Any) -> list[list[Any]]:
    if not hasattr(sheet, "iter_rows"):  # a chart
        return []
    sheet.reset_dimensions()  # some programs store wrong ones
    rows = [list(row) for row in sheet.iter_rows(values_only=True)]
    return rows if any(value is not None for row in rows for value in row) else []


def _refuse_formulas_without_values(rows: list[list[Any]], formulas: list[list[Any]], path: Path) -> None:
    for number, (values, sources) in enumerate(itertools.zip_longest(rows, formulas, fillvalue=()), start=1):
        for value, source in itertools.zip_longest(values, sources):
            if value is None and str(source).startswith("="):
                raise InputError(
                    f"{path}, row {number} has a formula without a stored value. Open the file in a "
                    "spreadsheet and save it, or type the value."
                )
