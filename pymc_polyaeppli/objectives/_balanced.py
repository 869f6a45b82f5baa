"""The objective of a balanced fit's second step: the rest of the law, round means that are given.

A margin's mean is its rate times the law's `mean_factor`. So the rates' coefficients are the
means', with the intercepts moved by the log of that factor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.differentiation import COMPLEX_STEP, complex_steps
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.objectives._layer import Layer, LayerPoint, Stack
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._projection import Projection
from pymc_polyaeppli.optimize._objective import Derivatives

MEAN_FACTOR_STEP = 1e-6  # Of the difference that gives its second derivative from two first ones.


def intercept_directions(likelihood: Likelihood) -> Floats:
    """Return, as a column for each margin, the change of theta that adds 1 to its log rate."""
    directions = np.zeros((len(likelihood.lower), likelihood.spec.k))
    for rate in likelihood.inputs.regressed:
        if rate.predictor.parameter == LAM:
            project = Projection(likelihood, rate)
            directions[rate.own, rate.column] = project.adding(1.0)
            if not np.allclose(project.matrix @ directions[rate.own, rate.column], 1):
                named = {table.NO_INTERCEPT: f"no free intercept in {rate.margin!r}"}
                table.require_compatible(named, table.BALANCE)
    return directions


class Balanced(Layer):
    """Its theta has the means' coefficients in place of the rates'.

    The entries that are `held` are those of `of_means`, whatever theta says.
    """

    def __init__(self, below: Stack, held: Flags, of_means: Floats, intercepts: Floats) -> None:
        super().__init__(below)
        self.held = held
        self.of_means = of_means
        self.intercepts = intercepts
        self.lower = np.where(held, of_means, below.lower)
        self.upper = np.where(held, of_means, below.upper)

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood), self.held, self.of_means, self.intercepts)

    def at(self, theta: Floats, start: Any = None) -> "BalancedPoint":
        of_rates = np.where(self.held, self.of_means, theta)
        of_rates += self.intercepts @ self._shifts(theta)[0]
        return BalancedPoint(self, theta, self.below.at(of_rates, start))

    def _shifts(self, thetas: Floats) -> Floats:
        """Return the log of each margin's rate over its mean, for each theta."""
        inputs = self.likelihood.inputs
        constants = inputs.constants(thetas)
        factor = self.likelihood.row_law.mean_factor(inputs.named(constants))
        return -np.log(np.broadcast_to(factor, (len(constants), self.likelihood.spec.k)))

    def shift_jacobian(self, theta: Floats, step: float = 0.0) -> Floats:
        """Return their derivatives by margin and entry of theta, each a `step` along that entry."""
        constants = self.likelihood.inputs.constant_positions
        moved = complex_steps(theta, constants) + step * np.eye(len(theta))[constants]
        jacobian = np.zeros(self.intercepts.shape)
        jacobian[constants] = self._shifts(moved).imag / COMPLEX_STEP
        return jacobian.T

    def jacobian(self, theta: Floats) -> Floats:
        """Return that of the likelihood's theta in its own."""
        return np.eye(len(theta)) + self.intercepts @ self.shift_jacobian(theta)


@dataclass(frozen=True, eq=False)
class BalancedPoint(LayerPoint):
    objective: Balanced

    @cached_property
    def _jacobian(self) -> Floats:
        return self.objective.jacobian(self.theta)

    def gradient_from(self, gradient: Floats) -> Floats:
        return gradient @ self._jacobian

    def hessian_from(self, below: Derivatives) -> Floats:
        balanced = self.objective
        here = balanced.shift_jacobian(self.theta)
        before = balanced.shift_jacobian(self.theta, -MEAN_FACTOR_STEP)
        second = (here - before) / MEAN_FACTOR_STEP
        of_shifts = np.diag(below.gradient @ balanced.intercepts @ second)
        return self._jacobian.T @ below.hessian @ self._jacobian + of_shifts
