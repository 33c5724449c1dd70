"""A sweep on the evening of `oberrhein_day`: where a new site does most good."""

import json

import pp_cpts

# The net's profiles have timestamps and follow the new start. The road's are lists, which we cut.
net, road = pp_cpts.networks.oberrhein_day()
demand = road.graph["demand"]
evening = {name: demand[name][17:21] for name in ("profile", "ev_profile")}
pp_cpts.update_demand(road, start="2024-06-12 17:00 Europe/Berlin", **evening)

# The new site is out of service, and each variant opens it at another place.
like_the_others = net.evcs.iloc[0].filter(regex="price|tariff|time").to_dict()
pp_cpts.create_evcs(net, 64, 0, "Dune", name="new", n_chargers=24, in_service=False, **like_the_others)
candidates = [{"name": "no new site"}]
for bus in (64, 303):
    x, y = json.loads(net.bus.at[bus, "geo"])["coordinates"]
    node = pp_cpts.nearest_site(net, road, x, y, bus=bus, max_distance_m=2000).road_node
    candidates.append({"name": f"bus {bus}", "stations": {"new": {"in_service": True, "bus": bus, "road_node": node}}})

# With `out`, each finished variant is saved, and a second run skips it. Leave out `workers` to use all cores.
sites = pp_cpts.run_sweep(net, road, candidates, out="out/siting", tariff="flat", workers=1).set_index("name")
sites["welfare_added"] = sites["welfare"] - sites.at["no new site", "welfare"]
columns = ["welfare_added", "profit Dune", "served_share", "max_loading_percent"]
print(sites[columns].sort_values("welfare_added", ascending=False).round(2))
