"""All that limits how long a search runs. Counts, and not clocks, keep its answer repeatable."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pp_cpts.market.demand import Traffic

# The pairs that stand for all in a stand-in. Scouting only has to see a hill, and not its height.
SEARCHED_PAIRS, SCOUTED_PAIRS = 2000, 300
_TOO_DEAR = 3  # work per solve


def _affordable(traffic: Traffic) -> float:
    """The share of a count that the true model gets, from 1 on a tiny road to 0 where its solves are too dear.

    Kinks call for many true solves, but the more trips a road has, the smaller each kink is.
    """
    return max((_TOO_DEAR - traffic.work_per_solve) / (_TOO_DEAR - 1), 0) if traffic.has_kinks else 1


@dataclass(frozen=True)
class Looks:
    """The solves that one player's search for better prices may use."""

    scouting: int  # for other hills, on a stand-in
    wide: int  # the same on the true model, where a stand-in can smooth a hill away
    climbing: int
    creeping: int  # in one round of looking for the small hills that kinks make
    creeps: int  # such rounds, while the gain still grows
    finishing: int  # to the top of the best hill, at a tight gap

    @classmethod
    def of(cls, level: float, traffic: Traffic) -> Looks:
        """`level` is the user's `effort`."""
        kinked_share = _affordable(traffic) * traffic.has_kinks
        return cls(
            scouting=round(30 * (1 - kinked_share) + 70 * level),
            wide=round((30 + 90 * level) * kinked_share),
            climbing=round(4 + 4 * level),
            creeping=round(9 + 15 * min(level, 1)),
            creeps=(1 + 3 * int(level)) * traffic.has_kinks,
            finishing=round(20 * int(level) * kinked_share),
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
        share = _affordable(traffic)
        return cls(
            hops=math.ceil(2 * level),
            scattered_starts=max(round(2 * (level - 1)), 0),
            steps=round(6 + 6 * max(level, 1)) if has_sites else 20,  # a climb over their kinks never ends by itself
            true_steps=math.ceil((5 if has_sites else 15) * share),
            rounds=math.ceil(level) + 1 + math.ceil(3 * share),
            checks=2 + math.ceil(share),
            jumps=math.ceil(4 * share),
            repairs=3,
            in_play=Looks.of(0.2, traffic),
            in_check=Looks.of(max(level, 1), traffic),  # never less than a default `compute_regret`
        )
