"""From an OSMnx graph and a pandapower net to a study folder and a report.

With OSMnx and a network, the graph is `osmnx.graph_from_place(..., network_type="drive")`. To run
offline, this script makes up a graph of the same form, with tags as untidy as real ones.
"""

import networkx as nx
import numpy as np
import pandapower.networks
import pandas as pd

import pp_cpts

graph = nx.MultiDiGraph(crs="epsg:4326")
for row, column in np.ndindex(4, 4):
    graph.add_node(1000 + 4 * row + column, x=7.77 + 0.05 * column, y=48.35 + 0.04 * row)
for number, (start, end) in enumerate(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4), 1000).edges):
    tags = [
        {"highway": "primary", "maxspeed": "70|100", "lanes": "4"},
        {"highway": "secondary", "maxspeed": ["50", "70"]},
        {"highway": ["tertiary", "residential"], "maxspeed": "DE:urban", "lanes": "2"},
    ][number % 3]
    graph.add_edges_from(
        [(start, end), (end, start)], length=3700.0 if end == start + 1 else 4450.0, oneway=False, **tags
    )

# The reader warns of what it had to guess, and keeps the count.
road = pp_cpts.read_osmnx(graph)
print("Guessed from the road class:", road.graph["guessed"])
trips = pd.DataFrame(
    {"origin": [1000, 1003, 1012], "destination": [1015, 1012, 1007], "gv_vph": [900, 700, 500], "ev_vph": [25, 20, 15]}
)
pp_cpts.set_demand(road, trips, profile=[0.8, 1.0, 0.7])

net = pandapower.networks.mv_oberrhein()
net.load["price_per_mwh"] = 75.0
pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [58, 84, 66])
pp_cpts.set_profile(net, "load", "scaling", [0.45, 0.55, 0.5])

# Each station takes the bus and the road node nearest to it.
for name, operator, longitude, latitude in [
    ("Station square", "Volt", 7.872, 48.391),
    ("Retail park", "Volt", 7.918, 48.432),
    ("Motorway exit", "Ampere", 7.818, 48.392),
]:
    site = pp_cpts.nearest_site(net, road, longitude, latitude, max_distance_m=2500, vn_kv=20)
    print(f"{name}: bus {site.bus} ({site.bus_distance_m:.0f} m), node {site.road_node} ({site.road_distance_m:.0f} m)")
    pp_cpts.create_evcs(net, site.bus, site.road_node, operator, capacity_vph=30, name=name)

# From here on, `pp-cpts run out/osm_study --out DIR` does the same as the two calls below.
pp_cpts.save_study("out/osm_study", net, road)
result = pp_cpts.run_pricing_equilibrium(net, road)
pp_cpts.write_report("out/osm_report.html", net, road, result)
print("Open out/osm_report.html in a browser.")
