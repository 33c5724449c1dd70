"""All that limits how long a search runs. Counts, and not clocks, keep its answer repeatable."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pp_cpts.market.demand import Traffic

# The pairs that stand for all in a stand-in. Scouting only has to see a hill, and not its height.
SEARCHED_PAIRS, SCOUTED_PAIRS = 2000, 300
# Up to this work per solve, few trips make few kinks, and the true model's derivatives hold between them.
_SMALL_ROAD = 3


@dataclass(frozen=True)
class Looks:
    """The solves that one player's search for better prices may use."""

    scouting: int  # for other hills, on a stand-in
    wide: int  # the same on the true model
    climbing: int
    creeping: int  # in one round of looking for the small hills that kinks make
    least_creeps: int
    most_creeps: int  # while the gain still grows
    finishing: int  # to the top of the best hill, at a tight gap

    @classmethod
    def of(cls, level: float, traffic: Traffic) -> Looks:
        is_small = traffic.has_kinks and traffic.work_per_solve < _SMALL_ROAD
        # The true model's solves grow with the road, and a large road's kinks are too small to matter.
        creeps = math.ceil(level * 3 / math.sqrt(traffic.work_per_solve)) * traffic.has_kinks
        return cls(
            scouting=round(30 + 70 * level) * (not is_small),
            wide=round(30 + 90 * level) * is_small,
            climbing=round(4 + 4 * level + 10 * is_small),
            creeping=round(9 + 15 * min(level, 1)),
            least_creeps=creeps,
            most_creeps=creeps + round(3 * level) * traffic.has_kinks * (level >= 1),
            finishing=round(15 * level) * is_small * (level >= 1),
        )


@dataclass(frozen=True)
class Effort:
    hops: int  # of the DSO to other hills; with none, it climbs only from the flat tariff
    scattered_starts: int
    steps: int  # of one climb on a stand-in
    true_steps: int  # none where only a stand-in has useful derivatives
    rounds: int  # of best responses, after which play counts as cycling
    checks: int  # of one tariff, with play in between
    jumps: int  # from a checked point to the equilibrium of another hill
    repairs: int  # further tariffs, where the true answer breaks a limit or falls short of the promised one
    in_play: Looks
    in_check: Looks

    @classmethod
    def of(cls, level: float, traffic: Traffic, has_sites: bool = False) -> Effort:
        """`level` is the user's `effort`. docs/performance.md shows what these counts buy."""
        is_rough = traffic.has_kinks and traffic.work_per_solve >= _SMALL_ROAD
        return cls(
            hops=math.ceil(2 * level),
            scattered_starts=max(round(2 * (level - 1)), 0),
            steps=round(6 + 6 * max(level, 1)) if has_sites else 20,  # a climb over their kinks never ends by itself
            true_steps=0 if is_rough else 5 if has_sites else 15,
            rounds=math.ceil(level) + (1 if is_rough else 4),
            checks=2 if is_rough else 3,
            jumps=0 if is_rough else 4,
            repairs=3,
            in_play=Looks.of(0.2, traffic),
            in_check=Looks.of(max(level, 1), traffic),  # never less than a default `compute_regret`
        )
