"""The search for the best shape of a sheet, on a few days.

Each shape is scored at the standard level that brings today's revenue. From the best of many starts, a pattern search
moves the windows' edges and ratios for as long as the score falls. Jumps to far shapes then leave its local optima.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from pp_cpts.core.checks import Ints
from pp_cpts.planning.tariff_design.sample import DayOutcome, SampleDays
from pp_cpts.planning.tariff_design.windows import SheetRules, Windows

MOST_SCALINGS = 6  # of the standard level, towards today's revenue
SAME_REVENUE = 0.005  # as a share
SAME_UTILISATION = 0.005
_N_FINALISTS = 5
_ALIKE_H = 8  # starts count as alike if their low windows begin and last the same to within this
_LEAST_GAIN = 1e-9
_MOST_LEVEL_GROWTH = 10  # in one scaling
# The score's unit is utilisation. A little of the other periods' excess leads across the plateaus of the highest.
_OTHER_PERIODS_WEIGHT = 0.01
_OTHER_PERIODS_NORM = 8
_VALUE_WEIGHT = 1e-3  # so a tenth of the revenue weighs as much as 0.01% of a limit
# Among near equals, a standard level near today's is preferred. Where the target is kept, that only breaks ties.
_LEVEL_WEIGHT = 5e-4
_LEVEL_TIE_BREAK = 1e-7

Outcomes = dict[int, DayOutcome]  # by the number of the day


class ScoredShape(NamedTuple):
    score: float  # lower is better
    windows: Windows
    standard_per_mwh: float


class ShapeSearch:
    """The search on one choice of days, and the scores that it has found.

    Parameters
    ----------
    critical_days
        Those that strain the grid most, the worst first.
    typical_days
        How many of the horizon's days each stands for. They tell the revenue and the objective's value.
    target
        The utilisation below which only the objective counts.
    """

    def __init__(
        self,
        sample: SampleDays,
        rules: SheetRules,
        critical_days: Sequence[int],
        typical_days: Mapping[int, float],
        target: float,
        bar: tqdm,
    ) -> None:
        self._sample = sample
        self._rules = rules
        self._critical_days = critical_days
        self._typical_days = typical_days
        self._target = target
        self._bar = bar

        today = {day: sample.outcome(day, sample.todays_sheet) for day in typical_days}
        self._todays_revenue = max(self._revenue(today), 1e-12)
        self._todays_value = self._value(today)
        self._todays_mwh_by_hour = np.zeros(24)
        for day, weight in typical_days.items():
            self._todays_mwh_by_hour += weight * np.bincount(self._hours_of(day), today[day].billed_mwh, 24)

        self._scores: dict[Windows, ScoredShape] = {}
        self._least_excess = np.inf
        self._level_correction = 1.0  # for the users' response, as the best shape so far needed it

    def finalists(self) -> list[Windows]:
        """Find the best few local optima, from starts whose low windows differ."""
        worst_day = self._critical_days[0]
        peak_period = self._sample.outcome(worst_day, self._sample.todays_sheet).utilisation.argmax()
        peak_hour = int(self._hours_of(worst_day)[peak_period])
        best_of_kind: dict[tuple[int, int], Windows] = {}
        for _, windows, _ in sorted(map(self.scored, self._rules.starts(peak_hour))):
            best_of_kind.setdefault((windows.low_hours // _ALIKE_H, windows.low_start // _ALIKE_H), windows)
        starts = list(best_of_kind.values())[:_N_FINALISTS]
        optima = sorted({self.local_optimum(start, steps=(2, 1)) for start in starts})
        while True:
            best = optima[0]
            jump = min(map(self.scored, self._rules.alternatives(best.windows)), default=best)
            if not jump < best:
                return [optimum.windows for optimum in optima[:_N_FINALISTS]]
            optima.insert(0, self.local_optimum(jump.windows))

    def local_optimum(self, start: Windows, steps: Sequence[int] = (1,)) -> ScoredShape:
        """Run the pattern search with each length of step in turn."""
        best = self.scored(start)
        for step in steps:
            while (better := self._first_better_neighbour(best, step)) is not None:
                best = better
        return best

    def scored(self, windows: Windows) -> ScoredShape:
        if windows not in self._scores:
            self._scores[windows] = self._score(windows)
        return self._scores[windows]

    def _first_better_neighbour(self, best: ScoredShape, step: int) -> ScoredShape | None:
        for neighbour in map(self.scored, self._rules.neighbours(best.windows, step)):
            if neighbour.score < best.score - _LEAST_GAIN:
                return neighbour
        return None

    def _score(self, windows: Windows) -> ScoredShape:
        """Scale a shape to today's revenue, and weigh its excess, its value and its level."""
        weighted_mwh = float(self._rules.ratio_by_hour(windows) @ self._todays_mwh_by_hour)
        level_without_response = self._todays_revenue / max(weighted_mwh, 1e-12)
        level = self._level_correction * level_without_response
        outcomes = self._outcomes(self._critical_days[:1], windows, level)
        excess = self._excess(outcomes)
        if excess > self._least_excess + SAME_UTILISATION:
            return ScoredShape(excess, windows, level)  # another level will not make up for that

        for _ in range(MOST_SCALINGS):
            outcomes |= self._outcomes(self._typical_days.keys() - outcomes.keys(), windows, level)
            revenue_ratio = self._revenue(outcomes) / self._todays_revenue
            if abs(revenue_ratio - 1) < SAME_REVENUE:
                break
            level /= max(revenue_ratio, 1 / _MOST_LEVEL_GROWTH)
            outcomes = {}
        else:
            return ScoredShape(np.inf, windows, level_without_response)

        outcomes |= self._outcomes(set(self._critical_days) - outcomes.keys(), windows, level)
        excess = self._excess(outcomes)
        neutral_level = level / revenue_ratio
        if excess < self._least_excess:
            self._least_excess = excess
            self._level_correction = neutral_level / level_without_response
        return ScoredShape(self._weighed(excess, outcomes, level), windows, neutral_level)

    def _weighed(self, excess: float, outcomes: Outcomes, level: float) -> float:
        peak_mw = max(outcome.peak_import_mw for outcome in outcomes.values())
        value = self._value(outcomes) - self._sample.objective.peak_cost_per_mw * peak_mw
        reward = _VALUE_WEIGHT * (value - self._todays_value) / self._todays_revenue
        level_change = abs(np.log(level * self._todays_mwh_by_hour.sum() / self._todays_revenue))
        return excess - reward + (_LEVEL_WEIGHT if excess else _LEVEL_TIE_BREAK) * level_change

    def _outcomes(self, days: Collection[int], windows: Windows, standard_per_mwh: float) -> Outcomes:
        sheet = self._rules.sheet(windows, standard_per_mwh, self._sample.todays_sheet)
        self._bar.update(len(days))
        return {day: self._sample.outcome(day, sheet) for day in days}

    def _excess(self, outcomes: Outcomes) -> float:
        """Measure how far the utilisation goes beyond the target."""
        utilisation = np.concatenate([outcome.utilisation for outcome in outcomes.values()])
        excess = np.maximum(utilisation - self._target, 0)
        return float(excess.max() + _OTHER_PERIODS_WEIGHT * np.linalg.norm(excess, _OTHER_PERIODS_NORM))

    def _revenue(self, outcomes: Outcomes) -> float:
        return float(sum(weight * outcomes[day].revenue for day, weight in self._typical_days.items()))

    def _value(self, outcomes: Outcomes) -> float:
        return float(sum(weight * outcomes[day].value for day, weight in self._typical_days.items()))

    def _hours_of(self, day: int) -> Ints:
        """Give the hour by the clock of each of a day's periods."""
        horizon = self._sample.study.horizon
        return horizon.time[horizon.days[day]].hour.to_numpy()
