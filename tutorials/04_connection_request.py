"""An operator asks to connect a park of 40 fast chargers. Does it fit, and if not, what is the cheapest cure?

One weekday, few replays and one kind of drivers keep this short. For a real decision leave out `DAY` and `quick`.
"""

import json
from pathlib import Path

import pandapower as pp

import pp_cpts

BUS, DAY = 64, {"start": "2024-10-08 Europe/Berlin", "end": "2024-10-09"}
net, road = pp_cpts.networks.oberrhein_year()
today = pp_cpts.Tariff(90, wholesale=True, levies_per_mwh=60)

# The town without the case's thin cable, and with half again as many EVs. The present stations leave this room.
pp_cpts.update_demand(road, ev_share=0.05)
pp.change_std_type(net, 192, "NA2XS2Y 1x185 RM/25 12/20 kV")
before = pp_cpts.run_timeseries(net, road, today, **DAY)
room_mw = pp_cpts.hosting_capacity(net, BUS, result=before)[BUS]
print(f"Bus {BUS} has room for {room_mw.min():.2f} MW at {room_mw.idxmin():%H:%M}, and {room_mw.max():.2f} at best.")

x, y = json.loads(net.bus.at[BUS, "geo"])["coordinates"]
node = pp_cpts.nearest_site(net, road, x, y, bus=BUS, max_distance_m=2000).road_node
like_the_others = net.evcs.iloc[0].filter(regex="price|time").to_dict()
pp_cpts.create_evcs(net, BUS, node, "Dune", name="new park", n_chargers=40, **like_the_others)

costs = pp_cpts.Costs(mv_cable_per_km=200_000)  # the default dates from 2012
capped = {"a fixed limit": {"stations": {"new park": {"max_draw_mw": round(room_mw.min(), 2)}}}}
remedies = ["reinforcement", "flexible_connection", "battery", capped]  # "time_of_use" takes a minute more
quick = {"runs": 100, "sensitivity": False}
comparison = pp_cpts.compare_remedies(net, road, today, **DAY, costs=costs, remedies=remedies, **quick)
print(comparison.summary())
print(comparison.details["reinforcement"].summary())

Path("out").mkdir(exist_ok=True)
pp_cpts.write_report("out/decision.html", net, road, comparison)
