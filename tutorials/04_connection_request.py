"""A haulier asks to connect eight chargers of 1 MW. Do they fit, and if not, what is the cheapest cure?

One week and few replays keep this short. For a real decision leave out `WEEK` and `runs`.
"""

from pathlib import Path

import pp_cpts

BUS = 64
WEEK = {"start": "2024-10-07 Europe/Berlin", "end": "2024-10-14"}
net, _ = pp_cpts.networks.oberrhein_year()
for station in net.evcs["name"]:  # this study has no road
    pp_cpts.drop_evcs(net, station)
today = pp_cpts.Tariff(35, pp_cpts.DemandCharge(41_000, per="year"), wholesale=True)

pp_cpts.create_evcs(
    net, BUS, name="trucks", n_chargers=8, power_kw=1000, energy_mwh_per_year=9000, arrivals="truck_stop"
)
risk = pp_cpts.assess_risk(net, pp_cpts.run_timeseries(net, None, today, **WEEK), runs=20)
print(risk.summary())
print(risk.stations.round(1))

remedies = ["reinforcement", "flexible_connection", "battery"]
comparison = pp_cpts.compare_remedies(net, None, today, **WEEK, remedies=remedies, runs=20, sensitivity=False)
print(comparison.summary())

Path("out").mkdir(exist_ok=True)
pp_cpts.write_report("out/decision.html", net, None, comparison)
