"""A Hessian of the marginal likelihood that is cheap, and good enough for Newton's steps.

It is that of the joint density, with the effects maximised out. A variance parameter counts as a
coefficient of what it shifts, as in the average information of REML.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.effects._blocks import factorise
from pymc_polyaeppli.effects._laplace import Mode, times
from pymc_polyaeppli.effects._propagation import Propagated
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood

LEAST_CURVATURE = 1e-6  # Beside a standard deviation of zero, its correlations have none.


def _variance_changes(mode: Mode) -> Iterator[tuple[int, Floats]]:
    """Yield each variance's place in theta, and how it changes the effects while u stands still."""
    for part in mode.design.parts:
        u = mode.u[part.span].reshape(-1, part.width)
        for at, slope in zip(part.of_root, part.root_slopes(mode.theta), strict=True):
            change = np.zeros(len(mode.u))
            change[part.span] = (u @ slope.T).ravel()
            yield at, change
        for at in part.in_time:  # This is what half the change of the covariance implies.
            pull = np.zeros((len(mode.u), 1))
            pull[part.span, 0] = -part.chain_slope(mode.theta).times(u).ravel() / 2
            prior = factorise(mode.design.products({}), mode.prior)[0]
            yield at, mode.to_effects(prior.covariance_times(pull)[:, 0])


def _nudged(likelihood: Likelihood, mode: Mode) -> Iterator[tuple[int, float, Arrays]]:
    """For each free entry of theta that is no variance and no rate's coefficient, yield its place,
    a small step, and the law's inputs after that."""
    theta, which = mode.theta, likelihood.lower < likelihood.upper
    for part in mode.design.parts:
        which[part.of_root] = which[part.in_time] = False
    for x in (x for x in likelihood.inputs.regressed if x.is_rate):
        which[x.part] = False
    for at in np.flatnonzero(which).tolist():
        step = mode.rows.step**2 * (-1 if theta[at] + 1e-2 > likelihood.upper[at] else 1)
        yield at, step, likelihood.law_inputs(theta + step * (np.arange(len(theta)) == at))[0]


def _score_changes(likelihood: Likelihood, mode: Mode) -> Iterator[tuple[int, Floats]]:
    """Yield how the entries of theta that are no variances change the scores in the log rates."""
    for x in (x for x in likelihood.inputs.regressed if x.is_rate):
        shift = np.zeros(mode.design.shape)
        for at, column in enumerate(dense(likelihood.matrices[x.source]).T, x.part.start):
            shift[x.column] = column
            yield at, -times(mode.curvature, shift)
    for at, step, inputs in () if isinstance(mode, Propagated) else _nudged(likelihood, mode):
        yield at, (mode.rows.scores(inputs, mode.shift)[1] - mode.by_rate) / step


def _given_effects(likelihood: Likelihood, mode: Mode) -> Floats:
    x = likelihood.sample.covariates
    assert x is not None
    shifted = replace(x, log_exposure=x.log_exposure + mode.shift.T)
    given = Likelihood(likelihood.spec, replace(likelihood.sample, covariates=shifted))
    given = given.within(likelihood.lower, likelihood.upper)
    given.inputs = likelihood.inputs
    given.matrices = given.chunks.matrices = likelihood.matrices
    return given.derivatives(mode.theta)[1]


def _given_sites(likelihood: Likelihood, mode: Propagated) -> Floats:
    """The rates' coefficients have the sites' curvature, and dispersions the products of scores."""
    hessian, weights = np.zeros((len(mode.theta),) * 2), likelihood.row_weights
    by_rate, scores = mode.tilted_scores
    for x in (x for x in likelihood.inputs.regressed if x.is_rate):
        matrix = dense(likelihood.matrices[x.source])
        curvature = mode.curvature.get((x.column, x.column), by_rate[x.column] ** 2 / weights)
        hessian[x.part, x.part] = -(matrix.T * curvature) @ matrix
    by_count: dict[int, Any] = {
        at: sum(x * (inputs[name] - mode.inputs[name]) for name, x in scores.items()) / step
        for at, step, inputs in _nudged(likelihood, mode)
    }
    places = list(by_count)
    stacked = np.reshape([*by_count.values()], (-1, *mode.rows.counts.shape))
    weighted = stacked * weights[:, None]
    # A coefficient on its way to infinity has a curvature as large as its slope.
    slopes = np.abs(weighted.sum(axis=(1, 2))) * np.isinf(likelihood.lower[places])
    products = np.tensordot(weighted, stacked, ((1, 2), (1, 2)))
    hessian[np.ix_(places, places)] = -products - np.diag(slopes)
    return hessian


def rough_hessian(likelihood: Likelihood, mode: Mode, sizes: Floats) -> Floats:
    if isinstance(mode, Propagated):
        hessian = _given_sites(likelihood, mode)
    else:
        hessian = _given_effects(likelihood, mode)
    by_variance = {at: mode.design.times(change) for at, change in _variance_changes(mode)}
    variances, shifts = list(by_variance), np.array([x.ravel() for x in by_variance.values()])
    of_variances = ((at, -times(mode.curvature, shift)) for at, shift in by_variance.items())
    crossed = np.zeros((len(mode.u), len(hessian)))
    for at, change in chain(of_variances, _score_changes(likelihood, mode)):
        crossed[:, at] = mode.to_standard(mode.design.transposed_times(change))
        hessian[variances, at] = hessian[at, variances] = shifts @ change.ravel()
    whitened = mode.standard.transposed_times(crossed)
    hessian += whitened.T @ whitened
    hessian[np.ix_(variances, variances)] *= 2  # A root enters a covariance on both its sides.
    return hessian - LEAST_CURVATURE * np.diag(sizes**2)
