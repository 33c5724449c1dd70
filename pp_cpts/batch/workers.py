"""Running variants on an executor or on local processes. Each yields (number, row) as they finish."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed

import loky

from pp_cpts.batch.rows import Row, failure, run_variant
from pp_cpts.core.errors import InputError
from pp_cpts.simulate.variants import Variant

Finished = Generator[tuple[int, Row], None, None]
ONE_THREAD = dict.fromkeys(["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")


def _submitted(executor: Executor, study: bytes, tasks: Mapping[int, Variant]) -> Iterator[tuple[int, Future[Row]]]:
    futures = {executor.submit(run_variant, study, task): number for number, task in tasks.items()}
    try:
        for future in as_completed(futures):
            yield futures[future], future
    finally:
        for future in futures:
            future.cancel()


def on_executor(executor: Executor, study: bytes, tasks: Mapping[int, Variant]) -> Finished:
    for number, future in _submitted(executor, study, tasks):
        error = InputError("The executor cancelled this variant.") if future.cancelled() else future.exception()
        yield number, future.result() if error is None else failure(error)


def on_local_processes(n_workers: int, study: bytes, tasks: Mapping[int, Variant]) -> Finished:
    """A process that dies takes its pool along. What was lost is then run again singly, to spare the rest."""
    # Unlike the standard library's, loky's processes need no `if __name__ == "__main__"` in the user's script.
    pool, lost = loky.ProcessPoolExecutor(min(n_workers, len(tasks)), env=ONE_THREAD), []
    try:
        for number, future in _submitted(pool, study, tasks):
            if isinstance(error := future.exception(), BrokenExecutor) and len(tasks) > 1:
                lost.append(number)
            else:
                yield number, future.result() if error is None else failure(error)
        pool.shutdown()
    except BaseException:  # Ctrl-C above all, which should not wait for the variants under way
        pool.shutdown(kill_workers=True)
        raise
    lost.sort()
    for batch in [*([number] for number in lost[:n_workers]), lost[n_workers:]]:
        if batch:
            yield from on_local_processes(n_workers, study, {number: tasks[number] for number in batch})
