"""Tariffs that keep a given risk: each limit gets a margin that follows the spread of the draws behind it.

This is a chance constraint in its usual deterministic form. A margin of so many standard deviations is taken off each
limit, the tariffs are optimised, and a replay measures the true risk. The number of deviations is then corrected.
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from pp_cpts.core.checks import Floats
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.opf.dispatch import Opf, opf_of
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import NO_VIOLATION_MWH
from pp_cpts.market.optimise.search import optimise
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Progress
from pp_cpts.model.elements.stations import Stations
from pp_cpts.simulate.pricing.points import run_at
from pp_cpts.simulate.replay.replay import Replay
from pp_cpts.simulate.replay.sampler import private_seed
from pp_cpts.simulate.study.study import Study

_MOST_ROUNDS = 4
_RUNS = 400  # of each round's replay
# These three are shares of the risk allowed. The aim lies below it, so that a fresh replay confirms it.
_AIM = 0.55
_NEEDLESSLY_SAFE = 0.3
_SAFE_ENOUGH = 0.75
_OUT_OF_REACH = 3  # times the risk allowed, where even the margins cannot be kept
_SAME_DRAW = 2e-3
_HEAVIER_TAIL = 1.3  # the risk falls more slowly with the margin than under a normal distribution
_WINDOWS_AT_RISK = 12  # a first guess at how many independent chances a day has to break a limit
_LEAST_RATING = 0.05  # the share of a rating that a margin leaves in any case
_NO_LIMIT_PU = 2


class _Round(NamedTuple):
    market: Compiled
    found: Iterate
    risk: float


def within_risk(
    study: Study, market: Compiled, max_risk: float, progress: Progress, executor: Executor | None
) -> tuple[Compiled, Iterate]:
    """Find a market with margins on its limits whose optimum keeps the risk, or else the one with the least risk."""

    def replay_of(point: Point, stream: int) -> Replay:
        return Replay(run_at(study, market, point), seed=private_seed(int(market.options.seed), stream))

    deviations = _deviations(_AIM * max_risk)
    point = market.start
    spread_mw = replay_of(point, 0).sampler.spread_mw()
    rounds: list[_Round] = []
    for number in range(_MOST_ROUNDS):
        tight = _with_margins(market, point, study.stations, spread_mw, deviations)
        without_hops = replace(tight, effort=replace(tight.effort, hops=0))
        found = optimise(without_hops if rounds else tight, progress, executor)
        if progress.budget.spent:
            return tight, found
        if rounds and np.allclose(found.point.schedule.draw_mw, point.schedule.draw_mw, rtol=_SAME_DRAW):
            break  # the margins do not bind, or the tariffs can do no more
        point = found.point
        progress.announce("replaying the vehicles")
        replay = replay_of(point, number + 1)
        risk = replay.risk(_RUNS).probability
        rounds.append(_Round(tight, found, risk))
        is_out_of_reach = point.grid.violation_mwh > NO_VIOLATION_MWH and risk > _OUT_OF_REACH * max_risk
        if _NEEDLESSLY_SAFE * max_risk < risk <= _SAFE_ENOUGH * max_risk or is_out_of_reach:
            break
        spread_before_mw = spread_mw
        spread_mw = replay.sampler.spread_mw()
        if spread_mw.sum() < 2 * spread_before_mw.sum():  # else the spread was what misled
            lacking = _deviations(_AIM * max_risk) - _deviations(float(np.clip(risk, 0.5 / _RUNS, 0.99)))
            deviations += _HEAVIER_TAIL * lacking if lacking > 0 else lacking
    safe = [tried for tried in rounds if tried.risk <= _SAFE_ENOUGH * max_risk]
    best = max(safe, key=lambda tried: tried.found.point.merit) if safe else min(rounds, key=lambda tried: tried.risk)
    progress.keep("risk", best.found.point)
    return best.market, best.found


def _deviations(risk: float) -> float:
    """Find the margin, in standard deviations, at which a normal draw breaks a limit on this share of the days."""
    risk_per_window = 1 - (1 - risk) ** (1 / _WINDOWS_AT_RISK)
    return float(norm.isf(risk_per_window))


def _with_margins(market: Compiled, point: Point, stations: Stations, spread_mw: Floats, deviations: float) -> Compiled:
    """Take so many standard deviations off each limit of the market's grid."""
    opfs = []
    for opf, operation in zip(market.dso.supply.opfs, point.grid.operations):
        loading_spread, voltage_spread = _spreads(opf, operation, stations, spread_mw)
        case = _tightened(opf.case, max(deviations, 0) * loading_spread, max(deviations, 0) * voltage_spread)
        opfs.append(opf_of(case, opf.solver, opf.extras))
    dso = replace(market.dso, supply=replace(market.dso.supply, opfs=opfs))
    start = market.start
    grid = dso.supply.cost(start.schedule.draw_mw, start.grid)
    return replace(market, dso=dso, start=dso.assess(start.tariff, start.response, start.schedule, grid))


def _spreads(opf: Opf, near: Operation, stations: Stations, spread_mw: Floats) -> tuple[Floats, Floats]:
    """Find the standard deviations of the loadings and voltages. The stations are independent, so squares add up."""
    snapshots = Snapshots(opf.case, near.load_mw, near.unit_power, near.vm_pu)
    mean = snapshots.operation()
    loading_variance = np.zeros_like(mean.loading)
    voltage_variance = np.zeros_like(mean.vm_pu)
    spread = spread_mw * (1 + 1j * stations.mvar_per_mw)
    for station, bus in enumerate(stations.table["bus"]):
        higher = snapshots.plus(pd.Index([bus]), spread[:, [station]]).operation()
        loading_variance += (higher.loading - mean.loading) ** 2
        voltage_variance += (higher.vm_pu - mean.vm_pu) ** 2
    return np.sqrt(np.nan_to_num(loading_variance)), np.sqrt(np.nan_to_num(voltage_variance))


def _tightened(case: GridCase, loading_margin: Floats, voltage_margin_pu: Floats) -> GridCase:
    """Narrow a case's limits by margins that have a row per period. Its taps stay as they are."""
    feeders = []
    for feeder, margin, margin_pu in zip(case.feeders, loading_margin, voltage_margin_pu):
        network = feeder.network
        middle_pu = (network.min_vm_pu + np.minimum(network.max_vm_pu, _NO_LIMIT_PU)) / 2
        narrower = replace(
            network,
            ends=network.ends._replace(rating=network.ends.rating * np.maximum(1 - margin, _LEAST_RATING)),
            min_vm_pu=np.where(network.min_vm_pu > 0, np.minimum(network.min_vm_pu + margin_pu, middle_pu), 0),
            max_vm_pu=np.maximum(network.max_vm_pu - margin_pu, middle_pu),
        )
        feeders.append(replace(feeder, network=narrower))
    return replace(case, feeders=feeders, runs_control=False)
