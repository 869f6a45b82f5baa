"""How `select` weighs a model's fit against its size."""

from dataclasses import dataclass
from typing import Self

import pandas as pd

from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._point import information_criteria

CRITERIA = ("aic", "bic")


def small_sample_factor(n: float, n_params: float) -> float:
    """Return what multiplies the price of parameters in Hurvich and Tsai's (1989) AICc."""
    return n / max(n - n_params - 1, 1)


@dataclass(frozen=True)
class Criterion:
    name: str
    n_units: int
    """The sample size of BIC: the rows, or a panel's units."""
    n_counts: int
    """All that are recorded, in all margins."""

    @classmethod
    def of(cls, name: str, design: Design) -> Self:
        frequencies = design.rows.frequencies * design.informative
        n_counts = frequencies @ (design.rows.counts != MISSING).sum(axis=1)
        if design.units is not None:
            frequencies = pd.Series(frequencies).groupby(design.units.codes).max().to_numpy()
        return cls(name, int(frequencies.sum()), int(n_counts))

    def usual(self, loglik: float, n_params: int) -> dict[str, float]:
        """Return AIC and BIC."""
        both = information_criteria(loglik, n_params, self.n_units)
        return dict(zip(CRITERIA, both, strict=True))

    def charge(self, n_params: int, surcharge: float = 0.0) -> float:
        """Return the price of some parameters. The `surcharge` counts as so many more."""
        effective = n_params * small_sample_factor(self.n_counts, n_params) + surcharge
        return effective * self.usual(0.0, 1)[self.name]
