"""The moments at which each limit is broken worst, which is all that sizing a remedy needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.errors import collecting_warnings
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.replay.replay import Replay
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.view import run_on
from pp_cpts.simulate.run import Run

Limit = tuple[str, int, str]  # the values of LIMIT_KEYS


def limits_in(violations: pd.DataFrame) -> list[Limit]:
    """List the limit that each row breaks."""
    return list(violations[LIMIT_KEYS].itertuples(index=False, name=None))


def largest_excesses(violations: pd.DataFrame) -> pd.DataFrame:
    """Keep the row of each limit that exceeds it most. The largest excess comes first."""
    ordered = violations.sort_values("excess", ascending=False, kind="stable")
    return ordered.drop_duplicates(LIMIT_KEYS, ignore_index=True)


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put tables of broken limits below each other. Empty ones are left out, since they would blur the types."""
    return pd.concat([table for table in tables if len(table)] or tables[:1])


class _Moment(NamedTuple):
    excess: float
    snapshots: Snapshots
    row: int


class WorstMoments:
    """The worst power flow so far of each broken limit. As a replay's control, it watches and never acts."""

    def __init__(self) -> None:
        self._by_limit: dict[Limit, _Moment] = {}

    def watch_mean_load(self, run: Run) -> None:
        for snapshots in run.at_mean_load():
            self.respond(snapshots, snapshots.violations())

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> None:
        """Keep those of the snapshots that break a limit worse than any before."""
        worst = largest_excesses(broken)
        records = [
            (limit, excess, row)
            for limit, excess, row in zip(limits_in(worst), worst["excess"], worst["period"])
            if limit not in self._by_limit or excess > self._by_limit[limit].excess
        ]
        if not records:
            return
        rows, kept_rows = np.unique([row for _, _, row in records], return_inverse=True)
        kept = snapshots.at(rows)
        for (limit, excess, _), kept_row in zip(records, kept_rows.tolist()):
            self._by_limit[limit] = _Moment(excess, kept, kept_row)

    @property
    def limits(self) -> set[Limit]:
        return set(self._by_limit)

    def snapshots(self) -> Snapshots:
        """Join the worst moments. One that is the worst of several limits comes once."""
        distinct = {(id(moment.snapshots), moment.row): moment for moment in self._by_limit.values()}
        return Snapshots.joined([moment.snapshots.at(np.array([moment.row])) for moment in distinct.values()])


def worst_moments(net: Net, result: Any) -> WorstMoments:
    """Find a result's worst moments on a net: at its mean load, and for a risk among the vehicles that it replayed."""
    worst = WorstMoments()
    run = run_on(net, result)
    with collecting_warnings():  # the run gave them
        worst.watch_mean_load(run)
        if isinstance(result, RiskResult):
            Replay(run, result._shapes.value, result.window_min, result.seed, worst).tallies(result.runs)
    return worst
