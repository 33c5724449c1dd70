"""Small systems for the tests, most of them drawn from a seed."""

import copy
import functools

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

import pp_cpts
from pp_cpts.model.elements.net import empty_net

STATIONS = ["n7", "n9", "n10", "n12"]


def fresh_copies(build):
    """Building a pandapower net takes far longer than copying one."""
    cached = functools.cache(build)
    return functools.wraps(build)(lambda *arguments: copy.deepcopy(cached(*arguments)))


case33bw = fresh_copies(pandapower.networks.case33bw)
paper = fresh_copies(pp_cpts.networks.nguyen_dupuis_case18)
oberrhein = fresh_copies(pp_cpts.networks.oberrhein_day)


def trips(*rows):
    return pd.DataFrame(rows, columns=["origin", "destination", "gv_vph", "ev_vph"])


def reference_price():
    price = pd.DataFrame(np.tile([230.0, 220, 210, 200], (6, 1)), columns=STATIONS)
    price.loc[4] += 15
    return price


@fresh_copies
def feeder(n_buses=3, price=50.0):
    """A strong chain of buses behind one ext_grid."""
    net = empty_net()
    buses = pp.create_buses(net, n_buses, vn_kv=20)
    pp.create_ext_grid(net, buses[0], price_per_mwh=price)
    for first, second in zip(buses, buses[1:]):
        pp.create_line_from_parameters(net, first, second, 1, 0.1, 0.1, 0, 2.0)
    return net


@fresh_copies
def town():
    """Two operators on case33bw, with a ring road and two periods."""
    net = case33bw()
    net.bus["min_vm_pu"] = 0.85
    net.load["price_per_mwh"] = 75.0
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 70])
    pp_cpts.set_profile(net, "load", "scaling", [0.7, 0.9])
    pp_cpts.create_evcs(net, 5, "north", "Volt", 12, name="mall")
    pp_cpts.create_evcs(net, 20, "south", "Ampere", 12, name="depot")
    road = nx.Graph()
    for first, second, minutes in [
        ("west", "north", 6),
        ("north", "east", 7),
        ("west", "south", 8),
        ("south", "east", 6),
    ]:
        road.add_edge(first, second, free_flow_min=minutes, capacity_vph=400)
    pp_cpts.set_demand(road, trips(("west", "east", 500, 12), ("east", "west", 300, 6)), profile=[0.7, 1.0])
    return net, road


def choosing_town():
    """The town with a choice for each class, a short range for one, and sites of several chargers."""
    net, road = town()
    for first, second, attributes in road.edges(data=True):
        attributes["length_m"] = 9000.0 if "south" in (first, second) else 4000.0
    pp_cpts.update_evcs(net, "mall", n_chargers=6)
    classes = [
        pp_cpts.EvClass("small", 0.4, 30, range_km=5),
        pp_cpts.EvClass("taxi", 0.6, 60, 20, choice=pp_cpts.ChargingChoice([210, 240], 30, 0.8, 2)),
    ]
    pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220), ev_classes=classes, ev_profile=[1.0, 0.8])
    return net, road


@fresh_copies
def village():
    """The smallest market: two stations on a ring of four links, on case33bw."""
    net = case33bw()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 80])
    pp_cpts.create_evcs(net, 3, "mall", "Volt", 12, name="mall")
    pp_cpts.create_evcs(net, 20, "depot", "Ampere", 12, name="depot")
    road = nx.Graph()
    nx.add_cycle(road, ["home", "mall", "work", "depot"], free_flow_min=7, capacity_vph=400)
    pp_cpts.set_demand(road, trips(("home", "work", 600, 18)), profile=[0.7, 1.0])
    return net, road


