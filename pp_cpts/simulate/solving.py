"""What every solve runs inside: gathered warnings, one BLAS thread, and a progress bar."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from pp_cpts.core.errors import collecting_warnings
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.core.threads import one_blas_thread


@contextlib.contextmanager
def solving() -> Iterator[list[str]]:
    """Gather the warnings of a solve. Its matrices are small, so BLAS threads would only compete with our own."""
    with explaining_memory_errors(), collecting_warnings(unless_failed=True) as notes, one_blas_thread():
        yield notes


def progress_bar(is_shown: bool | None = False, **settings: Any) -> tqdm:
    """Make a progress bar. With None, it shows only on a terminal."""
    return tqdm(disable=None if is_shown is None else not is_shown, leave=False, **{"total": None} | settings)
