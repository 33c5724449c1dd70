"""Draws the README's picture of `oberrhein_day`, and prints how long the two runs take."""

import warnings

import matplotlib.pyplot as plt

import pp_cpts

TITLE = {"loc": "left", "fontweight": "bold", "fontsize": 11}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pp_cpts.ConvergenceWarning)
    net, road = pp_cpts.networks.oberrhein_day()
    results = {name: pp_cpts.run_pricing_equilibrium(net, road, tariff=name) for name in ("flat", "optimal")}
    print({name: round(result.runtime_s, 1) for name, result in results.items()})
    figure, axes = plt.subplot_mosaic("rgt;rgl", figsize=(13, 5.6), layout="constrained", width_ratios=[1, 1, 1.25])
    pp_cpts.plot.road_flows(road, results["flat"], 18, axes["r"]).set_title("Road at 18:00", **TITLE)
    pp_cpts.plot.grid_loading(net, results["flat"], 18, axes["g"]).set_title("Grid at 18:00, flat tariff", **TITLE)
    pp_cpts.plot.tariffs(results["optimal"], axes["t"]).set_xlabel("")
    for name, result in results.items():
        axes["l"].plot(result.grid.line_loading_percent[192], label=f"{name} tariff")
    axes["l"].axhline(100, color="black", linestyle="--", linewidth=1)
    axes["l"].set(xlabel="hour", ylabel="%", xticks=range(0, 24, 6))
    axes["l"].set_title("Loading of the thin line", **TITLE)
    axes["l"].spines[["top", "right"]].set_visible(False)
    axes["l"].legend(frameon=False, loc="lower right")
    figure.savefig("docs/img/oberrhein_day.png", dpi=90)
