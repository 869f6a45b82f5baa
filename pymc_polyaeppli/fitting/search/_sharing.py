"""A share is first held at 0, since the model with no shared clusters is much quicker to fit.

Its score at that maximum then says whether a small share would fit better. A large one may have a
maximum of its own, at which few and large clusters make the variance, in place of a gamma frailty.
"""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.cells import may_be_shared
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli.fitting.likelihood._layer import Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import VANISHED, Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.fitting.search._maximum import find_maximum
from pymc_polyaeppli.fitting.search._starts import Projection, carried_over

LARGE_SHARE = 0.8
LARGER_CLUSTERS = 1.5  # The second start is needless unless its clusters are this much larger.
FRAILTY_LEFT = 0.1  # The part of the gamma frailty's variance that the second start keeps.

FARTHEST_MEAN = 1.5
"""The most that a share may multiply a margin's average mean by. With alpha near 0, own clusters
are so rare that the data say nothing of their rate, and the likelihood can rise as it explodes."""

FIRST_SHARES = 0.15 / 5.0 ** np.arange(5)  # The search starts at the first that is better than 0.


def _with_share(stack: Stack, is_held: bool) -> Stack:
    likelihood = stack.likelihood
    if not likelihood.spec.has_share or likelihood.spec.shared_vanishes == is_held:
        return stack
    spec = replace(likelihood.spec, shared_vanishes=is_held)
    return stack.over(Likelihood(spec, likelihood.sample, likelihood.whitened_on))


def with_share_held(stack: Stack) -> Stack:
    """Return the objective with its share at 0. It has the same theta."""
    return _with_share(stack, is_held=True)


def with_share_free(stack: Stack) -> Stack:
    """Undo `with_share_held`. Any other objective is returned as it is."""
    return _with_share(stack, is_held=False)


def can_hold_share(stack: Stack) -> bool:
    """Whether it has one constant share, and neither a prior nor a fixed value on what it does."""
    layout = stack.likelihood.layout
    at = layout.shared_positions
    return SHARE.name in layout.variables and not (layout.held | stack.has_prior)[at].any()


def share_at(stack: Stack, theta: Floats) -> float:
    return float(theta[stack.likelihood.layout.variables[SHARE.name].positions])


def small_share_starts(stack: Stack, theta: Floats) -> list[Floats]:
    """Return a point with a share above 0 that is better than `theta`, if there is one nearby.

    `theta` is the maximum with the share held at 0, and `stack` the objective with it free.
    """
    likelihood = layer_of(stack, Marginal) or stack.likelihood
    at = stack.likelihood.layout.variables[SHARE.name].positions
    at_zero = likelihood.value(theta)
    if at_zero > -np.inf and likelihood.gradient(theta)[at] <= 0:
        return []
    start = theta.copy()
    for share in FIRST_SHARES:
        start[at] = share
        if likelihood.value(start) > at_zero:
            break
    return [start]


def large_share_starts(held: Likelihood, theta: Floats) -> list[Floats]:
    """Return a point with a large share, and the means and variances of the maximum `theta`.

    Its clusters are as large as those variances allow. There is none if `theta` has such clusters.
    """
    inputs, variables, counts = held.inputs, held.layout.variables, held.sample.counts
    rho_at, shape_at = inputs.position_of_column[inputs.places["rho"]], held.layout.shape_positions
    are_free = (rho_at >= 0).all() and not held.layout.held[np.append(rho_at, shape_at)].any()
    could_share = may_be_shared(counts).any()
    if not (are_free and len(shape_at) and could_share) or held.spec.is_by_mean:
        return []
    rho, rates = theta[rho_at], held.mean_inputs(theta)["lam"]
    variance_over_mean = (1 + rho + rates * theta[shape_at]) / (1 - rho)
    if len(rho_at) == 1:
        variance_over_mean = variance_over_mean.min(keepdims=True)
    larger = (variance_over_mean - 1) / (variance_over_mean + 1)
    growth = np.broadcast_to((1 - rho) / (1 - larger), len(rates))
    if growth.max() < LARGER_CLUSTERS:
        return []
    start = theta.copy()
    start[variables[SHARE.name].positions] = LARGE_SHARE
    start[rho_at] = larger
    start[shape_at] *= FRAILTY_LEFT
    for x in (x for x in inputs.regressed if x.is_rate):
        project = Projection(held, x)
        start[x.part] += project(-np.log(growth[x.column])) - project(0.0)
    return [start]


def starts_without_effects(stack: Stack, theta: Floats) -> list[Floats]:
    """Return the maximum of the model without its random terms, with the variances of `theta`.

    That model is quick enough to be fitted from every usual start.
    """
    likelihood, spec = stack.likelihood, stack.likelihood.spec
    if not spec.random_terms or spec.mixing.adds:
        return []
    plain = Likelihood(spec.without_random_terms(), likelihood.sample, likelihood.whitened_on)
    return [carried_over(plain, find_maximum(plain).theta, likelihood, theta)]


def keeps_the_means(held: Likelihood, at_zero: Floats, theta: Floats) -> bool:
    """Whether no average mean at `theta` is far above both the data's and that with no share."""
    before, after = (held.mean_inputs(x) for x in (at_zero, theta))
    observed = np.average(np.maximum(held.sample.counts, 0), axis=0, weights=held.row_weights)
    expected = np.maximum(observed, before["lam"] / (1 - before["rho"])) + VANISHED
    return bool((after["lam"] / (1 - after["rho"]) < FARTHEST_MEAN * expected).all())
