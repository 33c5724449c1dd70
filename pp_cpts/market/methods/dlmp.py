"""Tariffs equal to the DLMPs of the load that they cause."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.errors import SolverError
from pp_cpts.grid.opf import Dispatch
from pp_cpts.market.dso.climb import Market
from pp_cpts.market.dso.step import Point, Step
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.methods.record import Record
from pp_cpts.market.operators.newton import settle
from pp_cpts.market.operators.tangent import Tangent, concave_part


def clear(market: Market, point: Point, most_steps: int, record: Record) -> Point:
    """Newton's method on tariff = DLMP, with the operators' answer in between."""
    game = market.game
    for _ in range(most_steps):
        tangent = Tangent(game, point.tariff, point.response)
        try:
            tariff, record.clearing = next_dlmp(market, point, tangent.slopes(point.response.price).load)
        except SolverError as error:
            record.solver_failed(str(error))
            break
        if np.abs(tariff - point.tariff).max() < market.precision * game.high.max():
            break
        response = settle(game, tariff, tangent, market.precision).response
        point = market.point(tariff, response, point.bill, record.clearing.points)
        record.keep("dlmp", [point])
    return point


def next_dlmp(market: Market, point: Point, load_slope: list[Floats] | None = None) -> tuple[Floats, Step]:
    """The next guess, and the clearing behind it. `load_slope` is d load / d tariff, where it is known."""
    game, dso = market.game, market.dso
    least = 0.02 * np.maximum(point.load_mw, max(0.05 * point.load_mw.mean(), 1e-6)) / game.high.max()
    if load_slope is None:
        slope = [np.diag(-20 * least[window].ravel()) for window in game.windows]
    else:
        slope = [concave_part(block, least[window].ravel()) for block, window in zip(load_slope, game.windows)]
    step = dso.clearing_step(point.tariff, point.load_mw, slope, dso.supply.linearised(point.bill))
    # Where no price can relieve a limit, the DLMP is the penalty, which means nothing as a tariff.
    dlmp = step.marginal_per_mw / game.period_h
    return np.clip(dlmp, -game.high, game.high) if point.bill.violation_mwh > 1e-6 else dlmp, step


def with_congestion_prices(
    dispatches: list[Dispatch], clearing: Step, supply: Supply, period_h: float
) -> list[Dispatch]:
    """At a limit, a fixed load has a whole range of DLMPs. Those of the clearing are the ones that make it fit."""
    load_mw = dispatches[0].operation.load_mw
    if np.abs(clearing.load_mw - load_mw).max() > 1e-3 * load_mw.max():
        return dispatches
    return [
        replace(dispatch, dlmp=clearing.money_scale * model.node_prices() / (weight * period_h))
        for dispatch, model, weight in zip(dispatches, clearing.terms.models, supply.weights)
    ]
