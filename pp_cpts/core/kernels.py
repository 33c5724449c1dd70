"""How kernels are compiled and cached."""

from __future__ import annotations

import functools
import getpass
import hashlib
import os
import re
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs

inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", error_model="numpy")

# For kernels that only other kernels call. Unpacking Python's objects would be most of what they take to compile.
inner: Callable[[Callable[..., Any]], Any] = numba.njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the machine code for later runs.

    Kernels release the GIL and run on Python threads. Numba's own threading layers are either unsafe
    to fork or unsafe to enter from two threads, and users do both.
    """
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    folder = cache_folder(function.__module__.split(".")[1])
    if folder is not None and not numba.config.DISABLE_JIT:
        # Numba reads this setting only here, so the user's own kernels keep their place.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual
    return compiled


def vector_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that may reorder its sums, so that they run in vector registers."""
    return kernel(function, fastmath={"reassoc", "contract"})


@functools.cache
def cache_folder(package: str = "traffic") -> Path | None:
    """Find the first writable place for the kernels of one top-level package, or None.

    Numba notices changes only in a kernel's own file, and not in those that it calls. So the folder is
    named after all kernel sources of the package and of `core`, which are all that a kernel may call.
    """
    here = Path(__file__).parents[1]
    paths = [path for name in ("core", package) for path in sorted((here / name).rglob("*.py"))]
    sources = (path.read_bytes() for path in paths)
    digest = hashlib.sha256(
        b"".join(text for text in sources if re.search(rb"(?m)^(@|def )(\w*kernel|inlined|inner)", text))
    )
    for place in (
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]),
        lambda: here / "__pycache__",
        lambda: platformdirs.user_cache_path("pp_cpts"),
        _own_temporary_folder,
    ):
        try:
            folder = place() / f"kernels-{digest.hexdigest()[:12]}"
            folder.mkdir(parents=True, exist_ok=True)
            # On Windows, tempfile would try name after name for hours in a write-protected folder.
            (probe := folder / f"probe-{uuid.uuid4().hex}").touch(exist_ok=False)
            probe.unlink()
        except (OSError, KeyError, RuntimeError):
            continue
        return folder
    return None


def _own_temporary_folder() -> Path:
    """The cache holds code that gets run, so a folder that others can write to is no place for it."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"pp_cpts-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if hasattr(os, "getuid") and (folder.lstat().st_uid != user or folder.lstat().st_mode & 0o022):
        raise PermissionError(folder)
    return folder


def is_compiled() -> bool:
    """Whether an earlier run has left kernels in the cache."""
    folder = cache_folder()
    return folder is not None and any(folder.rglob("balance.*.nbi"))


@inner
def true_places(flags: np.ndarray) -> np.ndarray:
    """As `np.flatnonzero`, which is slow to compile."""
    places, count = np.empty(len(flags), np.int64), 0
    for index in range(len(flags)):
        if flags[index]:
            places[count] = index
            count += 1
    return places[:count]


@inner
def enlarged(array: np.ndarray, size: int) -> np.ndarray:
    larger = np.empty(size, array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger
