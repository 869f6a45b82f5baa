"""Starts for a mixing law, grown from the maximum of the model with one class or factor fewer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli._core.parameters import RHO
from pymc_polyaeppli.estimation.search._starts import carried_over, moderate
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import with_terms
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model.mixing._mixing import Mixing, Start
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal, likelihood_of
from pymc_polyaeppli.objectives._projection import Projection


def smaller_model(likelihood: Likelihood, mixing: Mixing) -> Likelihood | Marginal:
    """Return the likelihood with a smaller mixing law, and the fixed values that it still has."""
    spec = likelihood.spec
    sample = likelihood.sample
    panel = spec.panel if mixing.adds else None
    if spec.panel and not panel:
        sample = replace(sample, unit_labels=None)
    smaller = with_terms(replace(spec, mixing=mixing, panel=panel, fixed={}), spec.terms)
    of_mixing = {likelihood.layout.labels[at] for at in likelihood.latent.positions}
    labels = set(Layout(smaller).labels) - of_mixing
    fixed = {label: value for label, value in spec.fixed.items() if label in labels}
    return likelihood_of(replace(smaller, fixed=fixed), sample, likelihood.whitened_on)


def _log_multiplier_cov(sample: Sample, smaller: BasePoint) -> Floats:
    """Return the covariance of the margins' log multipliers that the residuals suggest."""
    law = smaller.objective.likelihood.spec.population_law(sample.covariates)
    means = law.mean(smaller.parameters(sample.covariates))
    is_recorded = sample.counts != MISSING

    unit = sample.units.rows_of(np.arange(len(sample.units)))[1]
    by_unit = summing_matrix(unit, len(sample.units), np.ones(len(unit)))
    means = by_unit @ np.where(is_recorded, means, 0.0)
    residuals = by_unit @ np.where(is_recorded, sample.counts, 0.0) - means

    weights = sample.by_unit(sample.row_weights)
    beyond_poisson = residuals.T * weights @ residuals - np.diag(weights @ means)
    of_multipliers = beyond_poisson / np.maximum(means.T * weights @ means, 1e-300)
    return np.log1p(np.clip(of_multipliers, -0.8, 50))


class Growth:
    def __init__(self, likelihood: Likelihood, smaller: BasePoint) -> None:
        """`smaller` is the smaller model's maximum. It may be of more rows than the likelihood."""
        self.likelihood = likelihood
        self.mixing = likelihood.spec.mixing
        theirs = smaller.objective.likelihood
        self.base = carried_over(theirs, smaller.theta, likelihood)
        self.previous = theirs.layout.mixing_part(smaller.theta)
        self.cov = _log_multiplier_cov(likelihood.sample, smaller)

    def _theta_of(self, start: Start) -> Floats:
        likelihood = self.likelihood
        theta = self.base.copy()
        shares = {RHO: start.rho_share, likelihood.spec.family.shape: start.variance_share}
        for variable in likelihood.layout.variables.values():
            if not variable.is_coefficient:
                theta[variable.present] *= shares.get(variable.parameter, 1.0)
        for each in likelihood.inputs.regressed:
            if (share := shares.get(each.predictor.parameter, 1.0)) != 1:
                project = Projection(likelihood, each)
                values = each.input_at(project.matrix @ theta[each.part])
                theta[each.part] = project(moderate(each.linear_at(share * values)))
        theta = likelihood.clip(likelihood.layout.with_mixing_part(theta, start.working))
        standard = likelihood.latent.standard(theta)
        return likelihood.clip(standard) if np.isfinite(standard).all() else theta

    def nested(self) -> Floats:
        """Return the smaller model itself, as a point of this one."""
        return self._theta_of(Start(self.mixing.nested(self.previous, len(self.cov))))

    def starts(self) -> Iterator[Floats]:
        return map(self._theta_of, self.mixing.starts(self.previous, self.cov))
