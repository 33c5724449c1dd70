"""One player's search for better prices while its rivals keep theirs.

It has three tools. `ascend` climbs to the nearest local optimum. `scan` crosses each price's whole range, for optima
far away. `perturb` tries random moves, for the small optima that kinks make.

Periods barely touch each other. So one solve of the traffic tries a move in many periods at once, and each period keeps
the move that was best for it. Where drivers shift much between periods, only every third one moves at a time, and
is credited with its neighbours' profit too.
"""

from __future__ import annotations

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.ascent import bundle_ascent
from pp_cpts.market.operators.game import GAP, Game
from pp_cpts.market.operators.tangent import Tangent

# The gains at which an ascent stops, as shares of the player's revenue.
FINE_ASCENT = 1e-8
_ROUGH_ASCENT = 1e-5

_SCAN_MOVES = (-0.7, -0.4, -0.2, -0.08, 0.0, 0.08, 0.2, 0.4, 0.6, 1.0)  # of a price's range
_LEAST_VALLEY = 1e-3  # of the profit: a shallower dip between two peaks is noise
# Of a price's range. The first optimum's curvature may be far off at another, and a longer step would land back on it.
_BASIN_WIDTH = 0.3
_SOLVES_IN_OTHER_BASIN = 7
_SOLVES_AFTER_GAIN = 5

_PERTURBATION_RANGE = (0.005, 0.2)  # of a price's range; sizes are log-uniform within it
_MOVES_ONE_PRICE = 0.5  # the chance that a perturbation does so
_MOVES_SOME_PRICES = 0.25  # together; the remaining perturbations scatter all prices

_COUPLED = 0.3  # of a load's own-period elasticities; with more in other periods, neighbours are scanned apart
_COUPLED_STRIDE = 3


class _Exhausted(Exception):
    """The search has used its solves."""


class _Phase(NamedTuple):
    """The periods that move together in one solve."""

    is_moved: Bools  # period x 1
    credited: Ints  # by period: the nearest of the moved ones, by its position among them

    @classmethod
    def of(cls, n_periods: int, first: int, stride: int) -> _Phase:
        periods = np.arange(n_periods)
        is_moved = periods % stride == first
        return cls(is_moved[:, None], np.abs(periods[:, None] - periods[is_moved]).argmin(axis=1))


