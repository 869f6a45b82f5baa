"""The search among starts: all climb a little, and then the best go on."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.optimize._newton import TOLERANCE, Objective, Optimum, maximize

DISTINCT = 1e-2  # Climbs whose values are closer are taken to be on one hill.

type Rounds = Sequence[tuple[int | None, int]]
"""In each round every climb takes up to so many Newton steps, and so many of the best go on."""

TO_THE_TOP: Rounds = ((None, 1),)


def highest(found: Sequence[Optimum]) -> Optimum:
    """Return the highest maximum; among equals, the first that converged."""
    top = max(optimum.value for optimum in found)
    equals = [optimum for optimum in found if optimum.value >= top - 100 * TOLERANCE]
    return max(equals, key=lambda optimum: optimum.converged)


def search(
    objective: Objective,
    starts: Iterable[Floats],
    rounds: Rounds = TO_THE_TOP,
    tolerance: float = TOLERANCE,
    bar: float = -np.inf,
) -> list[Optimum]:
    """Return the climbs that survive the last round, best first.

    If the first start leads to a decisive maximum, no other is taken from `starts`. The last round
    gives up climbs that cannot reach the value `bar`.
    """
    climbs: Iterable[Optimum] = (Optimum(start, -np.inf, False) for start in starts)
    for number, (steps, places) in enumerate(rounds, 1):
        least = bar if number == len(rounds) else -np.inf
        done: list[Optimum] = []
        for climb in climbs:
            if not climb.converged:
                climb = maximize(objective, climb.theta, done, tolerance, steps, least)
            done.append(climb)
            if done[0].decisive:
                return done
        survivors: list[Optimum] = []
        while done and len(survivors) < places:
            survivors.append(highest(done))
            done = [x for x in done if x.value < survivors[-1].value - DISTINCT]
        climbs = survivors
    return survivors
