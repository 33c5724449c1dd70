"""The operators' answers to one tariff after another, each warm-started from the last.

`Operators` serves any drivers. `HeldRoadOperators` is much quicker for smooth ones: charging trips are a small part of
the traffic, so it holds the road's costs fixed, and solves the road again only once the loads have moved far.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.checks import Floats
from pp_cpts.core.linear import TINY
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL, PriceEquilibrium, Stage, continuation, price_equilibrium
from pp_cpts.market.operators.small_steps import RecentAnswers, solved_for
from pp_cpts.market.operators.tangent import Tangent, profit_slopes

_ALL_PAIRS = 2**62  # of origins and destinations: a held road samples none
_ERROR_PER_RESPONSE = 3  # measured: the loads' error, per share that they have moved and per share of road response
_LARGEST_SMOOTH_RESIDUAL = 1e-4
_LEAST_REACH = 0.05  # of the highest load. A road that would have to be renewed sooner is not held.
_FAILED_SHORTCUT = 100  # times the tolerance: with such a residual, a solve is repeated through all the stages
_IDLE_LOAD = 1e-3  # of the highest load


class Operators:
    """Operators whose every answer is a continuation through all the stages, the last of which is the true game."""

    def __init__(self, stages: Sequence[Stage], near: Response) -> None:
        self.stages = list(stages)
        self._near = near
        self._recent = RecentAnswers()

    def answer(self, tariff: Floats) -> PriceEquilibrium:
        found = self._recent.after_small_step(tariff)
        if found is None:
            found = self._solve(tariff)
            if self.has_converged(found):
                self._recent.add(tariff, found)
        return found

    def start_from(self, tariff: Floats, price: Floats, cost: Floats) -> None:
        """Let the next solve start from the prices and marginal costs of an earlier answer to this tariff."""
        self._recent.clear()
        self._near = self.stages[0].game.respond(price, near=self._near)

    def equip(self, sites: Sites) -> None:
        """Give the same drivers other sites."""
        self._recent.clear()
        self.stages = [stage.with_sites(sites) for stage in self.stages]

    def has_converged(self, found: PriceEquilibrium) -> bool:
        return found.residual <= LARGEST_RESIDUAL

    def surplus(self, found: PriceEquilibrium) -> float:
        """Return the drivers' surplus at an answer."""
        return found.response.surplus

    def on_true_road(self, tariff: Floats, found: PriceEquilibrium) -> PriceEquilibrium:
        """Return an answer as the true model gives it, without any shortcut."""
        return solved_for(tariff, found)

    def has_exact_tangent(self, found: PriceEquilibrium) -> bool:
        """Tell whether the derivatives of an answer's model are those of the answers themselves."""
        return True

    def _solve(self, tariff: Floats) -> PriceEquilibrium:
        found = continuation(self.stages, tariff, self._near)
        self._near = found.response
        return found


@dataclass
class _HeldRoad:
    """The game at the road costs of one response of the true model, its anchor."""

    game: Game
    anchor: Response
    reach_mw: float  # how far any load may move from the anchor's

    def holds_for(self, response: Response) -> bool:
        return bool(np.abs(response.load_mw - self.anchor.load_mw).max() <= self.reach_mw)

    @cached_property
    def surplus_on_road(self) -> float:
        """What everybody gains on the road through the stations, which the held game does not count."""
        return self.anchor.surplus - self.game.fork().respond(self.anchor.price, near=self.anchor).surplus


