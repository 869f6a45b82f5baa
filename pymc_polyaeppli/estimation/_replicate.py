"""Independent replications, in parallel, with results that do not depend on the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._core.threads import run_on_workers

BATCH = 25  # Replications in one task, to be worth the cost of sending it.

type Task = Callable[[np.random.Generator], Any]


def _run(task: Task, seeds: Sequence[np.random.SeedSequence]) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in seeds]


def replicate(
    tasks: Sequence[Task],
    replications: int,
    description: str,
    *,
    random_seed: Any,
    n_jobs: int | None,
    progressbar: bool,
) -> list[list[Any]]:
    """Run each task so many times, each time with a generator of its own."""
    check_count("replications", replications, 2)
    root = np.random.SeedSequence(np.random.default_rng(random_seed).integers(2**63, size=2))
    batches = [
        (i, seeds[start : start + BATCH])
        for i, seeds in enumerate(child.spawn(replications) for child in root.spawn(len(tasks)))
        for start in range(0, replications, BATCH)
    ]
    results: list[list[Any]] = [[] for _ in tasks]
    with progress(description, len(tasks) * replications, progressbar) as advance:
        jobs = [partial(_run, tasks[i], seeds) for i, seeds in batches]
        for (i, _), done in zip(batches, run_on_workers(jobs, n_jobs), strict=True):
            results[i] += done
            advance(len(done))
    return results
