"""A Hessian of the marginal likelihood that is cheap, and good enough for Newton's steps.

It is that of the joint density, with the effects maximised out. A variance parameter counts as a
coefficient of what it shifts, as in the average information of REML.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.matrices import cross, dense
from pymc_polyaeppli.effects._blocks import factorise
from pymc_polyaeppli.effects._laplace import Mode, times
from pymc_polyaeppli.effects._propagation import Propagated
from pymc_polyaeppli.effects._sites import Sites
from pymc_polyaeppli.fitting.likelihood._inputs import Regressed
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood

THICK = 3.0  # A site's precision, from about which its piece has many events.
LEAST_CURVATURE = 1e-6  # Beside a standard deviation of zero, its correlations have none.

type Changes = Iterator[tuple[int, Floats]]
"""Entries of theta, each with how it changes the rows' scores in their log rates."""


def _variance_changes(mode: Mode) -> Iterator[tuple[int, Floats]]:
    """Yield each variance's place in theta, and the change of the effects that half its change of
    their covariance implies."""
    prior = factorise(mode.design.products({}), mode.prior)[0]
    scores = mode.design.transposed_times(mode.by_rate)
    for part in mode.design.parts:
        u, a = (x[part.span].reshape(-1, part.width) for x in (mode.u, scores))
        slopes, places = part.root_slopes(mode.theta), [*part.of_root, *part.in_time]
        direct, pulls = np.zeros((2, len(places), len(mode.u)))
        direct[: len(slopes), part.span] = (u @ slopes.mT).reshape(len(slopes), -1)
        pulls[: len(slopes), part.span] = (a @ slopes).reshape(len(slopes), -1)
        if len(part.in_time):
            pulls[-1, part.span] = -part.chain_slope(mode.theta).times(u).ravel()
        for at, change, pulled in zip(
            places, direct, prior.covariance_times(pulls.T).T, strict=True
        ):
            yield at, (change + mode.to_effects(pulled)) / 2


def _bending(mode: Mode) -> Floats:
    """Return the curvature that comes of a covariance being quadratic in its root.

    Where the covariance is nearly singular, the likelihood has no other.
    """
    result = np.zeros((len(mode.theta),) * 2)
    for part, by_root in zip(mode.design.parts, mode.by_roots, strict=False):
        slopes = part.root_slopes(mode.theta)
        by_covariance = by_root @ np.linalg.pinv(part.root(mode.theta), rtol=1e-9)
        bending = np.tensordot(slopes, by_covariance @ slopes, ((1, 2), (1, 2)))
        root = square_root(-(bending + bending.T) / 2)
        result[np.ix_(part.of_root, part.of_root)] = -root @ root.T
    return result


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
    given = likelihood.on(likelihood.sample.shifted(mode.shift.T))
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
        slopes += pieces.copies * pieces.powers @ scores
        # Among many events an input acts mostly as a change of the rates, whose curvature is known.
        # Products of scores are too noisy for that part, which the intercepts all but cancel.
        precision, eye = sites.precision, np.eye(sites.precision.shape[-1])
        as_rates = -crossed @ np.linalg.solve(precision @ precision + THICK**2 * eye, precision)
        rest = crossed + as_rates @ precision
        by_rate = pieces.vectors(mode.by_rate)[..., 0] / (pieces.copies * pieces.powers)[:, None]
        scores -= np.einsum("bpd,bd->bp", as_rates, by_rate)
        # Given the effects, a row's own share of their variance no longer blunts its curvature.
        left = np.concatenate([rest @ pieces.matrices(mode.cov, len(mode.shift)), -as_rates], -1)
        right = np.concatenate([rest, rest + crossed], -1)
        products = np.tensordot(left * pieces.copies[:, None, None], right, ((0, 2), (0, 2)))
        products += cross(scores, pieces.copies * pieces.powers, scores)
        hessian[np.ix_(places, places)] -= (products + products.T) / 2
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


def rough_hessian(likelihood: Likelihood, mode: Mode, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the Hessian, and the derivatives of the effects' mode in all but the variances."""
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
    hessian += _bending(mode)
    return hessian - LEAST_CURVATURE * np.diag(sizes**2), mode.root.times(whitened)
