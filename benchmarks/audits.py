"""Long runs on SimBench's nets, with and without their audits: wallboxes, connection requests, and a large net."""

import argparse
import pickle
from functools import partial
from pathlib import Path
from typing import Any

import simbench

import pp_cpts
from benchmarks.measure import in_new_process, show, timed
from tests.systems import NIGHT

YEAR = {"start": "2024-01-01 Europe/Berlin", "end": "2025-01-01"}
# Each is a habit and a bus, with the chargers, their kW, the MWh a year and the kWh of a session.
REQUESTS = (
    ("highway", 110, 12, 300, 3000, 40),
    ("retail", 105, 8, 150, 900, 30),
    ("truck_stop", 113, 8, 1000, 9000, 300),
)


def simbench_net(code: str) -> Any:
    net = simbench.get_simbench_net(code)
    pp_cpts.set_simbench_profiles(net)
    return net


def measured(net: Any, tariff: Any, **horizon: Any) -> tuple[dict[str, Any], Any]:
    """Time a run, after two hours of it have loaded the kernels. Return the figures and the result."""
    run = partial(pp_cpts.run_timeseries, net, None, tariff, **horizon)
    run(end="2024-01-01 02:00")
    unaudited_s = timed(partial(run, audit=False))[0]
    seconds, result = timed(run)
    figures = {"buses": len(net.bus), "seconds": seconds, "without audits": unaudited_s, "converged": result.converged}
    return figures, result


def wallboxes() -> dict[str, Any]:
    net = simbench_net("1-LV-rural2--0-sw")
    pp_cpts.create_wallboxes(net, "home", net.load.loc[net.load["profile"].str.match("H0"), "bus"])
    figures, year = measured(net, NIGHT, **YEAR, period_h=0.25)
    return figures | {"risk as a pickle, kB": len(pickle.dumps(pp_cpts.assess_risk(net, year))) / 1000}


def requests(prices: Path | None) -> dict[str, Any]:
    net = simbench_net("1-MV-semiurb--0-sw")
    if prices is None:
        net.ext_grid["price_per_mwh"] = 80.0
    else:
        wholesale = pp_cpts.read_time_series(prices, "Deutschland/Luxemburg", tz="Europe/Berlin")
        pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", wholesale)
    for habit, bus, n_chargers, power_kw, energy_mwh, session_kwh in REQUESTS:
        request = {"n_chargers": n_chargers, "power_kw": power_kw, "session_kwh": session_kwh, "arrivals": habit}
        pp_cpts.create_evcs(net, bus, name=habit, energy_mwh_per_year=energy_mwh, **request)
    sheet = pp_cpts.Tariff(34.9, pp_cpts.DemandCharge(41_060, per="year"), wholesale=True, levies_per_mwh=60)
    figures, year = measured(net, sheet, **YEAR)
    declared_mwh = net.evcs["energy_mwh_per_year"].to_numpy()
    energies = {"mean load": year.stations, "replay": pp_cpts.assess_risk(net, year).stations}
    errors = {
        f"{name}, % off": 100 * abs(table["energy_mwh"] / declared_mwh - 1).max() for name, table in energies.items()
    }
    return figures | errors


def large_net() -> dict[str, Any]:
    return measured(simbench_net("1-MVLV-rural-all-0-sw"), None, start=YEAR["start"], end="2024-01-08", period_h=0.25)[
        0
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prices", type=Path, help="SMARD's export of the day-ahead prices of 2024.")
    rows = {
        "a year of wallboxes": in_new_process(wallboxes, warm=False),
        "a year of requests": in_new_process(requests, parser.parse_args().prices, warm=False),
        "a week of a large net": in_new_process(large_net, warm=False),
    }
    show("Long runs", rows)
