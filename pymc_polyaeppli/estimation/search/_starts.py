"""Starting values: from rough moments, or from another model's maximum."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.parameters import LAM_SHARED, SHARE
from pymc_polyaeppli.estimation.search._guesses import (
    Guess,
    guesses,
    poisson_means,
    residual_moments,
    rough_moments,
)
from pymc_polyaeppli.estimation.search._variances import with_start_variances
from pymc_polyaeppli.objectives._layer import Stack, layer_of
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.objectives._projection import Projection

ROWS_FOR_ONE_START = 50_000  # With more, a regression's likelihood is regular enough for one.
MOST_ROWS_TO_TILT = 1000  # Up to here the shared rate's coefficients may have several maxima.
MOST_TILTED_COVARIATES = 8  # Each costs two runs of the optimiser.
LEAST_START_SHARE = 0.02  # In a regression. Its shared rate is on a log scale.
FARTHEST_START = 3.5  # From zero, of the logit of a probability or the log of a shape.


def moderate(linear: Any) -> Floats:
    """Return such a logit or log as a start. The end of its range is infinitely far away."""
    return np.clip(linear, -FARTHEST_START, FARTHEST_START)


def _theta_of(
    likelihood: Likelihood,
    projections: list[Projection],
    means: Floats,
    guess: Guess,
    of_wrappers: dict[str, Any],
) -> Floats:
    """Return the point of a guess, with rates that give some means."""
    inputs = likelihood.inputs
    spec = likelihood.spec
    x = likelihood.sample.covariates

    # All inputs but the rates, inside their bounds.
    columns = np.zeros(inputs.width)
    columns[inputs.places["rho"]] = guess.rho
    if spec.family.shape:
        columns[inputs.places[spec.family.shape.name]] = guess.inverse_shape
    for name, value in of_wrappers.items():
        columns[inputs.places[name]] = value
    at = inputs.constant_positions
    constants = inputs.constant_columns
    columns[constants] = np.clip(columns[constants], likelihood.lower[at], likelihood.upper[at])

    # The rates.
    share = guess.share
    if x is not None and spec.shares_clusters:
        share = max(share, LEAST_START_SHARE)
    clusters = means * (1 - columns[inputs.places["rho"]])
    shared = share * clusters.min(axis=-1, keepdims=True)
    if spec.is_split:  # The rates are then the whole ones.
        columns[inputs.places[SHARE.name]] = share
        shared = np.zeros_like(shared)
    rates = spec.family.clusters.rate_with_mean(np.hstack([clusters - shared, shared]))
    columns[: inputs.n_rates] = rates[0]

    theta = np.zeros(len(likelihood.lower))
    theta[at] = columns[constants]
    for each, project in zip(inputs.regressed, projections, strict=True):
        assert x is not None
        if each.is_rate:
            linear = each.linear_at(rates[:, each.column]) - each.offset(x.log_exposure)
        else:
            linear = moderate(each.linear_at(columns[each.column]))
        theta[each.own] = project(linear)
    return likelihood.clip(theta)


def _tilted(theta: Floats, project: Projection) -> Iterator[Floats]:
    """Yield points that put most of a rate at either end of each of its covariates."""
    matrix = dense(project.matrix)
    varies = matrix.std(axis=0) > 1e-9 * np.abs(matrix).max(axis=0)
    for column, sign in itertools.product(matrix.T[varies][:MOST_TILTED_COVARIATES], (1, -1)):
        standardised = sign * (column - column.mean()) / column.std()
        tilt = np.minimum(2 * standardised - 1, 2)
        tilted = theta.copy()
        tilted[project.part] = project(project.matrix @ theta[project.part] + tilt)
        yield tilted


def _guessed(
    likelihood: Likelihood, projections: list[Projection], means: Floats | None
) -> Iterator[Floats]:
    """Yield a point for each guess. Then yield the first guess with the wrappers' other starts."""
    counts = likelihood.sample.counts
    weights = likelihood.row_weights
    if likelihood.sample.covariates is None:
        moments = rough_moments(counts, weights)
        means = moments.mean[None] if means is None else means
    else:
        means = poisson_means(likelihood, projections) if means is None else means
        moments = residual_moments(counts, weights, means)

    every = guesses(likelihood.spec, moments)
    by_wrapper = (wrapper.starts(counts, weights) for wrapper in likelihood.spec.wrappers)
    usual, *others = itertools.product(*by_wrapper)
    plans = [(guess, usual) for guess in every] + [(every[0], other) for other in others]
    for guess, of_wrappers in plans:
        values = {name: value for added, _ in of_wrappers for name, value in added.items()}
        on_means = np.prod([factor for _, factor in of_wrappers])
        yield _theta_of(likelihood, projections, means / on_means, guess, values)


def usual_starts(objective: Stack, means: Floats | None = None) -> Iterator[Floats]:
    """Yield distinct points for a model with no mixing law, the most promising first.

    They have these `means`, by row and margin, or else those of Poisson regressions.
    """
    likelihood = objective.likelihood
    regressed = likelihood.inputs.regressed
    n_rows = len(likelihood.sample.counts)
    projections = [Projection(likelihood, each) for each in regressed]
    guessed = _guessed(likelihood, projections, means)

    first = next(guessed)
    if marginal := layer_of(objective, Marginal):
        yield with_start_variances(marginal, first)
        return
    yield first
    if regressed and n_rows > ROWS_FOR_ONE_START:
        return

    seen = {first.tobytes()}
    for theta in guessed:
        if theta.tobytes() not in seen:
            seen.add(theta.tobytes())
            yield theta
    for each, project in zip(regressed, projections, strict=True):
        if each.predictor.parameter == LAM_SHARED and n_rows <= MOST_ROWS_TO_TILT:
            yield from _tilted(first, project)


def carried_over(
    source: Likelihood, theta: Floats, target: Likelihood, others: Floats | None = None
) -> Floats:
    """Return another model's point in the target's theta.

    What that model lacks is taken from `others`, or else is zero on its working scale.
    """
    layout = target.layout
    theirs = source.layout.from_working(source.inputs.transform @ theta)
    by_label = dict(zip(source.layout.labels, theirs, strict=True))
    others = np.zeros(len(layout.labels)) if others is None else others
    values = layout.from_working(target.inputs.transform @ others)
    for variable in layout.variables.values():
        alike = [x for x in source.layout.variables.values() if x.stem == variable.stem]
        if alike and variable.is_coefficient:
            values[variable.present] = 0.0  # A term that the other model lacks has no effect there.
        if alike and variable.stem == "rho":  # One model may have it by margin, and the other not.
            values[variable.present] = theirs[alike[0].present].mean()
        for at in variable.present:
            values[at] = by_label.get(layout.labels[at], values[at])
    working = np.nan_to_num(layout.to_working(values), neginf=-1e3)
    return target.clip(target.inputs.to_theta(working))