class HeldRoadOperators(Operators):
    """Operators with smooth drivers, for whom the road's costs are held until the loads have moved enough to matter.

    On a held road, `tolerance` is that of the prices and `gap` that of the queues. `load_error` is what holding may
    cost, as a share of the highest load.
    """

    def __init__(
        self, stages: Sequence[Stage], near: Response, tolerance: float, load_error: float, gap: float
    ) -> None:
        super().__init__(stages, near)
        self._tolerance = tolerance
        self._load_error = load_error
        self._gap = gap
        self._held: list[_HeldRoad] = []  # the latest, and the first, to which unusual tariffs tend to return
        self._last_tangent: Tangent | None = None  # on a held road

    def start_from(self, tariff: Floats, price: Floats, cost: Floats) -> None:
        last = self._last_tangent
        if last is None:
            super().start_from(tariff, price, cost)
        else:
            self._recent.clear()
            self._last_tangent = last.moved(tariff, last.game.respond(price, near=last.response), cost)

    def equip(self, sites: Sites) -> None:
        super().equip(sites)
        for held in self._held:
            held.game = replace(held.game, sites=sites)
        last = self._last_tangent
        if last is not None and not np.array_equal(last.game.sites.is_equipped, sites.is_equipped):
            self._last_tangent = None

    def has_converged(self, found: PriceEquilibrium) -> bool:
        return found.residual <= _LARGEST_SMOOTH_RESIDUAL

    def surplus(self, found: PriceEquilibrium) -> float:
        for held in self._held:
            if held.game.demand is found.tangent.game.demand:
                return found.response.surplus + held.surplus_on_road
        return found.response.surplus

    def on_true_road(self, tariff: Floats, found: PriceEquilibrium) -> PriceEquilibrium:
        found = solved_for(tariff, found)
        truth = self.stages[-1]
        game = found.tangent.game
        if game.demand is truth.game.demand:
            return found
        true_game = replace(truth.game.fork(), sites=game.sites)
        return continuation([Stage(true_game, truth.tolerance)], tariff, found.response)

    def has_exact_tangent(self, found: PriceEquilibrium) -> bool:
        # The true model's tangent leaves out the road's response, which is large where the road cannot be held.
        return found.tangent.game.demand is not self.stages[-1].game.demand

    def _solve(self, tariff: Floats) -> PriceEquilibrium:
        for held in self._held:
            found = self._solve_on_held_road(held, tariff)
            self._near = found.response
            if held.holds_for(found.response):
                return found

        found = self._solve_on_true_road(tariff)
        for dropped in self._held[:-1]:
            self._recent.forget(dropped.game.demand)
        self._held = self._held[-1:]
        latest = self._hold_road(tariff, found)
        if latest is None:
            return found
        self._held.insert(0, latest)
        # The same model must give this answer and the next, or a small step would show their difference.
        return self._solve_on_held_road(latest, tariff)

    def _solve_on_true_road(self, tariff: Floats) -> PriceEquilibrium:
        # A held road has brought the prices near, so the smoother stages can usually be skipped.
        found = continuation(self.stages[-1:] if self._held else self.stages, tariff, self._near)
        if self._held and found.residual > _FAILED_SHORTCUT * self.stages[-1].tolerance:
            found = super()._solve(tariff)
        self._near = found.response
        self._last_tangent = None
        return found

    def _solve_on_held_road(self, held: _HeldRoad, tariff: Floats) -> PriceEquilibrium:
        stage = Stage(held.game, self._tolerance)
        last = self._last_tangent
        if last is None:
            found = continuation([stage], tariff, self._near)
        else:
            response = last.response
            if last.game.demand is not held.game.demand:
                response = held.game.respond(response.price, near=response)
            start = last.moved(last.tariff, response, last.cost, held.game)
            found = price_equilibrium(start, tariff, self._tolerance, final_gap=self._gap)
        if not self.has_converged(found):
            found = continuation([*self.stages[:-1], stage], tariff, self._near)
        self._last_tangent = found.tangent
        return found

    def _hold_road(self, tariff: Floats, found: PriceEquilibrium) -> _HeldRoad | None:
        """Hold the road at a true answer. Return None if it answers the charging trips too strongly for that."""
        truth = self.stages[-1].game
        anchor = found.response
        cost = found.tangent.cost
        game = truth.surrogate(anchor, smoothing=0.0, most_pairs=_ALL_PAIRS)
        held_response = game.respond(anchor.price, near=anchor)
        highest_mw = anchor.load_mw.max() + TINY

        # The road's response is what the held game misses of two gradients. The first has a margin as wide as the
        # span, which shows it even where prices are not free. The second is the players' own.
        wide_margin = np.full(tariff.shape, truth.price_span)
        true_gradient = anchor.price_gradient(wide_margin)
        missed_gradient = true_gradient - held_response.price_gradient(wide_margin)
        missed_slopes = profit_slopes(truth, tariff, cost, anchor) - profit_slopes(game, tariff, cost, held_response)
        road_response = max(
            np.abs(missed_slopes).max() / highest_mw,
            np.abs(missed_gradient).max() / (np.abs(true_gradient).max() + TINY),
        )
        reach = min(self._load_error / (_ERROR_PER_RESPONSE * road_response + TINY), 1.0)
        if reach < _LEAST_REACH:
            return None
        corrected = replace(game, road_response=missed_slopes / (anchor.load_mw + _IDLE_LOAD * highest_mw))
        return _HeldRoad(corrected, anchor, reach_mw=reach * highest_mw)
