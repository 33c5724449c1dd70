"""The sheets that a DSO may publish: a standard level, with a low and a high window of whole hours on every day."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import Faults
from pp_cpts.model.tariffs.charges import EnergyCharge
from pp_cpts.model.tariffs.sheet import Tariff

_MILDEST_GRADE = 9  # a level's ratio to the standard one comes in grades, of which 0 is the strongest
_MILDEST_HIGH = 0.1  # of the way from 1 to the highest ratio
_COARSE_H = 4  # the spacing of the windows that are tried first
_RATE_DIGITS = 4
_LOW_RATIO = checks.Range("a share from 0 to below 1", 0, 1, low_allowed=True)


class Windows(NamedTuple):
    """The shape of a sheet: when its low and its high level hold, and how far they lie from the standard one.

    A window of no hours is absent.
    """

    low_start: int = 0
    low_hours: int = 0
    high_start: int = 0
    high_hours: int = 0
    low_grade: int = 0
    high_grade: int = 0

    def normalised(self) -> Windows:
        """Return the one way to write this shape: starts within the day, grades in range, and absent windows as 0."""
        return Windows(
            low_start=self.low_start % 24 if self.low_hours else 0,
            low_hours=self.low_hours,
            high_start=self.high_start % 24 if self.high_hours else 0,
            high_hours=self.high_hours,
            low_grade=min(max(self.low_grade, 0), _MILDEST_GRADE) if self.low_hours else 0,
            high_grade=min(max(self.high_grade, 0), _MILDEST_GRADE) if self.high_hours else 0,
        )


# The directions of the pattern search, as changes to a shape.
_MOVES = (
    Windows(low_start=1, low_hours=-1),  # one edge
    Windows(low_hours=1),
    Windows(high_start=1, high_hours=-1),
    Windows(high_hours=1),
    Windows(low_start=1),  # one window
    Windows(high_start=1),
    Windows(low_hours=1, high_start=1, high_hours=-1),  # two edges that face each other
    Windows(low_start=1, low_hours=-1, high_hours=1),
    Windows(low_start=1, high_start=1),  # both windows
    Windows(low_grade=3),  # one ratio
    Windows(high_grade=1),
)


@dataclass(frozen=True)
class SheetRules:
    """What a regulator allows of a time-of-use sheet. The fields are the arguments of `design_tariff`."""

    levels: int
    highest_ratio: float
    lowest_ratio: float
    min_hours: float
    max_low_ratio: float

    def __post_init__(self) -> None:
        longest_h = 24 // self.levels if self.levels in (2, 3) else 24
        ranges = {
            "levels": checks.Range("1, 2 or 3", 1, 3, True, True, whole=True),
            "highest_ratio": checks.Range("a finite number above 1", 1),
            "lowest_ratio": _LOW_RATIO,
            "max_low_ratio": _LOW_RATIO,
            "min_hours": checks.Range(
                "above 0, and so small that each level fits into a day", 0, longest_h, False, True
            ),
        }
        faults = Faults()
        for name, allowed in ranges.items():
            with faults.gather():
                checks.number(getattr(self, name), name, allowed)
        faults.raise_any()

    def allows(self, windows: Windows) -> bool:
        """Tell whether a shape has all its levels, the standard one among them, and no stretch below `min_hours`."""
        standard_hours = 24 - windows.low_hours - windows.high_hours
        if min(windows) < 0 or standard_hours <= 0:
            return False
        gaps_h = [standard_hours]
        if windows.low_hours and windows.high_hours:
            gaps_h = [
                (windows.high_start - windows.low_start) % 24 - windows.low_hours,
                (windows.low_start - windows.high_start) % 24 - windows.high_hours,
            ]
        stretches_h = [windows.low_hours, windows.high_hours, *gaps_h]
        n_levels = 1 + bool(windows.low_hours) + bool(windows.high_hours)
        return n_levels == self.levels and all(hours == 0 or hours >= self.min_hours for hours in stretches_h)

    def ratio_by_hour(self, windows: Windows) -> Floats:
        """Give each hour's rate as a multiple of the standard level."""
        ratios = np.ones(24)
        ratios[(windows.low_start + np.arange(windows.low_hours)) % 24] = self._low_ratio(windows)
        ratios[(windows.high_start + np.arange(windows.high_hours)) % 24] = self._high_ratio(windows)
        return ratios

    def sheet(self, windows: Windows, standard_per_mwh: float, today: Tariff) -> Tariff:
        """Write out a sheet with today's other charges. Its rates are rounded so that their ratios stay allowed."""
        decimals = _RATE_DIGITS - 1 - math.floor(math.log10(standard_per_mwh))
        last_digit = 10.0**-decimals
        standard_per_mwh = round(standard_per_mwh, decimals)

        def charge(ratio: float, rounded: Callable[[float], int], start: int, hours: int) -> EnergyCharge:
            in_last_digits = round(ratio * standard_per_mwh / last_digit, 6)  # without the noise of floats
            end = (start + hours - 1) % 24 + 1
            per_mwh = round(rounded(in_last_digits) * last_digit, decimals)
            return EnergyCharge(per_mwh, hours=(f"{start:02}:00", f"{end:02}:00"))

        charges = [EnergyCharge(standard_per_mwh)]
        if windows.low_hours:
            is_at_most = windows.low_grade == _MILDEST_GRADE and self.max_low_ratio > self.lowest_ratio
            inwards = math.floor if is_at_most else math.ceil
            charges.append(charge(self._low_ratio(windows), inwards, windows.low_start, windows.low_hours))
        if windows.high_hours:
            charges.append(charge(self._high_ratio(windows), math.floor, windows.high_start, windows.high_hours))
        return replace(today, energy=charges, name="")

    def starts(self, peak_hour: int) -> list[Windows]:
        """List the shapes from which the search starts: all on a coarse grid, and some that aim at the peak."""
        coarse = list(itertools.product(range(0, 24, _COARSE_H), repeat=2))  # each a start and a length
        shapes = [Windows(*low, *high) for low in coarse for high in coarse]
        shapes += self._over_the_peak(peak_hour)
        distinct = dict.fromkeys(windows.normalised() for windows in shapes)
        return [windows for windows in distinct if self.allows(windows)]

    def neighbours(self, windows: Windows, step: int) -> Iterator[Windows]:
        """Yield the allowed shapes that lie one move away, of so many hours or grades."""
        moved = (
            Windows._make(value + length * change for value, change in zip(windows, move))
            for length in (step, -step)
            for move in _MOVES
        )
        return self._allowed_others(windows, moved)

    def alternatives(self, windows: Windows) -> Iterator[Windows]:
        """Yield the allowed shapes that lie a jump away, by which the search can leave a local optimum."""
        shifted = [windows._replace(low_start=hour) for hour in range(24)]
        shifted += [windows._replace(high_start=hour) for hour in range(24)]
        regraded = [
            windows._replace(low_grade=low_grade, high_grade=windows.high_grade + change)
            for low_grade in range(0, _MILDEST_GRADE + 1, 3)
            for change in range(-2, 3)
        ]
        # Another low window may need a stronger high level to match.
        with_other_low = [
            windows._replace(low_start=start, low_hours=hours, high_grade=windows.high_grade + change)
            for start in range(0, 24, _COARSE_H)
            for hours in (self._shortest_h, *range(_COARSE_H, 24 - _COARSE_H, _COARSE_H))
            for change in (0, -2)
        ]
        return self._allowed_others(windows, [*shifted, *regraded, *with_other_low])

    @property
    def _shortest_h(self) -> int:
        return math.ceil(self.min_hours)

    def _low_ratio(self, windows: Windows) -> float:
        span = max(self.max_low_ratio - self.lowest_ratio, 0)
        return self.lowest_ratio + windows.low_grade / _MILDEST_GRADE * span

    def _high_ratio(self, windows: Windows) -> float:
        strength = 1 - windows.high_grade / _MILDEST_GRADE * (1 - _MILDEST_HIGH)
        return 1 + (self.highest_ratio - 1) * strength

    def _over_the_peak(self, peak_hour: int) -> Iterator[Windows]:
        """Yield short high windows that cover the peak, each with no low window, the longest, or a short one."""
        shortest_h = self._shortest_h
        grades = list(itertools.product((0, _MILDEST_GRADE), (0, _MILDEST_GRADE // 2, _MILDEST_GRADE)))
        for high_hours in range(shortest_h, shortest_h + 3):
            longest_h = 24 - high_hours - shortest_h
            for high_start in range(peak_hour - high_hours + 1, peak_hour + 1):
                high_end = high_start + high_hours
                lows = [(0, 0), (high_end, longest_h), (high_end + shortest_h, longest_h), (high_end + 8, shortest_h)]
                for (low_grade, high_grade), (low_start, low_hours) in itertools.product(grades, lows):
                    yield Windows(low_start, low_hours, high_start, high_hours, low_grade, high_grade)

    def _allowed_others(self, windows: Windows, candidates: Iterable[Windows]) -> Iterator[Windows]:
        for candidate in map(Windows.normalised, candidates):
            if candidate != windows and self.allows(candidate):
                yield candidate


GERMAN_RULES = SheetRules(levels=3, highest_ratio=2, lowest_ratio=0.1, min_hours=2, max_low_ratio=0.4)
