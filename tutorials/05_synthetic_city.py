"""A synthetic city on mv_oberrhein. The grid is real data; road, trips and stations are made up.

This one is small, to run in seconds. Without arguments, `synthetic_city` gives 400 road nodes,
1,000 origin-destination pairs, 20 stations, 3 operators and 6 periods.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import pp_cpts

net, road = pp_cpts.networks.synthetic_city(n_nodes=100, n_pairs=200, n_stations=9, n_operators=3, n_periods=3)

# Traffic alone. A second solve starts from the routes of the first.
traffic = pp_cpts.run_traffic_assignment(road, net, price=220)
dearer = pp_cpts.run_traffic_assignment(road, net, price=222, warm_start=traffic)
predicted_mw = traffic.load_change(2).to_numpy().sum()
print(f"A price rise of 2 changes the load by {(dearer.load_mw - traffic.load_mw).to_numpy().sum():.4f} MW;")
print(f"the elasticities of the first solve predict {predicted_mw:.4f} MW.\n")

# The whole game. The time limit, like Ctrl-C, would return the best point so far.
result = pp_cpts.run_pricing_equilibrium(net, road, effort=0.1, time_limit_s=300)
print(result.summary())
print("Regret as a share of profit:", (result.regret / result.operator_profit).map("{:.3%}".format).to_dict())

figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained", height_ratios=[3, 2])
pp_cpts.plot.system(net, road, result, ax=axes[0])
pp_cpts.plot.prices(result, ax=axes[1, 0])
pp_cpts.plot.voltages(net, result, ax=axes[1, 1])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/synthetic_city.png", dpi=100)
