"""A charge on the peaks of a site's draw, and its form in a linear programme."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints

PADDING = -1  # stands for the charge of a row that belongs to none


class PeakCharge(NamedTuple):
    """A charge on the mean of the highest daily peaks, each of which counts as at least the floor."""

    windows: sparse.csr_array  # window x period: the weights of the mean draw that is metered
    day: Ints  # by window, counted from 0
    per_mw: float
    n_peaks: int = 1
    floor_mw: float = 0.0

    @classmethod
    def on_highest(cls, n_periods: int, per_mw: float) -> PeakCharge:
        """Make a charge on the highest draw of any period."""
        return cls(sparse.eye_array(n_periods, format="csr"), np.zeros(n_periods, int), per_mw)

    @property
    def key(self) -> tuple[object, ...]:
        """A hashable value that is equal for equal charges."""
        arrays = self.windows.indptr, self.windows.indices, self.windows.data, self.day
        return *(array.tobytes() for array in arrays), self.per_mw, self.n_peaks, self.floor_mw

    def daily_mw(self, draw_mw: Floats) -> Floats:
        """Find each day's peak of a draw by period. Several meters may stand side by side, as columns."""
        first_windows = np.flatnonzero(np.diff(self.day, prepend=-1))
        return np.maximum.reduceat(self.windows @ draw_mw, first_windows)

    def billed_mw(self, draw_mw: Floats) -> float:
        """Find the peak that is billed for a draw by period."""
        return float(self.billed_by_meter(draw_mw))

    def billed_by_meter(self, draws_mw: Floats) -> Floats:
        """Find the peak that is billed for each column of period x meter."""
        highest_mw = np.sort(self.daily_mw(draws_mw), axis=0)[-self.n_peaks :]
        return np.maximum(highest_mw, self.floor_mw).mean(axis=0)


class PeakRows(NamedTuple):
    """The equations `on_draw @ draw + on_variables @ x = floor_mw`, for variables x >= 0 that cost `per_mw`."""

    on_draw: sparse.csr_array
    on_variables: sparse.csr_array
    floor_mw: Floats
    per_mw: Floats
    charge: Ints  # by row: a position among the charges, or PADDING


def peak_rows(charges: Sequence[PeakCharge], n_periods: int, n_rows: int) -> PeakRows:
    """Write charges as linear equations, one for each metering window, and pad them with empty rows to `n_rows`.

    Each equation reads: the window's draw + a slack = the floor + a level + the day's excess over that level.
    The level costs the charge's rate, so that it sinks to the highest draw. Only a charge on the mean of k peaks has
    excesses, which cost a k-th of the rate each. Its level sinks to the k-th highest peak, and the cost to the mean
    of the k, as in the linear programme for a conditional value at risk.
    """
    blocks = []
    costs = [np.zeros(0)]
    for charge in charges:
        n_windows = len(charge.day)
        n_excesses = charge.day.max() + 1 if charge.n_peaks > 1 else 0
        on_slacks = np.eye(n_windows)
        on_level = -np.ones((n_windows, 1))
        on_excesses = -1.0 * (charge.day[:, None] == np.arange(n_excesses))
        blocks.append(sparse.csr_array(np.hstack([on_slacks, on_level, on_excesses])))
        costs += [np.zeros(n_windows), np.array([charge.per_mw]), np.full(n_excesses, charge.per_mw / charge.n_peaks)]
    sizes = [len(charge.day) for charge in charges]
    n_padding = n_rows - sum(sizes)
    on_draw = [*(charge.windows for charge in charges), sparse.csr_array((n_padding, n_periods))]
    return PeakRows(
        on_draw=sparse.vstack(on_draw, format="csr"),
        on_variables=sparse.block_diag([*blocks, sparse.csr_array((n_padding, 0))], format="csr"),
        floor_mw=np.repeat([*(charge.floor_mw for charge in charges), 0.0], [*sizes, n_padding]),
        per_mw=np.concatenate(costs),
        charge=np.repeat([*range(len(charges)), PADDING], [*sizes, n_padding]),
    )
