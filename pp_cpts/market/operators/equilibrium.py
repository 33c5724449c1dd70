"""The operators' equilibrium at one tariff, checked against deviations of any size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.reaction import Tangent, settle
from pp_cpts.market.operators.regret import Deviations, Regret, search_regret

SETTLED = 1e-7  # of the price span
_ROUNDS_WITHOUT_PROGRESS = 4


def first_guess(game: Game, tariff: Floats) -> Floats:
    return (np.clip(tariff, game.low, game.high) + game.high) / 2


def best_response_round(game: Game, tariff: Floats, response: Response, first: int = 0) -> Response:
    """Each player in turn climbs to its best prices nearby."""
    players, tangent = list(game.players.values()), Tangent(game, tariff, response)
    for own in players[first:] + players[:first]:
        search = Deviations(game, tariff, own, response, tangent=tangent)
        search.climb(response.price[own], 1e-8, 15)
        response = search.best
    return response


def checked_points(
    game: Game, tariff: Floats, response: Response, target_share: float, effort: float, seed: int, most_rounds: int = 15
) -> Iterator[Regret]:
    """Ever better candidates for the equilibrium, until one meets the target or play cycles.

    The next candidate comes, in turn, from best responses to the largest deviation found, from Newton's
    method, and from going part of the way towards all deviations, which finds the middle of a cycle.
    """
    least: Regret | None = None
    without_progress = 0
    for number in range(most_rounds):
        least_share = np.inf if least is None else least.share().max()
        regret = search_regret(game, tariff, response, effort, seed, least_share)
        without_progress = 0 if regret.share().max() < 0.7 * least_share else without_progress + 1
        if least is None or regret.share().max() < least_share:
            yield (least := regret)
        if least.share().max() <= target_share or without_progress >= _ROUNDS_WITHOUT_PROGRESS:
            return
        if number % 3 == 2:
            moves = sum(deviation.price - least.response.price for deviation in least.deviations)
            price = least.response.price + moves / (1 + without_progress)
        else:
            mover = int(np.argmax(regret.share()))
            response = best_response_round(game, tariff, regret.deviations[mover], (mover + 1) % len(game.players))
            price = response.price
            if number % 3 == 1:
                price = settle(game, tariff, Tangent(game, tariff, response), SETTLED).price
        response = game.respond(np.clip(price, game.low, game.high), near=response)
