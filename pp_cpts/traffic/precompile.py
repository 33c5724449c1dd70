"""In a first game, a second process compiles the derivatives' kernels while this one compiles the assignment's.

They meet in the cache. Whatever the helper has not finished when it is needed is compiled here as usual.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.elements.evcs import create_evcs
from pp_cpts.elements.stations import read_stations
from pp_cpts.road.demand import set_demand
from pp_cpts.road.drivers import ChargingChoice
from pp_cpts.traffic.assignment.ties import spanning_swaps
from pp_cpts.traffic.choice.fixed_road import FixedRoad
from pp_cpts.traffic.choice.legs import Pairs
from pp_cpts.traffic.drivers import drivers_of
from pp_cpts.traffic.inputs import read_traffic_inputs
from pp_cpts.traffic.kernel import cache_folder, is_compiled
from pp_cpts.traffic.threads import thread_count


@contextlib.contextmanager
def helping_to_compile(can_decline: bool) -> Iterator[None]:
    helper = None
    if (
        (folder := cache_folder()) is not None
        and not is_compiled()
        and thread_count() > 1
        and not hasattr(sys, "frozen")
    ):
        command = [sys.executable, "-m", __name__, str(int(can_decline))]
        quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder.resolve().parent)}
        with contextlib.suppress(OSError):  # it only saves time
            helper = subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment, **quiet)  # type: ignore[call-overload]
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _compile(can_decline: bool) -> None:
    """By taking derivatives on a road of one link, on which nobody drives yet."""
    net, road = pp.create_empty_network(add_stdtypes=False), nx.DiGraph()
    create_evcs(net, pp.create_bus(net, 20), 0, "operator")
    road.add_edge(0, 1, free_flow_min=1, capacity_vph=1)
    trips = pd.DataFrame({"origin": [0], "destination": [1], "gv_vph": [1], "ev_vph": [1]})
    set_demand(road, trips, choice=ChargingChoice(200) if can_decline else None)
    inputs, price = read_traffic_inputs(road, read_stations(net)), np.full((1, 1), 200.0)
    pairs = Pairs.of(inputs)
    choices = FixedRoad(inputs, pairs, np.ones((1, pairs.n_legs)), 1.0).respond(price, 1e-3)
    choices.derivatives(price, np.zeros(1, int), [slice(0, 1)])
    if can_decline:
        choices.splits[0].write_change(*(pairs.legs(np.zeros(pairs.n_legs)) for _ in range(2)))
    state = drivers_of(inputs).solver
    state.trip_vph[:], state.gaps = 0, [0.0]
    spanning_swaps(state)


if __name__ == "__main__":
    _compile(sys.argv[1] == "1")
