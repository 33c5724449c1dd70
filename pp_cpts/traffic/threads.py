"""Spreading work over threads. How it is cut depends on its size alone, so the thread count cannot change a result."""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numba

_WORK_PER_PART = 1_000_000  # about 2 ms; with less, handing it to a thread costs more than it saves

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """The usable cores, or NUMBA_NUM_THREADS where it is set."""
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS", numba.config.NUMBA_DEFAULT_NUM_THREADS)))


@functools.cache
def _helpers(n_threads: int, process: int) -> ThreadPoolExecutor:
    """By process, since threads do not survive a fork. The spare ones serve calls from within a part."""
    return ThreadPoolExecutor(2 * n_threads, "pp_cpts")


def in_parallel(work: Callable[[Part], Outcome], parts: Sequence[Part], is_worth_it: bool = True) -> list[Outcome]:
    """Do independent parts on threads, and return their outcomes in order.

    The caller works too, and waits only for helpers that have begun. So a part may call this without a deadlock.
    """
    if len(parts) < 2 or not is_worth_it or (n_threads := thread_count()) == 1:
        return [work(part) for part in parts]
    waiting, outcomes = deque(enumerate(parts)), dict[int, Outcome]()

    def take_parts() -> None:
        try:
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                outcomes[number] = work(part)
        finally:
            waiting.clear()  # after an error, no further part begins

    helpers = [_helpers(n_threads, os.getpid()).submit(take_parts) for _ in range(min(n_threads, len(parts)) - 1)]
    try:
        take_parts()
    finally:
        wait(begun := [helper for helper in helpers if not helper.cancel()])
    for helper in begun:
        helper.result()
    return [outcomes.pop(number) for number in range(len(parts))]


def ranges(count: int, work: float, most: int = 16) -> list[slice]:
    """Cut a count into parts that are each worth a thread. `work` counts simple operations over all of it."""
    n_parts = int(max(min(1 + work // _WORK_PER_PART, count, most), 1))
    return [slice(count * part // n_parts, count * (part + 1) // n_parts) for part in range(n_parts)]
