"""The values that converters copy from OpenStreetMap (OSM) into a GMNS link.csv. `osm_tags` gives their meaning.

Where OSMnx has merged several ways into one edge, a cell holds a list, such as "['2', '3']". A converter that leaves
such a list in `lanes` or `free_speed` has copied the tags unread. Then `lanes` counts both directions of a street, as
in OSM, and not one, as in GMNS.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import counted, listed, shown
from pp_cpts.core.errors import Faults, warn
from pp_cpts.io.roads import osm_tags
from pp_cpts.io.roads.gmns_links import directions_of
from pp_cpts.io.roads.gmns_tables import ENDS, OSMNX_COLUMNS
from pp_cpts.io.tables.sheets import Sheet

_SAME_LENGTH_M = 0.01  # the two directions of one street differ only by rounding, and two carriageways by more
_WORDS_WITHOUT_A_NUMBER = {"none", "signals", "variable", "unposted", "unknown", "default", "implicit", "national"}


class LinkSource(NamedTuple):
    """What the cells of link.csv reveal about the program that wrote it. Each field implies the one before it."""

    is_osm: bool
    is_osmnx: bool
    has_unread_tags: bool


def find_source(links: pd.DataFrame) -> LinkSource:
    def holds_lists(*columns: str) -> bool:
        return any(osm_tags.is_list_text(cell) for column in columns for cell in links[column].dropna())

    has_unread_tags = holds_lists("lanes", "free_speed")
    is_osmnx = has_unread_tags or links["osmid"].notna().any() or holds_lists("name", "facility_type", *OSMNX_COLUMNS)
    is_osm = is_osmnx or links["osm_way_id"].notna().any()
    return LinkSource(bool(is_osm), bool(is_osmnx), has_unread_tags)


def read_tags(sheet: Sheet, links: pd.DataFrame, source: LinkSource) -> pd.DataFrame:
    """Read the text that is left in `lanes` and `free_speed`, and fill blanks from the columns of OSMnx."""
    links = links.copy()
    _fill_blanks(links, "facility_type", links["link_type_name"])
    if not source.is_osm:
        _refuse_unknown_words(sheet, links)
    links["lanes"] = _with_text_read(links["lanes"], osm_tags.least_number)
    links["free_speed"] = _with_text_read(links["free_speed"], lambda text: osm_tags.speed_limits(text) or None)
    if source.is_osmnx:
        _fill_blanks(links, "facility_type", links["highway"])
        _fill_blanks(links, "free_speed", _with_text_read(links["maxspeed"], _limits_in_osm_units))
    return links


def _fill_blanks(links: pd.DataFrame, column: str, fallback: pd.Series) -> None:
    links[column] = links[column].astype(object).where(links[column].notna(), fallback)


def _with_text_read(column: pd.Series, read: Callable[[str], Any]) -> pd.Series:
    return pd.Series([read(cell) if isinstance(cell, str) else cell for cell in column], column.index, dtype=object)


def _limits_in_osm_units(maxspeed: str) -> Any:
    """Read OSM's own tag, whose bare numbers are in km/h whatever config.csv says."""
    return [limit._replace(unit_size=limit.unit_size or 1.0) for limit in osm_tags.speed_limits(maxspeed)] or None


def _refuse_unknown_words(sheet: Sheet, links: pd.DataFrame) -> None:
    """Refuse text that means nothing in OSM. Only in data from there is it to be expected, and left to the class."""
    faults = Faults()
    readers: dict[str, Callable[[str], Any]] = {"lanes": osm_tags.numbers, "free_speed": osm_tags.speed_limits}
    for column, read in readers.items():
        for row, cell in links[column].items():
            if not isinstance(cell, str):
                continue
            words = osm_tags.parts(cell)
            if not words or not all(read(word) or word in _WORDS_WITHOUT_A_NUMBER for word in words):
                faults.add(
                    f"{sheet.path}, row {row}, column {column}: {shown(cell)} is not a number. Write one, or leave "
                    "the cell blank for the default of the road's class."
                )
    faults.raise_any()


def with_lanes_by_direction(links: pd.DataFrame, source: LinkSource, lanes_both_ways: bool | None) -> pd.DataFrame:
    """Give each direction of a two-way street its share of the lanes, if `lanes` counts both."""
    if lanes_both_ways is False or (lanes_both_ways is None and not source.is_osmnx):
        return links
    is_shared = _is_two_way(links) & (links["lanes"] > 1)
    if not is_shared.any():
        return links
    two_way_links = counted(int(is_shared.sum()), "two-way link")
    if lanes_both_ways is None and not source.has_unread_tags:
        warn(
            f"link.csv comes from OSMnx. The lanes of {two_way_links} are taken to be for one direction, as in GMNS. "
            "If they count both, as in OpenStreetMap, pass lanes_both_ways=True."
        )
        return links
    if lanes_both_ways is None:
        warn(
            f"link.csv holds OpenStreetMap's tags, in which lanes count both directions. So they are halved for "
            f"{two_way_links}. If they are for one direction, pass lanes_both_ways=False."
        )
    one_direction = links["lanes"][is_shared].map(
        lambda lanes: osm_tags.lanes_for_cars({"lanes": lanes}, "forward", is_one_way=False)
    )
    return links.assign(lanes=links["lanes"].mask(is_shared, one_direction))


def _is_two_way(links: pd.DataFrame) -> pd.Series:
    """Tell for each link whether it is a street of two directions.

    OSMnx's column `oneway` decides. Without it, the link must run both ways, or have a twin of its length in reverse.
    """
    lengths_by_ends: dict[tuple[Any, Any], list[float]] = {}
    all_directions = directions_of(links)
    for directions, length_m in zip(all_directions, links["length"]):
        for ends in directions:
            lengths_by_ends.setdefault(ends, []).append(length_m)
    is_two_way = []
    for directions, length_m, oneway in zip(all_directions, links["length"], links["oneway"]):
        if pd.notna(oneway):
            is_two_way.append(len(osm_tags.directions({"oneway": oneway})) == 2)
        else:
            tail, head = directions[0]
            is_two_way.append(_is_among(length_m, lengths_by_ends.get((head, tail), [])))
    return pd.Series(is_two_way, links.index, dtype=bool)


def warn_of_repeated_links(links: pd.DataFrame) -> None:
    """Warn of links with the ends and the length of an earlier one.

    OSMnx has an edge for each direction already. A converter that adds the reverse of each doubles the capacity.
    """
    lengths_by_ends: dict[tuple[Any, Any], list[float]] = {}
    repeated = []
    for link_id, tail, head, length_m in links[["link_id", *ENDS, "length"]].itertuples(index=False):
        earlier_lengths_m = lengths_by_ends.setdefault((tail, head), [])
        if _is_among(length_m, earlier_lengths_m):
            repeated.append(link_id)
        earlier_lengths_m.append(length_m)
    if repeated:
        warn(
            f"link.csv holds {counted(len(repeated), 'link')} with the ends and the length of an earlier one: "
            f"{listed(repeated, 5)}. Each adds its capacity. If the converter wrote streets twice, remove the copies."
        )


def _is_among(length_m: float, lengths_m: list[float]) -> bool:
    # Where a length is blank, the ends alone decide.
    return any(abs(other_m - length_m) <= _SAME_LENGTH_M or np.isnan(other_m - length_m) for other_m in lengths_m)
