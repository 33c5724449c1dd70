"""The versions that made a result."""

from __future__ import annotations

import functools
import platform
from importlib.metadata import version

import pp_cpts

_LIBRARIES = ("pandapower", "cvxpy", "clarabel", "numba", "numpy", "scipy", "pandas", "networkx")


def versions() -> dict[str, str]:
    return {"pp_cpts": pp_cpts.__version__, "python": platform.python_version(), **_library_versions()}


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}
