"""The log-likelihood of a regression, with a log link on every rate."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.series import Floats, Ints
from pymc_polyaeppli.data._design import Covariates, Design
from pymc_polyaeppli.frequentist._likelihood import Likelihood
from pymc_polyaeppli.frequentist._newton import Objective, maximize

CHUNK = 2**14  # Rows whose derivatives are held at one time.
STEP = 1e-6  # The step of difference quotients, in the log of a rate.
LONGEST_STEP = 2.0  # In the root mean square of log rates. A leap could land where all is flat.
LOG_ZERO = -60.0  # Stands for the log of a rate that the fit has sent to zero.
MANY_ROWS = 50_000  # From here on the likelihood is regular enough for one start.

VANISHED = 1e-6
"""A rate counts as zero if all rows together expect fewer such clusters than this."""

RUNAWAY = 1e-3
"""Less information than this leaves log rates uncertain by a factor of e^30. Newton's method ends
there only on its way to infinity."""


def _whitening(matrix: Floats) -> Floats:
    """Return T such that the columns of `matrix @ T` are orthogonal, with mean square one."""
    return np.linalg.inv(np.linalg.qr(matrix, mode="r")) * np.sqrt(len(matrix))


class _Poisson(Objective):
    """A Poisson regression of one margin, which gives the start its means."""

    longest_step = LONGEST_STEP

    def __init__(self, x: Floats, offset: Floats, counts: Floats, weights: Floats) -> None:
        self.x, self.offset, self.counts, self.weights = x, offset, counts, weights
        self.lower, self.upper = np.full(x.shape[1], -np.inf), np.full(x.shape[1], np.inf)

    def value(self, theta: Floats) -> float:
        log_mean = np.minimum(self.x @ theta + self.offset, 300)
        return float(self.weights @ (self.counts * log_mean - np.exp(log_mean)))

    def derivatives(self, theta: Floats, spread: float = 1.0) -> tuple[Floats, Floats]:
        mean = np.exp(self.x @ theta + self.offset)
        weighted = self.x.T * self.weights
        return weighted @ (self.counts - mean), -(weighted * mean) @ self.x


class RegressionLikelihood(Likelihood):
    """Theta begins with the coefficients of whitened terms, so the covariates' units do not matter.

    `rows` picks the design's rows that the counts belong to.
    """

    longest_step = LONGEST_STEP

    def __init__(
        self,
        family: Family,
        design: Design,
        rho_margins: bool,
        counts: Ints,
        frequencies: Ints,
        rows: Ints,
    ) -> None:
        labels = [f"beta[{name}, {term}]" for name in design.names for term in design.own.labels]
        labels += [f"beta_shared[{term}]" for term in design.shared.labels]
        super().__init__(family, counts, frequencies, design.names, rho_margins, labels)
        self.design, self.design_rows = design, rows
        k, p = len(design.names), len(design.own.labels)
        own, shared = _whitening(design.own.matrix), _whitening(design.shared.matrix)
        full = design.covariates()
        self.white = Covariates(full.own @ own, full.shared @ shared, full.log_exposure)
        if not np.array_equal(rows, np.arange(len(full.own))):
            self.white = self.white.take(rows)
        self.transform[: len(labels), : len(labels)] = block_diag(*[own] * k, shared)
        self.lower[: len(labels)] = -np.inf
        # Each input of the kernel is a linear function of one slice of theta.
        edges = [*range(0, k * p + 1, p), *range(len(labels), len(self.labels) + 1)]
        self.slices = [slice(*pair) for pair in pairwise(edges)]
        if not self.has_shared:
            self.lower[self.slices[k]] = self.upper[self.slices[k]] = 0.0

    def with_counts(self, counts: Ints, frequencies: Ints, rows: Ints) -> Self:
        picked = self.design_rows[rows]
        return type(self)(self.family, self.design, self.rho_margins, counts, frequencies, picked)

    def blocks(self, values: Any) -> dict[str, Any]:
        shared = self.slices[len(self.names)]
        beta = values[: shared.start].reshape((len(self.names), -1))
        return {"beta": beta, "beta_shared": values[shared]}

    def rates_at(self, xp: Any, covariates: Covariates, values: Any) -> tuple[Any, Any]:
        logs = covariates.log_rates(*self.blocks(values).values())
        lam, lam_shared = (xp.exp(xp.minimum(log, 700.0)) for log in logs)
        return lam, lam_shared * float(self.has_shared)

    def rates(self, xp: Any, values: Any) -> tuple[Any, Any]:
        return self.rates_at(xp, self.design.covariates().take(self.design_rows), values)

    def _chunks(self, theta: Floats) -> Iterator[tuple[slice, list[Floats], Floats]]:
        """Yield some rows, the matrix behind each input of the kernel there, and their rates."""
        for start in range(0, len(self.counts), CHUNK):
            rows = slice(start, start + CHUNK)
            x = self.white.take(rows)
            constants = [np.ones((len(x.own), 1))] * (len(theta) - self.rho.start)
            matrices = [*[x.own] * len(self.names), x.shared, *constants]
            yield rows, matrices, np.column_stack(self.rates_at(np, x, theta))

    def _scores(self, rows: slice, rates: Floats, rest: Floats) -> tuple[Floats, Floats]:
        """Return logp, and the scores in the log rates and in the end of theta."""
        logp, scores = self.run_kernel(self.counts[rows], rates[:, :-1], rates[:, -1], rest)
        scores[:, : rates.shape[1]] *= rates
        return logp, scores

    def value(self, theta: Floats) -> float:
        rest = theta[self.rho.start :]
        return sum(
            float(self.frequencies[rows] @ self._scores(rows, rates, rest)[0])
            for rows, _, rates in self._chunks(theta)
        )

    def derivatives(self, theta: Floats, spread: float = 1.0) -> tuple[Floats, Floats]:
        # Differencing each row's scores takes a pass for each input of the kernel, not for each
        # coefficient. The chain rule does the rest exactly.
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        rest, n_rates = theta[self.rho.start :], len(self.names) + 1
        for rows, matrices, rates in self._chunks(theta):
            weights, scores = self.frequencies[rows], self._scores(rows, rates, rest)[1]
            steps = np.append(np.ones(n_rates), np.maximum(rest, 1 / (1 + rates.mean())))
            steps[n_rates:][: self.n_rho] = 1 - theta[self.rho]
            for a, shift in enumerate(np.diag(spread * STEP * steps)):
                moved = rates * np.exp(shift[:n_rates]), rest + shift[n_rates:]
                slopes = (self._scores(rows, *moved)[1] - scores).T * (weights / shift[a])
                gradient[self.slices[a]] += weights * scores[:, a] @ matrices[a]
                # Small rates move the score of a large one by less than rounding error. The
                # shared rate, which is the likeliest to vanish, therefore comes last.
                for b in range(a, len(shift)):
                    block = matrices[a].T @ (matrices[b] * slopes[b][:, None])
                    hessian[self.slices[a], self.slices[b]] += block
        return gradient, np.triu(hessian) + np.triu(hessian, 1).T

    def score_products(self, theta: Floats, clusters: Ints | None) -> Floats:
        """Return the sum of the scores' outer products, over observations or over clusters."""
        total = np.zeros((len(theta) if clusters is None else clusters.max() + 1, len(theta)))
        for rows, matrices, rates in self._chunks(theta):
            by_input = self._scores(rows, rates, theta[self.rho.start :])[1]
            scores = np.hstack([x * s[:, None] for x, s in zip(matrices, by_input.T, strict=True)])
            weighted = scores * self.frequencies[rows, None]
            if clusters is None:
                total += scores.T @ weighted
            else:
                np.add.at(total, clusters[rows], weighted)
        return total if clusters is None else total.T @ total

    def _project(self, x: Floats, log_rates: Floats) -> Floats:
        return np.linalg.lstsq(x.T @ x, x.T @ log_rates)[0]

    def _poisson_means(self) -> Floats:
        x, offset = self.white.own, self.white.log_exposure
        means = np.empty(self.counts.shape)
        for i, column in enumerate(self.counts.T):
            counts, weights = np.maximum(column, 0), self.frequencies * (column != MISSING)
            level = np.log(max(weights @ counts, 1e-3) / max(weights @ np.exp(offset), 1e-300))
            start = self._project(x, np.full(len(x), level))
            means[:, i] = np.exp(
                x @ maximize(_Poisson(x, offset, counts, weights), start).theta + offset
            )
        return np.maximum(means, 1e-30)

    def starts(self) -> Iterator[Floats]:
        means, x = self._poisson_means(), self.white
        residuals = np.where(self.counts == MISSING, 0, self.counts - means)
        cov = residuals.T * self.frequencies @ residuals / self.frequencies.sum()
        mean = np.average(means, axis=0, weights=self.frequencies) * (self.counts > 0).any(axis=0)
        covariance = (cov.sum() - cov.trace()) / max(cov.size - len(cov), 1)
        for share, rest in self.guesses(mean, cov.diagonal(), covariance):
            rates = self.split_means(means, max(share, 0.02), rest)
            logs = np.log(rates) - x.log_exposure[:, None]
            own, shared = self._project(x.own, logs[:, :-1]), self._project(x.shared, logs[:, -1])
            yield np.concatenate([own.T.ravel(), shared, rest])
            if len(means) > MANY_ROWS:
                return

    def vanished(self, theta: Floats) -> np.ndarray:
        """Return which of the k + 1 rates are zero in every row."""
        expected = sum(self.frequencies[rows] @ rates for rows, _, rates in self._chunks(theta))
        return np.asarray(expected) < VANISHED

    def settle(self, theta: Floats) -> Floats:
        # The slopes of a rate that vanished are arbitrary, and could revive it on new rows.
        settled = theta.copy()
        for i in np.flatnonzero(self.vanished(theta)):
            x = self.white.own if i < len(self.names) else self.white.shared
            level = np.full(len(x), LOG_ZERO - self.white.log_exposure.max())
            if np.allclose(x @ (flat := self._project(x, level)), level):
                settled[self.slices[i]] = flat
        return np.clip(settled, self.lower, self.upper)

    def runaway_directions(self, information: Floats) -> Floats:
        found = []
        for part in self.slices[: len(self.names) + 1]:
            curvatures, axes = np.linalg.eigh(information[part, part])
            found.append(axes[:, np.abs(curvatures) < RUNAWAY])
        directions = block_diag(*found)
        return np.pad(directions, [(0, len(information) - len(directions)), (0, 0)])
