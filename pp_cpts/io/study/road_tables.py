"""A study's links, nodes and trips as tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Lookup, is_blank, listed, shown
from pp_cpts.core.clock.series import Timed, read_values
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.columns import check_ranges, resolve_nodes, without_totals
from pp_cpts.io.tables.sheets import Schema, Sheet
from pp_cpts.model.road.demand import read_demand
from pp_cpts.model.road.links import EDGE_ATTRIBUTES, PER_PERIOD_ATTRIBUTES, Road

NODES = Schema(
    {"node": cells.read_id, "x": cells.read_number, "y": cells.read_number, "through": cells.read_flag}, ["node"]
)
LINKS = Schema(
    dict.fromkeys(["from_node", "to_node", "key"], cells.read_id)
    | {name: cells.read_numbers if name in PER_PERIOD_ATTRIBUTES else cells.read_number for name in EDGE_ATTRIBUTES}
    | {"length_m": cells.read_number},
    ["from_node", "to_node", "free_flow_min", "capacity_vph"],
)
TRIPS = Schema(
    dict.fromkeys(["origin", "destination"], cells.read_id)
    | dict.fromkeys(["gv_vph", "ev_vph", "period"], cells.read_number),
    ["origin", "destination", "gv_vph", "ev_vph"],
)


def _filled(row: dict[Any, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if value is not None}


def read_road(
    links: Sheet, nodes: Sheet | None, extras: dict[str, list[str]], directed: bool, multigraph: bool
) -> Road:
    faults = Faults()
    with faults.gather():
        link_table = links.table(LINKS, extras.get("links", ()))
        check_ranges(links, link_table, {name: allowed for name, (allowed, _) in EDGE_ATTRIBUTES.items()})
    with faults.gather():
        node_table = None if nodes is None else nodes.table(NODES, extras.get("nodes", ()))
    faults.raise_any()
    multigraph |= "key" in link_table and bool(link_table["key"].notna().any())
    road = [[nx.Graph, nx.MultiGraph], [nx.DiGraph, nx.MultiDiGraph]][directed][multigraph]()
    if nodes is not None and node_table is not None:
        node_table = without_totals(nodes, node_table, "node", link_table[["from_node", "to_node"]])
        for number, row in node_table.to_dict("index").items():
            if (node := row.pop("node")) in road:
                faults.add(f"{nodes.path}, row {number}: the node {shown(node)} appears twice. Remove one row.")
            road.add_nodes_from([(node, _filled(row))])
        link_table = resolve_nodes(links, link_table, ["from_node", "to_node"], road, nodes.path.name)
    else:
        link_table = _with_one_spelling(link_table)
    for number, row in link_table.to_dict("index").items():
        ends = (row.pop("from_node"), row.pop("to_node"))
        key = row.pop("key", None)
        edge = (*ends, 0 if key is None else key) if multigraph else ends
        if road.has_edge(*edge):
            faults.add(
                f"{links.path}, row {number}: the link from {shown(ends[0])} to {shown(ends[1])} appears twice. "
                "Remove one row, or tell parallel links apart in a column 'key'."
            )
        road.add_edges_from([(*edge, _filled(row))])
    faults.raise_any()
    return road


def _with_one_spelling(links: pd.DataFrame) -> pd.DataFrame:
    """Without a table of nodes, 05 is the node 5 if another link names that. 1.10 stays apart from 1.1."""
    ends = ["from_node", "to_node"]
    nodes = dict.fromkeys(links[ends].to_numpy().ravel())
    first: dict[str, Any] = {}
    for node in sorted(nodes, key=lambda node: isinstance(node, str)):
        is_padded = isinstance(node, str) and not node.isdigit()
        nodes[node] = node if is_padded else first.setdefault(checks.loose_label(node), node)
    spellings: dict[str, list[Any]] = {}
    for node in dict.fromkeys(nodes.values()):
        spellings.setdefault("".join(checks.label(node).casefold().split()), []).append(node)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(f"The road nodes {listed(alike)} differ only in case or spacing, and count as different nodes.")
    return links.assign(
        **{name: pd.Series([nodes[node] for node in links[name]], links.index, object) for name in ends}
    )


def read_trips(sheet: Sheet, road: Road | None, extras: Sequence[str], ev_share: float | None) -> pd.DataFrame:
    """A list or a matrix. Without a road, only the table itself is checked."""
    n_known_headings = sheet.header(TRIPS)[1]
    if not n_known_headings and not _looks_like_matrix(sheet, road):
        raise InputError(
            f"{sheet.path} is neither a list with the columns {listed(TRIPS.required)}, nor a matrix with origins "
            "down its first column and destinations across its first row. Make it one of these."
        )
    if n_known_headings > 1 or not _looks_like_matrix(sheet, road):
        table = sheet.table(TRIPS, extras)
    elif ev_share is None:
        raise InputError(
            f"{sheet.path} is a matrix, which cannot say how many vehicles are electric. "
            "Set ev_share under [demand] in study.toml."
        )
    else:
        table = _read_matrix(sheet)
    check_ranges(sheet, table, dict.fromkeys(["gv_vph", "ev_vph", "period"], checks.NON_NEGATIVE))
    if road is not None:
        table = resolve_nodes(sheet, table, ["origin", "destination"], road, "the road")
    if ev_share is not None:
        total = table["gv_vph"] + table["ev_vph"]
        table = table.assign(gv_vph=total * (1 - ev_share), ev_vph=total * ev_share)
    if "period" in table and table["period"].notna().all() and not (table["period"] % 1).any():
        table["period"] = table["period"].astype(np.int64)
    return table.infer_objects()


def _matrix_rows(sheet: Sheet) -> list[tuple[int, list[Any]]]:
    least = min(max(len(row) for _, row in sheet.rows), 3)
    first = next((place for place, (_, row) in enumerate(sheet.rows) if len(row) >= max(least, 2)), len(sheet.rows))
    return sheet.rows[first:]


def _looks_like_matrix(sheet: Sheet, road: Road | None) -> bool:
    rows = _matrix_rows(sheet)
    if len(rows) < 2:
        return False
    corner, *headings = rows[0][1]
    zones = {checks.loose_label(cell) for cell in headings}
    if 2 * sum(checks.loose_label(row[0]) in zones for _, row in rows[1:]) > max(len(rows) - 1, 1):
        return True
    # Origins and destinations may differ. A list without its header has no free corner, and repeats its nodes.
    origins = [checks.loose_label(row[0]) for _, row in rows[1:]]
    are_nodes = road is None or all(Lookup(road).positions(pd.Series(headings, dtype=object)) >= 0)
    is_corner_free = road is None or Lookup(road).position(corner) < 0
    return are_nodes and is_corner_free and len(set(origins)) == len(origins)


def _read_matrix(sheet: Sheet) -> pd.DataFrame:
    (header_number, header), *body = _matrix_rows(sheet)
    decimal, faults = sheet.decimal(cell for _, row in body for cell in row[1:]), Faults()
    numbers = [number for number, _ in body]
    origins = sheet.parse(
        "1", ((number, row[0]) for number, row in body), cells.read_id, decimal, faults, required=True
    )
    destinations = sheet.parse(
        "heading", ((header_number, cell) for cell in header[1:]), cells.read_id, decimal, faults, required=True
    )
    for way, zones in (("down", origins), ("across", destinations)):
        if repeated := [zone for zone, count in Counter(zones).items() if count > 1]:
            faults.add(f"{sheet.path}: the matrix names {listed(repeated)} twice {way}. Name each zone once.")
    for number, row in body:
        if len(row) > len(header):
            faults.add(f"{sheet.path}, row {number} is longer than the header. Remove the extra cells.")
    rows = []
    for place, destination in enumerate(destinations, start=1):
        column = ((number, row[place] if place < len(row) else "") for number, row in body)
        values = sheet.parse(shown(destination), column, cells.read_number, decimal, faults, required=False)
        rows += [(number, origin, destination, vph) for number, origin, vph in zip(numbers, origins, values) if vph]
    faults.raise_any()
    table = pd.DataFrame(rows, columns=["row", "origin", "destination", "gv_vph"], dtype=object).assign(ev_vph=0.0)
    return table.sort_values("row", kind="stable").set_index("row").rename_axis(None)


def road_frames(road: Road) -> dict[str, pd.DataFrame]:
    ids = ["from_node", "to_node", "key"][: 2 + road.is_multigraph()]
    edges = road.edges(data=True, keys=True) if road.is_multigraph() else road.edges(data=True)
    for node in road:
        text = cells.written(node, keep_type=True)
        if not cells.is_writable(node) or is_blank(node) or cells.read_id(str(text), ".") != node:
            raise InputError(f"The road node {node!r} cannot be written to a table. Use numbers, tuples or text.")
    return {
        "nodes": _frame(((node, data) for node, data in road.nodes(data=True)), ["node"], NODES, "nodes", road),
        "links": _frame(edges, ids, LINKS, "edges", road),
    }


def _frame(items: Iterable[tuple[Any, ...]], ids: list[str], schema: Schema, what: str, road: Road) -> pd.DataFrame:
    rows = [(item[:-1], item[-1]) for item in items]
    attributes = [name for name in schema.columns if name not in (*ids, "key")]
    others = list({name: None for _, data in rows for name in data if name not in attributes})
    unwritable = [
        name
        for name in others
        if not isinstance(name, str)
        or name in schema.columns
        or not all(cells.is_writable(data.get(name)) for _, data in rows)
    ]
    if unwritable:
        warn(f"The attributes {listed(unwritable)} of the road's {what} do not fit in a cell, and are not saved.")
    attributes += [name for name in others if name not in unwritable]

    def cell(name: str, value: Any) -> Any:
        if name not in PER_PERIOD_ATTRIBUTES or not isinstance(value, Iterable):
            return value
        if isinstance(series := read_values(value, name), Timed):
            warn(f"A link's {name} by time is saved with one value per period of the present clock.")
            return list(read_demand(road).clock.on_periods(series, name))
        return list(series)

    records = [[*key, *(cell(name, data.get(name)) for name in attributes)] for key, data in rows]
    return pd.DataFrame(records, columns=ids + attributes, dtype=object)
