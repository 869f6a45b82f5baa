"""All that a fit knows without its training rows. This is what is saved."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import RECIPROCAL
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.fitting._balance import BALANCED
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting._intervals import wald
from pymc_polyaeppli.fitting.likelihood._sandwich import is_unmeasured
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.report._delta import Estimated
from pymc_polyaeppli.report._fitted import Summary


def information_criteria(loglik: float, n_params: int, n: float) -> tuple[float, float]:
    """Return AIC and BIC."""
    return 2 * n_params - 2 * loglik, n_params * float(np.log(n)) - 2 * loglik


@dataclass(frozen=True)
class PointFit(Estimated):
    values: Floats
    """The estimates as users see them, which may be infinite or NaN."""
    on_boundary: Flags
    loglik: float
    n: int
    n_units: int
    n_params: int
    converged: bool
    method: str
    errors: str
    """The kind of standard errors: "model", "robust" or "cluster-robust"."""
    weighted: bool
    digest: str
    """A name for the recorded counts, by which fits of different data are told apart."""
    counted_by: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What the printed fit says of its training rows."""
    fingerprint: dict[str, list[float]] = field(default_factory=dict)
    """Sums by which fits with other exposures, units or covariates are told apart."""
    df: float = np.inf
    """The degrees of freedom of the covariance: one fewer than the clusters, if there are any."""
    sds_across_margins: dict[str, float] = field(default_factory=dict)
    """With pooled margins: the standard deviations across them, by label."""

    @classmethod
    def to_predict(cls, estimate: Estimate, counted_by: dict[str, str]) -> Self:
        """Return the fit with no standard errors, which take most of the time of a refit."""
        likelihood, size = estimate.likelihood, len(estimate.theta)
        sample, spec = likelihood.sample, likelihood.spec
        robust = "robust" if sample.clusters is None else "cluster-robust"
        fitted = cls(
            spec=spec,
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
            method=estimate.method,
            errors=robust if estimate.robust else "model",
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

    @classmethod
    def of(cls, estimate: Estimate, counted_by: dict[str, str], notes: tuple[str, ...]) -> Self:
        likelihood = estimate.likelihood
        sample, spec = likelihood.sample, likelihood.spec
        fitted = replace(
            cls.to_predict(estimate, counted_by),
            values=estimate.values,
            working_cov=estimate.working_cov,
            unmeasured=estimate.unmeasured,
            runaway=estimate.runaway,
            on_boundary=estimate.on_boundary,
            digest=sample.digest(spec.margins, spec.upper),
            notes=notes,
            fingerprint=sample.fingerprint(spec),
            effects=estimate.effects(),
        )
        vars(fitted)["layout"] = likelihood.layout
        return fitted

    @cached_property
    def cov(self) -> Floats:
        lacking = self.on_boundary | is_unmeasured(self.unmeasured, self.working_cov.diagonal())
        return self.layout.value_cov(self.working, self.working_cov, lacking)

    @property
    def criteria(self) -> tuple[float, float]:
        """AIC and BIC. They need a true likelihood, which weights spoil, at its maximum."""
        loglik = np.nan if self.weighted or self.method == BALANCED else self.loglik
        return information_criteria(loglik, self.n_params, self.n_units)

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        law, parameters = super().law(x)
        if self.spec.pool and "alpha_margins" in parameters.arrays:
            variance = RECIPROCAL.apply(parameters["alpha_margins"]) + self._own_variances(x)
            parameters = parameters.replace(alpha_margins=RECIPROCAL.invert(variance))
        return law, parameters

    def _own_variances(self, x: Covariates | None) -> Floats:
        """Return the variance of each log rate's estimate. With pooled margins it is large enough
        to matter, and a gamma multiplier of the margin's own can carry it."""
        cov, variables = np.nan_to_num(self.working_cov), self.layout.variables
        if x is None:
            return cov.diagonal()[variables["lam"].positions] / self.variables["lam"] ** 2
        matrix = x.matrices["beta"]
        blocks = (cov[np.ix_(at, at)] for at in variables["beta"].positions)
        return np.column_stack([(matrix * (matrix @ block)).sum(axis=1) for block in blocks])

    def log_ratios(self, level: float) -> Summary:
        lower, upper = wald(self.layout, self.values, self.cov, level, self.df).T
        return Summary(self.values, np.sqrt(np.abs(self.cov.diagonal())), lower, upper)
