"""What OpenStreetMap's tags say about a street for cars.

A street is a way, and a direction is "forward" or "backward" along the order of its nodes. Where OSMnx has merged
several ways into one edge, a tag holds a list with a value for each of these stretches.
"""

from __future__ import annotations

import ast
import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any, NamedTuple

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError
from pp_cpts.io.roads.classes import ROAD_CLASSES, RoadClass, slowest_class
from pp_cpts.io.roads.units import KMH, Measurement, mean_measure

Tags = Mapping[str, Any]

_NOT_FOR_CARS = {
    *("footway", "path", "cycleway", "pedestrian", "steps", "bridleway", "corridor", "via_ferrata", "ladder"),
    *("busway", "bus_guideway", "bus_stop", "platform", "elevator", "escalator", "escape", "raceway", "emergency_bay"),
    *("construction", "proposed", "planned", "abandoned", "disused", "razed", "no", "services", "rest_area"),
}
_OPENABLE = {"footway", "path", "cycleway", "pedestrian", "busway"}  # by a tag that admits cars
_MOTOR_ACCESS_KEYS = ("motorcar", "motor_vehicle")
_ACCESS_KEYS = (*_MOTOR_ACCESS_KEYS, "vehicle", "access")  # the most specific first
_ONEWAY_KEYS = ("oneway:motorcar", "oneway:motor_vehicle", "oneway")
_OPEN = {"yes", "designated", "permissive", "destination", "customers", "public", "discouraged", "unknown"}
_PASSABLE_BARRIERS = {
    *("gate", "lift_gate", "swing_gate", "sliding_gate", "toll_booth", "border_control", "cattle_grid"),
    *("entrance", "height_restrictor", "arch", "sally_port", "kerb", "no"),
}
_BUS_MODES = ("psv", "bus")  # psv stands for public service vehicle

# A speed limit such as "50", "30 mph", "de:30" or "de-bw:zone30".
_SPEED_LIMIT = re.compile(r"(?:(?P<country>[a-z]{2})(?:-\w+)?:(?:zone:?)?)?(?P<number>\d+(?:[.,]\d+)?)\s*(?P<unit>\S*)")
_KMH_PER_UNIT = {"km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": KMH["mph"], "knots": 1.852}
_COUNTRIES_IN_MPH = {"gb", "uk", "us", "im", "je", "gg", "lr"}
_KMH_OF_WORD = {
    # The usual legal limits. "nsl" is Britain's national speed limit.
    **{"walk": 7, "living_street": 7, "bicycle_road": 30, "urban": 50, "rural": 90, "motorway": 120},
    **{"nsl_restricted": 48, "nsl_single": 97, "nsl_dual": 113},
    # The countries that differ.
    **{"gb:motorway": 113, "gb:urban": 48, "de:rural": 100, "at:rural": 100, "ru:urban": 60, "by:urban": 60},
    **{f"{country}:rural": 80 for country in ("ch", "dk", "fi", "fr", "nl", "no")},
}
_LONGEST_LIST_TEXT = 10_000  # longer text is no list of OSMnx's, and would be slow to parse


class Street(NamedTuple):
    """One direction of a street."""

    speed_kmh: float
    capacity_vph: float
    guessed: list[str]  # which of "speed" and "lanes" came from the road's class


def road_classes_with(changes: Mapping[str, tuple[float, float, float]] | None) -> dict[str, RoadClass]:
    """Return the default road classes with a user's changes."""
    classes = dict(ROAD_CLASSES)
    for name, values in (changes or {}).items():
        figures = checks.series(values, f"road_classes[{name!r}]", checks.POSITIVE)
        if len(figures) != len(RoadClass._fields):
            raise InputError(f"road_classes[{name!r}] must be (km/h, lanes, vehicles/h per lane).")
        classes[name] = RoadClass(*figures.tolist())
    return classes


