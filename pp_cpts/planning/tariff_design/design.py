"""The user's entry to tariff design, and the rounds that lead from a few days to the whole horizon.

The search sees only sample days. Its best shape is run over the whole horizon and scaled to today's revenue there. If a
day outside the sample then strains the grid most, it joins the sample, and the search goes on.
"""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import ConvergenceWarning, InputError, warn
from pp_cpts.core.tasks import check_executor
from pp_cpts.market.dso.objective import Objective
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.planning.tariff_design.sample import SampleDays, utilisation_by_period
from pp_cpts.planning.tariff_design.search import (
    MOST_SCALINGS,
    SAME_REVENUE,
    SAME_UTILISATION,
    ScoredShape,
    ShapeSearch,
)
from pp_cpts.planning.tariff_design.windows import SheetRules, Windows
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import progress_bar, solving
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.timeseries.solve import run_days

_REVENUE_AIM = 0.004  # as a share; a little within SAME_REVENUE, which is promised
_LEAST_SLOPE = 0.2  # of the revenue by the level, as a share of the slope if nobody responded
_MOST_LEVEL_CHANGE = 3  # as a factor, in one step of the secant method
_N_TYPICAL_DAYS = 4
_MOST_ROUNDS = 4
_QUIET_DAY = 0.5  # of the mean day's charging; one with less tells too little of the revenue
_NO_NEW_PEAK = 1.005  # as a multiple of today's


def design_tariff(
    net: Net,
    road: Road | None,
    today: Tariff | float,
    start: Any = None,
    end: Any = None,
    levels: int = 3,
    highest_ratio: float = 2,
    lowest_ratio: float = 0.1,
    min_hours: float = 2,
    objective: Objective | None = None,
    *,
    max_low_ratio: float = 0.4,
    game: str = "competitive",
    period_h: float | None = None,
    run_control: bool = False,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Tariff:
    """Design one sheet for all stations and wallboxes, which brings today's network revenue after all have responded.

    It has a standard level, and a low and a high window of whole hours that hold on every day. Today's other charges
    stay. The defaults follow Germany's rule for controllable loads (§ 14a EnWG, module 3).

    Parameters
    ----------
    today
        The present sheet, or a number.
    levels
        With 2, the search chooses between the low and the high window.
    highest_ratio, lowest_ratio, max_low_ratio
        The bounds of the high and of the low level, over the standard one.
    min_hours
        Of each stretch at one level.
    objective
        What to maximise among the sheets that keep the grid's limits, or break them least. Without one, the sheet
        lowers the highest utilisation of any limit as far as it can.
    start, end, game, period_h, run_control, executor, progress
        As in `run_timeseries`.
    """
    check_executor(executor)
    rules = SheetRules(levels, highest_ratio, lowest_ratio, min_hours, max_low_ratio)
    options = TimeseriesOptions(_as_sheet(today), start, end, game, period_h, run_control)
    _check_objective(objective)
    target = 0 if objective is None else 1
    with solving() as notes, progress_bar(progress, desc="sheets", unit=" days") as bar:
        before = run_days(read_long_study(net, road, options), executor)
        design = find_design(before, rules, objective or Objective("welfare"), target, executor, bar)

    gravest_faults = [fault.message for run in (before, design.run) for fault in run.findings.faults[:1]]
    for fault in dict.fromkeys(filter(None, [design.revenue_fault, *gravest_faults])):
        warn(fault, ConvergenceWarning)
    for note in [*design.notes, *notes]:
        warn(note)
    return design.sheet


def _as_sheet(today: Any) -> Tariff:
    if isinstance(today, Tariff):
        return today
    if not checks.is_number(today):
        raise InputError(f"today is {checks.shown(today)}. Give one pp_cpts.Tariff for all stations, or a number.")
    return Tariff(today)


def _check_objective(objective: Any) -> None:
    if not isinstance(objective, Objective | None):
        raise InputError(f"objective is {checks.shown(objective)}. Give a pp_cpts.Objective.")
    if objective is not None and (objective.min_profit is not None or objective.cvar_level):
        raise InputError(
            "A sheet's design keeps the revenue and knows no scenarios. Leave out min_profit and cvar_level."
        )


class Design(NamedTuple):
    """A designed sheet, with its run over the whole horizon."""

    sheet: Tariff
    run: Run
    revenue_fault: str  # empty if the sheet brings today's revenue
    notes: list[str]


class _Verified(NamedTuple):
    """A shape that has been run over the whole horizon."""

    windows: Windows
    run: Run
    utilisation: float  # the highest, or the target if that is kept


class _Scaling(NamedTuple):
    """One step of the secant method."""

    standard_per_mwh: float
    revenue_error: float
    run: Run


def find_design(
    today: Run, rules: SheetRules, objective: Objective, target: float, executor: Executor | None, bar: tqdm
) -> Design:
    """Find the best sheet. The objective decides among those that keep all utilisation within `target`."""
    sheet = _as_sheet(today.study.tariff)
    if _energy_revenue(today) <= 0:
        raise InputError("Today's energy charge brings in nothing, so there is no revenue to spread over the day.")
    sample = SampleDays(today, sheet, objective)
    charging_mw = today.charging.draw_mw.sum(axis=1) + today.study.draws.load_mw.sum(axis=1)
    charging_by_day = np.add.reduceat(charging_mw, _first_periods(today))
    worst_day = int(_utilisation_by_day(today).argmax())
    busiest_day = int(charging_by_day.argmax())
    critical_days = list(dict.fromkeys([worst_day, busiest_day]))
    typical_days = _typical_days(charging_by_day)

    # The wide search is the costly part, so it sees the worst day alone if that can stand for all.
    is_busy_enough = charging_by_day[worst_day] > _QUIET_DAY * charging_by_day.mean()
    for_all_days = {worst_day if is_busy_enough else busiest_day: float(len(charging_by_day))}
    finalists = ShapeSearch(sample, rules, [worst_day], for_all_days, target, bar).finalists()

    verified: list[_Verified] = []
    for _ in range(_MOST_ROUNDS):
        search = ShapeSearch(sample, rules, critical_days, typical_days, target, bar)
        best = search.local_optimum(min(map(search.scored, finalists)).windows)
        if any(best.windows == earlier.windows for earlier in verified):
            break
        run = _run_at_todays_revenue(today, rules, best, executor)
        utilisation = _utilisation_by_day(run)
        verified.append(_Verified(best.windows, run, max(utilisation.max(), target)))
        highest_in_sample = utilisation[[*critical_days, *typical_days]].max()
        if utilisation.max() <= max(highest_in_sample, target) + SAME_UTILISATION:
            break
        critical_days = [int(utilisation.argmax()), *critical_days]
        finalists.append(best.windows)
    run = min(verified, key=lambda shape: shape.utilisation).run
    return Design(run.study.tariff, run, _revenue_fault(today, run), _notes(today, run, target))


def _first_periods(run: Run) -> list[int]:
    return [day.start for day in run.study.horizon.days]


def _utilisation_by_day(run: Run) -> Floats:
    return np.maximum.reduceat(utilisation_by_period(run), _first_periods(run))


def _typical_days(charging_by_day: Floats) -> dict[int, float]:
    """Cut the days into quantiles by their charging, and give each quantile's median day with its count of days."""
    ordered_days = np.argsort(charging_by_day, kind="stable")
    quantiles = np.array_split(ordered_days, min(_N_TYPICAL_DAYS, len(ordered_days)))
    return {int(days[len(days) // 2]): float(len(days)) for days in quantiles}


def _energy_revenue(run: Run) -> float:
    """Sum up the energy charges of all who pay the run's sheet."""
    of_loads = [draw.meters["energy"][draw.pays_offer].sum() for draw in run.study.draws.by_kind.values()]
    return float(run.ledgers[0].station_bill["energy"] + sum(of_loads))


def _revenue_error(today: Run, run: Run) -> float:
    return float(run.ledgers[0].network_revenue / today.ledgers[0].network_revenue - 1)


def _run_at_todays_revenue(today: Run, rules: SheetRules, shape: ScoredShape, executor: Executor | None) -> Run:
    """Run a shape over the whole horizon, and find its standard level by the secant method."""
    level = shape.standard_per_mwh
    scalings: list[_Scaling] = []
    for _ in range(MOST_SCALINGS):
        sheet = rules.sheet(shape.windows, level, _as_sheet(today.study.tariff))
        run = run_days(today.study.with_tariff(sheet), executor)
        error = _revenue_error(today, run)
        scalings.append(_Scaling(level, error, run))
        if abs(error) <= _REVENUE_AIM:
            break
        slope = _energy_revenue(run) / today.ledgers[0].network_revenue / level  # if nobody responded
        if len(scalings) > 1:
            previous = scalings[-2]
            secant = (error - previous.revenue_error) / (level - previous.standard_per_mwh)
            slope = max(secant, _LEAST_SLOPE * slope)
        next_level = level - error / max(slope, 1e-12)
        level = float(np.clip(next_level, level / _MOST_LEVEL_CHANGE, _MOST_LEVEL_CHANGE * level))
    return min(scalings, key=lambda scaling: abs(scaling.revenue_error)).run


def _revenue_fault(today: Run, run: Run) -> str:
    error = _revenue_error(today, run)
    if abs(error) <= SAME_REVENUE:
        return ""
    return f"No level brings today's network revenue: the nearest is {error:+.1%} off."


def _notes(today: Run, run: Run, target: float) -> list[str]:
    """Tell of a new peak, and of limits that stay broken."""
    before = run_figures(today)
    after = run_figures(run)
    notes = []
    if after["max_loading_percent"] > _NO_NEW_PEAK * before["max_loading_percent"]:
        subject = "The sheet" if target else "Every allowed sheet that was tried"
        when = run.study.horizon.time[np.nanargmax(run.flows[0].max_loading_percent)]
        notes.append(
            f"{subject} makes a new peak: the highest loading is {after['max_loading_percent']:.1f}% at "
            f"{when:%H:%M}, against {before['max_loading_percent']:.1f}% today."
        )
    if after["overload_h"]:
        notes.append(
            f"No allowed sheet was found that keeps the grid's limits. At the mean load, the best breaks them for "
            f"{after['overload_h']:g} h, against {before['overload_h']:g} h today."
        )
    return notes
