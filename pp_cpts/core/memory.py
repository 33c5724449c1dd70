"""Refusing a study that will not fit in memory, before it has taken any."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import psutil

from pp_cpts.core.errors import InputError

_NEGLIGIBLE_BYTES = 50e6  # for less, asking the system is not worth its time
_REMEDY = "Use fewer periods, merge zones or stations, cut the road or the grid down, or allow it more memory."
# Each limit on a process, and the field of psutil's memory_info that counts against it.
_PROCESS_LIMITS = (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data"))
# For versions 2 and 1 of Linux's control groups: the file with a container's limit, the file with its statistics,
# and the key in that for the memory in use.
_CONTROL_FILES = (("memory.max", "memory.stat", "anon"), ("memory/memory.limit_in_bytes", "memory/memory.stat", "rss"))


def free_bytes() -> float:
    """Return how much more memory the machine, the process's limits and a container all allow."""
    on_machine = float(psutil.virtual_memory().available + psutil.swap_memory().free)
    return max(min([on_machine, *_free_for_process(), *_free_in_container()]), 0.0)


def _free_for_process() -> Iterator[float]:
    process = psutil.Process()
    for limit_name, used_field in _PROCESS_LIMITS:
        if not hasattr(psutil, limit_name):  # not every system has these limits
            continue
        soft_limit = process.rlimit(getattr(psutil, limit_name))[0]
        if soft_limit > 0:
            yield soft_limit - getattr(process.memory_info(), used_field)


def _free_in_container() -> Iterator[float]:
    for limit_file, statistics_file, used_key in _CONTROL_FILES:
        # The files of the other version are missing, and without a limit the file holds a word.
        with contextlib.suppress(OSError, ValueError):
            limit = int(Path("/sys/fs/cgroup", limit_file).read_text())
            statistics = Path("/sys/fs/cgroup", statistics_file).read_text().split()
            yield limit - int(statistics[statistics.index(used_key) + 1])


def refuse_beyond_memory(needed_bytes: float, what: str, remedy: str = _REMEDY) -> None:
    if needed_bytes <= _NEGLIGIBLE_BYTES:
        return
    free = free_bytes()
    if needed_bytes > free:
        raise InputError(
            f"{what} would need about {needed_bytes / 1e9:.2g} GB of memory, and {free / 1e9:.2g} GB are free. {remedy}"
        )


@contextlib.contextmanager
def explaining_memory_errors(
    message: str = f"The study needs more memory than is free, and more than was estimated. {_REMEDY}",
) -> Iterator[None]:
    """Turn a `MemoryError` into an `InputError` with a remedy.

    An estimate cannot know how many routes drivers will take, or how many cells a file has.
    """
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # they hold what filled the memory
        raise InputError(message) from None
