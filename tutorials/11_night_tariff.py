"""Does a cheap night tariff make a new peak on my grid? A village street on which two homes in three have a wallbox.

With a log of sessions as its argument, the wallboxes replay its users. Without one, they follow a made-up habit.
"""

import sys
from pathlib import Path

import pandapower.networks
import pandas as pd

import pp_cpts

net = pandapower.networks.create_kerber_dorfnetz()
net.load["p_mw"] = 0.002
evening = pd.Series([0.3] * 6 + [0.6] * 11 + [1.0] * 4 + [0.5] * 3, [f"{hour}:00" for hour in range(24)])
pp_cpts.set_profile(net, "load", "scaling", evening)
sessions = pp_cpts.read_sessions(sys.argv[1]) if len(sys.argv) > 1 else "home"
pp_cpts.create_wallboxes(net, sessions, net.load["bus"].sample(frac=2 / 3, random_state=0))

# Westnetz's network charges of 2026, per MWh.
low, high = pp_cpts.EnergyCharge(9.5, hours=("00:00", "07:00")), pp_cpts.EnergyCharge(156.5, hours=("15:00", "20:00"))
sheet = pp_cpts.Tariff([95.3, low, high])
ways = {
    "on arrival": {"behaviour": "immediate"},
    "evenly": {"behaviour": "spread"},
    "cheapest, within 3 h at random": {"behaviour": "cheapest", "random_delay_min": 180},
    "a third seek the cheapest": {"behaviour": {"immediate": 2 / 3, "cheapest": 1 / 3}, "random_delay_min": 0},
    "all seek the cheapest": {"behaviour": "cheapest"},
}
rows = {}
for name, changes in ways.items():
    pp_cpts.update_wallboxes(net, **changes)
    month = pp_cpts.run_timeseries(net, None, sheet, "2026-01-05 Europe/Berlin", "2026-02-02", period_h=0.5)
    rows[name] = month.figures[["max_loading_percent", "coincidence_factor", "wallbox_bill"]].round(2).to_dict()
    rows[name]["at"] = f"{month.max_loading_percent.idxmax():%H:%M}"
print(pd.DataFrame(rows).T.to_string())

month.risk = pp_cpts.assess_risk(net, month, runs=10)
print(month.risk.summary())
Path("out").mkdir(exist_ok=True)
pp_cpts.write_report("out/night_tariff.html", net, None, month)
