"""From a compiled market to its verified answer, for each kind of tariff."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_cpts.core.threads import side_by_side
from pp_cpts.market.audit.equilibrium import played, verified
from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import MarketModel
from pp_cpts.market.operators.newton import continuation
from pp_cpts.market.optimise import kinks
from pp_cpts.market.optimise.dlmp import cleared
from pp_cpts.market.optimise.search import refined
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Answer, Progress

Improve = Callable[[MarketModel, Iterate, Progress], Iterate]  # a better point of a model, from one of another


def fixed_answer(market: Compiled, progress: Progress) -> Answer:
    return verified(market, progress.keep("operators", _at_first_tariff(market)), progress)


def optimal_answer(market: Compiled, modelled: Iterate, progress: Progress) -> Answer:
    """From the optimum of the surrogates."""
    aside = market.fork()
    progress.announce("refining on the true model")
    # The flat tariff is only there to compare with, so it is evaluated beside the best, and not verified.
    answer, flat = side_by_side(
        lambda: _on_true_model(market, modelled, progress),
        lambda: played(aside, _at_first_tariff(aside)),
        market.truth.game.is_worth_threads,
    )
    if market.drivers.has_kinks:
        kinks.remark_on_other_equilibria(market, answer, progress)
    if flat.sure_merit > answer.sure_merit or np.allclose(answer.point.tariff, flat.point.tariff, 1e-9):
        answer = flat = verified(aside, flat.point, progress)
    return replace(answer, flat=flat)


def _on_true_model(market: Compiled, modelled: Iterate, progress: Progress) -> Answer:
    found = refined(market.truth, modelled, progress)
    if market.drivers.has_kinks:
        found = kinks.restarted_on_truth(market, found, progress)
    return _verified(market, found, modelled, refined, progress)


def dlmp_answer(market: Compiled, progress: Progress) -> Answer:
    modelled = Iterate(market.start)
    for model in market.surrogates:
        modelled = cleared(model, modelled, progress)
    found = cleared(market.truth, modelled, progress)
    return replace(_verified(market, found, modelled, cleared, progress), clearing=found.step)


def _at_first_tariff(market: Compiled) -> Point:
    start = market.start
    return market.truth.at(start.tariff, continuation(market.stages, start.tariff, start.response).response, start.grid)


def _verified(market: Compiled, found: Iterate, modelled: Iterate, improve: Improve, progress: Progress) -> Answer:
    """Where the true loads break a limit that the surrogate's keep, the DSO aims anew with their difference known."""
    progress.answer = answer = verified(market, found.point, progress)
    for _ in range(market.effort.repairs):
        worst_mwh = max(point.grid.violation_mwh for point in answer.points)
        if worst_mwh <= max(2 * modelled.point.grid.violation_mwh, 1e-6):
            break
        heaviest_mw = np.max([point.schedule.draw_mw for point in answer.points if point.grid.violation_mwh], axis=0)
        offset_mw = heaviest_mw - market.sharp.evaluate(answer.point.tariff, modelled.point).schedule.draw_mw
        modelled = improve(replace(market.sharp, offset_mw=offset_mw), modelled, progress)
        other = verified(market, improve(market.truth, modelled, progress).point, progress)
        progress.answer = answer = max(answer, other, key=lambda known: known.sure_merit)
    return answer
