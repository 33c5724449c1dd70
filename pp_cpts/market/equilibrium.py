"""The operators' equilibrium at one tariff, checked against deviations of any size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.game import Game
from pp_cpts.market.reaction import Tangent, settle
from pp_cpts.market.regret import Deviations, Regret, search_regret

SETTLED = 1e-7  # of the price span
_MOST_ROUNDS = 10
_ROUNDS_WITHOUT_PROGRESS = 3


def first_guess(game: Game, tariff: Floats) -> Floats:
    return (np.clip(tariff, game.low, game.high) + game.high) / 2


def best_response_round(game: Game, tariff: Floats, response: Response, first: int = 0) -> Response:
    """Each player in turn climbs to its best prices nearby."""
    players = list(game.players.values())
    for own in players[first:] + players[:first]:
        search = Deviations(game, tariff, own, response)
        search.climb(response.price[own], 1e-9, int(np.clip(200 / game.demand.work_per_solve, 10, 40)))
        response = search.best
    return response


def checked_points(
    game: Game, tariff: Floats, response: Response, target_share: float, effort: float, seed: int
) -> Iterator[Regret]:
    """Candidates for the equilibrium with their regret, until one meets the target or play cycles.

    Between checks, the player with most to gain deviates and the others answer. In turn, that point
    itself is checked, and the point at which Newton's method settles from it.
    """
    least, without_progress = np.inf, 0
    patience = _ROUNDS_WITHOUT_PROGRESS if game.demand.work_per_solve < 3 else 1
    checked: list[Response] = []
    for number in range(_MOST_ROUNDS):
        regret = search_regret(game, tariff, response, effort, seed)
        yield regret
        checked.append(response)
        worst = regret.share().max()
        without_progress = 0 if worst < 0.5 * least else without_progress + 1
        least = min(least, worst)
        if worst <= target_share or without_progress >= patience:
            return
        mover = int(np.argmax(regret.share()))
        response = best_response_round(game, tariff, regret.deviations[mover], (mover + 1) % len(game.players))
        if number % 2 == 0 and len(game.players) > 1:
            settled = settle(game, tariff, Tangent(game, tariff, response), SETTLED)
            is_new = all(np.abs(settled.price - old.price).max() > 1e-3 * game.price_span for old in checked)
            response = settled if is_new else best_response_round(game, tariff, response)
        response = game.respond(response.price, near=response)
