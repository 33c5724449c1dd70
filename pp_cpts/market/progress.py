"""What a run has found so far, so that it can be interrupted at any moment; and its history."""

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
from pp_cpts.core.findings import Fault, Status
from pp_cpts.market import money
from pp_cpts.market.dso.step import Point, Step
from pp_cpts.market.operators.regret import Regret

logger = logging.getLogger("pp_cpts")


@dataclass(frozen=True)
class Answer:
    """What operators do at one tariff: one point, and where they cannot rest the points of their cycle."""

    point: Point
    cycle: list[Point] = field(default_factory=list)
    regret: Regret | None = None  # of a fresh search at `point`
    flat: Answer | None = None  # to compare an optimised tariff with
    clearing: Step | None = None  # whose marginal costs DLMP tariffs are

    @property
    def points(self) -> list[Point]:
        return [self.point, *self.cycle]

    @property
    def sure_merit(self) -> float:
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
    answer: Answer
    operators: pd.Series  # by station
    period_h: float
    budget: Budget
    bar: tqdm
    faults: list[Fault] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    _last: Snapshot | None = None

    def log(self, stage: str, now: Snapshot) -> None:
        row = {"stage": stage, "dso_profit": now.dso_profit, "merit": now.merit}
        row |= {"mean_tariff": now.tariff.mean(), "mean_price": now.price.mean()}
        for name, values, before in zip(("tariff", "price", "load"), now[:3], (self._last or now)[:3]):
            change = np.linalg.norm(values - before) / max(float(np.linalg.norm(before)), 1e-12)
            row[f"{name}_change"] = np.nan if self._last is None else change
        row |= {f"profit {name}": now.station_profit[self.operators == name].sum() for name in self.operators.unique()}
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
        if all(fault.status != status for fault in self.faults):
            logger.info("%s: %s", status, cause)
            self.faults.append(Fault(status, cause))

    def stop_early(self, cause: str) -> None:
        self.fail(Status.STOPPED, f"the run returns its best point so far, because {cause}")

    def solver_failed(self, error: str) -> None:
        """Empty text stands for no failure."""
        if error:
            self.fail(Status.SOLVER_FAILED, f"the search for tariffs was cut short. {error.rstrip('.')}")

    @contextmanager
    def until_stopped(self, time_share: float = 1.0) -> Iterator[None]:
        """The block may use this share of the time that is left. If it is cut short, the run goes on after it."""
        with self.budget.only(time_share):
            try:
                yield
                self.budget.check()
            except OutOfTime:
                self.stop_early(self.budget.reason)

    def announce(self, activity: str) -> None:
        logger.info(activity)
        self.bar.set_postfix_str(activity)
