"""From an estimate to what a fit keeps of it, and reports from."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.estimation._estimate import Estimate, Solution
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.prediction._choice import of_estimate
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.report._point import BALANCED, PointFit


def working_cov(solution: Solution) -> Floats:
    return solution.likelihood.inputs.working_cov(solution.errors.cov)


def _conditional(estimate: Estimate, effects: Effects | None) -> Conditional:
    likelihood = estimate.likelihood
    spec = replace(likelihood.spec, history_shift=estimate.history_shift)
    return of_estimate(spec, likelihood.layout, estimate.working, effects)


def to_predict(estimate: Estimate, counted_by: dict[str, str]) -> PointFit:
    """Return the fit with no standard errors, which take most of the time of a refit."""
    likelihood = estimate.likelihood
    sample = likelihood.sample
    size = len(estimate.theta)
    return PointFit(
        conditional=_conditional(estimate, estimate.effects),
        layout=likelihood.layout,
        values=likelihood.layout.report(estimate.working),
        working=estimate.working,
        working_cov=np.zeros((size, size)),
        unmeasured=np.empty((size, 0)),
        separation=np.empty((size, 0)),
        on_boundary=np.zeros(size, dtype=bool),
        loglik=estimate.loglik,
        n=int(sample.frequencies.sum()),
        n_units=int(sample.by_unit(sample.frequencies).sum()),
        n_params=estimate.n_params,
        converged=estimate.converged,
        method=BALANCED if estimate.method.balance else estimate.method.name,
        errors="model",
        weighted=sample.weights is not None,
        digest="",
        counted_by=counted_by,
        df=sample.df,
        dispersions=None,
        sds_across_margins=estimate.sds_across_margins,
    )


def point_fit(estimate: Estimate, solution: Solution, counted_by: dict[str, str]) -> PointFit:
    likelihood = estimate.likelihood
    spec = likelihood.spec
    transform = likelihood.inputs.transform
    errors = solution.errors
    in_working = likelihood.inputs.working_cov
    effects = estimate.effects
    if effects is not None and errors.effects_jacobian is not None:
        jacobian = np.linalg.solve(dense(transform).T, errors.effects_jacobian.T).T
        effects = replace(effects, jacobian=jacobian)
    if effects is not None and errors.of_smoothness is not None:
        effects = replace(effects, of_smoothness=errors.of_smoothness)
    return replace(
        to_predict(estimate, counted_by),
        values=solution.values,
        working_cov=working_cov(solution),
        unmeasured=transform @ errors.unmeasured,
        separation=transform @ errors.separation,
        on_boundary=errors.on_boundary,
        errors=errors.kind,
        digest=likelihood.sample.digest(spec.margins, spec.upper),
        fingerprint=likelihood.sample.fingerprint(spec),
        conditional=_conditional(estimate, effects),
        dispersions=errors.widening,
        model_cov=None if errors.of_model is None else in_working(errors.of_model),
        few_levels=tuple(term.moved_by(transform) for term in errors.few_levels),
        tests=errors.tests,
        df=min(likelihood.sample.df, errors.df),
    )
