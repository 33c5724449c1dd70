"""Hosting capacity beside a bisection on `pp.runpp`, and the comparison of remedies, on a SimBench year."""

import argparse
import copy
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandapower as pp

import pp_cpts
from benchmarks.measure import in_new_process, show, timed
from tests.planning.checks import holds
from tests.studies import simbench_year

YEAR = {"start": "2024-01-01 Europe/Berlin", "end": "2025-01-01"}
TODAY = pp_cpts.Tariff(35, wholesale=True, levies_per_mwh=60)


def bisected(net: Any, bus: int) -> float:
    load, low, high = pp.create_load(net := copy.deepcopy(net), bus, 0), 0.0, 40.0
    while high - low > 1e-4 * high:
        net.load.at[load, "p_mw"] = middle = (low + high) / 2
        low, high = (middle, high) if holds(net) else (low, middle)
    return low


def hosting(shared: Path) -> dict[str, Any]:
    net = simbench_year(shared)[0]
    buses = np.random.default_rng(0).choice(net.load["bus"].unique(), 10, replace=False)
    seconds, room_mw = timed(lambda: pp_cpts.hosting_capacity(net, buses, **YEAR), 3)
    day = pp_cpts.run_soc_opf(net, start="2024-01-19 Europe/Berlin")
    evening = pp_cpts.net_at_period(net, day, 18)
    peer_s, peer_mw = timed(lambda: [bisected(evening, bus) for bus in buses])
    error = np.abs(room_mw.loc[day.time[18]] / peer_mw - 1).max()
    return {"seconds": seconds, "bisection, s for one hour": peer_s, "largest difference, %": 100 * error}


def comparison(shared: Path, n_workers: int) -> dict[str, Any]:
    with loky.ProcessPoolExecutor(n_workers) as pool:
        found = pp_cpts.compare_remedies(
            *simbench_year(shared), TODAY, **YEAR, executor=pool if n_workers > 1 else None
        )
    print(found.summary(), found.table.iloc[:, :8].to_string(), found.sensitivity.to_string(), sep="\n\n")
    return {"seconds": found.runtime_s}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="A folder with tntp/ and real/smard_day_ahead_2024.csv.")
    shared = parser.parse_args().shared
    show("Hosting capacity", {"a year at ten buses": in_new_process(hosting, shared)})
    show("Comparison", {f"{count} workers": in_new_process(comparison, shared, count) for count in (1, 2)})
