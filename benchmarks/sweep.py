"""A sweep on one single-threaded worker and on two, as local processes and as a Dask cluster."""

from functools import partial

import loky
from distributed import Client, LocalCluster

import pp_cpts
from benchmarks.measure import load_kernels, show, timed
from pp_cpts.core.workers import ONE_THREAD

if __name__ == "__main__":
    load_kernels()
    net, road = pp_cpts.networks.nguyen_dupuis_case18()
    sweep = partial(pp_cpts.run_sweep, net, road, {"seed": range(12)})
    seconds = {}
    # Each time includes starting the workers.
    for n_workers in (1, 2):
        with loky.ProcessPoolExecutor(n_workers, env=ONE_THREAD) as pool:
            seconds["processes", n_workers] = timed(partial(sweep, executor=pool))[0]
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "env": ONE_THREAD}
        start_s, cluster = timed(partial(LocalCluster, n_workers=n_workers, **options))
        with cluster, Client(cluster) as client:
            seconds["Dask", n_workers] = start_s + timed(partial(sweep, executor=client.get_executor()))[0]
    rows = {
        kind: {
            "1 worker s": seconds[kind, 1],
            "2 workers s": seconds[kind, 2],
            "ratio": seconds[kind, 1] / seconds[kind, 2],
        }
        for kind in ("processes", "Dask")
    }
    show("Twelve default runs of the paper's case", rows)
