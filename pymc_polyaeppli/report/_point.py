"""All that a fit knows without its training rows. This is what is saved."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.report._delta import Estimated, from_errors
from pymc_polyaeppli.report._fitted import Summary
from pymc_polyaeppli.report.intervals._wald import is_unmeasured, wald, wald_quantile

METHODS = {"mle": "maximum likelihood", "moments": "moments", "map": "MAP"}
SAVED_LEVEL = 0.95  # That of the intervals which need the training rows, and so are saved.
BALANCED = "balanced"  # The method of a fit with balance=True.
CALIBRATED = "calibrated"  # The kind of a regression's default errors.


class ChiSquare(NamedTuple):
    """A test's statistic, and its degrees of freedom."""

    statistic: float
    df: float

    @classmethod
    def of_weighted_sum(cls, statistic: float, weights: Floats) -> Self:
        """Take a weighted sum of chi-squares to the one with the same first three moments."""
        first, second, third = ((np.maximum(weights, 0) ** power).sum() for power in (1, 2, 3))
        if not third > 0:
            return cls(np.nan, 0.0)
        df = second**3 / third**2
        return cls(max(float((statistic - first) * second / third + df), 0.0), float(df))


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
    """The kind of standard errors: "calibrated", "model", "robust" or "cluster-robust"."""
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
    """The degrees of freedom of the covariance, with clusters or with a panel of few units."""
    sds_across_margins: dict[str, float] = field(default_factory=dict)
    """With pooled margins: the standard deviations across them, by label."""
    saved_limits: list[float] | None = None
    """For levels with no events: their `limit_distances`, at the level that a saved fit keeps."""
    model_cov: Floats | None = None
    """The model's own covariance of the working values, if `working_cov` has a sandwich in it."""
    tests: dict[str, ChiSquare] = field(default_factory=dict)
    """Those of penalised terms, which the covariance cannot give. Their keys are as in `Errors`."""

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

    @cached_property
    def dfs(self) -> Floats:
        """The degrees of freedom of each estimate's standard error."""
        parts = [(term.directions**2).sum(axis=1) for term in self.few_levels]
        return self.df_of(self.working_cov.diagonal(), parts)

    def intervals(self, level: float) -> Floats:
        """Return Wald's, and for the standard deviations of few levels their skewed ones."""
        ends = wald(self.layout, self.values, self.cov, level, self.dfs)
        return self.with_skewed_sds(ends, level)

    def with_skewed_sds(self, ends: Floats, level: float) -> Floats:
        ends = ends.copy()
        for part, term in self.with_few_levels:
            at = part.sd[term.dfs < np.inf]
            lower, upper = term.sd_intervals(level)[term.dfs < np.inf].T
            ends[at, 0] = np.minimum(lower, self.values[at])
            ends[at, 1] = np.maximum(upper, self.values[at])
        return ends

    def profile_quantiles(self, level: float) -> Floats:
        """Return how far each profile reaches, in the model's own standard errors.

        Calibrated errors widen it as they widen Wald's interval.
        """
        ratios = np.ones(len(self.values))
        if self.model_cov is not None:
            of_model = self.model_cov.diagonal()
            np.divide(self.working_cov.diagonal(), of_model, out=ratios, where=of_model > 0)
        return wald_quantile(level, self.dfs) * np.sqrt(np.maximum(ratios, 1.0))

    def log_ratios(self, level: float) -> Summary:
        lower, upper = self.intervals(level).T
        errors = np.sqrt(np.abs(self.cov.diagonal()))
        return from_errors(self.values, errors, lower, upper, self.dfs)
