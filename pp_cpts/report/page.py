"""What all reports share: the findings first, then charts, then tables, in one file that works offline."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

import pp_cpts
from pp_cpts.core.checks import is_blank, is_number

_MOST_ROWS = 672
_LISTED = re.compile(r"(\. The smallest violation found is)?:\n(- .*\n)+(?=The net)")


class Card(NamedTuple):
    title: str
    tone: str  # "good", "bad" or "plain"
    paragraphs: list[str]


class PageTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    n_hidden: int
    is_open: bool


def page_table(title: str, frame: pd.DataFrame | None, *, is_open: bool = False, digits: int = 2) -> PageTable:
    def text(value: Any) -> str:
        is_decimal = is_number(value) and not isinstance(value, (int, np.integer))
        return "" if is_blank(value) else f"{value:z,.{digits}f}" if is_decimal else str(value)

    frame = pd.DataFrame() if frame is None else frame
    rows = [[text(value) for value in row] for row in frame.head(_MOST_ROWS).itertuples(name=None)]
    return PageTable(
        title, [str(frame.index.name or ""), *map(str, frame.columns)], rows, len(frame) - len(rows), is_open
    )


def render_page(
    template: str,
    findings: Sequence[Card],
    charts: Mapping[str, go.Figure],
    tables: Sequence[PageTable],
    atlas: Any = None,
    **values: Any,
) -> bytes:
    """What fails comes first. `charts` go by their titles."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(template).render(
        version=pp_cpts.__version__,
        findings=sorted(findings, key=lambda finding: finding.tone != "bad"),
        # A list of broken limits in a note would only repeat the findings and the table.
        notes=[_LISTED.sub(". ", own).replace(" See result.violations.", "") for own in values["result"].messages],
        titles=list(charts),
        data={"map": atlas, "charts": [json.loads(figure.to_json()) for figure in charts.values()]},
        plotly=Markup(get_plotlyjs()),
        tables=[table for table in tables if table.rows],
        **values,
    )
    return page.encode()
