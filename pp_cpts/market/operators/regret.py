"""Best responses, and the regret that they reveal: the test (23) of a Nash equilibrium.

A player's regret is the most that it can gain by changing its own prices while its rivals keep theirs. Profit has many
local optima, so the search covers the whole box of prices. It still proves only a lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.demand import Response
from pp_cpts.market.effort import SCANNED_PAIRS, Solves
from pp_cpts.market.operators.deviations import FINE_ASCENT, Deviations
from pp_cpts.market.operators.game import SHARP, Game
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.tangent import BorrowedTangent, Tangent

# Gaps of the traffic.
_SCAN_GAP = 1e-4
_POLISHING_GAP = 1e-11
# Tolerances of Newton's method, and the distance within which two optima are one, as shares of the price span.
_SURROGATE_TOLERANCE = 1e-3
_TRUE_TOLERANCE = 1e-6
_SAME_OPTIMUM = 0.03
# Perturbations go on while the gain matters and still grows.
_NEGLIGIBLE_GAIN = 1e-4  # of the profit
_STILL_GROWING = 0.15  # of the gain, in one round
_IDLE_STAKE = 0.01  # of the players' mean profit


@dataclass(frozen=True)
class Regret:
    """What each player earns, the most that it was found to gain by other prices, and the response to those."""

    profit: Floats
    gain: Floats
    deviations: list[Response]

    @property
    def share(self) -> Floats:
        """Each player's gain as a share of its stake."""
        return self.gain / stakes(self.profit)


def stakes(profit: Floats) -> Floats:
    """Return the profit that each player's regret is measured against. An idle player gets 1% of the mean."""
    return np.maximum(np.abs(profit), max(_IDLE_STAKE * np.abs(profit).mean(), 1e-9))


def measure_regret(game: Game, tariff: Floats, response: Response, solves: Solves, seed: int) -> Regret:
    """Search for each player's best response to the prices of `response`."""
    responder = Responder(game, tariff, response, seed)
    players = range(len(game.players))
    searches = in_parallel(
        lambda player: responder.best_response(player, response, solves), players, game.is_worth_threads
    )
    gain = np.array([search.gain for search in searches])
    return Regret(game.profits(tariff, response), gain, [search.best for search in searches])


class Responder:
    """A finder of best responses near one response. A surrogate locates local optima, and the true model rates them."""

    def __init__(self, game: Game, tariff: Floats, response: Response, seed: int) -> None:
        self._game = game
        self._tariff = tariff
        self._response = response
        self._generators = [np.random.default_rng([seed, player]) for player in range(len(game.players))]

    @cached_property
    def _surrogate_tangent(self) -> Tangent:
        surrogate = self._game.surrogate(self._response, SHARP, SCANNED_PAIRS)
        return Tangent(surrogate, self._tariff, surrogate.respond(self._response.price, near=self._response))

    def best_response(self, player: int, response: Response, solves: Solves) -> Deviations:
        """Search for the player's best prices against its rivals' in `response`, and return the finished search."""
        game = self._game.fork()  # on its own copy of the traffic, several players can search at once
        owned = self._game.owned[player]
        generator = self._generators[player]
        search = Deviations(game, self._tariff, owned, response)
        if player not in game.movers(self._tariff):
            return search
        tangent = self._surrogate_tangent
        cost = self._follow_limits(game, search, owned, response.price)

        if solves.surrogate_scan:
            scan = self._scan_surrogate(search.best.price, owned, cost, solves.surrogate_scan, generator)
            if np.abs(scan.best_price - search.best_price).max() > _SAME_OPTIMUM * game.price_span:
                search.earn(scan.best_price)
                self._follow_limits(game, search, owned, scan.best.price)
        search.allow(solves.true_scan)
        search.scan(tangent, generator)
        search.allow(solves.ascent)
        search.ascend(search.best_price, tangent, FINE_ASCENT, most_solves=1 + solves.ascent)
        _perturb_while_it_pays(search, tangent, solves, generator)
        if not (solves.polishing and search.gain > 0):
            return search

        # The best of many solves to the usual gap owes part of its gain to their noise.
        exact_start = game.respond(response.price, _POLISHING_GAP, response)
        polished = Deviations(game, self._tariff, owned, exact_start, _POLISHING_GAP)
        polished.allow(solves.polishing)
        polished.ascend(search.best_price, tangent, FINE_ASCENT, most_solves=solves.polishing)
        return polished

    def _scan_surrogate(
        self, price: Floats, owned: Bools, cost: Floats, n_solves: int, generator: np.random.Generator
    ) -> Deviations:
        """Scan for other local optima on the surrogate, with a constant marginal `cost` in place of any equipment."""
        tangent = self._surrogate_tangent
        # A site's cost is convex in its load, so at a constant marginal cost no optimum seems lower than it is.
        plain_game = replace(tangent.game, sites=Sites(*owned.shape))
        start = plain_game.respond(price, _SCAN_GAP, tangent.response)
        scan = Deviations(plain_game, cost, owned, start, _SCAN_GAP)
        scan.allow(n_solves)
        scan.scan(tangent, generator)
        return scan

    def _follow_limits(self, game: Game, search: Deviations, owned: Bools, price: Floats) -> Floats:
        """Show the search the local optimum near `price` of a player with equipment, and return its marginal costs.

        Limits and peaks put ridges into the profit. Newton's method follows them, where an ascent would be slow.
        """
        tariff = self._tariff
        stations = owned[0]
        if not game.sites.is_equipped[stations].any():
            return tariff
        surrogate = self._surrogate_tangent.game.alone(owned, price)
        surrogate_start = surrogate.respond(price, near=self._surrogate_tangent.response)
        guess = price_equilibrium(Tangent(surrogate, tariff, surrogate_start), tariff, _SURROGATE_TOLERANCE)

        truth = game.alone(owned, price)
        is_same_optimum = np.abs(guess.response.price - price).max() < _SAME_OPTIMUM * game.price_span
        true_start = truth.respond(price if is_same_optimum else guess.response.price, near=search.best)
        cost = guess.tangent.cost
        tangent = BorrowedTangent(truth, tariff, guess.response, cost).moved(tariff, true_start, cost)
        optimum = price_equilibrium(tangent, tariff, _TRUE_TOLERANCE)
        search.earn(optimum.response.price[:, stations])
        return optimum.tangent.cost


def _perturb_while_it_pays(
    search: Deviations, tangent: Tangent, solves: Solves, generator: np.random.Generator
) -> None:
    for _ in range(solves.perturbation_rounds):
        profit_before = search.best_profit
        search.allow(solves.perturbation)
        search.perturb(tangent, generator, solves.perturbation)
        is_negligible = search.gain <= _NEGLIGIBLE_GAIN * abs(search.start_profit)
        has_stalled = search.best_profit - profit_before <= _STILL_GROWING * search.gain
        if is_negligible or has_stalled:
            break
