"""The objective when margins are pooled: the likelihood, times a normal density across margins.

Its vector z is theta with each pooled value standardised, so that the log density is quadratic.
The values are integrated out by Laplace's method, which gives the sds and the log-likelihood.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli._core.threads import threads_to_factorise
from pymc_polyaeppli.fitting._adjustment import Adjustment
from pymc_polyaeppli.fitting.likelihood._layer import Layer, Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.model._across_margins import OF_RATES, Pool, VariancePrior, pools
from pymc_polyaeppli.optimize._newton import positive_inverse

LONGEST_STEP = 1.5  # Of any one standardised value.
FARTHEST = 30.0  # From zero, of the log of a constant. A start at a boundary is moved in to here.
SD_STEP = 2.0  # The most that one update multiplies or divides a sd by.
TRUSTED = 0.5  # How far a quadratic model of the likelihood may move a standardised value.
SD_ROUNDS = 2  # Updates of the sds from one Hessian of the likelihood.


@dataclass(frozen=True)
class Normal:
    """Some entries of z, by column and margin, with one sd and a mean for each column."""

    label: str
    positions: Ints
    prior: VariancePrior
    centre: Floats
    centre_sd: float
    """The prior of the means. With 0, they are held at the centre."""
    of_rates: bool
    sd: float = 1.0

    @property
    def learnt_share(self) -> float:
        """How far a mean moves from its centre to the margins' average."""
        variance = self.positions.shape[1] * self.centre_sd**2
        return variance / (variance + self.sd**2)

    def deviations(self, z: Floats) -> Floats:
        gaps = z[self.positions] - self.centre[:, None]
        return gaps - self.learnt_share * gaps.mean(axis=1, keepdims=True)

    def penalty(self, z: Floats) -> float:
        """Return minus the log density, but for a constant, with the means integrated out."""
        gaps = z[self.positions] - self.centre[:, None]
        return 0.5 * float((gaps * self.deviations(z)).sum()) / self.sd**2

    def add_precision(self, matrix: Floats, of_means: bool = True) -> None:
        k = self.positions.shape[1]
        for at in self.positions:
            matrix[np.ix_(at, at)] += (np.eye(k) - of_means * self.learnt_share / k) / self.sd**2

    def next_sd(self, z: Floats, cov: Floats) -> float:
        """Take a step of Fellner and Schall's: the sum of squares, over its degrees of freedom."""
        k, share, df = self.positions.shape[1], self.learnt_share, 0.0
        for at in self.positions:
            block = cov[np.ix_(at, at)]
            variance = block.trace() - share * (2 - share) * block.sum() / k
            df += k - share - variance / self.sd**2
        squares = (self.deviations(z) ** 2).sum() + self.prior.df * self.prior.scale**2
        return float(np.sqrt(squares / (max(df, 0.0) + self.prior.df)))


def _normals(pool: Pool) -> list[Normal]:
    at, stem = pool.variable.positions.reshape(-1, len(pool.basis)).T, pool.variable.stem
    return [
        Normal(
            f"{stem}[{term}]" if pool.variable.is_coefficient else stem,
            at[columns],
            pool.variance_prior(term),
            pool.centre[columns],
            pool.centre_sd[columns[0]],
            pool.predictor.parameter == LAM,
        )
        for term, columns in pool.terms.items()
    ]


