"""The accuracy of the quadrature over latent factors: rough in a search, and checked at its end."""

from pymc_polyaeppli.objectives._layer import Stack, StackPoint
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.optimize._newton import Newton, Optimum

ROUGH_ACCURACY = 0.45  # The share of the usual digits while starts are compared.
FINER_ACCURACY = 1.5  # A rule with that many times the digits checks a fit.
MOST_REFINEMENTS = 2


def can_refine(objective: Stack) -> bool:
    """Whether its noise is that of a quadrature rule, which `with_accuracy` makes finer."""
    return objective.noise > 0 and not objective.likelihood.spec.random_terms


def with_accuracy(objective: Stack, accuracy: float) -> Stack:
    return objective.over(objective.likelihood.with_accuracy(accuracy))


def _finer(objective: Stack) -> Stack:
    return with_accuracy(objective, FINER_ACCURACY * objective.likelihood.accuracy)


def _allowed_error(likelihood: Likelihood) -> float:
    """Return how far a finer rule may move the log-likelihood."""
    return 1e-2 * max(1.0, likelihood.row_weights.sum() / 1e4)


def excess_error(point: StackPoint) -> float:
    """Return how far a finer rule moves a point's value, or 0 if that is allowed."""
    objective = point.objective
    if not can_refine(objective):
        return 0.0
    error = abs(_finer(objective).value(point.theta) - point.value)
    return error if error > _allowed_error(objective.likelihood) else 0.0


def refined(optimizer: Newton, optimum: Optimum) -> tuple[Newton, Optimum, float]:
    """Compare any quadrature with a finer rule, and go over to that if the two differ.

    Return the last objective's optimiser and maximum, and the `excess_error` that remains.
    """
    if not can_refine(optimizer.objective):
        return optimizer, optimum, 0.0
    allowed = _allowed_error(optimizer.objective.likelihood)
    for _ in range(MOST_REFINEMENTS):
        finer = Newton(_finer(optimizer.objective))
        error = abs(finer.value(optimum.theta) - optimum.value)
        if not error > allowed:
            return optimizer, optimum, 0.0
        optimizer = finer
        optimum = finer.maximize(optimum.theta, tolerance=1e-2)
        if error < 50 * allowed:  # The finer rule's error is smaller by a factor of 90 or more.
            return optimizer, optimum, 0.0
    return optimizer, optimum, excess_error(optimizer.at(optimum.theta))
