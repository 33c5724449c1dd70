"""Spreading work over threads. How it is cut depends on its size alone, so the thread count cannot change a result."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

_WORK_PER_PART = 1_000_000  # about 2 ms; with less, handing it to a thread costs more than it saves

Part = TypeVar("Part")
Value = TypeVar("Value")


def thread_count() -> int:
    """Return the number of usable cores, or NUMBA_NUM_THREADS where it is set."""
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS", numba.config.NUMBA_DEFAULT_NUM_THREADS)))


class _Helpers:
    """A pool of threads that help their callers. No more work at once than there are cores: each holds large arrays."""

    def __init__(self, n_threads: int) -> None:
        # A helper that waits for helpers of its own holds a thread but no core, so the pool has spare threads.
        self._pool = ThreadPoolExecutor(2 * n_threads, thread_name_prefix="pp_cpts")
        self._lock = threading.Lock()
        self._idle_cores = n_threads - 1  # the caller has one

    def _add_idle_cores(self, n_cores: int) -> None:
        with self._lock:
            self._idle_cores += n_cores

    def start(self, work: Callable[[], None], most: int) -> list[Future[None]]:
        """Start the same work on each idle core, but no more often than `most`."""
        with self._lock:
            n_helpers = max(min(self._idle_cores, most), 0)
            self._idle_cores -= n_helpers
        futures = [self._pool.submit(work) for _ in range(n_helpers)]
        for future in futures:
            future.add_done_callback(lambda _: self._add_idle_cores(1))
        return futures

    def join(self, futures: list[Future[None]]) -> None:
        """Wait for the helpers that have begun, and cancel the others. Meanwhile the caller's core counts as idle."""
        begun = [future for future in futures if not future.cancel()]
        self._add_idle_cores(1)
        try:
            wait(begun)
        finally:
            self._add_idle_cores(-1)
        for future in begun:
            future.result()  # raises a helper's error


@functools.cache
def _helpers(n_threads: int, process_id: int) -> _Helpers:
    """Return the helpers of this process. `process_id` only keys the cache, since threads do not survive a fork."""
    return _Helpers(n_threads)


def in_parallel(work: Callable[[Part], Value], parts: Sequence[Part], is_worth_it: bool = True) -> list[Value]:
    """Do independent parts on threads, and return their outcomes in order. A part may call this too.

    The caller and its helpers take parts from one queue. Before each part, the caller recruits the cores that are idle.
    """
    n_threads = thread_count() if is_worth_it and len(parts) > 1 else 1
    if n_threads == 1:
        return [work(part) for part in parts]
    helpers = _helpers(n_threads, os.getpid())
    waiting = deque(enumerate(parts))
    outcomes: dict[int, Value] = {}
    futures: list[Future[None]] = []

    def take_parts(helpers_work: Callable[[], None] | None = None) -> None:
        try:
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                if helpers_work is not None:
                    futures.extend(helpers.start(helpers_work, most=len(waiting)))
                outcomes[number] = work(part)
        finally:
            waiting.clear()  # after an error, no further part begins

    try:
        # If the function named itself, that cycle would hold its arrays until the garbage collector came.
        take_parts(helpers_work=take_parts)
    finally:
        helpers.join(futures)
    return [outcomes.pop(number) for number in range(len(parts))]


def ranges(count: int, work: float, most: int = 16) -> list[slice]:
    """Cut a count into parts that are each worth a thread. `work` counts simple operations over all of it."""
    n_parts = int(max(min(1 + work // _WORK_PER_PART, count, most), 1))
    return [slice(count * part // n_parts, count * (part + 1) // n_parts) for part in range(n_parts)]


@functools.lru_cache(1)
def _libraries(n_modules: int) -> ThreadpoolController:
    """Find the loaded libraries that have thread pools.

    That takes a millisecond. So `n_modules` keys the cache, and it is done again only after an import.
    """
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context in which linear algebra (BLAS) runs on one thread, so that it does not compete with ours."""
    return _libraries(len(sys.modules)).limit(limits=1)


def side_by_side(first: Callable[[], Part], second: Callable[[], Value], is_worth_it: bool) -> tuple[Part, Value]:
    """Call two functions, on two threads if that is worth it, and return both outcomes."""
    calls: list[Callable[[], Any]] = [first, second]
    first_outcome, second_outcome = in_parallel(lambda call: call(), calls, is_worth_it)
    return first_outcome, second_outcome
