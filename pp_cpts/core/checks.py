"""Checks of single values and of table columns, with messages that name the remedy.

A check returns the value in its plain type, or raises an `InputError`. Its argument `what` names the value in the
message, as the user knows it.
"""

from __future__ import annotations

import difflib
import math
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_cpts.core.errors import Faults, InputError, warn

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

FORMAT_VERSION = 7
MOST_FAULTY_ROWS = 100  # of one column, that an error names
_LEAST_SIMILARITY = 0.65  # of a misspelt word to the one that is suggested for it
_STEP_TOLERANCE = 1.001  # a step of an index that is longer than the shortest by this factor is a gap
# Spreadsheets write true and false in the user's language.
_TRUE = {"true", "yes", "y", "1", "wahr", "ja", "vrai", "oui", "verdadero", "vero", "waar"}
_FALSE = {"false", "no", "n", "0", "falsch", "nein", "faux", "non", "falso", "onwaar"}


class Range(NamedTuple):
    """The values that a number may take, and how to say so."""

    words: str
    low: float = -math.inf
    high: float = math.inf
    low_allowed: bool = False
    high_allowed: bool = False
    whole: bool = False

    def holds(self, values: Any) -> Any:
        """Tell whether a number, or each number of an array, is in the range. NaN never is."""
        is_above_low = values >= self.low if self.low_allowed else values > self.low
        is_below_high = values <= self.high if self.high_allowed else values < self.high
        if self.whole:
            return is_above_low & is_below_high & (np.floor(values) == values)
        return is_above_low & is_below_high


FINITE = Range("a finite number")
NON_NEGATIVE = Range("a finite number of 0 or more", 0, low_allowed=True)
POSITIVE = Range("a finite number above 0", 0)
POSITIVE_OR_INFINITE = Range("a number above 0", 0, high_allowed=True)
NON_NEGATIVE_OR_INFINITE = Range("a number of 0 or more", 0, low_allowed=True, high_allowed=True)
COUNT = Range("a whole number of 1 or more", 1, low_allowed=True, whole=True)
SHARE = Range("a number from 0 to 1", 0, 1, low_allowed=True, high_allowed=True)
POSITIVE_SHARE = Range("a number above 0 and at most 1", 0, 1, high_allowed=True)


def shown(value: Any) -> str:
    """Write a value as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def is_number(value: Any) -> bool:
    """Tell whether a value is a real number. True and False are none."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_boolean(value: Any) -> bool:
    return isinstance(value, (bool, np.bool_))


def is_mask(value: Any) -> bool:
    """Tell whether a value is True or False, or a list, array or Series that holds one of them."""
    if isinstance(value, (np.ndarray, pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray)):
        cells = np.asarray(value)
        return cells.dtype == bool or (cells.dtype == object and any(map(is_boolean, cells.flat)))
    if isinstance(value, (list, tuple, set)):
        return any(map(is_boolean, value))
    return is_boolean(value)


def refuse_mask(value: Any, what: str, table: str) -> None:
    """Refuse True and False as indices of a table such as "net.bus", since Python would take them for 1 and 0."""
    if is_boolean(value):
        raise InputError(f"{what} is {shown(value)}, which is no index. Give an index from {table}.")
    if is_mask(value):
        raise InputError(
            f"{what} holds True or False where indices belong. To select by a mask, give {table}.index[mask]."
        )


def is_blank(value: Any) -> bool:
    """Tell whether a value is what an empty cell becomes: None, NaN, NA or white space."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or value is pd.NA or (is_number(value) and math.isnan(value))


def number(value: Any, what: str, allowed: Range = FINITE) -> float:
    if not is_number(value) or not allowed.holds(value):
        raise InputError(f"{what} is {shown(value)}. Give {allowed.words}.")
    return float(value)


def whole_number(value: Any, what: str, low: int = 0) -> int:
    if not is_number(value) or not float(value).is_integer() or value < low:
        raise InputError(f"{what} is {shown(value)}. Give a whole number of {low} or more.")
    return int(value)


def flag(value: Any, what: str) -> bool:
    if not is_boolean(value):
        raise InputError(f"{what} is {shown(value)}. Give True or False.")
    return bool(value)


def period_of(value: Any, n_periods: int) -> int:
    """Check that a value is one of a result's periods."""
    if whole_number(value, "period") >= n_periods:
        raise InputError(f"period is {value}, but the result has the periods 0 to {n_periods - 1}.")
    return int(value)


