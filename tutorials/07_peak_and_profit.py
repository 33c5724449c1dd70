"""What shaving the peak costs the DSO: the paper's case under a rising price on its highest import."""

from pathlib import Path

import matplotlib.pyplot as plt

import pp_cpts

net, road = pp_cpts.networks.nguyen_dupuis_case18()
peak_costs = [0, 100, 300, 1000]
goals = [pp_cpts.Objective(peak_cost_per_mw=cost) for cost in peak_costs]

# effort=0 searches only from the flat tariff, which is quick. Raise it for figures to publish.
table = pp_cpts.run_sweep(net, road, {"objective": goals}, effort=0, workers=1)
print(table[["objective.peak_cost_per_mw", "peak_import_mw", "dso_profit", "converged"]].round(2))

figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
ax.plot(table["peak_import_mw"], table["dso_profit"], marker="o")
for cost, peak_mw, profit in zip(peak_costs, table["peak_import_mw"], table["dso_profit"]):
    ax.annotate(f"{cost:,}", (peak_mw, profit), xytext=(4, -13), textcoords="offset points")
ax.set(xlabel="peak import (MW)", ylabel="DSO profit", title="Peak against profit, by the cost of a MW of peak")
ax.margins(0.1)
ax.grid(alpha=0.3)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/peak_and_profit.png", dpi=110)

# A cost on CO2 drives charging away, and what drivers then charge elsewhere emits as well.
TONNES_PER_MWH = 0.4
pp_cpts.update_demand(road, choice=pp_cpts.ChargingChoice(220))
net.evcs[["max_tariff_per_mwh", "max_mean_tariff_per_mwh"]] = 400.0  # so that the tariff can pass the cost on
for per_tonne in (0, 200):
    goal = pp_cpts.Objective(import_cost_per_mwh=per_tonne * TONNES_PER_MWH)
    figures = pp_cpts.run_pricing_equilibrium(net, road, objective=goal, game="regulated", effort=0).figures
    here_t = TONNES_PER_MWH * figures["energy_mwh"]
    elsewhere_t = TONNES_PER_MWH * figures["elsewhere_mwh"]
    print(f"At {per_tonne} per tonne, charging emits {here_t:.1f} t here, and {here_t + elsewhere_t:.1f} t in all.")
