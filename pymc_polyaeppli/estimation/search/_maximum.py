"""The highest maximum of an objective. No seed is used, so it is the same each time.

Every model goes the same way: search among its starts on a rough objective, polish the best on the
exact one, and try a few points that the result suggests.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.estimation.search import _variances
from pymc_polyaeppli.estimation.search._growth import Growth, smaller_model
from pymc_polyaeppli.estimation.search._quadrature import ROUGH_ACCURACY, can_refine, with_accuracy
from pymc_polyaeppli.estimation.search._standard_form import to_boundary
from pymc_polyaeppli.estimation.search._starts import carried_over, usual_starts
from pymc_polyaeppli.estimation.search._subsample import subsample
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._layer import Stack, layer_of
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.optimize._curvature import BorrowedCurvature
from pymc_polyaeppli.optimize._newton import Newton, Optimum, attainable
from pymc_polyaeppli.optimize._objective import HessianKind
from pymc_polyaeppli.optimize._search import TO_CONVERGENCE, Round, highest, search

ROUGH_TOLERANCE = 1e-3  # Enough to rank starts, or models.
ROUGH_STEPS = 30  # A longer run on a rough quadrature rule only follows that rule's noise.
CLOSE_RIVAL = 0.5  # A rough maximum that is lower than the best by less is polished too.
SEARCH_ROWS = 25_000  # Starts are compared on about so many rows at most.
PROBE_ROWS = 1000  # The same for a probe, whose last steps take all rows.
MANY_PARAMETERS = 300  # With more, a Newton step is costly.

# The rounds of a mixture's search, and of any search whose steps are costly.
MIXTURE_ROUNDS = Round(5, 8), Round(10, 4), Round(60, 2)
COSTLY_ROUNDS = Round(4, 2), Round(6, 1), Round(None, 1)

# The same for the first rounds of a probe.
PROBE_ROUNDS = Round(2, 5), Round(5, 2)
COSTLY_PROBE_ROUNDS = (Round(2, 1),)


def _has_costly_steps(likelihood: Likelihood) -> bool:
    spec = likelihood.spec
    is_slow_mixture = bool(spec.mixing.adds) if spec.random_terms else spec.mixing.is_costly
    return is_slow_mixture or len(likelihood.lower) > MANY_PARAMETERS


def _rounds(likelihood: Likelihood) -> Sequence[Round]:
    if _has_costly_steps(likelihood):
        return COSTLY_ROUNDS
    return TO_CONVERGENCE if likelihood.mixture is None else MIXTURE_ROUNDS


def _on_fewer_rows(optimizer: Newton, most: int) -> Newton:
    """Return the optimiser of a fixed subsample of about so many rows, if there are many more."""
    likelihood = optimizer.objective.likelihood
    # Effects tie rows together, so no subsample can represent them.
    if len(likelihood.sample.counts) <= 1.5 * most or likelihood.spec.random_terms:
        return optimizer
    return Newton(optimizer.objective.over(likelihood.on(subsample(likelihood, most))))


def _rough(optimizer: Newton) -> Newton:
    """Return the optimiser of a quicker objective that can rank starts, if there is one."""
    objective = optimizer.objective
    if objective.likelihood.mixture is None and not objective.likelihood.has_many_rows:
        return optimizer
    return _on_fewer_rows(Newton(with_accuracy(objective, ROUGH_ACCURACY)), SEARCH_ROWS)


def _rough_point(objective: Likelihood | Marginal) -> BasePoint:
    optimizer = Newton(objective)
    return optimizer.at(rough_maximum(optimizer).theta)


def _start_with_smooths_held(likelihood: Likelihood) -> Floats:
    """Return a start for a mixture with smooths: its maximum beside the smooths of the model that
    has no mixing law. Known smooths are offsets, so that search runs on the compiled kernels."""
    unmixed = _rough_point(smaller_model(likelihood, Mixing()))
    start = carried_over(unmixed.objective.likelihood, unmixed.theta, likelihood)
    if unmixed.integral is None:
        return start
    sample = likelihood.sample.shifted(unmixed.integral.shift.T)
    plain = Likelihood(likelihood.spec.without_random_terms(), sample)
    return carried_over(plain, find_maximum(Newton(plain)).theta, likelihood, start)


def _starts(
    objective: Stack, smaller: BasePoint | None = None
) -> tuple[Iterable[Floats], list[Floats]]:
    """Return a model's starts, and the maximum of any smaller model that they grow from."""
    likelihood = objective.likelihood
    spec = likelihood.spec
    if likelihood.mixture is None:
        return usual_starts(objective), []
    if spec.random_terms and not spec.levelled_terms:
        return [_start_with_smooths_held(likelihood)], []
    smaller = smaller or _rough_point(smaller_model(likelihood, spec.mixing.smaller()))
    growth = Growth(likelihood, smaller)
    return growth.starts(), [growth.nested()]


def _probed(rough: Newton, starts: Iterable[Floats]) -> list[Floats]:
    """Return the one or two most promising of a mixture's starts, after a few quick steps."""
    is_costly = _has_costly_steps(rough.objective.likelihood)
    rounds = COSTLY_PROBE_ROUNDS if is_costly else PROBE_ROUNDS
    runs = search(_on_fewer_rows(rough, PROBE_ROWS), starts, rounds, ROUGH_TOLERANCE)
    return [run.theta for run in runs]


def rough_maximum(
    optimizer: Newton,
    hints: Sequence[Floats] = (),
    smaller: BasePoint | None = None,
    bar: float | None = None,
) -> Optimum:
    """Return a maximum that is good enough to rank a model by, or to grow a larger one from.

    It starts from the `hints` alone, if it has any. A mixture grows from the maximum of the
    `smaller` one. With a `bar` it is only a probe, which follows fewer starts, and gives up if it
    cannot reach that value.
    """
    likelihood = optimizer.objective.likelihood
    rough = _rough(optimizer)
    starts = hints or _starts(rough.objective, smaller)[0]
    rounds = _rounds(likelihood)
    if bar is not None and likelihood.mixture is not None:
        starts = hints or _probed(rough, starts)
        rounds = [Round(ROUGH_STEPS, 1)]
        if len(starts) > 1:
            rounds = [Round(3, 1), *rounds]
    if can_refine(rough.objective):
        rounds = [Round(steps or ROUGH_STEPS, survivors) for steps, survivors in rounds]

    if rough.objective.likelihood.sample is likelihood.sample:
        least = -np.inf if bar is None else bar - rough.objective.noise
        return search(rough, starts, rounds, ROUGH_TOLERANCE, least)[0]
    # A subsample's value says too little of the bar.
    best = search(rough, starts, rounds, ROUGH_TOLERANCE)[0]
    on_all_rows = Newton(with_accuracy(optimizer.objective, ROUGH_ACCURACY))
    return on_all_rows.maximize(best.theta, tolerance=ROUGH_TOLERANCE)


def _polish(optimizer: Newton, theta: Floats, *known: Optimum) -> Optimum:
    """Go on to convergence, and onto any boundary that Newton's method only approaches."""
    likelihood = optimizer.objective.likelihood
    has_effects = bool(likelihood.spec.random_terms)
    if likelihood.mixture is not None or has_effects:
        near = optimizer.maximize(to_boundary(optimizer, theta), tolerance=1e-5)
        theta = to_boundary(optimizer, near.theta)
        if near.gain < attainable(optimizer.objective) and (theta == near.theta).all():
            return near
    top = optimizer.maximize(theta, known)
    if has_effects:  # Rounding error lifts an sd off an exact zero.
        return replace(top, theta=to_boundary(optimizer, top.theta))
    return top


def _other_variances(optimizer: Newton, theta: Floats) -> Iterator[Floats]:
    """Yield starts from which the random terms' variances may reach another maximum."""
    objective = optimizer.objective
    if marginal := layer_of(objective, Marginal):
        for start in _variances.further_starts(marginal, optimizer, theta):
            if (objective.clip(start) != theta).any():
                yield start


def _search_exactly(optimizer: Newton, starts: Iterable[Floats]) -> Optimum:
    objective = optimizer.objective
    best = search(optimizer, starts, _rounds(objective.likelihood))[0]
    marginal = layer_of(objective, Marginal)
    if marginal and _variances.nearby_boundaries(marginal, best.theta):
        return _polish(optimizer, best.theta)
    return best


def _search_roughly(optimizer: Newton, rough: Newton, starts: Iterable[Floats]) -> Optimum:
    runs = search(rough, starts, _rounds(optimizer.objective.likelihood), ROUGH_TOLERANCE)
    least = runs[0].value - CLOSE_RIVAL - rough.objective.noise
    if optimizer.objective.hessian_kind is HessianKind.COSTLY:
        scale = optimizer.objective.likelihood.scale / rough.objective.likelihood.scale
        optimizer = Newton(optimizer.objective, BorrowedCurvature(rough.objective, scale))
    return highest([_polish(optimizer, run.theta) for run in runs if run.value >= least])


def find_maximum(
    optimizer: Newton, hints: Sequence[Floats] = (), only_hints: bool = True
) -> Optimum:
    """Maximise an objective, from any `hints` and the usual starts.

    With `only_hints`, it starts from the hints alone if there are any.
    """
    nested: list[Floats] = []
    contained: list[Floats] = []
    if only_hints and len(hints) and optimizer.objective.hessian_kind is HessianKind.COSTLY:
        best = _search_roughly(optimizer, _rough(optimizer), hints)
    elif only_hints and len(hints):
        best = highest([_polish(optimizer, hint) for hint in hints])
    else:
        rough = _rough(optimizer)
        starts, nested = _starts(rough.objective)
        starts = optimizer.objective.admissible(chain(starts, hints))
        if rough is optimizer:
            best = _search_exactly(optimizer, starts)
        else:
            best = _search_roughly(optimizer, rough, starts)
            contained = [*nested, *hints]

    other_variances = _other_variances(optimizer, best.theta)
    for theta in contained:  # No model may end below one that it contains.
        if optimizer.value(theta) > best.value - 1e-7:
            again = _polish(optimizer, theta, best)
            best = highest([again, best] if nested else [best, again])  # The simpler wins a tie.
    for theta in other_variances:
        best = highest([best, _polish(optimizer, theta, best)])
    return best
