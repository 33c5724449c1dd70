"""Traffic assignment on published roads, against tap-b and AequilibraE (the extra [benchmark])."""

import argparse
import os
import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

import pp_cpts
from benchmarks.measure import load_kernels, show, timed


def beckmann(road: Any, flow: np.ndarray) -> str:
    link = nx.to_pandas_edgelist(road)
    congestion = link["bpr_b"] * (flow / link["capacity_vph"]) ** link["bpr_power"] / (link["bpr_power"] + 1)
    return f"{(flow * link['free_flow_min'] * (1 + congestion)).sum():.4f}"


def ours(road: Any, gap: float, n_threads: int) -> dict[str, Any]:
    """The whole call: validation, solving and tables."""
    os.environ["NUMBA_NUM_THREADS"] = str(n_threads)
    seconds, result = timed(partial(pp_cpts.run_traffic_assignment, road, gap=gap), repeats=5)
    return {"seconds": seconds, "gap": result.relative_gap, "Beckmann": beckmann(road, result.links["flow_vph"])}


def tap_b(binary: Path, files: list[Path], gap: float, n_threads: int) -> dict[str, Any]:
    """The best of three, by its own clock, which leaves out reading the files."""
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            shutil.copy(file, folder)
        settings = {
            "NETWORK FILE": files[0].name,
            "TRIPS FILE": files[1].name,
            "FILE PATH": "./",
            "DATA PATH": "./",
            "CONVERGENCE GAP": gap,
            "MAX RUN TIME": 300,
            "NUMBER OF THREADS": n_threads,
        }
        Path(folder, "settings.txt").write_text("".join(f"<{name}> {value}\n" for name, value in settings.items()))
        runs = []
        for _ in range(3):
            log = subprocess.run(
                [binary, "settings.txt"], cwd=folder, capture_output=True, text=True, check=True
            ).stdout
            reached, objective, seconds = re.findall(r"gap ([\d.e+-]+), (?:Beckmann|obj) ([\d.]+), time ([\d.]+)", log)[
                -1
            ]
            runs.append({"seconds": float(seconds), "gap": float(reached), "Beckmann": f"{float(objective):.4f}"})
    return min(runs, key=lambda run: run["seconds"])


def aequilibrae(road: Any, gap: float, n_threads: int) -> dict[str, Any]:
    """Biconjugate Frank-Wolfe. Only the assignment itself is timed."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    link, trips = nx.to_pandas_edgelist(road), road.graph["demand"]["trips"]
    closed = [node for node, through in road.nodes(data="through", default=True) if not through]
    zones = np.union1d(np.union1d(trips["origin"], trips["destination"]), closed).astype(np.int64)
    graph = Graph()
    # It refuses a free-flow time of 0 and a power below 1. Here the latter occur only where b is 0.
    graph.network = pd.DataFrame(
        {
            "link_id": link.index + 1,
            "a_node": link["source"],
            "b_node": link["target"],
            "direction": 1,
            "time": link["free_flow_min"].clip(lower=1e-9),
            "capacity": link["capacity_vph"],
            "b": link["bpr_b"],
            "power": link["bpr_power"].clip(lower=1),
        }
    )
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(closed))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["cars"], memory_only=True)
    matrix.index[:] = zones
    square = trips.pivot_table("gv_vph", "origin", "destination").reindex(index=zones, columns=zones)
    matrix.matrix["cars"][:, :] = square.fillna(0).to_numpy()
    matrix.computational_view(["cars"])

    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("cars", graph, matrix)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(n_threads)
    assignment.max_iter, assignment.rgap_target = 5000, gap
    seconds, _ = timed(assignment.execute)
    flow = assignment.results()["PCE_AB"].reindex(link.index + 1).fillna(0).to_numpy()
    return {"seconds": seconds, "gap": assignment.assignment.rgap, "Beckmann": beckmann(road, flow)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME_net.tntp and NAME_trips.tntp")
    parser.add_argument("--tap-b", type=Path, help="the path of its binary")
    parser.add_argument("--aequilibrae", action="store_true")
    parser.add_argument("--roads", nargs="+", default=["Anaheim", "Winnipeg", "ChicagoSketch"])
    arguments = parser.parse_args()
    load_kernels()
    for name in arguments.roads:
        files = [arguments.folder / f"{name}_{kind}.tntp" for kind in ("net", "trips")]
        road, rows = pp_cpts.read_tntp(*files), {}
        for gap in (1e-6, 1e-10):
            solvers = {"pp_cpts": partial(ours, road)}
            if arguments.tap_b:
                solvers["tap-b"] = partial(tap_b, arguments.tap_b.resolve(), files)
            if arguments.aequilibrae and gap == 1e-6:
                solvers["AequilibraE"] = partial(aequilibrae, road)
            for solver, solve in solvers.items():
                for n_threads in sorted({1, os.cpu_count() or 1}):
                    rows[f"{gap:.0e} {solver}, {n_threads} threads"] = solve(gap, n_threads)
        show(name, rows)
