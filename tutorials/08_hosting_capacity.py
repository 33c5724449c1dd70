"""How much EV traffic a grid can host under a flat and under optimised tariffs, as a sweep."""

from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pandapower.networks
import pandas as pd

import pp_cpts

# case33bw reaches its lower voltage limit first, at the end of its longest branch.
net = pandapower.networks.case33bw()
pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 75, 55])
pp_cpts.set_profile(net, "load", "scaling", [0.55, 0.85, 0.6])
pp_cpts.create_evcs(net, bus=15, road_node="village", operator="Volt", capacity_vph=30, name="village")
pp_cpts.create_evcs(net, bus=19, road_node="town", operator="Ampere", capacity_vph=30, name="town")
road = nx.Graph()
for start, end, minutes in [("A", "village", 8), ("village", "B", 8), ("A", "town", 9), ("town", "B", 9)]:
    road.add_edge(start, end, free_flow_min=minutes, capacity_vph=700)
trips = pd.DataFrame({"origin": ["A"], "destination": ["B"], "gv_vph": [1000], "ev_vph": [0]})
# Logit choice keeps two nearly alike stations from undercutting each other without end.
pp_cpts.set_demand(road, trips, profile=[0.7, 1.0, 0.7], dispersion=0.5)

# With `out`, each finished variant is saved, and a second run skips it.
variants = {"ev_share": [0.01, 0.015, 0.02, 0.025, 0.03, 0.035, 0.04], "tariff": ["flat", "optimal"]}
table = pp_cpts.run_sweep(net, road, variants, out="out/hosting", effort=0)
print(table.pivot(index="ev_share", columns="tariff", values="grid_holds"))

figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
for tariff, rows in table.groupby("tariff"):
    hosted = rows["ev_share"][rows["grid_holds"].cummin()].max()
    print(f"Under the {tariff} tariff the grid holds up to an EV share of {hosted:.1%}.")
    ax.plot(100 * rows["ev_share"], rows["min_vm_pu"], marker="o", label=f"{tariff} tariff")
ax.axhline(0.9, color="red", linestyle="--", linewidth=1, label="limit")
ax.set(xlabel="trips that charge (%)", ylabel="lowest voltage (pu)", title="Hosting capacity")
ax.legend()
ax.grid(alpha=0.3)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/hosting_capacity.png", dpi=110)
