"""Fitted means with their derivatives, for the delta method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense, scale_rows
from pymc_polyaeppli.frequentist._results import Results
from pymc_polyaeppli.specification._covariates import Covariates
from pymc_polyaeppli.specification._layout import ABSENT

STEP = 1e-5  # Of central differences: about the cube root of the rounding error.
CHUNK = 2**12  # Rows whose Jacobians are held at one time.


@dataclass(frozen=True)
class Means:
    """Each row's mean of the true counts, for the population."""

    results: Results
    x: Covariates

    def _mean(self, working: Floats | None = None, **shifts: float) -> Floats:
        parameters = self.results.parameters(self.x, working)
        for name, shift in shifts.items():  # Move a parameter's linear predictor.
            value, odds = parameters[name], np.exp(shift)
            moved = value * odds / (1 + value * (odds - 1) if name == "psi" else 1)
            parameters = parameters.replace(**{name: moved})
        return self.results.spec.population_law(self.x.at_risk is not None).mean(parameters)

    @property
    def values(self) -> Floats:
        return self._mean()

    def _slopes(self) -> Iterator[tuple[Any, Any, Floats]]:
        """Yield positions by margin, the terms that they multiply, and each mean's derivative."""
        results, k = self.results, self.results.spec.k
        matrices = {"beta": self.x.own, "beta_shared": self.x.shared, "beta_psi": self.x.psi}
        for name, variable in results.layout.variables.items():
            if variable.is_coefficient:
                high, low = (
                    self._mean(None, **{variable.parameter.name: s * STEP}) for s in (1, -1)
                )
                positions = np.broadcast_to(variable.positions, (k, variable.positions.shape[-1]))
                yield positions, matrices[name], (high - low) / (2 * STEP)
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

    def std_errors(self) -> Floats:
        """Return the standard error of each row's mean."""
        cov, parts = np.pad(self.results.working_cov, (0, 1)), []
        for start in range(0, len(self.x), CHUNK):
            some = Means(self.results, self.x.take(slice(start, start + CHUNK)))
            slopes, variances = list(some._slopes()), []
            for i in range(self.results.spec.k):
                at = np.concatenate([positions[i] for positions, _, _ in slopes])
                jacobian = np.hstack([dense(scale_rows(x, by[:, i])) for _, x, by in slopes])
                variances.append(((jacobian @ cov[np.ix_(at, at)]) * jacobian).sum(axis=1))
            parts.append(np.column_stack(variances))
        return np.sqrt(np.maximum(np.vstack(parts), 0))


def delta_errors(jacobian: Floats, results: Results) -> Floats:
    return np.sqrt(np.maximum(((jacobian @ results.working_cov) * jacobian).sum(axis=-1), 0))
