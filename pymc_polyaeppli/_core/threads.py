"""Work on chunks in threads, with results that do not depend on how many there are."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar

from threadpoolctl import ThreadpoolController

from pymc_polyaeppli._core.progress import pulse

MOST_THREADS = 8
UNTHREADED = range(32, 1000)  # BLAS starts no threads for smaller matrices.

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy has its own BLAS, which must be loaded to be found.)

    return ThreadpoolController().select(user_api="blas")


def _thread_count() -> int:
    allowed = _allowed.get() or min((x["num_threads"] for x in _blas().info()), default=1)
    return min(allowed, MOST_THREADS)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, since the order of its sums follows their number.

    `map_in_order` still takes as many as BLAS was allowed before.
    """
    token = _allowed.set(_thread_count())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _allowed.reset(token)


def threads_to_factorise(size: int) -> contextlib.AbstractContextManager[object]:
    """Keep BLAS to one thread where more would not pay for a square matrix of this size.

    On a busy machine, its threads wait for each other ten times as long as they work.
    """
    return _blas().limit(limits=1) if size in UNTHREADED else contextlib.nullcontext()


def map_in_order[T, R](function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield the results in order. This takes as many threads as NumPy's BLAS is allowed."""
    if len(items) < 2:
        yield from map(function, items)
        return
    count = _thread_count()
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        waiting: deque[Future[R]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
                pulse()
        while waiting:
            yield waiting.popleft().result()
