"""The paper's baseline: a genetic algorithm for one operator's prices."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.errors import InputError
from pp_cpts.market.operators.deviations import Deviations


def evolve(search: Deviations, generations: int, population: int, seed: int) -> None:
    """Run pymoo's genetic algorithm, with its defaults, on the true profit. `search` keeps the best point."""
    try:
        from pymoo.algorithms.soo.nonconvex.ga import GA
        from pymoo.optimize import minimize
        from pymoo.problems.functional import FunctionalProblem
    except ImportError:
        raise InputError("method='genetic' needs pymoo. Install the extra pp_cpts[genetic].") from None

    low = search.low.ravel()
    high = search.high.ravel()
    start = search.best_price.ravel()
    first_generation = np.random.default_rng(seed).uniform(low, high, (population, len(start)))
    first_generation[0] = start
    problem = FunctionalProblem(len(start), lambda price: -search.earn(price).sum(), xl=low, xu=high)
    minimize(problem, GA(pop_size=population, sampling=first_generation), ("n_gen", generations), seed=seed)
