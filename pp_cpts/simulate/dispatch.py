"""The user's entry to the optimal power flow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.run import Wallboxes
from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.clock.periods import ONE_HOUR, Clock, find_clock, periods_in_a_day, stated_period_h
from pp_cpts.core.clock.series import read_times, time_index
from pp_cpts.core.errors import InfeasibleError, warn
from pp_cpts.grid.limits.runpp import run_power_flows
from pp_cpts.grid.limits.taps import with_settled_taps
from pp_cpts.grid.limits.violations import describe_violations, violations_of
from pp_cpts.grid.opf.dispatch import Dispatch, Opf, opf_of
from pp_cpts.grid.opf.programme import Limits
from pp_cpts.grid.opf.solvers import choose_solver
from pp_cpts.grid.reading.case import read_cases
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import BASE, StoredProfiles, read_profiles
from pp_cpts.model.elements.simbench import follows_clock
from pp_cpts.model.elements.stations import read_stations
from pp_cpts.model.elements.timing import on_clock
from pp_cpts.model.elements.wallboxes import wallbox_loads
from pp_cpts.simulate.results.grid import GridResult, describe_inexactness, tabulate

_UNMODELLED_OPTIONS = ("distributed_slack", "tdpf")


def run_soc_opf(
    net: Net,
    load_mw: float | pd.DataFrame | None = None,
    *,
    solver: str | None = None,
    period_h: float = ONE_HOUR,
    soft_limits: bool = False,
    scenario: str | None = None,
    run_control: bool = False,
    start: Any = None,
    n_periods: int | None = None,
) -> GridResult:
    """Find the cheapest dispatch of a net over all periods, and check it with `pp.runpp`.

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
    run_control
        Whether the net's tap controllers act in each period.
    start, period_h, n_periods
        The clock, to which profiles with timestamps are cut and resampled. What is left out comes from the
        profiles; of a long series, one day is taken from `start` on.

    Raises
    ------
    InfeasibleError
        If no dispatch keeps the limits. It names them, with periods and amounts.
    """
    check_net(net)
    solver = choose_solver(solver)
    soft_limits = checks.flag(soft_limits, "soft_limits") if isinstance(soft_limits, str) else soft_limits
    stations, stored = read_stations(net), read_profiles(net)
    profiles = on_clock(net, stored, _clock(net, stored, load_mw, start, stated_period_h(period_h), n_periods))
    profiles = Wallboxes(net, stored, profiles).charged(profiles.clock, None).added_to(profiles)
    if load_mw is None:
        rows = net.load.loc[stations.loads]
        present_mw = checks.column(rows, "p_mw", "net.load") * checks.column(rows, "scaling", "net.load")
        load = np.tile(present_mw, (profiles.clock.n_periods, 1))
    else:
        load = stations.array(load_mw, "load_mw", profiles.clock, checks.NON_NEGATIVE)
    name = BASE if scenario is None else checks.label(scenario)
    (case,) = read_cases(net, stations, profiles, [name], load.max(axis=0), checks.flag(run_control, "run_control"))
    opf = with_settled_taps(opf_of(case, solver), load)
    dispatch = opf.dispatch(load)
    result = tabulate(opf, dispatch, run_power_flows(opf.case, dispatch.operation))
    if result.exact and not (result.violations.empty or soft_limits):
        if dispatch.relaxed is None or dispatch.relaxed.limits > Limits.HARD:
            raise _explained(opf, result)
        # The relaxation keeps the limits, so it is not proven that no dispatch can.
        warn(
            f"No AC-feasible dispatch was found: to keep the limits, {describe_inexactness(case, dispatch)}. The "
            "result is the real dispatch that breaks them least:\n"
            f"{describe_violations(result.violations, result.time)}"
        )
    for doubt in doubts_about(opf, dispatch, result):
        warn(doubt)
    return result


def _clock(
    net: Net, stored: StoredProfiles, load_mw: Any, start: Any, period_h: float | None, n_periods: int | None
) -> Clock:
    times, known = dict(stored.times), stored.n_periods
    if isinstance(load_mw, pd.DataFrame):
        if len(load_mw) and (index := time_index(load_mw.index, "load_mw")) is not None:
            times["load_mw"] = read_times(index, "load_mw")[0]
        else:
            known = known or max(len(load_mw), 1)
    known = known if n_periods is None else checks.whole_number(n_periods, "n_periods", 1)
    clock = find_clock(times, start, period_h, known)
    if known is None and not times and (follows_clock(net) or len(wallbox_loads(net))) and clock.start is not None:
        return replace(clock, n_periods=periods_in_a_day(clock))
    return clock


def doubts_about(opf: Opf, dispatch: Dispatch, result: GridResult) -> list[str]:
    """What speaks against a result, beside its violations."""
    doubts = [dispatch.doubt] if dispatch.doubt else []
    if not result.exact:
        cause = f"pp.runpp differs from the model by {result.ac_mismatch_pu:.1e} pu"
        if len(unsolved := result.vm_pu.index[result.vm_pu.isna().all(axis=1)]):
            cause = f"pp.runpp does not converge in periods {numbered(unsolved, result.time)}"
        if options := [name for name in _UNMODELLED_OPTIONS if opf.case.feeder.circuit.options.get(name)]:
            cause += f", under the net's options {checks.listed(options)}, which only pp.runpp follows"
        doubts.append(f"The dispatch is not AC-feasible, so its cost and DLMPs are not real: {cause}.")
    by_a_hair = result.dlmp_holds_penalty & ~result.dlmp_holds_penalty.index.isin(result.violations["period"])
    if by_a_hair.any():
        doubts.append(
            f"The DLMPs of periods {numbered(by_a_hair.index[by_a_hair], result.time)} hold a penalty, and are no "
            "marginal costs: a limit is broken by less than the AC check notices. "
            "Lower the load a little, or widen the limit."
        )
    return doubts


def _explained(opf: Opf, result: GridResult) -> InfeasibleError:
    fails_alone = not result.load_mw.to_numpy().any() or fails_without_charging(opf, result.load_mw.to_numpy())
    return InfeasibleError(
        "The grid cannot serve the load. The least violation is:\n"
        f"{describe_violations(result.violations, result.time)}\n"
        + (
            "The net fails even with no charging, so correct its limits or its other loads."
            if fails_alone
            else "The net holds with no charging, so lower the stations' load or reinforce the grid."
        )
        + " soft_limits=True returns this dispatch with its violations as a table.",
        result.violations,
        fails_alone,
    )


def fails_without_charging(opf: Opf, load_mw: Floats) -> bool:
    opf = with_settled_taps(opf, 0 * load_mw)
    return not violations_of(opf.case, opf.operation(0 * load_mw)).empty
