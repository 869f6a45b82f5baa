"""The first step of a balanced fit: means whose totals agree with the data's.

They are a Poisson regression's. But that would take overdispersion for effects, and for grounds to
shrink less. So a pilot model with overdispersion learns the effects and any shrinkage first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.estimation._estimate import Errors, Estimate, Method
from pymc_polyaeppli.estimation.errors._covariance import excess_covariance
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.integration._parts import parts_of
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import respecify, with_terms
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._layer import Stack
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.prediction._new_rows import NewRows, unknown_variances

type Estimator = Callable[[Stack, Method], Estimate]


@dataclass(frozen=True)
class Means:
    """What the first step found, in the whole model's theta. Its coefficients are the means'."""

    held: Flags
    """The entries that it sets: the coefficients, and the variances of any random terms."""
    theta: Floats
    errors: Errors
    converged: bool
    effects: Effects | None
    sds_across_margins: dict[str, float]


def _model_of_means(spec: Specification, **options: object) -> Specification:
    """Return a model of independent margins, with the rates' terms and their fixed values."""
    off = {layer.name: layer.option_off(spec.k) for layer in spec.wrappers}
    off |= {"classes": None, "factors": None, "panel": None, "shared": False}
    plain = with_terms(spec, spec.predictors["lam"].terms)
    plain = respecify(plain, fixed={}, **off | options)
    layout = Layout(plain)
    of_means = (x for x in layout.variables.values() if x.is_coefficient or x.of_effects)
    labels = {layout.labels[at] for variable in of_means for at in variable.present}
    return replace(plain, fixed={x: value for x, value in spec.fixed.items() if x in labels})


def _pilot_model(likelihood: Likelihood) -> Stack:
    """For smooths alone its variances are proportional to its means, as in a quasi-Poisson fit."""
    spec = likelihood.spec
    family = "nb_mpa" if spec.levelled_terms or spec.pool else "mpa"
    pilot = _model_of_means(spec, family=family, rho_margins=True, by_mean=True)
    sample = replace(likelihood.sample, unit_labels=None)
    return likelihood_of(pilot, sample, likelihood.whitened_on)


def _poisson_model(likelihood: Likelihood, offsets: Floats | None) -> Likelihood:
    fixed_only = with_terms(likelihood.spec, likelihood.spec.fixed_terms)
    spec = _model_of_means(fixed_only, family="mpa", rho_margins=False, pool=False)
    spec = replace(spec, fixed=spec.fixed | {"rho": 0.0})
    sample = likelihood.sample
    clusters = sample.unit_labels if sample.clusters is None else sample.clusters
    sample = replace(sample, unit_labels=None, clusters=clusters)
    if offsets is not None:
        sample = sample.shifted(np.pad(offsets, [(0, 0), (0, 1)]))
    return Likelihood(spec, sample, likelihood.whitened_on)


def _log_factors(likelihood: Likelihood, theta: Floats, effects: Effects, is_new: bool) -> Floats:
    """Return what the effects add to the rows' log means; if `is_new`, for units never seen."""
    spec = likelihood.spec
    x = likelihood.sample.covariates
    assert x is not None
    if is_new:
        for term in spec.unit_terms:
            x = term.as_unseen(x)
    rows = NewRows(effects.parts, x, theta, spec.k + 1)
    logs = rows.times(effects.mean).T
    if effects.has_levels:
        logs += np.diagonal(rows.covariance(effects.cov), axis1=1, axis2=2) / 2
        levelled = [part for part in effects.parts if part.term.has_levels]
        logs += unknown_variances(levelled, x, theta, spec.k + 1) / 2
    return logs[:, :-1]


def _row_means(
    likelihood: Likelihood, theta: Floats, effects: Effects | None, is_new: bool = False
) -> Floats:
    means = likelihood.row_inputs(theta)["lam"]
    if effects is not None:
        means = means * np.exp(_log_factors(likelihood, theta, effects, is_new))
    return np.where(likelihood.sample.counts == MISSING, 0.0, means)


def _pearson_dispersion(likelihood: Likelihood, means: Floats) -> float:
    """Return the variance over the mean, or 1 if that is less."""
    residuals = np.maximum(likelihood.sample.counts, 0) - means
    squares = residuals**2 / np.maximum(means, 1e-300)
    weights = likelihood.row_weights
    return max(float((weights @ squares).sum() / (weights @ (means > 0)).sum()), 1.0)


