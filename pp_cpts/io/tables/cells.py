"""Single cells: reading them as people type them, and writing them so that they read back the same.

Every reader takes a cell and the file's decimal mark, so that a `Schema` can name any of them for a column.
"""

from __future__ import annotations

import ast
import contextlib
import json
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from pp_cpts.core.checks import flag_in_words, is_blank, is_number, label

TEXT_MARK = "'"  # before text that a spreadsheet would run as a formula, or that we would read as a number
LIST_SEPARATOR = "|"
_ESCAPED = TEXT_MARK + '"'  # before JSON, for text that trimming or a spreadsheet would change
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_LONGEST_TUPLE = 200  # in characters; a longer cell is no id, and is not worth parsing

_PLAIN = re.compile(r"-?\d+(?:(?P<mark>[.,])(?P<decimals>\d+))?", re.ASCII)  # most cells
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or one
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(rf"[+-]?(\d{{1,3}}(\{thousands}\d{{3}})+|\d*)(\{mark}\d*)?(e[+-]?\d+)?", re.ASCII)
    for mark, thousands in (".,", ",.")
}
_SPACED_DIGITS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(\D|$))")  # 1 234 or 1'234
_ENDS_IN_ZERO = re.compile(r"-?\d+[.,]([1-9]|\d{2,}[1-9]\d*|[1-9]\d{2,})0+(?<![.,]\d{3})", re.ASCII)  # 1.10
_WHOLE_ID = re.compile(r"(0|-?[1-9]\d*)([.,](0|00|0000+))?", re.ASCII)  # 7 or 7.0, but not 7.000
_EXPONENT_OR_INFINITE = re.compile(r"-?(\d[\d.,]*e[+-]\d+|inf)")
_XLSX_ESCAPE = re.compile(r"_x[0-9A-Fa-f]{4}_")


class CellError(ValueError):
    """A cell cannot be read. The message completes a sentence that starts with the cell's place and content."""


class AmbiguousNumberError(CellError):
    """A number depends on a decimal mark that the file does not show."""


def _tidy(text: str) -> str:
    """Bring a number's text to lower case, with a plain minus and without spaces between its thousands."""
    return _SPACED_DIGITS.sub("", text.lower().replace("\u2212", "-").lstrip(TEXT_MARK))


