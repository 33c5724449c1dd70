"""The curvature of the DSO's model as a convex expression. It only shapes a step, which the true merit then judges."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import concave_part
from pp_cpts.grid.opf.programme import Expression
from pp_cpts.grid.reading.network import diagonal

_MOST_ENTRIES = 50_000  # with more, the cap on the mean ties the dense windows into one slow factorisation
_KEPT_DIRECTIONS = 8  # of a window: all tariffs together, and those that trade load with many others


def curvature_loss(
    blocks: list[Floats], change: Expression, to_tariffs: sparse.csr_array, unit: float, constraints: list[Any]
) -> Expression:
    """Minus d' blocks d / unit for the blocks' concave part, at d = to_tariffs @ change. May add to `constraints`."""
    convex = [-concave_part(block) / unit for block in blocks]
    exact = to_tariffs.T @ sparse.block_diag(convex) @ to_tariffs
    if not exact.count_nonzero():
        return 0.0
    if exact.nnz <= _MOST_ENTRIES or len(blocks) == 1:  # one window holds batteries, which have no few directions
        return cp.quad_form(change, sparse.csc_array(exact + exact.T) / 2, assume_PSD=True)
    scales, directions, stretches = zip(*map(_thinned, convex))
    scaled, across = (diagonal(np.concatenate(scales)) @ to_tariffs) @ change, sparse.block_diag(directions, "csr")
    along = cp.Variable(across.shape[1])
    constraints.append(along == across.T @ scaled)
    return cp.sum_squares(scaled + (across @ diagonal(np.concatenate(stretches))) @ along)


def _thinned(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """s, V and k for which |(I + V diag(k) V') diag(s) d|^2 is d' matrix d along V, and by the diagonal across it."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-12 * matrix.diagonal().max() + 1e-300))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = np.argsort(-np.abs(values - 1) * (scale**2 @ vectors**2), kind="stable")[:_KEPT_DIRECTIONS]
    return scale, vectors[:, kept], np.sqrt(np.maximum(values[kept], 0)) - 1
