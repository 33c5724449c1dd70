"""The paper's baseline: a genetic algorithm for one operator's prices."""

from __future__ import annotations

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.errors import InputError
from pp_cpts.market.operators.regret import Deviations


def evolve(search: Deviations, start: Floats, generations: int, population: int, seed: int) -> None:
    """Run pymoo's GA with its default operators on the true profit. `search` keeps the best point."""
    try:
        from pymoo.algorithms.soo.nonconvex.ga import GA
        from pymoo.optimize import minimize
        from pymoo.problems.functional import FunctionalProblem
    except ImportError:
        raise InputError("method='genetic' needs pymoo. Install the extra pp_cpts[genetic].") from None

    first_generation = np.random.default_rng(seed).uniform(search.low, search.high, (population, len(start)))
    first_generation[0] = start
    problem = FunctionalProblem(len(start), lambda price: -search.earn(price), xl=search.low, xu=search.high)
    minimize(problem, GA(pop_size=population, sampling=first_generation), ("n_gen", generations), seed=seed)
