"""How effects reach rows whose levels may be new, or lie between known periods.

A term's `Reach` says that a row's effects are a weighted sum of one or two known levels', plus an
unknown part with some share of the population's covariance.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.integration._blocks import Blocks
from pymc_polyaeppli.integration._design import Columns, EffectsDesign
from pymc_polyaeppli.integration._parts import Part
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model.terms._random import Reach


def _loadings(part: Part, x: Covariates, root: Floats, unknown: Floats) -> Floats:
    """Return how independent standard normal variables make the unknown part, by row and rate."""
    root = root.reshape(*root.shape[:-2], len(part.rates), part.n_columns, -1)
    loadings = np.einsum("nc,...rce->...nre", part.term.effect_columns(x), root)
    return loadings * np.sqrt(unknown)[..., None, None]


def unknown_variances(
    parts: Sequence[Part], x: Covariates, working: Floats, n_rates: int
) -> Floats:
    """Return those of each row's log rates. The working values may have leading axes."""
    variances = np.zeros((*working.shape[:-1], len(x), n_rates))
    for part in parts:
        loadings = _loadings(part, x, part.root(working), part.reach(x, working).unknown)
        variances[..., part.rates] += (loadings**2).sum(axis=-1)
    return variances


def unknown_covariance(
    parts: Sequence[Part], x: Covariates, working: Floats, n_rates: int
) -> Floats:
    """Return the same with the covariances between rates, at one point."""
    cov = np.zeros((len(x), n_rates, n_rates))
    for part in parts:
        unknown = part.reach(x, working).unknown
        cov += unknown_covariance_from(part, x, part.root(working), unknown, n_rates)
    return cov


def unknown_covariance_from(
    part: Part, x: Covariates, root: Floats, unknown: Floats, n_rates: int
) -> Floats:
    """Return one term's, from any root of a level's covariance, and each row's share of that."""
    loadings = _loadings(part, x, root, unknown)
    cov = np.zeros((len(x), n_rates, n_rates))
    cov[:, *np.ix_(part.rates, part.rates)] = loadings @ loadings.mT
    return cov


def _choices(part: Part, x: Covariates, reach: Reach) -> list[tuple[Floats, Columns]]:
    """Return the rows' chances of their earlier level, and of any later one, with its columns."""
    total = reach.weights.sum(axis=0)
    matrix = part.term.effect_columns(x) * total[:, None]
    of_later = reach.weights[1:].sum(axis=0) / np.where(total > 0, total, 1)
    pairs = zip((1 - of_later, of_later), reach.levels, strict=False)
    return [(chance, Columns(matrix, levels)) for chance, levels in pairs if chance.any()]


class NewRows:
    """The matrix from the known effects to some rows' log rates.

    A period between two known ones takes a weighted mean of both. That is the expectation of
    choosing one at random, so it is held as a design for each choice, with the rows' chances of it.
    """

    def __init__(self, parts: list[Part], x: Covariates, working: Floats, n_rates: int) -> None:
        self._parts = parts
        self._shape = len(x), n_rates, n_rates
        self._reaches = [part.reach(x, working) for part in parts]
        by_part = [_choices(part, x, r) for part, r in zip(parts, self._reaches, strict=True)]
        self._designs = []
        for chosen in product(*by_part):
            chances, columns = zip(*chosen, strict=True)
            self._designs.append((np.prod(chances, axis=0), EffectsDesign(parts, columns, n_rates)))

    def times(self, effects: Floats) -> Floats:
        first, *others = (
            np.einsum("n,rn...->rn...", chance, design.times(effects))
            for chance, design in self._designs
        )
        return sum(others, first)

    def transposed_times(self, by_rate: Floats) -> Floats:
        each = [design.transposed_times(chance * by_rate) for chance, design in self._designs]
        return np.sum(each, axis=0)

    def covariance(self, cov: Blocks) -> Floats:
        """Return what the known effects' covariance gives each row's log rates."""
        rates = sorted({rate for part in self._parts for rate in part.rates})
        result = np.zeros(self._shape)
        for chance, design in self._designs:
            for (i, j), entry in design.row_covariances(cov, [*product(rates, rates)]).items():
                result[:, i, j] += chance * entry

        # Take away the variance of the choice itself.
        for part, reach in zip(self._parts, self._reaches, strict=True):
            if len(reach.levels) > 1:
                rows = np.flatnonzero(reach.unknown)
                earlier, later = reach.levels[:, rows]
                own, following = part.with_neighbours(cov)
                of_gap = own[earlier] + own[later] - following[earlier] - following[earlier].mT
                of_choice = reach.weights[:, rows].prod(axis=0)[:, None, None] * of_gap
                result[np.ix_(rows, part.rates, part.rates)] -= of_choice
        return result
