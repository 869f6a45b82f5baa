"""The first step of a balanced fit: means whose totals agree with the data's.

They are a Poisson regression's. But that would take overdispersion for effects, and for grounds to
shrink less. So a pilot model with overdispersion learns the effects and any shrinkage first.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.effects._design import parts_of
from pymc_polyaeppli.effects._new_rows import NewRows
from pymc_polyaeppli.effects._posterior import Effects
from pymc_polyaeppli.fitting._balance import Means
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting.likelihood._layer import Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import likelihood_of
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import respecify, with_terms
from pymc_polyaeppli.model._specification import Specification

NO_SPREAD = 1e-6  # A standard deviation under this share of the largest is rounding error.


def _of_means(spec: Specification, **options: object) -> Specification:
    """Return a model of independent margins, with the rates' terms and their fixed values."""
    off = {layer.name: layer.option_off(spec.k) for layer in spec.wrappers}
    off |= dict.fromkeys(("classes", "factors", "panel")) | {"shared": False}
    plain = with_terms(spec, spec.predictors["lam"].terms)
    plain = respecify(plain, fixed={}, **off | options)
    layout = Layout(plain)
    own = (x for x in layout.variables.values() if x.is_coefficient or x.of_effects)
    labels = {layout.labels[at] for x in own for at in x.present}
    return replace(plain, fixed={x: value for x, value in spec.fixed.items() if x in labels})


def pilot_model(likelihood: Likelihood) -> Stack:
    """For curves alone its variances are proportional to its means, as in a quasi-Poisson fit."""
    spec = likelihood.spec
    family = "nb_mpa" if spec.levelled_terms or spec.pool else "mpa"
    pilot = _of_means(spec, family=family, rho_margins=True, by_mean=True)
    sample = replace(likelihood.sample, unit_labels=None)
    return likelihood_of(pilot, sample, likelihood.whitened_on)


def _poisson_model(likelihood: Likelihood, offset: Floats | None) -> Likelihood:
    spec, sample, x = likelihood.spec, likelihood.sample, likelihood.sample.covariates
    assert x is not None
    fixed_only = with_terms(spec, spec.fixed_terms)
    spec = _of_means(fixed_only, family="mpa", rho_margins=False, pool=False)
    if offset is not None:
        x = replace(x, log_exposure=x.log_exposure + np.pad(offset, [(0, 0), (0, 1)]))
    clusters = sample.unit_labels if sample.clusters is None else sample.clusters
    sample = replace(sample, covariates=x, unit_labels=None, clusters=clusters)
    return Likelihood(
        replace(spec, fixed=spec.fixed | {"rho": 0.0}), sample, likelihood.whitened_on
    )


def _log_factors(likelihood: Likelihood, theta: Floats, effects: Effects, is_new: bool) -> Floats:
    """Return what the effects add to the rows' log means; if `is_new`, for units never seen."""
    spec, x = likelihood.spec, likelihood.sample.covariates
    assert x is not None
    for term in spec.unit_terms if is_new else ():
        x = term.as_unseen(x)
    rows = NewRows(effects.parts, x, theta, spec.k + 1)
    logs = rows.times(effects.mean).T
    if effects.has_levels:
        logs += np.diagonal(rows.covariance(effects.cov), axis1=1, axis2=2) / 2
    return logs[:, :-1]


def _row_means(
    likelihood: Likelihood, theta: Floats, effects: Effects | None, is_new: bool = False
) -> Floats:
    means = likelihood.law_inputs(theta)[0]["lam"]
    if effects is not None:
        means = means * np.exp(_log_factors(likelihood, theta, effects, is_new))
    return np.where(likelihood.sample.counts == MISSING, 0.0, means)


def _dispersion(likelihood: Likelihood, means: Floats) -> float:
    """Return Pearson's estimate of the variance over the mean."""
    squares = (np.maximum(likelihood.sample.counts, 0) - means) ** 2 / np.maximum(means, 1e-300)
    weights = likelihood.row_weights
    return max(float((weights @ squares).sum() / (weights @ (means > 0)).sum()), 1.0)


