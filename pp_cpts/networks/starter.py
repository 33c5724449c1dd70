"""A study to start from, made of a user's grid and road files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.clock.periods import MAX_PERIODS, find_clock
from pp_cpts.core.errors import InputError, warn
from pp_cpts.grid.reading.costs import priced_elements
from pp_cpts.io.roads.gmns import read_gmns
from pp_cpts.io.roads.kinds import kind_of, wrong_kind
from pp_cpts.io.roads.omx import read_omx
from pp_cpts.io.roads.osm import read_osm
from pp_cpts.io.roads.osmnx import read_osmnx
from pp_cpts.io.roads.tntp import read_tntp
from pp_cpts.io.study.net_json import read_net
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import StoredProfiles, read_profiles, set_profile
from pp_cpts.model.road.demand import read_demand, set_demand
from pp_cpts.model.road.drivers import ChargingChoice
from pp_cpts.model.road.gravity import make_trips
from pp_cpts.model.road.links import Road, read_links
from pp_cpts.networks.shapes import FAST_CHARGING, WEEKDAY_TRAFFIC

_USUAL_USE, _USUAL_TRIP_MIN = 0.1, 10  # of the links' capacity at the peak; they size the trips of an unknown town
_SHAPES, _PERIODS_OF_A_DAY = {"profile": WEEKDAY_TRAFFIC, "ev_profile": FAST_CHARGING}, (24, 48, 96, 144, 288)
_WHOLESALE_PER_MWH, _ELSEWHERE_PER_MWH = 80.0, 220.0


def starter_study(
    net_file: Path, road_file: Path, trips_file: Path | None, settings: dict[str, Any]
) -> tuple[Net, Road]:
    """A weekday by the hour. `settings` are the flags of `pp-cpts init` that were given."""
    net, ev_share = read_net(net_file), settings.pop("ev_share")
    road = _read_road(
        road_file, trips_file, ev_share, settings.pop("length_unit", None), settings.get("unreachable", "error")
    )
    gravity = {name: settings.pop(name) for name in ("total_vph", "zones", "mean_trip_min") if name in settings}
    if "demand" in road.graph and not gravity:
        trips = road.graph["demand"]["trips"]
    elif trips_file is not None and gravity:
        raise InputError("--total-vph, --zones and --mean-trip-min shape synthetic trips. Leave them out, or --trips.")
    elif trips_file is not None:
        trips = read_omx(
            trips_file, settings.pop("matrix", None), lookup=settings.pop("lookup", None), ev_share=ev_share
        )
    else:
        usual: dict[str, Any] = {"total_vph": _usual_vph(road), "mean_trip_min": None}
        trips = make_trips(road, **usual | gravity, ev_share=ev_share)
    if settings.keys() & {"matrix", "lookup"}:
        raise InputError("--matrix and --lookup need an OMX file as --trips. Give one, or leave them out.")

    profiles = read_profiles(net)
    n_periods = profiles.n_periods or (0 if profiles.times else len(WEEKDAY_TRAFFIC))
    if n_periods in _PERIODS_OF_A_DAY:
        repeats = n_periods // len(WEEKDAY_TRAFFIC)
        settings |= {name: np.repeat(shape, repeats).tolist() for name, shape in _SHAPES.items()}
        if repeats > 1:
            settings["period_h"] = 1 / repeats
            warn(f"The net's {n_periods} periods are taken as one day, with a period_h of {1 / repeats:g}. Check that.")
    elif not n_periods:  # the profiles carry their own times
        hours = [f"{hour}:00" for hour in range(24)]
        settings |= {name: pd.Series(shape, hours) for name, shape in _SHAPES.items()}
        settings |= _clock_of(profiles, settings.get("start"))
    else:
        settings["profile"] = [1.0] * min(profiles.n_periods or 1, MAX_PERIODS + 1)
        warn(
            f"The net's profiles have {profiles.n_periods} periods and not 24, so the traffic is the same in each. "
            "Put in your own profile, and check period_h."
        )
    set_demand(road, trips, choice=ChargingChoice(_ELSEWHERE_PER_MWH), **settings)
    has_price = (
        net.ext_grid.filter(["price_per_mwh"]).notna().any(axis=None)
        or ("ext_grid", "price_per_mwh") in profiles.attached
    )
    if len(net.ext_grid) and not has_price and all(element != "ext_grid" for element, _ in priced_elements(net)):
        set_profile(
            net, "ext_grid", "price_per_mwh", [_WHOLESALE_PER_MWH] * read_demand(road, profiles.times).n_periods
        )
        warn(
            f"The net has no wholesale price. The table of profiles holds {_WHOLESALE_PER_MWH:g} per MWh: put in yours."
        )
    return net, road


def _clock_of(profiles: StoredProfiles, start: Any) -> dict[str, Any]:
    """That of the profiles; of long ones, their first day."""
    firsts = [times.index[0] for times in profiles.times.values() if times.has_dates]
    start = start or next(iter(firsts), None)
    clock = find_clock(profiles.times, start, None, None)
    return {"start": start, "period_h": clock.period_h, "n_periods": clock.n_periods}


def _read_road(path: Path, trips_file: Path | None, ev_share: float, length_unit: str | None, unreachable: str) -> Road:
    if path.is_dir() or path.name.lower() in ("link.csv", "node.csv"):
        road = read_gmns(
            path if path.is_dir() else path.parent, length_unit=length_unit, ev_share=ev_share, unreachable=unreachable
        )
        if trips_file is not None:
            road.graph.pop("demand", None)
        return road
    if length_unit is not None:
        raise InputError("--length-unit is for a GMNS folder. Leave it out.")
    kind = kind_of(path)[0]
    if kind == "tntp":
        nodes = path.with_name(path.name.replace("_net.", "_node."))
        own_trips = trips_file if trips_file is not None and kind_of(trips_file)[0] == "tntp" else None
        return read_tntp(
            path,
            own_trips,
            nodes if nodes != path and nodes.is_file() else None,
            ev_share=ev_share,
            unreachable=unreachable,
        )
    if kind not in ("osm", "pbf", "graphml"):
        raise wrong_kind(path, kind, "a road from OpenStreetMap, OSMnx, TNTP or GMNS")
    return read_osmnx(path) if kind == "graphml" else read_osm(path)


def _usual_vph(road: Road) -> float:
    links = read_links(road, None).values
    vehicle_minutes = links["capacity_vph"][0].clip(max=10_000) @ links["free_flow_min"][0]
    return float(f"{max(_USUAL_USE * vehicle_minutes / _USUAL_TRIP_MIN, 100):.2g}")
