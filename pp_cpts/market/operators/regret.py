"""Best responses on true profit, and the regret that a search over the whole price box finds (23)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_cpts._checks import Bools, Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.effort import SCOUTED_PAIRS, Looks
from pp_cpts.market.operators.deviations import Deviations
from pp_cpts.market.operators.game import SHARP, Game
from pp_cpts.market.operators.newton import settle
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.traffic.threads import in_parallel

_SCOUTING_GAP, _EXACT_GAP = 1e-4, 1e-12
_GROWING, _NEGLIGIBLE = 0.15, 1e-4  # a search goes on while a round adds this much to a gain of this much of profit
_SAME_HILL = 0.03  # of the price span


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
    """Finds best responses near one response: hills on a stand-in, and their true heights on the true model."""

    def __init__(self, game: Game, tariff: Floats, response: Response, seed: int) -> None:
        self._game, self._tariff = game, tariff
        self._generators = [np.random.default_rng([seed, player]) for player in range(len(game.players))]
        self._stand_in = game.smoothed(response, SHARP, SCOUTED_PAIRS)
        self._tangent = Tangent(self._stand_in, tariff, self._stand_in.respond(response.price, near=response))

    def best(self, player: int, response: Response, looks: Looks) -> Deviations:
        """It works on its own copy of the traffic, so that several players can search at once."""
        game, own, tangent = self._game.fork(), self._game.owned[player], self._tangent
        generator, search = self._generators[player], Deviations(game, self._tariff, own, response)
        is_equipped = game.sites is not None and game.sites.is_present[own[0]].any()
        cost = self._follow(game, search, own, response.price) if is_equipped else self._tariff
        if looks.scouting:
            # A site's cost is convex in its load, so at a constant marginal cost no hill looks lower than it is.
            modelled = self._stand_in.respond(search.best.price, _SCOUTING_GAP, tangent.response)
            scout = Deviations(replace(self._stand_in, sites=None), cost, own, modelled, _SCOUTING_GAP)
            scout.allowed(looks.scouting).look_around(tangent, generator)
            if np.abs(scout.best_price - search.best_price).max() > _SAME_HILL * game.price_span:
                search.earn(scout.best_price)
                if is_equipped:
                    self._follow(game, search, own, scout.best.price)
        search.allowed(looks.wide).look_around(tangent, generator)
        search.allowed(looks.climbing).climb(search.best_price, tangent, 1e-8, 1 + looks.climbing)
        for _ in range(looks.creeps):
            before = search.best_profit
            search.allowed(looks.creeping).creep(tangent, generator, looks.creeping)
            gain, least = search.best_profit - search.start_profit, _NEGLIGIBLE * abs(search.start_profit)
            if gain <= least or search.best_profit - before <= _GROWING * gain:
                break
        if looks.finishing and search.best_profit > search.start_profit:
            # The best of many solves to the usual gap is partly their rounding.
            exact = Deviations(game, self._tariff, own, game.respond(response.price, _EXACT_GAP, response), _EXACT_GAP)
            exact.n_solves = search.n_solves + 1
            exact.allowed(looks.finishing).climb(search.best_price, tangent, 1e-8, looks.finishing)
            return exact
        return search

    def _follow(self, game: Game, search: Deviations, own: Bools, price: Floats) -> Floats:
        """Newton's method follows the ridges of limits and peaks, on which climbing is slow. Returns the cost."""
        tariff, stand_in, truth = self._tariff, self._stand_in.alone(own, price), game.alone(own, price)
        start = stand_in.respond(price, near=self._tangent.response)
        guess, _, cost = settle(stand_in, tariff, Tangent(stand_in, tariff, start), 1e-3)
        before = game.demand.n_solves
        start = truth.respond(
            price if np.abs(guess.price - price).max() < _SAME_HILL * game.price_span else guess.price, near=search.best
        )
        found, _, cost = settle(truth, tariff, Tangent(truth, tariff, guess, cost), 1e-6, start)
        search.n_solves += game.demand.n_solves - before
        search.earn(found.price[:, own[0]])
        return cost


def measure_regret(game: Game, tariff: Floats, response: Response, looks: Looks, seed: int) -> Regret:
    if game.is_regulated:
        return Regret(game.profits(tariff, response), np.zeros(len(game.players)), [response] * len(game.players))
    responder, players = Responder(game, tariff, response, seed), range(len(game.players))
    searches = in_parallel(lambda player: responder.best(player, response, looks), players, game.is_worth_threads)
    game.demand.n_solves += sum(search.n_solves for search in searches)
    gain = np.array([search.best_profit - search.start_profit for search in searches])
    return Regret(game.profits(tariff, response), gain, [search.best for search in searches])
