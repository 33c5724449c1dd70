"""Roads in the TNTP format of Transportation Networks for Research."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
_REQUIRED_LINK_FIELDS = 7
_FIELDS_READ = 9  # later fields, such as the link's type, may be text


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
    """A TNTP file, split into its <TAGS> and its lines of data, each with its line number."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        refuse_other_kinds(self.path, "tntp", "a TNTP file")
        self.tags: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        for line_number, line in enumerate(read_text(path).split("\n"), start=1):
            line = line.partition("~")[0].strip()  # ~ starts a comment
            if tag := re.match(r"<([^>]*)>(.*)", line):
                name = " ".join(tag[1].upper().split())
                self.tags[name] = (line_number, tag[2].strip())
            elif line.strip(";"):
                self.lines.append((line_number, line))

    def tag(self, name: str) -> float | None:
        """Return the number after a tag, or None if the file lacks the tag."""
        if name not in self.tags:
            return None
        line_number, text = self.tags[name]
        return self.numbers(line_number, [text], f"a number after <{name}>", at_least=1)[0]

    def rows(self, expected: str, at_least: int) -> Iterator[tuple[int, list[float]]]:
        """Yield the line number and the numbers of each line of a table, without its header."""
        for position, (line_number, line) in enumerate(self.lines):
            is_header = position == 0 and not any(character.isdigit() for character in line)
            if not is_header:
                fields = line.replace(";", " ").split()
                yield line_number, self.numbers(line_number, fields[:_FIELDS_READ], expected, at_least)

    def numbers(self, line_number: int, fields: list[str], expected: str, at_least: int) -> list[float]:
        """Read fields as numbers. `expected` describes them for the error."""
        with contextlib.suppress(ValueError):
            if len(fields) >= at_least:
                return [float(field) for field in fields]
        raise self.fault(line_number, f"found {' '.join(fields)[:80]!r}, but expected {expected}")

    def node(self, line_number: int, value: float) -> int:
        if not value.is_integer():
            raise self.fault(line_number, f"the node {value:g} is not a whole number")
        return int(value)

    def fault(self, line_number: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line_number}: {cause}. Correct the line.")


class _Link(NamedTuple):
    """A line of a network file, in the file's units."""

    ends: tuple[int, int]
    capacity: float
    length: float
    free_flow: float
    bpr_b: float
    bpr_power: float
    toll: float

    @property
    def is_usable(self) -> bool:
        # No capacity means closed, except on a link whose time does not depend on it.
        is_closed = self.capacity == 0 and self.bpr_b > 0
        return not is_closed and not math.isinf(self.free_flow)

    def attributes(self, distance_weight: float, toll_weight: float) -> dict[str, Any]:
        """Return the attributes of the road's edge."""
        extra_min = distance_weight * self.length + toll_weight * self.toll
        return {
            "free_flow_min": self.free_flow,
            "capacity_vph": self.capacity or math.inf,
            "length": self.length,
            "bpr_b": self.bpr_b,
            "bpr_power": self.bpr_power,
            "toll": extra_min * _VALUE_OF_TIME_PER_H / 60,
        }


def _read_link(file: _File, line_number: int, fields: list[float]) -> _Link:
    tail, head, capacity, length, free_flow, bpr_b, bpr_power, *speed_and_toll = fields
    ends = (file.node(line_number, tail), file.node(line_number, head))
    toll = speed_and_toll[1] if len(speed_and_toll) > 1 else 0.0
    figures = (capacity, length, free_flow, bpr_b, bpr_power, toll)
    if not all(figure >= 0 for figure in figures):
        raise file.fault(line_number, "a link has a negative or NaN value")
    return _Link(ends, *figures)


def _read_links(file: _File, distance_weight: float, toll_weight: float) -> Road:
    rows = file.rows(_LINK_FIELDS, _REQUIRED_LINK_FIELDS)
    links = [_read_link(file, line_number, fields) for line_number, fields in rows]
    usable = [link for link in links if link.is_usable]
    if not usable:
        raise InputError(f"{file.path} holds no usable link. Give a TNTP network file (*_net.tntp).")
    n_declared = file.tag("NUMBER OF LINKS")
    if n_declared is not None and n_declared != len(links):
        raise InputError(
            f"{file.path} declares {n_declared:g} links but holds {len(links)}. "
            "The file may be cut short; if it is whole, correct <NUMBER OF LINKS>."
        )

    has_parallel_links = len({link.ends for link in usable}) < len(usable)
    road = nx.MultiDiGraph() if has_parallel_links else nx.DiGraph()
    road.add_nodes_from(sorted({node for link in links for node in link.ends}))
    road.add_edges_from((*link.ends, link.attributes(distance_weight, toll_weight)) for link in usable)
    first_through_node = file.tag("FIRST THRU NODE") or 0
    nx.set_node_attributes(road, {node: False for node in road if node < first_through_node}, "through")

    unusable_ends = [link.ends for link in links if not link.is_usable]
    road.graph["left_out"] = {"links": [list(ends) for ends in unusable_ends]}
    if unusable_ends:
        warn(
            f"{file.path.name}: left out {counted(len(unusable_ends), 'unusable link')} with infinite time or "
            f"zero capacity: {listed(unusable_ends, 4)}."
        )
    return road


def _read_nodes(file: _File, road: Road) -> None:
    for line_number, (node, x, y, *_) in file.rows("node, x and y", at_least=3):
        road.add_node(file.node(line_number, node), x=x, y=y)


def _read_trips(file: _File) -> pd.DataFrame:
    trips = pd.DataFrame(list(_trip_rows(file)), columns=["origin", "destination", "vph"])
    total_vph = trips["vph"].sum()
    declared_vph = file.tag("TOTAL OD FLOW")
    # The tolerances allow for a declared total that is rounded.
    if declared_vph is not None and not math.isclose(declared_vph, total_vph, rel_tol=1e-4, abs_tol=0.5):
        warn(
            f"{file.path.name} declares {declared_vph:g} vehicles but holds {total_vph:g}. "
            "Check that the file is whole."
        )
    return trips


def _trip_rows(file: _File) -> Iterator[tuple[int | None, int, float]]:
    """Yield origin, destination and vehicles, from lines "Origin 1" that are followed by pairs "2 : 100.0;"."""
    origin = None
    for line_number, line in file.lines:
        if heading := re.match(r"origin\s*(\S+)(.*)", line, re.IGNORECASE):
            origin_number = file.numbers(line_number, [heading[1]], "a node", at_least=1)[0]
            origin = file.node(line_number, origin_number)
            line = heading[2]
        n_fields = 2 * line.count(":")
        fields = line.replace(":", " ").replace(";", " ").split()
        values = file.numbers(line_number, fields, "pairs such as '2 : 100.0;'", at_least=n_fields)
        if fields and (origin is None or len(fields) != n_fields):
            raise file.fault(line_number, "expected a line 'Origin N', and after it pairs such as '2 : 100.0;'")
        for destination, vph in zip(values[::2], values[1::2]):
            if not 0 <= vph < math.inf:
                raise file.fault(line_number, f"the trip to {destination:g} has {vph:g} vehicles")
            if vph > 0:
                yield origin, file.node(line_number, destination), vph
