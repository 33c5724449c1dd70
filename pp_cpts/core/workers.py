"""Worker processes on this machine, as an executor.

Each worker is a loky process with one pipe to its parent, served there by one thread. Unlike the standard library's,
loky's processes need no `if __name__ == "__main__"` in the user's script. Unlike in a pool, workers share no queue and
no lock. So one that dies takes no other along, a killed parent leaks nothing, and each worker learns of its parent's
end from its pipe.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

from loky.backend import get_context, reduction
from loky.process_executor import TerminatedWorkerError
from tqdm import tqdm

ONE_THREAD = dict.fromkeys(["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
_DIED = "its process ended, perhaps for lack of memory"


class LocalWorkers(Executor):
    """Up to `n_workers` processes of one thread each, which start when they are first needed.

    A task whose process dies is tried once more, with no other task running, since the usual cause is lack of memory.
    """

    def __init__(self, n_workers: int) -> None:
        self._max_workers = n_workers  # under the name that the standard library's executors use
        self._threads = ThreadPoolExecutor(n_workers, "pp_cpts_worker")
        self._turns = _Turns()
        self._lock = threading.Lock()
        self._by_thread: dict[int, _Worker] = {}
        self._is_closed = False

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self._threads.submit(self._run, (work, arguments, keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes. With `wait`, they first finish their tasks."""
        try:
            self._threads.shutdown(wait, cancel_futures=cancel_futures or not wait)
        finally:
            with self._lock:
                self._is_closed = True
                for worker in self._by_thread.values():
                    worker.terminate()
        self._threads.shutdown()
        while self._by_thread:
            self._by_thread.popitem()[1].close()

    def _run(self, task: tuple[Any, ...]) -> Any:
        message = reduction.dumps(task)  # by cloudpickle, which also takes what the user's script defines
        try:
            with self._turns.shared():
                reply = self._exchange(message)
        except TerminatedWorkerError:
            with self._turns.exclusive():
                reply = self._exchange(message)
        value, error = pickle.loads(reply)
        if error is not None:
            raise error
        return value

    def _exchange(self, message: bytes) -> bytes:
        """Send a task to this thread's process, and wait for the reply."""
        thread = threading.get_ident()
        with self._lock:
            if self._is_closed:
                raise TerminatedWorkerError("the workers were shut down")
            if thread not in self._by_thread:
                self._by_thread[thread] = _Worker()
            worker = self._by_thread[thread]
        try:
            worker.pipe.send_bytes(message)
            return worker.pipe.recv_bytes()
        except (EOFError, OSError):
            with self._lock:
                self._by_thread.pop(thread).close()
            raise TerminatedWorkerError(_DIED) from None


class _Turns:
    """A readers-writer lock: tasks share the machine, until one asks to have it alone."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._n_sharing = 0
        self._n_asking_alone = 0
        self._alone = threading.Lock()

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._n_asking_alone)
            self._n_sharing += 1
        try:
            yield
        finally:
            with self._changed:
                self._n_sharing -= 1
                self._changed.notify_all()

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._changed:
            self._n_asking_alone += 1
            self._changed.wait_for(lambda: not self._n_sharing)
        try:
            with self._alone:
                yield
        finally:
            with self._changed:
                self._n_asking_alone -= 1
                self._changed.notify_all()


class _Worker:
    """One process, as its parent sees it."""

    def __init__(self) -> None:
        self.pipe, far_end = multiprocessing.Pipe()
        self._process = get_context("loky").Process(target=_serve, args=(far_end,), env=ONE_THREAD, daemon=True)
        _block_interrupts_in_this_thread()
        with far_end:
            self._process.start()

    def terminate(self) -> None:
        self._process.terminate()

    def close(self) -> None:
        self.pipe.close()
        self._process.terminate()
        self._process.join()


def _block_interrupts_in_this_thread() -> None:
    """Let a new process inherit a blocked SIGINT, or Ctrl-C during its start-up would print a traceback."""
    if os.name != "posix":
        return
    from multiprocessing import resource_tracker

    from loky.backend import resource_tracker as loky_resource_tracker

    # loky starts these with its first process, and they unblock the signal as they do.
    resource_tracker.ensure_running()
    loky_resource_tracker.ensure_running()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def _serve(pipe: Connection) -> None:
    """Run in the worker: answer one task after another."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends Ctrl-C here too, but the parent decides
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    tqdm.set_lock(threading.RLock())  # its default lock is a semaphore, which an ended worker would leak
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, messages), daemon=True).start()
    with contextlib.suppress(OSError):  # the parent is gone
        while True:
            pipe.send_bytes(_reply_to(messages.get()))


def _listen(pipe: Connection, messages: queue.SimpleQueue[bytes]) -> None:
    """Pass tasks on. The pipe closes however the parent ends, and the worker then ends too, even within a task."""
    try:
        while True:
            messages.put(pipe.recv_bytes())
    finally:
        os._exit(0)


def _reply_to(message: bytes) -> bytes:
    """Run a pickled task, and return the pickled pair of its value and its error."""
    try:
        work, arguments, keywords = pickle.loads(message)
        return reduction.dumps((work(*arguments, **keywords), None))
    except BaseException as error:
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        try:
            return reduction.dumps((None, error))
        except Exception:
            return reduction.dumps((None, RuntimeError(repr(error))))
