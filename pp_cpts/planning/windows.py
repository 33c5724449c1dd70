"""The sheets that a DSO may publish: a standard level, with a low and a high window of whole hours on every day."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import Faults
from pp_cpts.model.tariffs.charges import EnergyCharge
from pp_cpts.model.tariffs.sheet import Tariff

_GRADES = 9  # from the strongest ratio at 0 to the mildest
_MILDEST_HIGH = 0.1  # of the way from 1 to the highest ratio
_COARSE_H = 4


class Windows(NamedTuple):
    """A window of no hours is absent."""

    low_start: int = 0
    low_hours: int = 0
    high_start: int = 0
    high_hours: int = 0
    low_grade: int = 0
    high_grade: int = 0


@dataclass(frozen=True)
class SheetRules:
    levels: int
    highest_ratio: float
    lowest_ratio: float
    min_hours: float
    max_low_ratio: float

    def __post_init__(self) -> None:
        faults = Faults()
        for name, allowed in (
            ("levels", checks.Range("1, 2 or 3", 1, 3, True, True, whole=True)),
            ("highest_ratio", checks.Range("a finite number above 1", 1)),
            ("lowest_ratio", checks.Range("a share from 0 to below 1", 0, 1, low_allowed=True)),
            ("max_low_ratio", checks.Range("a share from 0 to below 1", 0, 1, low_allowed=True)),
            (
                "min_hours",
                checks.Range("above 0, and so small that each level fits into a day", 0, self._longest_h, False, True),
            ),
        ):
            with faults.gather():
                checks.number(getattr(self, name), name, allowed)
        faults.raise_any()

    @property
    def _longest_h(self) -> int:
        return 12 if self.levels == 2 else 8 if self.levels == 3 else 24

    def allows(self, own: Windows) -> bool:
        """Each stretch at one level lasts at least `min_hours`, and the standard level is among them."""
        if min(own) < 0 or max(own.low_grade, own.high_grade) > _GRADES or own.low_hours + own.high_hours >= 24:
            return False
        gaps = [24 - own.low_hours - own.high_hours]
        if own.low_hours and own.high_hours:
            gaps = [
                (own.high_start - own.low_start) % 24 - own.low_hours,
                (own.low_start - own.high_start) % 24 - own.high_hours,
            ]
        lengths = [own.low_hours, own.high_hours, *gaps]
        n_levels = 1 + bool(own.low_hours) + bool(own.high_hours)
        return n_levels == self.levels and all(hours == 0 or hours >= self.min_hours for hours in lengths)

    def _ratios(self, own: Windows) -> tuple[float, float]:
        low = self.lowest_ratio + own.low_grade / _GRADES * max(self.max_low_ratio - self.lowest_ratio, 0)
        return low, 1 + (self.highest_ratio - 1) * (1 - own.high_grade / _GRADES * (1 - _MILDEST_HIGH))

    def by_hour(self, own: Windows) -> Floats:
        """Each hour's share of the standard level."""
        ratios, (low, high) = np.ones(24), self._ratios(own)
        ratios[(own.low_start + np.arange(own.low_hours)) % 24] = low
        ratios[(own.high_start + np.arange(own.high_hours)) % 24] = high
        return ratios

    def sheet(self, own: Windows, standard: float, today: Tariff) -> Tariff:
        """With today's other charges. Rates have four digits, and are rounded so that they keep their ratios."""
        digits = 3 - math.floor(math.log10(standard))
        unit, standard, (low, high) = 10.0**-digits, round(standard, digits), self._ratios(own)
        rounded = math.floor if own.low_grade == _GRADES and self.max_low_ratio > self.lowest_ratio else math.ceil
        charges = [EnergyCharge(standard)]
        for count, first, hours in (
            (rounded(round(low * standard / unit, 6)), own.low_start, own.low_hours),
            (math.floor(round(high * standard / unit, 6)), own.high_start, own.high_hours),
        ):
            if hours:
                window = f"{first:02}:00", f"{(first + hours - 1) % 24 + 1:02}:00"
                charges.append(EnergyCharge(round(count * unit, digits), hours=window))
        return replace(today, energy=charges, name="")

    def starts(self, peak_hour: int) -> list[Windows]:
        """All windows on a coarse grid. And short high ones over the peak, with a short low one or the longest."""
        shortest = math.ceil(self.min_hours)
        coarse = list(itertools.product(range(0, 24, _COARSE_H), range(0, 24, _COARSE_H)))
        found = [Windows(*low, *high) for low in coarse for high in coarse]
        for hours in range(shortest, shortest + 3):
            for first in range(peak_hour - hours + 1, peak_hour + 1):
                longest, after = 24 - hours - shortest, first + hours
                lows = [(0, 0), (after, longest), (after + shortest, longest), (after + 8, shortest)]
                grades = itertools.product((0, _GRADES), (0, _GRADES // 2, _GRADES))
                found += [Windows(*low, first, hours, *own) for own in grades for low in lows]
        return [own for own in dict.fromkeys(map(_normal, found)) if self.allows(own)]

    def neighbours(self, own: Windows, step: int) -> Iterator[Windows]:
        """One edge moves, or one window, or the two edges that face each other, or both windows; or a ratio."""
        moves = [(1, -1, 0, 0), (0, 1, 0, 0), (0, 0, 1, -1), (0, 0, 0, 1), (1, 0, 0, 0), (0, 0, 1, 0)]
        moves += [(0, 1, 1, -1), (1, -1, 0, 1), (1, 0, 1, 0)]
        changes = [(*move, 0, 0) for move in moves] + [(0, 0, 0, 0, 3, 0), (0, 0, 0, 0, 0, 1)]
        return self._allowed(
            own, (np.add(own, sign * np.array(change)) for sign in (step, -step) for change in changes)
        )

    def alternatives(self, own: Windows) -> Iterator[Windows]:
        """With one window anywhere else, or the ratios traded; or another low window, and a high level to match."""
        others: list[Any] = [
            own._replace(**{name: first}) for name in ("low_start", "high_start") for first in range(24)
        ]
        grades = itertools.product(range(0, _GRADES + 1, 3), range(own.high_grade - 2, own.high_grade + 3))
        lows = itertools.product(range(0, 24, _COARSE_H), (math.ceil(self.min_hours), *range(_COARSE_H, 20, _COARSE_H)))
        others += [(*own[:4], *pair) for pair in grades]
        others += [(*low, *own[2:5], own.high_grade - stronger) for low in lows for stronger in (0, 2)]
        return self._allowed(own, others)

    def _allowed(self, own: Windows, others: Iterable[Any]) -> Iterator[Windows]:
        for values in others:
            other = _normal(Windows(*map(int, values[:4]), *(int(np.clip(grade, 0, _GRADES)) for grade in values[4:])))
            if other != own and self.allows(other):
                yield other


def _normal(own: Windows) -> Windows:
    low = (own.low_start % 24, own.low_grade) if own.low_hours else (0, 0)
    high = (own.high_start % 24, own.high_grade) if own.high_hours else (0, 0)
    return Windows(low[0], own.low_hours, high[0], own.high_hours, low[1], high[1])
