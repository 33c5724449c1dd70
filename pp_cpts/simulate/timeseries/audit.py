"""Checking a few days of a long run by other means than those that solved them.

`pp.runpp` repeats some of each day's power flows. With a road, the operators' game is solved anew on the true road,
and searched for regret. `day_in_full` goes further, on demand: it is the whole audit of a day's run.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Ints
from pp_cpts.core.errors import InfeasibleError, SolverError, collecting_warnings
from pp_cpts.core.findings import Status
from pp_cpts.grid.limits.violations import VOLTAGE_TOLERANCE_PU
from pp_cpts.market.compile import Compiled, compile_market
from pp_cpts.market.contracts import is_sheet
from pp_cpts.market.optimise.methods import fixed_answer
from pp_cpts.market.options import Options
from pp_cpts.market.progress import Progress
from pp_cpts.simulate.dispatch import AcCheck
from pp_cpts.simulate.opf import dispatched
from pp_cpts.simulate.pricing.audit import audit, finish, progress_of
from pp_cpts.simulate.results.grid import grid_result
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.stations.day import Day
from pp_cpts.simulate.stations.peaks import levels_of, with_levels
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.timeseries.grid import SOLVER

_RANDOM_DAYS = 2
_EVEN_PERIODS = 4  # of each day, beside its extremes
_LOAD_TOLERANCE = 5e-3  # of the day's highest load


class DayAudit(NamedTuple):
    """What the audit of one day has measured. Without a road, both figures are NaN."""

    day: int
    regret_per_epsilon: float = np.nan
    load_error: float = np.nan


def audit_days(run: Run, seed: int, budget: Budget) -> list[DayAudit]:
    """Audit the worst day, the one with the longest overload, and a sample. Faults go to the run's findings."""
    audits = []
    for number in _days_to_audit(run, seed):
        if budget.spent:
            run.findings.add_fault(
                Status.STOPPED, f"the run returns the days that it has finished, because {budget.reason}"
            )
            break
        if np.isinf(run.max_utilisation[run.study.horizon.days[number]]).any():
            continue  # it has a period without a power flow, which is reported already
        date = f"{run.study.horizon.dates[number]:%Y-%m-%d}"
        try:
            if not _runpp_agrees(run, number):
                run.findings.add_fault(Status.AC_MISMATCH, f"pandapower's power flow does not confirm {date}")
            audits.append(DayAudit(number) if run.study.traffic is None else _audit_game(run, number, date))
        except (InfeasibleError, SolverError) as error:
            run.findings.add_fault(Status.SOLVER_FAILED, f"the audit of {date} failed. {str(error).rstrip('.')}")
    return audits


def day_in_full(run: Run, number: int) -> Any:
    """Solve one day anew as a day's run would, into a `PricingResult`, or without a road into a `GridResult`."""
    started = time.perf_counter()
    periods = run.study.horizon.days[number]
    if run.study.traffic is None:
        return grid_result(*dispatched(_study_of_day(run, number), run.charging.during(periods), SOLVER))
    with solving() as notes:
        result = audit(*_game_on_true_road(run, number))
    return finish(result, notes, started)


def _days_to_audit(run: Run, seed: int) -> list[int]:
    days = run.study.horizon.days
    firsts = [day.start for day in days]
    utilisation = np.maximum.reduceat(np.nan_to_num(run.max_utilisation, posinf=0), firsts)
    broken_periods = np.add.reduceat(run.flows[0].is_broken.astype(int), firsts)
    longest = broken_periods if broken_periods.any() else utilisation
    worst = list(dict.fromkeys([int(utilisation.argmax()), int(longest.argmax())]))
    others = np.setdiff1d(np.arange(len(days)), worst)
    return [*worst, *np.random.default_rng(seed).permutation(others)[:_RANDOM_DAYS].tolist()]


def _runpp_agrees(run: Run, number: int) -> bool:
    day = run.study.horizon.days[number]
    (flows,) = run.flows
    periods = _periods_to_check(run, day)
    case = run.study.grid.case_at(day, periods, run.study.draws)
    snapshots = flows.snapshots(case, periods, run.charging.draw_mw[periods])
    check = AcCheck.of(snapshots.case, snapshots.operation())
    apart_pu = check.readings["bus", "vm_pu"].to_numpy() - flows.tables["vm_pu"].to_numpy()[periods]
    return check.agrees and bool(np.nanmax(np.abs(apart_pu)) <= VOLTAGE_TOLERANCE_PU)


def _periods_to_check(run: Run, day: slice) -> Ints:
    """Pick a day's highest utilisation, its highest and lowest import, and a few periods at even distances."""
    import_mw = run.flows[0].import_mw[day]
    extremes = [run.max_utilisation[day].argmax(), import_mw.argmax(), import_mw.argmin()]
    evenly = np.linspace(0, len(import_mw), _EVEN_PERIODS, endpoint=False).astype(int)
    return day.start + np.union1d(extremes, evenly)


def _audit_game(run: Run, number: int, date: str) -> DayAudit:
    periods = run.study.horizon.days[number]
    with solving():  # the run gave the warnings about its inputs
        _, market, progress = _game_on_true_road(run, number)
    answer = progress.answer
    assert answer.regret is not None
    regret_per_epsilon = float(answer.regret.share.max() / market.options.regret_tolerance)
    on_road = run.charging.during(periods).select(~run.study.stations.is_declared)
    wanted_mw = on_road.load_mw + on_road.curtailed_mw
    load_error = float(np.abs(answer.point.response.load_mw - wanted_mw).max() / max(wanted_mw.max(), 1e-6))
    if regret_per_epsilon > 1:
        cause = f"the audit of {date} ends with {Status.NO_EQUILIBRIUM}. See that day's messages"
        run.findings.add_fault(Status.NO_EQUILIBRIUM, cause)
    elif load_error > _LOAD_TOLERANCE:
        run.findings.add_fault(Status.TRAFFIC_GAP, f"the audit of {date} finds loads that differ by {load_error:.1%}")
    return DayAudit(number, regret_per_epsilon, load_error)


def _study_of_day(run: Run, number: int) -> Study:
    study = run.study.one_day(number)
    with collecting_warnings():  # the run gave them
        return replace(study, known_draws=study.draws)


def _game_on_true_road(run: Run, number: int) -> tuple[Study, Compiled, Progress]:
    """Solve and verify one day's game, at the tiers and the levels of the peaks that go with the whole run's draw."""
    is_on_road = ~run.study.stations.is_declared
    draw_mw = run.charging.draw_mw[:, is_on_road]
    whole_contract = run.study.game_contract.at_tiers_of(draw_mw)
    levels = [level for level in levels_of(whole_contract.peaks, run.study.horizon) if number in level.days]
    for level in levels:
        level.take_from(draw_mw)
    equipment = run.study.grid.equipment.select(is_on_road)
    day = with_levels(Day.of(whole_contract, equipment, run.study.horizon.days[number]), number, levels)

    study = _study_of_day(run, number)
    contract = replace(study.game_contract, tariff=day.tariff, peaks=[list(charges) for charges in day.peaks])
    tariff = study.tariff if is_sheet(study.tariff) else study.stations.frame(study.contract.tariff)
    options = Options(game=study.game, tariff=tariff, run_control=study.grid.first.runs_control)
    market = compile_market(study.market_inputs(contract), options, Budget())
    progress = progress_of(market)
    progress.answer = fixed_answer(market, progress)
    return study, market, progress
