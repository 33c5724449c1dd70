"""The moments at which each limit is broken worst, which is all that sizing a remedy needs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.errors import collecting_warnings
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.replay.replay import Replay
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.view import run_on

LIMIT = ["element", "index", "limit"]


class WorstMoments:
    """As a replay's control it only watches."""

    def __init__(self) -> None:
        self._worst: dict[tuple[Any, ...], tuple[float, Snapshots, int]] = {}

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> None:
        worst = broken.sort_values("excess", ascending=False, kind="stable").drop_duplicates(LIMIT)
        found = zip(worst[LIMIT].itertuples(index=False, name=None), worst["excess"], worst["period"])
        if worse := [own for own in found if own[0] not in self._worst or own[1] > self._worst[own[0]][0]]:
            rows, positions = np.unique([row for *_, row in worse], return_inverse=True)
            kept = snapshots.at(rows)
            self._worst |= {limit: (excess, kept, at) for (limit, excess, _), at in zip(worse, positions.tolist())}

    @property
    def limits(self) -> set[tuple[Any, ...]]:
        return set(self._worst)

    def snapshots(self) -> Snapshots:
        distinct = {(id(kept), at): (kept, at) for _, kept, at in self._worst.values()}
        return Snapshots.joined([kept.at(np.array([at])) for kept, at in distinct.values()])


def worst_moments(net: Net, result: Any) -> WorstMoments:
    """Find them in a result at its mean load. In a risk, also among the very vehicles that it replayed."""
    worst = WorstMoments()
    run = run_on(net, result)
    with collecting_warnings():  # the run gave them
        for snapshots in run.at_mean_load():
            worst.respond(snapshots, snapshots.violations())
        if isinstance(result, RiskResult):
            Replay(run, result._shapes.value, result.window_min, result.seed, worst).tallies(result.runs)
    return worst
