"""The options of the pricing game, with their defaults and their checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.grid.opf.solvers import choose_solver
from pp_cpts.market.contracts import is_sheet
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.market.operators.game import GAMES
from pp_cpts.model.elements.profiles import BASE

METHODS = ("gradient", "aem")
TARIFF_RULES = ("optimal", "dlmp", "flat")
EFFORT = checks.Range("a number from 0 to 1000", 0, 1000, low_allowed=True, high_allowed=True)
_TOLERANCE = checks.Range("a share above 0 and below 1", 0, 1)
_RISK = checks.Range("a share from 0.005, which 1,000 days can still confirm, to below 1", 0.005, 1, low_allowed=True)


@dataclass(frozen=True)
class Options:
    """The options of `run_pricing_equilibrium` that bear on its result."""

    method: str = "gradient"
    game: str = "competitive"
    tariff: Any = "optimal"
    seed: int = 0
    solver: str | None = None
    objective: Objective | None = None
    tariff_rule: TariffRule | None = None
    scenarios: Mapping[str, float] | None = None
    effort: float = 1
    regret_tolerance: float = 1e-3
    time_limit_s: float | None = None
    run_control: bool = False
    max_risk: float | None = None

    @property
    def rule(self) -> str:
        """How the tariff comes about: by one of TARIFF_RULES, or "fixed"."""
        return self.tariff if isinstance(self.tariff, str) else "fixed"

    def check(self, faults: Faults) -> None:
        """Add every fault of these options to `faults`."""
        for check in self._checks_of_single_options():
            with faults.gather():
                check()
        for name, kind in (("objective", Objective), ("tariff_rule", TariffRule)):
            if not isinstance(getattr(self, name), kind | None):
                faults.add(f"{name} is {checks.shown(getattr(self, name))}. Give a pp_cpts.{kind.__name__}.")
        if self.method == "aem" and is_sheet(self.tariff):
            faults.add("The paper's AEM knows no price sheets. Use method='gradient'.")
        if self.tariff_rule not in (None, TariffRule()) and self.rule not in ("optimal", "flat"):
            faults.add("tariff_rule binds only tariff='optimal' or 'flat'. Leave out the rule, or the tariff.")

    def _checks_of_single_options(self) -> list[Callable[[], object]]:
        time_limit_s = self.time_limit_s
        return [
            lambda: checks.choice(self.method, "method", METHODS),
            lambda: checks.choice(self.game, "game", GAMES),
            lambda: isinstance(self.tariff, str) and checks.choice(self.tariff, "tariff", TARIFF_RULES),
            lambda: checks.whole_number(self.seed, "seed"),
            lambda: choose_solver(self.solver),
            lambda: checks.number(self.effort, "effort", EFFORT),
            lambda: checks.number(self.regret_tolerance, "regret_tolerance", _TOLERANCE),
            lambda: time_limit_s is None or checks.number(time_limit_s, "time_limit_s", checks.POSITIVE_OR_INFINITE),
            lambda: checks.flag(self.run_control, "run_control"),
            lambda: self.max_risk is None or checks.number(self.max_risk, "max_risk", _RISK),
            self.scenario_weights,
        ]

    def raise_faults(self) -> None:
        faults = Faults()
        self.check(faults)
        faults.raise_any()

    def scenario_weights(self) -> dict[str, float]:
        """Return each scenario's weight, scaled so that they add up to 1."""
        if self.scenarios is None:
            return {BASE: 1.0}
        if not isinstance(self.scenarios, (Mapping, pd.Series)) or not len(self.scenarios):
            raise InputError("scenarios must map names to weights, such as {'base': 0.7, 'cloudy': 0.3}.")
        weights = {
            checks.label(name): checks.number(weight, f"The weight of scenario {name!r}", checks.POSITIVE)
            for name, weight in self.scenarios.items()
        }
        return {name: weight / sum(weights.values()) for name, weight in weights.items()}


def refuse_aem(has_equipment: bool) -> None:
    if has_equipment:
        raise InputError(
            "The paper's AEM knows no battery, PV, limit on the draw or demand charge. Use method='gradient'."
        )