def series(values: Any, what: str, allowed: Range = FINITE) -> Floats:
    """Check a list of one number per period."""
    if isinstance(values, (str, dict, set, pd.DataFrame)) or not isinstance(values, Iterable):
        raise InputError(f"{what} is {shown(values)}. Give a list with one number per period.")
    values = in_period_order(values, what) if isinstance(values, pd.Series) else values
    checked = [number(value, f"{what} in period {period}", allowed) for period, value in enumerate(values)]
    if not checked:
        raise InputError(f"{what} is empty. Give one number per period.")
    return np.array(checked)


def in_period_order(values: Any, what: str) -> Any:
    """Sort a Series or DataFrame by its index if that holds numbers, and warn of repeats or gaps among them."""
    index = values.index
    if index.inferred_type not in ("integer", "floating", "mixed-integer-float") or len(index) < 2:
        return values
    if index.has_duplicates:
        warn(f"{what} repeats the period {shown(index[index.duplicated()][0])} in its index, so it is taken in order.")
        return values
    periods = np.sort(index.to_numpy(float))
    steps = np.diff(periods)
    if not np.allclose(steps, steps.min()):
        before_gap = periods[(steps > _STEP_TOLERANCE * steps.min()).argmax()]
        missing = before_gap + steps.min()
        warn(f"{what} has a gap in its index at {missing:g}, so its later values move up to earlier periods.")
    return values.sort_index()


def column(table: pd.DataFrame, name: str, where: str, allowed: Range = FINITE, default: Any = None) -> Floats:
    """Read a table's column as floats. Blank cells, or a missing column, take the default if there is one."""
    if name not in table:
        if default is None and len(table):
            raise InputError(f"{where} has no column {name!r}.{likely(name, table.columns)} Add it.")
        return np.full(len(table), np.nan if default is None else default, dtype=float)
    cells = table[name]
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    is_wrong = ~allowed.holds(values)
    if default is not None:
        is_empty = cells.isna().to_numpy()
        values = np.where(is_empty, default, values)
        is_wrong &= ~is_empty
    if is_wrong.any():
        wrong_cells = cells[is_wrong].iloc[:MOST_FAULTY_ROWS]
        remedy = f"Give {allowed.words}."
        faults = [f"{where}, row {row}: {name} is {shown(cell)}. {remedy}" for row, cell in wrong_cells.items()]
        raise InputError(*faults)
    return values


def flag_in_words(value: Any) -> bool | None:
    """Read a cell such as "yes", "FALSE" or 1.0 as a flag. Return None if it is neither true nor false."""
    word = re.sub(r"[.,]0+$", "", str(value).strip().lower())
    if word in _TRUE:
        return True
    if word in _FALSE:
        return False
    return None


def flags(table: pd.DataFrame, name: str, default: bool) -> Bools:
    """Read a column of true and false, also in words. A blank cell, or a missing column, means the default."""
    if name not in table:
        return np.full(len(table), default)
    if table[name].dtype == bool:
        return table[name].to_numpy(copy=True)
    meanings = []
    for row, cell in table[name].items():
        if is_blank(cell):
            meanings.append(default)
            continue
        meaning = flag_in_words(cell) if isinstance(cell, str) else bool(cell)
        if meaning is None:
            raise InputError(f"The net's column {name!r} is {shown(cell)} in row {shown(row)}. Give True or False.")
        meanings.append(meaning)
    return np.array(meanings, dtype=bool)


