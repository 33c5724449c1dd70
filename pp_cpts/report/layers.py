"""The grid and the road as lines in the plane, with their state by period. Every map is drawn from these."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Lookup, flags
from pp_cpts.core.errors import InputError
from pp_cpts.grid.reading.support import element_name
from pp_cpts.model.elements.geo import line_courses
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.geometry import line_points
from pp_cpts.model.road.links import Road, directed_edges, read_links
from pp_cpts.report.layout import Places, bus_places, road_places
from pp_cpts.report.marks import Mark, Marks, NewLine
from pp_cpts.traffic.result import TrafficResult

OVERLOADED_PERCENT = 100.01  # of an element's own limit, with the tolerance that the check of limits has
BRANCH_TABLES = ("line", "trafo", "trafo3w")
_BRANCH_ENDS = [
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("trafo3w", "mv_bus", "lv_bus"),
]
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by a switch's "et"
_SWITCH_SHARE = 0.2  # how far along its branch a switch is drawn


class PlacedMark(NamedTuple):
    """A mark with its point, and the course to highlight if it is on a line."""

    mark: Mark | NewLine
    point: Floats
    course: Floats | None


@dataclass(frozen=True)
class MapLayer:
    """One network on a map. A course is an array of points, each with x and y."""

    title: str
    places: Places
    courses: list[Floats]
    names: list[str]  # by course
    percent: Floats  # period x course: of its limit or its capacity; NaN where that is not known
    sites: dict[Any, Floats]  # by the name of each station that it has
    is_to_scale: bool
    sources: list[Floats] = field(default_factory=list)
    wallboxes: list[Floats] = field(default_factory=list)
    couplers: list[Floats] = field(default_factory=list)  # the courses of closed switches between buses
    opened: list[Floats] = field(default_factory=list)  # the courses of branches that are switched off
    marks: list[PlacedMark] = field(default_factory=list)
    unplaced: list[str] = field(default_factory=list)  # the labels of marks on elements without coordinates

    @property
    def points(self) -> Floats:
        return np.vstack([*self.places.points.values(), *self.courses])

    @property
    def marked_points(self) -> Floats:
        parts = [placed.point if placed.course is None else placed.course for placed in self.marks]
        return np.vstack([np.empty((0, 2)), *parts])


def check_net_of(net: Net, vm_pu: pd.DataFrame, line_loading_percent: pd.DataFrame) -> None:
    if not is_net_of(net, vm_pu, line_loading_percent):
        raise InputError("The result belongs to another net: their buses or lines differ. Give the net that was run.")


def is_net_of(net: Net, vm_pu: pd.DataFrame, line_loading_percent: pd.DataFrame) -> bool:
    return vm_pu.columns.equals(net.bus.index) and line_loading_percent.columns.equals(net.line.index)


def grid_layer(
    net: Net,
    percent_of_limit: Mapping[str, pd.DataFrame],
    station_buses: pd.Series,
    wallbox_buses: Iterable[int],
    marks: Marks,
) -> MapLayer:
    """Lay out a net. `percent_of_limit` holds a table of period x index for lines and each kind of transformer."""
    sketch = _GridSketch(net)
    live = [branch for branch in sketch.branches if branch.is_live and branch.element != "switch"]
    by_branch = pd.concat(dict(percent_of_limit), axis=1)
    keys = [(branch.element, branch.index) for branch in live]
    placed = {mark: sketch.placed(mark) for mark in marks}
    points = sketch.places.points
    return MapLayer(
        title="grid",
        places=sketch.places,
        courses=[branch.course for branch in live],
        names=[element_name(net, branch.element, branch.index) for branch in live],
        percent=by_branch.reindex(columns=keys).to_numpy(float),
        sites={name: points[bus] for name, bus in station_buses.items()},
        is_to_scale=sketch.places.is_map,
        sources=[points[bus] for bus in net.ext_grid["bus"] if bus in points],
        wallboxes=[points[bus] for bus in set(wallbox_buses) if bus in points],
        couplers=[branch.course for branch in sketch.branches if branch.is_live and branch.element == "switch"],
        opened=[branch.course for branch in sketch.branches if not branch.is_live],
        marks=[place for place in placed.values() if place is not None],
        unplaced=[mark.label for mark, place in placed.items() if place is None],
    )


def road_layer(road: Road, traffic: TrafficResult | None, station_nodes: pd.Series) -> MapLayer:
    """Lay out a road, with a course for each directed link. Without `traffic`, it has one period of unknown state."""
    places = road_places(road)
    courses = []
    names = []
    for tail, head, _, attributes in directed_edges(road):
        bends = line_points(attributes.get("geometry")) if places.is_map else None
        courses.append(np.array([places.points[tail], places.points[head]]) if bends is None else bends)
        names.append(f"road {' – '.join(sorted([str(tail), str(head)]))}")
    percent = np.full((1, len(courses)), np.nan)
    if traffic is not None:
        percent = 100 * link_flow_vph(road, traffic) / read_links(road, None).values["capacity_vph"][0]
    nodes = list(road)
    positions = Lookup(nodes).positions(station_nodes)
    sites = {name: places.points[nodes[position]] for name, position in zip(station_nodes.index, positions)}
    return MapLayer("road", places, courses, names, percent, sites, is_to_scale=True)


def link_flow_vph(road: Road, traffic: TrafficResult) -> Floats:
    """Give all the flow on the road's links, period x link."""
    n_links = sum(1 for _ in directed_edges(road))
    if n_links * len(traffic.price) != len(traffic.links):
        raise InputError("The result belongs to another road: their links differ. Give the road that was run.")
    return (traffic.links["flow_vph"] + traffic.links["base_flow_vph"]).to_numpy().reshape(-1, n_links)


