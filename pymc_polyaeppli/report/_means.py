"""Fitted means with their derivatives, for the delta method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense, scale_rows
from pymc_polyaeppli.fitting._results import Results, is_unmeasured
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._fixed import Fixed

STEP = 1e-5  # Of central differences: about the cube root of the rounding error.
DRIFT = 1e-2  # A log mean that runs away has a slope of order 1 that way, and any other of about 0.
CHUNK = 2**12  # Rows whose Jacobians are held at one time.


def mean_terms(spec: Specification) -> list[Fixed]:
    """Return the fixed terms that act on the means. Those of a gamma shape do not."""
    return [term for term in spec.fixed_terms if term.parameter != spec.family.shape]


@dataclass(frozen=True)
class Means:
    """Each row's mean of the true counts, for the population."""

    results: Results
    x: Covariates

    def _mean(self, working: Floats | None = None, **shifts: float) -> Floats:
        parameters = self.results.parameters(self.x, working)
        for name, shift in shifts.items():  # Move a parameter's linear predictor.
            link = self.results.spec.predictors[name].link
            moved = link.invert(link.apply(parameters[name]) + shift)
            parameters = parameters.replace(**{name: moved})
        return self.results.spec.population_law(self.x).mean(parameters)

    @property
    def values(self) -> Floats:
        return self._mean()

    def _slopes(self) -> Iterator[tuple[Any, Any, Floats]]:
        """Yield positions by margin, the terms that they multiply, and each mean's derivative."""
        results, k = self.results, self.results.spec.k
        for name, variable in results.layout.variables.items():
            if variable.is_coefficient:
                high, low = (
                    self._mean(None, **{variable.parameter.name: s * STEP}) for s in (1, -1)
                )
                positions = np.broadcast_to(variable.positions, (k, variable.positions.shape[-1]))
                yield positions, self.x.matrices[name], (high - low) / (2 * STEP)
                continue
            for at in variable.present[results.working_cov.diagonal()[variable.present] != 0]:
                if variable.parameter.off != np.inf:  # A gamma shape leaves the mean alone.
                    size = STEP * (1 - results.working[at] if variable.stem == "rho" else 1)
                    step = size * (np.arange(len(results.working)) == at)
                    high, low = (self._mean(results.working + s * step) for s in (1, -1))
                    yield np.full((k, 1), at), np.ones((len(self.x), 1)), (high - low) / (2 * size)

    def total(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return a weighted sum of the rows' means, and its Jacobian in the working values."""
        jacobian = np.zeros((self.results.spec.k, len(self.results.working) + 1))
        for positions, matrix, slopes in self._slopes():
            np.put_along_axis(
                jacobian, positions % jacobian.shape[1], (slopes.T * weights) @ matrix, 1
            )
        return weights @ self.values, jacobian[:, :ABSENT]

    def log_errors(self) -> Floats:
        """Return the standard error of the log of each row's mean."""
        parts = []
        for start in range(0, len(self.x), CHUNK):
            some = Means(self.results, self.x.take(slice(start, start + CHUNK)))
            slopes, means, errors = list(some._slopes()), some.values, []
            for i in range(self.results.spec.k):
                at = np.concatenate([positions[i] for positions, _, _ in slopes])
                jacobian = np.hstack([dense(scale_rows(x, by[:, i])) for _, x, by in slopes])
                of_log = relative(jacobian[:, at != ABSENT], means[:, i, None])
                errors.append(log_errors(of_log, self.results, at[at != ABSENT]))
            parts.append(np.column_stack(errors))
        return np.vstack(parts)


def relative(change: Floats, mean: Floats) -> Floats:
    """Return the change in a mean's log. A margin that is not at risk has neither."""
    return change / np.where(mean > 0, mean, 1)


def delta_errors(jacobian: Floats, results: Results, at: Any = slice(None)) -> Floats:
    """Return standard errors from a Jacobian in the working values, or in those `at` positions."""
    cov = results.working_cov[at][:, at]
    variance = np.maximum(((jacobian @ cov) * jacobian).sum(axis=-1), 0)
    missed = jacobian @ results.unmeasured[at]
    return np.where(is_unmeasured(missed, variance), np.nan, np.sqrt(variance))


def log_errors(jacobian: Floats, results: Results, at: Any = slice(None)) -> Floats:
    """The same for the log of a mean. It is NaN if that runs away with a coefficient."""
    runs_away = (np.abs(jacobian @ results.runaway[at]) > DRIFT).any(axis=-1)
    return np.where(runs_away, np.nan, delta_errors(jacobian, results, at))


def log_interval(mean: Floats, errors: Floats, quantile: float) -> tuple[Floats, Floats]:
    """Return the ends of an interval that is symmetric in the log of the mean."""
    factor = np.exp(np.minimum(quantile * errors, 700))
    return mean / factor, mean * factor
