"""Each training row's law given all the others, so that it does not predict itself."""

from functools import partial

import numpy as np

from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.parameters import scale_rates
from pymc_polyaeppli.effects._design import as_variables
from pymc_polyaeppli.effects._normal import averaged, effects_given
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.stats._view import View


def left_out_view(fit: PointFit, training: Design) -> View:
    """Take each row's own normal stand-in out of the posterior of its effects."""
    spec, x, pooled, size = fit.spec, training.covariates, fit.pooled, fit.spec.k + 1
    assert x is not None
    assert pooled is not None
    values = fit.variables | as_variables(pooled.parts, 0 * pooled.posterior.mean)
    found, seen = effects_given(
        training, pooled.parts, partial(spec.parameters, values), fit.working
    )
    weights = found.rows.weights

    curvature, pull = np.zeros((len(x), size, size)), np.zeros((len(x), size, 1))
    for (i, j), entry in found.curvature.items():
        curvature[seen, i, j] = entry / weights
    pull[seen, :, 0] = (found.by_rate / weights).T
    cov = pooled.design(x, fit.working).covariance(pooled.cov)
    cov = np.linalg.solve(np.eye(size) - cov @ curvature, cov)
    parameters = fit.parameters(x)
    moved = parameters.replace(**scale_rates(parameters.arrays, LOG.invert(-(cov @ pull)[..., 0])))
    law, parameters = averaged(spec.population_law(x), moved, cov)
    return View.whole(spec.as_recorded(law), parameters)
