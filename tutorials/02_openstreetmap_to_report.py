"""From an OpenStreetMap extract and a pandapower net to a study folder and a report. Needs the extra [osm].

To run offline, this script first writes a made-up extract: a lattice of streets over the area of `mv_oberrhein`.
"""

from pathlib import Path

import numpy as np
import pandapower.networks

import pp_cpts

ids = 1 + np.arange(36).reshape(6, 6)
text = "".join(
    f'<node id="{n}" lat="{48.34 + row / 40}" lon="{7.76 + col / 30}"/>' for (row, col), n in np.ndenumerate(ids)
)
for number, street in enumerate([*ids, *ids.T], 1):
    tags = {"highway": "primary", "maxspeed": "70", "lanes": "4"} if number % 3 else {"highway": "tertiary"}
    text += f'<way id="{number}">' + "".join(f'<nd ref="{node}"/>' for node in street)
    text += "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items()) + "</way>"
Path("out").mkdir(exist_ok=True)
Path("out/town.osm").write_text(f'<osm version="0.6">{text}</osm>')

# The reader warns of what it had to guess, and keeps the count.
road = pp_cpts.read_osm("out/town.osm")
print("Guessed from the road class:", road.graph["guessed"])

# Without a matrix for read_omx, make the trips up. The result will say so.
trips = pp_cpts.make_trips(road, 6000, ev_share=0.01, zones=20, mean_trip_min=8)
choice = pp_cpts.ChargingChoice(220)
pp_cpts.set_demand(road, trips, start="2024-06-12 16:00", profile=[1.0, 0.9, 0.7], choice=choice)

net = pandapower.networks.mv_oberrhein()
pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [58, 84, 66])

# Each station takes the bus and the road node nearest to it.
for name, operator, longitude, latitude in [
    ("Station square", "Volt", 7.872, 48.391),
    ("Retail park", "Volt", 7.918, 48.432),
    ("Motorway exit", "Ampere", 7.818, 48.392),
]:
    site = pp_cpts.nearest_site(net, road, longitude, latitude, max_distance_m=2500, vn_kv=20)
    print(f"{name}: bus {site.bus} ({site.bus_distance_m:.0f} m), node {site.road_node} ({site.road_distance_m:.0f} m)")
    pp_cpts.create_evcs(net, site.bus, site.road_node, operator, n_chargers=12, name=name)

# From here on, `pp-cpts run out/osm_study --out DIR` does the same as the two calls below.
pp_cpts.save_study("out/osm_study", net, road)
result = pp_cpts.run_pricing_equilibrium(net, road)
pp_cpts.write_report("out/osm_report.html", net, road, result)
print("Open out/osm_report.html in a browser.")
