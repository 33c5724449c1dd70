"""Tariffs that keep a given risk: each limit gets a margin that follows the spread of the draws behind it."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from pp_cpts.charging.vehicles import session_shapes
from pp_cpts.core.checks import Floats
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import NO_VIOLATION_MWH
from pp_cpts.market.optimise.search import optimise
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Progress
from pp_cpts.simulate.replay.replay import Replay
from pp_cpts.simulate.replay.setting import setting_of_point

_MOST_ROUNDS, _RUNS = 4, 400
_AIM = 0.55  # of the risk allowed, so that a fresh replay confirms it
_ENOUGH = 0.75
_HEAVIER_TAIL = 1.3  # the risk falls more slowly with the margin than under a normal distribution
_WINDOWS_AT_RISK = 12  # a first guess at how many independent chances a day has to break a limit


class _Round(NamedTuple):
    market: Compiled
    found: Iterate
    risk: float


def within_risk(
    market: Compiled, max_risk: float, progress: Progress, executor: Executor | None
) -> tuple[Compiled, Iterate]:
    """The market with margins on its limits, and its optimum. If none keeps the risk, that with the least."""
    deviations, spread_mw, rounds = (
        _deviations(_AIM * max_risk),
        _replay(market, market.start, 0).spread_mw(),
        list[_Round](),
    )
    for number in range(_MOST_ROUNDS):
        tight = _with_margins(market, rounds[-1].found.point if rounds else market.start, spread_mw, deviations)
        quick = replace(tight, effort=replace(tight.effort, restarts=0))  # only the first round searches widely
        point = (found := optimise(quick if rounds else tight, progress, executor)).point
        if progress.budget.spent:
            return tight, found
        if rounds and np.allclose(point.schedule.draw_mw, rounds[-1].found.point.schedule.draw_mw, rtol=2e-3):
            break  # the margins do not bind, or the tariffs can do no more
        progress.announce("replaying the vehicles")
        replay = _replay(market, point, number + 1)
        rounds.append(_Round(tight, found, risk := replay.run(_RUNS).probability))
        is_out_of_reach = point.grid.violation_mwh > NO_VIOLATION_MWH and risk > 3 * max_risk
        if 0.3 * max_risk < risk <= _ENOUGH * max_risk or is_out_of_reach:
            break
        before_mw, spread_mw = spread_mw, replay.spread_mw()
        if spread_mw.sum() < 2 * before_mw.sum():  # else the spread was what misled
            lacking = _deviations(_AIM * max_risk) - _deviations(float(np.clip(risk, 0.5 / _RUNS, 0.99)))
            deviations += _HEAVIER_TAIL * lacking if lacking > 0 else lacking
    kept = [own for own in rounds if own.risk <= _ENOUGH * max_risk]
    best = max(kept, key=lambda own: own.found.point.merit) if kept else min(rounds, key=lambda own: own.risk)
    progress.keep("risk", best.found.point)
    return best.market, best.found


def _deviations(risk: float) -> float:
    return float(norm.isf(1 - (1 - risk) ** (1 / _WINDOWS_AT_RISK)))


def _replay(market: Compiled, point: Point, stream: int) -> Replay:
    """Its vehicles are others than those of the result's own check, and of any seed that a user gives."""
    return Replay(setting_of_point(market, point), session_shapes(None), 15, int(market.options.seed) + (stream << 40))


def _with_margins(market: Compiled, point: Point, spread_mw: Floats, deviations: float) -> Compiled:
    """Of so many standard deviations. The stations' draws are independent, so their effects add as squares."""
    supply, draw_mw, opfs = market.dso.supply, point.schedule.draw_mw, []
    for opf, near in zip(supply.opfs, point.grid.operations):
        mean = bulk_operation(opf.flow, draw_mw, near.unit_power, near.vm_pu)
        loading_sq, voltage_sq = 0 * mean.loading, 0 * mean.vm_pu
        for is_own in np.eye(draw_mw.shape[1]):
            more = bulk_operation(opf.flow, draw_mw + is_own * spread_mw, near.unit_power, near.vm_pu)
            loading_sq, voltage_sq = (
                loading_sq + (more.loading - mean.loading) ** 2,
                voltage_sq + (more.vm_pu - mean.vm_pu) ** 2,
            )
        margins = (max(deviations, 0) * np.sqrt(np.nan_to_num(squares)) for squares in (loading_sq, voltage_sq))
        opfs.append(opf_of(_tightened(opf.case, *margins), opf.solver, opf.extras))
    dso = replace(market.dso, supply=replace(supply, opfs=opfs))
    start = market.start
    return replace(
        market,
        dso=dso,
        start=dso.assess(
            start.tariff, start.response, start.schedule, dso.supply.cost(start.schedule.draw_mw, start.grid)
        ),
    )


def _tightened(case: GridCase, loading: Floats, vm_pu: Floats) -> GridCase:
    """The margins are by period. Its taps stay as they are."""
    feeders = []
    for feeder, share, drop_pu in zip(case.feeders, np.maximum(1 - loading, 0.05), vm_pu):
        network, middle = feeder.network, (feeder.network.min_vm_pu + np.minimum(feeder.network.max_vm_pu, 2)) / 2
        low = np.where(network.min_vm_pu > 0, np.minimum(network.min_vm_pu + drop_pu, middle), 0)
        ends = network.ends._replace(rating=network.ends.rating * share)
        high = np.maximum(network.max_vm_pu - drop_pu, middle)
        feeders.append(replace(feeder, network=replace(network, ends=ends, min_vm_pu=low, max_vm_pu=high)))
    return replace(case, feeders=feeders, runs_control=False)
