"""What OpenStreetMap's tags say about a street for cars. A tag may hold several values where streets were merged."""

from __future__ import annotations

import ast
import contextlib
import math
import re
from collections import Counter
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError
from pp_cpts.io.roads.classes import OTHER_ROAD, ROAD_CLASSES, RoadClass

Tags = Mapping[str, Any]

_NOT_FOR_CARS = {
    *("footway", "path", "cycleway", "pedestrian", "steps", "bridleway", "corridor", "via_ferrata", "ladder"),
    *("busway", "bus_guideway", "bus_stop", "platform", "elevator", "escalator", "escape", "raceway", "emergency_bay"),
    *("construction", "proposed", "planned", "abandoned", "disused", "razed", "no", "services", "rest_area"),
}
_OPENABLE = {"footway", "path", "cycleway", "pedestrian", "busway"}  # by a tag that admits cars
_ACCESS_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")  # the most specific first
_OPEN = {"yes", "designated", "permissive", "destination", "customers", "public", "discouraged", "unknown"}
_PASSABLE_BARRIERS = {
    *("gate", "lift_gate", "swing_gate", "sliding_gate", "toll_booth", "border_control", "cattle_grid"),
    *("entrance", "height_restrictor", "arch", "sally_port", "kerb", "no"),
}
_KMH_PER_UNIT = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": 1.609344, "knots": 1.852}
_IN_MPH = {"gb", "uk", "us", "im", "je", "gg", "lr"}
# The usual legal limits behind words, and the countries that differ.
_KMH_OF_WORD = {"walk": 7, "living_street": 7, "bicycle_road": 30, "urban": 50, "rural": 90, "motorway": 120}
_KMH_OF_WORD |= {"nsl_restricted": 48, "nsl_single": 97, "nsl_dual": 113, "gb:motorway": 113, "gb:urban": 48}
_KMH_OF_WORD |= {"de:rural": 100, "at:rural": 100, "ru:urban": 60, "by:urban": 60}
_KMH_OF_WORD |= {f"{country}:rural": 80 for country in ("ch", "dk", "fi", "fr", "nl", "no")}


def road_classes_with(changes: Mapping[str, tuple[float, float, float]] | None) -> dict[str, RoadClass]:
    classes = dict(ROAD_CLASSES)
    for name, values in (changes or {}).items():
        figures = checks.series(values, f"road_classes[{name!r}]", checks.POSITIVE)
        if len(figures) != len(RoadClass._fields):
            raise InputError(f"road_classes[{name!r}] must be (km/h, lanes, vehicles/h per lane).")
        classes[name] = RoadClass(*figures.tolist())
    return classes


def is_for_cars(tags: Tags, way: str = "") -> bool:
    """`way` is "forward" or "backward", or empty for tags that hold in both directions."""
    kinds, access = set(parts(tags.get("highway"))), _access(tags, way)
    is_admitted = any(_OPEN & set(parts(tags.get(key))) for key in _ACCESS_KEYS[:2])
    return (
        not kinds & (_NOT_FOR_CARS - _OPENABLE if is_admitted and len(kinds) == 1 else _NOT_FOR_CARS)
        and access is not False
        and "yes" not in parts(tags.get("area"))
        and "reversible" not in parts(tags.get("oneway"))
        and (access or "emergency_access" not in parts(tags.get("service")))
    )


def _access(tags: Tags, way: str) -> bool | None:
    for key in _ACCESS_KEYS:
        if (value := tags.get(f"{key}:{way}") or tags.get(key)) is not None and (stretches := _stretches(value)):
            return all(_OPEN & set(parts(stretch)) for stretch in stretches)
    return None


def blocks_cars(node_tags: Tags) -> bool:
    """A barrier on a node."""
    if "yes" in parts(node_tags.get("locked")):
        return True
    access = _access(node_tags, "")
    return not access if access is not None else not _PASSABLE_BARRIERS.issuperset(parts(node_tags.get("barrier")))


def implies_one_way(tags: Tags) -> bool:
    return bool({"roundabout", "circular"} & set(parts(tags.get("junction")))) or "motorway" in parts(
        tags.get("highway")
    )


