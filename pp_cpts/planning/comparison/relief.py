"""Relieving the grid in the very windows in which it would break a limit: by curtailing stations, or by batteries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.grid.limits.snapshots import Snapshots

_MOST_STEPS = 12
_AIM = 0.9999  # the utilisation to which relief brings a limit
_BROKEN = 1.00005  # the utilisation from which a limit needs relief
_UNSOLVED_STEP = 0.25  # of the relief that is left, which a power flow without a solution gets at a time
_UNSOLVED_UTILISATION = 2
_PROBE = 1e-3  # of the most relief, for finite differences
_BEHIND = 0.2  # of the greatest effect on a limit, from which a site counts as standing behind it
_RECHARGE_SHARE = 0.25  # of a battery's power
_RECHARGE_H = 24  # for which recharging may go on after a discharge
_POWER_MARGIN = 1.001
_EXCESS_DECIMALS = 4  # to which two placements count as equally good
_MOST_BATTERIES = 10
_MOST_CANDIDATE_BUSES = 30

Relieved = Callable[[Floats], Snapshots]  # gives the snapshots under some MW of relief, row x site


def _least_relief(relieved: Relieved, most_mw: Floats) -> Floats:
    """Find the MW by which each site must relieve the grid, as row x site.

    The sites behind a broken limit give equal shares of what they can, if together they can cure it. Each step treats
    a row's worst limit, by sensitivities that are measured once.
    """
    relief_mw, utilisation = _relief_to_a_power_flow(relieved, most_mw)
    broken_limits = np.flatnonzero((utilisation > _BROKEN).any(axis=0))
    if not len(broken_limits):
        return relief_mw

    def utilisation_under(trial_mw: Floats) -> Floats:
        return relieved(trial_mw).utilisation()[:, broken_limits]

    utilisation = utilisation[:, broken_limits]
    probe_mw = _PROBE * max(most_mw.max(), 1e-6)
    falls = [utilisation - utilisation_under(relief_mw + probe_mw * at_site) for at_site in np.eye(most_mw.shape[1])]
    effect = np.nan_to_num(np.stack(falls, axis=2) / probe_mw)  # row x limit x site
    greatest_effect = np.maximum(effect.max(axis=2, keepdims=True), 0)
    effect = np.where(effect >= _BEHIND * greatest_effect, effect, 0)

    rows = np.arange(len(utilisation))
    for _ in range(_MOST_STEPS):
        left_mw = most_mw - relief_mw
        reach = np.einsum("rls,rs->rl", effect, left_mw)  # the fall in utilisation if all sites gave all
        is_curable = (utilisation > _BROKEN) & (utilisation - 1 <= reach)
        share = np.where(is_curable, (utilisation - _AIM) / np.maximum(reach, 1e-300), 0)
        if not share.any():
            break
        worst_limit = share.argmax(axis=1)
        is_behind = effect[rows, worst_limit] > 0
        relief_mw += np.minimum(share[rows, worst_limit], 1)[:, None] * is_behind * left_mw
        utilisation = utilisation_under(relief_mw)
    return relief_mw


def _relief_to_a_power_flow(relieved: Relieved, most_mw: Floats) -> tuple[Floats, Floats]:
    """Relieve the rows without a power flow until they have one. Return the relief and the utilisation."""
    relief_mw = 0 * most_mw
    for _ in range(_MOST_STEPS):
        utilisation = relieved(relief_mw).utilisation()
        is_unsolved = np.isnan(utilisation[:, :1])
        if not is_unsolved.any():
            break
        relief_mw += is_unsolved * _UNSOLVED_STEP * (most_mw - relief_mw)
    return relief_mw, utilisation


@dataclass(frozen=True)
class Curtailment:
    """A flexible connection: the DSO throttles these stations while a limit would be broken."""

    is_flexible: Bools  # by station

    @classmethod
    def sized(cls, worst: Snapshots) -> Curtailment:
        """Make those stations flexible that would be cut in the worst moments if all were."""
        of_all = cls(np.ones(worst.draw_mw.shape[1], bool))
        return cls(of_all._cut_mw(worst).sum(axis=0) > 0)

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> tuple[Ints, Snapshots] | None:
        """Return the rows that break a limit, and their snapshots after curtailment."""
        rows = np.unique(broken["period"])
        if not len(rows) or not self.is_flexible.any():
            return None
        strained = snapshots.at(rows)
        return rows, replace(strained, draw_mw=strained.draw_mw - self._cut_mw(strained))

    def _cut_mw(self, snapshots: Snapshots) -> Floats:
        to_all_stations = np.eye(len(self.is_flexible))[self.is_flexible]

        def curtailed(cut_mw: Floats) -> Snapshots:
            return replace(snapshots, draw_mw=snapshots.draw_mw - cut_mw @ to_all_stations)

        return _least_relief(curtailed, most_mw=snapshots.draw_mw[:, self.is_flexible]) @ to_all_stations


class _Placement(NamedTuple):
    excess: float  # that is left
    batteries: Batteries


@dataclass
class Batteries:
    """The DSO's batteries. They discharge while a limit would be broken, and recharge when the grid has room."""

    buses: pd.Index
    power_mw: Floats
    energy_mwh: Floats
    window_h: float
    used_mwh: Floats = field(init=False)  # below full, at present
    deepest_mwh: Floats = field(init=False)  # the most that has been used

    def __post_init__(self) -> None:
        self.used_mwh = np.zeros(len(self.buses))
        self.deepest_mwh = np.zeros(len(self.buses))

    @classmethod
    def sized(cls, worst: Snapshots, window_h: float) -> Batteries:
        """Place batteries greedily, each at the bus that cures most with the least power. Their energy is unlimited."""
        batteries = cls(pd.Index([], int), np.zeros(0), np.zeros(0), window_h)
        excess = _total_excess(worst)
        while excess and len(batteries.buses) < _MOST_BATTERIES:
            relieved = worst.plus(batteries.buses, -batteries._wanted_mw(worst))
            candidates = _buses_at_broken_limits(relieved).difference(batteries.buses, sort=False)
            placements = [batteries._with_one_more(bus, worst) for bus in candidates]
            best = min(placements, key=lambda placed: (placed.excess, placed.batteries.power_mw.sum()), default=None)
            if best is None or best.excess >= round(excess, _EXCESS_DECIMALS):
                break
            excess, batteries = best
        is_used = batteries.power_mw > 0
        return cls(batteries.buses[is_used], batteries.power_mw[is_used], batteries.energy_mwh[is_used], window_h)

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> tuple[Ints, Snapshots] | None:
        """Go through the windows in order. Return the rows that break a limit, and their snapshots with the feed."""
        broken_rows = np.unique(broken["period"])
        is_idle = not len(broken_rows) and not self.used_mwh.any()
        if is_idle or not len(self.buses):
            return None
        rows = self._active_rows(len(snapshots), broken_rows)
        recharge_mw = _RECHARGE_SHARE * self.power_mw
        recharging = snapshots.at(rows).plus(self.buses, np.tile(recharge_mw, (len(rows), 1)))
        has_room = recharging.utilisation().max(axis=1) <= 1
        fed_mw = np.zeros((len(snapshots), len(self.buses)))
        if len(broken_rows):
            fed_mw[broken_rows] = self._wanted_mw(snapshots.at(broken_rows))

        for row, may_recharge in zip(rows.tolist(), has_room.tolist()):
            fed_mw[row] = np.minimum(fed_mw[row], (self.energy_mwh - self.used_mwh) / self.window_h)
            discharge_mw = -recharge_mw if may_recharge and not fed_mw[row].any() else fed_mw[row]
            self.used_mwh = np.maximum(self.used_mwh + self.window_h * discharge_mw, 0)
            self.deepest_mwh = np.maximum(self.deepest_mwh, self.used_mwh)
        if not len(broken_rows):
            return None
        return broken_rows, snapshots.at(broken_rows).plus(self.buses, -fed_mw[broken_rows])

    def _active_rows(self, n_rows: int, broken_rows: Ints) -> Ints:
        """Select the rows in which the batteries discharge, and those in the hours after, when they may recharge."""
        rows = np.arange(n_rows)
        before_all_rows = -1 if self.used_mwh.any() else -np.inf  # they may come discharged from earlier windows
        last_discharge = np.append(before_all_rows, broken_rows)[np.searchsorted(broken_rows, rows, "right")]
        return rows[(rows - last_discharge) * self.window_h <= _RECHARGE_H]

    def _with_one_more(self, bus: int, worst: Snapshots) -> _Placement:
        """Add a battery, and size the power of all anew."""
        buses = self.buses.append(pd.Index([bus]))
        unlimited_mwh = np.full(len(buses), np.inf)
        oversized = Batteries(buses, np.full(len(buses), _highest_load_mw(worst)), unlimited_mwh, self.window_h)
        wanted_mw = oversized._wanted_mw(worst)
        excess = _total_excess(worst.plus(buses, -wanted_mw))
        batteries = replace(oversized, power_mw=_POWER_MARGIN * wanted_mw.max(axis=0))
        return _Placement(round(excess, _EXCESS_DECIMALS), batteries)

    def _wanted_mw(self, snapshots: Snapshots) -> Floats:
        """Find the feed that the snapshots need, as row x battery, whatever energy is left."""
        most_mw = np.tile(self.power_mw, (len(snapshots), 1))
        if not most_mw.size:
            return most_mw
        return _least_relief(lambda fed_mw: snapshots.plus(self.buses, -fed_mw), most_mw)


