"""Best responses on true profit, and the regret that a search over the whole price box finds (23)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.demand import Response
from pp_cpts.market.effort import SCANNED_PAIRS, Solves
from pp_cpts.market.operators.deviations import Deviations
from pp_cpts.market.operators.game import SHARP, Game
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.tangent import BorrowedTangent, Tangent

_SCAN_GAP, _EXACT_GAP = 1e-4, 1e-11
_GROWING, _NEGLIGIBLE = 0.15, 1e-4  # a search goes on while a round adds this much to a gain of this much of profit
_SAME_OPTIMUM = 0.03  # of the price span


@dataclass(frozen=True)
class Regret:
    """What each player earns, and the most that it was found to gain by other prices."""

    profit: Floats
    gain: Floats
    deviations: list[Response]

    @property
    def share(self) -> Floats:
        return self.gain / stakes(self.profit)


def stakes(profit: Floats) -> Floats:
    """The profit that regret is measured against. An idle player gets 1% of the mean."""
    return np.maximum(np.abs(profit), max(0.01 * np.abs(profit).mean(), 1e-9))


class Responder:
    """Finds best responses near one response: local optima on a surrogate, and their values on the true model."""

    def __init__(self, game: Game, tariff: Floats, response: Response, seed: int) -> None:
        self._game, self._tariff, self._response = game, tariff, response
        self._generators = [np.random.default_rng([seed, player]) for player in range(len(game.players))]

    @cached_property
    def _tangent(self) -> Tangent:
        surrogate = self._game.surrogate(self._response, SHARP, SCANNED_PAIRS)
        return Tangent(surrogate, self._tariff, surrogate.respond(self._response.price, near=self._response))

    def best(self, player: int, response: Response, solves: Solves) -> Deviations:
        """It works on its own copy of the traffic, so that several players can search at once."""
        game, own, generator = self._game.fork(), self._game.owned[player], self._generators[player]
        search = Deviations(game, self._tariff, own, response)
        if player not in game.movers(self._tariff):
            return search
        tangent, cost = self._tangent, self._along_limits(game, search, own, response.price)
        if solves.surrogate_scan:
            # A site's cost is convex in its load, so at a constant marginal cost no optimum seems lower than it is.
            plain = replace(tangent.game, sites=Sites(*own.shape))
            scan = Deviations(
                plain, cost, own, plain.respond(search.best.price, _SCAN_GAP, tangent.response), _SCAN_GAP
            )
            scan.allowed(solves.surrogate_scan).scan(tangent, generator)
            if np.abs(scan.best_price - search.best_price).max() > _SAME_OPTIMUM * game.price_span:
                search.earn(scan.best_price)
                self._along_limits(game, search, own, scan.best.price)
        search.allowed(solves.true_scan).scan(tangent, generator)
        search.allowed(solves.ascent).ascend(search.best_price, tangent, 1e-8, 1 + solves.ascent)
        for _ in range(solves.perturbation_rounds):
            before = search.best_profit
            search.allowed(solves.perturbation).perturb(tangent, generator, solves.perturbation)
            if (
                search.gain <= _NEGLIGIBLE * abs(search.start_profit)
                or search.best_profit - before <= _GROWING * search.gain
            ):
                break
        if solves.polishing and search.gain > 0:  # the best of many solves to the usual gap is partly their rounding
            exact = Deviations(game, self._tariff, own, game.respond(response.price, _EXACT_GAP, response), _EXACT_GAP)
            exact.allowed(solves.polishing).ascend(search.best_price, tangent, 1e-8, solves.polishing)
            return exact
        return search

    def _along_limits(self, game: Game, search: Deviations, own: Bools, price: Floats) -> Floats:
        """Newton's method follows the ridges of limits and peaks, on which an ascent is slow. Returns the cost."""
        if not game.sites.is_equipped[own[0]].any():
            return self._tariff
        tariff, surrogate, truth = self._tariff, self._tangent.game.alone(own, price), game.alone(own, price)
        start = surrogate.respond(price, near=self._tangent.response)
        guess, _, found = price_equilibrium(Tangent(surrogate, tariff, start), tariff, 1e-3)
        is_near = np.abs(guess.price - price).max() < _SAME_OPTIMUM * game.price_span
        start = truth.respond(price if is_near else guess.price, near=search.best)
        tangent = BorrowedTangent(truth, tariff, guess, found.cost).moved(tariff, start, found.cost)
        best, _, found = price_equilibrium(tangent, tariff, 1e-6)
        search.earn(best.price[:, own[0]])
        return found.cost


def measure_regret(game: Game, tariff: Floats, response: Response, solves: Solves, seed: int) -> Regret:
    responder, players = Responder(game, tariff, response, seed), range(len(game.players))
    searches = in_parallel(lambda player: responder.best(player, response, solves), players, game.is_worth_threads)
    gain = np.array([search.gain for search in searches])
    return Regret(game.profits(tariff, response), gain, [search.best for search in searches])
