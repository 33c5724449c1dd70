"""The user's entry to the optimal power flow."""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats
from pp_cpts.elements.evcs import read_stations
from pp_cpts.elements.net import Net, check_net
from pp_cpts.elements.profiles import BASE, read_profiles
from pp_cpts.errors import InfeasibleError, SolverError, warn
from pp_cpts.grid.case import GridCase, read_cases
from pp_cpts.grid.model import ExtraCosts, Limits
from pp_cpts.grid.opf import Dispatch, Opf
from pp_cpts.grid.result import GridResult, describe_inexactness, describe_violations, tabulate
from pp_cpts.grid.solvers import choose_solver


def run_soc_opf(
    net: Net,
    load_mw: float | pd.DataFrame | None = None,
    *,
    solver: str | None = None,
    period_h: float = 1,
    soft_limits: bool = False,
    scenario: str | None = None,
) -> GridResult:
    """Find the cheapest dispatch of a radial net over all periods, and check it with `pp.runpp`.

    Parameters
    ----------
    load_mw
        The stations' load: a number or a period x station DataFrame. By default, what their rows of
        `net.load` hold, which is 0 unless you set it.
    solver
        "CLARABEL" or "MOSEK". By default MOSEK where it has a licence, else Clarabel.
    soft_limits
        Where the limits cannot hold, return the least violation as `violations` instead of raising.
    scenario
        The scenario whose profiles to use in place of the base profiles.

    Raises
    ------
    InfeasibleError
        If no dispatch keeps the limits. It names them, with periods and amounts.
    """
    check_net(net)
    solver = choose_solver(solver)
    period_h = checks.number(period_h, "period_h", checks.POSITIVE)
    stations, profiles = read_stations(net), read_profiles(net)
    n_periods = profiles.n_periods or (max(len(load_mw), 1) if isinstance(load_mw, pd.DataFrame) else 1)
    if load_mw is None:
        rows = net.load.loc[stations.loads]
        present_mw = checks.column(rows, "p_mw", "net.load") * checks.column(rows, "scaling", "net.load")
        load = np.tile(present_mw, (n_periods, 1))
    else:
        load = stations.array(load_mw, "load_mw", n_periods, checks.NON_NEGATIVE)
    name = BASE if scenario is None else checks.label(scenario)
    (case,) = read_cases(net, stations, profiles, [name], n_periods, period_h, load.max(axis=0))
    result, inexactness = dispatch_grid(case, load, solver)
    if not (result.violations.empty or soft_limits or inexactness):
        raise _explained(case, result, solver)
    if inexactness and not (soft_limits and result.exact):
        warn(inexactness)
    return result


def dispatch_grid(
    case: GridCase, load_mw: Floats, solver: str, extras: ExtraCosts | None = None
) -> tuple[GridResult, str]:
    """The best real dispatch, breaking limits only where it must.

    Also returns a warning's text if the relaxation had an answer that could not be made real.
    """
    doubt = ""
    for limits in Limits:
        opf, relaxed = Opf(case, solver, limits, extras), None
        # A problem at the very edge of feasibility may stall the solver; the next, softer one will not.
        with contextlib.suppress(*([SolverError] if limits < Limits.SHEDDING else [])):
            relaxed = opf.relaxed(load_mw)
        if relaxed is None:
            continue
        dispatch = opf.recovered(relaxed)
        if dispatch.is_exact or limits > Limits.HARD:
            result = tabulate(case, dispatch, load_mw, solver)
            return result, "" if result.ac_feasible else _doubt(case, dispatch, result, doubt)
        doubt = describe_inexactness(case, dispatch)
    raise InfeasibleError(
        "No dispatch exists even with soft limits and no charging: either the other loads collapse the voltage, "
        "or a unit's own limits, ramps and stored energy contradict each other. Check that pp.runpp(net) "
        "converges, then those limits.",
        fails_without_charging=True,
    )


def _doubt(case: GridCase, dispatch: Dispatch, result: GridResult, within_limits: str) -> str:
    if not result.exact:
        unsolved = result.vm_pu.index[result.vm_pu.isna().all(axis=1)]
        if len(unsolved):
            cause = f"pp.runpp does not converge in periods {checks.listed(unsolved)}"
        elif not dispatch.is_exact:
            cause = describe_inexactness(case, dispatch)
        else:
            cause = f"pp.runpp differs from the model by {result.ac_mismatch_pu:.1e} pu"
        return f"The dispatch is not AC-feasible, so its cost and DLMPs are not real: {cause}."
    if not within_limits:
        return ""
    return (
        f"No AC-feasible dispatch was found: to keep the limits, {within_limits}. The result is the real "
        f"dispatch that breaks them least:\n{describe_violations(result.violations)}"
    )


def _explained(case: GridCase, result: GridResult, solver: str) -> InfeasibleError:
    fails_alone = fails_without_charging(case, result, solver)
    return InfeasibleError(
        f"The grid cannot serve the load. The least violation is:\n{describe_violations(result.violations)}\n"
        + (
            "The net fails even with no charging, so correct its limits or its other loads."
            if fails_alone
            else "The net holds with no charging, so lower the stations' load or reinforce the grid."
        )
        + " soft_limits=True returns this dispatch with its violations as a table.",
        result.violations,
        fails_alone,
    )


def fails_without_charging(case: GridCase, result: GridResult, solver: str) -> bool:
    if result.load_mw.to_numpy().any():
        result, _ = dispatch_grid(case, np.zeros(result.load_mw.shape), solver)
    return not result.violations.empty
