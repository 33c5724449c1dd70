"""Choosing a conic solver, and calling it without letting its exceptions reach the user."""

from __future__ import annotations

import functools
import threading
import warnings
from typing import Any

import cvxpy as cp

from pp_cpts.core.checks import choice
from pp_cpts.core.errors import InputError, SolverError

_LOCK = threading.Lock()  # neither cvxpy's compiler nor the warning filters are safe across threads

_DENSE_ENTRIES = 50  # per variable, from which a supernodal factorisation pays
# Tried in turn, where the last attempt was inconclusive.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        {"direct_solve_method": "qdldl"},
        {"direct_solve_method": "qdldl", "equilibrate_enable": False, "max_step_fraction": 0.9},
    ],
    "MOSEK": [{}],
}


def choose_solver(solver: str | None) -> str:
    """Return the name of the solver to use. Left alone, cvxpy would pick an installed MOSEK without a licence."""
    if solver is None:
        return "CLARABEL" if _mosek_obstacle() else "MOSEK"
    name = choice(solver.upper() if isinstance(solver, str) else solver, "solver", list(_SETTINGS))
    if name == "MOSEK" and _mosek_obstacle():
        raise InputError(f"solver is 'MOSEK', but {_mosek_obstacle()}, or leave solver out to use Clarabel.")
    return name


@functools.cache
def _mosek_obstacle() -> str | None:
    """Say why MOSEK cannot be used and what to do about it, or return None if it can."""
    try:
        import mosek
    except ImportError:
        return "MOSEK is not installed. Install the extra pp_cpts[mosek] with a licence"
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        return f"MOSEK has no valid licence ({error.errno.__name__}). Install one as ~/mosek/mosek.lic"
    return None


def solve(problem: Any, solver: str) -> bool:
    """Solve a cvxpy problem, and tell whether it is feasible.

    A failed or inaccurate solve is tried again with other settings, and after MOSEK on Clarabel. An
    inaccurate answer counts only if no attempt does better.
    """
    attempts = [(name, settings) for name in dict.fromkeys([solver, "CLARABEL"]) for settings in _SETTINGS[name]]
    causes = []
    inaccurate = None
    for name, settings in attempts:
        try:
            _solve_once(problem, name, settings)
        except Exception as error:  # MOSEK's errors share no root with cvxpy's
            if not isinstance(error, cp.SolverError) and not type(error).__module__.startswith("mosek"):
                raise
            causes.append(str(error))
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return problem.status == cp.OPTIMAL
        if problem.status == cp.UNBOUNDED:
            raise InputError(
                "The grid's cost has no minimum: a unit or an ext_grid can earn without bound. Give the "
                "controllable units, and ext_grids at one bus, finite min_p_mw and max_p_mw."
            )
        if problem.status in (cp.OPTIMAL_INACCURATE, cp.INFEASIBLE_INACCURATE):
            inaccurate = inaccurate or problem.solution
        causes.append(problem.status)
    if inaccurate is not None:
        problem.unpack(inaccurate)
        return inaccurate.status == cp.OPTIMAL_INACCURATE
    raise SolverError(
        f"{solver} found no answer ({causes[-1]}). Look for extreme values in the net, such as near-zero "
        "impedances or huge costs, or try the other solver."
    )


def _is_dense(data: dict[str, Any]) -> bool:
    n_entries = sum(data[name].nnz for name in ("A", "P") if name in data)
    return bool(n_entries > _DENSE_ENTRIES * len(data["c"]))


def _solve_once(problem: Any, solver: str, settings: dict[str, Any]) -> None:
    """Do what `problem.solve` does, but let other threads go on while the solver works."""
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        data, chain, inverse_data = problem.get_problem_data(solver, solver_opts=dict(settings))
    is_first_attempt = "equilibrate_enable" not in settings
    if solver == "CLARABEL" and is_first_attempt and _is_dense(data):
        settings = settings | {"direct_solve_method": "faer", "max_threads": 1}
    solution = chain.solve_via_data(problem, data, solver_opts=dict(settings))
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the status says the same
        problem.unpack_results(solution, chain, inverse_data)
