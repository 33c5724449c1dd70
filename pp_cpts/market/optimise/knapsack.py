"""The best tariff under the cap on its mean, if each period and station earned on its own.

Each tariff is put on one of a few evenly spaced rungs between its bounds. A higher rung uses up more of what the cap on
the mean allows. To pick one rung for each block of periods is a multiple-choice knapsack problem, which dynamic
programming solves for all groups of stations at once.
"""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.market.dso.tariffs import TariffSpace

_FEWEST_RUNGS = 5
_MOST_RUNGS = 41
_LARGEST_CAPACITY = 2000  # rungs x periods. A long horizon gets fewer rungs, which keeps the programme quick.
_ROUNDING = 1e-9


def rung_shares(space: TariffSpace) -> Floats:
    """Return where the rungs lie, from 0 at a tariff's lower bound to 1 at its upper one."""
    n_periods = len(space.block)
    n_rungs = int(np.clip(_LARGEST_CAPACITY // n_periods, _FEWEST_RUNGS, _MOST_RUNGS))
    return np.linspace(0, 1, n_rungs)


def tariffs_at(space: TariffSpace, shares: Floats) -> Floats:
    """Return the tariffs at these shares of their ranges, as share x period x station."""
    n_blocks, _ = space.shape
    by_group = [space.low + share * (space.high - space.low) for share in shares]
    return np.array([space.tariff(np.tile(level, (n_blocks, 1))) for level in by_group])


def best_tariff(space: TariffSpace, gains: Floats) -> Floats:
    """Return the allowed tariff with the largest sum of `gains`, which are rung x period x station."""
    n_rungs = len(gains)
    n_blocks, n_groups = space.shape
    value = np.zeros((n_blocks, n_groups, n_rungs))
    np.add.at(value, np.ix_(space.block, space.group), gains.transpose(1, 2, 0))

    rung_height = (space.high - space.low) / (n_rungs - 1)
    mean_rung = np.divide(space.max_mean - space.low, rung_height, out=np.zeros(n_groups), where=rung_height > 0)
    capacity = np.floor(len(space.block) * np.minimum(mean_rung, n_rungs - 1) + _ROUNDING).astype(int)
    rungs = _choose_rungs(value, periods_per_block=np.bincount(space.block), capacity=capacity)
    return space.allowed(space.low + rungs * rung_height)


def _choose_rungs(value: Floats, periods_per_block: Ints, capacity: Ints) -> Ints:
    """Solve each group's knapsack, and return the rungs as block x group.

    `value` is block x group x rung. A rung weighs its number times the periods of its block.
    """
    n_blocks, n_groups, n_rungs = value.shape
    # Forwards: best[group, c] is the most that the blocks so far can earn with a capacity of c.
    best = np.zeros((n_groups, capacity.max() + 1))
    choices = []
    for block, n_periods in enumerate(periods_per_block):
        before = best
        best = before + value[block, :, :1]
        choice = np.zeros(best.shape, np.int8)
        for rung in range(1, min(n_rungs, capacity.max() // n_periods + 1)):
            weight = rung * n_periods
            with_rung = before[:, :-weight] + value[block, :, rung : rung + 1]
            np.copyto(choice[:, weight:], np.int8(rung), where=with_rung > best[:, weight:])
            np.maximum(best[:, weight:], with_rung, out=best[:, weight:])
        choices.append(choice)

    # Backwards: read off the choices that led to the best at full capacity.
    rungs = np.empty((n_blocks, n_groups), int)
    for block in reversed(range(n_blocks)):
        rungs[block] = choices[block][np.arange(n_groups), capacity]
        capacity = capacity - rungs[block] * periods_per_block[block]
    return rungs