def shortfalls(
    likelihood: Likelihood, theta: Floats, effects: Effects | None, is_new: bool = False
) -> Floats:
    """Return the log of each margin's observed total over its fitted one; 0 if it has no events."""
    observed = likelihood.row_weights @ np.maximum(likelihood.sample.counts, 0)
    fitted = likelihood.row_weights @ _row_means(likelihood, theta, effects, is_new)
    return np.log(np.divide(observed, fitted, out=np.ones(len(fitted)), where=observed > 0))


def _excess(cov: Floats, other: Floats) -> Floats:
    """Return what `other` exceeds a covariance by, in the directions in which it does."""
    excess, varies = np.zeros(cov.shape), (cov.diagonal() > 0) & (other.diagonal() > 0)
    at = np.ix_(varies, varies)
    if varies.any() and np.isfinite(cov + other).all():
        # Both may be singular, as they are beside an infinite estimate.
        scale = np.sqrt((cov + other).diagonal()[varies])
        root = scale[:, None] * square_root((cov + other)[at] / np.outer(scale, scale))
        inverse = np.linalg.pinv(root / scale[:, None], rtol=NO_SPREAD) / scale
        shares, axes = np.linalg.eigh(inverse @ (other - cov)[at] @ inverse.T)
        excess[at] = (root @ axes * np.maximum(shares, 0)) @ (root @ axes).T
    return excess


def _taken_from(likelihood: Likelihood, estimate: Estimate) -> Means:
    """Return the coefficients and variances of a model of the means, in the whole model's theta."""
    ours, theirs = likelihood.layout, estimate.likelihood.layout
    placed = np.zeros((len(ours.labels), len(theirs.labels)))
    for name, x in theirs.variables.items():
        if x.is_coefficient or x.of_effects:
            placed[ours.variables[name].present, x.present] = 1.0
    if (effects := estimate.effects()) is not None:
        effects = replace(effects, parts=parts_of(ours), slopes=effects.slopes @ placed.T)
    return Means(
        held=placed.any(axis=1),
        theta=placed @ estimate.theta,
        cov=placed @ estimate.theta_cov @ placed.T,
        on_boundary=placed @ estimate.on_boundary > 0,
        runaway=placed @ estimate.runaway_in_theta,
        unmeasured=placed @ estimate.unmeasured,
        converged=estimate.optimum.converged,
        effects=effects,
        widening=estimate.widening,
        sds_across_margins=estimate.sds_across_margins,
    )


def _with_poisson_coefficients(learnt: Means, poisson: Means) -> Means:
    """The errors are the pilot's, which allow for the effects, or the sandwich's if larger."""
    own = poisson.held
    return replace(
        learnt,
        theta=np.where(own, poisson.theta, learnt.theta),
        cov=learnt.cov + _excess(learnt.cov, poisson.cov),
        on_boundary=np.where(own, poisson.on_boundary, learnt.on_boundary),
        runaway=poisson.runaway,
        converged=learnt.converged and poisson.converged,
    )


def first_step(
    likelihood: Likelihood,
    pilot: Estimate | None,
    intercepts: Floats,
    fit_poisson: Callable[[Likelihood, float], Estimate],
) -> Means:
    """`fit_poisson` takes the dispersion by which it multiplies any log prior."""
    if pilot is None:
        return _taken_from(likelihood, fit_poisson(_poisson_model(likelihood, None), 1.0))
    means = _taken_from(likelihood, pilot)
    effects = means.effects
    if not likelihood.spec.pool:  # Pooled slopes stay the pilot's.
        offset = None if effects is None else _log_factors(likelihood, means.theta, effects, False)
        dispersion = _dispersion(likelihood, _row_means(likelihood, means.theta, effects))
        poisson = fit_poisson(_poisson_model(likelihood, offset), dispersion)
        means = _with_poisson_coefficients(means, _taken_from(likelihood, poisson))
    if pilot.has_prior.any():  # A prior on an intercept would upset the totals.
        shift = shortfalls(likelihood, means.theta, effects)
        means = replace(means, theta=means.theta + intercepts @ shift)
    if effects is None or not (units := likelihood.spec.unit_terms):
        return means
    # Moving an amount from the units' effects to the intercepts balances new units as well.
    shift = shortfalls(likelihood, means.theta, effects, is_new=True)
    shift *= [margin in units[0].with_intercept for margin in likelihood.spec.margins]
    theta = means.theta + intercepts @ shift
    return replace(means, theta=theta, effects=effects.shifted(units[0].name, -shift))
