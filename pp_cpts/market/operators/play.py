"""Best-response dynamics: the operators take turns, until nobody moves or play counts as cycling.

A pure Nash equilibrium need not exist. Where a small cut wins many drivers, operators undercut each other until one
does better by raising its price, and all begins again: an Edgeworth cycle.
"""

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
    """The response at which play came to rest, or those after each move of a cycle."""

    responses: list[Response]
    is_cycle: bool


def play(
    game: Game, tariff: Floats, response: Response, regret: Regret | None, tolerance: float, effort: Effort, seed: int
) -> Play:
    """Let the players answer each other in turn, starting at `response`.

    If a search has found a `regret` there, its largest gain is the first move. `tolerance` is the gain, as a share of
    profit, that a player forgoes.
    """
    n_players = len(game.players)
    responder = Responder(game, tariff, response, seed)
    without_scans = replace(effort.in_play, surrogate_scan=0, true_scan=0)
    moves: list[Response] = []
    gain_shares: list[float] = []  # by turn
    first_turn = 0
    n_content = 0  # the players in a row whose prices are a best response
    if regret is not None:
        first_mover = int(regret.share.argmax())
        response = regret.deviations[first_mover]
        moves = [response]
        gain_shares = [regret.share.max()] * n_players
        first_turn = first_mover + 1
        n_content = 1

    n_turns = effort.rounds * n_players - len(moves)
    for turn in range(first_turn, first_turn + n_turns):
        player = turn % n_players
        is_calm = n_players > 1 and len(gain_shares) >= n_players and max(gain_shares[-n_players:]) < _LARGE_GAIN
        search = responder.best_response(player, response, without_scans if is_calm else effort.in_play)
        gain_share = search.gain / stakes(game.profits(tariff, response))[player]
        gain_shares.append(gain_share)
        if gain_share > tolerance * (_WORTH_A_MOVE if moves else 1):
            response = search.best
            moves.append(response)
            n_content = 0
        n_content += 1
        if n_content >= n_players:
            return Play([response], is_cycle=False)

    # Until everybody has moved once, the prices still show the start. At least two moves stay, to give a range.
    n_opening_moves = min(n_players - 1, max(len(moves) - 2, 0))
    return Play(moves[n_opening_moves:], is_cycle=True)
