"""From an estimate to what a fit keeps of it, and reports from."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting._means import shortfalls
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._point import BALANCED, PointFit


def _with_history_shift(estimate: Estimate) -> Specification:
    """A history is rated under the whole law, whose totals need not agree by themselves."""
    likelihood, spec = estimate.likelihood, estimate.likelihood.spec
    if not (estimate.balanced and estimate.marginal and spec.unit_terms):
        return spec
    effects = estimate.marginal.effects(estimate.theta, with_slopes=False)
    shift = shortfalls(likelihood, estimate.balanced.means.theta, effects)
    return replace(spec, history_shift=tuple(shift.tolist()))


def to_predict(estimate: Estimate, counted_by: dict[str, str]) -> PointFit:
    """Return the fit with no standard errors, which take most of the time of a refit."""
    likelihood, size = estimate.likelihood, len(estimate.theta)
    sample, errors = likelihood.sample, "model"
    if estimate.has_sandwich or (estimate.method.balance and not likelihood.spec.pool):
        errors = "robust" if sample.clusters is None else "cluster-robust"
    fitted = PointFit(
        spec=_with_history_shift(estimate),
        values=likelihood.layout.report(estimate.working),
        working=estimate.working,
        working_cov=np.zeros((size, size)),
        unmeasured=np.empty((size, 0)),
        runaway=np.empty((size, 0)),
        on_boundary=np.zeros(size, dtype=bool),
        loglik=estimate.loglik,
        n=int(sample.frequencies.sum()),
        n_units=int(sample.by_unit(sample.frequencies).sum()),
        n_params=estimate.n_params,
        converged=bool(estimate.optimum.converged),
        method=BALANCED if estimate.method.balance else estimate.method.name,
        errors=errors,
        weighted=sample.weights is not None,
        digest="",
        counted_by=counted_by,
        df=sample.df,
        dispersions=None,
        effects=estimate.effects(with_slopes=False),
        sds_across_margins=estimate.sds_across_margins,
    )
    vars(fitted)["layout"] = likelihood.layout
    return fitted


def point_fit(estimate: Estimate, counted_by: dict[str, str]) -> PointFit:
    likelihood = estimate.likelihood
    sample, spec = likelihood.sample, likelihood.spec
    fitted = replace(
        to_predict(estimate, counted_by),
        values=estimate.values,
        working_cov=estimate.working_cov,
        unmeasured=estimate.unmeasured,
        runaway=estimate.runaway,
        on_boundary=estimate.on_boundary,
        digest=sample.digest(spec.margins, spec.upper),
        fingerprint=sample.fingerprint(spec),
        effects=estimate.effects(),
        dispersions=estimate.widening,
    )
    vars(fitted)["layout"] = likelihood.layout
    return fitted
