import os
import threading

import pytest
from threadpoolctl import ThreadpoolController

from pymc_polyaeppli._core import threads
from pymc_polyaeppli._core.threads import map_in_order, one_blas_thread, run_on_workers


def test_tasks_go_to_workers_unless_there_is_only_one():
    assert list(run_on_workers([os.getpid], 2)) == [os.getpid()]
    assert os.getpid() not in list(run_on_workers([os.getpid] * 2, 2))


@pytest.fixture
def three_cores_and_unseen_blas(monkeypatch):
    nothing = ThreadpoolController().select(user_api=[])
    monkeypatch.setattr(threads, "_blas", lambda: nothing)
    monkeypatch.setattr(threads, "cpu_count", lambda: 3)
    for name in threads.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.usefixtures("three_cores_and_unseen_blas")
def test_all_cores_work_where_blas_cannot_be_seen():
    all_at_once = threading.Barrier(3, timeout=10)

    def task(_):
        all_at_once.wait()
        return threads._thread_count()

    with one_blas_thread():
        assert list(map_in_order(task, range(3))) == [1, 1, 1]


@pytest.mark.usefixtures("three_cores_and_unseen_blas")
@pytest.mark.parametrize("name", ["VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"])
@pytest.mark.parametrize(("limit", "expected"), [("2", 2), ("", 3), ("0", 3)])
def test_the_environment_limits_threads_where_blas_cannot_be_seen(
    monkeypatch, name, limit, expected
):
    monkeypatch.setenv(name, limit)
    assert threads._thread_count() == expected
