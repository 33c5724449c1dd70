"""How the whole game grows, up to a region's day and 20,000 prices, and where its time goes."""

import argparse
import collections
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower.networks
import pandas as pd

import pp_cpts
from benchmarks.measure import in_new_process, load_kernels, show, timed
from pp_cpts.networks.shapes import WEEKDAY_TRAFFIC
from tests import studies

CHOICE = pp_cpts.ChargingChoice(220)
LAYERS = {"traffic/assignment": "road", "traffic": "choice", "market/operators": "operators", "grid": "grid"}


def by_layer(work: Callable[[], Any]) -> tuple[float, Any, dict[str, float]]:
    """Also the percent of the working threads' time, by the innermost layer on their stacks."""
    counts, done = collections.Counter(), threading.Event()

    def layer_of(frame: Any) -> str | None:
        if Path(frame.f_code.co_filename).name in ("threading.py", "thread.py"):
            return None
        while frame is not None:
            path = Path(frame.f_code.co_filename).as_posix().partition("/pp_cpts/")[2]
            if path and not path.endswith(("threads.py", "solvers.py")):  # these two work for their callers
                return next((name for folder, name in LAYERS.items() if path.startswith(folder)), "DSO, rest")
            frame = frame.f_back
        return None

    def sample() -> None:
        while not done.wait(0.05):
            counts.update(filter(None, map(layer_of, sys._current_frames().values())))

    threading.Thread(target=sample, daemon=True).start()
    seconds, outcome = timed(work)
    done.set()
    return seconds, outcome, {f"{name} %": round(100 * count / counts.total()) for name, count in counts.items()}


def solved(net: Any, road: Any) -> dict[str, Any]:
    seconds, result, layers = by_layer(partial(pp_cpts.run_pricing_equilibrium, net, road))
    regret = 100 * (result.regret / result.operator_profit).max()
    gain = result.figures["gain_over_flat"]
    return {"seconds": seconds, "status": result.status, "regret %": regret, "gain": gain, **layers}


def named(folder: Path, name: str, **site: float) -> dict[str, Any]:
    if name == "oberrhein_day":
        return solved(*pp_cpts.networks.oberrhein_day())
    net, road = studies.weekday(folder, *(studies.NAMED | studies.LARGE)[name], choice=CHOICE)
    for station in net.evcs["name"] if site else ():
        pp_cpts.update_evcs(net, station, **site)
    return solved(net, road)


def city(n_pairs: int, n_stations: int, n_periods: int) -> dict[str, Any]:
    """The synthetic city's day, cut into so many periods."""
    net, road = pp_cpts.networks.synthetic_city(400, n_pairs, n_stations, 3, 24)
    hours = (np.arange(n_periods) + 0.5) * 24 / n_periods - 0.5
    traffic, houses, wholesale = (np.interp(hours, range(24), shape) for shape in studies.DAY)
    pp_cpts.set_profile(net, "sgen", "scaling", None)
    pp_cpts.set_profile(net, "load", "scaling", 0.55 * houses / 100)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", wholesale)
    pp_cpts.update_demand(road, profile=traffic / 100, period_h=24 / n_periods, choice=CHOICE)
    return solved(net, road)


def nanjing_study(path: Path, hours: range, **demand: Any) -> tuple[Any, Any]:
    road, net, generator = pp_cpts.read_osm(path), pandapower.networks.mv_oberrhein(), np.random.default_rng(0)
    trips = pp_cpts.make_trips(road, 40_000, ev_share=133 / 40_000, zones=60, mean_trip_min=6)
    pp_cpts.set_demand(road, trips, profile=np.take(WEEKDAY_TRAFFIC, hours), **demand)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", studies.DAY[2, hours])
    pp_cpts.set_profile(net, "load", "scaling", 0.0055 * studies.DAY[1, hours])
    places = (generator.choice(sorted(set(all_)), 12, replace=False).tolist() for all_ in (net.load["bus"], road))
    for number, (bus, node) in enumerate(zip(*places)):
        pp_cpts.create_evcs(net, bus, node, f"op{number % 3}", n_chargers=8)
    return net, road


def map_to_report(path: Path) -> dict[str, Any]:
    read_s, study = timed(partial(nanjing_study, path, range(24), choice=CHOICE))
    run_s, result = timed(partial(pp_cpts.run_pricing_equilibrium, *study))
    with tempfile.TemporaryDirectory() as folder:
        report_s = timed(partial(pp_cpts.write_report, page := Path(folder, "report.html"), *study, result))[0]
        seconds = {"read s": read_s, "run s": run_s, "report s": report_s}
        return seconds | {"status": result.status, "report MB": page.stat().st_size / 1e6}


def dispersion(path: Path) -> dict[str, Any]:
    (net, road), seconds = nanjing_study(path, range(16, 19)), {}
    for level in (0, 0.1, 0.5, 2):
        pp_cpts.update_demand(road, dispersion=level)
        seconds[f"{level}, s"] = timed(partial(pp_cpts.run_traffic_assignment, road, net, 200), 3)[0]
    return seconds


def year_of_quarter_hours() -> dict[str, Any]:
    times = pd.date_range("2024-01-01", "2025-01-01", freq="15min", tz="Europe/Berlin", inclusive="left")
    table = pd.DataFrame({"Zeit": times.strftime("%d.%m.%Y %H:%M"), "Preis": np.arange(len(times)) / 7})
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "year.csv"), sep=";", decimal=",", index=False)
        return {"seconds": timed(partial(pp_cpts.read_time_series, path, tz="Europe/Berlin"), 3)[0]}


def parts(folder: Path, extract: Path) -> dict[str, dict[str, Callable[[], dict[str, Any]]]]:
    def apart(*arguments: Any, **options: Any) -> Callable[[], dict[str, Any]]:
        return partial(in_new_process, *arguments, **options)

    one_core, base = {"NUMBA_NUM_THREADS": "1"}, {"n_pairs": 1000, "n_stations": 10, "n_periods": 8}
    sizes = {"base": base} | {f"10 x {name[2:]}": base | {name: 10 * size} for name, size in base.items()}
    batteries = partial(named, battery_mw=0.05, battery_mwh=0.15)
    return {
        "days": {name: apart(named, folder, name) for name in ("sioux_day", "anaheim_day", "oberrhein_day")}
        | {"sioux_day, batteries": apart(batteries, folder, "sioux_day")},
        "region": {"two cores": apart(named, folder, "chicago_day")},
        "one_core": {"chicago_day": apart(named, folder, "chicago_day", env=one_core)},
        "growth": {name: apart(city, *size.values()) for name, size in sizes.items()},
        "largest": {"200 stations x 96": apart(city, 1000, 200, 96)},
        "town": {"map to report": apart(map_to_report, extract)},
        "dispersion": {"3 periods": apart(dispersion, extract)},
        "series": {"a year": year_of_quarter_hours},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the TNTP files of Sioux Falls, Anaheim and Chicago Sketch")
    parser.add_argument("extract", type=Path, help="a town from OpenStreetMap")
    parser.add_argument("--only", nargs="+", choices=parts(Path(), Path()))
    arguments = parser.parse_args()
    load_kernels()
    for title, rows in parts(arguments.folder, arguments.extract).items():
        if title in (arguments.only or [title]):
            show(title, {name: measure() for name, measure in rows.items()})
