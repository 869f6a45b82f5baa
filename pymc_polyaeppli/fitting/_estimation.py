"""The one way from a likelihood to an estimate. Fits, searches, folds and refits all take it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.fitting._balance import Balanced, intercepts
from pymc_polyaeppli.fitting._estimate import Estimate, Method
from pymc_polyaeppli.fitting._means import first_step, pilot_model
from pymc_polyaeppli.fitting._moments import moment_estimate
from pymc_polyaeppli.fitting._shrinkage import Shrinkage
from pymc_polyaeppli.fitting._shrunk import shrunk_maximum
from pymc_polyaeppli.fitting.likelihood._layer import Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.search._maximum import find_maximum, refined
from pymc_polyaeppli.fitting.search._settle import matched, standard_form
from pymc_polyaeppli.fitting.search._sharing import (
    can_hold_share,
    keeps_the_means,
    large_share_starts,
    share_at,
    small_share_starts,
    starts_without_effects,
    with_share_free,
    with_share_held,
)
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.optimize._newton import Optimum

AS_HIGH = 1e-3  # Log densities that differ by less count as equal.
OTHER_MAXIMUM = 0.1  # Two searches that end further apart have found different maxima.

type Maximiser = Callable[[Stack, Sequence[Floats], bool], Estimate]
"""It takes an objective, hints, and whether those are the only starts."""


def _balanced(stack: Stack, method: Method) -> Balanced:
    likelihood, pilot = stack.likelihood, None
    spec, columns = likelihood.spec, intercepts(likelihood)
    beta = likelihood.layout.variables["beta"].present
    priors = method.priors and replace(method.priors, of_means=True)
    if spec.random_terms or spec.pool or stack.has_prior[beta].any():
        pilot = estimate(pilot_model(likelihood), replace(method, balance=False, priors=priors))

    def fit_poisson(poisson: Likelihood, dispersion: float) -> Estimate:
        has_priors = stack.has_prior[beta].any()
        return estimate(
            priors.on(poisson, dispersion) if has_priors else poisson, Method(robust=True)
        )

    means = first_step(likelihood, pilot, columns, fit_poisson)
    return Balanced(stack, means, columns)


def _standard(stack: Stack, optimum: Optimum, like: Floats | None) -> Optimum:
    theta = standard_form(stack.likelihood, optimum.theta)
    if like is not None:
        theta = matched(stack.likelihood.layout, theta, like)
    if stack.has_prior.any():  # A prior may tell apart what the data cannot.
        kept = np.where(stack.has_prior, optimum.theta, theta)
        as_high = (x for x in (theta, kept) if stack.value(x) >= optimum.value - AS_HIGH)
        theta = next(as_high, optimum.theta)
    return replace(optimum, theta=theta)


def _maximised(
    stack: Stack,
    hints: Sequence[Floats],
    only_hints: bool,
    *,
    method: Method,
    like: Floats | None,
    check_quadrature: bool,
) -> Estimate:
    error, shrunk = 0.0, None
    if stack.likelihood.spec.pool and Shrinkage(stack).normals:
        optimum, error, shrunk = shrunk_maximum(stack, check_quadrature)
    elif (optimum := find_maximum(stack, hints, only_hints)).value > -np.inf:
        if check_quadrature:
            stack, optimum, error = refined(stack, optimum)
        optimum = _standard(stack, optimum, like)
    if isinstance(stack, Balanced):
        converged = optimum.converged and stack.means.converged
        optimum = replace(optimum, theta=stack.mapped(optimum.theta), converged=converged)
    return Estimate(stack, optimum, method, error, shrunk)


def _height(found: Estimate) -> float:
    """Return the objective's maximum, as exactly as it is known."""
    if found.method.priors is not None:
        return found.optimum.value
    return found.loglik * found.likelihood.scale


def _fits_with_share(
    maximised: Maximiser, stack: Stack, at_zero: Estimate, hints: Sequence[Floats]
) -> list[Estimate]:
    """Return the fits from each start that the maximum with no shared clusters suggests."""
    near = small_share_starts(stack, at_zero.theta)
    near += [x for x in hints if share_at(stack, x) > 0]
    far = large_share_starts(at_zero.likelihood, at_zero.theta)
    if at_zero.shrunk:  # A pooled fit has one start of its own.
        return [maximised(stack, [], False)] if near else []
    fits = [maximised(stack, starts, True) for starts in (near, far) if starts]
    if not fits or not at_zero.optimum.converged:
        return fits
    from_near = fits[0] if near else at_zero
    has_several_maxima = _height(fits[-1]) > _height(from_near) + OTHER_MAXIMUM + stack.noise
    if has_several_maxima or not from_near.optimum.converged:
        # The usual starts take other ways up.
        fits.append(maximised(stack, starts_without_effects(stack, at_zero.theta), False))
    return fits


def _in_two_stages(
    maximised: Maximiser, stack: Stack, hints: Sequence[Floats], only_hints: bool
) -> Estimate:
    """Fit with the share held at 0, and go on from there if a larger one may fit better."""
    held = with_share_held(stack)
    at_zero = maximised(held, [held.clip(x) for x in hints], only_hints)
    at_zero = replace(at_zero, n_held=stack.likelihood.n_params - held.likelihood.n_params)
    better = [
        found
        for found in _fits_with_share(maximised, stack, at_zero, hints)
        if share_at(stack, found.theta) > 0 and _height(found) > _height(at_zero) + stack.noise
    ]
    usable = [
        found
        for found in better
        if (found.optimum.converged or not at_zero.optimum.converged)
        and keeps_the_means(held.likelihood, at_zero.theta, found.theta)
    ]
    return max(usable, key=_height) if usable else replace(at_zero, share_failed=bool(better))


def estimate(
    stack: Stack,
    method: Method = Method(),  # noqa: B008 (It is frozen.)
    *,
    hints: Sequence[Floats] = (),
    only_hints: bool = True,
    like: Floats | None = None,
    check_quadrature: bool = True,
) -> Estimate:
    """Estimate a model from its likelihood, in which any effects are integrated out.

    Any `hints` are the only starts, unless not `only_hints`. Classes and factors are labelled as in
    the point `like`, if it is given.
    """
    if method.name == "moments":
        theta = moment_estimate(stack.likelihood)
        return Estimate(stack, Optimum(theta, stack.value(theta), True), method)
    stack = with_share_free(stack)
    if method.priors is not None:
        stack = method.priors.on(stack)
    if method.balance:
        stack = _balanced(stack, method)
    maximised = partial(_maximised, method=method, like=like, check_quadrature=check_quadrature)
    if can_hold_share(stack):
        return _in_two_stages(maximised, stack, hints, only_hints)
    return maximised(stack, hints, only_hints)


def refit(known: Estimate, sample: Sample) -> Estimate:
    """Return the same method's estimate from other rows. A mixture climbs from the known one."""
    stack = (known.marginal or known.likelihood).over(known.likelihood.on(sample))
    hints = [known.theta] if known.likelihood.mixture else []
    return estimate(stack, known.method, hints=hints, like=known.theta, check_quadrature=False)
