import multiprocessing
import os
import threading

import pytest

from pp_cpts.traffic.threads import in_parallel, ranges


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setattr("pp_cpts.traffic.threads.thread_count", lambda: 2)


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
