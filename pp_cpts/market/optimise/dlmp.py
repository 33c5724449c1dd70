"""Tariffs equal to the DLMPs of the load that they cause."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.linear import concave_part
from pp_cpts.market.dso.step import Point, Step
from pp_cpts.market.model import MarketModel
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Progress


def cleared(model: MarketModel, guess: Iterate, progress: Progress) -> Iterate:
    """Newton's method on tariff = DLMP, with the operators' answer in between."""
    point, step = progress.keep("dlmp", model.carried_over(guess.point)), guess.step
    for _ in range(model.most_steps if point.residual <= LARGEST_RESIDUAL else 0):
        tangent = Tangent(model.game, point.tariff, point.response)
        try:
            tariff, step = next_dlmp(model, point, tangent.sensitivities().draw)
        except SolverError as error:
            progress.solver_failed(str(error))
            break
        if np.abs(tariff - point.tariff).max() < model.precision * model.game.high.max():
            break
        point = progress.keep("dlmp", model.step_to(tariff, tangent, point.grid, step.controls))
    return Iterate(point, step)


def next_dlmp(model: MarketModel, point: Point, draw_slope: list[Floats] | None = None) -> tuple[Floats, Step]:
    """The next guess, and the clearing behind it. `draw_slope` is d draw / d tariff, where it is known."""
    game, dso, draw_mw, windows = model.game, model.dso, point.schedule.draw_mw, model.game.sites.windows
    least = 0.02 * np.maximum(draw_mw, max(0.05 * draw_mw.mean(), 1e-6)) / game.high.max()
    if draw_slope is None:
        slope = [np.diag(-20 * least[window].ravel()) for window in windows]
    else:
        slope = [concave_part(block, least[window].ravel()) for block, window in zip(draw_slope, windows)]
    step = dso.clearing_step(point.tariff, draw_mw, slope, dso.supply.linearised(point.grid))
    # Where no price can relieve a limit, the DLMP is the penalty, which means nothing as a tariff.
    dlmp = step.marginal_per_mw / game.period_h
    return np.clip(dlmp, -game.high, game.high) if point.grid.violation_mwh > 1e-6 else dlmp, step
