"""A year of games, how it grows, and the bulk power flow beside power-grid-model and pandapower's time series."""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import power_grid_model as pgm
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_cpts
from benchmarks.measure import in_new_process, show, timed

TIME = pd.date_range("2024", "2025", freq="15min", inclusive="left")


def feeder(n_buses: int) -> Any:
    """A seeded 20 kV tree, on which all three tools can have exactly the same model."""
    net, generator = pp.create_empty_network(), np.random.default_rng(0)
    buses = pp.create_buses(net, n_buses, 20)
    pp.create_ext_grid(net, 0)
    parents = np.where(buses[1:] % 20 == 1, 0, buses[1:] - generator.integers(1, 3, n_buses - 1))
    parents = np.where(buses[1:] % 20 == 2, buses[:-1], parents)
    pp.create_lines_from_parameters(net, parents, buses[1:], 0.6, 0.16, 0.12, 0, 0.36)
    pp.create_loads(net, buses[1:], p_mw := generator.uniform(0.1, 0.5, n_buses - 1), 0.3 * p_mw)
    return net


def batch(net: Any, scaling: np.ndarray, method: str) -> np.ndarray:
    def table(name: str, first: int, size: int, **columns: Any) -> np.ndarray:
        array = pgm.initialize_array("input", name, size)
        for column, values in (columns | {"id": first + np.arange(size)}).items():
            array[column] = values
        return array

    n, line, load = len(net.bus), net.line, net.load
    ends = {"from_node": line["from_bus"], "to_node": line["to_bus"], "from_status": 1, "to_status": 1}
    ohms = {"r1": line["r_ohm_per_km"] * line["length_km"], "x1": line["x_ohm_per_km"] * line["length_km"]}
    data = {
        "node": table("node", 0, n, u_rated=20e3),
        "line": table("line", n, n - 1, **ends, **ohms, c1=0, tan1=0, i_n=360),
        "sym_load": table("sym_load", 2 * n, n - 1, node=load["bus"], status=1, type=0, p_specified=0, q_specified=0),
        "source": table("source", 3 * n, 1, node=0, status=1, u_ref=1, sk=1e20),
    }
    update = pgm.initialize_array("update", "sym_load", (len(scaling), n - 1))
    update["id"] = data["sym_load"]["id"]
    update["p_specified"], update["q_specified"] = (1e6 * np.outer(scaling, load[name]) for name in ("p_mw", "q_mvar"))
    return pgm.PowerGridModel(data).calculate_power_flow(
        update_data={"sym_load": update},
        calculation_method=method,
        output_component_types={"node": ["u_pu"], "line": ["loading"]},
    )["node"]["u_pu"]


def pandapower_series(net: Any, scaling: np.ndarray) -> None:
    ConstControl(net, "load", "scaling", net.load.index, "scaling", DFData(pd.DataFrame({"scaling": scaling})))
    OutputWriter(net, output_path=None)
    run_timeseries(net, range(2), verbose=False)


def flows(n_buses: int, n_days: int) -> dict[str, Any]:
    """Microseconds per flow. Ours is the whole call with its tables, without audits."""
    net, time = feeder(n_buses), TIME[: 96 * n_days]
    scaling = np.random.default_rng(1).uniform(0.2, 1, len(time))
    pp_cpts.set_profile(net, "load", "scaling", pd.Series(scaling, time))
    ours_s, ours = timed(partial(pp_cpts.run_timeseries, net, None, end=time[-1] + time.freq, audit=False), 3)
    row = {"pp_cpts": ours_s}
    for method in ("newton_raphson", "iterative_current"):
        row[f"PGM {method}"], vm_pu = timed(partial(batch, net, scaling, method), 3)
    pandapower_series(theirs := feeder(n_buses), scaling)
    row["pandapower"] = timed(partial(run_timeseries, theirs, range(200), verbose=False))[0] * len(time) / 200
    return {name: 1e6 * seconds / len(time) for name, seconds in row.items()} | {
        "apart, pu": np.abs(ours.vm_pu - vm_pu).max(axis=None)
    }


def games(n_days: int, n_stations: int = 6, n_buses: int = 0, per: str = "") -> dict[str, Any]:
    net, road = pp_cpts.networks.oberrhein_year()
    if n_buses:  # in place of mv_oberrhein
        stations, net = net.evcs, feeder(n_buses)
        pp_cpts.set_profile(
            net, "ext_grid", "price_per_mwh", pd.Series(80 + 40 * np.sin(np.arange(8784) / 5), TIME[::4])
        )
        for number in range(n_stations):
            own = stations.iloc[number % 6][["operator", "charging_time_min", "min_price_per_mwh", "max_price_per_mwh"]]
            pp_cpts.create_evcs(
                net, 1 + 7 * number % (n_buses - 1), number % 48, n_chargers=144 // n_stations + 2, **own
            )
    demand = [pp_cpts.DemandCharge(41_060 / (12 if per == "month" else 1), per)] if per else []
    sheet, end = pp_cpts.Tariff(35, demand, wholesale=True, levies_per_mwh=60), TIME[0] + pd.Timedelta(days=n_days)
    seconds, year = timed(partial(pp_cpts.run_timeseries, net, road, sheet, end=end))
    return {"seconds": seconds, "converged": year.converged, "MWh": year.figures["energy_mwh"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["flows", "games"])
    only, one_thread = parser.parse_args().only, {"NUMBA_NUM_THREADS": "1"}
    if only != "games":
        sizes = {"120 buses, a year": (120, 366), "1,200 buses, 60 days": (1200, 60)}
        show(
            "Microseconds per flow", {name: in_new_process(flows, *own, env=one_thread) for name, own in sizes.items()}
        )
    if only != "flows":
        studies = {
            "oberrhein_year, 92 days": (92,),
            "oberrhein_year, 366 days": (366,),
            "92 days with a monthly demand charge": (92, 6, 0, "month"),
            "92 days, 6 stations, 120 buses": (92, 6, 120),
            "10 x the stations": (92, 60, 120),
            "10 x the buses": (92, 6, 1200),
        }
        show("Games", {name: in_new_process(games, *own) for name, own in studies.items()})
