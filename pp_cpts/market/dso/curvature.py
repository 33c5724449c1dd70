"""The curvature of the DSO's forecast, as a convex expression for cvxpy.

It only shapes a step, which the true merit then judges. So with thousands of tariffs, a sparse approximation serves:
the diagonal, and a few directions in which the matrix differs most from it.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import TINY, concave_part
from pp_cpts.grid.opf.programme import Expression
from pp_cpts.grid.reading.network import diagonal

_MOST_ENTRIES = 50_000  # with more, the cap on the mean ties the dense windows into one slow factorisation
_KEPT_DIRECTIONS = 8  # of a window: all tariffs together, and those that trade load with many others
_LEAST_DIAGONAL = 1e-12  # of the largest entry


def curvature_loss(
    blocks: list[Floats], change: Expression, to_tariffs: sparse.csr_array, unit: float, constraints: list[Any]
) -> Expression:
    """Return -d' blocks d / unit for the blocks' concave part, at d = to_tariffs @ change. May add to `constraints`."""
    convex = [-concave_part(block) / unit for block in blocks]
    exact = to_tariffs.T @ sparse.block_diag(convex) @ to_tariffs
    if not exact.count_nonzero():
        return 0.0
    # Batteries tie all periods into one window, whose curvature no few directions describe.
    if exact.nnz <= _MOST_ENTRIES or len(blocks) == 1:
        return cp.quad_form(change, sparse.csc_array(exact + exact.T) / 2, assume_PSD=True)

    scales, directions, stretches = zip(*map(_thinned, convex))
    scaled_change = (diagonal(np.concatenate(scales)) @ to_tariffs) @ change
    basis = sparse.block_diag(directions, "csr")
    # A variable of its own for each direction keeps the dense product basis @ basis' out of the programme.
    along_directions = cp.Variable(basis.shape[1])
    constraints.append(along_directions == basis.T @ scaled_change)
    return cp.sum_squares(scaled_change + (basis @ diagonal(np.concatenate(stretches))) @ along_directions)


def _thinned(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Approximate d' matrix d by |(I + V diag(k) V') diag(s) d|^2. Return the scale s, directions V and stretches k.

    That is exact along the directions. Across them, it keeps only the matrix's diagonal.
    """
    scale = np.sqrt(np.maximum(matrix.diagonal(), _LEAST_DIAGONAL * matrix.diagonal().max() + TINY))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / scale / scale[:, None])
    error_if_dropped = np.abs(eigenvalues - 1) * (scale**2 @ eigenvectors**2)
    kept = np.argsort(-error_if_dropped, kind="stable")[:_KEPT_DIRECTIONS]
    return scale, eigenvectors[:, kept], np.sqrt(np.maximum(eigenvalues[kept], 0)) - 1
