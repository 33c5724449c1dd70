"""Best responses on true profit, and the regret that a search over the whole price box finds (23)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_cpts._checks import Bools, Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.ascent import ascend
from pp_cpts.market.operators.game import SMALL_WORK, TIGHT_GAP, Game
from pp_cpts.market.operators.reaction import Tangent

_SOLVES = 1000  # per player on a tiny model; fewer on a large one
_LEAST_SOLVES = 40
_SCAN_LEVELS = 6


@dataclass(frozen=True)
class Regret:
    """What each player earns, and the most that it was found to gain by other prices."""

    response: Response
    profit: Floats
    gain: Floats
    deviations: list[Response]

    def share(self) -> Floats:
        return self.gain / self.stake

    @property
    def stake(self) -> Floats:
        """The profit that regret is measured against. An idle player gets 1% of the mean."""
        return np.maximum(np.abs(self.profit), max(0.01 * np.abs(self.profit).mean(), 1e-9))


class _Exhausted(Exception):
    """The search has used its solves, or found enough."""


class Deviations:
    """One player's search for better prices while its rivals keep theirs."""

    def __init__(
        self,
        game: Game,
        tariff: Floats,
        own: Bools,
        start: Response,
        n_solves: float = np.inf,
        enough_gain: float = np.inf,
        tangent: Tangent | None = None,
    ) -> None:
        """`explore` stops once it has used `n_solves`, or found `enough_gain`."""
        self._game, self._tariff, self._own, self._start = game, tariff, own, start
        self.low, self.high = game.low[own], game.high[own]
        self.best, self.best_profit = start, self._profit(start)
        self.solves_left = n_solves
        self._last, self._tangent, self._enough = start, tangent, self.best_profit + enough_gain
        self._gap = TIGHT_GAP if game.demand.work_per_solve < SMALL_WORK else 1e-7

    def _profit(self, response: Response) -> float:
        return self._game.profit(self._own, self._tariff, response.price, response.load_mw)

    def earn(self, own_price: Floats) -> float:
        """The true profit at these prices. The best ever seen is kept."""
        price = self._start.price.copy()
        price[self._own] = np.clip(own_price, self.low, self.high)
        near = min((self._last, self.best), key=lambda known: np.abs(known.price - price).sum())
        if np.array_equal(near.price, price):
            self._last = near
        elif self.solves_left <= 0 or self.best_profit > self._enough:
            raise _Exhausted
        else:
            self._last = self._game.respond(price, self._gap, near)
            self.solves_left -= 1
        profit = self._profit(self._last)
        if profit > self.best_profit:
            self.best, self.best_profit = self._last, profit
        return profit

    def climb(self, own_price: Floats, tolerance: float = 1e-9, most_solves: int = 40) -> None:
        """Climb the nearest hill with adjoint gradients, to within a share `tolerance` of the revenue."""
        game, own = self._game, self._own

        def evaluate(price: Floats) -> tuple[float, Floats]:
            return self.earn(price), game.profit_gradient(own, self._tariff, self._last)[own]

        self._tangent = self._tangent or Tangent(game, self._tariff, self._start)
        curvature = -game.period_h * self._tangent.jacobian[np.ix_(own.ravel(), own.ravel())]
        revenue = game.period_h * max(self._start.load_mw.mean() * self.high.sum(), 1e-6)
        if (self.high > self.low).any():
            ascend(evaluate, own_price, self.low, self.high, curvature, tolerance * revenue, most_solves)

    def explore(self, generator: np.random.Generator) -> None:
        """Climb from here, then look for other hills until the solves are used up."""
        try:
            self.climb(self.best.price[self._own], most_solves=int(min(40, self.solves_left / 2)))
            self._climb_elsewhere([self.high, (self.low + self.high) / 2])
            self._scan(generator)
            self._climb_elsewhere([self.low])
            self._climb_elsewhere([generator.uniform(self.low, self.high) for _ in range(self._n_random_starts())])
            self._creep(generator)
        except _Exhausted:
            pass

    def _n_random_starts(self) -> int:
        return int(np.clip(self.solves_left // 60, 1, 50))

    def _climb_elsewhere(self, starts: list[Floats]) -> None:
        before = self.best
        for start in starts:
            self.climb(start, 1e-6, 15)
        if self.best is not before:
            self.climb(self.best.price[self._own])

    def _scan(self, generator: np.random.Generator) -> None:
        """Try each period's prices together, and each price alone, across its range.

        Gradients cannot see an idle station that a lower price would fill, or a rival to undercut.
        """
        period = np.nonzero(self._own)[0]
        lines = [period == value for value in np.unique(period)]
        if len(lines) < len(period):
            lines += list(np.eye(len(period), dtype=bool)[generator.permutation(len(period))])
        reserve, other_hills = self.solves_left / 3, []
        for line in lines:
            if self.solves_left <= reserve:
                break
            here, profit_here = self.best.price[self._own], self.best_profit
            span = (self.high - self.low)[line]
            position = np.mean((here - self.low)[line]) / max(span.mean(), 1e-12)
            levels = np.append(np.linspace(0, 1, _SCAN_LEVELS), np.clip(position + np.array([-0.08, 0.08]), 0, 1))
            shifts = np.unique(np.append(levels, position)) - position
            trials = [np.clip(here + line * shift * (self.high - self.low), self.low, self.high) for shift in shifts]
            profits = np.array([self.earn(trial) if shift else profit_here for trial, shift in zip(trials, shifts)])
            padded = np.pad(profits, 1, constant_values=-np.inf)
            is_peak = (profits > padded[:-2]) & (profits >= padded[2:]) & (shifts != 0)
            other_hills += [(profits[peak], trials[peak]) for peak in np.flatnonzero(is_peak)]
        other_hills.sort(key=lambda hill: -hill[0])
        self._climb_elsewhere([trial for _, trial in other_hills[:4]])

    def _creep(self, generator: np.random.Generator) -> None:
        """Restart just beside the best point, since kinks also make small hills."""
        for distance in (0.03, 0.01, 0.003):
            noise = distance * (self.high - self.low) * generator.standard_normal(len(self.low))
            self.climb(np.clip(self.best.price[self._own] + noise, self.low, self.high), 1e-7, 15)


def search_regret(
    game: Game, tariff: Floats, response: Response, effort: float, seed: int, give_up_share: float = np.inf
) -> Regret:
    """The search ends early, and so understates regret, once a player gains `give_up_share` of its profit."""
    n_solves = max(effort * _SOLVES / np.sqrt(game.demand.work_per_solve), _LEAST_SOLVES)
    n_players, tangent = len(game.players), Tangent(game, tariff, response)
    regret = Regret(response, game.profits(tariff, response), np.zeros(n_players), [response] * n_players)
    for number, own in enumerate(game.players.values()):
        search = Deviations(game, tariff, own, response, n_solves, give_up_share * regret.stake[number], tangent)
        search.explore(np.random.default_rng([seed, number]))
        regret.gain[number], regret.deviations[number] = (search.best_profit - regret.profit[number], search.best)
        if regret.share()[number] > give_up_share:
            break
    return regret
