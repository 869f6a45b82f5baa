"""Starts and boundaries for the variance parameters of random terms.

Those are the sds, the angles that give correlations, and the parameters of precisions. Their sizes
here are in `Marginal.sizes`: how far they move a typical log rate.
"""

from collections.abc import Iterator

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import angles_of, angles_of_loadings, loadings_of
from pymc_polyaeppli.integration._laplace import Laplace
from pymc_polyaeppli.integration._parts import Part, smooths_in
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.optimize._newton import Newton

START_SD = 0.25
FEW_EVENTS_START = 3.5  # In groups with few events, the sds start so many times larger.
FAINT = 0.03  # A smaller sd, or sine of an angle, may be on its way to zero.
NEAR_PRECISION_BOUND = 5.0  # The same for a parameter of a precision, on its working scale.
TRIED_SDS = 0.003, 0.03, 0.2  # In place of an sd of zero.
START_SHRINKAGE = 0.9  # Of a start's correlations, since at 1 or -1 an angle has no gradient.
MOST_ANCHORS = 8  # Each costs a run of the optimiser.


def _with_entry(theta: Floats, position: int, value: float) -> Floats:
    moved = theta.copy()
    moved[position] = value
    return moved


def with_start_variances(marginal: Marginal, theta: Floats) -> Floats:
    theta = theta.copy()
    sd = START_SD
    if marginal.rule is not Laplace:
        # Such groups take over most of the variance that the usual start gives to the dispersions.
        sd *= FEW_EVENTS_START
        theta[marginal.likelihood.layout.shape_positions] /= FEW_EVENTS_START**2 / 2
    for part in marginal.parts:
        theta[part.sd] = sd / marginal.sizes[part.sd]
        theta[part.angles] = part.term.start_angles
        theta[part.of_precision] = part.term.precision_start
    theta = marginal.clip(theta)
    spec = marginal.likelihood.spec
    if spec.levelled_terms or spec.mixing.adds:
        return theta
    return marginal.clip(_with_large_curves(marginal, theta))


def _with_large_curves(marginal: Marginal, theta: Floats) -> Floats:
    """Raise the sd of each curve that is far larger than the usual start.

    Newton's method would raise it by only a third at each step. This is one update of Fellner
    (1986) and Schall (1991): the effects' sum of squares over their degrees of freedom.
    """
    integral = marginal.at(theta).integral
    if integral is None:
        return theta
    cov = integral.precision.inverse_root.covariance()
    explained = 1 - np.append(cov.own[0].diagonal(), cov.rest.diagonal())
    theta = theta.copy()
    for part in smooths_in(marginal.parts):
        dfs = np.maximum(part.has_sd @ explained[part.span], 1.0)
        sds = np.sqrt(part.has_sd @ integral.effects[part.span] ** 2 / dfs)
        theta[part.sd] = np.where(sds > 2 * START_SD, sds, theta[part.sd])
    return theta


def nearby_boundaries(marginal: Marginal, theta: Floats) -> list[tuple[int, float]]:
    """Return the place of each variance parameter that is nearly on a boundary, and that value."""
    found: list[tuple[int, float]] = []
    for part in marginal.parts:
        ends = np.append(np.zeros(len(part.sd)), np.pi * np.round(theta[part.angles] / np.pi))
        for position, end in zip(part.of_root, ends, strict=True):
            if 0 < abs(theta[position] - end) * marginal.sizes[position] < FAINT:
                found.append((position, end))
        for position in part.of_precision:
            for end in (marginal.lower[position], marginal.upper[position]):
                if 0 < abs(theta[position] - end) < NEAR_PRECISION_BOUND:
                    found.append((position, end))
    return found


def _with_other_signs(marginal: Marginal, theta: Floats) -> Floats:
    """Return a start beyond the sds that are zero, where their correlations have the other sign.

    At zero those correlations have no gradient, so the optimiser cannot turn them.
    """
    moved = theta.copy()
    for part in marginal.parts:
        is_zero = theta[part.sd] == 0
        if not len(part.angles) or part.term.n_factors or not is_zero.any():
            continue
        moved[part.sd] = 1.0
        root = part.root(moved)
        signs = np.where(is_zero, -1.0, 1.0)
        correlations = START_SHRINKAGE * (root @ root.T) * np.outer(signs, signs)
        moved[part.angles] = angles_of(correlations[np.tril_indices(len(signs), -1)])
        moved[part.sd] = np.where(is_zero, 2 * FAINT / marginal.sizes[part.sd], theta[part.sd])
    return moved


def _anchored(part: Part, theta: Floats, sizes: Floats) -> Iterator[Floats]:
    """Yield starts in which a term's weakest factor loads on one effect alone, for each in turn.

    A weak factor has a maximum near each effect that it could stand for. The other loadings start
    at zero and take their signs from the data, so these starts favour no order and no sign. Of
    many effects, those are taken that the factors leave most of.
    """
    loadings = loadings_of(theta[part.angles], len(part.sd), part.term.n_factors)
    loadings[theta[part.sd] == 0] = 0.0  # Their angles are arbitrary.
    axes, strengths, _ = np.linalg.svd(loadings, full_matrices=False)
    stronger = START_SHRINKAGE * (axes * strengths)[:, :-1]
    share_left = 1 - (stronger**2).sum(axis=1)
    variances_left = share_left * (theta * sizes)[part.sd] ** 2
    for effect in np.argsort(-variances_left)[:MOST_ANCHORS]:
        weakest = np.zeros(len(share_left))
        weakest[effect] = START_SHRINKAGE * np.sqrt(share_left[effect])
        moved = theta.copy()
        moved[part.angles] = angles_of_loadings(np.column_stack([stronger, weakest]))
        moved[part.sd] = np.maximum(theta[part.sd], 2 * FAINT / sizes[part.sd])
        yield moved


def _with_better_sds(marginal: Marginal, optimizer: Newton, theta: Floats) -> Floats:
    """Return the point with each sd of zero at the best of a few sizes, if that beats zero.

    The likelihood is often flat at zero, so a run that lands there stays, even in a dip.
    """
    objective = optimizer.objective
    is_free = objective.lower < objective.upper
    zeros = [at for part in marginal.parts for at in part.sd if theta[at] == 0 and is_free[at]]
    moved = theta.copy()
    if not zeros:
        return moved
    least = optimizer.at(theta).loglik + marginal.noise
    for position in zeros:
        sds = np.divide(TRIED_SDS, marginal.sizes[position])
        logliks = [optimizer.at(_with_entry(theta, position, sd)).loglik for sd in sds]
        if max(logliks) > least:
            moved[position] = sds[np.argmax(logliks)]
    return moved


def further_starts(marginal: Marginal, optimizer: Newton, theta: Floats) -> Iterator[Floats]:
    """Yield starts that no run from the maximum `theta` could reach. Some may equal it."""
    yield marginal.clip(_with_other_signs(marginal, theta))
    for part in marginal.parts:
        if part.term.has_levels and part.term.n_factors:
            yield from map(marginal.clip, _anchored(part, theta, marginal.sizes))
    yield _with_better_sds(marginal, optimizer, theta)
