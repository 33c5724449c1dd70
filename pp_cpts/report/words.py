"""Numbers, times, keys and names as a reader should see them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from pp_cpts.core.clock.horizon import Horizon

_SIGNIFICANT_DIGITS = 3
_MOST_DECIMALS = 6
_WHOLE_MONEY_FROM = 100
_SMALLEST_SHARE = 0.001  # that one decimal of a percentage can show
_UNITS = {"mwh": "MWh", "mw": "MW", "kwh": "kWh", "kw": "kW", "pu": "pu", "h": "h", "min": "min", "s": "s", "km": "km"}
_UNITS |= {"percent": "%"}
_ABBREVIATIONS = {"dso": "DSO", "lv": "LV", "mv": "MV", "hv": "HV", "pv": "PV", "cvar": "CVaR"}
_ABBREVIATIONS |= {"min": "lowest", "max": "highest"}
_WORD = re.compile(r"[^\s_-]+[\s_-]*|[\s_-]+")  # with the separators that follow it


def money(amount: float, largest: float | None = None) -> str:
    """Write money with cents only if it is little. The `largest` amount of a column gives all of it the same digits."""
    is_large = abs(amount if largest is None else largest) >= _WHOLE_MONEY_FROM
    return f"{amount:z,.0f}" if is_large else f"{amount:z,.2f}"


def quantity(value: float, largest: float | None = None) -> str:
    """Write a value with three significant digits, or with the decimals that this gives the `largest` of its column."""
    size = abs(value if largest is None else largest)
    if not math.isfinite(size) or size < 10**-_MOST_DECIMALS:
        return f"{value:z,.0f}"
    decimals = _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(size))
    return f"{value:z,.{min(max(decimals, 0), _MOST_DECIMALS)}f}"


def percentage(share: float) -> str:
    """Write a share in percent, so that a small one does not read as none."""
    return f"under {_SMALLEST_SHARE:.1%}" if 0 < share < _SMALLEST_SHARE else f"{share:.1%}"


def key_in_words(key: Any) -> str:
    """Turn a key into a heading, such as "peak_import_mw" into "peak import, MW"."""
    *words, last = str(key).split("_")
    has_unit = bool(words) and last in _UNITS
    if not has_unit:
        words.append(last)
    text = " ".join(_ABBREVIATIONS.get(word, word) for word in words)
    if not has_unit:
        return text
    return f"{text} {_UNITS[last]}" if words[-1] == "per" else f"{text}, {_UNITS[last]}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def moment(horizon: Horizon, period: int) -> str:
    """Name a period by its number, its time of day, or its date and time: whichever the horizon calls for."""
    if horizon.clock.start is None:
        return f"period {period}"
    time = horizon.time
    is_one_date = time[0].date() == time[-1].date()
    return f"{time[period]:%H:%M}" if is_one_date else f"{time[period]:%H:%M on %a %d %b %Y}"


def with_preposition(when: str) -> str:
    """Put "in" before periods, and "at" before times."""
    return f"in {when}" if when.startswith("period") else f"at {when}"


def shortened(name: Any, width: int) -> str:
    """Cut a long name in the middle, since names often differ only at their end."""
    text = str(name)
    n_last = width // 3
    return text if len(text) <= width else f"{text[: width - 1 - n_last]}…{text[-n_last:]}"


def distinct_labels(names: Iterable[Any], width: int) -> dict[Any, str]:
    """Shorten names to about `width` letters, so that they can still be told apart.

    A long name first loses the words that it shares with most others. Names that would then read alike stay whole.
    """
    words_by_name = {name: _WORD.findall(str(name)) for name in names}
    n_names_with = Counter(word for words in words_by_name.values() for word in {_bare(word) for word in words})
    labels = {name: _without_shared_words(words, n_names_with, width) for name, words in words_by_name.items()}
    n_uses = Counter(labels.values())
    return {name: label if n_uses[label] == 1 else str(name) for name, label in labels.items()}


def _bare(word: str) -> str:
    return word.rstrip(" _-")


def _without_shared_words(words: list[str], n_names_with: Counter[str], width: int) -> str:
    counts = [n_names_with[_bare(word)] for word in words]
    kept = list(words)
    text = "".join(kept)
    for position in sorted(range(len(words)), key=lambda position: -counts[position]):
        if len(text) <= width or counts[position] == min(counts):
            break
        kept[position] = "…"
        text = re.sub("…+", "…", "".join(kept))
    return shortened(text, width)
