"""The lengths and speeds of GMNS links in metres and km/h, checked against the nodes' coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, counted, listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.places import are_degrees, distance_m, node_coordinates
from pp_cpts.io.roads.gmns_tables import ENDS
from pp_cpts.io.roads.units import KMH, METRES, UNIT_BY_SPELLING, mean_measure
from pp_cpts.io.tables.sheets import Sheet
from pp_cpts.model.road.geometry import line_points
from pp_cpts.model.road.links import Road

# The plausible range of the median link's length over the straight line between its ends.
_LEAST_DETOUR = 0.7
_MOST_DETOUR = 2.5
_OSM_UNITS = {"long_length": "meter", "speed": "kph"}  # converters from OpenStreetMap write no config.csv


def in_metres_and_kmh(
    road: Road,
    links: pd.DataFrame,
    config: dict[str, Any],
    length_unit: str | None,
    speed_unit: str | None,
    *,
    is_from_osm: bool,
) -> pd.DataFrame:
    """Turn the `Measurement`s of `length` and `free_speed` into numbers. The user's units go before config.csv's."""
    declared = _OSM_UNITS | config if is_from_osm else config
    declared_length = declared.get("long_length")
    # Where DTALite's own time stands beside them, length and speed are not needed, and nor are their units.
    is_needed = bool(links["vdf_fftt"].isna().any())
    links = links.assign(
        free_speed=_converted(links["free_speed"], "speed", speed_unit or declared.get("speed"), KMH, is_needed),
        length=_converted(links["length"], "length", length_unit or declared_length, METRES, is_needed),
    )
    if length_unit is None and declared_length is not None:
        declarer = "config.csv declares" if "long_length" in config else "OpenStreetMap gives"
        _check_length_unit(road, links, _read_unit(declared_length, "length", METRES), declarer)
    return links


def _read_unit(spelling: Any, quantity: str, unit_sizes: Mapping[str, float]) -> str:
    argument = f"{quantity}_unit"
    if spelling is None:
        raise InputError(f"config.csv gives no unit for {quantity}. Pass {argument}, one of {listed(unit_sizes)}.")
    spelling = str(spelling).lower()
    return checks.choice(UNIT_BY_SPELLING.get(spelling, spelling), argument, list(unit_sizes))


def _converted(
    column: pd.Series, quantity: str, unit: Any, unit_sizes: Mapping[str, float], is_needed: bool
) -> pd.Series:
    """Convert a column whose cells are lists of `Measurement`s. `unit` is that of bare numbers."""
    filled = column.dropna()
    has_bare_numbers = any(measure.unit_size is None for measures in filled for measure in measures)
    usual_size = np.nan
    if has_bare_numbers and (is_needed or unit is not None):
        usual_size = unit_sizes[_read_unit(unit, quantity, unit_sizes)]
    values = [mean_measure(measures, usual_size) for measures in filled]
    return pd.Series(values, filled.index, dtype=float).reindex(column.index)


def _check_length_unit(road: Road, links: pd.DataFrame, unit: str, declarer: str) -> None:
    """Refuse a unit in which the links would be far shorter or longer than the distances between their nodes."""
    points = node_coordinates(road)
    if points.empty:
        return
    links = links[links["length"] > 0]
    in_degrees = are_degrees(points.to_numpy())
    tails, heads = (points.reindex(links[end].to_numpy()).to_numpy() for end in ENDS)
    straight = distance_m(tails, heads, in_degrees)
    is_apart = straight > 0
    if not is_apart.any():
        return
    written_lengths = links["length"].to_numpy() / METRES[unit]
    ratio = np.median(written_lengths[is_apart] / straight[is_apart])
    # Projected coordinates are in metres or in feet; the file does not say which.
    coordinate_sizes_m = [1.0] if in_degrees else [1.0, METRES["foot"]]
    fitting_units = [
        candidate
        for candidate, size_m in METRES.items()
        if any(_LEAST_DETOUR <= ratio * size_m / coordinate_m <= _MOST_DETOUR for coordinate_m in coordinate_sizes_m)
    ]
    if unit not in fitting_units:
        hint = f"They look like {' or '.join(reversed(fitting_units))}. " if fitting_units else ""
        raise InputError(
            f"{declarer} lengths in {unit}, but the nodes' coordinates disagree: the median link "
            f"has a length of {np.median(written_lengths):g}, which is {ratio:.3g} times the straight line in "
            f"{'metres' if in_degrees else 'coordinate units'}. {hint}"
            f"Pass the right unit as length_unit, one of {listed(METRES)}."
        )


def with_all_lengths(road: Road, links: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Fill each blank length with that of the link's geometry, or of the straight line between its nodes."""
    is_blank = links["length"].isna() & links["vdf_fftt"].isna()
    if not is_blank.any():
        return links
    drawn_lengths, in_degrees = _drawn_lengths(road, links)
    is_unknown = is_blank & drawn_lengths.isna()
    if is_unknown.any():
        rows = listed(links.index[is_unknown])
        raise InputError(f"{sheet.path}, rows {rows} have no length or geometry. Fill one in.")
    n_straight = sum(line_points(geometry) is None for geometry in links["geometry"][is_blank])
    if n_straight:
        warn(f"link.csv: {counted(n_straight, 'link')} without a length or geometry count as straight lines.")
    if not in_degrees:
        # Projected coordinates are in metres or in feet, which only the links with a length can tell.
        metres_per_coordinate = (links["length"] / drawn_lengths[drawn_lengths > 0]).dropna()
        if metres_per_coordinate.empty:
            warn("link.csv has no lengths, so they come from the coordinates, which are taken as metres.")
        elif metres_per_coordinate.median() < _LEAST_DETOUR:
            drawn_lengths = drawn_lengths * METRES["foot"]
    return links.assign(length=links["length"].mask(is_blank, drawn_lengths))


def _drawn_lengths(road: Road, links: pd.DataFrame) -> tuple[pd.Series, bool]:
    """Measurement each link on the map, and tell whether that is in degrees. If it is not, lengths are in its units."""
    points = node_coordinates(road)

    def course_of(link: dict[str, Any]) -> Floats:
        course = line_points(link["geometry"])
        return points.reindex([link[end] for end in ENDS]).to_numpy() if course is None else course

    courses = [course_of(link) for link in links.to_dict("records")]
    known_courses = [course for course in courses if np.isfinite(course).all()]
    in_degrees = not known_courses or are_degrees(np.vstack(known_courses))
    lengths = [distance_m(course[:-1], course[1:], in_degrees).sum() for course in courses]
    return pd.Series(lengths, links.index), in_degrees
