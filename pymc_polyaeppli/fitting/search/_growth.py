"""Starts for a mixing law, grown from the maximum of the model with one class or factor fewer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli._core.parameters import RHO
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal, likelihood_of
from pymc_polyaeppli.fitting.search._starts import FARTHEST, Projection, carried_over
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import with_terms
from pymc_polyaeppli.model.mixing._mixing import Mixing, Start


def smaller_model(likelihood: Likelihood, mixing: Mixing) -> Likelihood | Marginal:
    spec = likelihood.spec
    panel = spec.panel if mixing.adds else None
    smaller = with_terms(replace(spec, mixing=mixing, panel=panel, fixed={}), spec.terms)
    own = {likelihood.layout.labels[at] for at in likelihood.latent.positions}
    labels = set(Layout(smaller).labels) - own
    fixed = {label: value for label, value in spec.fixed.items() if label in labels}
    sample = likelihood.sample
    sample = sample if panel or not spec.panel else replace(sample, unit_labels=None)
    return likelihood_of(replace(smaller, fixed=fixed), sample, likelihood.whitened_on)


def _dependence(likelihood: Likelihood, smaller: Likelihood | Marginal, theta: Floats) -> Floats:
    """Return the covariance of the margins' log multipliers that the data's moments suggest."""
    sample, spec = likelihood.sample, smaller.likelihood.spec
    if isinstance(smaller, Marginal):
        parameters = smaller.parameters(theta)
    else:  # The smaller model may have been fitted to more rows than these.
        parameters = spec.parameters(smaller.variables(theta), sample.covariates)
    means = spec.population_law(sample.covariates).mean(parameters)
    recorded = sample.counts != MISSING
    means, counts = np.where(recorded, means, 0.0), np.where(recorded, sample.counts, 0.0)
    unit = sample.units.rows_of(np.arange(len(sample.units)))[1]
    by_unit = summing_matrix(unit, len(sample.units), np.ones(len(unit)))
    means, counts, weights = by_unit @ means, by_unit @ counts, sample.by_unit(sample.row_weights)
    residuals = counts - means
    excess = residuals.T * weights @ residuals - np.diag(weights @ means)
    return np.log1p(np.clip(excess / np.maximum(means.T * weights @ means, 1e-300), -0.8, 50))


class Growth:
    def __init__(
        self, likelihood: Likelihood, smaller: Likelihood | Marginal, theta: Floats
    ) -> None:
        self.likelihood, self.mixing = likelihood, likelihood.spec.mixing
        self.base = carried_over(
            smaller.likelihood, theta, likelihood, np.zeros(len(likelihood.lower))
        )
        self.previous = smaller.likelihood.layout.mixing_part(theta)
        self.cov = _dependence(likelihood, smaller, theta)

    def _point(self, start: Start) -> Floats:
        likelihood, theta = self.likelihood, self.base.copy()
        shares = {RHO: start.rho_share, likelihood.spec.family.shape: start.variance_share}
        for x in (x for x in likelihood.layout.variables.values() if not x.is_coefficient):
            theta[x.present] *= shares.get(x.parameter, 1.0)
        for each in likelihood.inputs.regressed:
            if (share := shares.get(each.predictor.parameter, 1.0)) != 1:
                project = Projection(likelihood, each)
                smaller = share * each.input_at(project.matrix @ theta[each.part])
                theta[each.part] = project(np.clip(each.linear_at(smaller), -FARTHEST, FARTHEST))
        theta = likelihood.clip(likelihood.layout.with_mixing_part(theta, start.working))
        standard = likelihood.latent.standard(theta)
        return likelihood.clip(standard) if np.isfinite(standard).all() else theta

    def nested(self) -> Floats:
        """Return the smaller model itself, as a point of this one."""
        return self._point(Start(self.mixing.nested(self.previous, len(self.cov))))

    def starts(self) -> Iterator[Floats]:
        return map(self._point, self.mixing.starts(self.previous, self.cov))
