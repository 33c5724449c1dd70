"""Compile the balancing's kernels, as the second process of `choice/precompile.py`.

It imports no pandapower, which would take a sixth of its time.
"""

from __future__ import annotations

import numpy as np

from pp_cpts.traffic.assignment.balance import Box, balance
from pp_cpts.traffic.assignment.curves import CURVE
from pp_cpts.traffic.assignment.routes import allocate
from pp_cpts.traffic.assignment.swaps import apply_swaps, find_swaps, swap_bounds


def balance_nothing() -> None:
    """Call each kernel on empty arrays of the types that a real run passes."""
    routes = allocate(0, 0)
    empty = np.zeros(0)
    swaps, members = find_swaps(routes, empty, 0, 0, False, False)
    swap_bounds(routes, empty, members, empty)
    apply_swaps(empty, members, empty, empty, empty)
    balance(swaps, Box(empty, empty, empty, np.zeros(0, CURVE), empty, empty, empty), (0, 0), 1.0, 1.0)


if __name__ == "__main__":
    balance_nothing()
