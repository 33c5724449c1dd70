"""Under a flat tariff, charging overloads a cable of `oberrhein_day` in the evening. Five ways to relieve it."""

import copy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp

import pp_cpts

LINE, BEHIND_IT = 192, ["market", "depot"]
net, road = pp_cpts.networks.oberrhein_day()

# The hours around the peak are enough. The net's profiles have timestamps and follow the start; the road's we cut.
hours, demand = range(16, 22), road.graph["demand"]
shapes = {name: demand[name][hours.start : hours.stop] for name in ("profile", "ev_profile")}
pp_cpts.update_demand(road, start="2024-06-12 16:00 Europe/Berlin", **shapes)


def equipped(**site):
    changed = copy.deepcopy(net)
    for station in BEHIND_IT:
        pp_cpts.update_evcs(changed, station, **site)
    return changed


def flexibly_connected(changed):
    """The two sites may draw less while households need the cable."""
    limit_mw = [{17: 1.5, 18: 0.95, 19: 0.78, 20: 0.95}.get(hour, float("inf")) for hour in hours]
    pp_cpts.set_profile(changed, "evcs", "max_draw_mw", limit_mw, BEHIND_IT)
    return changed


stronger = copy.deepcopy(net)
pp.change_std_type(stronger, LINE, "NA2XS2Y 1x185 RM/25 12/20 kV")
time_of_use = pp_cpts.TariffRule(blocks=["peak" if hour in (18, 19) else "rest" for hour in hours], mean="energy")
ways = {
    "nothing": (net, {"tariff": "flat"}),
    # Capping the mean that operators pay keeps the DSO from raising their bills along the way.
    "time-of-use tariff": (net, {"tariff_rule": time_of_use, "effort": 0}),
    "demand charge": (equipped(demand_charge_per_mw=1500), {"tariff": "flat"}),
    "flexible connection": (flexibly_connected(equipped()), {"tariff": "flat"}),
    # On a flat tariff a battery would stand idle. Here it makes up for the limit, so drivers need not.
    "the same with a battery": (flexibly_connected(equipped(battery_mw=0.6, battery_mwh=1.2)), {"tariff": "flat"}),
    "stronger line": (stronger, {"tariff": "flat"}),
}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", pp_cpts.ConvergenceWarning)  # an overload is a result, and the table shows it
    results = {name: pp_cpts.run_pricing_equilibrium(own, road, **options) for name, (own, options) in ways.items()}

table = pp_cpts.compare_results(results)
change = table[["dso_profit", "operator_profit", "driver_surplus", "welfare"]]
print("Against doing nothing, in EUR and before the cost of a battery or a cable:")
print((change - change.iloc[0]).join(table[["max_loading_percent", "grid_holds"]]).round().to_string())
assert table["grid_holds"].tolist() == [False, True, True, True, True, True]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
for name, result in results.items():
    style = ":" if name == "stronger line" else "-"  # it leaves the draw as it is, and would hide that curve
    left.plot(hours, result.grid.line_loading_percent[LINE], style, label=name)
    right.plot(hours, result.draw_mw[BEHIND_IT].sum(axis=1), style)
left.axhline(100, color="black", linestyle="--", linewidth=1)
left.set(xlabel="hour", ylabel="%", title=f"Loading of line {LINE}")
right.set(xlabel="hour", ylabel="MW", title="Draw of the two sites behind it")
figure.legend(loc="outside lower center", ncols=6, frameon=False)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/relieving_a_line.png", dpi=100)
