"""A flat tariff overloads a cable of the CIGRE medium-voltage grid. Optimised tariffs do not."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pandapower.networks
import pandas as pd

import pp_cpts

net = pandapower.networks.create_cigre_network_mv()
net.load["price_per_mwh"] = 75.0
pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 62, 70, 55])
pp_cpts.set_profile(net, "load", "scaling", [0.6, 0.75, 0.9, 0.65])

# One station is deep in the loaded first feeder; its rival is on the second, which has room.
# A tariff can only steer drivers while the price may follow it, so the price cap is wide.
bounds = {"max_price_per_mwh": 320}
pp_cpts.create_evcs(net, bus=8, road_node="centre", operator="Volt", capacity_vph=32, name="centre", **bounds)
pp_cpts.create_evcs(net, bus=13, road_node="ring", operator="Ampere", capacity_vph=32, name="ring", **bounds)
road = nx.Graph()
for start, end, minutes in [("home", "centre", 9), ("centre", "work", 8), ("home", "ring", 11), ("ring", "work", 10)]:
    road.add_edge(start, end, free_flow_min=minutes, capacity_vph=800)
trips = pd.DataFrame({"origin": ["home"], "destination": ["work"], "gv_vph": [900], "ev_vph": [52]})
pp_cpts.set_demand(road, trips, profile=[0.7, 0.9, 1.0, 0.7])

# With a fixed tariff an overload is a result, not an error. It comes with a warning and as a table.
with warnings.catch_warnings():
    warnings.simplefilter("ignore", pp_cpts.ConvergenceWarning)
    flat = pp_cpts.run_pricing_equilibrium(net, road, tariff="flat")
print("Under a flat tariff:", flat.violations.round(2).to_string(), sep="\n")

optimal = pp_cpts.run_pricing_equilibrium(net, road)
print("\nOptimised tariffs:", optimal.tariff.round(1), f"Broken limits: {len(optimal.violations)}", sep="\n")
assert optimal.grid.ac_feasible and not flat.grid.ac_feasible

figure, axes = plt.subplots(1, 3, figsize=(14, 4.5), layout="constrained")
pp_cpts.plot.grid_loading(net, flat, period=2, ax=axes[0]).set_title("Flat tariff, period 2", loc="left")
pp_cpts.plot.grid_loading(net, optimal, period=2, ax=axes[1]).set_title("Optimised, period 2", loc="left")
pp_cpts.plot.tariffs(optimal, ax=axes[2])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/congestion.png", dpi=100)
