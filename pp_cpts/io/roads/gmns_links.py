"""The rows of a GMNS link.csv as links of a road: which are for cars, which way they run, and what they carry."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import counted, is_blank, listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.roads import osm_tags
from pp_cpts.io.roads.classes import ROAD_CLASSES, report_guesses, slowest_class
from pp_cpts.io.roads.gmns_tables import DELAY_COLUMNS, ENDS
from pp_cpts.io.roads.units import driving_min
from pp_cpts.model.road.geometry import course
from pp_cpts.model.road.links import Road

_CAR_USES = {"all", "auto", "car", "sov", "drive", "c", "motor_vehicle", "vehicle"}
# These types of facility are closed to cars, unless `allowed_uses` says otherwise.
_PATHS = {"footway", "footpath", "sidewalk", "crosswalk", "cycleway", "bikeway", "path", "steps", "railway", "rail"}
# DTALite's values of dir_flag.
_BOTH_WAYS = 0
_REVERSED = -1


def links_for_cars(road: Road, links: pd.DataFrame, use_groups: pd.DataFrame, *, is_from_osmnx: bool) -> pd.DataFrame:
    """Return the links that cars can use, and note the others in `road.graph["left_out"]`."""
    links = links.assign(link_id=links["link_id"].where(links["link_id"].notna(), links.index))
    car_uses = _car_uses(use_groups)

    def admits_cars(allowed_uses: Any, facility_type: Any, access: Any) -> bool:
        if isinstance(allowed_uses, str):
            return not car_uses.isdisjoint(_split_uses(allowed_uses))
        if is_from_osmnx and not osm_tags.is_for_cars({"highway": facility_type, "access": access}):
            return False
        return _PATHS.isdisjoint(osm_tags.parts(facility_type))

    is_admitted = list(map(admits_cars, links["allowed_uses"], links["facility_type"], links["access"]))
    has_no_lanes_or_capacity = (links[["lanes", "capacity"]] == 0).any(axis=1)
    has_no_room = (has_no_lanes_or_capacity & links["vdf_cap"].isna()) | (links["vdf_cap"] == 0)
    is_closed = ~np.array(is_admitted, dtype=bool) | has_no_room | (links["free_speed"] == 0)
    closed_ids = links["link_id"][is_closed].tolist()
    road.graph["left_out"] = {"links": closed_ids}
    if closed_ids:
        warn(
            f"link.csv: left out {counted(len(closed_ids), 'link')} closed to cars, or with 0 lanes, capacity or "
            f"speed: {listed(closed_ids, 5)}."
        )
    if is_closed.all():
        raise InputError(
            f"link.csv holds no link for cars. allowed_uses must be blank or name one of {listed(sorted(car_uses))}."
        )
    return links[~is_closed]


def _split_uses(text: str) -> set[str]:
    """Split a list of uses, be it "auto, bike", "auto;bike" or Python's "['auto', 'bike']"."""
    return set(re.split(r"[\s,;|\[\]{}'\"]+", text.lower())) - {""}


def _car_uses(use_groups: pd.DataFrame) -> set[str]:
    """Return the words for cars, with the names of the groups in use_group.csv that include cars."""
    uses_by_group = {name.lower(): _split_uses(str(uses)) for name, uses in use_groups.to_numpy()}
    car_uses = set(_CAR_USES)
    for _ in uses_by_group:  # a group may hold groups, so each round reaches one level further
        car_uses |= {name for name, uses in uses_by_group.items() if uses & car_uses}
    return car_uses


def _dtalite_flags(links: pd.DataFrame) -> pd.Series:
    """Return `dir_flag` if it gives the direction of travel, as in DTALite, or else NaN.

    In GMNS proper, it only tells which way a shared geometry is drawn.
    """
    is_dtalite = links[["directed", "geometry_id"]].isna().all(axis=None)
    return links["dir_flag"] if is_dtalite else pd.Series(np.nan, links.index)


def directions_of(links: pd.DataFrame) -> list[list[tuple[Any, Any]]]:
    """List for each row the one or two (from, to) pairs in which it carries traffic."""
    all_directions = []
    for (tail, head), directed, flag in zip(links[ENDS].to_numpy(), links["directed"], _dtalite_flags(links)):
        directions = [(head, tail) if flag == _REVERSED else (tail, head)]
        if directed is False or flag == _BOTH_WAYS:
            directions.append(directions[0][::-1])
        all_directions.append(directions)
    return all_directions


def add_links(road: Road, links: pd.DataFrame) -> None:
    """Add the links to the road, and report how many values came from defaults."""
    is_guessed = {
        "speed": links["free_speed"].isna() & links["vdf_fftt"].isna(),
        "lanes": links["lanes"].isna() & links["vdf_cap"].isna(),
        "capacity": links["capacity"].isna() & links["vdf_cap"].isna(),
        "direction": links["directed"].isna() & _dtalite_flags(links).isna(),
    }
    report_guesses(road, len(links), {name: int(flags.sum()) for name, flags in is_guessed.items()})
    for link, directions in zip(links.to_dict("records"), directions_of(links)):
        attributes = _link_attributes(link)
        for tail, head in directions:
            road.add_edge(tail, head, **attributes, **course(road, tail, link["geometry"]))


def _link_attributes(link: dict[str, Any]) -> dict[str, Any]:
    """Translate a row into the road's attributes. Blanks come from its class, and DTALite's columns go before all."""

    def given_or(column: str, default: float) -> float:
        return default if pd.isna(link[column]) else link[column]

    class_names = [re.sub(r"[\s-]+", "_", name) for name in osm_tags.parts(link["facility_type"])]
    road_class = slowest_class(class_names, ROAD_CLASSES)
    attributes = {
        "free_flow_min": driving_min(link["length"], given_or("free_speed", road_class.speed_kmh)),
        "capacity_vph": given_or("lanes", road_class.lanes) * given_or("capacity", road_class.capacity_vph_per_lane),
        "link_id": link["link_id"],
        "length_m": link["length"],
        "toll": link["toll"] or None,
    }
    attributes |= {name: link[column] for column, name in DELAY_COLUMNS.items() if pd.notna(link[column])}
    return {name: value for name, value in attributes.items() if not is_blank(value)}
