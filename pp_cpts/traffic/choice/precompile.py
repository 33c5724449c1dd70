"""Compile a first game on two cores: a helper process takes the balancing's kernels, and this one the rest.

They meet in the cache. What the helper has not left there is compiled here when it is needed.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.core.kernels import cache_folder, is_compiled
from pp_cpts.core.threads import thread_count
from pp_cpts.model.elements.evcs import create_evcs
from pp_cpts.model.elements.net import empty_net
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.road.demand import set_demand
from pp_cpts.traffic.assignment import compile_balance
from pp_cpts.traffic.assignment.ties import spanning_swaps
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.choice.fixed_road import FixedRoad
from pp_cpts.traffic.choice.legs import Pairs
from pp_cpts.traffic.reading.inputs import read_traffic_inputs


@contextlib.contextmanager
def helping_to_compile() -> Iterator[Callable[[], None]]:
    """Start the helper, and yield a function that compiles the rest. Call it once the input has passed its checks."""
    helper = _started_helper()

    def finish() -> None:
        if helper is not None:
            started = time.perf_counter()
            _compile_own_share()
            # Both shares are about equal, so a helper that needs twice our time is not worth waiting for.
            with contextlib.suppress(subprocess.TimeoutExpired):
                helper.wait(time.perf_counter() - started)

    try:
        yield finish
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _started_helper() -> subprocess.Popen[bytes] | None:
    """Start the helper, unless it has nothing to do, no place for its work, no core or no interpreter."""
    folder = cache_folder()
    if folder is None or is_compiled() or thread_count() == 1 or hasattr(sys, "frozen"):
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-m", compile_balance.__name__],
            cwd=Path(__file__).parents[3],  # the folder that holds the package
            env=os.environ | {"NUMBA_CACHE_DIR": str(folder.resolve().parent)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:  # it only saves time
        return None


def _compile_own_share() -> None:
    """Compile the other kernels, by finding routes and taking derivatives on a road of one link."""
    net = empty_net()
    create_evcs(net, pp.create_bus(net, 20), 0, "operator")
    road = nx.DiGraph()
    road.add_edge(0, 1, free_flow_min=1, capacity_vph=1)
    set_demand(road, pd.DataFrame({"origin": [0], "destination": [1], "gv_vph": [1], "ev_vph": [1]}))
    inputs = read_traffic_inputs(road, read_stations(net))

    price = np.full((1, 1), 200.0)
    pairs = Pairs.of(inputs)
    choices = FixedRoad(inputs, pairs, np.ones((1, pairs.n_legs)), least_dispersion=1.0).respond(price, gap=1e-3)
    choices.derivatives(load_weight=price, owner=np.zeros(1, int), windows=[slice(0, 1)])

    state = drivers_of(inputs).solver
    state.solve(np.zeros(len(state.trip_vph)), gap=1.0)
    spanning_swaps(state)
