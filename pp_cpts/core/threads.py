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
    """The usable cores, or NUMBA_NUM_THREADS where it is set."""
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS", numba.config.NUMBA_DEFAULT_NUM_THREADS)))


class _Helpers:
    """No more threads work at once than there are cores, since each holds its own large arrays."""

    def __init__(self, n_threads: int) -> None:
        self._pool, self._lock = ThreadPoolExecutor(2 * n_threads, "pp_cpts"), threading.Lock()
        self._idle_cores = n_threads - 1

    def _free(self, n_cores: int) -> None:
        with self._lock:
            self._idle_cores += n_cores

    def start(self, work: Callable[[], None], most: int) -> list[Future[None]]:
        with self._lock:
            self._idle_cores -= (count := max(min(self._idle_cores, most), 0))
        futures = [self._pool.submit(work) for _ in range(count)]
        for future in futures:
            future.add_done_callback(lambda _: self._free(1))
        return futures

    def join(self, futures: list[Future[None]]) -> None:
        """Waits only for those that have begun, and lends them the caller's core meanwhile."""
        begun = [future for future in futures if not future.cancel()]
        self._free(1)
        try:
            wait(begun)
        finally:
            self._free(-1)
        for future in begun:
            future.result()


@functools.cache
def _helpers(n_threads: int, process: int) -> _Helpers:
    """By process, since threads do not survive a fork."""
    return _Helpers(n_threads)


def in_parallel(work: Callable[[Part], Value], parts: Sequence[Part], is_worth_it: bool = True) -> list[Value]:
    """Do independent parts on threads, and return their outcomes in order. A part may call this too."""
    if len(parts) < 2 or not is_worth_it or (n_threads := thread_count()) == 1:
        return [work(part) for part in parts]
    waiting, outcomes = deque(enumerate(parts)), dict[int, Value]()
    helpers, futures = _helpers(n_threads, os.getpid()), list[Future[None]]()

    def take_parts(helpers_work: Callable[[], None] | None = None) -> None:
        try:
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                if helpers_work is not None:
                    futures.extend(helpers.start(helpers_work, len(waiting)))
                outcomes[number] = work(part)
        finally:
            waiting.clear()  # after an error, no further part begins

    try:
        take_parts(take_parts)  # naming itself, it would hold its arrays until the garbage collector came
    finally:
        helpers.join(futures)
    return [outcomes.pop(number) for number in range(len(parts))]


def ranges(count: int, work: float, most: int = 16) -> list[slice]:
    """Cut a count into parts that are each worth a thread. `work` counts simple operations over all of it."""
    n_parts = int(max(min(1 + work // _WORK_PER_PART, count, most), 1))
    return [slice(count * part // n_parts, count * (part + 1) // n_parts) for part in range(n_parts)]


@functools.lru_cache(1)
def _libraries(n_modules: int) -> ThreadpoolController:
    """Finding them takes a millisecond, so that is done again only after an import."""
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    return _libraries(len(sys.modules)).limit(limits=1)


def side_by_side(first: Callable[[], Part], second: Callable[[], Value], is_worth_it: bool) -> tuple[Part, Value]:
    parts: list[Callable[[], Any]] = [first, second]
    one, other = in_parallel(lambda part: part(), parts, is_worth_it)
    return one, other
