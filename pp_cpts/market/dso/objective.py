"""What the DSO maximises."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import stored_values
from pp_cpts.core.errors import Faults
from pp_cpts.grid.opf.units import ExtraCosts

GOALS = ("profit", "welfare")
_CVAR_LEVELS = checks.Range("a number of 0 or more and below 1", 0, 1, low_allowed=True)


@dataclass(frozen=True)
class Objective:
    """The DSO's goal, less the costs that it minds beyond its bills.

    Parameters
    ----------
    goal
        "profit", or "welfare": the drivers' surplus plus the operators' and the DSO's profit.
    peak_cost_per_mw
        On the highest total import of any period.
    ramp_cost_per_mw
        On each MW by which total import changes from one period to the next, up or down.
    loss_price_per_mwh
        On losses in lines and transformers, on top of what their energy costs.
    min_profit
        A floor on the DSO's expected profit.
    cvar_level
        The level of the conditional value at risk (CVaR) over the scenarios.
        0 maximises the expectation, and 0.9 the mean of the worst 10% of outcomes.
    import_cost_per_mwh
        On net import, such as the cost of its CO2: one number, one per period, or a series by time.
    """

    goal: str = "profit"
    peak_cost_per_mw: float = 0.0
    ramp_cost_per_mw: float = 0.0
    loss_price_per_mwh: float = 0.0
    min_profit: float | None = None
    cvar_level: float = 0.0
    import_cost_per_mwh: Any = 0.0

    def __post_init__(self) -> None:
        faults = Faults()
        with faults.gather():
            checks.choice(self.goal, "The objective's goal", GOALS)
        ranges = {
            "peak_cost_per_mw": checks.NON_NEGATIVE,
            "ramp_cost_per_mw": checks.NON_NEGATIVE,
            "loss_price_per_mwh": checks.NON_NEGATIVE,
            "cvar_level": _CVAR_LEVELS,
        }
        if self.min_profit is not None:
            ranges["min_profit"] = checks.FINITE
        for name, allowed in ranges.items():
            with faults.gather():
                object.__setattr__(self, name, checks.number(getattr(self, name), name, allowed))
        with faults.gather():
            import_cost = stored_values(self.import_cost_per_mwh, "import_cost_per_mwh")
            object.__setattr__(self, "import_cost_per_mwh", import_cost)
        faults.raise_any()


def extra_costs(objective: Objective, clock: Clock) -> ExtraCosts:
    """Return the objective's costs beyond the bills, as the optimal power flow takes them."""
    by_period = clock.per_period(objective.import_cost_per_mwh, "import_cost_per_mwh")
    return ExtraCosts(objective.peak_cost_per_mw, objective.ramp_cost_per_mw, objective.loss_price_per_mwh, by_period)


def risk_weights(losses: Floats, weights: Floats, cvar_level: float) -> Floats:
    """Return the scenarios' weights under which the mean of the losses is their CVaR: all on the worst tail."""
    worst_first = np.argsort(-losses, kind="stable")
    cumulative_in_tail = np.minimum(np.cumsum(weights[worst_first]), 1 - cvar_level)
    in_tail = np.diff(cumulative_in_tail, prepend=0)
    tail_weights = np.empty_like(weights)
    tail_weights[worst_first] = in_tail / in_tail.sum()
    return tail_weights
