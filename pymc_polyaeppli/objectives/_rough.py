"""A Hessian of the marginal likelihood that is cheap, and good enough for Newton's steps.

It is that of the joint density of the rows and the effects, with the effects maximised out. So it
is the Hessian with the effects held, plus C' H^-1 C, where C has the cross derivatives of theta and
the standardised effects. A variance parameter counts as a coefficient of what it shifts, as in the
average information of REML (Gilmour, Thompson and Cullis, 1995).
"""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.matrices import cross, dense
from pymc_polyaeppli.integration._blocks import factorise
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.integration._parts import effects_by_curve, smooths_in
from pymc_polyaeppli.integration._propagation import Propagation
from pymc_polyaeppli.integration._rows import times
from pymc_polyaeppli.integration._sites import Sites
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives.rows._inputs import Regressed

SHARP_SITE = 3.0  # A site's precision, from about which its piece has many events.
LEAST_VARIANCE_CURVATURE = 1e-6  # Beside a standard deviation of zero, its correlations have none.

type ScoreChanges = Iterator[tuple[int, Floats]]
"""Entries of theta, each with the derivative in it of the rows' scores in their log rates."""


class Curvatures(NamedTuple):
    hessian: Floats
    effects_jacobian: Callable[[], Floats]
    """Returns how the effects' mean moves with theta. Newton's steps do not need that."""


class _Nudge(NamedTuple):
    """A small step in one entry of theta."""

    position: int
    step: float
    inputs: Arrays
    """The law's, after that step."""


def rates_with_effects(likelihood: Likelihood, integral: Integral) -> list[Regressed]:
    """Their coefficients shift the log rates as effects do, so W gives their curvature."""
    return [x for x in likelihood.inputs.regressed if x.is_rate and x.column in integral.rows.rates]


def _nudges(likelihood: Likelihood, integral: Integral) -> Iterator[_Nudge]:
    """Yield one for each other free entry of theta, apart from the variance parameters."""
    is_other = likelihood.lower < likelihood.upper
    for part in integral.design.parts:
        is_other[part.of_root] = False
        is_other[part.of_precision] = False
    for rate in rates_with_effects(likelihood, integral):
        is_other[rate.part] = False
    for position in np.flatnonzero(is_other).tolist():
        theta = integral.integrand.theta.copy()
        is_near_end = theta[position] + 1e-2 > likelihood.upper[position]
        step = -(integral.rows.step**2) if is_near_end else integral.rows.step**2
        theta[position] += step
        yield _Nudge(position, step, likelihood.law_inputs(theta))


# The Hessian with the effects held, under each rule.


def _given_mode(likelihood: Likelihood, integral: Integral) -> tuple[Floats, ScoreChanges]:
    """Under Laplace's method the effects are offsets."""
    given = likelihood.on(likelihood.sample.shifted(integral.shift.T))

    def score_changes() -> ScoreChanges:
        for position, step, inputs in _nudges(likelihood, integral):
            moved = integral.rows.scores(inputs, integral.shift)
            yield position, (moved.by_rate - integral.by_rate) / step

    return given.at(integral.integrand.theta).derivatives.hessian, score_changes()


def _input_derivatives(sites: Sites, nudge: _Nudge) -> Floats:
    """Return the derivatives of the pieces' inputs side by side, with the rates in logs."""
    after = sites.pieces.inputs(nudge.inputs)
    columns = []
    for name, scores in sites.scores.items():
        derivative = (after[name] - sites.inputs[name]) / nudge.step
        if name in ("lam", "lam_shared"):
            derivative /= np.maximum(sites.inputs[name], 1e-300)
        columns.append(np.broadcast_to(derivative, scores[:, 0].shape).reshape(len(scores), -1))
    return np.hstack(columns)


