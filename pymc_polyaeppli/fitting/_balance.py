"""The second step of a balanced fit: the rest of the law, fitted round means that are given.

A margin's mean is its rate times the law's `mean_factor`. So the rates' coefficients are the
means', with the intercepts moved by the log of that factor.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.effects._posterior import Effects
from pymc_polyaeppli.fitting.likelihood._layer import Layer, Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.search._starts import Projection

STEP = 1e-6  # Of the difference that gives a second derivative from two first ones.


@dataclass(frozen=True)
class Means:
    """What the first step found, in the whole model's theta. Its coefficients are the means'."""

    held: Flags
    """The entries that it sets: the coefficients, and the variances of any random terms."""
    theta: Floats
    cov: Floats
    on_boundary: Flags
    runaway: Floats
    unmeasured: Floats
    """As in `Estimate`."""
    converged: bool
    effects: Effects | None
    """Their slopes are in the working values of `theta`."""
    widening: list[float] | None
    sds_across_margins: dict[str, float]


def intercepts(likelihood: Likelihood) -> Floats:
    """Return, as a column for each margin, the change of theta that adds 1 to its log rate."""
    result = np.zeros((len(likelihood.lower), likelihood.spec.k))
    for x in (x for x in likelihood.inputs.regressed if x.predictor.parameter == LAM):
        project = Projection(likelihood, x)
        result[x.part, x.column] = project(1.0) - project(0.0)
        if not np.allclose(project.matrix @ result[x.part, x.column], 1):
            raise ValueError(f"balance=True needs a free intercept, which {x.margin!r} lacks.")
    return result


class Balanced(Layer):
    """It ignores the entries of theta that the means hold, and puts in its own."""

    def __init__(self, below: Stack, means: Means, intercepts: Floats) -> None:
        super().__init__(below)
        self.means, self.intercepts = means, intercepts
        self.lower = np.where(means.held, means.theta, below.lower)
        self.upper = np.where(means.held, means.theta, below.upper)

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood), self.means, self.intercepts)

    def _shifts(self, thetas: Floats) -> Floats:
        """Return the log of each margin's rate over its mean."""
        inputs, k = self.likelihood.inputs, self.likelihood.spec.k
        constants = inputs.constants(thetas)
        factor = self.likelihood.row_law.mean_factor(inputs.named(constants))
        return -np.log(np.broadcast_to(factor, (len(constants), k)))

    def _shift_slopes(self, theta: Floats, step: float = 0.0) -> Floats:
        """Return their derivatives by margin and entry of theta, each a `step` along that entry."""
        at = self.likelihood.inputs.constant_positions
        slopes = np.zeros(self.intercepts.shape)
        slopes[at] = self._shifts(theta + (step + 1e-30j) * np.eye(len(theta))[at]).imag / 1e-30
        return slopes.T

    def mapped(self, theta: Floats) -> Floats:
        """Return the likelihood's theta."""
        held = np.where(self.means.held, self.means.theta, theta)
        return held + self.intercepts @ self._shifts(theta)[0]

    def jacobian(self, theta: Floats) -> Floats:
        """Return that of the likelihood's theta, in one whose coefficients are the means'."""
        return np.eye(len(theta)) + self.intercepts @ self._shift_slopes(theta)

    def _through(self, theta: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        jacobian = self.jacobian(theta)
        second = (self._shift_slopes(theta) - self._shift_slopes(theta, -STEP)) / STEP
        added = np.diag(gradient @ self.intercepts @ second)
        return gradient @ jacobian, jacobian.T @ hessian @ jacobian + added

    def value(self, theta: Floats) -> float:
        return self.below.value(self.mapped(theta))

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        return self._through(theta, *self.below.derivatives(self.mapped(theta), step_scale))

    def information(self, theta: Floats) -> Floats:
        mapped = self.mapped(theta)
        hessian = -self.below.information(mapped)
        return -self._through(theta, self.below.derivatives(mapped)[0], hessian)[1]

    def whole_cov(self, theta: Floats, given: Floats, follow: Floats) -> Floats:
        """Return the covariance of the likelihood's theta.

        `given` is that of the second step if the means were known, and `follow` says how that step
        moves with the first. The two errors add up: the first step is consistent whatever the
        other parameters are, so it is uncorrelated with their scores (Pierce, 1982).
        """
        jacobian, moves = self.jacobian(theta), np.eye(len(theta)) + follow
        return jacobian @ (given + moves @ self.means.cov @ moves.T) @ jacobian.T
