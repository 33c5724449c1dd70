"""Whole games on published roads and nets, with both driver models."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import pp_cpts
from benchmarks.measure import in_new_process, load_kernels, show, timed
from tests import studies

CHOICE = {"choice": pp_cpts.ChargingChoice(220)}
# Other sizes and seeds than those of the named studies.
VARIED = [
    ("Anaheim" if seed % 5 == 0 else "SiouxFalls", 4 + seed % 7, 2 + seed % 3, (6, 12, 24, 3)[seed % 4], seed)
    for seed in range(100, 120)
]


def game(folder: Path, study: tuple[Any, ...] | None, demand: dict[str, Any], **options: Any) -> dict[str, Any]:
    """Without a study, the paper's case."""
    if study is None:
        net, road = pp_cpts.networks.nguyen_dupuis_case18()
        pp_cpts.update_demand(road, **demand)
    else:
        net, road = studies.weekday(folder, *study, **demand)
    seconds, result = timed(partial(pp_cpts.run_pricing_equilibrium, net, road, **options))
    return {
        "seconds": seconds,
        "solves": result.traffic_solves,
        "status": result.status,
        "regret, % of profit": 100 * (result.regret / result.operator_profit).max(),
        **result.figures[["dso_profit", "charging_margin", "gain_over_flat"]],
    }


def named(folder: Path) -> None:
    cases = {"paper": None, **studies.NAMED}
    show("ChargingChoice(220)", {name: in_new_process(game, folder, study, CHOICE) for name, study in cases.items()})
    demands = {"sioux_evening": {"dispersion": 0.5}}
    rows = {name: in_new_process(game, folder, study, demands.get(name, {})) for name, study in cases.items()}
    show("The paper's drivers; sioux_evening with a dispersion of 0.5", rows)


def varied(folder: Path) -> None:
    rows = {str(study): game(folder, study, CHOICE) for study in VARIED}
    show("ChargingChoice(220), by (road, stations, operators, periods, seed)", rows)


def seeds(folder: Path) -> None:
    """Among kinks, the path of the regret search decides how many checks a run needs."""
    for name in ("sioux_day", "anaheim_day"):
        rows = {f"seed {seed}": game(folder, studies.NAMED[name], {}, seed=seed) for seed in range(6)}
        show(f"{name} with the paper's drivers", rows)


def efforts(folder: Path) -> None:
    cases = {"paper": (None, {}), "sioux_day": (studies.NAMED["sioux_day"], CHOICE)}
    rows = {f"{name}, {level}": game(folder, *cases[name], effort=level) for name in cases for level in (0, 1, 3)}
    show("What effort buys", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (named, varied, seeds, efforts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the TNTP files of Sioux Falls and Anaheim")
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    load_kernels()
    for part in [parts[arguments.only]] if arguments.only else parts.values():
        part(arguments.folder)
