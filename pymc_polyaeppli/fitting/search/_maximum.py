"""The highest maximum of a likelihood. No seed is used, so it is the same each time.

Every model goes the same way: search among its starts on a rough likelihood, polish the best
on the exact one, and try a few points that the result suggests.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.search._growth import Growth, smaller_model
from pymc_polyaeppli.fitting.search._settle import to_boundary
from pymc_polyaeppli.fitting.search._starts import revived, starts
from pymc_polyaeppli.optimize._newton import TOLERANCE, Objective, Optimum, maximize
from pymc_polyaeppli.optimize._search import TO_THE_TOP, Rounds, highest, search

ROUGH = 0.45  # The accuracy of quadrature while starts are compared.
FINER = 1.5  # That of the rule which checks a fit.
ROUGH_TOLERANCE = 1e-3
ROUGH_STEPS = 30  # A longer climb on a rough rule only follows that rule's noise.
SEARCH_ROWS = 25_000  # A mixture's starts are compared on about so many rows at most.
MANY_PARAMETERS = 300  # With more, a Newton step is costly.

MANY_STARTS: Rounds = ((5, 8), (10, 4), (60, 2))
COSTLY_STEPS: Rounds = ((4, 2), (6, 1), (None, 1))

type Maker = Callable[[Likelihood], Objective]
"""Maps a likelihood to what is maximised, such as its product with a prior."""

type Maximum = tuple[Likelihood, Floats]


def _rough(likelihood: Likelihood) -> Likelihood:
    """Return a likelihood that is quicker, and good enough to compare starts on."""
    if likelihood.mixture is None:
        return likelihood
    sample, rough = likelihood.sample, likelihood.with_accuracy(ROUGH)
    if len(sample.counts) <= 1.5 * SEARCH_ROWS or likelihood.ties_units:
        return rough
    kept = np.random.default_rng(0).random(len(sample.units)) < SEARCH_ROWS / len(sample.counts)
    kept[0] = True
    return rough.on(sample.take(sample.units.rows_of(np.flatnonzero(kept))[0]))


def _rounds(likelihood: Likelihood) -> Rounds:
    if likelihood.is_costly or len(likelihood.lower) > MANY_PARAMETERS:
        return COSTLY_STEPS
    return TO_THE_TOP if likelihood.mixture is None else MANY_STARTS


def _starts(
    likelihood: Likelihood, smaller: Maximum | None = None
) -> tuple[Iterable[Floats], list[Floats]]:
    """Return a model's starts, and the maximum of any smaller model that they grow from."""
    if likelihood.mixture is None:
        return starts(likelihood), []
    if smaller is None:
        model = smaller_model(likelihood)
        smaller = model, rough_maximum(model).theta
    growth = Growth(likelihood, *smaller)
    return growth.starts(), [growth.nested()]


def rough_maximum(
    likelihood: Likelihood, hints: Sequence[Floats] = (), smaller: Maximum | None = None
) -> Optimum:
    """Return a maximum that is good enough to rank a model by, or to grow a larger one from.

    A mixture climbs from its `hints` alone, if it has any.
    """
    rough = _rough(likelihood)
    points = hints if hints and likelihood.mixture else _starts(rough, smaller)[0]
    rounds = _rounds(likelihood)
    if rough.can_refine:
        rounds = [(steps or ROUGH_STEPS, places) for steps, places in rounds]
    best = search(rough, points, rounds, ROUGH_TOLERANCE)[0]
    if rough.sample is not likelihood.sample:
        best = maximize(likelihood.with_accuracy(ROUGH), best.theta, tolerance=ROUGH_TOLERANCE)
    return best


def _polish(
    objective: Objective, likelihood: Likelihood, theta: Floats, *known: Optimum
) -> Optimum:
    """Climb to the top, and onto any boundary that Newton's method only approaches."""
    if likelihood.mixture is not None or likelihood.has_spreads:
        near = maximize(objective, to_boundary(objective, likelihood, theta), tolerance=1e-5)
        theta = to_boundary(objective, likelihood, near.theta)
        if near.gain < objective.attainable() and (theta == near.theta).all():
            return near
    top = maximize(objective, theta, known)
    if likelihood.has_spreads:  # Rounding error lifts a spread off an exact zero.
        return replace(top, theta=to_boundary(objective, likelihood, top.theta))
    return top


def find_maximum(
    likelihood: Likelihood, make: Maker, hints: Sequence[Floats] = (), only_hints: bool = False
) -> Optimum:
    """Maximise `make(likelihood)`, from any `hints` and the usual starts.

    With `only_hints`, it climbs from the hints alone if there are any.
    """
    objective, rough = make(likelihood), _rough(likelihood)
    if only_hints and len(hints):
        best = highest([_polish(objective, likelihood, hint) for hint in hints])
        others = likelihood.further_starts(best.theta)
        return highest([best, *(_polish(objective, likelihood, x, best) for x in others)])
    points, nested = _starts(rough)
    points = objective.admissible(chain(points, hints))
    if rough is likelihood:
        best = search(objective, points, _rounds(likelihood), TOLERANCE)[0]
        if any(len(x) for x in likelihood.boundary_points(best.theta)):
            best = _polish(objective, likelihood, best.theta)
        further = revived(likelihood, best.theta)
    else:
        found = search(make(rough), points, _rounds(likelihood), ROUGH_TOLERANCE)
        close = [x for x in found if x.value >= found[0].value - 0.5 - rough.noise]
        best = highest([_polish(objective, likelihood, x.theta) for x in close])
        # No model may end below one that it contains.
        further = (x for x in (*nested, *hints) if objective.value(x) > best.value - 1e-7)
    further = chain(further, likelihood.further_starts(best.theta))
    while True:
        before = best.value
        for theta in further:
            climbs = [best, _polish(objective, likelihood, theta, best)]
            best = highest(climbs[::-1] if nested else climbs)  # Among equals, the simpler wins.
        if nested or not best.value > before + ROUGH_TOLERANCE:
            return best
        further = revived(likelihood, best.theta)  # One revived rate may leave room for another.


def allowed_error(likelihood: Likelihood) -> float:
    """Return how far a finer quadrature rule may move the log-likelihood."""
    return 1e-2 * max(1.0, likelihood.row_weights.sum() / 1e4)


def refined(
    likelihood: Likelihood, make: Maker, optimum: Optimum
) -> tuple[Likelihood, Optimum, float]:
    """Compare any quadrature with a finer rule, and go over to that if the two differ.

    Return the likelihood and its maximum, and how far a finer rule moves that, if too far.
    """
    allowed = allowed_error(likelihood)
    for attempt in range(3 if likelihood.can_refine else 0):
        finer = likelihood.with_accuracy(FINER * likelihood.accuracy)
        if not (error := abs(make(finer).value(optimum.theta) - optimum.value)) > allowed:
            break
        if attempt == 2:
            return likelihood, optimum, error
        likelihood, optimum = finer, maximize(make(finer), optimum.theta, tolerance=1e-2)
        if error < 50 * allowed:  # The finer rule's error is smaller by a factor of 90 or more.
            break
    return likelihood, optimum, 0.0
