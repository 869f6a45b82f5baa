"""A balanced fit with random terms. Their effects and spreads are the Poisson regression's, and
the rest of the law is fitted with those effects as an offset."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import cross, dense
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.effects._design import parts_of
from pymc_polyaeppli.fitting._balance import Balanced, BalancedEstimate, poisson_model
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import likelihood_of
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import respecify, with_terms
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._smooth import Smooth
from pymc_polyaeppli.report._point import PointFit


def smoothing_fit(design: Design) -> PointFit | None:
    """Return the fit that learns the curves' smoothness, if there are any. Its variances are
    proportional to its means. A Poisson regression would take overdispersion for wiggles."""
    if not any(isinstance(term, Smooth) for term in design.spec.terms):
        return None
    spec = poisson_model(design.spec)
    fixed = {label: value for label, value in spec.fixed.items() if label != "rho"}
    likelihood = likelihood_of(respecify(spec, rho_margins=True, fixed=fixed), Sample.of(design))
    return PointFit.of(Estimate.of(likelihood), {}, ())


def _curve_sizes(smoothing: PointFit | None) -> dict[int, int]:
    """Return the places of the curves' standard deviations, each with the number of its margin."""
    parts = [] if smoothing is None else parts_of(smoothing.layout)
    curves = (part for part in parts if isinstance(part.term, Smooth))
    return {at: i for part in curves for at, i in zip(part.sd.tolist(), part.rates, strict=True)}


def poisson_with_smoothness(spec: Specification, smoothing: PointFit | None) -> Specification:
    """Return the Poisson regression whose curves are quasi-Poisson ones. Dividing a log-likelihood
    by its dispersion has the same mode as dividing the prior's variance by it."""
    spec = poisson_model(spec)
    if smoothing is None:
        return spec
    rho, labels = smoothing.variables["rho_margins"], smoothing.layout.labels
    scales = np.sqrt((1 - rho) / (1 + rho))
    sizes = {
        labels[at]: smoothing.working[at] * scales[i] for at, i in _curve_sizes(smoothing).items()
    }
    return replace(spec, fixed=spec.fixed | sizes)


class GivenEffects(Likelihood):
    """That of the rest of the law. Its offset is the `poisson` fit's effects, averaged over."""

    poisson: PointFit
    """Only draws need it, so the smaller models that give a mixture its starts have none."""

    def parameters(self, theta: Floats, rng: np.random.Generator | None = None) -> Parameters:
        found = super().parameters(theta)
        if rng is None:
            return found
        x, pooled = self.sample.covariates, self.poisson.normal
        if x is None or pooled is None or not pooled.effects.has_levels:
            return found
        design, effects = pooled.design(x), pooled.effects
        logs = design.times(effects.root.times(rng.normal(size=(len(effects.mean), 1)))[:, 0]).T
        logs -= np.diagonal(design.covariance(effects.cov), axis1=1, axis2=2) / 2
        return found.replace(**scale_rates(found.arrays, np.exp(logs)))


def with_effects_as_offset(design: Design, poisson: PointFit) -> Design:
    spec, x, fixed = design.spec, design.covariates, design.spec.predictors["lam"].fixed
    assert x is not None
    assert fixed is not None
    logs = np.log(np.maximum(poisson.law(x)[1]["lam"], 1e-300))
    offset = np.pad(logs - fixed.contribution(poisson.variables, x), [(0, 0), (0, 1)])
    plain = replace(with_terms(spec, spec.fixed_terms), fixed={})
    labels = Layout(plain).labels
    plain = replace(plain, fixed={x: value for x, value in spec.fixed.items() if x in labels})
    return replace(design, spec=plain, covariates=replace(x, log_exposure=offset))


