"""Roads in the TNTP format of Transportation Networks for Research."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import counted, listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.roads.classes import set_zone_demand
from pp_cpts.io.roads.kinds import refuse_other_kinds
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike, read_text
from pp_cpts.model.road.links import Road

_VALUE_OF_TIME_PER_H = 10.0
_LINK_FIELDS = "init node, term node, capacity, length, free-flow time, b, power, and optionally speed and toll"


@explaining_memory_errors(FILE_TOO_LARGE)
def read_tntp(
    net_file: PathLike,
    trips_file: PathLike | None = None,
    node_file: PathLike | None = None,
    *,
    distance_weight: float = 0,
    toll_weight: float = 0,
    ev_share: float = 0,
    unreachable: str = "error",
) -> Road:
    """Read a TNTP road, with its trips as one period of demand if `trips_file` is given.

    The file's time unit is taken as minutes. Trips within a zone and unusable links are left out, with
    a warning, and listed in `road.graph["left_out"]`.

    Parameters
    ----------
    distance_weight, toll_weight
        Minutes per unit of the file's length and toll. Their sum becomes each link's `toll`, in money
        at the default value of time of 10 per hour.
    ev_share
        The part of every trip that is electric.
    unreachable
        As in `set_demand`.

    Returns
    -------
    A DiGraph, or a MultiDiGraph if the file has parallel links.
    """
    for name, weight in (("distance_weight", distance_weight), ("toll_weight", toll_weight)):
        checks.number(weight, name, checks.NON_NEGATIVE)
    checks.number(ev_share, "ev_share", checks.SHARE)
    road = _read_links(_File(net_file), distance_weight, toll_weight)
    if node_file is not None:
        _read_nodes(_File(node_file), road)
    if trips_file is not None:
        trips = _read_trips(_File(trips_file))
        set_zone_demand(
            road,
            trips,
            ev_share,
            Path(trips_file).name,
            value_of_time_per_h=_VALUE_OF_TIME_PER_H,
            unreachable=unreachable,
        )
    return road


class _File:
    """A TNTP file, split into its <TAGS> and its numbered lines of data."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        refuse_other_kinds(self.path, "tntp", "a TNTP file")
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        for number, line in enumerate(read_text(path).split("\n"), start=1):
            line = line.partition("~")[0].strip()
            if tag := re.match(r"<([^>]*)>(.*)", line):
                self.tags[" ".join(tag[1].upper().split())] = number, tag[2].strip()
            elif line.strip(";"):
                self.lines.append((number, line))

    def tag(self, name: str) -> float | None:
        if name not in self.tags:
            return None
        return self.numbers(self.tags[name][0], [self.tags[name][1]], f"a number after <{name}>", 1)[0]

    def rows(self, expected: str, at_least: int) -> Iterator[tuple[int, list[float]]]:
        for position, (number, line) in enumerate(self.lines):
            fields = line.replace(";", " ").split()
            is_header = position == 0 and not any(character.isdigit() for character in line)
            if not is_header:
                yield number, self.numbers(number, fields[:9], expected, at_least)

    def numbers(self, line_number: int, fields: list[str], expected: str, at_least: int) -> list[float]:
        try:
            if len(fields) >= at_least:
                return [float(field) for field in fields]
        except ValueError:
            pass
        raise self.fault(line_number, f"found {' '.join(fields)[:80]!r}, but expected {expected}")

    def node(self, line_number: int, value: float) -> int:
        if not value.is_integer():
            raise self.fault(line_number, f"the node {value:g} is not a whole number")
        return int(value)

    def fault(self, line_number: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line_number}: {cause}. Correct the line.")


def _read_links(file: _File, distance_weight: float, toll_weight: float) -> Road:
    links, unusable = [], []
    nodes: set[int] = set()
    for number, row in file.rows(_LINK_FIELDS, 7):
        ends = file.node(number, row[0]), file.node(number, row[1])
        capacity, length, free_flow, bpr_b, power = row[2:7]
        toll = row[8] if len(row) > 8 else 0.0
        if not all(value >= 0 for value in (*row[2:7], toll)):
            raise file.fault(number, "a link has a negative or NaN value")
        nodes.update(ends)
        # No capacity means closed, except on a link whose time does not depend on it.
        if math.isinf(free_flow) or (capacity == 0 and bpr_b > 0):
            unusable.append(ends)
            continue
        attributes = {"free_flow_min": free_flow, "capacity_vph": capacity or math.inf, "length": length}
        money = (distance_weight * length + toll_weight * toll) * _VALUE_OF_TIME_PER_H / 60
        links.append((*ends, attributes | {"bpr_b": bpr_b, "bpr_power": power, "toll": money}))
    if not links:
        raise InputError(f"{file.path} holds no usable link. Give a TNTP network file (*_net.tntp).")
    declared = file.tag("NUMBER OF LINKS")
    if declared is not None and declared != len(links) + len(unusable):
        raise InputError(
            f"{file.path} declares {declared:g} links but holds {len(links) + len(unusable)}. "
            "The file may be cut short; if it is whole, correct <NUMBER OF LINKS>."
        )

    road = nx.DiGraph() if len({link[:2] for link in links}) == len(links) else nx.MultiDiGraph()
    road.add_nodes_from(sorted(nodes))
    road.add_edges_from(links)
    first_through = file.tag("FIRST THRU NODE") or 0
    nx.set_node_attributes(road, {node: False for node in nodes if node < first_through}, "through")
    road.graph["left_out"] = {"links": [list(ends) for ends in unusable]}
    if unusable:
        warn(
            f"{file.path.name}: left out {counted(len(unusable), 'unusable link')} with infinite time or "
            f"zero capacity: {listed(unusable, 4)}."
        )
    return road


def _read_nodes(file: _File, road: Road) -> None:
    for number, row in file.rows("node, x and y", 3):
        road.add_node(file.node(number, row[0]), x=row[1], y=row[2])


def _read_trips(file: _File) -> pd.DataFrame:
    rows, origin = [], None
    for number, line in file.lines:
        if heading := re.match(r"origin\s*(\S+)(.*)", line, re.IGNORECASE):
            origin, line = file.node(number, file.numbers(number, [heading[1]], "a node", 1)[0]), heading[2]
        fields = line.replace(":", " ").replace(";", " ").split()
        values = file.numbers(number, fields, "pairs such as '2 : 100.0;'", 2 * line.count(":"))
        if fields and (origin is None or len(fields) != 2 * line.count(":")):
            raise file.fault(number, "expected a line 'Origin N', and after it pairs such as '2 : 100.0;'")
        for destination, vph in zip(values[::2], values[1::2]):
            if not 0 <= vph < math.inf:
                raise file.fault(number, f"the trip to {destination:g} has {vph:g} vehicles")
            if vph > 0:
                rows.append((origin, file.node(number, destination), vph))
    trips = pd.DataFrame(rows, columns=["origin", "destination", "vph"])
    declared = file.tag("TOTAL OD FLOW")
    if declared is not None and not math.isclose(declared, trips["vph"].sum(), rel_tol=1e-4, abs_tol=0.5):
        warn(
            f"{file.path.name} declares {declared:g} vehicles but holds {trips['vph'].sum():g}. "
            "Check that the file is whole."
        )
    return trips
