"""Answers to steps in the tariff that are too small for a solve, such as those of a user's finite differences.

Every solve stops at a tolerance, so its loads carry a little noise. After a step of 1e-6, the difference between two
solves is all noise. Such a step is therefore stretched to a length that a precise solve can measure. The change that
this probe finds is scaled back, and added to the answer from which the step set out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.market.demand import DemandModel, Response
from pp_cpts.market.operators.newton import PriceEquilibrium, price_equilibrium
from pp_cpts.market.operators.tangent import Tangent

# These three are shares of the price span.
_SMALL_STEP = 1e-3  # beyond it, the noise of ordinary solves is under 1% of the change
_SHORTEST_PROBE = 3e-5  # long against a precise solve's noise, and short enough to cross few kinks
_PROBE_TOLERANCE = 1e-9
_PROBE_GAP = 1e-12  # of the traffic
_MOST_SOLVES = 4  # that are remembered; each holds its routes and matrices
_MOST_STEPS = 32  # that are remembered around each solve

_Item = TypeVar("_Item")


@dataclass
class _Nudged:
    """A response whose prices and loads are moved by a hair. All else is that of the solved one."""

    solved: Response
    price: Floats
    load_mw: Floats

    @property
    def station_vph(self) -> Floats:
        return self.solved.station_vph

    @property
    def surplus(self) -> float:
        return self.solved.surplus

    def surplus_gradient(self) -> Floats:
        return self.solved.surplus_gradient()

    def price_gradient(self, load_weight: Floats) -> Floats:
        return self.solved.price_gradient(load_weight)

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        return self.solved.derivatives(load_weight, owner, windows)


class _Given(NamedTuple):
    """The prices and loads that were given as the answer to a tariff."""

    tariff: Floats
    price: Floats
    load_mw: Floats


class _Neighbourhood:
    """The answer of one ordinary solve, and the answers to small steps around it."""

    def __init__(self, tariff: Floats, found: PriceEquilibrium) -> None:
        self.found = found
        self.game = found.tangent.game
        self._centre = _Given(tariff.copy(), found.response.price, found.response.load_mw)
        self._steps: list[_Given] = []  # the most recently used one last
        self._base: _Given | None = None
        self._precise_at_base = found

    def contains(self, tariff: Floats) -> bool:
        """Tell whether a tariff is near the centre. Steps cannot wander off, so their errors cannot add up."""
        return bool(np.abs(tariff - self._centre.tariff).max() <= _SMALL_STEP * self.game.price_span)

    def nearest(self, tariff: Floats) -> _Given:
        return min([self._centre, *self._steps], key=lambda given: _distance(given, tariff))

    def answer(self, tariff: Floats) -> PriceEquilibrium | None:
        """Add the change that a probe measures to the nearest answer. Return None if the probe does not settle."""
        if np.array_equal(tariff, self._centre.tariff):
            return self.found
        base = self.nearest(tariff)
        start = self._set_out_from(base)
        step = tariff - base.tariff
        if not step.any():
            return start._replace(response=_Nudged(start.response, base.price, base.load_mw))

        stretch = max(_SHORTEST_PROBE * self.game.price_span / np.abs(step).max(), 1.0)
        end = _solve_precisely(start.tangent, base.tariff + stretch * step)
        if end.residual > max(self.found.residual, _SHORTEST_PROBE):
            return None
        price = base.price + (end.response.price - start.response.price) / stretch
        load_mw = base.load_mw + (end.response.load_mw - start.response.load_mw) / stretch
        given = _Given(tariff.copy(), np.clip(price, *self.game.bounds(tariff)), np.maximum(load_mw, 0))
        self._steps = _with_latest(self._steps, given, _MOST_STEPS)
        closer = start if stretch > 2 else end  # to the tariff asked for
        return closer._replace(response=_Nudged(closer.response, given.price, given.load_mw))

    def _set_out_from(self, base: _Given) -> PriceEquilibrium:
        """Return the precise solve at the base, which all the steps of one gradient share."""
        if base is not self._centre:
            self._steps = _with_latest(self._steps, base, _MOST_STEPS)
        if base is not self._base:
            self._precise_at_base = _solve_precisely(self.found.tangent, base.tariff)
            self._base = base
        return self._precise_at_base


class RecentAnswers:
    """The last few ordinary solves, from which small steps are answered."""

    def __init__(self) -> None:
        self._neighbourhoods: list[_Neighbourhood] = []  # the most recently used one last

    def add(self, tariff: Floats, found: PriceEquilibrium) -> None:
        self._neighbourhoods = _with_latest(self._neighbourhoods, _Neighbourhood(tariff, found), _MOST_SOLVES)

    def clear(self) -> None:
        self._neighbourhoods = []

    def forget(self, demand: DemandModel) -> None:
        """Drop the answers that this model of the drivers gave."""
        self._neighbourhoods = [known for known in self._neighbourhoods if known.game.demand is not demand]

    def after_small_step(self, tariff: Floats) -> PriceEquilibrium | None:
        """Answer a tariff from the nearest recent one. Return None if it takes an ordinary solve."""
        candidates = [known for known in self._neighbourhoods if known.contains(tariff)]
        if not candidates:
            return None
        closest = min(candidates, key=lambda known: _distance(known.nearest(tariff), tariff))
        self._neighbourhoods = _with_latest(self._neighbourhoods, closest, _MOST_SOLVES)
        return closest.answer(tariff)


def solved_for(tariff: Floats, found: PriceEquilibrium) -> PriceEquilibrium:
    """Return the answer with a response of the drivers' model itself, which a scaled probe is not."""
    return _solve_precisely(found.tangent, tariff) if isinstance(found.response, _Nudged) else found


def _solve_precisely(tangent: Tangent, tariff: Floats) -> PriceEquilibrium:
    # Newton's method trusts the response that it starts from, so that is solved precisely first.
    response = tangent.game.respond(tangent.response.price, _PROBE_GAP, tangent.response)
    start = tangent.moved(tangent.tariff, response, tangent.cost)
    return price_equilibrium(start, tariff, _PROBE_TOLERANCE, final_gap=_PROBE_GAP)


def _distance(given: _Given, tariff: Floats) -> float:
    return float(np.linalg.norm(tariff - given.tariff))


def _with_latest(items: list[_Item], latest: _Item, most: int) -> list[_Item]:
    """Put an item last, and drop the least recently used ones beyond `most`."""
    others = [item for item in items if item is not latest]
    return [*others, latest][-most:]
