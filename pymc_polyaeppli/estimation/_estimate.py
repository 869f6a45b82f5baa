"""The records of estimation: an `Estimate`, its `Errors`, and what a `Fit` keeps of both."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.objectives._layer import Stack, StackPoint
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.optimize._newton import Optimum
from pymc_polyaeppli.report._point import ChiSquare
from pymc_polyaeppli.report.intervals._few_levels import FewLevels


@dataclass(frozen=True)
class Method:
    """The arguments of `fit` that say how a model is estimated."""

    name: str = "mle"
    robust: bool = False
    balance: bool = False
    priors: Any = None
    """For MAP: the `Priors` that put their density on an objective."""
    calibrated: bool = False
    """Whether its errors are a regression's default. `robust` then says if rows have weights, or
    the means are balanced, so that the likelihood's shape is no guide to them."""


@dataclass(frozen=True)
class Errors:
    """What is known of an estimate's uncertainty. Its arrays are in the likelihood's theta."""

    cov: Floats
    """With what is on the boundary held there. It is NaN if the data do not identify the model."""
    kind: str
    """One of "calibrated", "model", "robust" and "cluster-robust"."""
    on_boundary: Flags
    separation: Floats
    """Orthonormal columns: the directions in which the coefficients' estimate is infinite."""
    unmeasured: Floats
    """Columns of directions that one cluster decides, so that a sandwich misses their variance.
    Each is as long as the model's own standard deviation that way."""
    effects_jacobian: Floats | None = None
    """How the mean of any random effects moves with theta."""
    of_smoothness: Floats | None = None
    """As in `Effects`."""
    widening: list[float] | None = None
    """By margin: the robust variance of any smooths over the model's."""
    of_model: Floats | None = None
    """The model's own covariance, if `cov` is calibrated with a sandwich."""
    sandwich: Floats | None = None
    """That sandwich alone. It is kept for the tests of pooled terms."""
    df: float = np.inf
    """The degrees of freedom of a calibrated covariance, in a panel with few units."""
    few_levels: tuple[FewLevels, ...] = ()
    tests: dict[str, ChiSquare] = field(default_factory=dict)
    """Those of penalised terms: of smooths by their names, and of pooled terms by their labels."""

    @property
    def model_cov(self) -> Floats:
        return self.cov if self.of_model is None else self.of_model


@dataclass(frozen=True)
class Estimate:
    """What every method returns."""

    point: StackPoint
    """The objective at the estimate, with any quadrature as fine as it turned out to need."""
    method: Method
    converged: bool
    n_params: int
    has_prior: Flags
    """Which entries of theta a prior, or pooling, holds back."""
    effects: Effects | None
    find_errors: Callable[["Estimate"], Errors]
    """The step that gives this method's standard errors. It often takes longer than the fit."""
    has_profile: bool
    """Whether the objective's shape describes the estimate's uncertainty."""
    quadrature_error: float = 0.0
    """How far a finer rule moves the log-likelihood, if that is too far."""
    sds_across_margins: dict[str, float] = field(default_factory=dict)
    """With pooled margins, by label."""
    history_shift: tuple[float, ...] = ()
    """As in `Specification`."""
    notes: tuple[str, ...] = ()
    """What the printed fit should say of the search."""

    @property
    def objective(self) -> Stack:
        return self.point.objective

    @property
    def likelihood(self) -> Likelihood:
        """That of the rows, given any effects."""
        return self.objective.likelihood

    @property
    def theta(self) -> Floats:
        """The estimate in the likelihood's theta. A pooled or balanced objective has its own."""
        return self.point.base.theta

    @property
    def optimum(self) -> Optimum:
        return Optimum(self.theta, self.point.value, self.converged)

    @property
    def working(self) -> Floats:
        """The estimates on the layout's working scales. All are finite."""
        return self.likelihood.inputs.transform @ self.theta

    @cached_property
    def loglik(self) -> float:
        return (self.point.loglik + self.point.base.correction) / self.likelihood.scale


@dataclass(frozen=True)
class Solution:
    """What profiles and refits need of an estimate. It leaves out the point, which is large."""

    objective: Stack
    method: Method
    theta: Floats
    value: float
    """The objective's value at the estimate."""
    has_profile: bool
    errors: Errors
    values: Floats
    """The estimates as users see them."""

    @classmethod
    def of(cls, estimate: Estimate, errors: Errors, values: Floats) -> Self:
        return cls(
            estimate.objective,
            estimate.method,
            estimate.theta,
            estimate.point.value,
            estimate.has_profile,
            errors,
            values,
        )

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood
