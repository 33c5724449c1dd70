"""CMA-ES against the verdict on ten seeded studies, with at least ten times the solves of the run that it judges."""

import argparse
from pathlib import Path
from typing import Any

import pp_cpts
from benchmarks.measure import show
from tests import outsider, studies


def judged(folder: Path, seed: int, n_tariffs: int) -> dict[str, Any]:
    demand = {"dispersion": 1.0} if seed % 5 == 4 else {"choice": pp_cpts.ChargingChoice(220)}
    net, road = studies.weekday(
        folder, "SiouxFalls", 3 + seed % 4, 2 + seed % 2, (24, 12)[seed % 2], 50 + seed, **demand
    )
    result = pp_cpts.run_pricing_equilibrium(net, road)
    n_solves = max(10 * result.traffic_solves, 1000)
    return {
        "drivers": next(iter(demand)),
        "status": result.status,
        "our solves": result.traffic_solves,
        "its solves": n_solves,
        "operator's gain / epsilon": max(outsider.operators_gains(net, road, result, n_solves, seed).values()),
        "tariff's gain, % of margin": 100 * outsider.tariff_gain(net, road, result, n_tariffs, seed),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the TNTP files of Sioux Falls")
    parser.add_argument("--tariffs", type=int, default=600, help="tried for each study")
    parser.add_argument("--seeds", type=int, nargs="*", default=range(10))
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        show(f"Study {seed}", {"": judged(arguments.folder, seed, arguments.tariffs)})
