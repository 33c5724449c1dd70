"""Spreading tasks, and the life of local workers."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import pp_cpts
from pp_cpts.core.budget import Budget
from pp_cpts.core.tasks import Lost, each, open_executor

# Its tasks tell that they have begun, and then outlast the test.
BUSY_PARENT = """
import os, signal, sys, time
from pp_cpts.core.workers import LocalWorkers

def work():
    from tqdm import tqdm
    tqdm(disable=True)  # as every run does
    os.write(1, b"begun\\n")
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
workers = LocalWorkers(2)
try:
    futures = [workers.submit(work) for _ in range(3)]
    os.write(1, b"submitted\\n")
    time.sleep(600)
except KeyboardInterrupt:
    workers.shutdown(wait=False)
"""


def test_tasks_are_drawn_only_as_there_is_room():
    n_drawn = 0

    def tasks():
        nonlocal n_drawn
        for number in range(2000):
            n_drawn += 1
            yield (-number,)

    values = {}
    with ThreadPoolExecutor(2) as executor:
        for position, value in each(executor, abs, tasks(), Budget()):
            values[position] = value
            assert n_drawn - len(values) < 8
    assert values == {number: number for number in range(2000)}


def test_an_executor_that_takes_no_work_loses_every_task():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    outcomes = dict(each(executor, abs, [(1,)] * 20, Budget()))
    assert len(outcomes) == 20 and all(isinstance(outcome, Lost) for outcome in outcomes.values())


def test_a_worker_that_dies_costs_only_its_task_which_is_tried_again_alone(tmp_path):
    def work(name):
        log = tmp_path / name
        is_first_try = not log.exists()
        with log.open("a") as file:
            file.write("x")
        if name == "always" or (name == "once" and is_first_try):
            os._exit(1)
        if name == "refused":
            raise pp_cpts.InputError("one", "two")
        (tmp_path / f"{name}.running").touch()
        time.sleep(0.05)
        n_running = len(list(tmp_path.glob("*.running")))
        (tmp_path / f"{name}.running").unlink()
        return n_running, os.environ["NUMBA_NUM_THREADS"]

    names = ["a", "once", "b", "always", "c", "d"]
    with open_executor(2) as executor:
        outcomes = {names[position]: value for position, value in each(executor, work, zip(names), Budget())}
        with pytest.raises(pp_cpts.InputError, match="2 faults"):
            list(each(executor, work, [("refused",)], Budget()))
    assert "its process ended" in outcomes.pop("always").cause
    assert outcomes["once"] == (1, "1") and not any(isinstance(value, Lost) for value in outcomes.values())
    assert [len((tmp_path / name).read_text()) for name in names] == [1, 2, 1, 2, 1, 1]


@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize(("name", "n_lines"), [("SIGTERM", 3), ("SIGKILL", 3), ("SIGINT", 3), ("SIGINT", 1)])
def test_workers_end_with_their_parent_and_print_nothing(name, n_lines):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    top = Path(pp_cpts.__file__).parents[1]
    with subprocess.Popen([sys.executable, "-c", BUSY_PARENT], cwd=top, start_new_session=True, **pipes) as parent:
        for _ in range(n_lines):  # after one line, the workers are still starting
            parent.stdout.readline()
        while len(children := psutil.Process(parent.pid).children()) < 3:
            time.sleep(0.005)
        if name == "SIGINT":
            os.killpg(parent.pid, signal.SIGINT)  # as a terminal does
        else:
            parent.send_signal(getattr(signal, name))
        try:
            _, errors = parent.communicate(timeout=60)  # the pipes close only when every child has ended
        except subprocess.TimeoutExpired:
            for process in [*children, parent]:
                process.kill()
            raise
    assert errors == b""
