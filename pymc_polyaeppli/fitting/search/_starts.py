"""Points to climb from: rough estimates from moments, or another model's maximum."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lstsq

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.cells import sample_moments
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix, cross, dense
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli.fitting.likelihood._inputs import LONGEST_STEP, Regressed
from pymc_polyaeppli.fitting.likelihood._layer import Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.optimize._newton import Objective, maximize

MANY_ROWS = 50_000  # From here on a regression's likelihood is regular enough for one start.
FEW_ROWS = 1000  # Up to here the shared clusters' coefficients may have several maxima.
MOST_TILTS = 8
FARTHEST = 3.5  # From zero, of a start for the logit of a probability or the log of a shape.
BESIDE_LEVELS = 0.5  # The most that rho starts at, where levels may account for the variance.
REVIVED_SLOPE = 8.0  # Of a log rate, for one standard deviation of a covariate.


def rough_moments(counts: Ints, frequencies: Any) -> tuple[Floats, Floats, float]:
    """Return means, variances and the mean covariance, with zero for what the data do not show."""
    mean, cov = (np.where(np.isnan(x), 0.0, x) for x in sample_moments(counts, frequencies))
    return mean, cov.diagonal(), _mean_covariance(cov)


def _mean_covariance(cov: Floats) -> float:
    return float(cov.sum() - cov.trace()) / max(cov.size - len(cov), 1)


class Projection:
    """Sets the free coefficients of one input so that its linear predictor is near some values."""

    def __init__(self, likelihood: Likelihood, x: Regressed) -> None:
        self.matrix, self.part = likelihood.matrices[x.source], x.part
        self.lower, self.upper = likelihood.lower[x.part], likelihood.upper[x.part]
        self.free = self.lower < self.upper
        self.held = np.where(self.free, 0.0, self.lower)
        self.products = dense(self.matrix.T @ self.matrix)

    def __call__(self, values: Any) -> Floats:
        sums = (
            np.broadcast_to(values, self.matrix.shape[0]) @ self.matrix - self.products @ self.held
        )
        result, products = self.held.copy(), self.products[np.ix_(self.free, self.free)]
        if self.free.any():
            result[self.free] = lstsq(products, sums[self.free], lapack_driver="gelsy")[0]
        return result


class _Poisson(Objective):
    """A Poisson regression of one margin, which gives the start its means."""

    def __init__(
        self, x: Projection, offset: Floats, counts: Floats, weights: Floats, norm: Floats
    ) -> None:
        self.x: Matrix = x.matrix
        self.offset, self.counts, self.weights, self.norm = offset, counts, weights, norm
        self.lower, self.upper = x.lower, x.upper

    def step_length(self, step: Floats) -> float:
        return float(np.linalg.norm(step * self.norm)) / LONGEST_STEP

    def value(self, theta: Floats) -> float:
        log_mean = np.minimum(self.x @ theta + self.offset, 300)
        return float(self.weights @ (self.counts * log_mean - np.exp(log_mean)))

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        mean = np.exp(self.x @ theta + self.offset)
        gradient = (self.weights * (self.counts - mean)) @ self.x
        return gradient, -cross(self.x, self.weights * mean, self.x)


def _poisson_means(likelihood: Likelihood, projections: list[Projection]) -> Floats:
    sample, inputs = likelihood.sample, likelihood.inputs
    assert sample.covariates is not None
    means = np.empty(sample.counts.shape, order="F")
    for i, (column, project) in enumerate(zip(sample.counts.T, projections, strict=False)):
        offset = inputs.regressed[i].offset(sample.covariates.log_exposure)
        counts, weights = np.maximum(column, 0), likelihood.row_weights * (column != MISSING)
        level = np.log(max(weights @ counts, 1e-3) / max(weights @ np.exp(offset), 1e-300))
        poisson = _Poisson(project, offset, counts, weights, inputs.step_weights[project.part])
        theta = maximize(poisson, project(level), tolerance=1e-4 * len(counts) ** 0.5).theta
        means[:, i] = np.exp(project.matrix @ theta + offset)
    return np.maximum(means, 1e-30)


def _guesses(
    likelihood: Likelihood, mean: Floats, variance: Floats, covariance: float
) -> Iterator[tuple[float, Floats, Any]]:
    """Yield the share of the smallest margin's clusters that is shared, rho, and 1 / alpha.

    Small samples have several maxima, which put the dependence and the excess variance down to
    different parts of the model. There is a guess near each.
    """
    spec, seen = likelihood.spec, mean > 0
    excess, base = np.where(seen, np.maximum(variance - mean, 0), 0), np.where(seen, mean, 1)
    each = excess / (excess + 2 * base)
    by_margin = bool(spec.predictors["rho"].margins)
    rho = each if by_margin else np.array([excess.sum() / (excess + 2 * base).sum()])
    rho = np.minimum(rho, BESIDE_LEVELS if spec.levelled_terms else 0.999)
    moderate = np.where(seen if by_margin else seen.any(), np.maximum(rho, 0.1), rho)
    share = min(max(covariance * (1 - rho.mean()) / base.min(), 0.1), 0.8)
    plans: list[tuple[float, Floats, Any]] = [(share, rho, 0.0), (0.98, moderate, 0.0)]
    if (shape := spec.family.shape) is not None:
        inverse_shape: Any = max(float(excess.sum() / (base * base).sum()), 0.1 / base.max())
        inverse_shape = inverse_shape if seen.any() else 0.0
        if shape.axes:
            inverse_shape = np.where(
                seen, np.maximum(excess / base**2, 0.1 / np.maximum(base, 1)), 0.0
            )
        plans[:0] = [
            (share / 2, rho / 2, inverse_shape / 2),
            (0.9, rho / 4, inverse_shape),
        ]
        if shape.axes and spec.shares_clusters:  # A margin's own clusters may come in rare bursts.
            plans.append((0.98, rho, np.where(seen & (mean == mean.min()), 8.0, 0.0)))
    has_shared = spec.shared and not spec.shared_vanishes
    return (
        (share if has_shared else 0.0, rho, inverse_shape) for share, rho, inverse_shape in plans
    )


def _standard_scores(project: Projection) -> Iterator[Floats]:
    """Yield each covariate of a rate, standardised, and then its negative."""
    matrix = dense(project.matrix)
    varying = matrix.T[matrix.std(axis=0) > 1e-9 * np.abs(matrix).max(axis=0)]
    for column, sign in itertools.product(varying[:MOST_TILTS], (1, -1)):
        yield sign * (column - column.mean()) / column.std()


def _tilted(theta: Floats, project: Projection) -> Iterator[Floats]:
    """Yield points that put most of a rate at either end of each of its covariates."""
    for z in _standard_scores(project):
        result, tilt = theta.copy(), np.minimum(2 * z - 1, 2)
        result[project.part] = project(project.matrix @ theta[project.part] + tilt)
        yield result


def revived(likelihood: Likelihood, theta: Floats) -> Iterator[Floats]:
    """Yield points at which a rate that has vanished returns, at one end of a covariate.

    In a small sample, a rate that helps no typical row may still explain a few extreme ones.
    """
    x, inputs = likelihood.sample.covariates, likelihood.inputs
    if x is None or len(x) > FEW_ROWS or likelihood.spec.random_terms:
        return
    vanished, shapes = likelihood.vanished(theta), likelihood.layout.shape_positions
    if len(shapes) == likelihood.spec.k:
        # A vanished rate's alpha may have drifted to 0, which would allow it no event.
        theta = theta.copy()
        theta[shapes[vanished[:-1]]] = 0.0
    for rate in (each for each in inputs.regressed if each.is_rate and vanished[each.column]):
        project, offset = Projection(likelihood, rate), rate.offset(x.log_exposure)
        for z in _standard_scores(project):
            result = theta.copy()
            result[project.part] = project(REVIVED_SLOPE * (z - z.max()) - offset)
            yield result


def _point(
    likelihood: Likelihood, projections: list[Projection], means: Floats, share: float, others: Any
) -> Floats:
    """Return the point with these `others`, by name, and with rates that give these means.

    `share` is the part of the smallest margin's clusters that is shared.
    """
    inputs, x = likelihood.inputs, likelihood.sample.covariates
    columns, theta = np.zeros(inputs.width), np.zeros(len(likelihood.lower))
    for name, value in others.items():
        columns[inputs.places[name]] = value
    theta[inputs.constant_positions] = columns[inputs.constant_columns]
    columns[inputs.constant_columns] = likelihood.clip(theta)[inputs.constant_positions]
    clusters = means * (1 - columns[inputs.places["rho"]])
    shared = share * clusters.min(axis=-1, keepdims=True)
    if likelihood.spec.is_split:  # The rates are then the whole ones.
        columns[inputs.places[SHARE.name]] = share
        shared = np.zeros_like(shared)
    rates = likelihood.spec.family.clusters.rate_with_mean(np.hstack([clusters - shared, shared]))
    columns[: inputs.n_rates] = rates[0]
    theta[inputs.constant_positions] = columns[inputs.constant_columns]
    for regressed, project in zip(inputs.regressed, projections, strict=True):
        assert x is not None
        if regressed.is_rate:
            linear = regressed.linear_at(rates[:, regressed.column])
        else:  # The end of a range is infinitely far away on the link's scale.
            linear = np.clip(regressed.linear_at(columns[regressed.column]), -FARTHEST, FARTHEST)
        theta[regressed.part] = project(linear - regressed.offset(x.log_exposure))
    return likelihood.clip(theta)


def starts(stack: Stack, means: Floats | None = None) -> Iterator[Floats]:
    """Yield distinct points for a model with no mixing law, the most promising first.

    They have these `means`, by row and margin, or else those of Poisson regressions.
    """
    likelihood, marginal = stack.likelihood, layer_of(stack, Marginal)
    sample, inputs, spec = likelihood.sample, likelihood.inputs, likelihood.spec
    counts, weights, x = sample.counts, likelihood.row_weights, sample.covariates
    projections = [Projection(likelihood, regressed) for regressed in inputs.regressed]
    if x is None:
        mean, variance, covariance = rough_moments(counts, weights)
        means = mean[None] if means is None else means
    else:
        means = _poisson_means(likelihood, projections) if means is None else means
        residuals = np.where(counts == MISSING, 0, counts - means)
        cov = cross(residuals, weights, residuals) / weights.sum()
        mean = np.where((counts > 0).any(axis=0), weights @ means / weights.sum(), 0.0)
        variance, covariance = cov.diagonal(), _mean_covariance(cov)
    guesses, seen = list(_guesses(likelihood, mean, variance, covariance)), set()
    best, *others = itertools.product(*(layer.starts(counts, weights) for layer in spec.wrappers))
    first = None
    plans = [*((guess, best) for guess in guesses), *((guesses[0], other) for other in others)]
    for (share, rho, inverse_shape), of_wrappers in plans:
        values: dict[str, Any] = {"rho": rho}
        values |= {spec.family.shape.name: inverse_shape} if spec.family.shape else {}
        values |= {name: value for added, _ in of_wrappers for name, value in added.items()}
        share = max(share, 0.02) if x is not None and spec.shares_clusters else share
        unwrapped = means / np.prod([factor for _, factor in of_wrappers])
        theta = _point(likelihood, projections, unwrapped, share, values)
        if (key := theta.tobytes()) not in seen:
            seen.add(key)
            yield theta if marginal is None else marginal.with_start_variances(theta)
        if x is not None and (len(counts) > MANY_ROWS or spec.random_terms):
            return
        first = theta if first is None else first
    for regressed, project in zip(inputs.regressed, projections, strict=True):
        if first is not None and regressed.name == "lam_shared" and len(counts) <= FEW_ROWS:
            yield from _tilted(first, project)


def carried_over(source: Likelihood, theta: Floats, target: Likelihood, others: Floats) -> Floats:
    """Return another model's point in the target's theta, with `others` for what it lacks."""
    working, theirs = target.inputs.transform @ others, source.layout
    values = theirs.from_working(source.inputs.transform @ theta)
    by_label = dict(zip(theirs.labels, values, strict=True))
    result = target.layout.from_working(working)
    for x in target.layout.variables.values():
        alike = [y for y in theirs.variables.values() if y.stem == x.stem]
        if alike and x.is_coefficient:
            result[x.present] = 0.0  # A term that the other model lacks has no effect there.
        for y in alike if x.stem == "rho" else ():
            result[x.present] = values[y.present].mean()
        for at in x.present:
            result[at] = by_label.get(target.layout.labels[at], result[at])
    theta = target.inputs.to_theta(np.nan_to_num(target.layout.to_working(result), neginf=-1e3))
    return np.clip(theta, target.lower, target.upper)
