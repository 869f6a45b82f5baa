"""All that a fit knows without its training rows. This is what is saved."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import RECIPROCAL
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.report._delta import Estimated
from pymc_polyaeppli.report._fitted import Summary
from pymc_polyaeppli.report._wald import is_unmeasured, wald

METHODS = {"mle": "maximum likelihood", "moments": "moments", "map": "MAP"}
SAVED_LEVEL = 0.95  # That of the intervals which need the training rows, and so are saved.
BALANCED = "balanced"  # The method of a fit with balance=True.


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
    ranges: Ranges | None = None
    notes: tuple[str, ...] = ()
    """What the printed fit says of its training rows."""
    fingerprint: dict[str, list[float]] = field(default_factory=dict)
    """Sums by which fits with other exposures, units or covariates are told apart."""
    df: float = np.inf
    """The degrees of freedom of the covariance: one fewer than the clusters, if there are any."""
    sds_across_margins: dict[str, float] = field(default_factory=dict)
    """With pooled margins: the standard deviations across them, by label."""
    adds_rate_errors: bool = False
    """A pooled fit of format 2 has too large an alpha, and makes up for that in its predictions."""
    saved_limits: list[float] | None = None
    """For levels with no events: their `limit_distances`, at the level that a saved fit keeps."""

    def with_notes(self, notes: tuple[str, ...]) -> Self:
        other = copy.copy(self)  # That keeps what it has cached.
        vars(other)["notes"] = notes
        return other

    @property
    def features(self) -> table.Features:
        flags = {
            table.BALANCE: self.method == BALANCED,
            f"method={self.method!r}": True,
            table.WEIGHTS: self.weighted,
            table.ROBUST: self.errors == "robust",
            table.CLUSTER: self.errors == "cluster-robust",
        }
        if self.method == BALANCED or self.weighted:  # Those imply their kind of errors.
            del flags[table.ROBUST], flags[table.CLUSTER]
        return table.features_of(self.spec) | table.present(flags)

    @cached_property
    def cov(self) -> Floats:
        lacking = self.on_boundary | is_unmeasured(self.unmeasured, self.working_cov.diagonal())
        return self.layout.value_cov(self.working, self.working_cov, lacking)

    @property
    def criteria(self) -> tuple[float, float]:
        """AIC and BIC. They need a true likelihood, which weights spoil, at its maximum."""
        loglik = self.loglik if table.go_together(self.features, table.AIC) else np.nan
        return information_criteria(loglik, self.n_params, self.n_units)

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        law, parameters = super().law(x)
        if self.adds_rate_errors and "alpha_margins" in parameters.arrays:
            variance = RECIPROCAL.apply(parameters["alpha_margins"]) + self._own_variances(x)
            parameters = parameters.replace(alpha_margins=RECIPROCAL.invert(variance))
        return law, parameters

    def _own_variances(self, x: Covariates | None) -> Floats:
        """Return the variance of each log rate's estimate."""
        cov, variables = np.nan_to_num(self.working_cov), self.layout.variables
        if x is None:
            return cov.diagonal()[variables["lam"].positions] / self.variables["lam"] ** 2
        matrix = x.matrices["beta"]
        blocks = (cov[np.ix_(at, at)] for at in variables["beta"].positions)
        return np.column_stack([(matrix * (matrix @ block)).sum(axis=1) for block in blocks])

    def log_ratios(self, level: float) -> Summary:
        lower, upper = wald(self.layout, self.values, self.cov, level, self.df).T
        errors = np.sqrt(np.abs(self.cov.diagonal()))
        return Summary(self.values, errors, lower, upper, np.zeros(len(errors), dtype=bool))
