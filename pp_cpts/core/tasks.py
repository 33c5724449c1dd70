"""Running tasks on a user's executor, which may be busy, may cancel them, or may lose its workers."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from pp_cpts.core.budget import Budget
from pp_cpts.core.errors import CptsError, InputError

_POLL_S = 0.1
_GRACE_S = 2.0  # a task knows the time limit too, and needs a moment to hand in what it has


class Lost(NamedTuple):
    """In place of a task's value."""

    cause: str  # a clause in lower case


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor; for Dask, give client.get_executor().")


def ignore_interrupts() -> None:
    """For worker processes. A terminal sends Ctrl-C to them too, but their parent decides what follows."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def each(
    executor: Executor | None, work: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], budget: Budget
) -> Iterator[tuple[int, Any]]:
    """As `completed`. Without an executor they run here, one after another, until the budget is spent."""
    if executor is not None:
        yield from completed(executor, work, list(tasks), budget)
        return
    for number, task in enumerate(tasks):
        if budget.spent:
            return
        yield number, work(*task)


def completed(
    executor: Executor, work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], budget: Budget
) -> Iterator[tuple[int, Any]]:
    """Each task's position with its value or `Lost`, as they end. Once the budget is spent, the rest is cancelled."""
    waiting: dict[Future[Any], int] = {}
    try:
        for number, task in enumerate(tasks):
            try:
                waiting[executor.submit(_on_one_thread, work, *task)] = number
            except RuntimeError as error:  # it is shut down, or broken
                yield number, Lost(f"the executor takes no work ({error})")
        give_up_at = float("inf")
        while waiting and not budget.interrupted and time.monotonic() < give_up_at:
            wait(waiting, _POLL_S, FIRST_COMPLETED)
            for future in [future for future in waiting if future.done()]:
                yield waiting.pop(future), _value(future, budget)
            if budget.spent:
                give_up_at = min(give_up_at, time.monotonic() + _GRACE_S)
        for number in waiting.values():
            yield number, Lost(budget.reason)
    finally:
        for future in waiting:
            future.cancel()


def _value(future: Future[Any], budget: Budget) -> Any:
    if future.cancelled():
        return Lost("the executor cancelled some of its work")
    if (error := future.exception()) is None or isinstance(error, CptsError):
        return future.result()
    if isinstance(error, KeyboardInterrupt):
        budget.interrupted = True
        return Lost(budget.reason)
    first_line = str(error).strip().partition("\n")[0]
    return Lost(f"a worker failed ({type(error).__name__}: {first_line})")


def _on_one_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    """Another process does not share the run's limit on BLAS threads, which can change the last digits."""
    with threadpool_limits(1):
        return work(*arguments)
