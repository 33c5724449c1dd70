"""A summer weekday and a year on pandapower's `mv_oberrhein`, with money at the levels of 2024."""

from __future__ import annotations

import copy
import functools
import itertools
import warnings
from typing import Any

import networkx as nx
import numpy as np
import pandapower.networks
import pandas as pd
from scipy.signal import lfilter

from pp_cpts.core.checks import Floats, whole_number
from pp_cpts.core.places import distance_m
from pp_cpts.model.elements.evcs import create_evcs
from pp_cpts.model.elements.geo import bus_coordinates, nearest_site
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import set_profile
from pp_cpts.model.road.demand import set_demand, update_demand
from pp_cpts.model.road.drivers import ChargingChoice
from pp_cpts.model.road.gravity import make_trips
from pp_cpts.model.road.links import Road
from pp_cpts.networks.shapes import FAST_CHARGING, SESSION_KWH, SESSION_MIN, WEEKDAY_TRAFFIC

# Germany's day-ahead prices of 12 June 2024 in EUR (Bundesnetzagentur, SMARD.de, CC BY 4.0).
_WHOLESALE_PER_MWH = (
    88.85, 85.35, 80.29, 82.11, 86.11, 94.65, 124.74, 136.40, 114.62, 78.65, 64.19, 58.00,
    42.09, 40.72, 39.68, 45.34, 63.00, 81.20, 99.95, 135.70, 154.34, 154.66, 130.88, 107.07,
)  # fmt: skip
# From `calibrate_choice`: a made-up 80 MWh at 600, with the elasticity of -0.76 that Kuang et al. (2024) found.
_CHOICE = ChargingChoice(600, elsewhere_time_min=26.24, station_dispersion=4, elsewhere_dispersion=7.271)

# All that follows is made up.
_HOUSEHOLD_SCALING = (
    0.30, 0.27, 0.26, 0.26, 0.27, 0.32, 0.42, 0.49, 0.50, 0.49, 0.49, 0.51,
    0.52, 0.49, 0.47, 0.48, 0.52, 0.57, 0.61, 0.60, 0.56, 0.50, 0.42, 0.35,
)  # fmt: skip
_SOLAR_SCALING = (
    0.00, 0.00, 0.00, 0.00, 0.00, 0.01, 0.06, 0.15, 0.27, 0.39, 0.49, 0.56,
    0.60, 0.60, 0.56, 0.48, 0.37, 0.25, 0.13, 0.04, 0.01, 0.00, 0.00, 0.00,
)  # fmt: skip
_STATIONS = (  # name, bus, operator, chargers
    ("market", 192, "Amber", 32),
    ("depot", 45, "Birch", 32),
    ("harbour", 120, "Cedar", 24),
    ("mill", 289, "Amber", 16),
    ("castle", 133, "Birch", 16),
    ("vineyard", 286, "Cedar", 16),
)
_MONEY_PER_MWH: dict[str, Any] = {
    "min_price_per_mwh": 350,
    "max_price_per_mwh": 900,
    "min_tariff_per_mwh": 150,
    "max_tariff_per_mwh": 550,
    "max_mean_tariff_per_mwh": 320,
}
_RETAIL_PER_MWH = 130.0
_THIN_LINE = 192  # it feeds the first two sites, and gets 95 mm² in place of 185
_PEAK_VPH = 9000
_EV_VPH = 300

_N_JUNCTIONS = 48
_GABRIEL_SLACK = 0.9  # below 1, a junction barely between two others does not keep them from being joined
_DETOUR = 1.2  # a road's length over the straight line
_COUNTRY_ROAD_M = 1500  # a longer link is a country road
_COUNTRY_ROAD = (70.0, 1400.0)  # km/h, vehicles/h
_STREET = (40.0, 900.0)
_MINUTES_PER_M_AT_1_KMH = 0.06

_DAYS_OF_2024 = 366
_COLDEST_DAY = 10  # counted from 0
_WEATHER_MEMORY = 0.7  # the share of a day's weather that the next day keeps


def oberrhein_day() -> tuple[Net, Road]:
    """Build Wednesday 12 June 2024 by the hour, with PV and six fast-charging sites of three operators.

    Money is in EUR. Under the flat tariff, charging overloads a line in the evening. `mv_oberrhein` is a generic net,
    and the road, trips, sites and the shapes of household load and PV are made up. docs/cases.md credits the measured
    figures.
    """
    net = oberrhein_net("oberrhein_day")
    pandapower.change_std_type(net, _THIN_LINE, "NA2XS2Y 1x95 RM/25 12/20 kV")
    net.load["price_per_mwh"] = _RETAIL_PER_MWH
    hours = pd.date_range("2024-06-12", periods=24, freq="h", tz="Europe/Berlin")
    set_profile(net, "ext_grid", "price_per_mwh", pd.Series(_WHOLESALE_PER_MWH, hours))
    set_profile(net, "load", "scaling", pd.Series(_HOUSEHOLD_SCALING, hours))
    set_profile(net, "sgen", "scaling", pd.Series(_SOLAR_SCALING, hours))

    buses = bus_coordinates(net)
    station_buses = [bus for _, bus, _, _ in _STATIONS]
    load_buses = sorted(set(net.load["bus"]))
    road = _road(buses.loc[station_buses + load_buses].to_numpy())
    homes = buses.loc[net.load["bus"]].assign(weight=net.load["p_mw"].to_numpy())
    set_demand(
        road,
        make_trips(road, _PEAK_VPH, ev_share=_EV_VPH / _PEAK_VPH, zones=homes),
        start=hours[0],
        profile=WEEKDAY_TRAFFIC,
        ev_profile=FAST_CHARGING,
        energy_kwh=SESSION_KWH,
        value_of_time_per_h=15,
        choice=_CHOICE,
    )
    for name, bus, operator, n_chargers in _STATIONS:
        node = nearest_site(net, road, *buses.loc[bus], bus=bus).road_node
        create_evcs(
            net, bus, node, operator, name=name, n_chargers=n_chargers, charging_time_min=SESSION_MIN, **_MONEY_PER_MWH
        )
    return net, road