class Deviations:
    """A search that remembers the best response it has seen. The player's prices are period x its own stations."""

    def __init__(self, game: Game, tariff: Floats, owned: Bools, start: Response, gap: float = GAP) -> None:
        self._game = game
        self._tariff = tariff
        self._owned = owned
        self._stations = owned[0]
        self._gap = gap
        self._start = start
        self._last = start
        self._solves_left: float = np.inf
        self.low = game.low[:, self._stations]
        self.high = game.high[:, self._stations]
        self.start_profit = float(self._profit_by_period(start).sum())
        self.best = start
        self.best_profit = self.start_profit

    @property
    def gain(self) -> float:
        return self.best_profit - self.start_profit

    @property
    def best_price(self) -> Floats:
        return self.best.price[:, self._stations]

    def allow(self, n_solves: int) -> None:
        """Limit the solves of the traffic from here on. A tool that runs out of them stops where it is."""
        self._solves_left = n_solves

    def earn(self, own_price: Floats) -> Floats:
        """Return the player's profit by period at these prices, and remember them if they are the best so far."""
        price = self._start.price.copy()
        price[:, self._stations] = np.clip(own_price.reshape(self.low.shape), self.low, self.high)
        near = min((self._last, self.best), key=lambda known: np.abs(known.price - price).sum())
        if np.array_equal(near.price, price):
            self._last = near
        elif self._solves_left <= 0:
            raise _Exhausted
        else:
            self._last = self._game.respond(price, self._gap, near)
            self._solves_left -= 1
        profit = self._profit_by_period(self._last)
        if profit.sum() > self.best_profit:
            self.best = self._last
            self.best_profit = float(profit.sum())
        return profit

    def ascend(self, own_price: Floats, tangent: Tangent, tolerance: float, most_solves: int, reach: float = 1) -> None:
        """Climb from these prices to the nearest local optimum, to within a share `tolerance` of the revenue.

        The tangent lends its curvature. No price moves further than the share `reach` of its range.
        """
        if not (self.high > self.low).any():
            return
        game = self._game

        def profit_and_gradient(price: Floats) -> tuple[float, Floats]:
            profit = float(self.earn(price).sum())
            cost = game.schedule(self._tariff, self._last).marginal_per_mwh
            return profit, game.profit_gradient(self._owned, cost, self._last)[self._owned]

        owned_by_window = [self._owned[window].ravel() for window in tangent.game.sites.windows]
        curvature = [
            -game.period_h * jacobian[np.ix_(is_owned, is_owned)]
            for jacobian, is_owned in zip(tangent.jacobian, owned_by_window)
        ]
        revenue = game.period_h * max(self._start.load_mw.mean() * self.high.sum(), 1e-6)
        width = reach * (self.high - self.low)
        with contextlib.suppress(_Exhausted):
            bundle_ascent(
                profit_and_gradient,
                start=own_price.ravel(),
                low=np.maximum(self.low, own_price - width).ravel(),
                high=np.minimum(self.high, own_price + width).ravel(),
                blocks=curvature,
                least_gain=tolerance * revenue,
                most_evaluations=most_solves,
            )

    def scan(self, tangent: Tangent, generator: np.random.Generator) -> None:
        """Search for optima that gradients cannot see: an idle station to fill, or a rival to undercut.

        It moves all of the player's stations together and then each alone, at first in all periods at once.
        """
        n_periods, n_stations = self.low.shape
        directions = [np.ones(n_stations)]
        if n_stations > 1:
            directions += list(np.eye(n_stations)[generator.permutation(n_stations)])
        phases = [_Phase.of(n_periods, first=0, stride=1)]
        stride = _stride(tangent)
        if stride > 1:
            phases += [_Phase.of(n_periods, first, stride) for first in range(stride)]
        with contextlib.suppress(_Exhausted):
            for phase, direction in itertools.product(phases, directions):
                price_before = self.best_price
                other_peak = self._scan_line(direction, phase)
                if other_peak is not None:
                    self.ascend(other_peak, tangent, _ROUGH_ASCENT, _SOLVES_IN_OTHER_BASIN, reach=_BASIN_WIDTH)
                if not np.array_equal(self.best_price, price_before):
                    self.ascend(self.best_price, tangent, _ROUGH_ASCENT, _SOLVES_AFTER_GAIN)

    def perturb(self, tangent: Tangent, generator: np.random.Generator, n_solves: int) -> None:
        """Search for the small local optima that kinks make: perturb the prices, and ascend from the best found."""
        with contextlib.suppress(_Exhausted):
            self._walk_randomly(generator, n_solves=2 * n_solves // 3, stride=_stride(tangent))
        self.ascend(self.best_price, tangent, FINE_ASCENT, most_solves=n_solves // 3)

    def _profit_by_period(self, response: Response) -> Floats:
        return self._game.earnings(self._tariff, response)[:, self._stations].sum(axis=1)

    def _scan_line(self, direction: Floats, phase: _Phase) -> Floats | None:
        """Try moves of several sizes along a direction. Return the prices at any other peaks that they cross."""
        periods = np.arange(len(self.low))
        full_move = phase.is_moved * direction * (self.high - self.low)
        unmoved_profit = self._profit_by_period(self.best)
        trials = np.array([np.clip(self.best_price + move * full_move, self.low, self.high) for move in _SCAN_MOVES])
        by_period = [self.earn(trial) if move else unmoved_profit for trial, move in zip(trials, _SCAN_MOVES)]
        profits = np.array([np.bincount(phase.credited, profit) for profit in by_period], float)  # move x moved period
        best_move = profits.argmax(axis=0)
        self.earn(trials[best_move[phase.credited], periods])

        # A second peak beyond a valley may rise higher once the other prices follow.
        other_peaks = _beyond_valleys(profits)
        other_peaks[best_move, np.arange(len(best_move))] = -np.inf
        has_other_peak = np.isfinite(other_peaks).any(axis=0)
        if not has_other_peak.any():
            return None
        chosen_move = np.where(has_other_peak, other_peaks.argmax(axis=0), best_move)
        return trials[chosen_move[phase.credited], periods]

    def _walk_randomly(self, generator: np.random.Generator, n_solves: int, stride: int) -> None:
        """Try random steps, and keep each in the periods where it pays. There, the same step is tried again."""
        n_periods = len(self.low)
        price = self.best_price
        profit = self._profit_by_period(self.best)
        step = np.zeros(price.shape)
        has_paid = np.zeros((n_periods, 1), dtype=bool)
        for number in range(n_solves - 1):
            phase = _Phase.of(n_periods, number % stride, stride)
            step = np.where(has_paid | ~phase.is_moved, step, self._random_step(generator))
            trial = np.clip(price + phase.is_moved * step, self.low, self.high)
            trial_profit = self.earn(trial)
            is_better = (np.bincount(phase.credited, trial_profit - profit) > 0)[phase.credited]
            price = np.where(is_better[:, None], trial, price)
            profit = np.where(is_better, trial_profit, profit)
            has_paid = np.where(phase.is_moved, is_better[:, None], has_paid)
        self.earn(price)

    def _random_step(self, generator: np.random.Generator) -> Floats:
        """Draw for each period a move of one price, of some or of all, with a random sign and size."""
        n_periods, n_stations = self.low.shape
        kind = generator.random((n_periods, 1))
        sign = generator.choice([-1.0, 1.0], (n_periods, 1))
        one_price = np.eye(n_stations)[generator.integers(n_stations, size=n_periods)]
        some_prices = generator.random(self.low.shape) < 0.5
        all_scattered = generator.standard_normal(self.low.shape) / 4
        smallest, largest = _PERTURBATION_RANGE
        size = np.exp(generator.uniform(np.log(smallest), np.log(largest), (n_periods, 1))) * (self.high - self.low)
        several_prices = np.where(kind < _MOVES_ONE_PRICE + _MOVES_SOME_PRICES, some_prices, all_scattered)
        return sign * size * np.where(kind < _MOVES_ONE_PRICE, one_price, several_prices)


def _beyond_valleys(profits: Floats) -> Floats:
    """Keep the profits of the scan's moves that a valley separates from not moving, and set the others to -inf."""
    unmoved = _SCAN_MOVES.index(0.0)
    lowest_downwards = np.minimum.accumulate(profits[unmoved::-1])
    lowest_upwards = np.minimum.accumulate(profits[unmoved:])
    lowest_on_the_way = np.vstack([lowest_downwards[:0:-1], lowest_upwards])
    noise = _LEAST_VALLEY * np.abs(profits).max(axis=0)
    return np.where(profits > lowest_on_the_way + noise, profits, -np.inf)


def _stride(tangent: Tangent) -> int:
    """Return how far apart the periods that move in one solve must be, by how much load answers other periods."""
    game = tangent.game
    n_stations = len(game.owner)
    within_periods = 0.0
    total = 0.0
    for window, elasticity in zip(game.sites.windows, tangent.elasticity):
        n_periods = window.stop - window.start
        by_periods = np.abs(elasticity).reshape(n_periods, n_stations, n_periods, n_stations).sum(axis=(1, 3))
        within_periods += by_periods.trace()
        total += by_periods.sum()
    is_coupled = total - within_periods > _COUPLED * within_periods
    return min(_COUPLED_STRIDE if is_coupled else 1, len(game.low))
