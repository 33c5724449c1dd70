"""A study to start from, made of a user's grid and road files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.clock import stamps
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
from pp_cpts.model.elements import simbench
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import StoredProfiles, read_profiles, set_profile
from pp_cpts.model.road.demand import read_demand, set_demand
from pp_cpts.model.road.drivers import ChargingChoice
from pp_cpts.model.road.gravity import make_trips
from pp_cpts.model.road.links import Road, read_links
from pp_cpts.networks.shapes import FAST_CHARGING, WEEKDAY_TRAFFIC

# These size the trips of an unknown town.
_USUAL_USE = 0.1  # the share of the links' capacity that is used at the peak
_USUAL_TRIP_MIN = 10
_MOST_LINK_VPH = 10_000  # a zone's connectors have an infinite capacity, which says nothing of the town
_LEAST_TOTAL_VPH = 100

_HOURLY_SHAPES = {"profile": WEEKDAY_TRAFFIC, "ev_profile": FAST_CHARGING}
_HOURS = [f"{hour}:00" for hour in range(24)]
_PERIODS_OF_A_DAY = (24, 48, 96, 144, 288)  # of 60, 30, 15, 10 and 5 minutes
# Placeholders, for the user to replace.
_WHOLESALE_PER_MWH = 80.0
_ELSEWHERE_PER_MWH = 220.0


def starter_study(
    net_file: Path, road_file: Path, trips_file: Path | None, settings: dict[str, Any]
) -> tuple[Net, Road]:
    """Make a study of a weekday. `settings` are the flags of `pp-cpts init` that were given.

    Each step takes its own flags out of `settings`, and the rest go to `set_demand`.
    """
    net = read_net(net_file)
    ev_share = settings.pop("ev_share")
    length_unit = settings.pop("length_unit", None)
    road = _read_road(road_file, trips_file, ev_share, length_unit, settings.get("unreachable", "error"))
    trips = _find_trips(road, trips_file, ev_share, settings)
    profiles = read_profiles(net)
    settings |= _weekday_settings(profiles, settings.get("start"))
    set_demand(road, trips, choice=ChargingChoice(_ELSEWHERE_PER_MWH), **settings)
    _fill_in_wholesale_price(net, profiles, [_WHOLESALE_PER_MWH] * read_demand(road, profiles.times).n_periods)
    return net, road


def request_study(net_file: Path, start: str | None) -> tuple[Net, dict[str, Any]]:
    """Make a study of a year without a road, and return its net with the sections of its study.toml."""
    net = read_net(net_file)
    profiles = read_profiles(net)
    has_load_series = any(element == "load" for element, _ in profiles.attached)
    sections: dict[str, Any] = {"horizon": _year_of(profiles, start)}
    if not has_load_series and isinstance(net.get("profiles"), dict):
        simbench.set_simbench_profiles(net)
    elif not has_load_series and len(net.load):
        sections["standard_profiles"] = {"default": "household"}
        warn(
            "The net's loads have no series. They follow the standard profile of households, scaled to their "
            "energy_kwh_per_year or else to p_mw as the peak. See [standard_profiles] in study.toml."
        )
    all_day = pd.Series(_WHOLESALE_PER_MWH, _HOURS)
    _fill_in_wholesale_price(net, profiles, all_day)
    return net, sections


def _year_of(profiles: StoredProfiles, start: str | None) -> dict[str, Any]:
    """Choose the horizon: a year from the start, or as much of it as the net's dated series cover."""
    dated = [times for times in profiles.times.values() if times.has_dates]
    if start is not None:
        first = stamps.read_instant(start, "start")
    elif dated:
        first = max((times.index[0] for times in dated), key=lambda time: time.tz_localize(None))
    else:
        first = pd.Timestamp(pd.Timestamp.today().year, 1, 1)
    ends = [times.index[-1] + pd.Timedelta(seconds=times.step_s or 0) for times in dated]
    last = min([first + pd.DateOffset(years=1), *ends], key=lambda time: time.tz_localize(None))
    return {"start": stamps.written(first), "end": stamps.written(last)}


def _fill_in_wholesale_price(net: Net, profiles: StoredProfiles, placeholder: Any) -> None:
    if len(net.ext_grid) and not _has_wholesale_price(net, profiles):
        set_profile(net, "ext_grid", "price_per_mwh", placeholder)
        warn(
            f"The net has no wholesale price. The table of profiles holds {_WHOLESALE_PER_MWH:g} per MWh: put in yours."
        )