def oberrhein_year(seed: int = 0) -> tuple[Net, Road]:
    """Build the town of `oberrhein_day` through a made-up 2024, for `run_timeseries`.

    Its weather and its wholesale prices follow the seed. Households use more in winter, and weekends have less
    traffic and a later morning.
    """
    generator = np.random.default_rng(whole_number(seed, "seed"))
    net, road = oberrhein_day()
    net.name = "oberrhein_year"
    times = pd.date_range("2024", "2025", freq="h", tz="Europe/Berlin", inclusive="left")
    _set_grid_year(net, times, generator)
    _set_traffic_year(road, times)
    return net, road


def _set_grid_year(net: Net, times: pd.DatetimeIndex, generator: np.random.Generator) -> None:
    """Make up a year of household load, PV and wholesale prices, which follow the season and the weather."""
    hour = times.hour.to_numpy()
    day = times.dayofyear.to_numpy() - 1
    winter = np.cos(2 * np.pi * (day - _COLDEST_DAY) / _DAYS_OF_2024)  # 1 in midwinter, -1 in midsummer
    # Weather lasts for some days: it is a first-order autoregression, with a variance near 1.
    daily_weather = lfilter([0.7], [1, -_WEATHER_MEMORY], generator.standard_normal((3, _DAYS_OF_2024)))
    cold, cloud, wind = daily_weather[:, day]

    household_level = 0.93 + 0.08 * winter + 0.03 * cold - np.where(_is_weekend(times), 0.05, 0)
    households = np.take(_HOUSEHOLD_SCALING, hour) * household_level
    clear_sky = np.maximum(np.take(_SOLAR_SCALING, hour) - 0.18 * (1 + winter), 0)
    sun = clear_sky * np.clip(1 - 0.3 * cloud, 0.2, 1.3)
    wholesale_per_mwh = -20 + 260 * households - 150 * sun - 22 * wind + 6 * generator.standard_normal(len(times))
    set_profile(net, "ext_grid", "price_per_mwh", pd.Series(wholesale_per_mwh.round(2), times))
    set_profile(net, "load", "scaling", pd.Series(households.round(4), times))
    set_profile(net, "sgen", "scaling", pd.Series(sun.round(4), times))


def _set_traffic_year(road: Road, times: pd.DatetimeIndex) -> None:
    hour = times.hour.to_numpy()
    is_weekend = _is_weekend(times)
    # Weekends have no rush hours, so their traffic borrows the shape of the arrivals at a fast charger.
    traffic = np.where(is_weekend, 0.6 * np.take(FAST_CHARGING, hour), np.take(WEEKDAY_TRAFFIC, hour))
    arrivals = np.take(FAST_CHARGING, hour) * np.where(is_weekend, 0.75, 0.85)
    update_demand(
        road, start=times[0], profile=pd.Series(traffic.round(4), times), ev_profile=pd.Series(arrivals.round(4), times)
    )


def _is_weekend(times: pd.DatetimeIndex) -> np.ndarray:
    return times.dayofweek >= 5


def oberrhein_net(name: str) -> Net:
    """Return a new copy of pandapower's `mv_oberrhein`, which is loaded only once."""
    net = copy.deepcopy(_mv_oberrhein())
    net.name = name
    return net


@functools.cache
def _mv_oberrhein() -> Net:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the file that pandapower ships
        return pandapower.networks.mv_oberrhein()


def _road(places: Floats) -> Road:
    """Make up a road among places, of which the stations' come first.

    Two junctions are joined where no third lies in the circle between them, which gives a Gabriel graph.
    """
    junctions = places[_far_apart(places)]
    distances_m = _distance_matrix_m(junctions)
    road = nx.DiGraph()
    for node, (x, y) in enumerate(junctions.tolist()):
        road.add_node(node, x=round(x, 5), y=round(y, 5))
    for tail, head in itertools.combinations(range(_N_JUNCTIONS), 2):
        straight_m = distances_m[tail, head]
        is_outside_circle = distances_m[tail] ** 2 + distances_m[head] ** 2 >= _GABRIEL_SLACK * straight_m**2
        if not is_outside_circle.all():
            continue
        length_m = round(_DETOUR * straight_m)
        speed_kmh, capacity_vph = _COUNTRY_ROAD if length_m > _COUNTRY_ROAD_M else _STREET
        road.add_edges_from(
            [(tail, head), (head, tail)],
            free_flow_min=round(_MINUTES_PER_M_AT_1_KMH * length_m / speed_kmh, 3),
            capacity_vph=capacity_vph,
            length_m=float(length_m),
        )
    return road


def _far_apart(places: Floats) -> list[int]:
    """Choose the junctions: the stations' places, and then always the place farthest from all those chosen."""
    distances_m = _distance_matrix_m(places)
    chosen = list(range(len(_STATIONS)))
    while len(chosen) < _N_JUNCTIONS:
        to_nearest_chosen_m = distances_m[chosen].min(axis=0)
        chosen.append(int(to_nearest_chosen_m.argmax()))
    return chosen


def _distance_matrix_m(places: Floats) -> Floats:
    return np.array([distance_m(places, place, degrees=True) for place in places])
