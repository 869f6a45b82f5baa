"""A regression's default covariance: the larger of the model's and a sandwich with leverages.

The model's errors are too small if the model is wrong. A sandwich's are noisy, and so often too
small by chance. The larger of the two holds its level in both cases.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.matrices import Matrix, dense, row_blocks, scale_rows
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation.errors import _leverage
from pymc_polyaeppli.estimation.errors._covariance import NO_SPREAD, excess_covariance
from pymc_polyaeppli.estimation.errors._sandwich import products_of_rows
from pymc_polyaeppli.estimation.errors._working_model import derivatives_of_prior
from pymc_polyaeppli.integration._design import EffectsDesign
from pymc_polyaeppli.integration._parts import Part
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.objectives._likelihood import Likelihood, LikelihoodPoint
from pymc_polyaeppli.objectives._marginal import MarginalPoint

LEAST_UNITS = 30  # From so many on, a term's units take the place of the rows in the sandwich.
CHUNK = 2**22  # Entries of the units' scores that are held at one time.


# The middle of the sandwich.


def _panel_leverages(likelihood: Likelihood, of_model: Floats) -> Floats:
    sample = likelihood.sample
    units = np.repeat(np.arange(len(sample.units)), sample.units.sizes)
    n_units = sample.by_unit(sample.frequencies).sum()
    return _leverage.of_units(likelihood, of_model, units, n_units)


def _products_without_effects(point: LikelihoodPoint, of_model: Floats) -> Floats:
    """A row's score is divided by one less its leverage (HC3), a unit's by the root (HC2)."""
    likelihood = point.objective
    sample = likelihood.sample
    if sample.unit_labels is None:
        return products_of_rows(point, 1 / (1 - _leverage.of_rows(likelihood, point.theta)))
    return products_of_rows(point, (1 - _panel_leverages(likelihood, of_model)) ** -0.5)


class _Units(NamedTuple):
    """What a sandwich beside random terms takes as independent: rows, or some term's units."""

    summing: Matrix
    """Takes the rows' scores to the units', with their correction for leverage."""
    outer: list[Part]
    """The terms whose effects reach into several units."""
    by_rate: Floats
    """What multiplies each row's score in each log rate, for its leverage in those effects."""


def _unit_numbers(design: EffectsDesign) -> dict[str, Ints]:
    """Return each row's unit, by the name of each term that has levels."""
    return {
        part.term.name: (np.cumsum(part.term.places_in_units == 0) - 1)[columns.levels]
        for part, columns in zip(design.parts, design.columns, strict=True)
        if part.term.has_levels
    }


def _lies_within(inner: Ints, outer: Ints) -> bool:
    outer_of_inner = np.zeros(inner.max() + 1, dtype=outer.dtype)
    outer_of_inner[inner] = outer
    return bool((outer_of_inner[inner] == outer).all())


def _independent_units(point: MarginalPoint, of_model: Floats) -> _Units:
    """They are the fewest units that are enough, or else the rows."""
    integral = point.integral
    assert integral is not None
    likelihood = point.objective.likelihood
    parts = list(integral.design.parts)
    of_rows = 1 / (1 - _leverage.of_rows(likelihood, point.theta))
    numbers = _unit_numbers(integral.design)
    enough = [np.unique(x, return_inverse=True)[1] for x in numbers.values()]
    enough = [units for units in enough if units.max() + 1 >= LEAST_UNITS]
    if not enough:
        summing = sparse.diags_array(of_rows * likelihood.sample.frequencies**-0.5, format="csr")
        return _Units(summing, parts, (1 - _leverage.in_effects(integral)) ** -0.5)

    units = min(enough, key=np.max)
    n_units = int(units.max()) + 1
    of_units = 1 / (1 - _leverage.of_units(likelihood, of_model, units, n_units))
    summing = summing_matrix(units, n_units, np.sqrt(of_rows * of_units[units])).tocsr()
    inner = {name for name, own in numbers.items() if _lies_within(own, units)}
    outer = [part for part in parts if part.term.name not in inner]
    return _Units(summing, outer, np.ones(integral.shift.shape))


def _shifts_of_means(point: MarginalPoint) -> Iterator[tuple[int, Ints, Matrix]]:
    """Yield each rate's number, some places in theta, and how those move the log of its mean.

    A mean is its rate over 1 - rho. If rho were left out, large counts would magnify the gap.
    """
    assert point.integral is not None
    likelihood = point.objective.likelihood
    inputs = likelihood.inputs
    for rate in (each for each in inputs.regressed if each.is_rate):
        yield rate.column, rate.part, likelihood.matrices[rate.source]
    values = point.integral.integrand.inputs
    if np.array_equal(likelihood.row_law.mean_factor(values), 1.0):  # Its rates are its means.
        return
    shape = len(likelihood.row_weights), likelihood.spec.k
    rhos = np.broadcast_to(values["rho"], shape)
    columns = np.broadcast_to(np.arange(inputs.width)[inputs.places["rho"]], shape[1])
    with_terms = {each.column: each for each in inputs.regressed}
    for margin, (column, rho) in enumerate(zip(columns, rhos.T, strict=True)):
        if own := with_terms.get(column):
            slopes = own.derivative(rho) / (1 - rho)
            yield margin, own.part, scale_rows(likelihood.matrices[own.source], slopes)
        else:
            yield margin, inputs.position_of_column[[column]], 1 / (1 - rho[:, None])