def _read_road(path: Path, trips_file: Path | None, ev_share: float, length_unit: str | None, unreachable: str) -> Road:
    """Read a road of any kind, with its demand if that comes in the road's format."""
    if path.is_dir() or path.name.lower() in ("link.csv", "node.csv"):
        folder = path if path.is_dir() else path.parent
        road = read_gmns(folder, length_unit=length_unit, ev_share=ev_share, unreachable=unreachable)
        if trips_file is not None:
            road.graph.pop("demand", None)
        return road
    if length_unit is not None:
        raise InputError("--length-unit is for a GMNS folder. Leave it out.")
    kind = kind_of(path).kind
    if kind == "tntp":
        has_tntp_trips = trips_file is not None and kind_of(trips_file).kind == "tntp"
        tntp_trips_file = trips_file if has_tntp_trips else None
        return read_tntp(path, tntp_trips_file, _tntp_node_file(path), ev_share=ev_share, unreachable=unreachable)
    if kind == "graphml":
        return read_osmnx(path)
    if kind in ("osm", "pbf"):
        return read_osm(path)
    raise wrong_kind(path, kind, "a road from OpenStreetMap, OSMnx, TNTP or GMNS")


def _tntp_node_file(net_file: Path) -> Path | None:
    """Find X_node.tntp beside X_net.tntp."""
    node_file = net_file.with_name(net_file.name.replace("_net.", "_node."))
    return node_file if node_file != net_file and node_file.is_file() else None


def _find_trips(road: Road, trips_file: Path | None, ev_share: float, settings: dict[str, Any]) -> pd.DataFrame:
    """Take the trips that came with the road, or read an OMX file, or make some up."""
    gravity_flags = {name: settings.pop(name) for name in ("total_vph", "zones", "mean_trip_min") if name in settings}
    if "demand" in road.graph and not gravity_flags:
        trips = road.graph["demand"]["trips"]
    elif trips_file is not None and gravity_flags:
        raise InputError("--total-vph, --zones and --mean-trip-min shape synthetic trips. Leave them out, or --trips.")
    elif trips_file is not None:
        matrix = settings.pop("matrix", None)
        lookup = settings.pop("lookup", None)
        trips = read_omx(trips_file, matrix, lookup=lookup, ev_share=ev_share)
    else:
        defaults: dict[str, Any] = {"total_vph": _usual_vph(road), "mean_trip_min": None}
        trips = make_trips(road, **defaults | gravity_flags, ev_share=ev_share)
    if "matrix" in settings or "lookup" in settings:
        raise InputError("--matrix and --lookup need an OMX file as --trips. Give one, or leave them out.")
    return trips


def _usual_vph(road: Road) -> float:
    """Guess a town's trips per hour, to two digits, from how many vehicles its links can hold."""
    links = read_links(road, None).values
    capacity_vph = links["capacity_vph"][0].clip(max=_MOST_LINK_VPH)
    vehicle_minutes_per_h = capacity_vph @ links["free_flow_min"][0]
    total_vph = max(_USUAL_USE * vehicle_minutes_per_h / _USUAL_TRIP_MIN, _LEAST_TOTAL_VPH)
    return float(f"{total_vph:.2g}")


def _weekday_settings(profiles: StoredProfiles, start: Any) -> dict[str, Any]:
    """Return the settings of `set_demand` that lay a weekday's traffic on the periods of the net's profiles."""
    if not profiles.n_periods and profiles.times:
        shapes = {name: pd.Series(shape, _HOURS) for name, shape in _HOURLY_SHAPES.items()}
        return shapes | _clock_settings(profiles, start)
    n_periods = profiles.n_periods or 24
    if n_periods not in _PERIODS_OF_A_DAY:
        warn(
            f"The net's profiles have {n_periods} periods and not 24, so the traffic is the same in each. "
            "Put in your own profile, and check period_h."
        )
        return {"profile": [1.0] * min(n_periods, MAX_PERIODS + 1)}  # one too many is enough to be refused
    periods_per_h = n_periods // 24
    settings = {name: np.repeat(shape, periods_per_h).tolist() for name, shape in _HOURLY_SHAPES.items()}
    if periods_per_h > 1:
        period_h = 1 / periods_per_h
        warn(f"The net's {n_periods} periods are taken as one day, with a period_h of {period_h:g}. Check that.")
        return settings | {"period_h": period_h}
    return settings


def _clock_settings(profiles: StoredProfiles, start: Any) -> dict[str, Any]:
    """Return the start and the periods of profiles that carry times. Of long ones, the first day is taken."""
    first_times = (times.index[0] for times in profiles.times.values() if times.has_dates)
    start = start or next(first_times, None)
    clock = find_clock(profiles.times, start, None, None)
    return {"start": start, "period_h": clock.period_h, "n_periods": clock.n_periods}


def _has_wholesale_price(net: Net, profiles: StoredProfiles) -> bool:
    """Tell whether an external grid has a price in its column, in a profile, or in pandapower's cost tables."""
    return bool(
        net.ext_grid.filter(["price_per_mwh"]).notna().any(axis=None)
        or ("ext_grid", "price_per_mwh") in profiles.attached
        or any(element == "ext_grid" for element, _ in priced_elements(net))
    )
