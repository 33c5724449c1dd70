"""Demand charges as linear constraints on a site's draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints


class PeakCharge(NamedTuple):
    """A charge on the mean of the highest daily peaks, each of which counts as at least the floor."""

    windows: sparse.csr_array  # window x period: the weights of the mean draw that is metered
    day: Ints  # by window, counted from 0
    per_mw: float
    n_peaks: int = 1
    floor_mw: float = 0.0

    @classmethod
    def on_highest(cls, n_periods: int, per_mw: float) -> PeakCharge:
        return cls(sparse.eye_array(n_periods, format="csr"), np.zeros(n_periods, int), per_mw)

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for equal charges."""
        arrays = self.windows.indptr, self.windows.indices, self.windows.data, self.day
        return *(array.tobytes() for array in arrays), self.per_mw, self.n_peaks, self.floor_mw

    def daily_mw(self, draw_mw: Floats) -> Floats:
        """Each day's peak."""
        return np.maximum.reduceat(self.windows @ draw_mw, np.flatnonzero(np.diff(self.day, prepend=-1)))

    def billed_mw(self, draw_mw: Floats) -> float:
        return float(np.maximum(np.sort(self.daily_mw(draw_mw))[-self.n_peaks :], self.floor_mw).mean())


class PeakRows(NamedTuple):
    """on_draw @ draw + own @ x = floor_mw, for variables x of 0 or more that cost `per_mw`."""

    on_draw: sparse.csr_array
    own: sparse.csr_array
    floor_mw: Floats
    per_mw: Floats
    charge: Ints  # by row, a position among the charges; -1 for padding


def peak_rows(charges: Sequence[PeakCharge], n_periods: int, n_rows: int) -> PeakRows:
    """Each window's draw and slack equal a level; with several peaks, plus its day's excess over that level."""
    blocks, costs = [], []
    for windows, day, per_mw, n_peaks, _ in charges:
        n_days = day.max() + 1 if n_peaks > 1 else 0
        excess = day[:, None] == np.arange(n_days)
        blocks.append(sparse.csr_array(np.hstack([np.eye(len(day)), -np.ones((len(day), 1)), -1.0 * excess])))
        costs += [np.zeros(windows.shape[0]), [per_mw], np.full(n_days, per_mw / n_peaks)]
    sizes = [len(charge.day) for charge in charges]
    padding = n_rows - sum(sizes)
    return PeakRows(
        sparse.vstack([*(charge.windows for charge in charges), sparse.csr_array((padding, n_periods))], format="csr"),
        sparse.block_diag([*blocks, sparse.csr_array((padding, 0))], format="csr"),
        np.repeat([*(charge.floor_mw for charge in charges), 0.0], [*sizes, padding]),
        np.concatenate([np.zeros(0), *costs]),
        np.repeat([*range(len(charges)), -1], [*sizes, padding]),
    )