def _overdispersed(poisson: PointFit, design: Design) -> tuple[Floats, Floats]:
    """Return a sandwich covariance, and each margin's dispersion by Pearson's statistic.

    The sandwich adds to the model's covariance what the rows' scores vary by in excess of it.
    """
    x, pooled, cov, weights = (
        design.covariates,
        poisson.normal,
        poisson.working_cov,
        design.row_weights,
    )
    assert x is not None
    assert pooled is not None
    places, counts = poisson.layout.variables["beta"].positions, design.rows.counts
    means = np.where(counts == MISSING, 0.0, poisson.parameters(x)["lam"])
    residuals, size = np.maximum(counts, 0) - means, places.max() + 1
    through = pooled.design(x)
    moves = np.array([through.times(column) for column in pooled.effects.slopes.T[:size]])
    scores, excess = np.zeros((len(x), size)), np.zeros((size, size))
    for i, at in enumerate(places):
        terms = moves[:, i].T  # A log rate moves with a coefficient, and against it by its effects.
        terms[:, at[at >= 0]] += dense(x.matrices["beta"])[:, at >= 0]
        scores += terms * residuals[:, i, None]
        excess -= cross(terms, weights * means[:, i], terms)
    added = cov[:, :size] @ (excess + cross(scores, weights, scores)) @ cov[:size]
    pearson = weights @ (residuals**2 / np.maximum(means, 1e-300)) / (weights @ (counts != MISSING))
    if np.isfinite(added).all():  # Thin levels take up the residuals, which then seem too small.
        sd = np.where(cov.diagonal() > 0, np.sqrt(np.abs(cov.diagonal())), 1.0)
        sizes, axes = np.linalg.eigh(added / sd / sd[:, None])
        added = (axes * np.maximum(sizes, 0)) @ axes.T * sd * sd[:, None]
    return cov + added, np.maximum(pearson, 1.0)


def joined(
    design: Design,
    estimate: BalancedEstimate,
    poisson: PointFit,
    smoothing: PointFit | None,
    rest: PointFit,
) -> PointFit:
    """Return the fit of the whole model. `rest` is the `estimate` that had the offset."""
    marginal = likelihood_of(design.spec, Sample.of(design))
    likelihood = marginal.likelihood
    layout, n = likelihood.layout, len(likelihood.lower)
    # Each takes a fit's parameters to their places. Where both have one, it is the second's.
    first, second = (1.0 * np.equal.outer(layout.labels, x.layout.labels) for x in (poisson, rest))
    first[:, poisson.layout.labels.index("rho")] = 0.0
    curves = list(_curve_sizes(smoothing))

    def merged(name: str) -> np.ndarray:
        by_label = {
            label: value
            for fit in (poisson, rest)
            for label, value in zip(fit.layout.labels, getattr(fit, name), strict=True)
        }
        if smoothing is not None:
            by_label |= {smoothing.layout.labels[at]: getattr(smoothing, name)[at] for at in curves}
        return np.array([by_label[label] for label in layout.labels])

    cov, dispersions = _overdispersed(poisson, design)
    placed = second @ dense(estimate.likelihood.inputs.transform)
    cov = first @ cov @ first.T + placed @ estimate.cov_given_means @ placed.T
    if smoothing is not None:
        third = 1.0 * np.equal.outer(layout.labels, np.array(smoothing.layout.labels)[curves])
        cov += third @ smoothing.working_cov[np.ix_(curves, curves)] @ third.T
    # The effects follow the means' coefficients, so not an intercept that only follows rho or psi.
    objective = estimate.objective
    assert isinstance(objective, Balanced)
    assert poisson.effects is not None
    shifts = placed @ objective.constants @ objective.shift_slopes(estimate.theta)[0] @ second.T
    slopes = poisson.effects.slopes @ first.T @ (np.eye(n) - shifts)
    return replace(
        rest,
        spec=design.spec,
        values=merged("values"),
        working=(working := merged("working")),
        working_cov=cov,
        unmeasured=np.empty((n, 0)),
        runaway=second @ rest.runaway,
        on_boundary=merged("on_boundary"),
        loglik=marginal.value(likelihood.inputs.to_theta(working)),
        n_params=likelihood.n_params,
        converged=poisson.converged and rest.converged,
        fingerprint=poisson.fingerprint,
        effects=replace(poisson.effects, slopes=slopes, parts=parts_of(layout)),
        dispersions=dispersions.tolist(),
    )
