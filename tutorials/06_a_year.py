"""A network company's year: its revenue, its worst hours, and one day in full.

With SMARD's export of the day-ahead prices of 2024 as its argument, it runs on those and on a SimBench net with its
measured loads (pip install simbench). Without one, it runs on a made-up year.
"""

import sys
from pathlib import Path

import pp_cpts

net, road = pp_cpts.networks.oberrhein_year()
if len(sys.argv) > 1:
    import simbench

    stations, net = net.evcs, simbench.get_simbench_net("1-MV-semiurb--0-sw")
    pp_cpts.set_simbench_profiles(net)
    wholesale = pp_cpts.read_time_series(sys.argv[1], "Deutschland/Luxemburg", tz="Europe/Berlin")
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", wholesale)
    kept = [
        "name",
        "road_node",
        "operator",
        "n_chargers",
        "charging_time_min",
        "min_price_per_mwh",
        "max_price_per_mwh",
    ]
    for bus, station in zip([13, 14, 20, 38, 100, 112], stations[kept].to_dict("records")):
        pp_cpts.create_evcs(net, bus, **station)

sheet = pp_cpts.Tariff(80, fixed_per_month=50, wholesale=True, levies_per_mwh=60)
year = pp_cpts.run_timeseries(net, road, sheet, start="2024-01-01 Europe/Berlin", end="2025-01-01")
print(year.summary())
print(year.bills.round())

worst = year.day(year.days["max_loading_percent"].idxmax())
print(f"On the worst day, prices run from {worst.price.min(axis=None):.0f} to {worst.price.max(axis=None):.0f}.")
Path("out").mkdir(exist_ok=True)
pp_cpts.write_report("out/year.html", net, road, year)
