"""The normal densities across margins that pooling adds, and the update of their sds."""

from dataclasses import dataclass

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.parameters import LAM
from pymc_polyaeppli.model._across_margins import OF_RATES, Pool, VariancePrior


@dataclass(frozen=True)
class Normal:
    """Some standardised values, by column and margin, with one sd and a mean for each column."""

    label: str
    positions: Ints
    prior: VariancePrior
    centre: Floats
    centre_sd: float
    """The prior of the means. With 0, they are held at the centre."""
    of_rates: bool
    sd: float = 1.0

    @property
    def n_margins(self) -> int:
        return self.positions.shape[1]

    @property
    def learnt_share(self) -> float:
        """How far a mean moves from its centre to the margins' average."""
        variance = self.n_margins * self.centre_sd**2
        return variance / (variance + self.sd**2)

    def deviations(self, z: Floats) -> Floats:
        """Return the values less their columns' posterior means."""
        gaps = z[self.positions] - self.centre[:, None]
        return gaps - self.learnt_share * gaps.mean(axis=1, keepdims=True)

    def penalty(self, z: Floats) -> float:
        """Return minus the log density, but for a constant, with the means integrated out."""
        gaps = z[self.positions] - self.centre[:, None]
        return 0.5 * float((gaps * self.deviations(z)).sum()) / self.sd**2

    def add_precision(self, matrix: Floats, are_means_known: bool) -> None:
        share = 0.0 if are_means_known else self.learnt_share
        precision = (np.eye(self.n_margins) - share / self.n_margins) / self.sd**2
        for at in self.positions:
            matrix[np.ix_(at, at)] += precision

    def next_sd(self, z: Floats, cov: Floats) -> float:
        """Take a step of Fellner and Schall's: the sum of squares, over its degrees of freedom."""
        k = self.n_margins
        share = self.learnt_share
        df = 0.0
        for at in self.positions:
            block = cov[np.ix_(at, at)]
            variance = block.trace() - share * (2 - share) * block.sum() / k
            df += k - share - variance / self.sd**2
        squares = (self.deviations(z) ** 2).sum() + self.prior.df * self.prior.scale**2
        return float(np.sqrt(squares / (max(df, 0.0) + self.prior.df)))


def normals_of_terms(pool: Pool) -> list[Normal]:
    """Return one for each of a pooled variable's terms."""
    variable = pool.variable
    by_column = variable.positions.reshape(-1, len(pool.basis)).T
    return [
        Normal(
            label=f"{variable.stem}[{term}]" if variable.is_coefficient else variable.stem,
            positions=by_column[columns],
            prior=pool.variance_prior(term),
            centre=pool.centre[columns],
            centre_sd=pool.centre_sd[columns[0]],
            of_rates=pool.predictor.parameter == LAM,
        )
        for term, columns in pool.terms.items()
    ]


def normals_of_loadings(loadings: Ints) -> list[Normal]:
    """Return one for each latent factor. Its mean is held at 0."""
    return [
        Normal(f"loading[{number}]", at[None], OF_RATES, np.zeros(1), 0.0, of_rates=True)
        for number, at in enumerate(loadings, 1)
    ]
