"""One player's search for better prices while its rivals keep theirs."""

from __future__ import annotations

import contextlib
import itertools

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.ascent import bundle_ascent
from pp_cpts.market.operators.game import GAP, Game
from pp_cpts.market.operators.tangent import Tangent

_MOVES = (-0.7, -0.4, -0.2, -0.08, 0.0, 0.08, 0.2, 0.4, 0.6, 1.0)  # of a price's range
_BASIN_WIDTH = (
    0.3  # of that range; the first optimum's curvature may be far off, and a longer step would land back on it
)
_PERTURBATIONS = (0.005, 0.2)
_COUPLED = 0.3  # of a load's own-period elasticities; with more in other periods, neighbours are scanned apart


class _Exhausted(Exception):
    """The search has used its solves."""


class Deviations:
    """Own prices are period x own station. The best response ever seen is kept."""

    def __init__(self, game: Game, tariff: Floats, own: Bools, start: Response, gap: float = GAP) -> None:
        self._game, self._tariff, self._own, self._start = game, tariff, own, start
        self._stations = own[0]
        self.low, self.high = game.low[:, self._stations], game.high[:, self._stations]
        self.best = self._last = start
        self.start_profit = self.best_profit = float(self._by_period(start).sum())
        self.solves_left: float = np.inf
        self._gap = gap

    def allowed(self, n_solves: int) -> Deviations:
        """The same search, with so many solves from here on."""
        self.solves_left = n_solves
        return self

    @property
    def gain(self) -> float:
        return self.best_profit - self.start_profit

    @property
    def best_price(self) -> Floats:
        return self.best.price[:, self._stations]

    def _by_period(self, response: Response) -> Floats:
        return self._game.earnings(self._tariff, response)[:, self._stations].sum(axis=1)

    def earn(self, own_price: Floats) -> Floats:
        """The profit at these prices, by period."""
        price = self._start.price.copy()
        price[:, self._stations] = np.clip(own_price.reshape(self.low.shape), self.low, self.high)
        near = min((self._last, self.best), key=lambda known: np.abs(known.price - price).sum())
        if np.array_equal(near.price, price):
            self._last = near
        elif self.solves_left <= 0:
            raise _Exhausted
        else:
            self._last = self._game.respond(price, self._gap, near)
            self.solves_left -= 1
        profit = self._by_period(self._last)
        if profit.sum() > self.best_profit:
            self.best, self.best_profit = self._last, float(profit.sum())
        return profit

    def ascend(self, own_price: Floats, tangent: Tangent, tolerance: float, most_solves: int, reach: float = 1) -> None:
        """To the nearest local optimum by adjoint gradients, to within a share `tolerance` of the revenue."""
        game, own, width = self._game, self._own, reach * (self.high - self.low)

        def evaluate(price: Floats) -> tuple[float, Floats]:
            profit, cost = float(self.earn(price).sum()), game.schedule(self._tariff, self._last).marginal_per_mwh
            return profit, game.profit_gradient(own, cost, self._last)[own]

        masks = (own[window].ravel() for window in tangent.game.sites.windows)
        curvature = [-game.period_h * block[np.ix_(mask, mask)] for block, mask in zip(tangent.jacobian, masks)]
        revenue = game.period_h * max(self._start.load_mw.mean() * self.high.sum(), 1e-6)
        if (self.high > self.low).any():
            with contextlib.suppress(_Exhausted):
                bundle_ascent(
                    evaluate,
                    own_price.ravel(),
                    np.maximum(self.low, own_price - width).ravel(),
                    np.minimum(self.high, own_price + width).ravel(),
                    curvature,
                    tolerance * revenue,
                    most_solves,
                )

    def scan(self, tangent: Tangent, generator: np.random.Generator) -> None:
        """Search for optima that gradients cannot see: an idle station to fill, or a rival to undercut."""
        n_stations, stride = self.low.shape[1], _stride(tangent)
        alone = list(np.eye(n_stations)[generator.permutation(n_stations)]) if n_stations > 1 else []
        phases = dict.fromkeys([(0, 1), *((first, stride) for first in range(stride))])
        with contextlib.suppress(_Exhausted):
            for phase, direction in itertools.product(phases, [np.ones(n_stations), *alone]):
                before = self.best_price
                if (other := self._line_scan(direction, *phase)) is not None:
                    self.ascend(other, tangent, 1e-5, 7, _BASIN_WIDTH)
                if not np.array_equal(self.best_price, before):
                    self.ascend(self.best_price, tangent, 1e-5, 5)

    def perturb(self, tangent: Tangent, generator: np.random.Generator, n_solves: int) -> None:
        """Search for the small local optima that kinks make: perturb the prices, and ascend from the best found."""
        with contextlib.suppress(_Exhausted):
            self._random_moves(generator, 2 * n_solves // 3, _stride(tangent))
        self.ascend(self.best_price, tangent, 1e-8, n_solves // 3)

    def _moved(self, first: int, stride: int) -> tuple[Bools, Ints]:
        """Every so many periods, and for each period the nearest of them.

        Periods barely touch, so one solve tries a move in each of these, and each can keep its own best.
        """
        periods = np.arange(len(self.low))
        is_moved = periods % stride == first
        return is_moved[:, None], np.abs(periods[:, None] - periods[is_moved]).argmin(axis=1)

    def _line_scan(self, direction: Floats, first: int, stride: int) -> Floats | None:
        """Returns the prices near the other local optima that it crossed, if there are any."""
        (is_moved, nearest), periods = self._moved(first, stride), np.arange(len(self.low))
        step, own_profit = is_moved * direction * (self.high - self.low), self._by_period(self.best)
        trials = np.array([np.clip(self.best_price + move * step, self.low, self.high) for move in _MOVES])
        profits = np.array(
            [np.bincount(nearest, self.earn(trial) if move else own_profit) for trial, move in zip(trials, _MOVES)]
        )
        best = profits.argmax(axis=0)
        self.earn(trials[best[nearest], periods])

        # A second peak beyond a valley may rise higher once the other prices follow.
        middle, slack = _MOVES.index(0.0), 1e-3 * np.abs(profits).max(axis=0)
        valley = np.vstack([np.minimum.accumulate(profits[middle::-1])[:0:-1], np.minimum.accumulate(profits[middle:])])
        beyond = np.where(profits > valley + slack, profits, -np.inf)
        beyond[best, np.arange(len(best))] = -np.inf
        if not np.isfinite(beyond).any():
            return None
        return trials[np.where(np.isfinite(beyond).any(axis=0), beyond.argmax(axis=0), best)[nearest], periods]

    def _random_moves(self, generator: np.random.Generator, n_solves: int, stride: int) -> None:
        """Random moves of one price, of some or of all, at random scales. A move that paid is repeated."""
        (n_periods, n_stations), price, profit = self.low.shape, self.best_price, self._by_period(self.best)
        step, paid = np.zeros(price.shape), np.zeros((n_periods, 1), dtype=bool)
        for number in range(n_solves - 1):
            is_moved, nearest = self._moved(number % stride, stride)
            kind, sign = generator.random((n_periods, 1)), generator.choice([-1.0, 1.0], (n_periods, 1))
            one = np.eye(n_stations)[generator.integers(n_stations, size=n_periods)]
            some, scattered = generator.random(price.shape) < 0.5, generator.standard_normal(price.shape) / 4
            scale = np.exp(generator.uniform(np.log(_PERTURBATIONS[0]), np.log(_PERTURBATIONS[1]), (n_periods, 1))) * (
                self.high - self.low
            )
            fresh = sign * scale * np.where(kind < 0.5, one, np.where(kind < 0.75, some, scattered))
            step = np.where(paid | ~is_moved, step, fresh)
            trial = np.clip(price + is_moved * step, self.low, self.high)
            trial_profit = self.earn(trial)
            is_better = (np.bincount(nearest, trial_profit - profit) > 0)[nearest]
            price, profit = np.where(is_better[:, None], trial, price), np.where(is_better, trial_profit, profit)
            paid = np.where(is_moved, is_better[:, None], paid)
        self.earn(price)


def _stride(tangent: Tangent) -> int:
    game, within, total = tangent.game, 0.0, 0.0
    for window, elasticity in zip(game.sites.windows, tangent.elasticity):
        n_periods, n_stations = window.stop - window.start, len(game.owner)
        by_periods = np.abs(elasticity).reshape(n_periods, n_stations, n_periods, n_stations).sum(axis=(1, 3))
        within, total = within + by_periods.trace(), total + by_periods.sum()
    return min(3 if total - within > _COUPLED * within else 1, len(game.low))
