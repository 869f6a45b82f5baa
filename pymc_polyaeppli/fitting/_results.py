"""All that a fit knows without its training rows. This is what is saved."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification

MOST_UNMEASURED = 0.1  # A standard error is NaN if it would miss a larger share of its variance.


def is_unmeasured(missed: Floats, variance: Floats) -> Flags:
    """`missed` has a quantity's change along each unmeasured direction, on its last axis."""
    return (missed**2).sum(axis=-1) > MOST_UNMEASURED * np.abs(variance)


def information_criteria(loglik: float, n_params: int, n: float) -> tuple[float, float]:
    """Return AIC and BIC."""
    return 2 * n_params - 2 * loglik, n_params * float(np.log(n)) - 2 * loglik


@dataclass(frozen=True)
class Results:
    spec: Specification
    values: Floats
    """The estimates as users see them, which may be infinite or NaN."""
    working: Floats
    """The finite point behind them, from which predictions are made."""
    working_cov: Floats
    unmeasured: Floats
    """Columns of directions that one cluster decides, so that a sandwich misses their variance."""
    runaway: Floats
    """Columns of directions in which `working` is on its way to infinity, and has no variance."""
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
    """The names of the columns that gave the "frequencies" and the "weights", if any did."""
    notes: tuple[str, ...] = ()
    """What the printed fit says of its training rows."""
    fingerprint: dict[str, list[float]] = field(default_factory=dict)
    """Sums by which fits with other exposures, units or covariates are told apart."""
    df: float = np.inf
    """The degrees of freedom of the covariance: one fewer than the clusters, if there are any."""

    @classmethod
    def of(cls, estimate: Estimate, counted_by: dict[str, str], notes: tuple[str, ...]) -> Self:
        likelihood = estimate.likelihood
        sample, spec = likelihood.sample, likelihood.spec
        robust = "robust" if sample.clusters is None else "cluster-robust"
        results = cls(
            spec,
            estimate.values,
            estimate.working,
            estimate.working_cov,
            estimate.unmeasured,
            estimate.runaway,
            estimate.on_boundary,
            estimate.loglik,
            int(sample.frequencies.sum()),
            int(sample.by_unit(sample.frequencies).sum()),
            likelihood.n_params,
            bool(estimate.optimum.converged),
            estimate.method,
            robust if estimate.robust else "model",
            sample.weights is not None,
            sample.digest(spec.margins, spec.upper),
            counted_by,
            notes,
            sample.fingerprint(spec),
            sample.df,
        )
        vars(results)["layout"] = likelihood.layout
        return results

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.spec)

    @cached_property
    def cov(self) -> Floats:
        lacking = self.on_boundary | is_unmeasured(self.unmeasured, self.working_cov.diagonal())
        return value_cov(self.layout, self.values, self.working_cov, lacking)

    @property
    def criteria(self) -> tuple[float, float]:
        """AIC and BIC. Weights make the likelihood a pseudo-likelihood, which has neither."""
        loglik = np.nan if self.weighted else self.loglik
        return information_criteria(loglik, self.n_params, self.n_units)

    def parameters(self, x: Covariates | None, working: Floats | None = None) -> Parameters:
        layout = self.layout
        values = layout.from_working(self.working if working is None else working)
        return self.spec.parameters(layout.unpack(values), x)


def value_cov(layout: Layout, values: Floats, working_cov: Floats, on_boundary: Flags) -> Floats:
    """Return the covariance of the values; NaN for those on the boundary, or fixed."""
    with np.errstate(invalid="ignore"):
        slopes = np.where(on_boundary | layout.held, np.nan, layout.slopes(values))
    return slopes[:, None] * working_cov * slopes
