"""Cox and Reid's (1987) adjustment, without which a joint mode has too little dispersion.

It is minus half the log determinant of the information in the rates' coefficients. Each of their
degrees of freedom has an information that is inverse to the counts' variance over their mean. The
counts take the place of their means, which hold any latent factors too.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.objectives._likelihood import Likelihood

ADJUSTMENT_STEP = 1e-6  # Of the differences that give its curvature.


def _gradient(likelihood: Likelihood, theta: Floats, df: Floats) -> Floats:
    """Return its gradient in theta, given each margin's degrees of freedom."""
    inputs = likelihood.inputs
    shape = likelihood.row_law.family.shape  # A panel's frailty is no part of a row's law.
    values = likelihood.row_inputs(theta)
    counts = np.maximum(likelihood.sample.counts, 0)
    rho = values["rho"]

    variance_over_mean = likelihood.variance_over_mean(values, counts)
    information = likelihood.row_weights[:, None] * counts / variance_over_mean
    leverages = df * information / np.maximum(information.sum(axis=0), 1e-300)
    by_ratio = leverages / (2 * variance_over_mean)

    scores = {name: np.zeros(value.shape) for name, value in values.items()}
    scores["rho"] = by_ratio * 2 / (1 - rho) ** 2
    if shape is not None:
        scores[shape.name] = by_ratio * counts if shape.axes else (by_ratio * counts).sum(axis=1)
    by_column = inputs.stack(scores, len(counts))
    columns = inputs.stack(values, len(counts))

    gradient = np.zeros(len(theta))
    gradient[inputs.constant_positions] = by_column[inputs.constant_columns].sum(axis=1)
    for each in inputs.regressed:
        by_linear = by_column[each.column] * each.derivative(columns[each.column])
        gradient[each.part] += by_linear @ likelihood.matrices[each.source]
    return gradient


class Adjustment(NamedTuple):
    """Its quadratic expansion about a point, with the curvature along each axis only."""

    centre: Floats
    gradient_at_centre: Floats
    curvature: Floats

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(*np.zeros((3, size)))

    @classmethod
    def at(cls, likelihood: Likelihood, theta: Floats, df: Floats) -> Self:
        gradient = _gradient(likelihood, theta, df)
        curvature = np.zeros(len(theta))
        for variable in likelihood.layout.variables.values():
            at = variable.present
            if gradient[at].any() and not variable.is_coefficient:
                moved = theta.copy()
                moved[at] += ADJUSTMENT_STEP  # Margins do not interact, so all move at once.
                curvature[at] = (_gradient(likelihood, moved, df) - gradient)[at] / ADJUSTMENT_STEP
        return cls(theta, gradient, np.minimum(curvature, 0))  # It must not grow without bound.

    def gradient(self, theta: Floats) -> Floats:
        return self.gradient_at_centre + self.curvature * (theta - self.centre)

    def value(self, theta: Floats) -> float:
        return float((self.gradient_at_centre + self.gradient(theta)) @ (theta - self.centre)) / 2
