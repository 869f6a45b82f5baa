"""Work on chunks in threads, with results that do not depend on how many there are."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from threadpoolctl import ThreadpoolController

from pymc_polyaeppli._core.progress import pulse

MOST_THREADS = 8
UNTHREADED = range(32, 1000)  # BLAS starts no threads for smaller matrices.


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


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
    count = min(min((x["num_threads"] for x in _blas().info()), default=1), MOST_THREADS)
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        waiting: deque[Future[R]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
                pulse()
        while waiting:
            yield waiting.popleft().result()
