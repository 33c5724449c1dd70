"""What a run has found so far, so that it can be interrupted at any moment, and the history that led there."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.core.budget import Budget, OutOfTime
from pp_cpts.core.checks import Floats
from pp_cpts.core.findings import Finding, Status
from pp_cpts.market import money
from pp_cpts.market.dso.forecast import Step
from pp_cpts.market.dso.step import Point
from pp_cpts.market.operators.regret import Regret

logger = logging.getLogger("pp_cpts")


@dataclass(frozen=True)
class Answer:
    """What operators do at one tariff: one point, and where they cannot rest the points of their cycle."""

    point: Point
    cycle: list[Point] = field(default_factory=list)
    regret: Regret | None = None  # of a fresh search at `point`
    flat: Answer | None = None  # to compare an optimised tariff with
    clearing: Step | None = None  # under DLMP tariffs, the clearing whose marginal costs they are

    @property
    def points(self) -> list[Point]:
        return [self.point, *self.cycle]

    @property
    def sure_merit(self) -> float:
        """The merit that the DSO gets wherever in their cycle the operators are."""
        return min(point.merit for point in self.points)


class Snapshot(NamedTuple):
    """What the history keeps of a point, whose routes would take much memory."""

    tariff: Floats
    price: Floats
    load_mw: Floats
    dso_profit: float
    merit: float
    station_profit: Floats

    @classmethod
    def of(cls, point: Point, period_h: float) -> Snapshot:
        profit = money.operator_profit(period_h, point.tariff, point.response, point.schedule).sum(axis=0)
        return cls(point.tariff, point.response.price, point.response.load_mw, point.profit, point.merit, profit)


@dataclass
class Progress:
    """The record of one run, to which every search reports."""

    answer: Answer  # what the run returns if it is stopped
    operators: pd.Series  # by station
    period_h: float
    budget: Budget
    bar: tqdm
    faults: list[Finding] = field(default_factory=list)  # reasons not to call the result converged
    remarks: list[str] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)  # of the result's history
    _last: Snapshot | None = None

    def log(self, stage: str, now: Snapshot) -> None:
        """Add a row to the history, and show it."""
        last = self._last
        row = {
            "stage": stage,
            "dso_profit": now.dso_profit,
            "merit": now.merit,
            "mean_tariff": now.tariff.mean(),
            "mean_price": now.price.mean(),
            "tariff_change": np.nan if last is None else _relative_change(last.tariff, now.tariff),
            "price_change": np.nan if last is None else _relative_change(last.price, now.price),
            "load_change": np.nan if last is None else _relative_change(last.load_mw, now.load_mw),
        }
        for operator in self.operators.unique():
            row[f"profit {operator}"] = now.station_profit[self.operators == operator].sum()
        self.rows.append(row)
        self._last = now
        logger.info("%s: DSO profit %.2f, merit %.2f", stage, now.dso_profit, now.merit)
        self.bar.set_postfix_str(f"{stage}, DSO profit {now.dso_profit:,.0f}", refresh=False)
        self.bar.update()

    def keep(self, stage: str, point: Point, path: Iterable[Snapshot] | None = None) -> Point:
        """Make the point the answer, and log it or the path that led there."""
        self.answer = Answer(point)
        for snapshot in [Snapshot.of(point, self.period_h)] if path is None else path:
            self.log(stage, snapshot)
        return point

    def fail(self, status: Status, cause: str) -> None:
        """Record a fault, unless one with this status is known."""
        if all(fault.status != status for fault in self.faults):
            logger.info("%s: %s", status, cause)
            self.faults.append(Finding.fault(status, cause))

    def stop_early(self, cause: str) -> None:
        self.fail(Status.STOPPED, f"the run returns its best point so far, because {cause}")

    def solver_failed(self, error: str) -> None:
        """Record a solver's error as a fault. Empty text stands for no error."""
        if error:
            self.fail(Status.SOLVER_FAILED, f"the search for tariffs was cut short. {error.rstrip('.')}")

    @contextmanager
    def until_stopped(self, time_share: float = 1.0) -> Iterator[None]:
        """Give a block this share of the time that is left. If it is cut short, the run goes on after it."""
        with self.budget.only(time_share):
            try:
                yield
                self.budget.check()
            except OutOfTime:
                self.stop_early(self.budget.reason)

    def announce(self, activity: str) -> None:
        logger.info(activity)
        self.bar.set_postfix_str(activity)


def _relative_change(before: Floats, after: Floats) -> float:
    return float(np.linalg.norm(after - before) / max(float(np.linalg.norm(before)), 1e-12))
