"""Work on chunks in threads, with results that do not depend on how many there are."""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

from pymc_polyaeppli._core.progress import pulse

MOST_THREADS = 8
WAVE = 8  # Tasks for each worker between reports of progress. Not every backend reports sooner.
UNTHREADED = range(32, 1000)  # BLAS starts no threads for smaller matrices.
THREAD_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
"""Accelerate's limit, then the general one. joblib sets both in its workers."""

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy has its own BLAS, which must be loaded to be found.)

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    """Return how many threads BLAS may use, or would if threadpoolctl cannot see it."""
    if libraries := _blas().info():
        return min(x["num_threads"] for x in libraries)
    if _limited.inside:  # Threads that were started here must not each start their own.
        return 1
    for name in THREAD_VARIABLES:
        limit = os.environ.get(name, "")
        if limit.isdecimal() and int(limit) > 0:
            return int(limit)
    return cpu_count()


def _thread_count() -> int:
    return min(_allowed.get() or _blas_threads(), MOST_THREADS)


class _BlasLimit:
    """Holds BLAS to one thread while any thread of the process is inside.

    The setting belongs to the process, so only the last to leave may restore it.
    """

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.inside:
                self.limiter = _blas().limit(limits=1)
            self.inside += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.limiter.restore_original_limits()


_limited = _BlasLimit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, since the order of its sums follows their number.

    `map_in_order` still takes as many as BLAS was allowed before.
    """
    token = _allowed.set(_thread_count())
    try:
        with _limited:
            yield
    finally:
        _allowed.reset(token)


def threads_to_factorise(size: int) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS to one thread where more would not pay for a square matrix of this size.

    On a busy machine, its threads wait for each other ten times as long as they work.
    """
    return _limited if size in UNTHREADED else contextlib.nullcontext()


def map_in_order[T, R](function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield the results in order. This takes as many threads as NumPy's BLAS is allowed."""
    if len(items) < 2:
        yield from map(function, items)
        return
    count = _thread_count()
    # joblib's threads poll for results every 10 ms, which is longer than most of these calls.
    with _limited, ThreadPoolExecutor(count) as pool:
        for result in pool.map(function, items):
            yield result
            pulse()


def _with_one_blas_thread[R](task: Callable[[], R]) -> R:
    with one_blas_thread():  # The result must not depend on how many workers share the cores.
        return task()


def run_on_workers[R](tasks: Sequence[Callable[[], R]], n_jobs: int | None) -> Iterator[R]:
    """Yield the tasks' results in order, from the workers of any joblib backend."""
    workers = effective_n_jobs(n_jobs)
    if len(tasks) == 1:  # Here its threads can use the cores that the workers would leave idle.
        yield _with_one_blas_thread(tasks[0])
        return
    with Parallel(n_jobs) as parallel:
        for wave in itertools.batched(tasks, WAVE * workers if workers > 1 else 1):
            yield from parallel(delayed(_with_one_blas_thread)(task) for task in wave)