class Shrinkage(Layer):
    def __init__(self, below: Stack, normals: list[Normal] | None = None) -> None:
        super().__init__(below)
        likelihood = below.likelihood
        layout, sample = likelihood.layout, likelihood.sample
        every = pools(layout, sample.counts, sample.row_weights, sample.covariates)
        found = [x for x in every if (below.lower < below.upper)[x.variable.present].any()]
        self.constants = [x for x in found if not x.variable.is_coefficient]
        self._basis = self._linear_part([x for x in found if x.variable.is_coefficient])
        places = layout.mixing_places.get("loadings", np.empty((0, 0), int))
        self.loadings = places[:, : layout.spec.k + layout.spec.shares_clusters]
        self.normals = normals or [
            *(normal for pool in found for normal in _normals(pool)),
            *(
                Normal(f"loading[{number}]", at[None], OF_RATES, np.zeros(1), 0.0, True)
                for number, at in enumerate(self.loadings, 1)
            ),
        ]
        self.lower, self.upper = below.lower.copy(), below.upper.copy()
        for at in (x.variable.present for x in self.constants):
            self.lower[at], self.upper[at] = -np.inf, np.inf
        self.has_prior = np.zeros(len(self.lower), dtype=bool)
        for normal in self.normals:
            self.has_prior[normal.positions] = True
        self.adjustment = Adjustment(*np.zeros((3, len(self.lower))))
        self._latest: tuple[bytes, Floats, Floats] | None = None

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood), self.normals)

    def release(self) -> None:
        super().release()
        self._latest = None

    # Between z and theta.

    def _linear_part(self, regressed: list[Pool]) -> sparse.csr_array:
        inputs, basis = self.likelihood.inputs, sparse.eye_array(len(self.likelihood.lower)).tolil()
        bases = {pool.predictor.name: pool.basis for pool in regressed}
        for x in (x for x in inputs.regressed if x.predictor.name in bases):
            whitening = dense(inputs.sources[x.source][2])
            basis[x.part, x.part] = np.linalg.solve(whitening, bases[x.predictor.name])
        return sparse.csr_array(basis)

    def to_theta(self, z: Floats) -> Floats:
        theta = self._basis @ z
        for x in self.constants:
            at = x.variable.present
            theta[at] = x.variable.link.apply(x.predictor.inverse_link(z[at]))
        return theta

    def to_z(self, theta: Floats) -> Floats:
        z = sparse.linalg.spsolve(self._basis, theta)
        for x in self.constants:
            at = x.variable.present
            linear = x.predictor.link.apply(x.variable.link.invert(theta[at]))
            z[at] = np.clip(linear, -FARTHEST, FARTHEST)
        return z

    def _chain(self, z: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return the Jacobian of theta, and each entry's second derivative over its first."""
        theta, slopes, ratios = self.to_theta(z), np.ones(len(z)), np.zeros(len(z))
        for x in self.constants:
            at, link = x.variable.present, x.predictor.link
            value = link.invert(z[at])
            slopes[at] = link.slope(value) / x.variable.link.slope(value)
            ratios[at] = (
                1 - 2 * value if x.predictor.parameter.upper == 1 else slopes[at] / theta[at]
            )
        return self._basis @ sparse.diags_array(slopes), ratios

    def _in_z(self, z: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        jacobian, ratios = self._chain(z)
        gradient, hessian = jacobian.T @ gradient, jacobian.T @ (jacobian.T @ hessian).T
        hessian[np.diag_indices(len(z))] += ratios * gradient
        return gradient, hessian

    def _of_likelihood(self, z: Floats) -> tuple[Floats, Floats]:
        if self._latest is None or self._latest[0] != z.tobytes():
            found = self._in_z(z, *self.below.derivatives(self.to_theta(z)))
            self._latest = z.tobytes(), *found
        return self._latest[1:]

    def _adjusted(self, z: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        jacobian, ratios = self._chain(z)
        slopes = jacobian.T @ self.adjustment.gradient(self.to_theta(z))
        curvature = jacobian.power(2).T @ self.adjustment.curvature + ratios * slopes
        return gradient + slopes, hessian + np.diag(curvature)

    # The objective.

    def step_length(self, step: Floats) -> float:
        pooled = np.abs(step[self.has_prior]).max() / LONGEST_STEP
        return max(pooled, self.below.step_length(np.where(self.has_prior, 0.0, step)))

    def value(self, theta: Floats) -> float:
        penalty = sum(normal.penalty(theta) for normal in self.normals)
        point = self.to_theta(theta)
        return self.below.value(point) + self.adjustment.value(point) - penalty

    def _information(self, z: Floats, hessian: Floats, of_means: bool = True) -> Floats:
        """Return the normal laws' precision, less a Hessian of the likelihood.

        A rotation of two factors leaves the likelihood as it is, and `rotated` picks the best. So
        that direction is set apart, with the precision that it would have with no data.
        """
        information, precision = -hessian, np.zeros(len(z))
        for normal in self.normals:
            normal.add_precision(information, of_means)
            precision[normal.positions] = normal.sd**-2
        for first, second in combinations(self.loadings, 2):
            if z[first].any() and z[second].any():
                at, axis = np.append(first, second), np.append(z[second], -z[first])
                axis /= np.linalg.norm(axis)
                information[at] -= np.outer(axis, axis @ information[at])
                information[:, at] -= np.outer(information[:, at] @ axis, axis)
                information[np.ix_(at, at)] += np.outer(axis, axis) * (precision[at] @ axis**2)
        return information

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        gradient, hessian = self._adjusted(theta, *self._of_likelihood(theta))
        for normal in self.normals:
            gradient[normal.positions] -= normal.deviations(theta) / normal.sd**2
        # This ridge vanishes at the mode. Far from it, no one margin can hold up the others' steps.
        ridge = np.abs(gradient) * self.has_prior / LONGEST_STEP
        return gradient, -self._information(theta, hessian - np.diag(ridge))

    # The sds, and what is known at the end.

    def rotated(self, z: Floats) -> Floats:
        """Return the same law with orthogonal factors, the strongest first. Of all rotations, the
        normal laws prefer that one. Each factor's loadings add up to more than zero."""
        z = z.copy()
        if self.loadings.size:
            _, sizes, axes = np.linalg.svd(z[self.loadings], full_matrices=False)
            z[self.loadings] = axes * np.where(axes.sum(axis=1) < 0, -sizes, sizes)[:, None]
        return self.clip(z)

    @property
    def sds(self) -> Floats:
        return np.array([normal.sd for normal in self.normals])

    @sds.setter
    def sds(self, sds: Floats) -> None:
        pairs = zip(self.normals, sds.tolist(), strict=True)
        self.normals = [replace(normal, sd=sd) for normal, sd in pairs]

    def better_sds(self, z: Floats, adjusts: bool) -> Floats:
        """Return the sds after a few updates on a quadratic model of the likelihood. If it
        `adjusts`, renew the adjustment too."""
        before, inside = self.sds, (self.lower < z) & (z < self.upper)
        free, cov = np.ix_(inside, inside), np.zeros((len(z), len(z)))
        for _ in range(SD_ROUNDS):
            gradient, hessian = self.derivatives(z)
            if not np.isfinite(hessian).all() or not np.isfinite(gradient).all():
                break
            with threads_to_factorise(len(z)):
                cov[free] = positive_inverse(-hessian[free])[0]
            step = cov @ gradient
            mode = z + step / max(np.abs(step[self.has_prior]).max() / TRUSTED, 1.0)
            sds = [normal.next_sd(mode, cov) for normal in self.normals]
            self.sds = np.clip(sds, before / SD_STEP, before * SD_STEP)
        found, self.sds = self.sds, before
        if adjusts:
            self.adjustment = Adjustment.at(self.likelihood, self.to_theta(z), self._rates_df(cov))
        return found

    def _rates_df(self, cov: Floats) -> Floats:
        """Return each margin's effective number of coefficients and loadings."""
        k = self.likelihood.spec.k
        shares = (1 - cov.diagonal()[x.positions] / x.sd**2 for x in self.normals if x.of_rates)
        return np.maximum(sum((x.sum(axis=0)[:k] for x in shares), np.zeros(k)), 0)

    def marginal_loglik(self, z: Floats) -> float:
        """Return the log-likelihood of the means, the sds and all that is not pooled."""
        information = self._information(z, self._of_likelihood(z)[1], of_means=False)
        total = self.below.value(self.to_theta(z))
        for x in self.normals:
            total -= 0.5 * ((x.deviations(z) / x.sd) ** 2).sum()
            total -= x.positions.size * np.log(x.sd)
        return total - 0.5 * positive_inverse(information[self.has_prior][:, self.has_prior])[1]

    def information_in_theta(self, z: Floats) -> Floats:
        theta, (jacobian, _) = self.to_theta(z), self._chain(z)
        gradient, hessian = self._of_likelihood(z)
        if self.likelihood.spec.random_terms:  # Their Newton steps take a rough Hessian.
            back = sparse.linalg.spsolve(jacobian.T, gradient)
            hessian = self._in_z(z, back, -self.below.information(theta))[1]
        hessian = self._adjusted(z, gradient, hessian)[1]
        inverse = sparse.csr_array(sparse.linalg.inv(jacobian.tocsc()))
        return inverse.T @ (inverse.T @ self._information(z, hessian)).T

    @property
    def n_params(self) -> int:
        """The means and the sds count in place of the pooled values."""
        means = sum(len(x.positions) for x in self.normals if x.centre_sd)
        return int(self.likelihood.n_params - self.has_prior.sum() + means + len(self.normals))
