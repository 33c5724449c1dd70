"""From a charger's log to the drivers of a study: when they come, what they take, and how they react to prices.

Give the path of a table with the columns Arrival, Stay (min) and Energy (Wh), such as the sessions that DESL-EPFL
publishes. Without one, the script makes some up.
"""

import sys

import numpy as np
import pandas as pd

import pp_cpts

if len(sys.argv) > 1:
    sessions = pd.read_csv(sys.argv[1], parse_dates=["Arrival"])
else:
    generator = np.random.default_rng(0)
    hours = 24 * generator.integers(90, size=2000) + generator.normal(15, 4.5, 2000)
    sessions = pd.DataFrame({"Arrival": pd.Timestamp("2024-04-01") + pd.to_timedelta(hours, "h")})
    sessions["Energy (Wh)"] = generator.gamma(4, 7500, 2000)
    sessions["Stay (min)"] = 6 + sessions["Energy (Wh)"] / 1200

arrivals = sessions["Arrival"].dt.hour.value_counts().reindex(range(24), fill_value=0)
energy_kwh, charging_min = sessions["Energy (Wh)"].mean() / 1000, sessions["Stay (min)"].mean()
print(
    f"{len(sessions):,} sessions of {energy_kwh:.1f} kWh in {charging_min:.1f} minutes, most at {arrivals.idxmax()}:00"
)

# Charging gets its own shape over the day. The other traffic keeps `profile`.
net, road = pp_cpts.networks.oberrhein_day()
pp_cpts.update_demand(road, ev_profile=arrivals / arrivals.max(), energy_kwh=energy_kwh)
for station in net.evcs["name"]:
    pp_cpts.update_evcs(net, station, charging_time_min=charging_min)

# Say that the sites sold 60 MWh a day at 590 per MWh. The elasticity is the one that Kuang et al. (2024) measured.
choice = pp_cpts.calibrate_choice(net, road, 590, energy_mwh=60, elasticity=-0.76)
pp_cpts.update_demand(road, choice=choice)
print(f"Charging elsewhere takes {choice.elsewhere_time_min:.0f} minutes; dispersion {choice.elsewhere_dispersion:.1f}")
for price in (590, 595.9):
    sold_mwh = pp_cpts.run_traffic_assignment(road, net, price).load_mw.to_numpy().sum()
    print(f"At {price} per MWh the sites sell {sold_mwh:.2f} MWh.")
