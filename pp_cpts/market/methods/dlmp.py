"""Tariffs equal to the DLMPs of the load that they cause."""

from __future__ import annotations

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.reaction import concave_part


def next_dlmp(game: Game, dso: Dso, point: Point, load_slope: Floats | None = None) -> Floats:
    """The next guess. `load_slope` is d load / d tariff, where it is known."""
    here = point.reaction
    least = 0.02 * max(here.load_mw.mean(), 1e-6) / game.high.max()
    slope = -20 * least * np.eye(here.tariff.size) if load_slope is None else concave_part(load_slope, least)
    step = dso.clearing_step(here.tariff, here.load_mw, slope, point.bill.limits)
    if step is None:
        return here.tariff
    # Where no price can relieve a limit, the DLMP is the penalty, which means nothing as a tariff.
    dlmp = step.marginal_per_mw / game.period_h
    return np.minimum(dlmp, game.high) if point.bill.violation_mwh > 1e-6 else dlmp
