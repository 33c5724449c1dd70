"""Sending random passes through the grid, batch by batch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from pp_cpts.charging.vehicles import SessionShapes, session_shapes
from pp_cpts.core.checks import Ints
from pp_cpts.core.errors import InputError
from pp_cpts.core.threads import in_parallel
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.violations import joined_violations
from pp_cpts.simulate.replay.sampler import WINDOW_MIN, Passes, PassSampler
from pp_cpts.simulate.replay.statistics import Tally, is_precise, risk_result
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.run import Run

_DAYS_PER_BATCH = 200
_MOST_DAYS = 1000  # by default
_MOST_WINDOWS = 200_000_000
_NODE_WINDOWS = 250_000  # in one bulk of power flows
_BULKS_AT_ONCE = 8


class Control(Protocol):
    """What the DSO does, window by window, where limits are broken."""

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> tuple[Ints, Snapshots] | None:
        """Return the rows that it changes, and what becomes of them. It gets each pass's windows in their order."""


def most_runs(n_days: int) -> int:
    """Give the default number of passes through a horizon of so many days."""
    return max(int(np.ceil(_MOST_DAYS / n_days)), 2)


class Replay:
    """The replay of one run."""

    def __init__(
        self,
        run: Run,
        shapes: SessionShapes | None = None,
        window_min: float = WINDOW_MIN,
        seed: int = 0,
        control: Control | None = None,
    ) -> None:
        self._run = run
        self._shapes = shapes or session_shapes(None)
        self._seed = seed
        self._control = control
        self.sampler = PassSampler(run, self._shapes, window_min, seed)
        self._contract = run.study.contract_on(self.sampler.per_period)

    def risk(self, n_passes: int | None = None) -> RiskResult:
        """Replay so many passes; by default, until the probability of a broken limit is known well enough."""
        if (n_passes or 1) * self.sampler.n_windows > _MOST_WINDOWS:
            raise InputError(f"runs is {n_passes}, which makes more than {_MOST_WINDOWS:,} windows. Give fewer.")
        risk = risk_result(self.tallies(n_passes), self._run.study, self.sampler, self._seed)
        return replace(risk, _kept=Transient(self._run), _shapes=Transient(self._shapes))

    def tallies(self, n_passes: int | None) -> list[Tally]:
        batch_size = max(_DAYS_PER_BATCH // self.sampler.n_days, 1)
        last = n_passes or most_runs(self.sampler.n_days)
        tallies = []
        for first in range(0, last, batch_size):
            tallies.append(self._tally(first, min(batch_size, last - first)))
            if n_passes is None and is_precise(tallies):
                break
        return tallies

    def _tally(self, first: int, count: int) -> Tally:
        """Draw a batch of passes, each in a random scenario, and find the limits that they break."""
        passes = self.sampler.draw(first, count)
        weights = self._run.study.weights
        scenario_of_pass = self.sampler.scenarios(first, count, weights)
        tables: list[pd.DataFrame] = []
        for scenario in np.unique(scenario_of_pass).tolist():
            for periods in self._run.study.grid.blocks:
                at_mean = self._run.snapshots(periods, scenario)
                tables += self._violations(at_mean, periods, passes, np.flatnonzero(scenario_of_pass == scenario))
        return Tally.of(passes, joined_violations(tables), self.sampler, self._contract)

    def _violations(
        self, at_mean: Snapshots, periods: slice, passes: Passes, positions: Ints
    ) -> Iterator[pd.DataFrame]:
        """Solve one block of periods in some of the passes.

        A slot is one window of one pass, and slots are counted through the batch. The tables of broken limits have the
        slot in place of the period. What a control curtails is taken off the passes' draws.
        """
        sampler = self.sampler
        windows = np.arange(periods.start * sampler.per_period, periods.stop * sampler.per_period)
        all_slots = (positions[:, None] * sampler.n_windows + windows).ravel()

        def solved(slots: Ints) -> tuple[Snapshots, pd.DataFrame]:
            position, window = np.divmod(slots, sampler.n_windows)
            snapshots = at_mean.at(window // sampler.per_period - periods.start)
            snapshots = replace(snapshots, draw_mw=passes.stations.draw_mw[position, window])
            snapshots = snapshots.plus(sampler.load_buses, passes.load_mw[position, window])
            return snapshots, snapshots.violations()

        n_bulks = int(np.ceil(len(all_slots) * self._run.study.grid.n_nodes / _NODE_WINDOWS))
        bulks = np.array_split(all_slots, min(n_bulks, len(all_slots)))
        for first in range(0, len(bulks), _BULKS_AT_ONCE):
            some_bulks = bulks[first : first + _BULKS_AT_ONCE]
            for slots, (snapshots, broken) in zip(some_bulks, in_parallel(solved, some_bulks)):
                broken = self._controlled(snapshots, broken, passes, slots)
                yield broken.drop(columns="period").assign(slot=slots[broken["period"]])

    def _controlled(self, snapshots: Snapshots, broken: pd.DataFrame, passes: Passes, slots: Ints) -> pd.DataFrame:
        """Let the control act, and return the limits that stay broken."""
        answer = None if self._control is None else self._control.respond(snapshots, broken)
        if answer is None:
            return broken
        rows, after = answer
        changed = np.divmod(slots[rows], self.sampler.n_windows)
        passes.stations.curtailed_mw[changed] += passes.stations.draw_mw[changed] - after.draw_mw
        passes.stations.draw_mw[changed] = after.draw_mw
        left = after.violations()
        return joined_violations([left.assign(period=rows[left["period"]]), broken[~broken["period"].isin(rows)]])
