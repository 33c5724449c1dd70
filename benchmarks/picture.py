"""Draws the README's picture: the demo's day, and the remedies for the same town's year."""

import warnings

import matplotlib.pyplot as plt

import pp_cpts

TITLE = {"loc": "left", "fontweight": "bold", "fontsize": 11}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pp_cpts.CptsWarning)
    net, road = pp_cpts.networks.oberrhein_day()
    rule = pp_cpts.TariffRule(mean="energy")
    results = {
        own: pp_cpts.run_pricing_equilibrium(net, road, tariff=own, tariff_rule=rule) for own in ("flat", "optimal")
    }
    figure, axes = plt.subplot_mosaic("tmc;lmc", figsize=(13, 5.4), layout="constrained", width_ratios=[1.15, 1, 1])
    pp_cpts.plot.tariffs(results["optimal"], axes["t"]).set_title("A day: the DSO's best tariffs", **TITLE)
    for name, result in results.items():
        axes["l"].plot(result.grid.line_loading_percent[192], label=f"{name} tariff")
    axes["l"].axhline(100, color="black", linestyle="--", linewidth=1)
    axes["l"].set(xlabel="hour", ylabel="%", xticks=range(0, 24, 6))
    axes["l"].set_title("The thin line at the mean load", **TITLE)
    axes["l"].spines[["top", "right"]].set_visible(False)
    axes["l"].legend(frameon=False, loc="lower right")
    axes["t"].set_xlabel("")

    net, road = pp_cpts.networks.oberrhein_year()
    today = pp_cpts.Tariff(80, wholesale=True, levies_per_mwh=60)
    comparison = pp_cpts.compare_remedies(net, road, today, sensitivity=False)
    print(comparison.summary())
    pp_cpts.plot.remedy_map(net, comparison, axes["m"]).set_title("A year: the remedies", **TITLE)
    pp_cpts.plot.remedy_costs(comparison, axes["c"]).set_title("What each costs a year", **TITLE)
    figure.savefig("docs/img/oberrhein.png", dpi=90)
