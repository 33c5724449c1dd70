"""The errors and warnings that pp_cpts raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE_FOLDER = str(Path(__file__).parents[1])
_FAULTS_SHOWN = 25
_FAULTS_COMPARED = 200  # a repeat is sought only among the latest, so that a huge faulty file stays quick
# The list of the innermost `collecting_warnings`, if there is one.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class CptsError(Exception):
    """The root of every error that pp_cpts raises on purpose."""


class InputError(CptsError, ValueError):
    """The input is wrong. `faults` lists each cause with its remedy."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = list(faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        lines = [f"{len(self.faults)} faults in the input:"]
        lines += [f"- {fault}" for fault in self.faults[:_FAULTS_SHOWN]]
        if len(self.faults) > _FAULTS_SHOWN:
            lines.append(f"- and {len(self.faults) - _FAULTS_SHOWN} more")
        return "\n".join(lines)


class InfeasibleError(CptsError):
    """The grid cannot serve the load.

    `violations` is the table of the least violation found, and `fails_without_charging` tells whether
    the limits are broken even with every station off. Both are None if no power flow exists at all.
    """

    def __init__(self, message: str, violations: Any = None, fails_without_charging: bool | None = None) -> None:
        super().__init__(message)
        self.violations = violations
        self.fails_without_charging = fails_without_charging


class SolverError(CptsError):
    """The conic solver stopped without an answer."""


class CptsWarning(UserWarning):
    """Something about the input or the result that the user should know."""


class ConvergenceWarning(CptsWarning):
    """A run returned its best point without meeting its stop rule."""


def warn(message: str, category: type[CptsWarning] = CptsWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    collected = _collected.get()
    if collected is not None:
        if message not in collected:
            collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting_warnings(*, unless_failed: bool = False) -> Iterator[list[str]]:
    """Gather our warnings as text instead of raising them. Unlike the warning filters, this is per thread.

    With `unless_failed`, a failed solve passes them on, since they may name its cause.
    """
    messages: list[str] = []
    passed_on: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    except (InfeasibleError, SolverError):
        if unless_failed:
            passed_on = messages
        raise
    finally:
        _collected.reset(token)
        for message in passed_on:
            warn(message)


class Faults:
    """A collection of input faults, so that the user sees all of them at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.messages[-_FAULTS_COMPARED:]:
            self.messages.append(message)

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Note an InputError from the block and carry on."""
        try:
            yield
        except InputError as error:
            for message in error.faults:
                self.add(message)

    def raise_any(self) -> None:
        if self.messages:
            raise InputError(*self.messages)
