"""Cox and Reid's adjustment, without which a joint mode has too little dispersion.

It is minus half the log determinant of the information in the rates' coefficients. Each of their
degrees of freedom has an information that is inverse to the counts' variance over their mean. The
counts stand in for their means, which hold any unseen factors too.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood

STEP = 1e-6  # Of the differences that give its curvature.


def _slopes(likelihood: Likelihood, theta: Floats, df: Floats) -> Floats:
    """Return its gradient in theta, given each margin's degrees of freedom."""
    inputs = likelihood.inputs
    x = likelihood.sample.covariates
    shape = likelihood.row_law.family.shape  # A panel's multiplier is no part of a row's law.
    values = inputs.at(theta, likelihood.matrices, None if x is None else x.log_exposure)
    counts, rho = np.maximum(likelihood.sample.counts, 0), values["rho"]
    index = (1 + rho) / (1 - rho)
    if shape is not None:
        index = index + counts * values[shape.name].reshape(len(values[shape.name]), -1)
    information = likelihood.row_weights[:, None] * counts / index
    leverages = df * information / np.maximum(information.sum(axis=0), 1e-300)
    by_index = leverages / (2 * index)
    scores = {name: np.zeros(value.shape) for name, value in values.items()}
    scores["rho"] = by_index * 2 / (1 - rho) ** 2
    if shape is not None:
        scores[shape.name] = by_index * counts if shape.axes else (by_index * counts).sum(axis=1)
    stacked, columns = inputs.stack(scores, len(counts)), inputs.stack(values, len(counts))
    slopes = np.zeros(len(theta))
    slopes[inputs.constant_positions] = stacked[inputs.constant_columns].sum(axis=1)
    for each in inputs.regressed:
        by_linear = stacked[each.column] * each.slope(columns[each.column])
        slopes[each.part] = by_linear @ likelihood.matrices[each.source]
    return slopes


class Adjustment(NamedTuple):
    """Its quadratic expansion about a point, with the curvature along each axis only."""

    centre: Floats
    slopes: Floats
    curvature: Floats

    @classmethod
    def at(cls, likelihood: Likelihood, theta: Floats, df: Floats) -> Self:
        slopes, curvature = _slopes(likelihood, theta, df), np.zeros(len(theta))
        for x in likelihood.layout.variables.values():
            if slopes[x.present].any() and not x.is_coefficient:  # Margins do not interact.
                moved = theta.copy()
                moved[x.present] += STEP
                curvature[x.present] = (_slopes(likelihood, moved, df) - slopes)[x.present] / STEP
        return cls(theta, slopes, np.minimum(curvature, 0))  # It must not grow without bound.

    def gradient(self, theta: Floats) -> Floats:
        return self.slopes + self.curvature * (theta - self.centre)

    def value(self, theta: Floats) -> float:
        return float((self.slopes + self.gradient(theta)) @ (theta - self.centre)) / 2
