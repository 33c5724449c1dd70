"""The user's entry to the optimal power flow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import ONE_HOUR, Clock, find_clock, periods_in_a_day, stated_period_h
from pp_cpts.core.clock.series import read_times, time_index
from pp_cpts.core.errors import InfeasibleError
from pp_cpts.core.findings import Finding
from pp_cpts.grid.limits.words import describe_violations
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.opf.programme import Limits
from pp_cpts.grid.opf.solvers import choose_solver
from pp_cpts.model.elements.charging_rows import responsive_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE
from pp_cpts.model.elements.timing import follows_clock
from pp_cpts.simulate.dispatch import CheckedDispatch
from pp_cpts.simulate.results.grid import GridResult, grid_result
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.study.reading import NetInputs
from pp_cpts.simulate.study.study import Study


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
        `net.load` hold, which is 0 unless you set it; and for declared stations, their mean draw.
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
    inputs = NetInputs.of(net)
    solver = choose_solver(solver)
    soft_limits = checks.flag(soft_limits, "soft_limits") if isinstance(soft_limits, str) else soft_limits
    horizon = inputs.day(_clock(inputs, load_mw, start, stated_period_h(period_h), n_periods))
    draw_mw = _draw_mw(inputs, load_mw, horizon.clock)
    weights = {BASE if scenario is None else checks.label(scenario): 1.0}
    run_control = checks.flag(run_control, "run_control")
    declared_mw = None if load_mw is None else draw_mw[:, inputs.stations.is_declared]
    study = inputs.study(horizon, draw_mw.max(axis=0), weights, run_control=run_control, declared_mw=declared_mw)

    charging = Charging.of_draw(study.contract.tariff, draw_mw)
    if load_mw is None:
        charging = study.with_declared(charging.select(~study.stations.is_declared))
    run, checked = dispatched(study, charging, solver)
    result = grid_result(run, checked)
    if result.exact and not result.violations.empty and not soft_limits:
        relaxed = checked.dispatch.relaxed
        if relaxed is None or relaxed.limits > Limits.HARD:
            raise _infeasible(checked)
        # The relaxation keeps the limits, so it is not proven that no dispatch can.
        run.findings.add(
            Finding.caution(
                f"No AC-feasible dispatch was found: to keep the limits, {checked.inexactness_in_words()}. The "
                "result is the real dispatch that breaks them least:\n"
                f"{describe_violations(result.violations, result.time)}"
            )
        )
    run.findings.extend(checked.doubts())
    run.findings.give_warnings()
    return result


def dispatched(study: Study, charging: Charging, solver: str) -> tuple[Run, CheckedDispatch]:
    """Dispatch a study of one day and one scenario for the stations' draw."""
    case = study.grid.case(study.horizon.whole, draws=study.draws)
    checked = CheckedDispatch.cheapest(opf_of(case, solver), charging.draw_mw, study.grid.limits)
    return Run(study, charging, [checked.flows]), checked


def _clock(inputs: NetInputs, load_mw: Any, start: Any, period_h: float | None, n_periods: int | None) -> Clock:
    """Find the periods. What the user has not stated comes from the profiles and the load."""
    times = dict(inputs.stored.times)
    length = inputs.stored.n_periods
    if isinstance(load_mw, pd.DataFrame):
        index = time_index(load_mw.index, "load_mw") if len(load_mw) else None
        if index is not None:
            times["load_mw"] = read_times(index, "load_mw")[0]
        else:
            length = length or max(len(load_mw), 1)
    if n_periods is not None:
        length = checks.whole_number(n_periods, "n_periods", 1)
    clock = find_clock(times, start, period_h, length)
    varies_by_the_clock = (
        follows_clock(inputs.net) or len(responsive_loads(inputs.net)) or inputs.stations.is_declared.any()
    )
    if length is None and not times and varies_by_the_clock and clock.start is not None:
        return replace(clock, n_periods=periods_in_a_day(clock))
    return clock


def _draw_mw(inputs: NetInputs, load_mw: Any, clock: Clock) -> Floats:
    if load_mw is not None:
        return inputs.stations.array(load_mw, "load_mw", clock, checks.NON_NEGATIVE)
    rows = inputs.net.load.loc[inputs.stations.loads]
    present_mw = checks.column(rows, "p_mw", "net.load") * checks.column(rows, "scaling", "net.load")
    return np.tile(present_mw, (clock.n_periods, 1))


def _infeasible(checked: CheckedDispatch) -> InfeasibleError:
    violations = checked.flows.violations
    fails_alone = not checked.dispatch.operation.load_mw.any() or checked.fails_without_charging()
    if fails_alone:
        remedy = "The net fails even with no charging, so correct its limits or its other loads."
    else:
        remedy = "The net holds with no charging, so lower the stations' load or reinforce the grid."
    return InfeasibleError(
        "The grid cannot serve the load. The least violation is:\n"
        f"{describe_violations(violations, checked.opf.case.time)}\n"
        f"{remedy} soft_limits=True returns this dispatch with its violations as a table.",
        violations,
        fails_alone,
    )
