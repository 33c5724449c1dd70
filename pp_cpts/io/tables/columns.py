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

_TOTAL = re.compile(
    r"(?i)((grand |sub)?totale?s?|(gesamt)?summe|sum|suma|somme|gesamt\w*|ergebnis|count|average|mean)\b"
)


def check_ranges(sheet: Sheet, table: pd.DataFrame, ranges: dict[str, checks.Range]) -> None:
    faults = Faults()
    for name, allowed in ranges.items():
        for number, value in table[name].dropna().items() if name in table else ():
            if not np.all(allowed.holds(np.asarray(value) if isinstance(value, list) else value)):
                faults.add(
                    f"{sheet.path}, row {number}, column {name}: {shown(value)} is not {allowed.words}. Correct it."
                )
    faults.raise_any()


def resolve_nodes(sheet: Sheet, table: pd.DataFrame, columns: Sequence[str], road: Road, home: str) -> pd.DataFrame:
    """The table with each id spelt as in the road."""
    nodes, lookup, faults, table = list(road), Lookup(road), Faults(), table.copy()
    for name in columns:
        given = table[name].notna().to_numpy()
        positions = lookup.positions(table[name])
        for number, node in table[name][given & (positions < 0)].iloc[:50].items():
            hint = checks.likely(node, nodes[:5000]) if isinstance(node, str) else ""
            faults.add(
                f"{sheet.path}, row {number}, column {name}: {shown(node)} is not a node in {home}.{hint} "
                "Correct it, or add the node."
            )
        table[name] = pd.Series([nodes[place] if place >= 0 else None for place in positions], table.index, object)
    faults.raise_any()
    return table


def without_totals(sheet: Sheet, nodes: pd.DataFrame, name: str, linked: pd.DataFrame) -> pd.DataFrame:
    """A table of nodes, less the sums that a spreadsheet added under it. No link leads to those."""
    is_total = nodes[name].map(lambda node: bool(_TOTAL.match(str(node)))).astype(bool)
    is_total &= ~nodes[name].isin(linked.to_numpy().ravel()) & is_total[::-1].cummin()[::-1]
    for number, node in nodes[name][is_total].items():
        warn(f"{sheet.path}, row {number}: {shown(node)} looks like a total and has no link, so it is left out.")
    return nodes[~is_total]
