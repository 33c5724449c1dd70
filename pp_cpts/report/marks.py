"""What a map can point out, on a page and in a plot alike: marks on the net's elements, and lines that it lacks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd

from pp_cpts.grid.limits.words import element_name

_LABELLED_FAILURES = 3
_MOST_FAILURES = 400


class MarkStyle(NamedTuple):
    """The look of one kind of mark, and its entry in the legend."""

    name: str
    colour: str
    shape: Literal["circle", "square", "diamond"] = "circle"
    size_px: int = 22  # kinds that may meet on one element need different sizes


@dataclass(frozen=True)
class Mark:
    """A mark on a bus, line, trafo, trafo3w, switch or evcs, or on any element that has a bus."""

    element: str
    index: int
    label: str
    style: MarkStyle
    shows_label: bool = True  # if not, a page tells it on hover


@dataclass(frozen=True)
class NewLine:
    """A line between two buses, which the net does not have."""

    from_bus: int
    to_bus: int
    label: str
    style: MarkStyle
    shows_label: bool = True


Marks = Iterable[Mark | NewLine]

FAILING = MarkStyle("fails or is at risk", "#d01515")
CURTAILED = MarkStyle("curtailed", "#a86b00", "diamond", 30)
UNSUPPLIED = MarkStyle("unsupplied", "#6a1b9a", "square", 12)


def failure_marks(limits: pd.DataFrame, style: MarkStyle = FAILING) -> list[Mark]:
    """Mark each element in a table of broken limits once. The first few show their labels."""
    rows = limits[limits["element"] != "net"].drop_duplicates(["element", "index"]).head(_MOST_FAILURES)
    return [
        Mark(row["element"], row["index"], element_name(row), style, shows_label=rank < _LABELLED_FAILURES)
        for rank, row in enumerate(rows.to_dict("records"))
    ]