def _unit_scores(point: MarginalPoint, units: _Units, rows: slice) -> Floats:
    """Return some units' scores in theta, with the outer terms' effects following theta."""
    integral = point.integral
    assert integral is not None
    summing = units.summing[rows]
    by_rate = integral.gradient.by_rate
    scores = point.summed_scores(summing).of_rows
    for rate, places, shifts in _shifts_of_means(point):
        hidden = by_rate[rate] * (units.by_rate[rate] - 1)
        if hidden.any():
            scores[:, places] += dense((summing * hidden) @ shifts)
    for part in units.outer:
        matrix = integral.design.matrix_of(part)
        jacobian = point.effects_jacobian[part.span].reshape(*part.shape, -1)
        for i, column in enumerate(part.rates):
            by_effect = (summing * (by_rate[column] * units.by_rate[column])) @ matrix
            scores += by_effect @ jacobian[:, i].reshape(-1, len(point.theta))
    return scores


def _products_of_prior(point: MarginalPoint, part: Part) -> Floats:
    """Return the variance that a term's own effects give the scores, as the model has it."""
    n_levels = part.term.n_levels
    jacobian = point.effects_jacobian[part.span].reshape(n_levels, part.width, -1)
    standardised = np.linalg.pinv(part.root(point.theta), rtol=NO_SPREAD) @ jacobian
    weighted = standardised
    if (precision := part.precision(point.theta)) is not None:
        weighted = precision.times(standardised.reshape(n_levels, -1)).reshape(standardised.shape)
    return np.tensordot(standardised, weighted, ((0, 1), (0, 1)))


def _products_with_effects(point: MarginalPoint, of_model: Floats) -> Floats:
    units = _independent_units(point, of_model)
    products = np.zeros(of_model.shape)
    step = max(CHUNK // len(products), 1)
    for rows in row_blocks(units.summing.shape[0], step):
        scores = _unit_scores(point, units, rows)
        products += scores.T @ scores
    return products + sum(_products_of_prior(point, part) for part in units.outer)


def with_leverages(estimate: Estimate, of_model: Floats) -> Floats:
    """Return the sandwich. `of_model` is the model's covariance, with any effects' variances held.

    A prior counts as further rows would, whose variance is known.
    """
    point = estimate.point.base
    if isinstance(point, MarginalPoint):
        products = _products_with_effects(point, of_model)
    else:
        assert isinstance(point, LikelihoodPoint)
        products = _products_without_effects(point, of_model)
    return of_model @ (products - derivatives_of_prior(estimate).hessian) @ of_model


def df_of_panel(likelihood: Likelihood, of_model: Floats) -> float:
    """Return the degrees of freedom of a sandwich over a panel's units, if those are few."""
    sample = likelihood.sample
    frequencies = sample.by_unit(sample.frequencies)
    if sample.unit_labels is None or frequencies.sum() >= LEAST_UNITS:
        return np.inf
    return max(float(np.round(frequencies @ (1 - _panel_leverages(likelihood, of_model)))), 1.0)


# The larger of two covariances.


def _margin_of_each(layout: Layout) -> Ints:
    """Return the margin that each parameter belongs to, or -1 if it is common to all."""
    margins = np.full(len(layout.labels) + 1, -1)
    for variable in layout.variables.values():
        if "margin" in variable.dims and not variable.of_effects:
            by_margin = np.moveaxis(variable.positions, variable.dims.index("margin"), 0)
            for margin, positions in enumerate(by_margin):
                margins[positions] = margin
    return margins[:-1]  # The last place took the absent ones.


def at_least(sandwich: Floats, of_model: Floats, layout: Layout) -> Floats:
    """Add to a sandwich what the model's covariance exceeds it by.

    This is done for the common parameters, which pass it on as the model says, and then for each
    margin's own. Over all directions at once, the sandwich's noise would add more with each margin.
    """
    margins = _margin_of_each(layout)
    varies = of_model.diagonal() > 0
    common = np.flatnonzero(varies & (margins < 0))
    sds = np.sqrt(of_model.diagonal()[common])
    correlations = of_model[np.ix_(common, common)] / sds / sds[:, None]
    regression = (of_model[:, common] / sds) @ np.linalg.pinv(correlations, hermitian=True) / sds

    at = np.ix_(common, common)
    cov = sandwich + regression @ excess_covariance(sandwich[at], of_model[at]) @ regression.T
    for margin in range(layout.spec.k):
        own = np.flatnonzero(varies & (margins == margin))
        at = np.ix_(own, own)
        cov[at] += excess_covariance(cov[at], of_model[at])
    return cov
