"""The files that the running command has read, so that its output can spare them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_read_paths: ContextVar[set[Path] | None] = ContextVar("read_paths", default=None)


@contextlib.contextmanager
def recording_reads() -> Iterator[None]:
    """Count all files that the block reads as the input of one run."""
    token = _read_paths.set(set())
    try:
        yield
    finally:
        _read_paths.reset(token)


def note_read(path: Path) -> None:
    paths = _read_paths.get()
    if paths is not None:
        paths.add(path.absolute())


def was_read(path: Path) -> bool:
    """Tell whether the run has read this file, by this or any other name."""
    return any(read.exists() and read.samefile(path) for read in _read_paths.get() or ())
