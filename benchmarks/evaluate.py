"""`Market.evaluate` beside `run_pricing_equilibrium`, after every tariff has moved by up to 3%."""

import argparse
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pp_cpts
from benchmarks.measure import in_new_process, peak_gb, show, timed
from tests import studies

CHOICE = {"choice": pp_cpts.ChargingChoice(220)}
CASES = [
    ("sioux_day", "competitive"),
    ("oberrhein_day", "competitive"),
    ("oberrhein_day", "cooperative"),
    ("oberrhein_day", "regulated"),
    ("anaheim_day", "competitive"),
    ("sioux_day, batteries", "competitive"),
    ("paper", "competitive"),
]


def study(folder: Path, name: str) -> tuple[Any, Any]:
    if name in ("oberrhein_day", "paper"):
        return pp_cpts.networks.oberrhein_day() if name != "paper" else pp_cpts.networks.nguyen_dupuis_case18()
    net, road = studies.weekday(folder, *studies.NAMED[name.split(",")[0]], **CHOICE)
    for station in net.evcs["name"][:3] if "batteries" in name else ():
        pp_cpts.update_evcs(net, station, battery_mw=0.2, battery_mwh=0.4)
    return net, road


def measure(folder: Path, name: str, game: str, n_calls: int) -> dict[str, Any]:
    net, road = study(folder, name)
    compile_s, market = timed(partial(pp_cpts.Market, net, road, game))
    flat, generator, seconds, used_gb = market.evaluate("flat").tariff, np.random.default_rng(0), [], []
    for call in range(n_calls):
        tariff = flat * generator.uniform(0.97, 1.03, flat.shape)
        took, outcome = timed(partial(market.evaluate, tariff))
        seconds.append(took)
        if call in (n_calls // 10, n_calls - 1):
            used_gb.append(peak_gb())
    audit_s, audited = timed(partial(market.audit, outcome))
    return {
        "compile s": compile_s,
        "evaluate ms": 1000 * statistics.median(seconds),
        "mean ms": 1000 * statistics.mean(seconds),
        "audit s": audit_s,
        "whole run s": timed(partial(pp_cpts.run_pricing_equilibrium, net, road, game=game, tariff=tariff))[0],
        "load error %": 100 * (outcome.load_mw / audited.load_mw - 1).abs().max(axis=None),
        "MB gained": 1000 * (used_gb[1] - used_gb[0]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="It holds the TNTP roads.")
    parser.add_argument("--calls", type=int, default=100)
    parser.add_argument("--first", type=int, help="Only so many of the cases.")
    given = parser.parse_args()
    rows = {", ".join(case): in_new_process(measure, given.folder, *case, given.calls) for case in CASES[: given.first]}
    show(f"{given.calls:,} tariffs", rows)
