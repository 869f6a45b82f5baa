"""The prior of group effects: non-centred, and correlated across margins and terms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._group import Group

LKJ_SHAPE = 2.0  # A little more weight on weak correlations than the uniform prior's 1.


def add_effects(group: Group, priors: Priors, sizes: Floats, design: Design) -> TensorVariable:
    """Add the effects to the model in context. `sizes` is each margin's events, in any unit."""
    assert design.covariates is not None
    matrix, size, named = design.covariates.matrices[group.name], len(group.labels), group.named
    pm.modelcontext(None).add_coords(coords := group.coords)
    # By default a typical value of each term moves a log rate by about one.
    scale = 1 / np.sqrt(design.average(matrix**2))
    sd = priors.add(named("sd"), lambda: pm.HalfNormal.dist(scale), group.level_dims)
    z = pm.Normal(named("z"), dims=(named("level"), named("coefficient")))
    if size > 1:
        # The order leaves the prior alone. NUTS mixes better if the effects that the data pin
        # down come first, so that a change of correlation moves only the looser ones.
        events = np.repeat(group.placement @ sizes if group.margins else 1.0, matrix.shape[1])
        rank = np.argsort(np.argsort(-events, kind="stable"))
        root = _correlation_root(named("partial_corr"), size)[rank][:, rank]
        corr = (root @ root.T)[np.tril_indices(size, -1)]
        pm.Deterministic(named("corr"), corr, dims=named("pair"))
        z = z @ root.T
    dims = group.dims[group.name]
    effects = (z * sd.ravel()).reshape([len(coords[dim]) for dim in dims])
    return pm.Deterministic(group.name, effects, dims=dims)


def projection(
    group: Group, effects: TensorVariable, design: Design, regress: Floats
) -> TensorVariable:
    """Return the coefficients that `regress` finds in the rows' effects, by any margin."""
    assert design.covariates is not None
    matrix, codes = design.covariates.matrices[group.name], design.covariates.levels[group.name]
    weights = np.zeros((len(group.grouping.levels), matrix.shape[1], len(regress)))
    np.add.at(weights, codes, matrix[:, :, None] * regress.T[:, None])
    found = pt.tensordot(effects, weights, [(0, effects.ndim - 1), (0, 1)])
    return group.on_all_margins(found.T).T


def _correlation_root(name: str, n: int) -> TensorVariable:
    """Return the Cholesky factor of an LKJ correlation matrix.

    It is built from the partial correlations of a C-vine, which are independent beta variables
    (Lewandowski, Kurowicka and Joe, 2009). That leaves the scales a named prior of their own.
    """
    rows, columns = np.tril_indices(n, -1)
    shape = LKJ_SHAPE + (n - 2 - columns) / 2
    partial = pt.eye(n)[rows, columns].set(2 * pm.Beta(name, shape, shape) - 1)
    log_left = pt.log1p(-((partial * np.tri(n, k=-1)) ** 2)) @ np.tri(n, k=-1).T
    return partial * pt.exp(log_left / 2)