def _from_sites(
    integral: Propagation, sites: Sites, mean_scores: Arrays, nudges: list[_Nudge]
) -> tuple[Floats, Floats, Floats]:
    """Return some pieces' gradient and information in the nudged entries, and each piece's cross
    derivatives of those entries and its log rates."""
    pieces = sites.pieces
    weights = pieces.copies * pieces.powers
    jacobian = np.stack([_input_derivatives(sites, nudge) for nudge in nudges], axis=1)
    by_input = np.hstack([x.reshape(len(x), -1) for x in mean_scores.values()])
    scores = np.einsum("bpf,bf->bp", jacobian, by_input)
    gradient = weights @ scores
    crossed = jacobian @ sites.score_regressions() * pieces.powers[:, None, None]

    # Among many events an input acts mostly as a change of the rates, whose curvature is known.
    # Products of scores are too noisy for that part, which the intercepts all but cancel.
    precision = sites.quadratics.precision
    regularised = precision @ precision + SHARP_SITE**2 * np.eye(precision.shape[-1])
    as_rates = -crossed @ np.linalg.solve(regularised, precision)
    remainder = crossed + as_rates @ precision
    by_rate = pieces.vectors(integral.by_rate)[..., 0] / weights[:, None]
    scores -= np.einsum("bpd,bd->bp", as_rates, by_rate)

    # Given the effects, a row's own share of their variance no longer blunts its curvature.
    cov = pieces.matrices(integral.row_cov, len(integral.shift))
    left = np.concatenate([remainder @ cov, -as_rates], axis=-1) * pieces.copies[:, None, None]
    right = np.concatenate([remainder, remainder + crossed], axis=-1)
    information = np.tensordot(left, right, ((0, 2), (0, 2))) + cross(scores, weights, scores)
    return gradient, (information + information.T) / 2, crossed


def _given_sites(likelihood: Likelihood, integral: Propagation) -> tuple[Floats, ScoreChanges]:
    """Rates with effects have the sites' curvature. The other entries have products of scores."""
    theta = integral.integrand.theta
    nudges = list(_nudges(likelihood, integral))
    others = [nudge.position for nudge in nudges]
    hessian = -likelihood.latent.penalty_curvature(theta)
    gradient = np.zeros(len(others))
    score_changes = np.zeros((len(others), *integral.shift.shape))
    if nudges:
        for sites, mean_scores in zip(integral.sites, integral.mean_scores, strict=True):
            own_gradient, information, crossed = _from_sites(integral, sites, mean_scores, nudges)
            gradient += own_gradient
            hessian[np.ix_(others, others)] -= information
            for i, change in enumerate(score_changes):
                sites.pieces.put_vectors(crossed[:, i, :, None], change)

    # A coefficient on its way to infinity has a curvature as large as its gradient.
    is_unbounded = np.isinf(likelihood.upper[others]) & (likelihood.lower[others] < 0)
    hessian[others, others] -= np.abs(gradient) * is_unbounded

    rates = rates_with_effects(likelihood, integral)
    for rate in rates:
        matrix = likelihood.matrices[rate.source]
        with_others = score_changes[:, rate.column] @ matrix
        hessian[np.ix_(others, rate.part)] += with_others
        hessian[np.ix_(rate.part, others)] += with_others.T
        for other in rates:
            if (curvature := integral.curvature.get((rate.column, other.column))) is not None:
                other_matrix = likelihood.matrices[other.source]
                hessian[np.ix_(rate.part, other.part)] -= cross(matrix, curvature, other_matrix)
    return hessian, iter(zip(others, score_changes, strict=True))


# What acts as a shift of the log rates.


def changes_by_coefficient(likelihood: Likelihood, integral: Integral) -> ScoreChanges:
    columns: dict[int, list[tuple[int, Floats]]] = {}  # A common one acts on several rates.
    rates = rates_with_effects(likelihood, integral)
    matrices = {source: dense(likelihood.matrices[source]) for source in {x.source for x in rates}}
    for rate in rates:
        for position, column in zip(rate.part.tolist(), matrices[rate.source].T, strict=True):
            columns.setdefault(position, []).append((rate.column, column))
    for position, by_rate in columns.items():
        shift = np.zeros(integral.design.shape)
        for i, column in by_rate:
            shift[i] = column
        yield position, -times(integral.curvature, shift)