def _highest_load_mw(snapshots: Snapshots) -> float:
    load_mw = np.abs(snapshots.case.injections.demand).sum(axis=1) + snapshots.draw_mw.sum(axis=1)
    return float(load_mw.max())


def _total_excess(snapshots: Snapshots) -> float:
    """Sum up the utilisation beyond 1, over all rows and limits."""
    utilisation = np.nan_to_num(snapshots.utilisation(), nan=_UNSOLVED_UTILISATION)
    return float((utilisation - 1)[utilisation > _BROKEN].sum())


def _buses_at_broken_limits(snapshots: Snapshots) -> pd.Index:
    """List the supplied buses at which a battery may help, those at the worst limit first."""
    case = snapshots.case
    broken = snapshots.violations().sort_values("excess", ascending=False)
    buses = []
    for element, index in broken[["element", "index"]].drop_duplicates().itertuples(index=False, name=None):
        if element == "net":  # it has no power flow
            buses += case.stations.table["bus"].tolist()
        elif element == "bus":
            buses.append(index)
        else:
            buses += case.net[element].loc[index].filter(regex="(^|_)bus$").tolist()
    distinct = pd.Series(buses, dtype=int).drop_duplicates()
    is_supplied = case.feeder.circuit.nodes(distinct) >= 0
    return pd.Index(distinct[is_supplied].to_numpy()[:_MOST_CANDIDATE_BUSES])
