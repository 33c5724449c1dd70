"""What the readers of real roads share: defaults by road class, and reports of what was guessed or left out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pp_cpts.core.checks import counted
from pp_cpts.core.errors import warn
from pp_cpts.model.road.demand import set_demand
from pp_cpts.model.road.links import Road


class RoadClass(NamedTuple):
    """The defaults for a kind of road, where a file gives no figures."""

    speed_kmh: float
    lanes: float  # in one direction
    capacity_vph_per_lane: float


# Round planning figures of our own choosing, not measurements.
ROAD_CLASSES = {
    **dict.fromkeys(["motorway", "freeway"], RoadClass(110, 2, 2000)),
    **dict.fromkeys(["trunk", "highway"], RoadClass(80, 2, 1800)),
    **dict.fromkeys(["motorway_link", "trunk_link", "ramp", "on_ramp", "off_ramp"], RoadClass(60, 1, 1500)),
    **dict.fromkeys(["primary", "primary_link", "arterial"], RoadClass(60, 1, 1200)),
    **dict.fromkeys(["secondary", "secondary_link"], RoadClass(50, 1, 1000)),
    **dict.fromkeys(["tertiary", "tertiary_link", "collector"], RoadClass(40, 1, 800)),
    **dict.fromkeys(["residential", "local"], RoadClass(30, 1, 600)),
    **dict.fromkeys(["living_street", "service", "track"], RoadClass(15, 1, 300)),
    **dict.fromkeys(["pedestrian", "footway", "path", "cycleway"], RoadClass(7, 1, 150)),  # where cars are admitted
}
OTHER_ROAD = RoadClass(40, 1, 600)


def slowest_class(names: Iterable[str], classes: Mapping[str, RoadClass]) -> RoadClass:
    """Choose the class of a link that was merged from several kinds of road. Unknown names are passed over."""
    return min((classes[name] for name in names if name in classes), default=OTHER_ROAD)


def report_guesses(road: Road, n_links: int, guessed: dict[str, int]) -> None:
    """Note on the road, and in a warning, how many links took each attribute from a default."""
    road.graph["guessed"] = {"links": n_links, **guessed}
    if counts := [f"the {name} of {count:,}" for name, count in guessed.items() if count]:
        warn(f"Of {counted(n_links, 'link')}, defaults gave {', '.join(counts)}. See road.graph['guessed'].")


def trips_between_zones(trips: pd.DataFrame, ev_share: float, where: str) -> tuple[pd.DataFrame, float]:
    """Turn a table of origin, destination and vph into trips for `set_demand`.

    Trips within a zone are left out with a warning. The second value is their sum, in vehicles per hour.
    """
    is_within = trips["origin"] == trips["destination"]
    within_vph = float(trips["vph"][is_within].sum())
    if within_vph:
        warn(
            f"{where}: left out {counted(int(is_within.sum()), 'trip')} within a zone "
            f"({within_vph:,.0f} vehicles/h), which use no link."
        )
    between = trips[~is_within].reset_index(drop=True)
    vph = between["vph"]
    return between.drop(columns="vph").assign(gv_vph=vph * (1 - ev_share), ev_vph=vph * ev_share), within_vph


def set_zone_demand(road: Road, trips: pd.DataFrame, ev_share: float, file_name: str, **settings: Any) -> None:
    """Set a file's trips as the road's demand, and note those within a zone as left out."""
    trips, within_vph = trips_between_zones(trips, ev_share, file_name)
    road.graph["left_out"]["intrazonal_vph"] = within_vph
    set_demand(road, trips, **settings)
