"""Tables 2-5 and Figures 5-7 of Lu et al. (2024), recomputed. The genetic algorithm needs the extra [genetic].

docs/paper.md sets these figures beside the paper's, and says which can be compared.
"""

import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pp_cpts

pd.set_option("display.width", 140, "display.max_columns", 12, "display.float_format", "{:,.2f}".format)
net, road = pp_cpts.networks.nguyen_dupuis_case18()
POPULATION = 17  # the paper's GA spends about this many traffic solves per generation

# Tables 2 and 3 take the DLMPs as tariffs.
with_dlmp = pp_cpts.run_pricing_equilibrium(net, road, tariff="dlmp")
dlmp = with_dlmp.tariff

# Table 2: CNO 1 answers a rival that keeps its prices. The paper does not print those; we take 220.
rows = {}
for name, options in {
    "AEM": {"method": "aem"},
    "GA, 30 generations": {"method": "genetic", "generations": 30, "population": POPULATION},
    "GA, 200 generations": {"method": "genetic", "generations": 200, "population": POPULATION},
    "gradient": {"method": "gradient"},
}.items():
    started = time.perf_counter()
    answer = pp_cpts.best_response(net, road, "CNO 1", price=220, tariff=dlmp, **options)
    rows[name] = {"CNO 1": answer.profit, "seconds": time.perf_counter() - started, "solves": answer.traffic_solves}
print("Table 2", pd.DataFrame.from_dict(rows, orient="index"), sep="\n")

# Table 3: both operators answer each other in turn, until their prices change by less than 0.5%.
rows = {}
for name, options in {"AEM": {"method": "aem"}, "GA": {"method": "genetic", "generations": 30}}.items():
    price, solves = 0 * dlmp + 200, 0
    for _ in range(5):
        before = price
        for operator in ("CNO 1", "CNO 2"):
            answer = pp_cpts.best_response(net, road, operator, price, dlmp, population=POPULATION, **options)
            price, solves = answer.price, solves + answer.traffic_solves
        if np.linalg.norm(price - before) < 0.005 * np.linalg.norm(before):
            break
    by_station = ((price - dlmp) * pp_cpts.run_traffic_assignment(road, net, price).load_mw).sum()
    regret = pp_cpts.compute_regret(net, road, price, dlmp, effort=0.2).max()
    rows[name] = {**by_station.groupby(with_dlmp.stations["operator"]).sum(), "solves": solves, "regret": regret}
rows["gradient"] = {**with_dlmp.operator_profit, "solves": with_dlmp.traffic_solves, "regret": with_dlmp.regret.max()}
print("\nTable 3", pd.DataFrame.from_dict(rows, orient="index"), sep="\n")

competitive = pp_cpts.run_pricing_equilibrium(net, road)
matrix = pp_cpts.payoff_matrix(net, road, competitive)
print("\nTable 4", matrix.profit, f"Prisoner's dilemma: {matrix.is_prisoners_dilemma}", sep="\n")

cooperative = pp_cpts.run_pricing_equilibrium(net, road, game="cooperative")
table = pp_cpts.compare_results({"competitive": competitive, "cooperative": cooperative})
print("\nTable 5", table[["dso_profit", "profit CNO 1", "profit CNO 2", "mean_price", "energy_mwh"]], sep="\n")

# Figures 5-7 follow Algorithm 1. Whether it meets its stop rule depends on the seed.
with warnings.catch_warnings():
    warnings.simplefilter("ignore", pp_cpts.ConvergenceWarning)
    aem = pp_cpts.run_pricing_equilibrium(net, road, method="aem", seed=3)
print(f"\nAEM: DSO profit {aem.dso_profit:,.0f} after {len(aem.history)} iterations, stop rule met: {aem.converged}")
figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for draw, ax in zip((pp_cpts.plot.convergence, pp_cpts.plot.mean_prices, pp_cpts.plot.profits), axes):
    draw(aem, ax=ax)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/paper_figures.png", dpi=90)
