"""How kernels are compiled and spread over threads."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")

# Kernels release the GIL and run on Python threads. Numba's own threading layers are either unsafe
# to fork or unsafe to enter from two threads, and users do both.
kernel: Callable[[Callable[..., Any]], Any] = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", error_model="numpy")


def is_compiled() -> bool:
    """Whether an earlier run has left kernels in numba's cache."""
    return any(Path(enlarged.stats.cache_path).glob("balance.*.nbi"))


def thread_count() -> int:
    """The usable cores, or NUMBA_NUM_THREADS where it is set."""
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS", numba.config.NUMBA_DEFAULT_NUM_THREADS)))


def in_parallel(work: Callable[[Part], Outcome], parts: Sequence[Part]) -> list[Outcome]:
    """Do independent parts on threads. The outcomes keep their order, whatever the thread count."""
    if len(parts) < 2 or thread_count() == 1:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(work, parts))


@kernel
def enlarged(array: np.ndarray, size: int) -> np.ndarray:
    larger = np.empty(size, array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger
