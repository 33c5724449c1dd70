"""Designing a time-of-use sheet that brings today's revenue."""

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
from pp_cpts.planning.sample import DayOutcome, SampleDays, use_by_period
from pp_cpts.planning.windows import SheetRules, Windows
from pp_cpts.simulate.figures import run_figures
from pp_cpts.simulate.results.stations import bill_table
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.timeseries.solve import run_days

GERMAN_RULES = SheetRules(3, 2, 0.1, 2, 0.4)
_REVENUE_TOLERANCE, _NEAR_REVENUE, _MOST_SCALINGS = 0.004, 0.005, 6
_N_TYPICAL, _N_STARTS, _MOST_ROUNDS = 4, 5, 4
_UNSEEN_USE = 0.005  # by which a day outside the sample must be worse to join it
_NO_NEW_PEAK = 1.005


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
    """One sheet for all stations and wallboxes, whose network revenue is today's after everybody has responded.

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
        lowers the highest use of any limit as far as it can.
    start, end, game, period_h, run_control, executor, progress
        As in `run_timeseries`.
    """
    check_executor(executor)
    rules, sheet = SheetRules(levels, highest_ratio, lowest_ratio, min_hours, max_low_ratio), sheet_of(today)
    if not isinstance(objective, Objective | None):
        raise InputError(f"objective is {checks.shown(objective)}. Give a pp_cpts.Objective.")
    if objective is not None and (objective.min_profit is not None or objective.cvar_level):
        raise InputError(
            "A sheet's design keeps the revenue and knows no scenarios. Leave out min_profit and cvar_level."
        )
    options = TimeseriesOptions(sheet, start, end, game, period_h, run_control)
    hidden = None if progress is None else not progress
    with solving() as notes, tqdm(desc="sheets", unit=" days", disable=hidden, leave=False) as bar:
        before = run_days(read_long_study(net, road, options), executor)
        design = designed(
            before, rules, objective or Objective("welfare"), 0 if objective is None else 1, executor, bar
        )
    faults = [
        design.revenue_fault,
        *(run.findings.messages[0] for run in (before, design.result) if run.findings.faults),
    ]
    for fault in dict.fromkeys(filter(None, faults)):
        warn(fault, ConvergenceWarning)
    for note in [*design.notes, *notes]:
        warn(note)
    return design.sheet


def sheet_of(today: Any) -> Tariff:
    if not isinstance(today, Tariff) and not checks.is_number(today):
        raise InputError(f"today is {checks.shown(today)}. Give one pp_cpts.Tariff for all stations, or a number.")
    return today if isinstance(today, Tariff) else Tariff(today)


class Design(NamedTuple):
    sheet: Tariff
    result: Run
    revenue_fault: str
    notes: list[str]


class _Scored(NamedTuple):
    score: float
    windows: Windows
    standard: float


def designed(
    today: Run,
    rules: SheetRules,
    objective: Objective,
    target: float,
    executor: Executor | None,
    bar: tqdm,
) -> Design:
    """The objective decides among the sheets under which no limit is used beyond `target`."""
    sheet = sheet_of(today.study.tariff)
    if _energy_charges(today) <= 0:
        raise InputError("Today's energy charge brings in nothing, so there is no revenue to spread over the day.")
    sample, use = SampleDays(today, sheet, objective), _by_day(today, use_by_period(today))
    drawn = _by_day(today, today.charging.draw_mw.sum(axis=1) + today.study.draws.load_mw.sum(axis=1), np.add)
    critical = list(dict.fromkeys([int(use.argmax()), int(drawn.argmax())]))
    quarters = np.array_split(np.argsort(drawn, kind="stable"), min(_N_TYPICAL, len(drawn)))
    typical = {int(days[len(days) // 2]): float(len(days)) for days in quarters}
    sample.prepare([*critical, *typical])

    def judge(critical: list[int], typical: dict[int, float]) -> _Judge:
        return _Judge(sample, rules, sheet, critical, typical, target, objective.peak_cost_per_mw, bar)

    first = critical[0] if drawn[critical[0]] > 0.5 * drawn.mean() else critical[-1]
    finalists = judge(critical[:1], {first: float(len(drawn))}).finalists()
    tried: list[tuple[float, _Scored, Run]] = []
    for _ in range(_MOST_ROUNDS):
        full = judge(critical, typical)
        best = full.improved(min(map(full.scored, finalists)).windows, (1,))
        if best.windows in (own.windows for _, own, _ in tried):
            break
        result = _at_todays_revenue(today, rules, best, executor)
        found = _by_day(result, use_by_period(result))
        tried.append((max(found.max(), target), best, result))
        if found.max() <= max(found[[*critical, *typical]].max(), target) + _UNSEEN_USE:
            break
        critical, finalists = [int(found.argmax()), *critical], [*finalists, best.windows]
        sample.prepare(critical)
    result = min(tried, key=lambda own: own[0])[2]
    return Design(result.study.tariff, result, _revenue_fault(today, result), _notes(today, result, target))


def _by_day(result: Run, values: Floats, how: np.ufunc = np.maximum) -> Floats:
    return how.reduceat(values, [day.start for day in result.study.horizon.days])


def _energy_charges(result: Run) -> float:
    """Of those who pay the run's sheet."""
    of_loads = [draw.meters["energy"][draw.pays_offer].sum() for draw in result.study.draws.by_kind.values()]
    return float(bill_table(result)["energy"].sum() + sum(of_loads))


def _revenue_error(today: Run, result: Run) -> float:
    return float(result.ledgers[0].network_revenue / today.ledgers[0].network_revenue - 1)


def _at_todays_revenue(today: Run, rules: SheetRules, best: _Scored, executor: Executor | None) -> Run:
    """The secant method on the standard level, over the whole horizon."""
    study, standard, runs = today.study, best.standard, list[tuple[float, float, Run]]()
    for _ in range(_MOST_SCALINGS):
        sheet = rules.sheet(best.windows, standard, sheet_of(today.study.tariff))
        result = run_days(study.with_tariff(sheet), executor)
        runs.append((standard, error := _revenue_error(today, result), result))
        if abs(error) <= _REVENUE_TOLERANCE:
            break
        slope = _energy_charges(result) / today.ledgers[0].network_revenue / standard
        if len(runs) > 1:
            slope = max((error - runs[-2][1]) / (standard - runs[-2][0]), 0.2 * slope)
        standard = float(np.clip(standard - error / max(slope, 1e-12), standard / 3, 3 * standard))
    return min(runs, key=lambda run: abs(run[1]))[2]


def _revenue_fault(today: Run, result: Run) -> str:
    error = _revenue_error(today, result)
    return "" if abs(error) <= 0.005 else f"No level brings today's network revenue: the nearest is {error:+.1%} off."


def _notes(today: Run, result: Run, target: float) -> list[str]:
    notes, (before, after) = [], (run_figures(run) for run in (today, result))
    if after["max_loading_percent"] > _NO_NEW_PEAK * before["max_loading_percent"]:
        lead = "The sheet makes" if target else "Every allowed sheet that was tried makes"
        when = result.study.horizon.time[np.nanargmax(result.flows[0].max_loading_percent)]
        notes.append(
            f"{lead} a new peak: the highest loading is {after['max_loading_percent']:.1f}% at "
            f"{when:%H:%M}, against {before['max_loading_percent']:.1f}% today."
        )
    if after["overload_h"]:
        notes.append(
            f"No allowed sheet was found that keeps the grid's limits. At the mean load, the best breaks them for "
            f"{after['overload_h']:g} h, against {before['overload_h']:g} h today."
        )
    return notes


class _Judge:
    """Scores sheets on some days, at the level that brings today's revenue on the typical ones. Lower is better."""

    def __init__(
        self,
        sample: SampleDays,
        rules: SheetRules,
        today: Tariff,
        critical: list[int],
        typical: dict[int, float],
        target: float,
        peak_cost_per_mw: float,
        bar: tqdm,
    ) -> None:
        self._sample, self._rules, self._today, self._bar = sample, rules, today, bar
        self._critical, self._typical, self._target, self._peak_cost_per_mw = (
            critical,
            typical,
            target,
            peak_cost_per_mw,
        )
        before, horizon = {day: sample.outcome(day, today) for day in typical}, sample.study.horizon
        self._revenue, self._value = (max(self._sum(before, "revenue"), 1e-12), self._sum(before, "value"))
        self._mwh_by_hour: Any = sum(
            weight * np.bincount(horizon.time[horizon.days[day]].hour, before[day].billed_mwh, 24)
            for day, weight in typical.items()
        )
        self._scores: dict[Windows, _Scored] = {}
        self._best, self._correction = np.inf, 1.0

    def _sum(self, outcomes: dict[int, DayOutcome], name: str) -> float:
        return float(sum(weight * getattr(outcomes[day], name) for day, weight in self._typical.items()))

    def _outcomes(self, days: Any, windows: Windows, standard: float) -> dict[int, DayOutcome]:
        sheet = self._rules.sheet(windows, standard, self._today)
        self._bar.update(len(days))
        return {day: self._sample.outcome(day, sheet) for day in days}

    def _excess(self, outcomes: dict[int, DayOutcome]) -> float:
        """A little of the other periods' excess leads the search across the plateaus of the highest."""
        excess = np.maximum(np.concatenate([own.use for own in outcomes.values()]) - self._target, 0)
        return float(excess.max() + 0.01 * np.linalg.norm(excess, 8))

    def scored(self, windows: Windows) -> _Scored:
        if windows not in self._scores:
            self._scores[windows] = self._scored(windows)
        return self._scores[windows]

    def _scored(self, windows: Windows) -> _Scored:
        unmoved = self._revenue / max(float(self._rules.by_hour(windows) @ self._mwh_by_hour), 1e-12)
        standard = self._correction * unmoved
        outcomes = self._outcomes(self._critical[:1], windows, standard)
        if (excess := self._excess(outcomes)) > self._best + _UNSEEN_USE:
            return _Scored(excess, windows, standard)  # another level will not make up for that
        for _ in range(_MOST_SCALINGS):
            outcomes |= self._outcomes(self._typical.keys() - outcomes.keys(), windows, standard)
            if abs(error := self._sum(outcomes, "revenue") / self._revenue - 1) < _NEAR_REVENUE:
                break
            standard, outcomes = standard / max(1 + error, 0.1), {}
        else:
            return _Scored(np.inf, windows, unmoved)
        outcomes |= self._outcomes(set(self._critical) - outcomes.keys(), windows, standard)
        value = self._sum(outcomes, "value") - self._peak_cost_per_mw * max(
            own.peak_import_mw for own in outcomes.values()
        )
        if (excess := self._excess(outcomes)) < self._best:
            self._best, self._correction = excess, standard / (1 + error) / unmoved
        # A tenth of the revenue weighs as much as 0.01% of a limit. Among near equals, today's level is preferred.
        standard, harshness = standard / (1 + error), abs(np.log(standard * self._mwh_by_hour.sum() / self._revenue))
        score = excess - 1e-3 * (value - self._value) / self._revenue + (5e-4 if excess else 1e-7) * harshness
        return _Scored(score, windows, standard)

    def finalists(self) -> list[Windows]:
        """The local optima from the best starts, which differ in their low windows' lengths or places."""
        day, time = self._critical[0], self._sample.study.horizon
        peak_hour = time.time[time.days[day]].hour[self._sample.outcome(day, self._today).use.argmax()]
        kinds: dict[tuple[int, int], Windows] = {}
        for _, windows, _ in sorted(map(self.scored, self._rules.starts(int(peak_hour)))):
            kinds.setdefault((windows.low_hours // 8, windows.low_start // 8), windows)
        found = sorted({self.improved(own, (2, 1)) for own in list(kinds.values())[:_N_STARTS]})
        while (other := min(map(self.scored, self._rules.alternatives(found[0].windows)), default=found[0])) < found[0]:
            found.insert(0, self.improved(other.windows, (1,)))
        return [own.windows for own in found[:_N_STARTS]]

    def improved(self, windows: Windows, steps: tuple[int, ...]) -> _Scored:
        """A pattern search, which takes the first gain that it meets."""
        best = self.scored(windows)
        for step in steps:
            while better := next(
                (
                    own
                    for own in map(self.scored, self._rules.neighbours(best.windows, step))
                    if own.score < best.score - 1e-9
                ),
                None,
            ):
                best = better
        return best
