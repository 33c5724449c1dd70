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
_ENDS = ["from_node", "to_node"]
# By whether the road is directed, and whether it may have parallel links.
_GRAPHS = {
    (False, False): nx.Graph,
    (False, True): nx.MultiGraph,
    (True, False): nx.DiGraph,
    (True, True): nx.MultiDiGraph,
}


def _filled(row: dict[Any, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if value is not None}


def read_road(
    links: Sheet, nodes: Sheet | None, extras: dict[str, list[str]], *, directed: bool, multigraph: bool
) -> Road:
    """Build the road from its tables. `extras` lists the user's own columns by table."""
    faults = Faults()
    with faults.gather():
        link_table = links.table(LINKS, extras.get("links", ()))
        check_ranges(links, link_table, {name: allowed for name, (allowed, _) in EDGE_ATTRIBUTES.items()})
    with faults.gather():
        node_table = None if nodes is None else nodes.table(NODES, extras.get("nodes", ()))
    faults.raise_any()
    multigraph |= "key" in link_table and bool(link_table["key"].notna().any())
    road = _GRAPHS[directed, multigraph]()
    if nodes is not None and node_table is not None:
        _add_nodes(road, nodes, without_totals(nodes, node_table, "node", link_table[_ENDS]), faults)
        link_table = resolve_nodes(links, link_table, _ENDS, road, nodes.path.name)
    else:
        link_table = _with_one_spelling(link_table)
    _add_links(road, links, link_table, faults)
    faults.raise_any()
    return road


def _add_nodes(road: Road, sheet: Sheet, table: pd.DataFrame, faults: Faults) -> None:
    for number, row in table.to_dict("index").items():
        node = row.pop("node")
        if node in road:
            faults.add(f"{sheet.path}, row {number}: the node {shown(node)} appears twice. Remove one row.")
        road.add_nodes_from([(node, _filled(row))])


def _add_links(road: Road, sheet: Sheet, table: pd.DataFrame, faults: Faults) -> None:
    for number, row in table.to_dict("index").items():
        edge = [row.pop("from_node"), row.pop("to_node")]
        key = row.pop("key", None)
        if road.is_multigraph():
            edge.append(0 if key is None else key)
        if road.has_edge(*edge):
            faults.add(
                f"{sheet.path}, row {number}: the link from {shown(edge[0])} to {shown(edge[1])} appears twice. "
                "Remove one row, or tell parallel links apart in a column 'key'."
            )
        road.add_edges_from([(*edge, _filled(row))])


def _with_one_spelling(links: pd.DataFrame) -> pd.DataFrame:
    """Spell each node one way, where no table of nodes does: 05 is the node 5 if a link names that. 1.10 is not 1.1."""
    node_of = dict.fromkeys(links[_ENDS].to_numpy().ravel())
    by_label: dict[str, Any] = {}
    for written in sorted(node_of, key=lambda node: isinstance(node, str)):  # numbers first, so that they win
        is_name = isinstance(written, str) and not written.isdigit()
        node_of[written] = written if is_name else by_label.setdefault(checks.loose_label(written), written)
    _warn_of_lookalikes(dict.fromkeys(node_of.values()))
    ends = {name: pd.Series([node_of[node] for node in links[name]], links.index, object) for name in _ENDS}
    return links.assign(**ends)


def _warn_of_lookalikes(nodes: Iterable[Any]) -> None:
    by_letters: dict[str, list[Any]] = {}
    for node in nodes:
        by_letters.setdefault("".join(checks.label(node).casefold().split()), []).append(node)
    for alike in by_letters.values():
        if len(alike) > 1:
            warn(f"The road nodes {listed(alike)} differ only in case or spacing, and count as different nodes.")


def read_trips(sheet: Sheet, road: Road | None, extras: Sequence[str], ev_share: float | None) -> pd.DataFrame:
    """Read trips from a list or a matrix. Without a road, their nodes are not checked."""
    _, n_known_headings = sheet.header(TRIPS)
    is_matrix = n_known_headings <= 1 and _looks_like_matrix(sheet, road)
    if not n_known_headings and not is_matrix:
        raise InputError(
            f"{sheet.path} is neither a list with the columns {listed(TRIPS.required)}, nor a matrix with origins "
            "down its first column and destinations across its first row. Make it one of these."
        )
    if not is_matrix:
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
        total_vph = table["gv_vph"] + table["ev_vph"]
        table = table.assign(gv_vph=total_vph * (1 - ev_share), ev_vph=total_vph * ev_share)
    if "period" in table and table["period"].notna().all() and not (table["period"] % 1).any():
        table["period"] = table["period"].astype(np.int64)
    return table.infer_objects()


def _matrix_rows(sheet: Sheet) -> list[tuple[int, list[Any]]]:
    """Skip a title above the matrix. That has at most two cells, or one if the matrix has a single destination."""
    widest = max(len(row) for _, row in sheet.rows)
    least_cells = 3 if widest >= 3 else 2
    wide_rows = (position for position, (_, row) in enumerate(sheet.rows) if len(row) >= least_cells)
    return sheet.rows[next(wide_rows, len(sheet.rows)) :]


def _looks_like_matrix(sheet: Sheet, road: Road | None) -> bool:
    rows = _matrix_rows(sheet)
    if len(rows) < 2:
        return False
    (_, (corner, *headings)), *body = rows
    destinations = {checks.loose_label(cell) for cell in headings}
    origins = [checks.loose_label(row[0]) for _, row in body]
    n_on_both_axes = sum(origin in destinations for origin in origins)
    if n_on_both_axes > len(origins) / 2:
        return True
    # Origins and destinations may differ. A list without its header has no free corner, and repeats its nodes.
    are_nodes = road is None or all(Lookup(road).positions(pd.Series(headings, dtype=object)) >= 0)
    is_corner_free = road is None or Lookup(road).position(corner) < 0
    return are_nodes and is_corner_free and len(set(origins)) == len(origins)


def _read_matrix(sheet: Sheet) -> pd.DataFrame:
    """List the matrix's cells that hold trips, by their row in the file. All count as conventional vehicles here."""
    (header_number, header), *body = _matrix_rows(sheet)
    decimal = sheet.decimal(cell for _, row in body for cell in row[1:])
    faults = Faults()
    numbers = [number for number, _ in body]
    origins = sheet.parse(
        "1", ((number, row[0]) for number, row in body), cells.read_id, decimal, faults, required=True
    )
    destinations = sheet.parse(
        "heading", ((header_number, cell) for cell in header[1:]), cells.read_id, decimal, faults, required=True
    )
    for way, zones in (("down", origins), ("across", destinations)):
        repeated = [zone for zone, count in Counter(zones).items() if count > 1]
        if repeated:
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
    """Give the tables "nodes" and "links"."""
    for node in road:
        text = cells.written(node, keep_type=True)
        if not cells.is_writable(node) or is_blank(node) or cells.read_id(str(text), ".") != node:
            raise InputError(f"The road node {node!r} cannot be written to a table. Use numbers, tuples or text.")
    nodes = _frame(road.nodes(data=True), ["node"], NODES, "nodes", road)
    if road.is_multigraph():
        links = _frame(road.edges(data=True, keys=True), [*_ENDS, "key"], LINKS, "edges", road)
    else:
        links = _frame(road.edges(data=True), _ENDS, LINKS, "edges", road)
    return {"nodes": nodes, "links": links}


def _frame(
    items: Iterable[tuple[Any, ...]], id_columns: list[str], schema: Schema, what: str, road: Road
) -> pd.DataFrame:
    """Tabulate nodes or edges as networkx lists them: their ids, and then a dict of their attributes."""
    rows = [(item[:-1], item[-1]) for item in items]
    known = [name for name in schema.columns if name not in (*id_columns, "key")]
    others = list({name: None for _, attributes in rows for name in attributes if name not in known})

    def fits_a_column(name: Any) -> bool:
        is_free_name = isinstance(name, str) and name not in schema.columns
        return is_free_name and all(cells.is_writable(attributes.get(name)) for _, attributes in rows)

    unfit = [name for name in others if not fits_a_column(name)]
    if unfit:
        warn(f"The attributes {listed(unfit)} of the road's {what} do not fit in a cell, and are not saved.")
    columns = known + [name for name in others if name not in unfit]
    records = [[*ids, *(_cell(name, attributes.get(name), road) for name in columns)] for ids, attributes in rows]
    return pd.DataFrame(records, columns=id_columns + columns, dtype=object)


def _cell(name: str, value: Any, road: Road) -> Any:
    """Turn an attribute that varies over the day into a list by period."""
    if name not in PER_PERIOD_ATTRIBUTES or not isinstance(value, Iterable):
        return value
    series = read_values(value, name)
    if isinstance(series, Timed):
        warn(f"A link's {name} by time is saved with one value per period of the present clock.")
        return list(read_demand(road).clock.on_periods(series, name))
    return list(series)
