"""Operators take turns with best responses, until nobody moves or play counts as cycling."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from pp_cpts.core.checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.effort import Effort
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.regret import Regret, Responder, stakes

_WORTH_A_MOVE = 0.1  # of the tolerated regret, once somebody has moved
_LARGE_GAIN = 0.01  # of profit; while moves gain less, no player scans beyond its local optimum


class Play(NamedTuple):
    """Where play came to rest, or the prices after each move once it had left its start behind."""

    responses: list[Response]
    is_cycle: bool


def play(
    game: Game, tariff: Floats, response: Response, regret: Regret | None, tolerance: float, effort: Effort, seed: int
) -> Play:
    """If a search has found a regret at the start, its largest gain is the first move."""
    responder, n_players = Responder(game, tariff, response, seed), len(game.players)
    moves: list[Response] = []
    shares: list[float] = []
    first = content = 0  # the latter counts the players in a row whose prices are a best response
    if regret is not None:
        first, content = int(regret.share.argmax()) + 1, 1
        moves, shares = [response := regret.deviations[first - 1]], [regret.share.max()] * n_players
    for turn in range(first, first + effort.rounds * n_players - len(moves)):
        player, is_calm = turn % n_players, len(shares) >= n_players > 1 and max(shares[-n_players:]) < _LARGE_GAIN
        search = responder.best(
            player, response, replace(effort.in_play, surrogate_scan=0, true_scan=0) if is_calm else effort.in_play
        )
        shares.append(search.gain / stakes(game.profits(tariff, response))[player])
        if shares[-1] > tolerance * (_WORTH_A_MOVE if moves else 1):
            moves.append(response := search.best)
            content = 0
        if (content := content + 1) >= n_players:
            return Play([response], False)
    return Play(moves[min(n_players - 1, max(len(moves) - 2, 0)) :], True)
