"""The highest maximum of a likelihood. No seed is used, so it is the same each time.

Every model goes the same way: search among its starts on a rough likelihood, polish the best
on the exact one, and try a few points that the result suggests.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.fitting.likelihood._layer import Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.fitting.search._growth import Growth, smaller_model
from pymc_polyaeppli.fitting.search._settle import to_boundary
from pymc_polyaeppli.fitting.search._starts import carried_over, revived, starts
from pymc_polyaeppli.fitting.search._subsample import subsample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.optimize._newton import TOLERANCE, Optimum, maximize
from pymc_polyaeppli.optimize._search import TO_THE_TOP, Rounds, highest, search

ROUGH = 0.45  # The accuracy of quadrature while starts are compared.
FINER = 1.5  # That of the rule which checks a fit.
ROUGH_TOLERANCE = 1e-3
ROUGH_STEPS = 30  # A longer climb on a rough rule only follows that rule's noise.
SEARCH_ROWS = 25_000  # Starts are compared on about so many rows at most.
PROBE_ROWS = 1000  # The same for a probe, whose last steps take all rows.
MANY_PARAMETERS = 300  # With more, a Newton step is costly.

MANY_STARTS: Rounds = ((5, 8), (10, 4), (60, 2))
COSTLY_STEPS: Rounds = ((4, 2), (6, 1), (None, 1))

PROBE: Rounds = ((2, 5), (5, 2))
COSTLY_PROBE: Rounds = ((2, 1),)

type Maximum = tuple[Likelihood | Marginal, Floats]


def can_refine(stack: Stack) -> bool:
    """Whether its noise is that of a quadrature rule, which `with_accuracy` makes finer."""
    return stack.noise > 0 and not stack.likelihood.spec.random_terms


def with_accuracy(stack: Stack, accuracy: float) -> Stack:
    return stack.over(stack.likelihood.with_accuracy(accuracy))


def is_costly(spec: Specification) -> bool:
    """Whether a step takes so long that only a few starts can be followed."""
    return bool(spec.mixing.adds) if spec.random_terms else spec.mixing.is_costly


def _on_fewer_rows(stack: Stack, most: int) -> Stack:
    """Return the objective on a fixed sample of about so many rows."""
    likelihood, sample = stack.likelihood, stack.likelihood.sample
    # Effects tie rows together, so no subsample can stand in for them.
    if len(sample.counts) <= 1.5 * most or likelihood.spec.random_terms:
        return stack
    return stack.over(likelihood.on(subsample(likelihood, most)))


def _rough(stack: Stack) -> Stack:
    """Return an objective that is quicker, and good enough to compare starts on."""
    if stack.likelihood.mixture is None and not stack.likelihood.has_many_rows:
        return stack
    return _on_fewer_rows(with_accuracy(stack, ROUGH), SEARCH_ROWS)


def _rounds(likelihood: Likelihood) -> Rounds:
    if is_costly(likelihood.spec) or len(likelihood.lower) > MANY_PARAMETERS:
        return COSTLY_STEPS
    return TO_THE_TOP if likelihood.mixture is None else MANY_STARTS


def _with_curves_held(likelihood: Likelihood) -> Floats:
    """Return a start for a mixture with smooths: its maximum beside the curves of the model that
    has no mixing law. Known curves are offsets, so that search runs on the compiled kernels."""
    unmixed = smaller_model(likelihood, Mixing())
    assert isinstance(unmixed, Marginal)
    theta = rough_maximum(unmixed).theta
    sample = likelihood.sample.shifted(unmixed.mode(theta).shift.T)
    plain = Likelihood(likelihood.spec.without_random_terms(), sample)
    start = carried_over(unmixed.likelihood, theta, likelihood, np.zeros(len(likelihood.lower)))
    return carried_over(plain, find_maximum(plain).theta, likelihood, start)


def _starts(stack: Stack, smaller: Maximum | None = None) -> tuple[Iterable[Floats], list[Floats]]:
    """Return a model's starts, and the maximum of any smaller model that they grow from."""
    likelihood = stack.likelihood
    if likelihood.mixture is None:
        return starts(stack), []
    if likelihood.spec.random_terms and not likelihood.spec.levelled_terms:
        return [_with_curves_held(likelihood)], []
    if smaller is None:
        model = smaller_model(likelihood, likelihood.spec.mixing.smaller())
        smaller = model, rough_maximum(model).theta
    growth = Growth(likelihood, *smaller)
    return growth.starts(), [growth.nested()]


def rough_maximum(
    stack: Stack,
    hints: Sequence[Floats] = (),
    smaller: Maximum | None = None,
    bar: float | None = None,
) -> Optimum:
    """Return a maximum that is good enough to rank a model by, or to grow a larger one from.

    It climbs from the `hints` alone, if it has any. With a `bar` it is only a probe, which follows
    fewer starts, and gives up if it cannot reach that value.
    """
    likelihood, rough = stack.likelihood, _rough(stack)
    points, rounds = hints or _starts(rough, smaller)[0], _rounds(likelihood)
    if bar is not None and likelihood.mixture is not None:
        if not hints:
            first = COSTLY_PROBE if rounds is COSTLY_STEPS else PROBE
            early = search(_on_fewer_rows(rough, PROBE_ROWS), points, first, ROUGH_TOLERANCE)
            points = [x.theta for x in early]
        rounds = ((3, 1), (ROUGH_STEPS, 1)) if len(list(points)) > 1 else ((ROUGH_STEPS, 1),)
    if bar is None or rough.likelihood.sample is not likelihood.sample:
        bar = -np.inf
    if can_refine(rough):
        rounds = [(steps or ROUGH_STEPS, places) for steps, places in rounds]
    best = search(rough, points, rounds, ROUGH_TOLERANCE, bar - rough.noise)[0]
    if rough.likelihood.sample is not likelihood.sample:
        best = maximize(with_accuracy(stack, ROUGH), best.theta, tolerance=ROUGH_TOLERANCE)
    return best


def _polish(stack: Stack, theta: Floats, *known: Optimum) -> Optimum:
    """Climb to the top, and onto any boundary that Newton's method only approaches."""
    has_effects = bool(stack.likelihood.spec.random_terms)
    if stack.likelihood.mixture is not None or has_effects:
        near = maximize(stack, to_boundary(stack, theta), tolerance=1e-5)
        theta = to_boundary(stack, near.theta)
        if near.gain < stack.attainable() and (theta == near.theta).all():
            return near
    top = maximize(stack, theta, known)
    if has_effects:  # Rounding error lifts an sd off an exact zero.
        return replace(top, theta=to_boundary(stack, top.theta))
    return top


def _other_variances(stack: Stack, theta: Floats) -> Iterable[Floats]:
    marginal = layer_of(stack, Marginal)
    others = marginal.further_starts(theta) if marginal else ()
    return (x for x in others if (stack.clip(x) != theta).any())


def find_maximum(stack: Stack, hints: Sequence[Floats] = (), only_hints: bool = False) -> Optimum:
    """Maximise an objective, from any `hints` and the usual starts.

    With `only_hints`, it climbs from the hints alone if there are any.
    """
    if only_hints and len(hints):
        best = highest([_polish(stack, hint) for hint in hints])
        others = _other_variances(stack, best.theta)
        return highest([best, *(_polish(stack, x, best) for x in others)])
    likelihood, rough = stack.likelihood, _rough(stack)
    points, nested = _starts(rough)
    points = stack.admissible(chain(points, hints))
    if rough is stack:
        best = search(stack, points, _rounds(likelihood), TOLERANCE)[0]
        marginal = layer_of(stack, Marginal)
        if marginal and list(marginal.boundary_points(best.theta)):
            best = _polish(stack, best.theta)
        further = revived(likelihood, best.theta)
    else:
        found = search(rough, points, _rounds(likelihood), ROUGH_TOLERANCE)
        close = [x for x in found if x.value >= found[0].value - 0.5 - rough.noise]
        best = highest([_polish(stack, x.theta) for x in close])
        # No model may end below one that it contains.
        further = (x for x in (*nested, *hints) if stack.value(x) > best.value - 1e-7)
    further = chain(further, _other_variances(stack, best.theta))
    while True:
        before = best.value
        for theta in further:
            climbs = [best, _polish(stack, theta, best)]
            best = highest(climbs[::-1] if nested else climbs)  # Among equals, the simpler wins.
        if nested or not best.value > before + ROUGH_TOLERANCE:
            return best
        further = revived(likelihood, best.theta)  # One revived rate may leave room for another.


def allowed_error(likelihood: Likelihood) -> float:
    """Return how far a finer quadrature rule may move the log-likelihood."""
    return 1e-2 * max(1.0, likelihood.row_weights.sum() / 1e4)


def refined(stack: Stack, optimum: Optimum) -> tuple[Stack, Optimum, float]:
    """Compare any quadrature with a finer rule, and go over to that if the two differ.

    Return the objective and its maximum, and how far a finer rule moves that, if too far.
    """
    allowed = allowed_error(stack.likelihood)
    for attempt in range(3 if can_refine(stack) else 0):
        finer = with_accuracy(stack, FINER * stack.likelihood.accuracy)
        if not (error := abs(finer.value(optimum.theta) - optimum.value)) > allowed:
            break
        if attempt == 2:
            return stack, optimum, error
        stack, optimum = finer, maximize(finer, optimum.theta, tolerance=1e-2)
        if error < 50 * allowed:  # The finer rule's error is smaller by a factor of 90 or more.
            break
    return stack, optimum, 0.0
