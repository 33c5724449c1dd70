"""Relieving the grid in the very windows in which it would break a limit: by curtailing stations, or by batteries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.grid.limits.snapshots import Snapshots

_MOST_STEPS, _AIM, _TOLERANCE = 12, 0.9999, 1.00005  # the last two as shares of a limit
_BEHIND = 0.2  # of the greatest effect on a limit, from which a site counts as standing behind it
_RECHARGE, _RECHARGE_H = 0.25, 24  # its share of the power, and how long after a discharge it may go on
_MOST_BATTERIES, _MOST_PLACES = 10, 30


def _least_relief(relieved: Callable[[Floats], Snapshots], most_mw: Floats) -> Floats:
    """Row x site. Those behind a broken limit give equal shares of what they can, if together they can cure it."""
    relief_mw = 0 * most_mw
    for _ in range(_MOST_STEPS):
        if not (is_unsolved := np.isnan((use := relieved(relief_mw).utilisation())[:, :1])).any():
            break
        relief_mw += is_unsolved * 0.25 * (most_mw - relief_mw)
    limits, rows = np.flatnonzero((use > _TOLERANCE).any(axis=0)), np.arange(len(use))
    if not len(limits):
        return relief_mw
    use, step_mw = use[:, limits], 1e-3 * max(most_mw.max(), 1e-6)
    trials = (relieved(relief_mw + step_mw * own).utilisation()[:, limits] for own in np.eye(most_mw.shape[1]))
    effect = np.nan_to_num(np.stack([use - own for own in trials], axis=2) / step_mw)  # row x limit x site
    effect = np.where(effect >= _BEHIND * np.maximum(effect.max(axis=2, keepdims=True), 0), effect, 0)
    for _ in range(_MOST_STEPS):
        reach = np.einsum("rls,rs->rl", effect, most_mw - relief_mw)
        share = np.where((use > _TOLERANCE) & (use - 1 <= reach), (use - _AIM) / np.maximum(reach, 1e-300), 0)
        if not share.any():
            break
        worst = share.argmax(axis=1)
        relief_mw += np.minimum(share[rows, worst], 1)[:, None] * (effect[rows, worst] > 0) * (most_mw - relief_mw)
        use = relieved(relief_mw).utilisation()[:, limits]
    return relief_mw


@dataclass(frozen=True)
class Curtailment:
    """A flexible connection: the DSO throttles these stations while a limit would be broken."""

    is_flexible: Bools

    @classmethod
    def sized(cls, worst: Snapshots) -> Curtailment:
        """With the stations that the worst moments need."""
        return cls(cls(np.ones(worst.draw_mw.shape[1], bool))._cut_mw(worst).sum(axis=0) > 0)

    def _cut_mw(self, snapshots: Snapshots) -> Floats:
        spread = np.eye(len(self.is_flexible))[self.is_flexible]
        most_mw = snapshots.draw_mw[:, self.is_flexible]
        return _least_relief(lambda cut: replace(snapshots, draw_mw=snapshots.draw_mw - cut @ spread), most_mw) @ spread

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> tuple[Ints, Snapshots] | None:
        if not len(rows := np.unique(broken["period"])) or not self.is_flexible.any():
            return None
        own = snapshots.at(rows)
        return rows, replace(own, draw_mw=own.draw_mw - self._cut_mw(own))


@dataclass
class Batteries:
    """The DSO's own. They discharge while a limit would be broken, and recharge when the grid has room for that."""

    buses: pd.Index
    power_mw: Floats
    energy_mwh: Floats
    window_h: float
    used_mwh: Floats = field(init=False)
    deepest_mwh: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.used_mwh, self.deepest_mwh = np.zeros((2, len(self.buses)))

    @classmethod
    def sized(cls, worst: Snapshots, window_h: float) -> Batteries:
        """One after another, at the bus that cures most with the least power. Their energy has no limit yet."""
        best = cls(pd.Index([], int), np.zeros(0), np.zeros(0), window_h)
        left = _excess(worst)
        while left and len(best.buses) < _MOST_BATTERIES:
            trials: list[tuple[float, float, int, Batteries]] = []
            for bus in _places(worst.plus(best.buses, -best._wanted_mw(worst))).difference(best.buses, sort=False):
                buses, unlimited = best.buses.append(pd.Index([bus])), np.full(len(best.buses) + 1, np.inf)
                wanted_mw = cls(buses, np.full(len(buses), 2 * _size_mw(worst)), unlimited, window_h)._wanted_mw(worst)
                trial = cls(buses, 1.001 * wanted_mw.max(axis=0), unlimited, window_h)
                trials.append(
                    (round(_excess(worst.plus(buses, -wanted_mw)), 4), trial.power_mw.sum(), len(trials), trial)
                )
            if not trials or min(trials)[0] >= round(left, 4):
                break
            left, *_, best = min(trials)
        is_used = best.power_mw > 0
        return cls(best.buses[is_used], best.power_mw[is_used], best.energy_mwh[is_used], window_h)

    def _wanted_mw(self, snapshots: Snapshots) -> Floats:
        most_mw = np.tile(self.power_mw, (len(snapshots), 1))
        return _least_relief(lambda fed_mw: snapshots.plus(self.buses, -fed_mw), most_mw) if most_mw.size else most_mw

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> tuple[Ints, Snapshots] | None:
        hit, rows = np.unique(broken["period"]), np.arange(len(snapshots))
        if not len(self.buses) or not (len(hit) or self.used_mwh.any()):
            return None
        last_hit = np.append(-1 if self.used_mwh.any() else -np.inf, hit)[np.searchsorted(hit, rows, "right")]
        rows, recharge_mw = rows[(rows - last_hit) * self.window_h <= _RECHARGE_H], _RECHARGE * self.power_mw
        has_room = (
            snapshots.at(rows).plus(self.buses, np.tile(recharge_mw, (len(rows), 1))).utilisation().max(axis=1) <= 1
        )
        fed_mw = np.zeros((len(snapshots), len(self.buses)))
        if len(hit):
            fed_mw[hit] = self._wanted_mw(snapshots.at(hit))
        for row, may_recharge in zip(rows.tolist(), has_room.tolist()):
            fed_mw[row] = np.minimum(fed_mw[row], (self.energy_mwh - self.used_mwh) / self.window_h)
            change_mw = fed_mw[row] if fed_mw[row].any() or not may_recharge else -recharge_mw
            self.used_mwh = np.maximum(self.used_mwh + self.window_h * change_mw, 0)
            self.deepest_mwh = np.maximum(self.deepest_mwh, self.used_mwh)
        return (hit, snapshots.at(hit).plus(self.buses, -fed_mw[hit])) if len(hit) else None


def _size_mw(snapshots: Snapshots) -> float:
    drawn_mw = np.abs(snapshots.case.injections.demand).sum(axis=1) + snapshots.draw_mw.sum(axis=1)
    return float(drawn_mw.max()) / 2


def _excess(snapshots: Snapshots) -> float:
    use = np.nan_to_num(snapshots.utilisation(), nan=2)
    return float((use - 1)[use > _TOLERANCE].sum())


def _places(snapshots: Snapshots) -> pd.Index:
    """The buses at the broken limits, the worst first."""
    broken, net, buses = snapshots.violations().sort_values("excess", ascending=False), snapshots.case.net, []
    for element, index in broken[["element", "index"]].drop_duplicates().itertuples(False, None):
        if element == "net":
            buses += snapshots.case.stations.table["bus"].tolist()
        else:
            buses += [index] if element == "bus" else net[element].loc[index].filter(regex="(^|_)bus$").tolist()
    found = pd.Series(buses, dtype=int).drop_duplicates()
    return pd.Index(found[snapshots.case.feeder.circuit.nodes(found) >= 0][:_MOST_PLACES].to_numpy())
