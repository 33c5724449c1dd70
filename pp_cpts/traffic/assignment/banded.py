"""Symmetric matrices over periods x stations in which only nearby periods are coupled."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pp_cpts.core.checks import Floats, Ints

_ROUNDING_MARGIN = 1e-12  # on the diagonal, so that rounding cannot make a matrix indefinite


@dataclass(frozen=True)
class Banded:
    """A symmetric block-banded matrix, held as its blocks on and above the diagonal."""

    blocks: Floats  # lag x period x station x station: rows of that period, columns of the period `lag` later

    def __add__(self, other: Banded) -> Banded:
        return Banded(self.blocks + other.blocks)

    def __matmul__(self, values: Floats) -> Floats:
        """Multiply by a period x station array."""
        product = (self.blocks[0] @ values[:, :, None])[:, :, 0]
        for lag in range(1, len(self.blocks)):
            product[:-lag] += (self.blocks[lag, :-lag] @ values[lag:, :, None])[:, :, 0]
            product[lag:] += (values[:-lag, None, :] @ self.blocks[lag, :-lag])[:, 0]
        return product

    def dense(self, periods: slice) -> Floats:
        """Return the part that couples these periods with each other, as an ordinary matrix."""
        blocks = self.blocks[:, periods]
        n_periods, n_stations = blocks.shape[1:3]
        matrix = np.zeros((n_periods, n_stations, n_periods, n_stations))
        for lag in range(min(len(blocks), n_periods)):
            early = np.arange(n_periods - lag)
            matrix[early + lag, :, early] = blocks[lag, early].transpose(0, 2, 1)
            matrix[early, :, early + lag] = blocks[lag, early]
        return matrix.reshape(n_periods * n_stations, -1)


class Feedback:
    """The solver of x = change + slope * (matrix @ x), for a negative semi-definite matrix and slopes of 0 or more.

    With R the diagonal of the slopes' roots, I - R matrix R is positive definite, and has a banded Cholesky factor.
    """

    def __init__(self, matrix: Banded, slope: Floats) -> None:
        self._matrix = matrix
        self._root = np.sqrt(slope)
        n_lags, n_periods, n_stations, _ = matrix.blocks.shape
        later_root = np.stack([np.roll(self._root, -lag, axis=0) for lag in range(n_lags)])
        scaled = -matrix.blocks * self._root[:, :, None] * later_root[:, :, None, :]
        # In LAPACK's lower band storage, a column is the matrix's row from its diagonal on.
        rows = np.zeros((n_periods, n_stations, n_lags + 1, n_stations))
        rows[:, :, :n_lags] = scaled.transpose(1, 2, 0, 3)
        band = rows.reshape(n_periods, -1)[:, _from_diagonal(n_lags, n_stations)].reshape(slope.size, -1)
        band[:, 0] = 1 + band[:, 0] * (1 + _ROUNDING_MARGIN)
        self._factor = scipy.linalg.cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)

    def __call__(self, change: Floats) -> Floats:
        force = (self._root * (self._matrix @ change)).ravel()
        solution = scipy.linalg.cho_solve_banded((self._factor, True), force, check_finite=False)
        return change + self._root * solution.reshape(change.shape)


@functools.cache
def _from_diagonal(n_lags: int, n_stations: int) -> Ints:
    """Return the places, within one period's flattened rows, of each row's entries from its diagonal on."""
    first = np.arange(n_stations) * ((n_lags + 1) * n_stations + 1)
    return (first[:, None] + np.arange(n_lags * n_stations)).ravel()
