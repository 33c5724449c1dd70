"""What every report is made of: cards with the findings, a map, charts and tables, in one file that works offline."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

import pp_cpts
from pp_cpts.core.checks import is_blank, is_number
from pp_cpts.core.findings import Status
from pp_cpts.report.marks import Mark, NewLine
from pp_cpts.report.words import money, quantity

MOST_ROWS = 672  # a week of quarter hours
_MOST_COLUMNS = 7  # that fit onto paper beside the rows' names
_MOST_CELLS = 20_000  # of one wide table
# A note's list of broken limits would only repeat the cards and the table.
_LIST_OF_LIMITS = re.compile(r"(\. The smallest violation found is)?:\n(- .*\n)+(?=The net|Raise)")
# What a message says to a programmer, and a page to its reader.
_REWORDED = {
    " See result.violations.": "",
    "cost_bound": "lower bound on the cost",
    "a station's max_draw_mw": "a station's limit on its draw",
    **{status.value: status.value.replace("_", " ") for status in Status},
}

Tone = Literal["good", "bad", "plain"]
Form = Callable[[float, float], str]  # writes a number, given the largest of its column


class Card(NamedTuple):
    """One finding, whose title is its verdict."""

    title: str
    tone: Tone
    paragraphs: list[str]


class PageTable(NamedTuple):
    """A table as text. One with neither rows nor a note is left off the page."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str
    is_open: bool


@dataclass(frozen=True)
class Section:
    """What one subject adds to each part of a page."""

    cards: list[Card] = field(default_factory=list)
    charts: dict[str, go.Figure] = field(default_factory=dict)  # by title
    tables: list[PageTable] = field(default_factory=list)
    marks: list[Mark | NewLine] = field(default_factory=list)

    @classmethod
    def joined(cls, *sections: Section) -> Section:
        """Join sections in their order. A mark that several of them make is kept once."""
        marks: dict[Mark | NewLine, Mark | NewLine] = {}
        for section in sections:
            for mark in section.marks:
                marks.setdefault(replace(mark, shows_label=True), mark)
        return cls(
            cards=[card for section in sections for card in section.cards],
            charts={title: chart for section in sections for title, chart in section.charts.items()},
            tables=[table for section in sections for table in section.tables],
            marks=list(marks.values()),
        )


def decimals(count: int) -> Form:
    return lambda value, _largest: f"{value:z,.{count}f}"


def page_table(
    title: str, frame: pd.DataFrame, forms: Form | Mapping[str, Form] = quantity, *, is_open: bool = False
) -> PageTable:
    """Write a frame as text. `forms` is for all columns, or by column; the others get three significant digits."""
    shown = frame.head(MOST_ROWS)
    columns = [[str(name) for name in shown.index]]
    for name, values in shown.items():
        form = forms.get(str(name), quantity) if isinstance(forms, Mapping) else forms
        columns.append(_cells(values.tolist(), form))
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    note = f"The result holds {len(frame):,} rows in all." if len(frame) > len(shown) else ""
    return PageTable(title, header, [list(row) for row in zip(*columns)], note, is_open)


def money_table(title: str, frame: pd.DataFrame, *, is_open: bool = False) -> PageTable:
    """Write a frame of money, with the same digits in all its columns."""
    largest = np.fmax.reduce(frame.abs().to_numpy(float), axis=None, initial=0)
    return page_table(title, frame, lambda amount, _: money(amount, largest), is_open=is_open)


def wide_tables(title: str, frame: pd.DataFrame, forms: Form = quantity, *, is_open: bool = False) -> list[PageTable]:
    """Split a frame with a column for each station or operator into tables that fit the width of paper."""
    firsts = range(0, frame.shape[1], _MOST_COLUMNS)
    n_tables = max(_MOST_CELLS // (_MOST_COLUMNS * max(len(frame), 1)), 1)
    tables = []
    for number, first in enumerate(firsts[:n_tables], start=1):
        part = f" ({number} of {len(firsts)})" if len(firsts) > 1 else ""
        tables.append(page_table(title + part, frame.iloc[:, first : first + _MOST_COLUMNS], forms, is_open=is_open))
    if len(firsts) > n_tables:
        tables[-1] = tables[-1]._replace(note=f"The result holds {frame.shape[1]:,} columns in all.")
    return tables


def _cells(values: list[Any], form: Form) -> list[str]:
    def is_decimal(value: Any) -> bool:
        return is_number(value) and not isinstance(value, (int, np.integer))

    largest = max((abs(value) for value in values if is_decimal(value) and np.isfinite(value)), default=0.0)
    cells = []
    for value in values:
        if is_blank(value):
            cells.append("")
        else:
            cells.append(form(value, largest) if is_decimal(value) else str(value))
    return cells


def render_page(
    content: Section,
    atlas: dict[str, Any],
    *,
    title: str,
    scope: str,
    messages: Iterable[str],
    template: str = "page.html",
    **values: Any,
) -> bytes:
    """Fill a template. The cards on what fails come first, and `values` are for a template that extends the page."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(template).render(
        version=pp_cpts.__version__,
        title=title,
        scope=scope,
        cards=sorted(content.cards, key=lambda card: card.tone != "bad"),
        notes=[_as_note(message) for message in messages],
        chart_titles=list(content.charts),
        tables=[table for table in content.tables if table.rows or table.note],
        data={"map": atlas, "charts": [json.loads(chart.to_json()) for chart in content.charts.values()]},
        plotly=Markup(get_plotlyjs()),
        **values,
    )
    return page.encode()


def _as_note(message: str) -> str:
    note = _LIST_OF_LIMITS.sub(". ", message)
    for phrase, rewording in _REWORDED.items():
        note = note.replace(phrase, rewording)
    return note