def is_for_cars(tags: Tags, direction: str = "") -> bool:
    """Tell whether cars may use a way. Without a direction, only the tags for both directions count."""
    kinds = set(parts(tags.get("highway")))
    names_cars = any(_OPEN & set(parts(tags.get(key))) for key in _MOTOR_ACCESS_KEYS)
    closed_kinds = _NOT_FOR_CARS - _OPENABLE if names_cars and len(kinds) == 1 else _NOT_FOR_CARS
    if kinds & closed_kinds or "yes" in parts(tags.get("area")) or "reversible" in parts(tags.get("oneway")):
        return False
    has_access = _has_access(tags, direction)
    if has_access is None:
        return "emergency_access" not in parts(tags.get("service"))
    return has_access


def _has_access(tags: Tags, direction: str) -> bool | None:
    """Tell whether the most specific access tag opens every stretch to cars. None if there is no such tag."""
    for key in _ACCESS_KEYS:
        stretches = _stretches(tags.get(f"{key}:{direction}") or tags.get(key))
        if stretches:
            return all(_OPEN & set(parts(stretch)) for stretch in stretches)
    return None


def blocks_cars(node_tags: Tags) -> bool:
    """Tell whether the barrier on a node stops cars."""
    if "yes" in parts(node_tags.get("locked")):
        return True
    has_access = _has_access(node_tags, "")
    if has_access is None:
        return not _PASSABLE_BARRIERS.issuperset(parts(node_tags.get("barrier")))
    return not has_access


def implies_one_way(tags: Tags) -> bool:
    """Tell whether a way is of a kind that is one-way unless it is tagged otherwise."""
    is_circle = bool({"roundabout", "circular"} & set(parts(tags.get("junction"))))
    return is_circle or "motorway" in parts(tags.get("highway"))


def directions(tags: Tags) -> tuple[str, ...]:
    """Return the directions in which cars may follow a way."""
    oneway = set(_first_filled(parts(tags.get(key)) for key in _ONEWAY_KEYS))
    if oneway & {"-1", "reverse"}:
        return ("backward",)
    if oneway & {"yes", "true", "1"} or (implies_one_way(tags) and not oneway):
        return ("forward",)
    return ("forward", "backward")


def read_street(tags: Tags, direction: str, is_one_way: bool, classes: Mapping[str, RoadClass]) -> Street:
    """Find a way's speed and capacity in one direction. What its tags lack comes from its class."""
    road_class = slowest_class(parts(tags.get("highway")), classes)
    guessed = []
    speed_kmh = _speed_kmh(tags, direction)
    if speed_kmh is None:
        speed_kmh = road_class.speed_kmh
        guessed.append("speed")
    lanes = lanes_for_cars(tags, direction, is_one_way=is_one_way)
    if lanes is None:
        lanes = road_class.lanes
        guessed.append("lanes")
    return Street(speed_kmh, float(lanes * road_class.capacity_vph_per_lane), guessed)


def _speed_kmh(tags: Tags, direction: str) -> float | None:
    """Return the mean of OSMnx's `speed_kph`, or else of the most specific speed limit."""
    if speeds_kmh := numbers(tags.get("speed_kph")):
        return fmean(speeds_kmh)
    keys = (f"maxspeed:{direction}", "maxspeed", "maxspeed:type", "zone:maxspeed", "source:maxspeed")
    limits = _first_filled(speed_limits(tags.get(key)) for key in keys)
    return mean_measure(limits, KMH["kph"]) if limits else None


def speed_limits(value: Any) -> list[Measurement]:
    """Read the speeds in a value of `maxspeed`. Words such as "none" or "signals" give none."""
    limits = (_speed_limit(text) for text in parts(value))
    return [limit for limit in limits if limit is not None and limit.number > 0]


