"""Weekday studies on published roads and nets. The hourly shapes are made up, and stations stand at seeded places."""

import networkx as nx
import numpy as np
import pandapower.networks
import pandas as pd
from pandapower.topology import connected_component, create_nxgraph

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.networks.shapes import FAST_CHARGING

# By hour: traffic and households in percent of their peaks, and the wholesale price.
DAY = np.array(
    [
        [12, 8, 7, 8, 15, 35, 70, 100, 90, 65, 60, 62, 66, 66, 72, 85, 97, 100, 80, 58, 45, 36, 28, 18],
        [45, 40, 38, 38, 40, 48, 62, 72, 72, 70, 70, 72, 74, 70, 68, 70, 78, 92, 100, 96, 88, 76, 62, 52],
        [62, 58, 55, 54, 56, 64, 82, 98, 96, 80, 66, 55, 46, 42, 48, 62, 80, 102, 118, 114, 98, 86, 76, 68],
    ]
)
# The net, the charging power at the peak in MW, and the households' scaling.
GRIDS = {
    "SiouxFalls": ("case33bw", 0.6, 0.7),
    "Anaheim": ("mv_oberrhein", 6, 0.55),
    "ChicagoSketch": ("mv_oberrhein", 10, 0.55),
}
# The arguments of `weekday` after the folder.
NAMED = {
    "sioux_evening": ("SiouxFalls", 6, 3, 6, 1),
    "sioux_day": ("SiouxFalls", 6, 3, 24, 2),
    "anaheim_day": ("Anaheim", 12, 3, 24, 5),
}
LARGE = {"chicago_day": ("ChicagoSketch", 40, 4, 24, 6)}


def weekday(tntp_folder, city, n_stations, n_operators, n_periods, seed, **demand):
    """The hours around 17:00. If every EV trip charged, the stations would be 65% full at the peak."""
    net_name, charging_mw, households = GRIDS[city]
    first = int(np.clip(17 - n_periods // 2, 0, 24 - n_periods))
    traffic, houses, wholesale = DAY[:, first : first + n_periods]
    net, ev_vph = getattr(pandapower.networks, net_name)(), charging_mw / 0.045
    pp_cpts.set_profile(net, "load", "scaling", households * houses / 100)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", wholesale)

    road = pp_cpts.read_tntp(tntp_folder / f"{city}_net.tntp", tntp_folder / f"{city}_trips.tntp")
    share = ev_vph / road.graph["demand"]["trips"]["gv_vph"].sum()
    pp_cpts.update_demand(road, ev_share=share, profile=traffic / 100, **demand)
    streets = road.subgraph(node for node, through in road.nodes(data="through", default=True) if through)
    generator = np.random.default_rng(seed)
    places = (sorted(max(nx.strongly_connected_components(streets), key=len)), net.load["bus"].unique())
    for number, (node, bus) in enumerate(zip(*(generator.choice(all_, n_stations, replace=False) for all_ in places))):
        operator, capacity_vph = f"op{number % n_operators}", ev_vph / 0.65 / n_stations
        pp_cpts.create_evcs(net, int(bus), int(node), operator, capacity_vph, name=f"s{number}")
    return net, road


def norwegian_homes(shared):
    """SimBench's second rural street, where 60% of the households charge as a Norwegian driver did in 2019."""
    import simbench

    net, generator = simbench.get_simbench_net("1-LV-rural2--0-sw"), np.random.default_rng(1)
    households = net.load.loc[net.load["profile"].str.match("H0"), "bus"]
    pp_cpts.set_simbench_profiles(net)
    with collecting_warnings():
        log = pp_cpts.read_sessions(shared / "real/norway_sessions.csv.gz")
    log = log.query("arrival >= '2018-12-31' and departure < '2019-12-30'")
    regulars = sorted(log.groupby("user").filter(lambda own: len(own) >= 80)["user"].unique())
    users, buses = (generator.choice(own, round(0.6 * len(households)), False) for own in (regulars, households))
    log = log.merge(pd.DataFrame({"user": users, "bus": buses}))
    for name in ("arrival", "departure"):
        log[name] = (log[name] + pd.Timedelta(weeks=261)).dt.tz_localize("Europe/Berlin", "NaT", "NaT")
    return net, log.dropna()


def simbench_year(shared):
    """Six parks of 40 chargers on SimBench's semi-urban net, three of them on its busiest feeder, at 2024's prices."""
    import simbench

    net, generator = simbench.get_simbench_net("1-MV-semiurb--0-sw"), np.random.default_rng(1)
    pp_cpts.set_simbench_profiles(net)
    prices = pp_cpts.read_time_series(
        shared / "real/smard_day_ahead_2024.csv", "Deutschland/Luxemburg", tz="Europe/Berlin"
    )
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", prices)
    road = pp_cpts.read_tntp(shared / "tntp/SiouxFalls_net.tntp", shared / "tntp/SiouxFalls_trips.tntp")
    hours = [f"{hour}:00" for hour in range(24)]
    shapes = {"profile": pd.Series(DAY[0] / 100, hours), "ev_profile": pd.Series(FAST_CHARGING, hours)}
    drivers = {"energy_kwh": 32.2, "value_of_time_per_h": 15, "choice": pp_cpts.ChargingChoice(600, 30, 4, 7)}
    share = 420 / road.graph["demand"]["trips"]["gv_vph"].sum()
    pp_cpts.update_demand(road, start="2024-01-01 Europe/Berlin", ev_share=share, **shapes, **drivers)

    substation = set(connected_component(create_nxgraph(net, include_lines=False), net.ext_grid.at[0, "bus"]))
    outside, load_mw = set(net.bus.index) - substation, net.load.groupby("bus")["p_mw"].sum()
    feeders = nx.connected_components(create_nxgraph(net).subgraph(outside))
    busiest = max(feeders, key=lambda buses: load_mw.reindex(list(buses)).sum())
    buses = np.concatenate([generator.choice(sorted(own), 3, False) for own in (busiest, outside - busiest)])
    site = {"n_chargers": 40, "charging_time_min": 32.9, "min_price_per_mwh": 250, "max_price_per_mwh": 1200}
    for number, (bus, node) in enumerate(zip(buses.tolist(), generator.choice(sorted(road), 6, False).tolist())):
        pp_cpts.create_evcs(net, bus, node, f"op{number % 3}", name=f"s{number}", **site)
    return net, road
