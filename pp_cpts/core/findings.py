"""How a run ended, as values. Every message is made from one."""

from __future__ import annotations

import enum
from typing import NamedTuple


class Status(enum.StrEnum):
    """A result's first fault, in this order. It compares equal to its text."""

    STOPPED = "stopped"  # by the time limit or by Ctrl-C
    SOLVER_FAILED = "solver_failed"
    STOP_RULE_MISSED = "stop_rule_missed"  # by AEM, or by the iteration to DLMP tariffs
    TRAFFIC_GAP = "traffic_gap"
    NO_EQUILIBRIUM = "no_equilibrium"
    LIMITS_BROKEN = "limits_broken"
    AC_MISMATCH = "ac_mismatch"
    BELOW_PROFIT_FLOOR = "below_profit_floor"
    RISK_TOO_HIGH = "risk_too_high"
    CONVERGED = "converged"


class Fault(NamedTuple):
    status: Status
    cause: str  # a clause in lower case

    def message(self, *, is_decisive: bool = True) -> str:
        is_unconverged = is_decisive and self.status not in (Status.LIMITS_BROKEN, Status.RISK_TOO_HIGH)
        return f"Not converged: {self.cause}." if is_unconverged else f"{self.cause[0].upper()}{self.cause[1:]}."
