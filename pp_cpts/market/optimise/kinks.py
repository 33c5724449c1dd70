"""Two further steps for drivers whose load has kinks in the prices, which a surrogate smooths away.

The paper's drivers all take a cheapest route. Their load has a kink wherever a route comes into use or drops out.
"""

from __future__ import annotations

import numpy as np

from pp_cpts.market.compile import Compiled
from pp_cpts.market.operators.newton import continuation
from pp_cpts.market.optimise.search import hop_basins
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Answer, Progress

_SAME_LOAD = 5e-3  # of the highest load


def hop_basins_on_true_model(market: Compiled, found: Iterate, progress: Progress) -> Iterate:
    """Repeat the basin hopping on the true model, since a surrogate may rank the local optima wrongly."""
    if not market.effort.true_steps:  # the road is too large for local searches on it
        return found
    return hop_basins(market.truth, found, market.effort.hops, progress)


def remark_on_other_equilibria(market: Compiled, answer: Answer, progress: Progress) -> None:
    """Tell the user if operators who start afresh at the answer's tariff reach another equilibrium.

    The search follows one equilibrium from tariff to tariff. A run that is given its last tariff has no such history.
    """
    point = answer.point
    if answer.cycle or np.array_equal(point.tariff, market.start.tariff):
        return
    first_guess = market.sharp.game.respond(market.truth.game.first_guess(point.tariff))
    fresh = continuation(market.fork().stages, point.tariff, first_guess).response
    load_mw = point.response.load_mw
    if np.abs(fresh.load_mw - load_mw).max() > _SAME_LOAD * load_mw.max():
        progress.remarks.append(
            "Starting afresh at this tariff, operators first reach other prices. There may be several equilibria, "
            "and a run at this tariff may return another."
        )
