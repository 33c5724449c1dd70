"""Where else the DSO's search should start.

Its problem has many hills, because once a price is at its cap the tariff can rise at no loss of load.
So the starts differ in which tariffs sit at their own cap. They are tried on a prediction of the market.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.market.dso.climb import Climb, PredictedMarket, climb
from pp_cpts.market.dso.step import Point
from pp_cpts.market.dso.tariffs import TariffSpace

_STARTS_RANKED_PER_CLIMB = 10
_SAME_HILL = 0.05  # of the tariff span


def _capped(space: TariffSpace, level: Floats, raised: np.ndarray) -> Floats:
    return space.allowed(np.where(raised, space.high + 10 * space.span, level))


def block_starts(space: TariffSpace) -> Iterator[Floats]:
    """Every tariff at its floor; then each block at the cap for all groups, then each pair, and so on."""
    flat, (n_blocks, _) = space.level(space.flat()), space.shape
    yield space.allowed(0 * flat)
    for count in range(1, n_blocks):
        if np.sort(space.block_share)[:count].sum() > np.max((space.max_mean - space.low) / space.span) + 1 / n_blocks:
            return
        for blocks in itertools.combinations(range(n_blocks), count):
            yield _capped(space, flat, np.isin(np.arange(n_blocks), blocks)[:, None])


def neighbour_starts(space: TariffSpace, tariff: Floats) -> Iterator[Floats]:
    """Two blocks exchanged for all groups; then one tariff moved to or from the cap; then exchanges in one group."""
    level, (n_blocks, n_groups) = space.level(tariff), space.shape
    at_cap = level > space.high - _SAME_HILL * space.span

    def exchanges(groups: list[int]) -> Iterator[Floats]:
        for pair in itertools.combinations(range(n_blocks), 2):
            if (at_cap[pair[0], groups] != at_cap[pair[1], groups]).any():
                exchanged = level.copy()
                exchanged[np.ix_(pair, groups)] = level[np.ix_(pair[::-1], groups)]
                yield space.allowed(exchanged)

    yield from exchanges(list(range(n_groups)))
    for block, group in np.ndindex(space.shape):
        chosen = np.zeros(space.shape, dtype=bool)
        chosen[block, group] = True
        yield (
            space.allowed(np.where(chosen, space.low, level)) if at_cap[block, group] else _capped(space, level, chosen)
        )
    for group in range(n_groups):
        yield from exchanges([group])


def is_near(space: TariffSpace, tariff: Floats, others: list[Floats]) -> bool:
    return any(np.abs(tariff - other).max() < _SAME_HILL * space.span for other in others)


def promising_tariffs(market: PredictedMarket, starts: Iterator[Floats], n_climbs: int) -> Iterator[Point]:
    """The tops of the hills around the most promising starts, as the prediction sees them."""
    ranked = [market.assess(start, 0) for start in itertools.islice(starts, _STARTS_RANKED_PER_CLIMB * n_climbs)]
    ranked.sort(key=lambda point: -point.merit)
    for start in ranked[:n_climbs]:
        market.tangent.game.budget.check()
        record = Climb()
        climb(market, start.reaction.tariff, record, 6, 1e-5)
        yield record.top
