"""The one way to spread tasks: `open_executor` chooses where they run, and `each` runs them there.

An executor may be busy, may cancel tasks, or may lose its workers. Such a task ends as `Lost`, and the others go on.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

from pp_cpts.core.budget import Budget
from pp_cpts.core.errors import CptsError, InputError, warn
from pp_cpts.core.threads import one_blas_thread

_POLL_S = 0.1
_GRACE_S = 2.0  # a task knows the time limit too, and needs a moment to hand in what it has
_CONNECT_S = 10
_SUBMITTED_PER_WORKER = 4  # so that workers do not wait while the caller handles a value
_SUBMITTED_TO_CLUSTER = 1024  # for an executor that does not tell its size


class Lost(NamedTuple):
    """The stand-in for the value of a task that gave none."""

    cause: str  # a clause in lower case


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor; for Dask, give client.get_executor().")


@contextlib.contextmanager
def open_executor(
    workers: int | None = None, *, scheduler: str | None = None, executor: Executor | None = None
) -> Iterator[Executor | None]:
    """Yield the first that is given: the user's executor, one for a Dask scheduler's address, or local processes.

    For one worker or none it yields None, and tasks run in this process. What it opens ends with the block.
    """
    check_executor(executor)
    if executor is not None:
        yield executor
    elif scheduler is not None:
        with _dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif workers is not None and workers > 1:
        from pp_cpts.core.workers import LocalWorkers

        local = LocalWorkers(workers)
        try:
            yield local
        finally:
            local.shutdown(wait=False)  # nobody is left to take the value of a task that still runs
    else:
        yield None


def each(
    executor: Executor | None, work: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], budget: Budget
) -> Generator[tuple[int, Any], None, None]:
    """Call `work` with each task's arguments, and yield the task's position with its value or `Lost`, as they end.

    Tasks are drawn only as there is room for them. Once the budget is spent, those that were not drawn yield nothing.
    A task's CptsError is raised here. Without an executor, they run in this process, one after another.
    """
    if executor is not None:
        yield from completed(executor, work, tasks, budget)
        return
    for position, task in enumerate(tasks):
        if budget.spent:
            return
        yield position, work(*task)


def completed(
    executor: Executor, work: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], budget: Budget
) -> Iterator[tuple[int, Any]]:
    """Do what `each` does on an executor. Tasks that are submitted when the budget runs out end as `Lost`."""
    n_workers = getattr(executor, "_max_workers", None)
    most_submitted = _SUBMITTED_PER_WORKER * n_workers if n_workers else _SUBMITTED_TO_CLUSTER
    undrawn: Iterator[tuple[int, tuple[Any, ...]]] = enumerate(tasks)
    submitted: dict[Future[Any], int] = {}
    give_up_at = math.inf
    try:
        while True:
            n_drawn = 0
            for position, task in itertools.islice(undrawn, most_submitted - len(submitted)):
                n_drawn += 1
                try:
                    submitted[executor.submit(_on_one_thread, work, *task)] = position
                except RuntimeError as error:  # it is shut down, or broken
                    yield position, Lost(f"the executor takes no work ({error})")
            if not (submitted or n_drawn) or budget.interrupted or time.monotonic() >= give_up_at:
                break
            wait(submitted, _POLL_S, FIRST_COMPLETED)
            for future in [future for future in submitted if future.done()]:
                yield submitted.pop(future), _value_of(future, budget)
            if budget.spent:
                undrawn = iter(())
                give_up_at = min(give_up_at, time.monotonic() + _GRACE_S)
        for position in submitted.values():
            yield position, Lost(budget.reason)
    finally:
        for future in submitted:
            future.cancel()


def _value_of(future: Future[Any], budget: Budget) -> Any:
    if future.cancelled():
        return Lost("the executor cancelled some of its work")
    error = future.exception()
    if error is None or isinstance(error, CptsError):
        return future.result()
    if isinstance(error, KeyboardInterrupt):
        budget.interrupted = True
        return Lost(budget.reason)
    first_line = str(error).strip().partition("\n")[0]
    return Lost(f"a worker failed ({type(error).__name__}: {first_line})")


def _on_one_thread(work: Callable[..., Any], *arguments: Any) -> Any:
    # Another process does not share the run's limit on BLAS threads, which can change the last digits.
    with one_blas_thread():
        return work(*arguments)


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra pp_cpts[dask].") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or check the address."
        ) from None
    if not client.nthreads():
        warn("The scheduler has no workers yet. Waiting for them.")
    return client
