import threading

import pytest
import torch

from torchloop.kernels.threads import run_on_threads


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize(("limit", "expected"), [(0, 1), (2, 2), (9, 3)])
def test_shares_run_at_once_and_the_caller_takes_the_first(limit, expected):
    barrier, seen = threading.Barrier(expected, timeout=30), {}

    def work(index, count):
        barrier.wait()
        seen[index, count] = threading.current_thread()

    run_on_threads(work, limit)
    assert sorted(seen) == [(index, expected) for index in range(expected)]
    assert seen[0, expected] is threading.current_thread()


@pytest.mark.parametrize("failing", [0, 2])
def test_an_exception_reaches_the_caller_after_the_other_shares_end(failing):
    finished = []

    def work(index, count):
        if index == failing:
            raise KeyError(index)
        finished.append(index)

    with pytest.raises(KeyError, match=str(failing)):
        run_on_threads(work, 3)
    assert len(finished) == 2
