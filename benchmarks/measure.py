"""What the benchmarks share. Memory is read with the `resource` module, so they need Linux or macOS."""

import logging
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import loky
import pandas as pd

import pp_cpts

warnings.simplefilter("ignore")
logging.disable(logging.WARNING)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds, and the last outcome."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        outcome = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), outcome


def load_kernels() -> None:
    net, road = pp_cpts.networks.nguyen_dupuis_case18()
    pp_cpts.run_pricing_equilibrium(net, road, tariff=120, effort=0)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def _measured(work: Callable[..., dict[str, Any]], arguments: tuple[Any, ...], warm: bool) -> dict[str, Any]:
    if warm:
        load_kernels()
    return work(*arguments) | {"peak GB": peak_gb()}


def in_new_process(
    work: Callable[..., dict[str, Any]], *arguments: Any, warm: bool = True, env: dict[str, str] | None = None
) -> dict[str, Any]:
    """The work's figures, with the peak memory of a process that did nothing else."""
    with loky.ProcessPoolExecutor(1, env=env) as pool:
        return pool.submit(_measured, work, arguments, warm).result()


def show(title: str, rows: dict[str, dict[str, Any]]) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:.6g}'.format, na_rep='')}", flush=True)