def directions(tags: Tags) -> tuple[str, ...]:
    """In which cars may follow a way, by the order of its nodes."""
    stated = (parts(tags.get(f"oneway{mode}")) for mode in (":motorcar", ":motor_vehicle", ""))
    oneway = set(next(filter(None, stated), ()))
    if oneway & {"-1", "reverse"}:
        return ("backward",)
    return (
        ("forward",)
        if oneway & {"yes", "true", "1"} or (implies_one_way(tags) and not oneway)
        else ("forward", "backward")
    )


def link_attributes(
    tags: Tags, way: str, is_one_way: bool, classes: Mapping[str, RoadClass], guessed: Counter[str]
) -> tuple[float, float]:
    """The speed in km/h and the capacity in one direction. `guessed` counts what the class had to give."""
    default = min((classes[kind] for kind in parts(tags.get("highway")) if kind in classes), default=OTHER_ROAD)
    limits = (f"maxspeed:{way}", "maxspeed", "maxspeed:type", "zone:maxspeed", "source:maxspeed")
    stated = ([speed for part in parts(tags.get(key)) if (speed := _speed_kmh(part))] for key in limits)
    speeds, lanes = numbers(tags.get("speed_kph")) or next(filter(None, stated), []), _lanes(tags, way, is_one_way)
    guessed["speed"] += not speeds
    guessed["lanes"] += lanes is None
    own_lanes = default.lanes if lanes is None else max(lanes, 1)
    return fmean(speeds) if speeds else default.speed_kmh, float(own_lanes * default.capacity_vph_per_lane)


def _lanes(tags: Tags, way: str, is_one_way: bool) -> float | None:
    """`lanes` counts both directions and the buses' own. The narrowest stretch sets the capacity."""

    def least(key: str) -> float | None:
        return min(numbers(tags.get(key)), default=None)

    def reserved(suffix: str) -> float:
        marked = (str(tags.get(f"{mode}:lanes{suffix}", "")).count("designated") for mode in ("psv", "bus"))
        return max(*marked, *(least(f"lanes:{mode}{suffix}") or 0 for mode in ("psv", "bus")))

    own, total = least(f"lanes:{way}"), least("lanes")
    against = "backward" if way == "forward" else "forward"
    other = least(f"lanes:{against}")
    if is_one_way:  # buses may have a lane against the cars
        other = other or reserved(f":{against}") or (total - own if total and own else 0)
    if own is None and total is not None:
        total -= least("lanes:both_ways") or 0
        own = total / 2 if other is None else total - other
    for_buses = reserved(f":{way}") or (max(reserved("") - (other or 0), 0) if is_one_way else reserved("") / 2)
    return None if own is None else own - for_buses


def _stretches(value: Any) -> list[Any]:
    """The values of merged streets, from a list or a list's text."""
    if isinstance(value, str) and value.lstrip().startswith("[") and len(value) < 10_000:
        with contextlib.suppress(ValueError, SyntaxError):
            value = ast.literal_eval(value.strip())
    return [part for part in (value if isinstance(value, (list, tuple, set)) else [value]) if not checks.is_blank(part)]


def parts(value: Any) -> list[str]:
    """All values of a tag, also those joined by ; or |."""
    if value is None:
        return []
    texts = (str(stretch).lower() for stretch in _stretches(value))
    return [part.strip() for text in texts for part in re.split("[;|]", text) if part.strip()]


def numbers(value: Any, *, signed: bool = False) -> list[float]:
    found = []
    for part in parts(value):
        with contextlib.suppress(ValueError):
            found.append(float(part.replace(",", ".")))
    return [number for number in found if math.isfinite(number) and (signed or number > 0)]


def _speed_kmh(text: str) -> float | None:
    """None for words such as "none" or "signals", whose speed the class must give."""
    found = re.fullmatch(r"(?:([a-z]{2})(?:-\w+)?:(?:zone:?)?)?(\d+(?:[.,]\d+)?)\s*(\S*)", text)
    if found and found[3] in _KMH_PER_UNIT:
        return float(found[2].replace(",", ".")) * _KMH_PER_UNIT[found[3] or ("mph" if found[1] in _IN_MPH else "")]
    return _KMH_OF_WORD.get(text, _KMH_OF_WORD.get(text.rpartition(":")[2]))