def point_along(course: Floats, share: float) -> Floats:
    """Find the point at a share of a course's length."""
    distances = np.concatenate([[0], np.linalg.norm(np.diff(course, axis=0), axis=1).cumsum()])
    return np.array([np.interp(share * distances[-1], distances, along) for along in course.T])


@dataclass(frozen=True)
class _DrawnBranch:
    element: str  # "line", "trafo", "trafo3w", or "switch" for one between two buses
    index: int
    course: Floats
    is_live: bool


class _GridSketch:
    """The course of each of a net's branches, and the point of any of its elements."""

    def __init__(self, net: Net) -> None:
        self.net = net
        self.places = bus_places(net)
        self.branches = list(self._branches())
        self._courses = {(branch.element, branch.index): branch.course for branch in reversed(self.branches)}

    def placed(self, mark: Mark | NewLine) -> PlacedMark | None:
        """Find where a mark goes, or None if its element has no place."""
        points = self.places.points
        if isinstance(mark, NewLine):
            if mark.from_bus not in points or mark.to_bus not in points:
                return None
            straight = np.array([points[mark.from_bus], points[mark.to_bus]])
            return PlacedMark(mark, straight.mean(axis=0), straight)
        course = self._courses.get((mark.element, mark.index))
        if course is not None:
            return PlacedMark(mark, point_along(course, 0.5), course if mark.element == "line" else None)
        point = self._switch_point(mark.index) if mark.element == "switch" else points.get(self._bus_of(mark))
        return None if point is None else PlacedMark(mark, point, None)

    def _bus_of(self, mark: Mark) -> Any:
        if mark.element == "bus":
            return mark.index
        table = self.net[mark.element]
        if mark.element == "evcs":  # a station's bus is that of its row in net.load
            return next(iter(self.net.load["bus"][self.net.load["evcs"] == table["name"].get(mark.index)]), None)
        return table["bus"].get(mark.index) if "bus" in table else None

    def _switch_point(self, index: int) -> Floats | None:
        """Put a switch on its branch, near the bus at which it stands."""
        if index not in self.net.switch.index:
            return None
        switch = self.net.switch.loc[index]
        at_bus = self.places.points.get(switch["bus"])
        course = self._courses.get((_SWITCHED.get(switch["et"], ""), switch["element"]))
        if course is None or at_bus is None:
            return at_bus
        from_start, from_end = np.linalg.norm(course[[0, -1]] - at_bus, axis=1)
        return point_along(course, _SWITCH_SHARE if from_start <= from_end else 1 - _SWITCH_SHARE)

    def _branches(self) -> Iterator[_DrawnBranch]:
        net = self.net
        bends = line_courses(net) if self.places.is_map else {}
        is_closed = flags(net.switch, "closed", True)
        for element, first_end, second_end in _BRANCH_ENDS:
            table = net[element]
            # One open side leaves a three-winding transformer live.
            opens_it = ~is_closed & (net.switch["et"].map(_SWITCHED) == element) & (element != "trafo3w")
            is_live = flags(table, "in_service", True) & ~table.index.isin(net.switch["element"][opens_it])
            for index, first, second, live in zip(table.index, table[first_end], table[second_end], is_live):
                course = self._course(first, second)
                if course is not None:
                    yield _DrawnBranch(element, index, bends.get(index, course) if element == "line" else course, live)
        couplers = net.switch.assign(closed=is_closed)[net.switch["et"] == "b"]
        for index, first, second, live in couplers[["bus", "element", "closed"]].itertuples(name=None):
            course = self._course(first, second)
            if course is not None:
                yield _DrawnBranch("switch", index, course, live)

    def _course(self, first_bus: int, second_bus: int) -> Floats | None:
        """Join two buses: straight on a map, and around a corner in a tree diagram."""
        points = self.places.points
        if first_bus not in points or second_bus not in points:
            return None
        ends = [points[first_bus], points[second_bus]]
        if self.places.is_map:
            return np.array(ends)
        left, right = sorted(ends, key=lambda point: point[0])
        corner = (left[0], right[1]) if right[1] <= left[1] else (right[0], left[1])  # down first, then sideways
        return np.array([left, corner, right])


def view_around(points: Floats, whole: Floats) -> Floats:
    """Find the lower and the upper corner of a view on some points. On a whole town, they would be specks."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    reach = np.maximum(0.6 * (high - low), 0.1 * np.ptp(whole, axis=0).max())
    return (low + high) / 2 + np.array([-reach, reach])
