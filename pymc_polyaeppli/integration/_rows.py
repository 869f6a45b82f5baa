"""A sample's log-likelihood, as a function of what random effects add to its log rates.

That addition is called the shift. All derivatives here come from `Law.scores`, so any law will do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.parameters import scale_rates
from pymc_polyaeppli._core.threads import map_in_order
from pymc_polyaeppli.integration._design import ByRates, EffectsDesign
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._specification import Specification

LOG_RATE_STEP = 1e-3  # Second differences of the scores then keep about six digits.
LOG_RATE_STEP_UNDER_QUADRATURE = 3e-2  # There they must stand above the rule's error.
ROWS_FOR_THREADS = 4000  # With more, each pass over the rows is worth a thread.


class Scores(NamedTuple):
    loglik: float
    by_rate: Floats
    """The weighted scores in the log rates, by rate and row."""
    others: Arrays
    """Each row's scores in the law's other inputs, before they are weighted."""


@dataclass(frozen=True)
class EffectRows:
    law: Law
    counts: Ints
    row_law: Law
    """That of the true counts, before any mixing."""
    coded: Ints
    """The counts as that law takes them, with any right-censored ones marked."""
    weights: Floats
    """What multiplies each row's log-probability."""
    copies: Ints
    """How many rows each stands for. They share its weight."""
    design: EffectsDesign
    has_shared: bool
    is_separate: Flags
    """The rows whose log-probability is a sum over their rates."""
    are_independent: bool
    """Whether the law makes all rows so."""
    step: float
    """Of differences in a log rate."""

    @classmethod
    def of(
        cls,
        spec: Specification,
        x: Covariates,
        counts: Ints,
        weights: Floats,
        copies: Ints,
        design: EffectsDesign,
    ) -> Self:
        mixture = spec.mixture(x)
        # With a share, each margin's own rate depends on all the whole rates.
        is_tied = spec.has_tying_layer or mixture is not None or spec.is_split
        has_no_shared_cluster = (counts == 0).any(axis=1) | (not spec.shares_clusters)
        has_quadrature = isinstance(mixture, LatticeMixture)
        return cls(
            law=spec.as_recorded(spec.predicted_law(x)),
            counts=counts,
            row_law=spec.row_law(),
            coded=spec.coded(counts),
            weights=weights,
            copies=copies,
            design=design,
            has_shared=spec.shares_clusters,
            is_separate=has_no_shared_cluster & (not is_tied),
            are_independent=not (spec.shares_clusters or is_tied),
            step=LOG_RATE_STEP_UNDER_QUADRATURE if has_quadrature else LOG_RATE_STEP,
        )

    @cached_property
    def rates(self) -> list[int]:
        """Those of the k + 1 that have effects."""
        return sorted({rate for part in self.design.parts for rate in part.rates})

    def scores(self, inputs: Arrays, shift: Floats) -> Scores:
        scaled = scale_rates(inputs, LOG.invert(shift.T))
        logp, scores = self.law.scores(self.counts, scaled)
        by_rate = np.empty(shift.shape)
        by_rate[:-1] = (scores.pop("lam") * scaled["lam"]).T
        by_rate[-1] = scores.pop("lam_shared") * scaled["lam_shared"]
        return Scores(float(self.weights @ logp), by_rate * self.weights, scores)

    def scores_at_each(self, inputs: Arrays, shifts: Sequence[Floats]) -> list[Scores]:
        at_shift = partial(self.scores, inputs)
        if len(self.counts) > ROWS_FOR_THREADS:
            return list(map_in_order(at_shift, shifts))
        return list(map(at_shift, shifts))

    def curvature(self, inputs: Arrays, shift: Floats) -> ByRates:
        """Return minus each row's Hessian in its log rates, by central differences."""
        axes = np.eye(len(shift))[self.rates]
        if self.are_independent:  # One difference then serves all rates.
            axes = axes.sum(axis=0, keepdims=True)
        shifts = [shift + sign * self.step * axis[:, None] for axis in axes for sign in (-1, 1)]
        found = self.scores_at_each(inputs, shifts)
        along_axes = [
            (low.by_rate - high.by_rate) / (2 * self.step)
            for low, high in zip(found[::2], found[1::2], strict=True)
        ]
        if self.are_independent:
            return {(i, i): along_axes[0][i] for i in self.rates}
        along = dict(zip(self.rates, along_axes, strict=True))
        return {(i, j): (along[i][j] + along[j][i]) / 2 for i in along for j in along}


def times(matrices: ByRates, vectors: Floats) -> Floats:
    """Multiply each row's matrix by its vector."""
    result = np.zeros(vectors.shape)
    for (i, j), entry in matrices.items():
        result[i] += entry * vectors[j]
    return result


def row_roots(matrices: ByRates, rates: list[int]) -> Floats:
    """Return a root of each row's matrix over some rates. Negative eigenvalues count as zero."""
    zero = np.zeros_like(next(iter(matrices.values())))
    stacked = np.array([[matrices.get((i, j), zero) for i in rates] for j in rates])
    return square_root(stacked.T)


def convex(curvature: ByRates, rates: list[int]) -> ByRates:
    """Return the nearest curvature that is nowhere negative."""
    by_rate = dict(zip(rates, row_roots(curvature, rates).swapaxes(0, 1), strict=True))
    return {(i, j): (by_rate[i] * by_rate[j]).sum(axis=1) for i, j in curvature}
