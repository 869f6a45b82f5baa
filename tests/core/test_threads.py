import os

from pymc_polyaeppli._core.threads import run_on_workers


def test_tasks_go_to_workers_unless_there_is_only_one():
    assert list(run_on_workers([os.getpid], 2)) == [os.getpid()]
    assert os.getpid() not in list(run_on_workers([os.getpid] * 2, 2))
