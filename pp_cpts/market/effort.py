"""The counts that limit how long each search runs. With counts in place of clocks, a run repeats exactly.

They grow with the user's `effort`, here called `level`. They are tuned and not derived: benchmarks/README.md shows
what each one buys.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from pp_cpts.market.demand import Traffic

# The origin-destination pairs that stand for all in a surrogate.
SEARCHED_PAIRS = 2500  # in the search for tariffs
SCANNED_PAIRS = 300  # in a scan of prices, which only has to find a local optimum and not its value
_TOO_DEAR = 3  # work per solve, where that of a tiny road is 1
_LEVEL_IN_PLAY = 0.2  # a move in play may be rough, since a full check follows


def _affordable(traffic: Traffic) -> float:
    """Return the share of a count that kinked drivers get, from 1 on a tiny road to 0 where solves are too dear.

    Kinks call for many true solves, but the more trips a road has, the smaller each kink is.
    """
    return max((_TOO_DEAR - traffic.work_per_solve) / (_TOO_DEAR - 1), 0)


@dataclass(frozen=True)
class Solves:
    """How many solves of the traffic each part of one player's search for a best response may use."""

    surrogate_scan: int  # the scan for other local optima
    ascent: int  # the climb to the best of them
    true_scan: int = 0  # the same scan on the true model, where a surrogate can smooth an optimum away
    perturbation: int = 0  # one round of random moves among kinks
    perturbation_rounds: int = 0  # the most such rounds
    polishing: int = 0  # the last climb, at a tight gap

    @classmethod
    def of(cls, level: float, traffic: Traffic) -> Solves:
        if not traffic.has_kinks:
            return cls(surrogate_scan=round(30 + 70 * level), ascent=round(4 + 4 * level))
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
    """The counts of one run."""

    hops: int  # of the DSO's search to another basin; with none, it starts only from the flat tariff
    steps: int  # of one local search on a surrogate
    true_steps: int  # of one on the true model; none where only a surrogate has useful derivatives
    rounds: int  # of best responses, after which play counts as cycling
    checks: int  # searches for regret at one tariff, with play in between
    price_restarts: int  # of Newton's method, from the largest gain that a check found
    repairs: int  # further searches for a tariff, where the true loads break a limit
    in_play: Solves  # for one move in play
    in_check: Solves  # for one player in a check

    @classmethod
    def of(cls, level: float, traffic: Traffic, has_equipment: bool) -> Effort:
        share = _affordable(traffic) if traffic.has_kinks else 1
        return cls(
            hops=math.ceil(2 * level),
            # Among the kinks of equipment a search never ends by itself, so it is cut shorter.
            steps=round(6 + 6 * max(level, 1)) if has_equipment else 20,
            true_steps=math.ceil((5 if has_equipment else 15) * share),
            rounds=math.ceil(level) + 1 + math.ceil(3 * share),
            checks=2 + math.ceil(share),
            price_restarts=math.ceil(4 * share),
            repairs=3,
            in_play=Solves.of(_LEVEL_IN_PLAY, traffic),
            in_check=Solves.of(max(level, 1), traffic),  # never less than a default `compute_regret`
        )
