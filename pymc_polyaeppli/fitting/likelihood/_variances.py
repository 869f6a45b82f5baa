"""The standard deviations and angles of random terms, as entries of theta: starts and boundaries.

`sizes` has an entry for each of theta's: how far one unit of it moves a typical log rate.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.correlations import angles_of, angles_of_loadings, loadings_of
from pymc_polyaeppli.effects._design import Part
from pymc_polyaeppli.model._covariates import Covariates

START = 0.25
LONGEST_STEP = 0.6
FAINT = 0.03  # A smaller sd, or sine of an angle, may be on its way to zero.
NEAR_END = 5.0  # The same for a value in time, on its working scale.
LIFTS = (0.003, 0.03, 0.2)
INSIDE = 0.9  # A start's correlations shrink by this, since at 1 or -1 an angle has no slope.
MOST_ANCHORS = 8  # Each costs a climb.


def typical_sizes(parts: Sequence[Part], x: Covariates, n: int) -> Floats:
    sizes = np.zeros(n)
    for part in parts:
        mean_squares, sizes[part.in_time] = (part.term.effect_columns(x) ** 2).mean(axis=0), 0.5
        sizes[part.sd], sizes[part.angles] = part.term.typical_sizes(mean_squares), 1.0
    return sizes


def step_length(step: Floats, sizes: Floats) -> float:
    return float(np.abs(step * sizes).max()) / LONGEST_STEP


def ridge(gradient: Floats, sizes: Floats) -> Floats:
    """Return the curvature at which each slope by itself would give the longest step."""
    return np.abs(gradient) * sizes / LONGEST_STEP


def start(parts: Sequence[Part], theta: Floats, sizes: Floats) -> Floats:
    theta = theta.copy()
    for part in parts:
        theta[part.sd], theta[part.angles] = START / sizes[part.sd], part.term.start_angles
        theta[part.in_time] = part.term.start_in_time
    return theta


def snapped(
    parts: Sequence[Part], theta: Floats, sizes: Floats, bounds: Floats
) -> Iterator[Floats]:
    """Yield the point with one nearly vanished sd, or sine, at zero in turn."""
    for part in parts:
        ends = np.append(0 * part.sd, np.pi * np.round(theta[part.angles] / np.pi))
        gaps = np.abs(theta[part.of_root] - ends) * sizes[part.of_root]
        for at, end, gap in zip(part.of_root, ends, gaps, strict=True):
            if 0 < gap < FAINT:
                yield np.where(np.arange(len(theta)) == at, end, theta)
        for at in part.in_time:
            for bound in bounds[:, at]:
                if 0 < abs(theta[at] - bound) < NEAR_END:
                    yield np.where(np.arange(len(theta)) == at, bound, theta)


def lifted(parts: Sequence[Part], theta: Floats, sizes: Floats) -> Iterator[Floats]:
    """Yield the point with one standard deviation that is zero at each of a few sizes in turn.

    The likelihood is often flat at zero, so a climb that lands there stays, even in a dip.
    """
    for at in (at for part in parts for at in part.sd if theta[at] == 0):
        for size in LIFTS:
            yield np.where(np.arange(len(theta)) == at, size / sizes[at], theta)


def mirrored(parts: Sequence[Part], theta: Floats, sizes: Floats) -> Iterator[Floats]:
    """Yield starts with correlations that no climb from a maximum could turn to."""
    yield from _beyond_zeros(parts, theta, sizes)
    for part in parts:
        if part.term.has_levels and part.term.n_factors:
            yield from _anchored(part, theta, sizes)


def _anchored(part: Part, theta: Floats, sizes: Floats) -> Iterator[Floats]:
    """Yield starts in which the weakest factor loads on one effect alone, for each in turn.

    A weak factor has a maximum near each effect that it could stand for. The other loadings start
    at zero and take their signs from the data, so these starts favour no order and no sign. Of
    many effects, those are taken that the factors leave most of.
    """
    loadings = loadings_of(theta[part.angles], len(part.sd), part.term.n_factors)
    loadings[theta[part.sd] == 0] = 0.0  # Their angles are arbitrary.
    axes, strengths, _ = np.linalg.svd(loadings, full_matrices=False)
    kept = INSIDE * (axes * strengths)[:, :-1]
    room = 1 - (kept**2).sum(axis=1)
    own_variances = room * (theta * sizes)[part.sd] ** 2
    for effect in np.argsort(-own_variances)[:MOST_ANCHORS]:
        anchor = np.zeros(len(room))
        anchor[effect] = INSIDE * np.sqrt(room[effect])
        moved = theta.copy()
        moved[part.angles] = angles_of_loadings(np.column_stack([kept, anchor]))
        moved[part.sd] = np.maximum(theta[part.sd], 2 * FAINT / sizes[part.sd])
        yield moved


def _beyond_zeros(parts: Sequence[Part], theta: Floats, sizes: Floats) -> Iterator[Floats]:
    """Yield a start beyond the standard deviations that are zero, where their correlations have
    the other sign. At zero those have no gradient, so a climb cannot turn them."""
    moved = theta.copy()
    for part in (part for part in parts if len(part.angles) and not part.term.n_factors):
        if (is_zero := theta[part.sd] == 0).any():
            moved[part.sd] = 1.0
            root, signs = part.root(moved), np.where(is_zero, -1.0, 1.0)
            correlations = INSIDE * (root @ root.T) * np.outer(signs, signs)
            moved[part.angles] = angles_of(correlations[np.tril_indices(len(signs), -1)])
            moved[part.sd] = np.where(is_zero, 2 * FAINT / sizes[part.sd], theta[part.sd])
    if (moved != theta).any():
        yield moved


def pinned(
    parts: Sequence[Part], theta: Floats, sizes: Floats, vanished: Flags, held: Flags
) -> Flags:
    """Return the values that are on the boundary, or change the covariance only as others can."""
    result = np.zeros(len(theta), dtype=bool)
    for part in parts:
        live = np.repeat(~vanished[part.rates], part.n_columns)
        slopes = part.root_slopes(theta) @ part.root(theta).T * np.outer(live, live)
        scale = np.linalg.norm(part.root(theta), axis=1)
        scale = np.where(scale > 0, scale, 1.0)
        changes = ((slopes + slopes.mT) / scale / scale[:, None]).reshape(len(slopes), -1)
        changes[: len(part.sd)] *= theta[part.sd, None]
        at_end = np.append(theta[part.sd] == 0, np.abs(np.sin(theta[part.angles])) < 1e-12)
        result[part.in_time] = not (theta[part.sd] * live).any() if len(part.in_time) else False
        basis = np.empty((0, changes.shape[1]))
        for at, change, is_pinned in zip(part.of_root, changes, at_end, strict=True):
            left = change - change @ basis.T @ basis
            result[at] = is_pinned or np.linalg.norm(left) < 1e-8
            if not result[at] and not held[at]:
                basis = np.vstack([basis, left / np.linalg.norm(left)])
    return result