def random_system(seed, n_operators=2, n_periods=None, **demand):
    """A cyclic road with parallel links, tolls, base flows, a zone and a station down a dead end."""
    generator = np.random.default_rng(seed)
    n_nodes, n_periods = int(generator.integers(4, 8)), n_periods or int(generator.integers(1, 4))
    road = nx.MultiDiGraph()

    def add_link(tail, head):
        road.add_edge(
            int(tail),
            int(head),
            free_flow_min=generator.uniform(2, 12),
            capacity_vph=generator.uniform(150, 500),
            bpr_power=generator.choice([1, 2, 4]),
            base_flow_vph=generator.choice([0, 60]),
            toll=generator.choice([0, 0, 0.5]),
        )

    ring = [(node, (node + 1) % n_nodes) for node in range(n_nodes)]
    chords = [generator.choice(n_nodes, 2, replace=False) for _ in range(2 * n_nodes)]
    dead_end, zone = n_nodes, n_nodes + 1
    for link in [*ring, *chords, (0, dead_end), (dead_end, 0), (zone, 1), (2, zone)]:
        add_link(*link)
    road.nodes[zone]["through"] = False
    pairs = [(zone, 3), *(generator.choice(n_nodes, 2, replace=False) for _ in range(3))]
    rows = [(int(pair[0]), int(pair[1]), generator.uniform(50, 300), generator.uniform(10, 40)) for pair in pairs]
    settings = {"profile": generator.uniform(0.5, 1.0, n_periods), "shift_cost": generator.uniform(0.2, 2)}
    pp_cpts.set_demand(road, trips(*rows), **settings | demand)

    net = feeder()
    n_stations = max(n_operators, int(generator.integers(2, 5)))
    for number, node in enumerate([dead_end, *generator.choice(n_nodes, n_stations - 1)]):
        capacity = generator.uniform(1.7, 2.6) * sum(row[3] for row in rows) / n_stations
        pp_cpts.create_evcs(
            net,
            1 + number % 2,
            int(node),
            f"operator {number % n_operators}",
            capacity,
            name=f"s{number}",
            queue_factor=generator.uniform(0.3, 1.0),
        )
    price = pd.DataFrame(generator.uniform(185, 240, (n_periods, n_stations)), columns=net.evcs["name"])
    return net, road, price


def put_behind_weak_line(net, station, max_i_ka):
    """Move a station to a new bus, at the end of a short line from its old one. Returns the line."""
    load = net.load.index[net.load["evcs"] == station][0]
    old_bus = net.load.at[load, "bus"]
    net.load.at[load, "bus"] = bus = pp.create_bus(net, net.bus.at[old_bus, "vn_kv"], min_vm_pu=0.85, max_vm_pu=1.1)
    return pp.create_line_from_parameters(net, old_bus, bus, 0.1, 0.2, 0.1, 0, max_i_ka, name="weak line")


NIGHT = pp_cpts.Tariff(
    [
        pp_cpts.EnergyCharge(95.3),
        pp_cpts.EnergyCharge(9.5, hours=("00:00", "07:00")),
        pp_cpts.EnergyCharge(156.5, hours=("15:00", "20:00")),
    ]
)


@fresh_copies
def street(n_buses=4):
    """A transformer of 250 kVA, and a low-voltage cable with households that peak in the evening."""
    net = empty_net()
    pp.create_ext_grid(net, source := pp.create_bus(net, 20), price_per_mwh=80.0)
    buses = pp.create_buses(net, n_buses, 0.4)
    pp.create_transformer(net, source, buses[0], "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, buses[:-1], buses[1:], 0.05, "NAYY 4x150 SE")
    pp.create_loads(net, buses[1:], 0.06 / (n_buses - 1))
    by_hour = [0.3] * 6 + [0.6] * 11 + [1.0] * 4 + [0.5] * 3
    pp_cpts.set_profile(net, "load", "scaling", pd.Series(by_hour, [f"{hour}:00" for hour in range(24)]))
    return net


def sessions(*rows, zone=None):
    """From the arrival, the hours of the stay, the energy and the bus. Each has a wallbox of its own."""
    arrival, stay_h, energy_kwh, bus = zip(*rows)
    arrival = pd.DatetimeIndex(arrival, tz=zone)
    departure = arrival + pd.to_timedelta(stay_h, "h").round("s")
    columns = {"arrival": arrival, "departure": departure, "energy_kwh": energy_kwh, "bus": bus}
    return pd.DataFrame(columns | {"user": [f"car {number}" for number in range(len(rows))]})
