"""Answering one tariff after another, each from the last."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.checks import Floats
from pp_cpts.market.demand import Response
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.newton import LARGEST_RESIDUAL, PriceEquilibrium, Stage, continuation, price_equilibrium
from pp_cpts.market.operators.small_steps import RecentAnswers, solved_for
from pp_cpts.market.operators.tangent import Tangent, conditions

_ALL_PAIRS = 2**62
_ERROR_PER_RESPONSE = 3  # measured: the loads' error, per share that they have moved and per share of road response
_LARGEST_SMOOTH_RESIDUAL = 1e-4
_LEAST_REACH = 0.05


class Operators:
    """Each answer goes through all of the stages, the last of which is the true one."""

    def __init__(self, stages: Sequence[Stage], near: Response) -> None:
        self.stages, self._near = list(stages), near
        self._recent = RecentAnswers()

    def answer(self, tariff: Floats) -> PriceEquilibrium:
        found = self._recent.after_small_step(tariff)
        if found is None:
            found = self._solve(tariff)
            if self.has_converged(found):
                self._recent.add(tariff, found)
        return found

    def _solve(self, tariff: Floats) -> PriceEquilibrium:
        found = continuation(self.stages, tariff, self._near)
        self._near = found.response
        return found

    def start_from(self, tariff: Floats, price: Floats, cost: Floats) -> None:
        """From an earlier answer to this tariff."""
        self._recent.clear()
        self._near = self.stages[0].game.respond(price, near=self._near)

    def has_converged(self, found: PriceEquilibrium) -> bool:
        return found.residual <= LARGEST_RESIDUAL

    def surplus(self, found: PriceEquilibrium) -> float:
        return found.response.surplus

    def on_true_road(self, tariff: Floats, found: PriceEquilibrium) -> PriceEquilibrium:
        return solved_for(tariff, found)

    def has_exact_tangent(self, found: PriceEquilibrium) -> bool:
        return True

    def equip(self, sites: Sites) -> None:
        """Other sites for the same drivers."""
        self._recent.clear()
        self.stages = [stage.with_sites(sites) for stage in self.stages]


@dataclass
class _HeldRoad:
    game: Game
    anchor: Response  # of the true model
    reach_mw: float  # how far any load may move from there

    @cached_property
    def surplus_on_road(self) -> float:
        """What everybody gains on the road through the stations."""
        return self.anchor.surplus - self.game.fork().respond(self.anchor.price, near=self.anchor).surplus


class HeldRoadOperators(Operators):
    """For smooth drivers. The road's costs are held until the loads have moved enough to matter."""

    def __init__(self, stages: Sequence[Stage], near: Response, tolerance: float, load_error: float) -> None:
        """`tolerance` is that of prices on the held road, and `load_error` a share of the highest load."""
        super().__init__(stages, near)
        self._tolerance, self._load_error = tolerance, load_error
        self._held: list[_HeldRoad] = []  # the latest, and the first, to which unusual tariffs tend to return
        self._last: Tangent | None = None

    def _solve(self, tariff: Floats) -> PriceEquilibrium:
        for held in self._held:
            found = self._on_held_road(held, tariff)
            self._near = found.response
            if np.abs(found.response.load_mw - held.anchor.load_mw).max() <= held.reach_mw:
                return found
        found = continuation(self.stages[-1:] if self._held else self.stages, tariff, self._near)
        if found.residual > 100 * self.stages[-1].tolerance and self._held:
            found = super()._solve(tariff)
        self._near, self._last = found.response, None
        for dropped in self._held[:-1]:
            self._recent.forget(dropped.game.demand)
        self._held = [*self._hold(tariff, found), *self._held[-1:]]
        # The same model must give this answer and the next, or a small step would show their difference.
        return (
            self._on_held_road(self._held[0], tariff)
            if self._held and self._held[0].anchor is found.response
            else found
        )

    def _on_held_road(self, held: _HeldRoad, tariff: Floats) -> PriceEquilibrium:
        if (last := self._last) is not None:
            response = (
                last.response
                if last.game.demand is held.game.demand
                else held.game.respond(last.response.price, near=last.response)
            )
            found = price_equilibrium(last.moved(last.tariff, response, last.cost, held.game), tariff, self._tolerance)
        else:
            found = continuation([Stage(held.game, self._tolerance)], tariff, self._near)
        if not self.has_converged(found):
            found = continuation([*self.stages[:-1], Stage(held.game, self._tolerance)], tariff, self._near)
        self._last = found.tangent
        return found

    def start_from(self, tariff: Floats, price: Floats, cost: Floats) -> None:
        if self._last is None:
            super().start_from(tariff, price, cost)
        else:
            self._recent.clear()
            self._last = self._last.moved(tariff, self._last.game.respond(price, near=self._last.response), cost)

    def has_converged(self, found: PriceEquilibrium) -> bool:
        return found.residual <= _LARGEST_SMOOTH_RESIDUAL

    def surplus(self, found: PriceEquilibrium) -> float:
        own = [held for held in self._held if held.game.demand is found.tangent.game.demand]
        return found.response.surplus + (own[0].surplus_on_road if own else 0.0)

    def _hold(self, tariff: Floats, found: PriceEquilibrium) -> list[_HeldRoad]:
        """Nothing where the road answers the charging trips so strongly that it would soon have to be renewed."""
        truth, at, cost = self.stages[-1].game, found.response, found.tangent.cost
        game, top_mw = truth.surrogate(at, 0.0, _ALL_PAIRS), at.load_mw.max() + 1e-300
        held = game.respond(at.price, near=at)
        # A margin as wide as the span shows the road's response even where prices are not free.
        weight = np.full(tariff.shape, truth.price_span)
        exact, modelled = at.price_gradient(weight), held.price_gradient(weight)
        missed = conditions(truth, tariff, cost, at) - conditions(game, tariff, cost, held)
        response = max(np.abs(missed).max() / top_mw, np.abs(exact - modelled).max() / (np.abs(exact).max() + 1e-300))
        reach = min(self._load_error / (_ERROR_PER_RESPONSE * response + 1e-300), 1.0)
        if reach < _LEAST_REACH:
            return []
        return [_HeldRoad(replace(game, road_response=missed / (at.load_mw + 1e-3 * top_mw)), at, reach * top_mw)]

    def on_true_road(self, tariff: Floats, found: PriceEquilibrium) -> PriceEquilibrium:
        found = solved_for(tariff, found)
        (truth, tolerance, _), held = self.stages[-1], found.tangent.game
        if held.demand is truth.demand:
            return found
        return continuation([Stage(replace(truth.fork(), sites=held.sites), tolerance)], tariff, found.response)

    def has_exact_tangent(self, found: PriceEquilibrium) -> bool:
        """The true model's leaves out the road's response, which is large where the road cannot be held."""
        return found.tangent.game.demand is not self.stages[-1].game.demand

    def equip(self, sites: Sites) -> None:
        super().equip(sites)
        for held in self._held:
            held.game = replace(held.game, sites=sites)
        if self._last is not None and not np.array_equal(self._last.game.sites.is_equipped, sites.is_equipped):
            self._last = None
