"""What a fit's random effects mean for some rows, and their table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.mixing.factors import LOADINGS, Factors
from pymc_polyaeppli._core.mixing.lognormal import Lognormal
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.effects._blocks import Blocks
from pymc_polyaeppli.effects._design import Effects, EffectsDesign, Part, as_variables
from pymc_polyaeppli.effects._laplace import EffectRows, Mode
from pymc_polyaeppli.effects._propagation import rule_for
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._random import RandomTerm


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
        return np.sum([chance * x.times(effects) for chance, x in self.designs], axis=0)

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


def effects_given(
    rows: Design, parts: list[Part], without: Callable[[Covariates], Parameters], working: Floats
) -> tuple[Mode, Ints]:
    """Return some terms' effects given some rows, and which of the rows were seen at all.

    `without` maps covariates to the law's parameters with those effects at zero.
    """
    assert rows.covariates is not None
    seen = np.flatnonzero(rows.rows.frequencies)
    x, weights = rows.covariates.take(seen), rows.rows.frequencies[seen].astype(float)
    design = EffectsDesign.of_seen(parts, x, rows.spec.k + 1)
    pooled = EffectRows.of(rows.spec, x, rows.rows.counts[seen], weights, design)
    return rule_for(pooled)(pooled, without(x).inputs(seen.shape), working, None), seen


def averaged(law: Law, parameters: Parameters, cov: Floats) -> tuple[Law, Parameters]:
    """Return a law whose rows' log rates have normal errors. Any factors join those."""
    means = np.exp(np.diagonal(cov, axis1=1, axis2=2) / 2)
    parameters = parameters.replace(**scale_rates(parameters.arrays, means))
    if isinstance(law, Factors):
        loadings, law = parameters["loadings"], law.base
        cov = cov + loadings.mT @ loadings
    rank = max(int(np.diagonal(cov, axis1=1, axis2=2).any(axis=0).sum()), 1)
    loadings = square_root(cov)[..., : -rank - 1 : -1].mT
    return Lognormal(law), parameters.only(law.parameters).extend({LOADINGS: loadings})


@dataclass(frozen=True)
class FittedEffects:
    parts: list[Part]
    posterior: Effects
    widening: Floats
    """By rate: the factor on the effects' own errors."""

    @property
    def widening_by_effect(self) -> Floats:
        each = (np.broadcast_to(self.widening[x.rates, None], x.shape) for x in self.parts)
        return np.concatenate([x.ravel() for x in each])

    @cached_property
    def cov(self) -> Blocks:
        return self.posterior.root.covariance()

    @property
    def has_levels(self) -> bool:
        return any(part.term.has_levels for part in self.parts)

    def design(self, x: Covariates, working: Floats) -> NewRows:
        return NewRows(self.parts, x, working, len(self.widening))

    def variables(self, x: Covariates, working: Floats) -> Arrays:
        """Return the effects' means, and those of any unseen levels of some rows."""
        values = as_variables(self.parts, self.posterior.mean)
        for part in (part for part in self.parts if part.term.has_levels):
            known, codes = values[part.term.name], x.levels[part.term.name]
            levels, weights, _ = part.reach(x, working)
            means = np.zeros((int(codes.max()) + 1, *known.shape[1:]))
            means[codes] = np.einsum("mn,mn...->n...", weights, known[levels])
            values[part.term.name] = means
        return values

    def of_term(self, term: RandomTerm, working_cov: Floats) -> tuple[Floats, Floats]:
        """Return its effects and their standard errors, which include those of the estimates."""
        span = next(part.span for part in self.parts if part.term.name == term.name)
        slopes = self.posterior.slopes[span]
        variances = np.append(np.diagonal(self.cov.own, axis1=1, axis2=2), self.cov.rest.diagonal())
        variances = (variances * self.widening_by_effect**2)[span]
        variances += ((slopes @ working_cov) * slopes).sum(axis=1)
        return self.posterior.mean[span], np.sqrt(variances)
