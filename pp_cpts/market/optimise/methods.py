"""From a compiled market to its verified answer, for a fixed, an optimal or a DLMP tariff."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_cpts.core.threads import side_by_side
from pp_cpts.market.audit.equilibrium import follow_best_responses, verified
from pp_cpts.market.compile import Compiled
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import NEGLIGIBLE_VIOLATION_MWH, MarketModel
from pp_cpts.market.operators.newton import continuation
from pp_cpts.market.optimise import kinks
from pp_cpts.market.optimise.dlmp import settle_on_dlmps
from pp_cpts.market.optimise.search import refine
from pp_cpts.market.optimise.trust_region import Iterate
from pp_cpts.market.progress import Answer, Progress

# Finds a model's tariff, starting from the one that was found on another model: `refine` or `settle_on_dlmps`.
TariffSearch = Callable[[MarketModel, Iterate, Progress], Iterate]

_SAME_TARIFF = 1e-9  # relative
_TOLERATED_VIOLATION = 2  # times the surrogate's own violation, which no tariff was found to remove


def fixed_answer(market: Compiled, progress: Progress) -> Answer:
    """Find and verify the operators' answer to the market's own tariff."""
    point = progress.keep("operators", _evaluate_first_tariff(market))
    return verified(market, point, progress)


def optimal_answer(market: Compiled, modelled: Iterate, progress: Progress) -> Answer:
    """Carry the surrogates' optimum, `modelled`, to the true model and verify it. Return the flat tariff if it wins."""
    flat_market = market.fork()  # a copy of the traffic, so that both tariffs can be solved at once
    progress.announce("refining on the true model")
    # The flat tariff is only there to compare with, so it is verified only if it is returned.
    answer, flat = side_by_side(
        lambda: _finish_on_true_model(market, modelled, progress),
        lambda: follow_best_responses(flat_market, _evaluate_first_tariff(flat_market)),
        market.truth.game.is_worth_threads,
    )
    if market.drivers.has_kinks:
        kinks.remark_on_other_equilibria(market, answer, progress)
    is_flat = np.allclose(answer.point.tariff, flat.point.tariff, rtol=_SAME_TARIFF)
    if is_flat or flat.sure_merit > answer.sure_merit:
        flat = verified(flat_market, flat.point, progress)
        if is_flat or flat.sure_merit > answer.sure_merit:  # verifying may have moved its prices
            answer = flat
    return replace(answer, flat=flat)


def dlmp_answer(market: Compiled, progress: Progress) -> Answer:
    """Find tariffs that equal the DLMPs, on each surrogate and then on the true model, and verify the answer."""
    modelled = Iterate(market.start)
    for surrogate in market.surrogates:
        modelled = settle_on_dlmps(surrogate, modelled, progress)
    found = settle_on_dlmps(market.truth, modelled, progress)
    answer = _verify_and_repair(market, found, modelled, settle_on_dlmps, progress)
    return replace(answer, clearing=found.step)


def _evaluate_first_tariff(market: Compiled) -> Point:
    """Solve the true model at the tariff that the market was compiled with. Unless one is given, it is the flat one."""
    start = market.start
    equilibrium = continuation(market.stages, start.tariff, start.response)
    return market.truth.at(start.tariff, equilibrium.response, start.grid)


def _finish_on_true_model(market: Compiled, modelled: Iterate, progress: Progress) -> Answer:
    found = refine(market.truth, modelled, progress)
    if market.drivers.has_kinks:
        found = kinks.hop_basins_on_true_model(market, found, progress)
    return _verify_and_repair(market, found, modelled, refine, progress)


def _verify_and_repair(
    market: Compiled, found: Iterate, modelled: Iterate, search: TariffSearch, progress: Progress
) -> Answer:
    """Verify the point `found` on the true model, and search again while its loads break a grid limit.

    The surrogate's point, `modelled`, may keep a limit that the true loads break, above all where verification has
    moved the prices. A repair adds the difference in draw to the surrogate, and repeats the search from there.
    """
    answer = verified(market, found.point, progress)
    progress.answer = answer
    for _ in range(market.effort.repairs):
        worst_violation_mwh = max(point.grid.violation_mwh for point in answer.points)
        tolerated_mwh = max(_TOLERATED_VIOLATION * modelled.point.grid.violation_mwh, NEGLIGIBLE_VIOLATION_MWH)
        if worst_violation_mwh <= tolerated_mwh:
            break
        try:
            modelled = search(_corrected_surrogate(market, answer, modelled), modelled, progress)
            found = search(market.truth, modelled, progress)
            repaired = verified(market, found.point, progress)
            if repaired.sure_merit > answer.sure_merit:
                answer = repaired
        finally:  # a search keeps unverified points as it goes, which a stopped run must not return
            progress.answer = answer
    return answer


def _corrected_surrogate(market: Compiled, answer: Answer, modelled: Iterate) -> MarketModel:
    """Offset the sharpest surrogate's draw to match the elementwise maximum of the answer's overloading points."""
    overloading_mw = [point.schedule.draw_mw for point in answer.points if point.grid.violation_mwh]
    modelled_mw = market.sharp.evaluate(answer.point.tariff, modelled.point).schedule.draw_mw
    return replace(market.sharp, offset_mw=np.max(overloading_mw, axis=0) - modelled_mw)
