"""The paper's test system: the optimal tariffs against a flat one, and one period in plain pandapower."""

from pathlib import Path

import pandapower as pp

import pp_cpts

net, road = pp_cpts.networks.nguyen_dupuis_case18()

result = pp_cpts.run_pricing_equilibrium(net, road)
print(result.summary())

flat = pp_cpts.run_pricing_equilibrium(net, road, tariff=120)
print(f"\nVarying the tariff earns the DSO {result.dso_profit - flat.dso_profit:,.0f} more than a flat 120.")

# The busiest period as an ordinary pandapower net, with its loads and its dispatch.
busiest = pp_cpts.net_at_period(net, result, period=4)
pp.runpp(busiest)
print(f"Lowest voltage in period 4: {busiest.res_bus['vm_pu'].min():.4f} pu")

Path("out").mkdir(exist_ok=True)
road_axes, _ = pp_cpts.plot.system(net, road, result)
road_axes.figure.savefig("out/paper_case.png", dpi=110)