def _variance_shifts(integral: Integral) -> dict[int, Floats]:
    """Return the shift that each variance parameter stands for, by its place in theta.

    That is half the derivative of the effects' covariance, times their scores.
    """
    design = integral.design
    theta = integral.integrand.theta
    prior = integral.integrand.prior
    prior_root = factorise(design.products({}), prior)[0]
    scores = design.transposed_times(integral.by_rate)
    shifts = {}
    for part in design.parts:
        u = part.by_level(integral.u)
        n_of_root = len(part.of_root)
        positions = [*part.of_root, *part.of_precision]

        # The covariance is L Q^-1 L'. Its derivative has a term for each of the three.
        through_left = np.zeros((len(positions), design.n_effects))
        through_others = np.zeros((len(positions), design.n_effects))
        of_u, of_scores = part.root_changes(theta, u, part.by_level(scores))
        through_left[:n_of_root, part.span] = of_u.reshape(n_of_root, -1)
        through_others[:n_of_root, part.span] = of_scores.reshape(n_of_root, -1)
        for i, (_, change) in enumerate(part.precision_derivatives(theta), n_of_root):
            through_others[i, part.span] = -change.times(u).ravel()
        through_others = prior_root.covariance_times(through_others.T).T

        for position, left, others in zip(positions, through_left, through_others, strict=True):
            shifts[position] = design.times((left + prior.to_effects(others)) / 2)
    return shifts


def _curvature_of_roots(integral: Integral) -> Floats:
    """Return the curvature that comes of a covariance being quadratic in its root.

    Where the covariance is nearly singular, the likelihood has no other.
    """
    theta = integral.integrand.theta
    hessian = np.zeros((len(theta), len(theta)))
    for part, by_root in zip(integral.design.parts, integral.gradient.by_roots, strict=True):
        block = part.root_curvature(theta, by_root)
        root = square_root(-(block + block.T) / 2)  # That keeps only what curves down.
        hessian[np.ix_(part.of_root, part.of_root)] = -root @ root.T
    return hessian


def rough_curvatures(likelihood: Likelihood, integral: Integral, sizes: Floats) -> Curvatures:
    """`sizes` are those of `Marginal`. The Jacobian holds in all but the variance parameters."""
    if isinstance(integral, Propagation):
        hessian, of_others = _given_sites(likelihood, integral)
    else:
        hessian, of_others = _given_mode(likelihood, integral)

    shifts = _variance_shifts(integral)
    variances = list(shifts)
    flat_shifts = np.array([shift.ravel() for shift in shifts.values()])
    of_variances = ((at, -times(integral.curvature, shift)) for at, shift in shifts.items())
    crossed = np.zeros((integral.design.n_effects, len(hessian)))
    for position, change in chain(
        of_variances, changes_by_coefficient(likelihood, integral), of_others
    ):
        crossed[:, position] = integral.integrand.in_standardised(change)
        hessian[variances, position] = hessian[position, variances] = flat_shifts @ change.ravel()

    whitened = integral.precision.inverse_root.transposed_times(crossed)
    hessian += whitened.T @ whitened
    hessian[np.ix_(variances, variances)] *= 2  # A root enters a covariance on both its sides.
    hessian += _curvature_of_roots(integral)
    hessian -= LEAST_VARIANCE_CURVATURE * np.diag(sizes**2)
    return Curvatures(hessian, lambda: integral.root.times(whitened))


def of_smooths(rough: Curvatures, integral: Integral) -> Curvatures:
    """Complete the rough curvatures at a maximum, where all random terms are smooths.

    The result is exact for normal rows. It leaves out only how W changes with theta, which is
    slight in the sds and the rates' coefficients. A rough shift is half of the true one, and
    the average information is half of the observed plus half of the expected.
    """
    theta = integral.integrand.theta
    parts = smooths_in(integral.design.parts)
    sds = np.concatenate([part.sd for part in parts])
    has_sd = effects_by_curve(parts)
    identity = np.eye(len(integral.u))

    is_sd = np.isin(np.arange(len(theta)), sds)
    hessian = rough.hessian * np.where(is_sd | is_sd[:, None], 2, 1)
    explained = identity - integral.precision.inverse_root.covariance_times(identity)
    per_sd = has_sd / np.where(theta[sds] > 0, theta[sds], np.inf)[:, None]
    hessian[np.ix_(sds, sds)] += 2 * per_sd @ explained**2 @ per_sd.T

    jacobian = rough.effects_jacobian()
    jacobian[:, sds] = 2 * (jacobian[:, sds] + (has_sd * integral.u).T)
    return Curvatures(hessian, lambda: jacobian)
