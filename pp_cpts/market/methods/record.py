"""What a method hands back, kept up to date so that it can be interrupted at any moment."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts._checks import Floats
from pp_cpts.market.dso.step import Point, Step
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.regret import Regret
from pp_cpts.market.verdict import Fault, Status

logger = logging.getLogger("pp_cpts")


@dataclass(frozen=True)
class Outcome:
    """What operators do at one tariff: one point, and where they cannot rest the points of their cycle."""

    point: Point
    cycle: list[Point] = field(default_factory=list)
    regret: Regret | None = None  # of a fresh search at `point`
    promised_merit: float = -np.inf  # of the point from which play began

    @property
    def points(self) -> list[Point]:
        return [self.point, *self.cycle]

    @property
    def sure_merit(self) -> float:
        return min(point.merit for point in self.points)

    @property
    def violation_mwh(self) -> float:
        return max(point.bill.violation_mwh for point in self.points)

    @property
    def heaviest_mw(self) -> Floats:
        """The loads that break the limits most. Over a cycle, each station's highest in each period."""
        return np.max([point.load_mw for point in self.points if point.bill.violation_mwh > 0], axis=0)


@dataclass
class Record:
    game: Game
    operators: pd.Series  # by station
    bar: tqdm
    answer: Outcome
    flat: Outcome | None = None  # to compare an optimised tariff with
    clearing: Step | None = None  # whose marginal costs DLMP tariffs are
    faults: list[Fault] = field(default_factory=list)
    _rows: list[dict[str, Any]] = field(default_factory=list)
    _last: Point | None = None

    def log(self, stage: str, point: Point) -> dict[str, Any]:
        row = {
            "stage": stage,
            "dso_profit": point.profit,
            "merit": point.merit,
            "mean_tariff": point.tariff.mean(),
            "mean_price": point.response.price.mean(),
        }
        for name, now, before in zip(("tariff", "price", "load"), _figures(point), _figures(self._last or point)):
            row[f"{name}_change"] = np.nan if self._last is None else _relative_change(now, before)
        earnings = self.game.earnings(point.tariff, point.response).sum(axis=0)
        for name in self.operators.unique():
            row[f"profit {name}"] = float(earnings[self.operators == name].sum())
        self._rows.append(row)
        self._last = point
        logger.info("%s: DSO profit %.2f, merit %.2f", stage, point.profit, point.merit)
        self.bar.set_postfix_str(f"{stage}, DSO profit {point.profit:,.0f}", refresh=False)
        self.bar.update()
        return row

    def keep(self, stage: str, points: Iterable[Point]) -> None:
        """Log the points, and make the last one the answer."""
        for point in points:
            self.answer = Outcome(point)
            self.log(stage, point)

    def fail(self, status: Status, cause: str) -> None:
        if all(fault.status != status for fault in self.faults):
            logger.info("%s: %s", status, cause)
            self.faults.append(Fault(status, cause))

    def stop_early(self, cause: str = "") -> None:
        self.fail(Status.STOPPED, f"the run returns its best point so far, because {cause or self.game.budget.reason}")

    def solver_failed(self, error: str) -> None:
        """Empty text stands for no failure."""
        if error:
            self.fail(Status.SOLVER_FAILED, f"the search for tariffs was cut short. {error.rstrip('.')}")

    def announce(self, activity: str) -> None:
        logger.info(activity)
        self.bar.set_postfix_str(activity)

    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows).rename_axis("iteration")


def _figures(point: Point) -> tuple[Floats, Floats, Floats]:
    return point.tariff, point.response.price, point.response.load_mw


def _relative_change(now: Floats, before: Floats) -> float:
    return float(np.linalg.norm(now - before) / max(float(np.linalg.norm(before)), 1e-12))
