"""The search among starts: the optimiser takes a few steps from each, and then the best go on."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.optimize._newton import TOLERANCE, Newton, Optimum

DISTINCT_VALUES = 1e-2  # Runs whose values are closer are taken to be near one maximum.


class Round(NamedTuple):
    steps: int | None
    """The most Newton steps of each run. With None, it goes on until it converges."""
    survivors: int
    """How many of the best runs go on."""


TO_CONVERGENCE = (Round(steps=None, survivors=1),)


def highest(found: Sequence[Optimum]) -> Optimum:
    """Return the highest maximum; among equals, the first that converged."""
    top = max(optimum.value for optimum in found)
    equals = [optimum for optimum in found if optimum.value >= top - 100 * TOLERANCE]
    return max(equals, key=lambda optimum: optimum.converged)


def _best_distinct(runs: list[Optimum], most: int) -> list[Optimum]:
    best: list[Optimum] = []
    while runs and len(best) < most:
        best.append(highest(runs))
        runs = [run for run in runs if run.value < best[-1].value - DISTINCT_VALUES]
    return best


def search(
    optimizer: Newton,
    starts: Iterable[Floats],
    rounds: Sequence[Round] = TO_CONVERGENCE,
    tolerance: float = TOLERANCE,
    bar: float = -np.inf,
) -> list[Optimum]:
    """Return the runs that survive the last round, best first.

    If the first start leads to a decisive maximum, no other is taken from `starts`. The last round
    gives up runs that cannot reach the value `bar`.
    """
    runs: Iterable[Optimum] = (Optimum(start, -np.inf, False) for start in starts)
    for number, (steps, survivors) in enumerate(rounds, 1):
        own_bar = bar if number == len(rounds) else -np.inf
        done: list[Optimum] = []
        for run in runs:
            if not run.converged:
                run = optimizer.maximize(run.theta, done, tolerance, steps, own_bar)
            done.append(run)
            if done[0].is_decisive:
                return done
        runs = _best_distinct(done, survivors)
    return list(runs)
