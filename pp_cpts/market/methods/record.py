"""What a method hands back, kept up to date so that it can be interrupted at any moment."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts._checks import Bools, Floats
from pp_cpts.market.dso.step import Point
from pp_cpts.market.operators.game import Game
from pp_cpts.market.operators.regret import Regret

STOPPED_EARLY = "the run returns its best point so far, because"


@dataclass
class Record:
    game: Game
    operators: dict[str, Bools]
    bar: tqdm
    answer: Point | None = None
    regret: Regret | None = None
    cycling: bool = False
    shortcoming: str = ""  # why the method did not meet its own stop rule
    _rows: list[dict[str, Any]] = field(default_factory=list)
    _last: Point | None = None

    def log(self, stage: str, point: Point) -> dict[str, Any]:
        now = point.reaction
        row = {
            "stage": stage,
            "dso_profit": point.profit,
            "merit": point.merit,
            "mean_tariff": now.tariff.mean(),
            "mean_price": now.price.mean(),
        }
        for name, attribute in (("tariff", "tariff"), ("price", "price"), ("load", "load_mw")):
            before = None if self._last is None else getattr(self._last.reaction, attribute)
            row[f"{name}_change"] = np.nan if before is None else _relative_change(getattr(now, attribute), before)
        for name, own in self.operators.items():
            row[f"profit {name}"] = self.game.profit(own, now.tariff, now.price, now.load_mw)
        self._rows.append(row)
        self._last = point
        self.bar.set_postfix_str(f"{stage}, DSO profit {point.profit:,.0f}", refresh=False)
        self.bar.update()
        return row

    def stop_early(self) -> None:
        self.shortcoming = f"{STOPPED_EARLY} {self.game.budget.reason}"

    def announce(self, activity: str) -> None:
        self.bar.set_postfix_str(activity)

    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows).rename_axis("iteration")


def _relative_change(now: Floats, before: Floats) -> float:
    return float(np.linalg.norm(now - before) / max(float(np.linalg.norm(before)), 1e-12))
