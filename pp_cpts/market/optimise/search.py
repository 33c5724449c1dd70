"""The optimiser: a multi-start on the smoothest surrogate, restarts from its best, and refinement on sharper ones."""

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
from pp_cpts.market.optimise.starts import restart_tariff, surveyed_tariff
from pp_cpts.market.optimise.trust_region import Iterate, Path, local_optimum, warm_start
from pp_cpts.market.progress import Progress

_TIME_SHARE = 0.6  # of a time limit; the rest is for the true model and the audit


def optimise(market: Compiled, progress: Progress, executor: Executor | None) -> Iterate:
    """The best tariff found on the surrogates."""
    (smoothest, *sharper), n_restarts = market.surrogates, market.effort.restarts
    flat = continuation(market.stages[:1], market.start.tariff, market.start.response).response
    best = Iterate(progress.keep("flat", smoothest.evaluate(market.start.tariff, replace(market.start, response=flat))))
    with progress.until_stopped(_TIME_SHARE):
        progress.announce("improving tariffs")
        best = multi_start(smoothest, best, n_restarts > 0, progress, executor)
        best = restarted(smoothest, best, n_restarts, progress)
    for model in sharper:
        best = refined(model, best, progress)
    return best


def multi_start(
    model: MarketModel, flat: Iterate, surveys: bool, progress: Progress, executor: Executor | None
) -> Iterate:
    """The better local optimum of two: from the flat tariff, and from a survey of all levels."""
    best, starts = flat, list[Floats | None]([None])
    if surveys:
        best = _kept(flat, local_optimum(model, flat, 1), "climb", 0.0, progress)  # one step tells the marginal costs
        if best.step is not None:
            starts.append(surveyed_tariff(model, flat.point, best.step.marginal_per_mw))
    tasks = [(model, best, start) for start in starts]
    if executor is None:
        paths = in_parallel(lambda task: _path_from(*task), tasks, model.game.is_worth_threads)
    else:
        paths = [path for _, path in sorted(completed(executor, _path_from, tasks, progress.budget))]
    for path in paths:
        if isinstance(path, Lost):
            progress.stop_early(path.cause)
        else:
            best = _kept(best, path, "climb", model.least_gain, progress)
    return best


def restarted(model: MarketModel, best: Iterate, most: int, progress: Progress) -> Iterate:
    """Restarts near other local optima, for as long as that pays."""
    for _ in range(most):
        if best.step is None or (tariff := restart_tariff(model, best.point, best.step.marginal_per_mw)) is None:
            break
        before, best = best, _kept(best, _path_from(model, best, tariff), "climb", model.least_gain, progress)
        if best.point is before.point:
            break
    return best


def refined(model: MarketModel, guess: Iterate, progress: Progress) -> Iterate:
    """The local optimum of a model, near that of a smoother one."""
    start = warm_start(model, model.carried_over(guess.point), guess)
    return _kept(start, local_optimum(model, start, model.most_steps), "refine", 0.0, progress)


def _path_from(model: MarketModel, near: Iterate, tariff: Floats | None) -> Path:
    """From a tariff, or else on from `near`. On its own copy of the traffic, it ends the same wherever it runs."""
    model = model.fork()
    try:
        start = near if tariff is None else Iterate(model.evaluate(tariff, near.point))
    except OutOfTime:
        return Path(near, [])
    return local_optimum(model, start, model.most_steps)


def _kept(best: Iterate, path: Path, stage: str, least_gain: float, progress: Progress) -> Iterate:
    progress.solver_failed(path.failure)
    if path.end.point.merit <= best.point.merit + least_gain:
        return best._replace(step=best.step or path.end.step)
    progress.keep(stage, path.end.point, path.accepted or None)
    return path.end