def ordered(low: Any, high: Any, names: tuple[str, str], where: str, rows: Sequence[Any]) -> None:
    """Refuse crossed bounds. The last axis of the bounds runs over the rows."""
    low, high = np.broadcast_arrays(np.atleast_2d(low), np.atleast_2d(high))
    faults = Faults()
    for position in np.flatnonzero((low > high).any(axis=0)):
        period = np.argmax(low[:, position] > high[:, position])
        faults.add(
            f"{where} {shown(rows[int(position)])}: {names[0]} ({low[period, position]:g}) is above "
            f"{names[1]} ({high[period, position]:g}). Lower the first or raise the second."
        )
    faults.raise_any()


def likely(word: Any, known: Iterable[Any]) -> str:
    """Return a sentence that suggests the nearest known word, with a space before it, or "" if none is near."""
    by_lower_case = {str(candidate).lower(): candidate for candidate in known}
    text = str(word).lower()
    nearest = difflib.get_close_matches(text, by_lower_case, n=1, cutoff=_LEAST_SIMILARITY)
    if not nearest and len(text) > 2:
        nearest = [name for name in by_lower_case if name.startswith(text)]
    return f" Did you mean {shown(by_lower_case[nearest[0]])}?" if nearest else ""


def choice(value: Any, what: str, known: Sequence[str]) -> str:
    """Check that a value is one of the known words."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{what} is {shown(value)}.{likely(value, known)} Choose from {listed(known, 20)}.")
    return value


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Write items for a message, and count those beyond the first few."""
    texts = [shown(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 link" or "2,500 links"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def label(value: Any) -> str:
    """Write an id as text, the same for 7, 7.0 and "7", and for a tuple and the list that JSON makes of it."""
    if isinstance(value, (tuple, list)):
        return "(" + ", ".join(label(part) for part in value) + ")"
    if is_number(value) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def loose_label(value: Any) -> str:
    """Write an id as it is left after a spreadsheet has taken it for a number: "007" becomes "7"."""
    text = label(value)
    if text.startswith("(") and text.endswith(")"):
        return "".join(text.replace("'", "").split())
    try:
        return str(int(text)) if text.isdigit() else label(float(text))
    except ValueError:
        return text


class Lookup:
    """An index of ids, which finds an id's position also when it has changed its type on a trip through a file."""

    def __init__(self, ids: Iterable[Hashable]) -> None:
        self._exact = {value: position for position, value in enumerate(ids)}
        self._by_spelling: dict[Callable[[Any], str], dict[str, int]] = {}

    def position(self, value: Any) -> int:
        """Return an id's position, or -1 if it is unknown or fits several."""
        # True and False equal 1 and 0, so they go by their spelling alone.
        if isinstance(value, Hashable) and not is_boolean(value) and value in self._exact:
            return self._exact[value]
        for spell in (label, loose_label):
            position = self._positions_by_text(spell).get(spell(value))
            if position is not None:
                return position
        return -1

    def _positions_by_text(self, spell: Callable[[Any], str]) -> dict[str, int]:
        """Index the ids by one way of writing them, on first use. Two ids that are written alike get -1."""
        if spell not in self._by_spelling:
            positions: dict[str, int] = {}
            for known, position in self._exact.items():
                text = spell(known)
                positions[text] = -1 if text in positions else position
            self._by_spelling[spell] = positions
        return self._by_spelling[spell]

    def positions(self, values: pd.Series) -> Ints:
        """Return the `position` of each id, and -1 for a blank."""
        codes, distinct = pd.factorize(values.map(label) if _holds_lists_or_booleans(values) else values)
        distinct_positions = [self.position(value) for value in distinct]
        return np.array([*distinct_positions, -1])[codes]  # a blank has the code -1, which picks the last entry


def _holds_lists_or_booleans(values: pd.Series) -> bool:
    """Tell whether `pd.factorize` would fail on the values, or merge True with 1."""
    return values.dtype == object and any(isinstance(value, (list, bool, np.bool_)) for value in values)


def check_version(version: Any, what: str) -> None:
    """Refuse a stored format that this release cannot read."""
    if not is_number(version) or version < 1:
        raise InputError(f"{what} has format_version {shown(version)}. Set it to {FORMAT_VERSION}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {shown(version)}, and this pp_cpts reads up to version "
            f"{FORMAT_VERSION}. Upgrade pp_cpts."
        )
