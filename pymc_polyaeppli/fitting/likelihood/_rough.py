"""A Hessian of the marginal likelihood that is cheap, and good enough for Newton's steps.

It is that of the joint density, with the effects maximised out. A variance parameter counts as a
coefficient of what it shifts, as in the average information of REML.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.matrices import cross, dense
from pymc_polyaeppli.effects._blocks import factorise
from pymc_polyaeppli.effects._laplace import Mode, times
from pymc_polyaeppli.effects._propagation import Propagated
from pymc_polyaeppli.effects._sites import Sites
from pymc_polyaeppli.fitting.likelihood._inputs import Regressed
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood

LEAST_CURVATURE = 1e-6  # Beside a standard deviation of zero, its correlations have none.

type Changes = Iterator[tuple[int, Floats]]
"""Entries of theta, each with how it changes the rows' scores in their log rates."""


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
    """For each free entry of theta that is no variance and does not act as effects do, yield its
    place, a small step, and the law's inputs after that."""
    theta, which = mode.theta, likelihood.lower < likelihood.upper
    for part in mode.design.parts:
        which[part.of_root] = which[part.in_time] = False
    for x in _beside_effects(likelihood, mode):
        which[x.part] = False
    for at in np.flatnonzero(which).tolist():
        step = mode.rows.step**2 * (-1 if theta[at] + 1e-2 > likelihood.upper[at] else 1)
        yield at, step, likelihood.law_inputs(theta + step * (np.arange(len(theta)) == at))[0]


def _beside_effects(likelihood: Likelihood, mode: Mode) -> list[Regressed]:
    return [x for x in likelihood.inputs.regressed if x.is_rate and x.column in mode.rows.rates]


def _coefficient_changes(likelihood: Likelihood, mode: Mode) -> Changes:
    for x in _beside_effects(likelihood, mode):
        shift = np.zeros(mode.design.shape)
        for at, column in enumerate(dense(likelihood.matrices[x.source]).T, x.part.start):
            shift[x.column] = column
            yield at, -times(mode.curvature, shift)


def _given_effects(likelihood: Likelihood, mode: Mode) -> tuple[Floats, Changes]:
    x = likelihood.sample.covariates
    assert x is not None
    shifted = replace(x, log_exposure=x.log_exposure + mode.shift.T)
    given = Likelihood(likelihood.spec, replace(likelihood.sample, covariates=shifted))
    given = given.within(likelihood.lower, likelihood.upper)
    given.inputs = likelihood.inputs
    given.matrices = given.chunks.matrices = likelihood.matrices
    changes = (
        (at, (mode.rows.scores(inputs, mode.shift)[1] - mode.by_rate) / step)
        for at, step, inputs in _nudged(likelihood, mode)
    )
    return given.derivatives(mode.theta)[1], changes


def _input_changes(sites: Sites, moved: Arrays, step: float) -> Floats:
    """Return the derivatives of the pieces' inputs side by side, with the rates in logs."""
    after, columns = sites.pieces.inputs(moved), []
    for name, scores in sites.scores.items():
        change = (after[name] - sites.inputs[name]) / step
        if name in ("lam", "lam_shared"):
            change /= np.maximum(sites.inputs[name], 1e-300)
        columns.append(np.broadcast_to(change, scores[:, 0].shape).reshape(len(scores), -1))
    return np.hstack(columns)


def _given_sites(likelihood: Likelihood, mode: Propagated) -> tuple[Floats, Changes]:
    """Coefficients beside effects have the sites' curvature; the rest, products of scores."""
    theta, nudged = mode.theta, list(_nudged(likelihood, mode))
    hessian, places = np.zeros((len(theta), len(theta))), [at for at, _, _ in nudged]
    changes, slopes = np.zeros((len(places), *mode.shift.shape)), np.zeros(len(places))
    for sites, means in zip(mode.sites, mode.mean_scores, strict=True) if places else ():
        pieces = sites.pieces
        by_input = np.stack([_input_changes(sites, moved, step) for _, step, moved in nudged], 1)
        scores = np.einsum(
            "bpf,bf->bp", by_input, np.hstack([x.reshape(len(x), -1) for x in means.values()])
        )
        crossed = by_input @ np.hstack(list(sites.score_slopes().values()))
        crossed *= pieces.powers[:, None, None]
        # Given the effects, a row's own share of their variance no longer blunts its curvature.
        through_effects = crossed @ pieces.matrices(mode.cov, len(mode.shift))
        products = np.tensordot(
            through_effects * pieces.copies[:, None, None], crossed, ((0, 2), (0, 2))
        )
        hessian[np.ix_(places, places)] -= products + cross(
            scores, pieces.copies * pieces.powers, scores
        )
        slopes += pieces.copies * pieces.powers @ scores
        for change, vectors in zip(changes, crossed.swapaxes(0, 1), strict=True):
            pieces.put_vectors(vectors[..., None], change)
    # A coefficient on its way to infinity has a curvature as large as its slope.
    hessian[places, places] -= (
        np.abs(slopes) * np.isinf(likelihood.upper[places]) * (likelihood.lower[places] < 0)
    )
    hessian -= likelihood.latent.penalty_curvature(theta)
    beside = _beside_effects(likelihood, mode)
    for x in beside:
        matrix = likelihood.matrices[x.source]
        hessian[places, x.part] = changes[:, x.column] @ matrix
        hessian[x.part, places] = hessian[places, x.part].T
        for y in (y for y in beside if (x.column, y.column) in mode.curvature):
            curvature = mode.curvature[x.column, y.column]
            hessian[x.part, y.part] = -cross(matrix, curvature, likelihood.matrices[y.source])
    return hessian, iter(zip(places, changes, strict=True))


def rough_hessian(likelihood: Likelihood, mode: Mode, sizes: Floats) -> Floats:
    if isinstance(mode, Propagated):
        hessian, of_others = _given_sites(likelihood, mode)
    else:
        hessian, of_others = _given_effects(likelihood, mode)
    by_variance = {at: mode.design.times(change) for at, change in _variance_changes(mode)}
    variances, shifts = list(by_variance), np.array([x.ravel() for x in by_variance.values()])
    of_variances = ((at, -times(mode.curvature, shift)) for at, shift in by_variance.items())
    crossed = np.zeros((len(mode.u), len(hessian)))
    for at, change in chain(of_variances, _coefficient_changes(likelihood, mode), of_others):
        crossed[:, at] = mode.to_standard(mode.design.transposed_times(change))
        hessian[variances, at] = hessian[at, variances] = shifts @ change.ravel()
    whitened = mode.standard.transposed_times(crossed)
    hessian += whitened.T @ whitened
    hessian[np.ix_(variances, variances)] *= 2  # A root enters a covariance on both its sides.
    return hessian - LEAST_CURVATURE * np.diag(sizes**2)
