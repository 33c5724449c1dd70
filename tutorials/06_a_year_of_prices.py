"""A year of wholesale prices becomes a table of days. The prices are made up, and written as a market exports them."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandapower.networks
import pandas as pd

import pp_cpts

# Dear evenings, and middays that the sun makes cheap in summer.
hours = pd.date_range("2024-01-01", periods=8784, freq="h", tz="Europe/Berlin", name="Datum von")
summer = np.sin(np.pi * hours.dayofyear / 366) ** 2
made_up = 85 + 45 * np.exp(-((hours.hour - 19) ** 2) / 6) - 75 * summer * np.exp(-((hours.hour - 13) ** 2) / 12)
Path("out").mkdir(exist_ok=True)
export = pd.DataFrame({"Deutschland [EUR/MWh]": made_up, "Polen [EUR/MWh]": "-"}, hours)
export.to_csv("out/prices.csv", sep=";", decimal=",", float_format="%.2f", date_format="%d.%m.%Y %H:%M")

net = pandapower.networks.case33bw()
price = pp_cpts.read_time_series("out/prices.csv", "Deutschland", tz="Europe/Berlin")
pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", price)
pp_cpts.create_evcs(net, bus=3, road_node="mall", operator="Volt", n_chargers=6)
pp_cpts.create_evcs(net, bus=20, road_node="depot", operator="Ampere", n_chargers=6)

# Traffic by time of day holds for any date. Periods of three hours get the mean of the hourly prices.
road = nx.Graph()
nx.add_cycle(road, ["home", "mall", "work", "depot"], free_flow_min=7, capacity_vph=400)
trips = pd.DataFrame({"origin": ["home"], "destination": ["work"], "gv_vph": [600], "ev_vph": [18]})
traffic = pd.Series([0.1, 0.2, 0.9, 0.7, 0.8, 1.0, 0.6, 0.3], [f"{hour}:00" for hour in range(0, 24, 3)])
pp_cpts.set_demand(road, trips, profile=traffic, choice=pp_cpts.ChargingChoice(220), start="2024-01-10")

days = pd.date_range("2024-01-10", periods=4, freq="13W-WED", tz="Europe/Berlin")
table = pp_cpts.run_sweep(net, road, {"start": days}, effort=0, workers=1)
print(table[["start", "energy_mwh", "charging_margin", "gain_over_flat", "converged"]].round(2).to_string())
