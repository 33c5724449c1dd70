"""All that limits how long a search runs. Counts, and not clocks, keep its answer repeatable."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pp_cpts.market.demand import Traffic

# The pairs that stand for all in a surrogate. A scan only has to find a local optimum, and not its value.
SEARCHED_PAIRS, SCANNED_PAIRS = 2500, 300
_TOO_DEAR = 3  # work per solve


def _affordable(traffic: Traffic) -> float:
    """The share of a count that kinked drivers get, from 1 on a tiny road to 0 where their solves are too dear.

    Kinks call for many true solves, but the more trips a road has, the smaller each kink is.
    """
    return max((_TOO_DEAR - traffic.work_per_solve) / (_TOO_DEAR - 1), 0)


@dataclass(frozen=True)
class Solves:
    """What one player's search for better prices may use."""

    surrogate_scan: int  # for other local optima
    ascent: int
    true_scan: int = 0  # where a surrogate can smooth an optimum away
    perturbation: int = 0  # in one round of searching among kinks
    perturbation_rounds: int = 0  # while the gain still grows
    polishing: int = 0  # of the best optimum, at a tight gap

    @classmethod
    def of(cls, level: float, traffic: Traffic) -> Solves:
        """`level` is the user's `effort`."""
        if not traffic.has_kinks:
            return cls(round(30 + 70 * level), round(4 + 4 * level))
        share = _affordable(traffic)
        return cls(
            surrogate_scan=round(30 * (1 - share) + 70 * level),
            ascent=round(4 + 4 * level),
            true_scan=round((30 + 90 * level) * share),
            perturbation=round(9 + 15 * min(level, 1)),
            perturbation_rounds=1 + 3 * int(level),
            polishing=round(20 * int(level) * share),
        )


@dataclass(frozen=True)
class Effort:
    restarts: int  # of the DSO's local search; with none, it starts only from the flat tariff
    steps: int  # of one local search on a surrogate
    true_steps: int  # none where only a surrogate has useful derivatives
    rounds: int  # of best responses, after which play counts as cycling
    checks: int  # of one tariff, with play in between
    price_restarts: int  # of Newton's method, from the largest gain that a check found
    repairs: int  # further tariffs, where the true loads break a limit
    in_play: Solves
    in_check: Solves

    @classmethod
    def of(cls, level: float, traffic: Traffic, has_equipment: bool) -> Effort:
        """`level` is the user's `effort`. benchmarks/README.md shows what these counts buy."""
        share = _affordable(traffic) if traffic.has_kinks else 1
        return cls(
            restarts=math.ceil(2 * level),
            steps=20 if not has_equipment else round(6 + 6 * max(level, 1)),  # its kinks let no search end
            true_steps=math.ceil((5 if has_equipment else 15) * share),
            rounds=math.ceil(level) + 1 + math.ceil(3 * share),
            checks=2 + math.ceil(share),
            price_restarts=math.ceil(4 * share),
            repairs=3,
            in_play=Solves.of(0.2, traffic),
            in_check=Solves.of(max(level, 1), traffic),  # never less than a default `compute_regret`
        )
