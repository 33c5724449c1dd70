"""A year of wallboxes by the quarter hour: measured sessions on a street, a depot, and 10,000 on a larger net."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pp_cpts
from benchmarks.measure import in_new_process, show, timed
from pp_cpts.model.wallboxes.groups import BEHAVIOURS
from tests.studies import norwegian_homes
from tests.systems import NIGHT, street

YEAR = {"start": "2024-01-01 Europe/Berlin", "end": "2025-01-01", "period_h": 0.25}
MIXED = {"immediate": 0.4, "cheapest": 0.4, "spread": 0.2}


def run(net: Any, tariff: Any) -> dict[str, Any]:
    pp_cpts.create_wallboxes(small := street(), "home", [2])  # loads the kernel
    pp_cpts.run_soc_opf(small, start="2024-06-12")
    seconds, year = timed(lambda: pp_cpts.run_timeseries(net, None, tariff, **YEAR))
    names = ["wallbox_mwh", "wallbox_peak_mw", "wallbox_bill", "max_loading_percent"]
    return {
        "seconds": seconds,
        **year.figures[names],
        "assess_risk, s": timed(lambda: pp_cpts.assess_risk(net, year))[0],
    }


def measured(shared: Path, behaviour: str) -> dict[str, Any]:
    net, log = norwegian_homes(shared)
    pp_cpts.create_wallboxes(net, log, behaviour=behaviour)
    return run(net, NIGHT)


def depot(behaviour: str | dict[str, float], max_draw_kw: float) -> dict[str, Any]:
    """Run 200 vans behind one limit. They need about 600 kW throughout their night."""
    net = pp_cpts.networks.oberrhein_year()[0]
    buses = [net.load["bus"].iloc[0]] * 200
    pp_cpts.create_wallboxes(net, "depot", buses, 22, behaviour, random_delay_min=10, max_draw_kw=max_draw_kw)
    pp_cpts.run_timeseries(net, None, NIGHT, **YEAR | {"end": "2024-01-03"})  # loads the kernels
    started = time.process_time()
    seconds, year = timed(lambda: pp_cpts.run_timeseries(net, None, NIGHT, **YEAR))
    figures = year.figures[["wallbox_mwh", "unmet_mwh", "wallbox_peak_mw", "wallbox_bill"]]
    return {"seconds": seconds, "CPU seconds": time.process_time() - started, **figures}


def ten_thousand() -> dict[str, Any]:
    """Under a price that changes every quarter of an hour, which is the most work."""
    net, generator = pp_cpts.networks.oberrhein_year()[0], np.random.default_rng(0)
    times = pd.date_range("2024", "2025", freq="15min", tz="Europe/Berlin", inclusive="left")
    pp_cpts.create_wallboxes(net, "home", generator.choice(net.load["bus"], 10_000), behaviour=MIXED)
    return run(net, pp_cpts.Tariff(pd.Series(generator.uniform(20, 200, len(times)), times)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, help="A folder with real/norway_sessions.csv.gz.")
    shared = parser.parse_args().shared
    rows = {behaviour: in_new_process(measured, shared, behaviour) for behaviour in BEHAVIOURS if shared}
    show("A year of wallboxes", rows | {"10,000": in_new_process(ten_thousand)})
    behaviours = {behaviour: behaviour for behaviour in BEHAVIOURS} | {"mixed": MIXED}
    depots = {
        f"{name}, {max_draw_kw} kW": in_new_process(depot, behaviour, max_draw_kw, warm=False)
        for name, behaviour in behaviours.items()
        for max_draw_kw in (550, 1000)
    }
    show("A year of 200 wallboxes behind one limit", depots)
