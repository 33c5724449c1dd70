"""A year of wallboxes by the quarter hour: measured sessions on a street, and 10,000 on a medium-voltage net."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pp_cpts
from benchmarks.measure import in_new_process, show, timed
from tests.studies import norwegian_homes
from tests.systems import NIGHT, street

YEAR = {"start": "2024-01-01 Europe/Berlin", "end": "2025-01-01", "period_h": 0.25}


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


def ten_thousand() -> dict[str, Any]:
    """Under a price that changes every quarter of an hour, which is the most work."""
    net, generator = pp_cpts.networks.oberrhein_year()[0], np.random.default_rng(0)
    time = pd.date_range("2024", "2025", freq="15min", tz="Europe/Berlin", inclusive="left")
    mixed = {"immediate": 0.4, "cheapest": 0.4, "spread": 0.2}
    pp_cpts.create_wallboxes(net, "home", generator.choice(net.load["bus"], 10_000), behaviour=mixed)
    return run(net, pp_cpts.Tariff(pd.Series(generator.uniform(20, 200, len(time)), time)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, help="A folder with real/norway_sessions.csv.gz.")
    shared = parser.parse_args().shared
    rows = {own: in_new_process(measured, shared, own) for own in ("immediate", "cheapest", "spread") if shared}
    show("A year of wallboxes", rows | {"10,000": in_new_process(ten_thousand)})