def _speed_limit(text: str) -> Measurement | None:
    match = _SPEED_LIMIT.fullmatch(text)
    if not match:
        word = text.rpartition(":")[2]
        speed_kmh = _KMH_OF_WORD.get(text, _KMH_OF_WORD.get(word))
        return None if speed_kmh is None else Measurement(speed_kmh, KMH["kph"])
    number = float(match["number"].replace(",", "."))
    if match["unit"]:
        return Measurement(number, _KMH_PER_UNIT[match["unit"]]) if match["unit"] in _KMH_PER_UNIT else None
    if match["country"]:
        return Measurement(number, KMH["mph" if match["country"] in _COUNTRIES_IN_MPH else "kph"])
    return Measurement(number, None)


def lanes_for_cars(tags: Tags, direction: str, *, is_one_way: bool) -> float | None:
    """Count the lanes of one direction, which are at least 1. None if the tags do not tell.

    The tag `lanes` counts both directions and the bus lanes. The narrowest stretch sets the capacity.
    """
    opposite = "backward" if direction == "forward" else "forward"
    total = least_number(tags.get("lanes"))
    this_way = least_number(tags.get(f"lanes:{direction}"))
    other_way = least_number(tags.get(f"lanes:{opposite}"))
    if is_one_way and not other_way:  # buses may have a lane against the cars
        left_over = total - this_way if total and this_way else 0
        other_way = _bus_lanes(tags, f":{opposite}") or left_over
    if this_way is None:
        if total is None:
            return None
        total -= least_number(tags.get("lanes:both_ways")) or 0  # a turning lane in the middle
        this_way = total / 2 if other_way is None else total - other_way

    for_buses = _bus_lanes(tags, f":{direction}")
    if not for_buses:
        all_bus_lanes = _bus_lanes(tags, "")
        for_buses = max(all_bus_lanes - (other_way or 0), 0) if is_one_way else all_bus_lanes / 2
    return max(this_way - for_buses, 1)


def _bus_lanes(tags: Tags, suffix: str) -> float:
    """Count the bus lanes, which are tagged as a number, or lane by lane as in `bus:lanes=no|designated`."""
    marked = [str(tags.get(f"{mode}:lanes{suffix}", "")).count("designated") for mode in _BUS_MODES]
    counted = [least_number(tags.get(f"lanes:{mode}{suffix}")) or 0 for mode in _BUS_MODES]
    return max(*marked, *counted)


def _first_filled(lists: Iterable[list[Any]]) -> list[Any]:
    return next(filter(None, lists), [])


def is_list_text(value: Any) -> bool:
    """Tell whether a value is a list as a file holds it, such as "['2', '3']"."""
    return isinstance(value, str) and _parsed_list(value) is not None


def _parsed_list(text: str) -> list[Any] | None:
    text = text.strip()
    if not text.startswith("[") or len(text) >= _LONGEST_LIST_TEXT:
        return None
    # NumPy prints a list without commas, and Python would join '2' '3' into '23'.
    text = re.sub(r"(?<=\w')\s+(?=')", ", ", text)
    # pandas prints a blank as nan, which is no literal.
    text = re.sub(r"(?<=[\[ ,])nan(?=[\],])", "None", text)
    try:
        values = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return None
    return values if isinstance(values, list) else None


def _stretches(value: Any) -> list[Any]:
    """Split a tag into the values of its stretches, without the blank ones."""
    values = _parsed_list(value) if isinstance(value, str) else value
    if not isinstance(values, (list, tuple, set)):
        values = [value]
    return [stretch for stretch in values if not checks.is_blank(stretch)]


def parts(value: Any) -> list[str]:
    """Split a tag into all its values in lower case, also those joined by ; or |."""
    if value is None:
        return []
    texts = (str(stretch).lower() for stretch in _stretches(value))
    return [part.strip() for text in texts for part in re.split("[;|]", text) if part.strip()]


def numbers(value: Any, *, signed: bool = False) -> list[float]:
    """Read the finite numbers among a tag's values. Unless `signed`, only those above 0 count."""
    found = []
    for part in parts(value):
        with contextlib.suppress(ValueError):
            found.append(float(part.replace(",", ".")))
    return [number for number in found if math.isfinite(number) and (signed or number > 0)]


def least_number(value: Any) -> float | None:
    return min(numbers(value), default=None)
