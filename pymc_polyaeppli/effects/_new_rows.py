"""How known effects reach rows whose levels may be new, or lie between known periods."""

import functools
from itertools import product

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.effects._blocks import Blocks
from pymc_polyaeppli.effects._design import EffectsDesign, Part
from pymc_polyaeppli.model._covariates import Covariates


class NewRows:
    """The matrix from the known effects to some rows' log rates.

    A period between two known ones takes a weighted mean of both. That is the expectation of
    choosing one at random, so it is held as a design for each choice, with the rows' chances of it.
    """

    def __init__(self, parts: list[Part], x: Covariates, working: Floats, n_rates: int) -> None:
        self.parts, self.x, self.working, self.n_rates = parts, x, working, n_rates
        self.reaches = [part.reach(x, working) for part in parts]
        choices = []
        for part, (levels, weights, _) in zip(parts, self.reaches, strict=True):
            total = weights.sum(axis=0)
            matrix = part.term.effect_columns(x) * total[:, None]
            later = weights[1:].sum(axis=0) / np.where(total > 0, total, 1)
            each = zip((1 - later, later), levels, strict=False)
            choices.append([(chance, (matrix, codes)) for chance, codes in each if chance.any()])
        self.designs = [
            (np.prod(chances, axis=0), EffectsDesign(parts, columns, n_rates))
            for chances, columns in (zip(*x, strict=True) for x in product(*choices))
        ]

    def times(self, effects: Floats) -> Floats:
        each = (np.einsum("n,rn...->rn...", chance, x.times(effects)) for chance, x in self.designs)
        return functools.reduce(np.add, each)

    def transposed_times(self, by_rate: Floats) -> Floats:
        return np.sum([x.transposed_times(chance * by_rate) for chance, x in self.designs], axis=0)

    def covariance(self, cov: Blocks) -> Floats:
        """Return that of each row's k + 1 log rates: the known effects' `cov`, and the population's
        for what those leave unknown."""
        rates = sorted({i for part in self.parts for i in part.rates})
        result = np.zeros((len(self.x), self.n_rates, self.n_rates))
        for chance, design in self.designs:
            for (i, j), entry in design.row_covariances(cov, [*product(rates, rates)]).items():
                result[:, i, j] += chance * entry
        for part, (levels, weights, unknown) in zip(self.parts, self.reaches, strict=True):
            rows = np.flatnonzero(unknown)
            root = part.root(self.working).reshape(*part.shape[1:], -1)
            loadings = np.einsum("nc,rce->nre", part.term.effect_columns(self.x)[rows], root)
            added = unknown[rows, None, None] * (loadings @ loadings.mT)
            if len(levels) > 1:  # Take away the variance of the choice itself.
                (own, following), (first, second) = part.neighbouring(cov), levels[:, rows]
                apart = own[first] + own[second] - following[first] - following[first].mT
                added -= weights[:, rows].prod(axis=0)[:, None, None] * apart
            result[np.ix_(rows, part.rates, part.rates)] += added
        return result
