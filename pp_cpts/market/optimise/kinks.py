"""The further steps for the paper's drivers, whose kinks a surrogate smooths away."""

from __future__ import annotations

import numpy as np

from pp_cpts.market.compile import Compiled
from pp_cpts.market.operators.newton import continuation
from pp_cpts.market.optimise.search import restarted
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Answer, Progress

_SAME_LOAD = 5e-3  # of the highest


def restarted_on_truth(market: Compiled, found: Iterate, progress: Progress) -> Iterate:
    """A surrogate may rank the local optima wrongly."""
    return restarted(market.truth, found, market.effort.restarts, progress) if market.effort.true_steps else found


def remark_on_other_equilibria(market: Compiled, answer: Answer, progress: Progress) -> None:
    """The search follows one equilibrium from tariff to tariff, and a run at the last of them starts afresh."""
    point = answer.point
    if answer.cycle or np.array_equal(point.tariff, market.start.tariff):
        return
    start = market.sharp.game.respond(market.truth.game.first_guess(point.tariff))
    other = continuation(market.fork().stages, point.tariff, start).response
    if np.abs(other.load_mw - point.response.load_mw).max() > _SAME_LOAD * point.response.load_mw.max():
        progress.remarks.append(
            "Starting afresh at this tariff, operators first reach other prices. There may be several equilibria, "
            "and a run at this tariff may return another."
        )
