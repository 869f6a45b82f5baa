"""The search for the highest maximum. It uses no seed, so it gives the same answer each time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.fitting._growth import Growth, smaller_model
from pymc_polyaeppli.fitting._likelihood import Likelihood
from pymc_polyaeppli.fitting._settle import matched, standard_form, to_boundary
from pymc_polyaeppli.fitting._starts import revived, starts
from pymc_polyaeppli.optimize._newton import (
    Objective,
    Optimum,
    highest,
    maximize,
    maximize_from_each,
)

ROUGH = 0.45  # The accuracy of quadrature while starts are compared.
FINER = 1.5  # That of the rule which checks a fit.
SEARCH_ROWS = 25_000  # Starts are compared on about so many rows at most.

ROUNDS = ((5, 8), (10, 4), (60, 2))
"""In each round every start takes so many Newton steps, and so many of the best go on."""

COSTLY_ROUNDS = ((4, 2), (6, 1), (60, 1))  # For several factors.

type Maker = Callable[[Likelihood], Objective]


@dataclass(frozen=True)
class Solution:
    likelihood: Likelihood
    """With the accuracy that the fit turned out to need."""
    optimum: Optimum
    error: float = 0.0
    """How far a finer rule moves the log-likelihood, if that is too far."""


def _subsample(likelihood: Likelihood) -> Likelihood:
    sample = likelihood.sample
    if len(sample.counts) <= 1.5 * SEARCH_ROWS:
        return likelihood
    kept = np.random.default_rng(0).random(len(sample.units)) < SEARCH_ROWS / len(sample.counts)
    kept[0] = True
    return likelihood.on(sample.take(sample.units.rows_of(np.flatnonzero(kept))[0]))


def _race(objective: Objective, points: Iterable[Floats], is_costly: bool) -> list[Optimum]:
    """Climb a little from every start, then further from the best. Return those, best first."""
    runners = [Optimum(point, -np.inf, False) for point in points]
    for steps, places in COSTLY_ROUNDS if is_costly else ROUNDS:
        finished: list[Optimum] = []
        for runner in runners:
            if not runner.converged:
                runner = maximize(objective, runner.theta, finished, 1e-3, steps)
            finished.append(runner)
        runners = []
        for runner in sorted(finished, key=lambda x: -x.value):
            if not any(abs(runner.value - x.value) < 1e-2 for x in runners):
                runners.append(runner)
        del runners[places:]
    return runners


def _polish(objective: Objective, likelihood: Likelihood, theta: Floats) -> Optimum:
    near = maximize(objective, to_boundary(objective, likelihood, theta), tolerance=1e-5)
    settled = to_boundary(objective, likelihood, near.theta)
    if near.gain < objective.attainable() and (settled == near.theta).all():
        return near
    return maximize(objective, settled)


def rough_maximum(likelihood: Likelihood) -> Floats:
    """Return a point near the highest maximum, for a larger model to grow from."""
    if likelihood.mixture is None:
        return maximize_from_each(likelihood, starts(likelihood), tolerance=1e-4).theta
    return _race(
        likelihood.with_accuracy(ROUGH),
        _grown(likelihood).starts(),
        likelihood.spec.mixing.is_costly,
    )[0].theta


def _grown(likelihood: Likelihood, smaller: Solution | None = None) -> Growth:
    if smaller is not None:
        return Growth(likelihood, smaller.likelihood, smaller.optimum.theta)
    model = smaller_model(likelihood)
    return Growth(likelihood, model, rough_maximum(model))


def _checked(make: Maker, likelihood: Likelihood, optimum: Optimum) -> Solution:
    """Compare with a finer rule, and go over to it if the two differ."""
    allowed = 1e-2 * max(1.0, likelihood.row_weights.sum() / 1e4)
    for attempt in range(3 if likelihood.noise else 0):
        finer = likelihood.with_accuracy(FINER * likelihood.accuracy)
        if not (error := abs(make(finer).value(optimum.theta) - optimum.value)) > allowed:
            break
        if attempt == 2:
            return Solution(likelihood, optimum, error)
        likelihood, optimum = finer, maximize(make(finer), optimum.theta, tolerance=1e-2)
        if error < 50 * allowed:  # The finer rule's error is smaller by a factor of 90 or more.
            break
    return Solution(likelihood, optimum)


def _mixture_maximum(make: Maker, likelihood: Likelihood, hints: Sequence[Floats]) -> Optimum:
    objective, some = make(likelihood), _subsample(likelihood)
    growth = _grown(some)
    rough = make(some.with_accuracy(ROUGH))
    runners = _race(rough, chain(hints, growth.starts()), likelihood.spec.mixing.is_costly)
    close = [x for x in runners if x.value >= runners[0].value - 0.5 - rough.noise]
    best = highest([_polish(objective, likelihood, x.theta) for x in close])
    for floor in (growth.nested(), *hints):  # No model may end below one that it contains.
        if objective.value(floor) > best.value - 1e-7:
            best = highest([_polish(objective, likelihood, floor), best])
    return best


def quick_maximum(
    likelihood: Likelihood, hints: Sequence[Floats], smaller: Solution | None, grow: bool
) -> Optimum:
    """Return a maximum that is good enough to rank a model by.

    Unless it is to `grow` from a smaller model, it starts from the `hints` alone.
    """
    likelihood = likelihood.with_accuracy(1.0)  # A copy, so that the caller's keeps no nodes.
    if likelihood.mixture is None:
        return maximize_from_each(likelihood, starts(likelihood), tolerance=1e-4)
    some = _subsample(likelihood)
    points = _grown(some, smaller).starts() if grow else hints
    best = _race(some.with_accuracy(ROUGH), points, likelihood.spec.mixing.is_costly)[0]
    if some is not likelihood:
        best = maximize(likelihood.with_accuracy(ROUGH), best.theta, tolerance=1e-3)
    return replace(best, value=likelihood.value(best.theta))


def find_maximum(
    likelihood: Likelihood,
    make: Maker = lambda likelihood: likelihood,
    hints: Sequence[Floats] = (),
    only_hints: bool = False,
    check: bool = True,
    like: Floats | None = None,
) -> Solution:
    """Maximise `make(likelihood)`, from the usual starts and from any `hints`.

    A mixture may climb from `only_hints`. Unless `check`, any quadrature is trusted. Classes and
    factors are labelled as in the point `like`, if there is one.
    """
    objective = make(likelihood)
    if likelihood.mixture is None:
        inside = getattr(objective, "moved_inside", iter)
        optimum = maximize_from_each(objective, inside(starts(likelihood)))
        more = chain(hints, revived(likelihood, optimum.theta))
        optimum = highest([optimum, *(maximize(objective, x, [optimum]) for x in more)])
    elif only_hints:
        optimum = highest([_polish(objective, likelihood, x) for x in hints])
    else:
        optimum = _mixture_maximum(make, likelihood, hints)
    if optimum.value == -np.inf:
        return Solution(likelihood, optimum)
    solution = _checked(make, likelihood, optimum) if check else Solution(likelihood, optimum)
    theta = solution.optimum.theta
    has_prior = getattr(objective, "has_prior", False)
    settled = standard_form(likelihood, theta)
    settled = settled if like is None else matched(likelihood.layout, settled, like)
    settled = np.where(has_prior, theta, settled)
    if likelihood.mixture is not None and np.any(has_prior):
        settled = settled if objective.value(settled) >= optimum.value - 1e-3 else theta
    return replace(solution, optimum=replace(solution.optimum, theta=settled))