def shortfalls(
    likelihood: Likelihood, theta: Floats, effects: Effects | None, is_new: bool = False
) -> Floats:
    """Return the log of each margin's observed total over its fitted one; 0 if it has no events."""
    observed = likelihood.row_weights @ np.maximum(likelihood.sample.counts, 0)
    fitted = likelihood.row_weights @ _row_means(likelihood, theta, effects, is_new)
    return np.log(np.divide(observed, fitted, out=np.ones(len(fitted)), where=observed > 0))


def _means_from(likelihood: Likelihood, estimate: Estimate) -> Means:
    """Return the coefficients and variances of a model of the means, in the whole model's theta."""
    layout = likelihood.layout
    placed = np.zeros((len(layout.labels), len(estimate.theta)))
    for name, variable in estimate.likelihood.layout.variables.items():
        if variable.is_coefficient or variable.of_effects:
            placed[layout.variables[name].present, variable.present] = 1.0

    errors = estimate.find_errors(estimate)
    jacobian = errors.effects_jacobian
    errors = replace(
        errors,
        cov=placed @ errors.cov @ placed.T,
        on_boundary=placed @ errors.on_boundary > 0,
        separation=placed @ errors.separation,
        unmeasured=placed @ errors.unmeasured,
        effects_jacobian=None if jacobian is None else jacobian @ placed.T,
        of_model=None,
        sandwich=None,
        few_levels=tuple(term.moved_by(placed) for term in errors.few_levels),
    )
    effects = estimate.effects
    if effects is not None:
        effects = replace(effects, parts=parts_of(layout), jacobian=effects.jacobian @ placed.T)
    return Means(
        held=placed.any(axis=1),
        theta=placed @ estimate.theta,
        errors=errors,
        converged=estimate.converged,
        effects=effects,
        sds_across_margins=estimate.sds_across_margins,
    )


def _with_poisson_coefficients(pilot: Means, poisson: Means) -> Means:
    """The errors are the pilot's, which allow for the effects, or the sandwich's if larger."""
    errors = replace(
        pilot.errors,
        cov=pilot.errors.cov + excess_covariance(pilot.errors.cov, poisson.errors.cov),
        on_boundary=np.where(poisson.held, poisson.errors.on_boundary, pilot.errors.on_boundary),
        separation=poisson.errors.separation,
    )
    return replace(
        pilot,
        theta=np.where(poisson.held, poisson.theta, pilot.theta),
        errors=errors,
        converged=pilot.converged and poisson.converged,
    )


def _balanced_for_new_units(likelihood: Likelihood, means: Means, intercepts: Floats) -> Means:
    """Move an amount from the units' effects to the intercepts. Known units keep their means."""
    spec = likelihood.spec
    if means.effects is None or not spec.unit_terms:
        return means
    term = spec.unit_terms[0]
    shift = shortfalls(likelihood, means.theta, means.effects, is_new=True)
    shift *= [margin in term.with_intercept for margin in spec.margins]
    effects = means.effects.shifted(term.name, -shift)
    return replace(means, theta=means.theta + intercepts @ shift, effects=effects)


def fit_means(objective: Stack, method: Method, intercepts: Floats, estimate: Estimator) -> Means:
    likelihood = objective.likelihood
    spec = likelihood.spec
    priors = method.priors and replace(method.priors, of_means=True)
    of_rates = map(likelihood.layout.positions_of_term, spec.predictors["lam"].plain_terms)
    beta_has_priors = any(objective.has_prior[positions].any() for positions in of_rates)

    def fit_poisson(offsets: Floats | None, dispersion: float) -> Means:
        """Its likelihood is too sharp by the dispersion, so any log prior is multiplied by that."""
        poisson = _poisson_model(likelihood, offsets)
        with_priors = priors.on(poisson, dispersion) if beta_has_priors else poisson
        with_sandwich = Method(robust=True, calibrated=method.calibrated)
        return _means_from(likelihood, estimate(with_priors, with_sandwich))

    if not (spec.random_terms or spec.pool or beta_has_priors):
        return fit_poisson(None, 1.0)

    pilot = estimate(_pilot_model(likelihood), replace(method, balance=False, priors=priors))
    means = _means_from(likelihood, pilot)
    effects = means.effects
    if not spec.pool:  # Pooled slopes stay the pilot's.
        offsets = None if effects is None else _log_factors(likelihood, means.theta, effects, False)
        dispersion = _pearson_dispersion(likelihood, _row_means(likelihood, means.theta, effects))
        means = _with_poisson_coefficients(means, fit_poisson(offsets, dispersion))
    if pilot.has_prior.any():  # A prior on an intercept would upset the totals.
        shift = shortfalls(likelihood, means.theta, effects)
        means = replace(means, theta=means.theta + intercepts @ shift)
    return _balanced_for_new_units(likelihood, means, intercepts)
