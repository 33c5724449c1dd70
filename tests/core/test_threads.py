import gc
import multiprocessing
import os
import threading
import time
import weakref

import pytest

from pp_cpts.core.threads import in_parallel, ranges


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setattr("pp_cpts.core.threads.thread_count", lambda: 2)


def meet():
    """Ends only if two parts run at the same time."""
    barrier = threading.Barrier(2, timeout=20)
    return sorted(in_parallel(lambda _: barrier.wait(), range(2)))


def test_parts_may_have_parts_and_keep_their_order():
    def table(depth, start):
        return in_parallel(lambda part: table(depth - 1, 3 * start + part), range(3)) if depth else start

    assert table(2, 0) == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    assert table(5, 0)[2][2][2][2] == [240, 241, 242]


def test_a_helpers_error_reaches_the_caller():
    barrier, caller = threading.Barrier(2, timeout=20), threading.current_thread()

    def work(_):
        barrier.wait()
        if threading.current_thread() is not caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        in_parallel(work, range(2))
    assert meet() == [0, 1]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_helpers_of_its_own():
    assert meet() == [0, 1]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(meet) == [0, 1]


@pytest.mark.parametrize(("count", "work"), [(0, 0), (7, 10), (7, 1e9), (100, 2.5e6)])
def test_ranges_cover_their_count_once(count, work):
    assert [number for part in ranges(count, work) for number in range(count)[part]] == list(range(count))


def test_nested_parts_never_outnumber_the_cores():
    working, counts = set(), []

    def work(_):
        working.add(threading.current_thread())
        time.sleep(0.005)
        counts.append(len(working))
        working.discard(threading.current_thread())

    in_parallel(lambda _: in_parallel(work, range(4)), range(4))
    assert max(counts) <= 2


def test_what_the_work_holds_is_freed_without_the_garbage_collector():
    class Work:
        def __call__(self, part):
            return part

    gc.disable()
    try:
        held = weakref.ref(work := Work())
        in_parallel(work, range(8))
        del work
        meet()  # a helper drops its last task when it takes the next
        time.sleep(0.1)
        assert held() is None
    finally:
        gc.enable()
