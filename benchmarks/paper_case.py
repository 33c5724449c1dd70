"""The paper's case: traffic against the convex programme, both methods, and the genetic algorithm."""

import argparse
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pp_cpts
from benchmarks.measure import in_new_process, load_kernels, show, timed
from pp_cpts.simulate.study.reading import read_traffic
from pp_cpts.traffic.choice.drivers import drivers_of
from tests.convex import ConvexProgramme
from tests.systems import reference_price

_TIMED_CALLS = """
import time, pp_cpts
for _ in range(4):
    study = pp_cpts.networks.nguyen_dupuis_case18()
    started = time.perf_counter()
    pp_cpts.run_pricing_equilibrium(*study)
    print(time.perf_counter() - started)
"""


def traffic() -> None:
    net, road = pp_cpts.networks.nguyen_dupuis_case18()
    price, generator = reference_price(), np.random.default_rng(0)
    prices = [price * (1 + 0.01 * generator.choice([-1, 1], price.shape)) for _ in range(200)]
    convex_s = []
    for changed in prices[:5]:
        programme = ConvexProgramme(net, road, changed)
        programme.solve(1e-8)
        convex_s.append(programme.problem.solver_stats.solve_time)
    drivers = drivers_of(read_traffic(net, road))
    start = drivers.respond(price.to_numpy(), 1e-8)
    earlier = pp_cpts.run_traffic_assignment(road, net, price)
    public = partial(pp_cpts.run_traffic_assignment, road, net, warm_start=earlier)
    seconds = {
        "convex programme, solver time only": convex_s,
        "warm re-solve": [timed(partial(drivers.respond, changed.to_numpy(), 1e-8, start))[0] for changed in prices],
        "the same with validation and tables": [timed(partial(public, changed))[0] for changed in prices],
    }
    medians = {name: statistics.median(values) for name, values in seconds.items()}
    rows = {
        name: {"ms": 1000 * value, "speed-up": statistics.median(convex_s) / value} for name, value in medians.items()
    }
    show("Traffic after each price changes by 1%, to a gap of 1e-8", rows)


def game(method: str, seed: int) -> dict[str, Any]:
    net, road = pp_cpts.networks.nguyen_dupuis_case18()
    seconds, result = timed(partial(pp_cpts.run_pricing_equilibrium, net, road, method=method, seed=seed))
    figures = {"DSO profit": result.dso_profit, "regret": result.regret.max(), "converged": result.converged}
    return {"seconds": seconds, "solves": result.traffic_solves, **figures}


def best_responses() -> None:
    net, road = pp_cpts.networks.nguyen_dupuis_case18()
    dlmp, rows = pp_cpts.run_pricing_equilibrium(net, road, tariff="dlmp").tariff, {}
    for name, options in {
        "gradient": {},
        "AEM": {"method": "aem"},
        "GA, 200 generations of 17": {"method": "genetic", "population": 17},
        "GA, 200 generations of 100": {"method": "genetic", "population": 100},
    }.items():
        seconds, answer = timed(partial(pp_cpts.best_response, net, road, "CNO 1", 220, dlmp, **options))
        rows[name] = {"profit": f"{answer.profit:.4f}", "solves": answer.traffic_solves, "seconds": seconds}
    show("CNO 1's best response to prices of 220 under DLMP tariffs", rows)


def beside(other: Path) -> None:
    """Time the default call here and in another checkout, taking turns so that both meet the same machine."""
    seconds: dict[str, list[float]] = {"this checkout": [], other.name: []}
    for _ in range(3):
        for name, folder in zip(seconds, (Path(__file__).parents[1], other)):
            printed = subprocess.check_output([sys.executable, "-c", _TIMED_CALLS], cwd=folder, text=True)
            seconds[name] += map(float, printed.split()[1:])  # the first call loads the kernels
    show("The default call", {name: {"median s": statistics.median(times)} for name, times in seconds.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="Another checkout. Only the default call is then timed, in both.")
    other_checkout = parser.parse_args().beside
    if other_checkout is not None:
        beside(other_checkout)
        sys.exit()
    load_kernels()
    traffic()
    show("Whole runs of AEM", {f"seed {seed}": game("aem", seed) for seed in range(10)})
    best_responses()
    with tempfile.TemporaryDirectory() as cache:
        first = in_new_process(game, "gradient", 0, warm=False, env={"NUMBA_CACHE_DIR": cache})
    rows = {"first ever": first, "first in a process": in_new_process(game, "gradient", 0, warm=False)}
    later = sorted((game("gradient", 0) for _ in range(9)), key=lambda row: row["seconds"])
    show("The default call", rows | dict(zip(["best of nine more", "their median", "their worst"], later[::4])))
