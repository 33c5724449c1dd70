"""Single cells: reading them as people type them, and writing them so that they read back the same."""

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
_ESCAPED = TEXT_MARK + '"'  # before JSON, for text that trimming or a spreadsheet would change
LIST_SEPARATOR = "|"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"-?\d+(?:([.,])(\d+))?", re.ASCII)  # most cells
_NUMBER = {
    mark: re.compile(rf"[+-]?(\d{{1,3}}(\{group}\d{{3}})+|\d*)(\{mark}\d*)?(e[+-]?\d+)?", re.ASCII)
    for mark, group in (".,", ",.")
}
_SPACED_DIGITS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(\D|$))")
_ENDS_IN_ZERO = re.compile(r"-?\d+[.,]([1-9]|\d{2,}[1-9]\d*|[1-9]\d{2,})0+(?<![.,]\d{3})", re.ASCII)
_WHOLE_ID = re.compile(r"(0|-?[1-9]\d*)([.,](0|00|0000+))?", re.ASCII)


class CellError(ValueError):
    """Completes the sentence that starts with the cell's place and content."""


def _tidy(text: str) -> str:
    return _SPACED_DIGITS.sub("", text.lower().replace("\u2212", "-").lstrip(TEXT_MARK))


def _marks_that_fit(text: str) -> list[str]:
    grouped_zero = re.match(r"[+-]?0\d*([.,])", text)
    return [
        mark
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text) and re.match(r"[+-]?[.,]?\d", text) and (not grouped_zero or grouped_zero[1] == mark)
    ]


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that these cells prove. 1,234 proves none: it may be a thousand or one."""
    texts = {part for cell in cells if isinstance(cell, str) for part in cell.split(LIST_SEPARATOR)}
    fits = (_marks_that_fit(_tidy(text.strip())) for text in texts if "," in text or "." in text)
    return {marks[0] for marks in fits if len(marks) == 1}


def read_number(cell: Any, decimal: str | None) -> float:
    if is_number(cell):
        return float(cell)
    if (
        isinstance(cell, str)
        and (plain := _PLAIN.fullmatch(cell))
        and (len(plain[2] or "") != 3 or plain[1] == decimal)
    ):
        return float(cell.replace(",", "."))
    text = _tidy(cell) if isinstance(cell, str) else ""
    if text.isascii() and text.isdigit() or text.lstrip("+-") in ("inf", "infinity"):
        return float(text)
    marks = _marks_that_fit(text)
    if not marks:
        raise CellError("is not a number. Write digits only, without a unit")
    if _AMBIGUOUS.fullmatch(text):
        if decimal is None:
            raise CellError(
                f"may mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Leave out thousands separators, "
                "add a trailing 0 to a decimal, or state the decimal mark "
                '(decimal = "," or "." under [files] in study.toml)'
            )
        marks = [decimal]
    return float(text.replace("," if marks[0] == "." else ".", "").replace(",", "."))


def read_numbers(cell: Any, decimal: str | None) -> float | list[float]:
    """A number, or one per period with | between them."""
    if isinstance(cell, str) and LIST_SEPARATOR in cell:
        return [read_number(part.strip(), decimal) for part in cell.split(LIST_SEPARATOR) if part.strip()]
    return read_number(cell, decimal)


def read_flag(cell: Any, decimal: str | None = None) -> bool:
    if (meant := flag_in_words(cell)) is None:
        raise CellError("is neither true nor false. Write one of those")
    return meant


def read_text(cell: Any, decimal: str | None = None) -> str:
    if not isinstance(cell, str):
        return label(cell)
    if cell.startswith(_ESCAPED):
        with contextlib.suppress(ValueError):
            return json.loads(cell[1:])
    return cell.removeprefix(TEXT_MARK)


def read_name(cell: Any, decimal: str | None = None) -> str:
    """Text as it stands, but 7.0 is the 7 that a spreadsheet made of it."""
    return whole[1] if isinstance(cell, str) and (whole := _WHOLE_ID.fullmatch(cell)) else read_text(cell)


def read_id(cell: Any, decimal: str | None) -> Any:
    """7, 7.0 and "7" are the number 7, and (0, 1) is a tuple. Anything else is text, and 1.10 is not 1.1."""
    return cell if isinstance(cell, str) and _ENDS_IN_ZERO.fullmatch(cell) else _read_value(cell, decimal)


def _read_value(cell: Any, decimal: str | None) -> Any:
    if not isinstance(cell, str):
        return int(cell) if is_number(cell) and float(cell).is_integer() else cell if is_number(cell) else str(cell)
    if cell.startswith(TEXT_MARK):
        return read_text(cell)
    if whole := _WHOLE_ID.fullmatch(cell):
        return int(whole[1])
    if cell.startswith("(") and len(cell) < 200:
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            if isinstance(value := ast.literal_eval(cell), tuple) and hash(value) is not None:
                return value
    elif re.search("[.,]", cell) and len(_marks_that_fit(tidy := _tidy(cell))) == (
        2 if _AMBIGUOUS.fullmatch(tidy) else 1
    ):
        return _read_value(read_number(cell, decimal), decimal)
    return cell


def read_any(cell: Any, decimal: str | None) -> Any:
    """A cell of a column that pp_cpts only carries along."""
    if isinstance(cell, bool):
        return cell
    if isinstance(cell, str) and cell.lower() in ("true", "false"):
        return read_flag(cell)
    with contextlib.suppress(CellError):
        if isinstance(cell, str) and re.fullmatch(r"-?(\d[\d.,]*e[+-]\d+|inf)", cell):
            return read_number(cell, decimal)
        return _read_value(cell, decimal)
    return cell


def is_writable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_writable, value))
    return is_blank(value) or isinstance(value, (str, bool, np.bool_)) or is_number(value)


def written(value: Any, *, keep_type: bool = False) -> Any:
    """A value as a number, or as text that is safe in a spreadsheet.

    With `keep_type`, text that would read back as something else is marked too.
    """
    if type(value) in (int, float) and value == value:  # most cells
        return value
    value = value.item() if isinstance(value, np.generic) else value
    if keep_type and isinstance(value, str) and not _survives(value):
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
        return LIST_SEPARATOR.join(repr(float(part)) for part in value) + (LIST_SEPARATOR if len(value) == 1 else "")
    text = str(value)
    misread = keep_type and (read_any(text, ".") != text or text.startswith("#") or bool(_AMBIGUOUS.fullmatch(text)))
    return TEXT_MARK + text if misread or text.lstrip(" ").startswith((*_FORMULA_STARTS, TEXT_MARK)) else text


def _survives(text: str) -> bool:
    is_clean = (
        text.isprintable() and unicodedata.is_normalized("NFC", text) and not re.search(r"_x[0-9A-Fa-f]{4}_", text)
    )
    return is_clean and text == text.strip() != ""


def _plain_tuple(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain_tuple, value))
    return value.item() if isinstance(value, np.generic) else value
