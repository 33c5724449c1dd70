"""Refusing a study that will not fit in memory, before it has taken any."""

from __future__ import annotations

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import psutil

from pp_cpts.core.errors import InputError

_NEGLIGIBLE_BYTES = 50e6
_REMEDY = "Use fewer periods, merge zones or stations, cut the road or the grid down, or allow it more memory."
# A container's limit and its use, in versions 2 and 1 of Linux's control groups.
_CONTROL_FILES = (("memory.max", "memory.stat", "anon"), ("memory/memory.limit_in_bytes", "memory/memory.stat", "rss"))


def free_bytes() -> float:
    """What the machine, a container and the process's own limits still allow."""
    process = psutil.Process()
    free = [float(psutil.virtual_memory().available + psutil.swap_memory().free)]
    for limit, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, limit) and (cap := process.rlimit(getattr(psutil, limit))[0]) > 0:
            free.append(cap - getattr(process.memory_info(), used))
    for limit, statistics, used in _CONTROL_FILES:
        with contextlib.suppress(OSError, ValueError):
            cap_text, words = (Path("/sys/fs/cgroup", name).read_text() for name in (limit, statistics))
            free.append(int(cap_text) - int(words.split()[words.split().index(used) + 1]))
    return max(min(free), 0.0)


def refuse_beyond_memory(needed_bytes: float, what: str, remedy: str = _REMEDY) -> None:
    if needed_bytes > _NEGLIGIBLE_BYTES and needed_bytes > (free := free_bytes()):
        raise InputError(
            f"{what} would need about {needed_bytes / 1e9:.2g} GB of memory, and {free / 1e9:.2g} GB are free. {remedy}"
        )


@contextlib.contextmanager
def explaining_memory_errors(
    message: str = f"The study needs more memory than is free, and more than was estimated. {_REMEDY}",
) -> Iterator[None]:
    """An estimate cannot know how many routes drivers will take, or how many cells a file has."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # they hold what filled the memory
        raise InputError(message) from None
