"""The user's entry to the replay."""

from __future__ import annotations

from typing import Any

from pp_cpts.charging.vehicles import session_shapes
from pp_cpts.core import checks
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.core.threads import one_blas_thread
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.replay.replay import Replay
from pp_cpts.simulate.replay.sampler import WINDOW_MIN
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.view import run_on


def assess_risk(
    net: Net, result: Any, runs: int | None = None, sessions: Any = None, window_min: float = WINDOW_MIN, seed: int = 0
) -> RiskResult:
    """Replay a result with vehicles that come one by one, and find how often a limit is broken.

    Prices, the dispatch and the taps stay as in the result. The wallboxes' sessions are drawn afresh in each run.

    Parameters
    ----------
    net
        The one that was run, or a copy with other lines or limits.
    result
        Of a day, a long run or a dispatch.
    runs
        How often the whole horizon is drawn. By default, until the probability is known within 2 percentage points at
        95% confidence, which takes 400 to about 1,000 days.
    sessions
        A table as from `read_sessions`, whose stays and energies are scaled to the study's means. By default, they
        spread as those of a real fast charger.
    window_min
        Limits and peaks are judged on the mean over such a window. It is fitted to divide the period.
    """
    runs = None if runs is None else checks.whole_number(runs, "runs", 1)
    seed = checks.whole_number(seed, "seed")
    window_min = checks.number(window_min, "window_min", checks.POSITIVE)
    with explaining_memory_errors(), one_blas_thread():
        return Replay(run_on(net, result), session_shapes(sessions), window_min, seed).risk(runs)
