"""Checks of a sheet's columns that name the file and the row."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Lookup, shown
from pp_cpts.core.errors import Faults, warn
from pp_cpts.io.tables.sheets import Sheet
from pp_cpts.model.road.links import Road

# The label of a row that sums up the others.
TOTAL = re.compile(
    r"(?i)((grand |sub)?totale?s?|(gesamt)?summe|sum|suma|somme|gesamt\w*|ergebnis|count|average|mean)\b"
)
_MOST_FAULTS = 50
_MOST_NODES_FOR_A_HINT = 5000  # comparing spellings is slow


def check_ranges(sheet: Sheet, table: pd.DataFrame, ranges: dict[str, checks.Range]) -> None:
    """Refuse the values that lie outside their column's range. A cell may hold a list of them."""
    faults = Faults()
    for name, allowed in ranges.items():
        if name not in table:
            continue
        for number, value in table[name].dropna().items():
            if not np.all(allowed.holds(np.asarray(value) if isinstance(value, list) else value)):
                faults.add(
                    f"{sheet.path}, row {number}, column {name}: {shown(value)} is not {allowed.words}. Correct it."
                )
    faults.raise_any()


def resolve_nodes(sheet: Sheet, table: pd.DataFrame, columns: Sequence[str], road: Road, home: str) -> pd.DataFrame:
    """Return the table with each node's id spelt as in the road. `home` names the file that defines the nodes."""
    nodes = list(road)
    lookup = Lookup(road)
    faults = Faults()
    table = table.copy()
    for name in columns:
        positions = lookup.positions(table[name])
        is_unknown = table[name].notna().to_numpy() & (positions < 0)
        for number, node in table[name][is_unknown].iloc[:_MOST_FAULTS].items():
            hint = checks.likely(node, nodes[:_MOST_NODES_FOR_A_HINT]) if isinstance(node, str) else ""
            faults.add(
                f"{sheet.path}, row {number}, column {name}: {shown(node)} is not a node in {home}.{hint} "
                "Correct it, or add the node."
            )
        table[name] = pd.Series([nodes[place] if place >= 0 else None for place in positions], table.index, object)
    faults.raise_any()
    return table


def without_totals(sheet: Sheet, nodes: pd.DataFrame, name: str, linked: pd.DataFrame) -> pd.DataFrame:
    """Drop the sums that a spreadsheet added under a table of nodes. They are known since no link leads to them."""
    has_label = nodes[name].map(lambda node: bool(TOTAL.match(str(node)))).astype(bool)
    is_at_the_end = has_label[::-1].cummin()[::-1]
    is_total = is_at_the_end & ~nodes[name].isin(linked.to_numpy().ravel())
    for number, node in nodes[name][is_total].items():
        warn(f"{sheet.path}, row {number}: {shown(node)} looks like a total and has no link, so it is left out.")
    return nodes[~is_total]
