"""Starts for a mixing law, grown from the maximum of the model with one class or factor fewer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.fitting._likelihood import Likelihood
from pymc_polyaeppli.fitting._starts import carried_over
from pymc_polyaeppli.model._covariates import has_risk_flags
from pymc_polyaeppli.model._layout import Layout

RANDOM_STARTS = 6  # For classes. Their seed is fixed, so a fit gives the same answer each time.
MOST_PARENTS = 4  # A new class splits off one of so many of the largest.
LEAST_LOG = -3.0  # A start's log weights and multipliers stay above this, so that they can move.


def smaller_model(likelihood: Likelihood) -> Likelihood:
    spec = likelihood.spec
    classes, factors = spec.classes - 1 if spec.classes > 2 else 0, max(spec.factors - 1, 0)
    panel = spec.panel if classes or factors else None
    smaller = replace(spec, classes=classes, factors=factors, panel=panel, fixed={})
    own = set() if likelihood.latent is None else set(likelihood.latent.positions.tolist())
    labels = set(Layout(smaller).labels) - {likelihood.layout.labels[at] for at in own}
    fixed = {label: value for label, value in spec.fixed.items() if label in labels}
    sample = likelihood.sample
    sample = sample if panel or not spec.panel else replace(sample, unit_labels=None)
    return Likelihood(replace(smaller, fixed=fixed), sample)


def _dependence(likelihood: Likelihood, smaller: Likelihood, theta: Floats) -> Floats:
    """Return the covariance of the margins' log multipliers that the data's moments suggest."""
    sample, spec = likelihood.sample, smaller.spec
    values = smaller.layout.unpack(smaller.layout.from_working(smaller.inputs.transform @ theta))
    at_risk = has_risk_flags(sample.covariates)
    means = spec.population_law(at_risk).mean(spec.parameters(values, sample.covariates))
    recorded = sample.counts != MISSING
    means, counts = np.where(recorded, means, 0.0), np.where(recorded, sample.counts, 0.0)
    unit = sample.units.rows_of(np.arange(len(sample.units)))[1]
    by_unit = summing_matrix(unit, len(sample.units), np.ones(len(unit)))
    means, counts, weights = by_unit @ means, by_unit @ counts, sample.by_unit(sample.row_weights)
    residuals = counts - means
    excess = residuals.T * weights @ residuals - np.diag(weights @ means)
    return np.log1p(np.clip(excess / np.maximum(means.T * weights @ means, 1e-300), -0.8, 50))


def _directions(cov: Floats) -> list[Floats]:
    """Return loadings along the principal axes, the strongest first."""
    variances, axes = np.linalg.eigh(cov)
    return list((axes * np.sqrt(np.maximum(variances, 0.01))).T[::-1])


class Growth:
    def __init__(self, likelihood: Likelihood, smaller: Likelihood, theta: Floats) -> None:
        assert likelihood.latent is not None
        self.likelihood, self.latent = likelihood, likelihood.latent
        self.base = carried_over(smaller, theta, likelihood, np.zeros(len(likelihood.lower)))
        self.theirs = {} if smaller.latent is None else smaller.latent.working(theta[None])
        self.cov = _dependence(likelihood, smaller, theta)

    def _point(self, rho: float, spread: float, **working: Floats) -> Floats:
        """Return the smaller model's point, with its rho and 1 / alpha scaled by these."""
        likelihood, theta = self.likelihood, self.base.copy()
        for x in likelihood.layout.variables.values():
            if x.stem in ("rho", "alpha"):
                theta[x.present] *= rho if x.stem == "rho" else spread
        theta = self.latent.put(theta, {name: value[None] for name, value in working.items()})
        clipped = np.clip(theta, likelihood.lower, likelihood.upper)
        standard = self.latent.standard(clipped)
        return np.clip(
            standard if np.isfinite(standard).all() else clipped, likelihood.lower, likelihood.upper
        )

    def _classes(self) -> tuple[Floats, Floats]:
        if not self.theirs:
            return np.zeros(1), np.zeros((1, len(self.cov) + 1))
        return self.theirs["weights"][0], self.theirs["multipliers"][0]

    def _loadings(self) -> Floats:
        return self.theirs["loadings"][0] if self.theirs else np.empty((0, len(self.cov) + 1))

    def nested(self) -> Floats:
        """Return the smaller model itself, as a point of this one."""
        if self.likelihood.spec.classes:
            weights, logs = self._classes()
            return self._point(
                1, 1, weights=np.append(weights, -1e3), multipliers=np.vstack([logs, 0 * logs[0]])
            )
        if self.likelihood.spec.factors:
            return self._point(1, 1, loadings=np.pad(self._loadings(), [(0, 1), (0, 0)]))
        return self._point(1, 1, alpha=np.zeros(()))

    def starts(self) -> Iterator[Floats]:
        spec = self.likelihood.spec
        if spec.classes:
            return self._class_starts()
        if spec.factors:
            return self._factor_starts()
        sd = np.sqrt(max(np.expm1(self.cov.mean()), 0.01))
        return (
            self._point(rho, 1, alpha=np.array(size * sd)) for rho, size in ((0.5, 1), (1, 0.3))
        )

    def _class_starts(self) -> Iterator[Floats]:
        weights, logs = (np.maximum(x, LEAST_LOG) for x in self._classes())
        k = len(self.cov)
        contrasts = [x / np.abs(x).max() for x in _directions(self.cov)[1:3]]
        directions = [np.ones(k + 1), *(np.append(x, 0.0) for x in contrasts)]
        for parent in sorted(np.argsort(-weights, kind="stable")[:MOST_PARENTS]):
            for number, direction in enumerate(directions):
                # The new class takes a small part of the parent's, on either side, or half of it.
                splits = [(0.15, 1.3), (0.3, -2.0)] if number == 0 else [(0.5, 1.5), (0.1, -2.0)]
                for share, distance in splits:
                    shares = np.append(weights, weights[parent] + np.log(share))
                    shares[parent] += np.log1p(-share)
                    moved = np.vstack([logs, logs[parent] + (1 - share) * distance * direction])
                    moved[parent] -= share * distance * direction
                    yield self._point(0.8, 0.5, weights=shares, multipliers=moved)
        rng, size = np.random.default_rng(0), len(weights) + 1
        for number in range(RANDOM_STARTS):
            moved = rng.normal(0, 0.8, (size, 1)) + rng.normal(
                0, 0.3 + 0.15 * number, (size, k + 1)
            )
            shares = LOG.apply(rng.dirichlet(np.full(size, 2.0)))
            yield self._point(*rng.permutation([0.2, 1.0]), weights=shares, multipliers=moved)

    def _factor_starts(self) -> Iterator[Floats]:
        before, k = self._loadings(), len(self.cov)
        left = self.cov - before[:, :k].T @ before[:, :k]
        between = left - np.diag(left.diagonal())
        largest = np.abs(between).max(axis=1)
        # A factor may explain the covariances, or take over the largest variances as well.
        common = _directions(between + np.diag(np.minimum(largest, np.abs(left.diagonal()))))
        strong = _directions(left)
        plans = [
            (common[0], 0.9, 0.5),
            (strong[0], 0.5, 0.1),
            *((x, 0.9, 0.5) for x in strong[1:2]),
        ]
        for new, rho, spread in plans:
            loadings = np.vstack([before, np.append(np.clip(new, -1.5, 1.5), new.mean())])
            rotation = np.linalg.qr(loadings[:, : len(loadings)])[0]
            yield self._point(rho, spread, loadings=rotation.T @ loadings)
