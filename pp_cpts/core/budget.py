"""Stopping early, on a time limit or on Ctrl-C, without losing the work done."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from pp_cpts.core.checks import POSITIVE_OR_INFINITE, number

INTERRUPTED = "it was interrupted (Ctrl-C)"  # the cause of a fault
# A held key, or a wrapper that signals both the process and its group, is still one Ctrl-C.
_SAME_INTERRUPT_S = 1


class OutOfTime(Exception):
    """The signal that unwinds a search to the place that holds its best point."""


class Budget:
    """A deadline and a flag for Ctrl-C, which long loops ask. Pickled, its deadline also holds in other processes."""

    def __init__(self, time_limit_s: float | None = None) -> None:
        self._deadline: float | None = None
        self.interrupted = False
        if time_limit_s is not None:
            self._deadline = time.time() + number(time_limit_s, "time_limit_s", POSITIVE_OR_INFINITE)

    @property
    def spent(self) -> bool:
        return self.interrupted or (self._deadline is not None and time.time() > self._deadline)

    @property
    def reason(self) -> str:
        """Why a spent budget is spent, as a clause in lower case."""
        return INTERRUPTED if self.interrupted else "it reached its time limit"

    @contextmanager
    def only(self, share: float) -> Iterator[None]:
        """Let the block use only this share of the time that is left."""
        deadline = self._deadline
        if deadline is not None and deadline > time.time():
            self._deadline = time.time() + share * (deadline - time.time())
        try:
            yield
        finally:
            self._deadline = deadline

    def check(self) -> None:
        if self.spent:
            raise OutOfTime

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let the first Ctrl-C spend the budget. A later one raises KeyboardInterrupt as usual."""
        if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        times_s: list[float] = []

        def note_interrupt(_signal: int, _frame: FrameType | None) -> None:
            self.interrupted = True
            times_s.append(time.monotonic())
            if times_s[-1] - times_s[0] > _SAME_INTERRUPT_S:
                raise KeyboardInterrupt

        signal.signal(signal.SIGINT, note_interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def passing_on_interrupt() -> Iterator[None]:
    """Raise a Ctrl-C again after the block, where a library catches it and reports a failure of its own."""
    handler = signal.getsignal(signal.SIGINT)
    if not _is_main_thread() or not callable(handler):
        yield
        return
    raised: list[KeyboardInterrupt] = []

    def note_interrupt(signal_number: int, frame: FrameType | None) -> None:
        try:
            handler(signal_number, frame)
        except KeyboardInterrupt as interrupt:
            raised.append(interrupt)
            raise

    signal.signal(signal.SIGINT, note_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise KeyboardInterrupt from None


def _is_main_thread() -> bool:
    """Tell whether this thread may set a signal's handler."""
    return threading.current_thread() is threading.main_thread()
