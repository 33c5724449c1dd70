"""The global search for tariffs, on the surrogates: multi-start, basin hopping and continuation.

Each of the three runs the local search of `trust_region` from another start, and keeps the best optimum so far. In the
run's history, the first two appear as the stage "climb" and the third as "refine".
"""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace

from pp_cpts.core.budget import OutOfTime
from pp_cpts.core.checks import Floats
from pp_cpts.core.tasks import Lost, completed
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.compile import Compiled
from pp_cpts.market.model import MarketModel
from pp_cpts.market.operators.newton import continuation
from pp_cpts.market.optimise.starts import surveyed_tariff, tariff_in_other_basin
from pp_cpts.market.optimise.trust_region import Iterate, Path, local_search, warm_start
from pp_cpts.market.progress import Progress

_TIME_SHARE = 0.6  # of a time limit; the rest is for the true model and the audit


def optimise(market: Compiled, progress: Progress, executor: Executor | None) -> Iterate:
    """Return the best tariff found on the surrogates. `methods.optimal_answer` takes it to the true model."""
    smoothest, *sharper = market.surrogates
    most_hops = market.effort.hops
    best = _start_at_flat_tariff(market, smoothest, progress)
    with progress.until_stopped(_TIME_SHARE):
        progress.announce("improving tariffs")
        best = _multi_start(smoothest, best, progress, executor, with_survey=most_hops > 0)
        best = hop_basins(smoothest, best, most_hops, progress)
    for surrogate in sharper:
        best = refine(surrogate, best, progress)
    return best


def hop_basins(model: MarketModel, best: Iterate, most_hops: int, progress: Progress) -> Iterate:
    """Jump from the best local optimum to a promising tariff and search locally there, until a jump gains nothing.

    This is monotonic basin hopping, with jumps that are computed and not drawn at random.
    """
    for _ in range(most_hops):
        if best.step is None:  # without a step, the grid's marginal costs are unknown
            break
        tariff = tariff_in_other_basin(model, best.point, best.step.marginal_per_mw)
        if tariff is None:
            break
        point_before = best.point
        path = _search_from(model, best, tariff)
        best = _keep_better(best, path, progress, stage="climb", least_gain=model.least_gain)
        if best.point is point_before:
            break
    return best


def refine(model: MarketModel, guess: Iterate, progress: Progress) -> Iterate:
    """Find the model's local optimum near that of a smoother model. This is one step of the continuation."""
    start = warm_start(model, model.carried_over(guess.point), guess)
    path = local_search(model, start, model.most_steps)
    return _keep_better(start, path, progress, stage="refine")


def _start_at_flat_tariff(market: Compiled, smoothest: MarketModel, progress: Progress) -> Iterate:
    start = market.start
    equilibrium = continuation(market.stages[:1], start.tariff, start.response)
    point = smoothest.evaluate(start.tariff, near=replace(start, response=equilibrium.response))
    return Iterate(progress.keep("flat", point))


def _multi_start(
    model: MarketModel, flat: Iterate, progress: Progress, executor: Executor | None, *, with_survey: bool
) -> Iterate:
    """Search locally from the flat tariff and from a surveyed one, side by side, and return the better optimum."""
    best = flat
    start_tariffs: list[Floats | None] = [None]  # None goes on from `best`
    if with_survey:
        # The survey needs the grid's marginal costs, which one step reveals.
        best = _keep_better(flat, local_search(model, flat, most_steps=1), progress, stage="climb")
        if best.step is not None:
            start_tariffs.append(surveyed_tariff(model, flat.point, best.step.marginal_per_mw))

    tasks = [(model, best, tariff) for tariff in start_tariffs]
    if executor is None:
        paths = in_parallel(lambda task: _search_from(*task), tasks, model.game.is_worth_threads)
    else:
        numbered_paths = completed(executor, _search_from, tasks, progress.budget)
        paths = [path for _, path in sorted(numbered_paths)]
    for path in paths:
        if isinstance(path, Lost):
            progress.stop_early(path.cause)
        else:
            best = _keep_better(best, path, progress, stage="climb", least_gain=model.least_gain)
    return best


def _search_from(model: MarketModel, near: Iterate, tariff: Floats | None) -> Path:
    """Search locally from a tariff, or from `near` itself if there is none."""
    model = model.fork()  # on its own copy of the traffic, a search ends the same in any thread or process
    try:
        start = near if tariff is None else Iterate(model.evaluate(tariff, near.point))
    except OutOfTime:
        return Path(end=near, accepted=[])
    return local_search(model, start, model.most_steps)


def _keep_better(best: Iterate, path: Path, progress: Progress, *, stage: str, least_gain: float = 0.0) -> Iterate:
    """Return the path's end, and report it, if it beats the best by more than `least_gain`. Else return the best."""
    progress.solver_failed(path.failure)
    if path.end.point.merit <= best.point.merit + least_gain:
        return best._replace(step=best.step or path.end.step)  # even a step that lost tells the marginal costs
    progress.keep(stage, path.end.point, path.accepted or None)
    return path.end
