"""How kernels, the functions that numba compiles to machine code, are compiled and cached."""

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

_DEFINES_KERNELS = re.compile(rb"(?m)^(@|def )(\w*kernel|inlined|inner)")
_WRITABLE_BY_OTHERS = 0o022

# For small helpers, whose code is copied into each kernel that calls them.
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
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = users_folder
    return compiled


def vector_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that may reorder its sums, so that they run in vector registers."""
    return kernel(function, fastmath={"reassoc", "contract"})


@functools.cache
def cache_folder(package: str = "traffic") -> Path | None:
    """Find the first writable place for the kernels of one top-level package, or None.

    Numba notices changes only in a kernel's own file, and not in those that it calls. So the folder is
    named after all kernel sources of the package and of `core`, which are all that a kernel may call.
    """
    root = Path(__file__).parents[1]
    name = f"kernels-{_source_digest(root, package)}"
    # Each place is a function, since even finding it may fail.
    places = (
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]),
        lambda: root / "__pycache__",
        lambda: platformdirs.user_cache_path("pp_cpts"),
        _private_temporary_folder,
    )
    for place in places:
        try:
            folder = place() / name
            _make_writable_folder(folder)
        except (OSError, KeyError, RuntimeError):
            continue
        return folder
    return None


def _source_digest(root: Path, package: str) -> str:
    paths = [path for name in ("core", package) for path in sorted((root / name).rglob("*.py"))]
    sources = (path.read_bytes() for path in paths)
    kernel_sources = b"".join(source for source in sources if _DEFINES_KERNELS.search(source))
    return hashlib.sha256(kernel_sources).hexdigest()[:12]


def _make_writable_folder(folder: Path) -> None:
    """Create a folder if it is missing, and raise an OSError if no file can be written in it."""
    folder.mkdir(parents=True, exist_ok=True)
    # On Windows, tempfile would try name after name for hours in a write-protected folder.
    probe = folder / f"probe-{uuid.uuid4().hex}"
    probe.touch(exist_ok=False)
    probe.unlink()


def _private_temporary_folder() -> Path:
    """Return a temporary folder that only this user can write to, since the cache holds code that gets run."""
    has_user_ids = hasattr(os, "getuid")  # Windows has none
    user = os.getuid() if has_user_ids else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"pp_cpts-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if has_user_ids and (status.st_uid != user or status.st_mode & _WRITABLE_BY_OTHERS):
        raise PermissionError(folder)
    return folder


def is_compiled() -> bool:
    """Tell whether an earlier run has left kernels in the cache."""
    folder = cache_folder()
    return folder is not None and any(folder.rglob("balance.*.nbi"))


@inner
def true_places(flags: np.ndarray) -> np.ndarray:
    """Return the positions of the true flags. `np.flatnonzero` does the same, but is slow to compile."""
    places = np.empty(len(flags), np.int64)
    count = 0
    for index in range(len(flags)):
        if flags[index]:
            places[count] = index
            count += 1
    return places[:count]


@inner
def enlarged(array: np.ndarray, size: int) -> np.ndarray:
    """Copy an array into the start of a longer one, whose rest is not initialised."""
    larger = np.empty(size, array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger
