"""Starts for a model with a share, from its maximum with the share held at 0."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.cells import may_be_shared
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli.estimation.search._maximum import find_maximum
from pymc_polyaeppli.estimation.search._starts import carried_over
from pymc_polyaeppli.objectives._layer import Stack
from pymc_polyaeppli.objectives._likelihood import NO_CLUSTERS, Likelihood
from pymc_polyaeppli.objectives._projection import Projection
from pymc_polyaeppli.optimize._newton import Newton

SMALL_SHARES = 0.15 / 5.0 ** np.arange(5)  # The first start is the first that is better than 0.
LARGE_SHARE = 0.8  # That of the second start.
LARGER_CLUSTERS = 1.5  # The second start is needless unless its clusters are this much larger.
FRAILTY_LEFT = 0.1  # The part of the gamma frailty's variance that the second start keeps.

FARTHEST_MEAN = 1.5
"""The most that a share may multiply a margin's average mean by. With alpha near 0, own clusters
are so rare that the data say nothing of their rate, and the likelihood can rise as it explodes."""


def _with_share(objective: Stack, is_held: bool) -> Stack:
    likelihood = objective.likelihood
    if not likelihood.spec.has_share or likelihood.spec.shared_vanishes == is_held:
        return objective
    spec = replace(likelihood.spec, shared_vanishes=is_held)
    same = likelihood.sample, likelihood.whitened_on, likelihood.matrices
    return objective.over(Likelihood(spec, *same))


def with_share_held(objective: Stack) -> Stack:
    """Return the objective with its share at 0. It has the same theta."""
    return _with_share(objective, is_held=True)


def with_share_free(objective: Stack) -> Stack:
    """Undo `with_share_held`. Any other objective is returned as it is."""
    return _with_share(objective, is_held=False)


def _share_position(objective: Stack) -> int:
    return int(objective.likelihood.layout.variables[SHARE.name].positions)


def share_at(objective: Stack, theta: Floats) -> float:
    return float(theta[_share_position(objective)])


def small_share_starts(optimizer: Newton, theta: Floats) -> list[Floats]:
    """Return a point with a share above 0 that is better than `theta`, if there is one nearby.

    `theta` is the maximum with the share held at 0. The optimiser's objective has it free.
    """
    position = _share_position(optimizer.objective)
    at_zero = optimizer.at(theta).loglik
    if at_zero > -np.inf and optimizer.at(theta).base.gradient[position] <= 0:
        return []
    start = theta.copy()
    for share in SMALL_SHARES:
        start[position] = share
        if optimizer.at(start).loglik > at_zero:
            break
    return [start]


def large_share_starts(held: Likelihood, theta: Floats) -> list[Floats]:
    """Return a point with a large share, and the means and variances of the maximum `theta`.

    Its clusters are as large as those variances allow. There is none if `theta` has such clusters.
    """
    inputs = held.inputs
    rho_at = inputs.position_of_column[inputs.places["rho"]]
    shape_at = held.layout.shape_positions
    are_constants = (rho_at >= 0).all() and len(shape_at) > 0
    if not are_constants or held.layout.held[np.append(rho_at, shape_at)].any():
        return []
    if held.spec.is_by_mean or not may_be_shared(held.sample.counts).any():
        return []

    rho = theta[rho_at]
    rates = held.mean_inputs(theta)["lam"]
    variance_over_mean = (1 + rho + rates * theta[shape_at]) / (1 - rho)
    if len(rho_at) == 1:
        variance_over_mean = variance_over_mean.min(keepdims=True)
    larger_rho = (variance_over_mean - 1) / (variance_over_mean + 1)
    growth = np.broadcast_to((1 - rho) / (1 - larger_rho), len(rates))  # Of the clusters' sizes.
    if growth.max() < LARGER_CLUSTERS:
        return []

    start = theta.copy()
    start[_share_position(held)] = LARGE_SHARE
    start[rho_at] = larger_rho
    start[shape_at] *= FRAILTY_LEFT
    for rate in inputs.regressed:
        if rate.is_rate:
            start[rate.own] += Projection(held, rate).adding(-np.log(growth[rate.column]))
    return [start]


def starts_without_effects(objective: Stack, theta: Floats) -> list[Floats]:
    """Return the maximum of the model without its random terms, with the variances of `theta`.

    That model is quick enough to be fitted from every usual start.
    """
    likelihood = objective.likelihood
    spec = likelihood.spec
    if not spec.random_terms or spec.mixing.adds:
        return []
    plain = Likelihood(spec.without_random_terms(), likelihood.sample, likelihood.whitened_on)
    return [carried_over(plain, find_maximum(Newton(plain)).theta, likelihood, theta)]


def keeps_the_means(held: Likelihood, at_zero: Floats, theta: Floats) -> bool:
    """Whether no average mean at `theta` is far above both the data's and that with no share."""

    def means_at(point: Floats) -> Floats:
        inputs = held.mean_inputs(point)
        return inputs["lam"] / (1 - inputs["rho"])

    observed = np.average(np.maximum(held.sample.counts, 0), axis=0, weights=held.row_weights)
    expected = np.maximum(observed, means_at(at_zero)) + NO_CLUSTERS
    return bool((means_at(theta) < FARTHEST_MEAN * expected).all())