def _marks_that_fit(text: str) -> list[str]:
    """List the decimal marks under which a tidy text is a number."""
    if not re.match(r"[+-]?[.,]?\d", text):
        return []
    marks = [mark for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items() if pattern.fullmatch(text)]
    leading_zero = re.match(r"[+-]?0\d*([.,])", text)  # in 0,123, the comma cannot separate thousands
    return [mark for mark in marks if not leading_zero or leading_zero[1] == mark]


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Find the decimal marks that these cells prove. 1,234 proves none: it may be a thousand or one."""
    texts = {part for cell in cells if isinstance(cell, str) for part in cell.split(LIST_SEPARATOR)}
    fits = (_marks_that_fit(_tidy(text.strip())) for text in texts if "," in text or "." in text)
    return {marks[0] for marks in fits if len(marks) == 1}


def read_number(cell: Any, decimal: str | None) -> float:
    """Read a number with either decimal mark. `decimal` decides only where the cell itself leaves it open."""
    if is_number(cell):
        return float(cell)
    plain = _PLAIN.fullmatch(cell) if isinstance(cell, str) else None
    if plain and (len(plain["decimals"] or "") != 3 or plain["mark"] == decimal):
        return float(cell.replace(",", "."))
    text = _tidy(cell) if isinstance(cell, str) else ""
    if (text.isascii() and text.isdigit()) or text.lstrip("+-") in ("inf", "infinity"):
        return float(text)
    marks = _marks_that_fit(text)
    if not marks:
        raise CellError("is not a number. Write digits only, without a unit")
    mark = decimal if _AMBIGUOUS.fullmatch(text) else marks[0]
    if mark is None:
        raise AmbiguousNumberError(
            f"may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Leave out thousands separators, "
            "add a trailing 0 to a decimal, or state the decimal mark "
            '(decimal = "," or "."; in a study, under [files] in study.toml)'
        )
    thousands = "," if mark == "." else "."
    return float(text.replace(thousands, "").replace(",", "."))


def read_numbers(cell: Any, decimal: str | None) -> float | list[float]:
    """Read a number, or one per period with | between them."""
    if isinstance(cell, str) and LIST_SEPARATOR in cell:
        return [read_number(part.strip(), decimal) for part in cell.split(LIST_SEPARATOR) if part.strip()]
    return read_number(cell, decimal)


def read_flag(cell: Any, decimal: str | None = None) -> bool:
    meant = flag_in_words(cell)
    if meant is None:
        raise CellError("is neither true nor false. Write one of those")
    return meant


def read_text(cell: Any, decimal: str | None = None) -> str:
    """Read a cell as text, without the marks that `written` adds."""
    if not isinstance(cell, str):
        return label(cell)
    if cell.startswith(_ESCAPED):
        with contextlib.suppress(ValueError):
            return json.loads(cell[1:])
    return cell.removeprefix(TEXT_MARK)


def read_name(cell: Any, decimal: str | None = None) -> str:
    """Read text as it stands, but 7.0 as the 7 that a spreadsheet made it from."""
    whole = _WHOLE_ID.fullmatch(cell) if isinstance(cell, str) else None
    return whole[1] if whole else read_text(cell)


def read_id(cell: Any, decimal: str | None) -> Any:
    """Read an id: 7, 7.0 and "7" are the number 7, and (0, 1) is a tuple. The rest is text, and 1.10 is not 1.1."""
    if isinstance(cell, str) and _ENDS_IN_ZERO.fullmatch(cell):
        return cell
    return _read_value(cell, decimal)


def _read_value(cell: Any, decimal: str | None) -> Any:
    """Read a cell as a whole number, a number, a tuple or text: the first of those that it is."""
    if is_number(cell):
        return int(cell) if float(cell).is_integer() else cell
    if not isinstance(cell, str):
        return str(cell)
    if cell.startswith(TEXT_MARK):
        return read_text(cell)
    if whole := _WHOLE_ID.fullmatch(cell):
        return int(whole[1])
    if cell.startswith("(") and len(cell) < _LONGEST_TUPLE:
        return _tuple_or_text(cell)
    if _is_number_with_a_mark(cell):
        return _read_value(read_number(cell, decimal), decimal)
    return cell


def _tuple_or_text(text: str) -> Any:
    try:
        value = ast.literal_eval(text)
        hash(value)  # an id must be able to be a key
    except (ValueError, SyntaxError, TypeError):
        return text
    return value if isinstance(value, tuple) else text


def _is_number_with_a_mark(text: str) -> bool:
    if "." not in text and "," not in text:
        return False
    tidy = _tidy(text)
    return len(_marks_that_fit(tidy)) == (2 if _AMBIGUOUS.fullmatch(tidy) else 1)


def read_any(cell: Any, decimal: str | None) -> Any:
    """Read a cell of a column that pp_cpts only carries along. What is no number, tuple or flag stays text."""
    if isinstance(cell, bool):
        return cell
    if isinstance(cell, str) and cell.lower() in ("true", "false"):
        return read_flag(cell)
    with contextlib.suppress(CellError):
        if isinstance(cell, str) and _EXPONENT_OR_INFINITE.fullmatch(cell):
            return read_number(cell, decimal)
        return _read_value(cell, decimal)
    return cell


def is_writable(value: Any) -> bool:
    """Tell whether a value reads back from a cell as itself."""
    if isinstance(value, tuple):
        return all(map(is_writable, value))
    return is_blank(value) or isinstance(value, (str, bool, np.bool_)) or is_number(value)


def written(value: Any, *, keep_type: bool = False) -> Any:
    """Turn a value into a number, or into text that is safe in a spreadsheet.

    With `keep_type`, text that would read back as something else is marked too.
    """
    if type(value) in (int, float) and value == value:  # most cells; NaN differs from itself
        return value
    value = value.item() if isinstance(value, np.generic) else value
    if keep_type and isinstance(value, str) and not _survives_a_file(value):
        return TEXT_MARK + json.dumps(value)
    if is_blank(value):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if is_number(value):
        return value
    if isinstance(value, tuple):
        return repr(_plain_tuple(value))
    if isinstance(value, (list, np.ndarray)):
        ending = LIST_SEPARATOR if len(value) == 1 else ""  # so that it stays a list
        return LIST_SEPARATOR.join(repr(float(part)) for part in value) + ending
    text = str(value)
    is_unsafe = text.lstrip(" ").startswith((*_FORMULA_STARTS, TEXT_MARK))
    return TEXT_MARK + text if is_unsafe or (keep_type and _would_be_misread(text)) else text


def _would_be_misread(text: str) -> bool:
    return read_any(text, ".") != text or text.startswith("#") or bool(_AMBIGUOUS.fullmatch(text))


def _survives_a_file(text: str) -> bool:
    is_clean = text.isprintable() and unicodedata.is_normalized("NFC", text) and not _XLSX_ESCAPE.search(text)
    return is_clean and text != "" and text == text.strip()


def _plain_tuple(value: Any) -> Any:
    """Replace numpy's scalars by Python's, whose repr reads back."""
    if isinstance(value, tuple):
        return tuple(map(_plain_tuple, value))
    return value.item() if isinstance(value, np.generic) else value
