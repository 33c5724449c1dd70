"""Units of length and speed, as road files name them."""

from __future__ import annotations

from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

# The size of each unit, in metres and in km/h.
METRES = {"mile": 1609.344, "km": 1000.0, "meter": 1.0, "foot": 0.3048}
KMH = {"mph": 1.609344, "kph": 1.0}

_OTHER_SPELLINGS = {
    "mile": ("mi", "miles"),
    "km": ("kilometer", "kilometre", "kilometers", "kilometres"),
    "meter": ("m", "metre", "meters", "metres"),
    "foot": ("ft", "feet"),
    "kph": ("km/h", "kmh", "kmph", "km/hr"),
    "mph": ("mi/h",),
}
UNIT_BY_SPELLING = {spelling: unit for unit, others in _OTHER_SPELLINGS.items() for spelling in (unit, *others)}


class Measurement(NamedTuple):
    """A length or a speed as a file gives it."""

    number: float
    unit_size: float | None  # in metres or km/h; None for a bare number


def mean_measure(measures: Iterable[Measurement], usual_unit_size: float) -> float:
    """Return the mean in metres or km/h. Bare numbers are in the usual unit."""
    return fmean(measure.number * (measure.unit_size or usual_unit_size) for measure in measures)


def driving_min(length_m: float, speed_kmh: float) -> float:
    return length_m / 1000 / speed_kmh * 60
