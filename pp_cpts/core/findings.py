"""What a run has to say about itself, as values. Every message, warning and verdict is made from them."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pp_cpts.core.errors import ConvergenceWarning, CptsWarning, warn


class Status(enum.StrEnum):
    """A result's first fault, in this order. It compares equal to its text."""

    STOPPED = "stopped"  # by the time limit, by Ctrl-C or by a lost worker
    SOLVER_FAILED = "solver_failed"
    STOP_RULE_MISSED = "stop_rule_missed"  # by an iteration, such as the paper's method or that to DLMP tariffs
    TRAFFIC_GAP = "traffic_gap"
    NO_EQUILIBRIUM = "no_equilibrium"
    LIMITS_BROKEN = "limits_broken"
    AC_MISMATCH = "ac_mismatch"
    BELOW_PROFIT_FLOOR = "below_profit_floor"
    RISK_TOO_HIGH = "risk_too_high"
    CONVERGED = "converged"


# These faults say that the answer is unwelcome, and not that it is unsure.
_SOLVED_BUT_UNWELCOME = (Status.LIMITS_BROKEN, Status.RISK_TOO_HIGH)


def as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


@dataclass(frozen=True)
class Finding:
    """One thing that the reader of a result should know: a fault, a caution or a remark."""

    text: str  # of a fault, a clause in lower case; else whole sentences
    status: Status = Status.CONVERGED
    category: type[CptsWarning] | None = None  # of the warning that it raises

    @classmethod
    def fault(cls, status: Status, cause: str) -> Finding:
        """Make a finding that keeps a result from counting as converged."""
        return cls(cause, status, ConvergenceWarning)

    @classmethod
    def caution(cls, text: str) -> Finding:
        """Make a finding that raises a warning, and leaves the verdict alone."""
        return cls(text, category=CptsWarning)

    @classmethod
    def remark(cls, text: str) -> Finding:
        """Make a finding that only stands among the result's messages."""
        return cls(text)

    @property
    def is_fault(self) -> bool:
        return self.status != Status.CONVERGED

    @property
    def is_unsure(self) -> bool:
        """Whether it is a fault that casts doubt on the answer, and does not only find it unwelcome."""
        return self.is_fault and self.status not in _SOLVED_BUT_UNWELCOME

    @property
    def message(self) -> str:
        if not self.is_fault:
            return self.text
        return f"Not converged: {self.text}." if self.is_unsure else as_sentence(self.text)


class Findings:
    """The findings of one run, each once. They are listed with the gravest fault first."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._by_message: dict[str, Finding] = {}
        self.extend(findings)

    def add(self, finding: Finding) -> None:
        self._by_message.setdefault(finding.message, finding)

    def extend(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.add(finding)

    def add_fault(self, status: Status, cause: str) -> None:
        self.add(Finding.fault(status, cause))

    def add_cautions(self, texts: Iterable[str]) -> None:
        self.extend(map(Finding.caution, texts))

    def add_remarks(self, texts: Iterable[str]) -> None:
        self.extend(map(Finding.remark, texts))

    def __iter__(self) -> Iterator[Finding]:
        gravity = list(Status)
        return iter(sorted(self._by_message.values(), key=lambda finding: gravity.index(finding.status)))

    @property
    def faults(self) -> list[Finding]:
        return [finding for finding in self if finding.is_fault]

    @property
    def status(self) -> Status:
        return next((finding.status for finding in self), Status.CONVERGED)

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def messages(self) -> list[str]:
        return [finding.message for finding in self]

    def give_warnings(self) -> None:
        for finding in self:
            if finding.category is not None:
                warn(finding.message, finding.category)
