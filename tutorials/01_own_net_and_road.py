"""Stations on pandapower's case33bw, with a small road made by hand. Each layer runs alone, then all together."""

import networkx as nx
import pandapower.networks
import pandas as pd

import pp_cpts

# The grid: what power costs the DSO, and what its other customers draw and pay.
net = pandapower.networks.case33bw()
pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [45, 80, 60])
pp_cpts.set_profile(net, "load", "scaling", [0.6, 0.9, 0.75])
net.load["price_per_mwh"] = 75.0

# The road: a Graph has two-way streets.
road = nx.Graph()
road.add_edge("suburb", "market", free_flow_min=8, capacity_vph=600)
road.add_edge("market", "works", free_flow_min=7, capacity_vph=600)
road.add_edge("suburb", "bypass", free_flow_min=6, capacity_vph=900)
road.add_edge("bypass", "works", free_flow_min=11, capacity_vph=900)
road.add_edge("market", "bypass", free_flow_min=4, capacity_vph=300)
trips = pd.DataFrame(
    {"origin": ["suburb", "works"], "destination": ["works", "suburb"], "gv_vph": [900, 400], "ev_vph": [14, 8]}
)
pp_cpts.set_demand(road, trips, profile=[0.7, 1.0, 0.8])

# The stations tie the two together.
pp_cpts.create_evcs(net, bus=5, road_node="market", operator="Volt", capacity_vph=15, name="market")
pp_cpts.create_evcs(net, bus=21, road_node="bypass", operator="Ampere", capacity_vph=18, name="bypass")

traffic = pp_cpts.run_traffic_assignment(road, net, price=200)
print("Load in MW at a price of 200:", traffic.load_mw.round(3), sep="\n")
print("Change in MW per unit of price, within period 1:", traffic.elasticity().loc[1, 1].round(5), sep="\n")

grid = pp_cpts.run_soc_opf(net, traffic.load_mw)
print("DLMPs at the stations' buses:", grid.dlmp[[5, 21]].round(2), sep="\n")

print(pp_cpts.run_pricing_equilibrium(net, road).summary())
