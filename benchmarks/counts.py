"""What each count of `market/effort.py` buys: the same small games, with one count at a time set to its least."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import loky
import numpy as np
import pandas as pd

import pp_cpts
from benchmarks.measure import load_kernels, show, timed
from pp_cpts.market.effort import Effort, Solves
from tests import systems

LEAST = {
    Effort: {"hops": 0, "steps": 1, "true_steps": 0, "rounds": 1, "checks": 1, "price_restarts": 0, "repairs": 0},
    Solves: dict.fromkeys(["surrogate_scan", "true_scan", "ascent", "perturbation_rounds", "polishing"], 0),
}
STUDIES = ["paper", "weak line", "dispersed", "town", "city", "city, weak line", "batteries", 0, 1, 3, 4, 5, 8, 10]


def study(name: str | int) -> tuple[Any, Any, str | float]:
    """With its tariff. A number is the seed of a random system."""
    if isinstance(name, int):
        choice = pp_cpts.ChargingChoice(220) if name == 3 else None
        return *systems.random_system(name, 2 + name % 2, choice=choice)[:2], "optimal"
    if name == "batteries":
        net, road, _ = systems.random_system(2, 2, 4, choice=pp_cpts.ChargingChoice(220))
        pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [30, 90, 60, 110])
        for station in net.evcs["name"]:
            pp_cpts.update_evcs(net, station, battery_mw=0.4, battery_mwh=0.8)
        return net, road, "optimal"
    if name.startswith("city"):
        net, road = pp_cpts.networks.synthetic_city(*((64, 80, 6, 3, 3) if name == "city" else (144, 600, 5, 2, 3)))
        if name != "city":
            flat = pp_cpts.run_pricing_equilibrium(net, road, tariff="flat").load_mw.iloc[:, 0]
            systems.put_behind_weak_line(net, flat.name, 0.93 * flat.max() / (3**0.5 * net.bus["vn_kv"].min()))
        return net, road, "optimal"
    net, road = systems.town() if name == "town" else systems.paper()
    if name == "weak line":
        systems.put_behind_weak_line(net, "n12", 0.1405)
    if name == "dispersed":
        net.evcs["queue_factor"] = 0.05
        pp_cpts.update_demand(road, dispersion=0.1)
    return net, road, 120 if name == "dispersed" else "optimal"


def without(count: str) -> Any:
    for kind, least in LEAST.items():
        if count in least:
            usual, change = kind.of, {count: least[count]}
            return mock.patch.object(kind, "of", lambda *given, of=usual, change=change: replace(of(*given), **change))
    return contextlib.nullcontext()


def runs(effort: float, counts: list[str], name: str | int) -> list[dict[str, Any]]:
    """Each answer is audited by a regret search with an effort of 3, and another seed."""
    (net, road, tariff), rows, audits = study(name), [], {}
    for count in ("nothing", *counts):
        with without(count):
            seconds, result = timed(partial(pp_cpts.run_pricing_equilibrium, net, road, tariff=tariff, effort=effort))
        if (prices := result.price.to_numpy().tobytes()) not in audits:
            audits[prices] = pp_cpts.compute_regret(net, road, result.price, result.tariff, effort=3, seed=1)
        found, audited = ((regret / result.epsilon).max() for regret in (result.regret, audits[prices]))
        rows.append(
            {
                "without": count,
                "study": name,
                "seconds": seconds,
                "converged": result.converged and audited <= 1,
                "wrongly converged": result.converged and audited > 1,
                "limits broken": not result.violations.empty,
                "regret missed, % of epsilon": 100 * max(audited - found, 0) * result.converged,
                "margin": result.figures["charging_margin"] if result.converged and tariff == "optimal" else np.nan,
            }
        )
    return [row | {"margin lost %": 100 * (1 - row["margin"] / rows[0]["margin"])} for row in rows]


def compare(effort: float, counts: list[str]) -> None:
    with loky.ProcessPoolExecutor(env={"NUMBA_NUM_THREADS": "1"}, initializer=load_kernels) as pool:
        table = pd.DataFrame([row for rows in pool.map(partial(runs, effort, counts), STUDIES) for row in rows])
    by_count = table.groupby("without", sort=False)
    sums = by_count[["seconds", "converged", "wrongly converged", "limits broken"]].sum()
    worst = by_count[["regret missed, % of epsilon", "margin lost %"]].max()
    title = f"Of {len(STUDIES)} studies at an effort of {effort}: sums, and the worst cases"
    show(title, sums.join(worst).to_dict("index"))


if __name__ == "__main__":
    load_kernels()
    compare(1, [count for least in LEAST.values() for count in least])
