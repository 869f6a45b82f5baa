"""What a fit's pooled effects mean for some rows, and their table."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.mixing.factors import LOADINGS, Factors
from pymc_polyaeppli._core.mixing.lognormal import Lognormal
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.fitting._blocks import Blocks
from pymc_polyaeppli.fitting._effects import Effects, EffectsDesign, Part, as_variables
from pymc_polyaeppli.model._covariates import Covariates


@dataclass(frozen=True)
class FittedEffects:
    parts: list[Part]
    posterior: Effects
    n_rates: int

    @cached_property
    def cov(self) -> Blocks:
        return self.posterior.root.covariance()

    @property
    def has_levels(self) -> bool:
        return self.parts[0].term.n_levels > 1

    def design(self, x: Covariates) -> EffectsDesign:
        return EffectsDesign(self.parts, x, self.n_rates)

    def variables(self, x: Covariates | None) -> Arrays:
        """Return the effects' means, with zeros for any unseen levels of some rows."""
        values = as_variables(self.parts, self.posterior.mean)
        for name, codes in x.levels.items() if x is not None else ():
            n_unseen = max(int(codes.max()) + 1 - len(values[name]), 0)
            unseen = np.zeros((n_unseen, *values[name].shape[1:]))
            values[name] = np.concatenate([values[name], unseen])
        return values

    def row_covariance(self, x: Covariates, working: Floats) -> Floats:
        """Return the covariance of each row's k + 1 log rates: its effects' posterior one, and for
        an unseen level the population's."""
        rates = sorted({i for part in self.parts for i in part.rates})
        result = np.zeros((len(x), self.n_rates, self.n_rates))
        for (i, j), entry in (
            self.design(x).row_covariances(self.cov, [*product(rates, rates)]).items()
        ):
            result[:, i, j] = entry
        for part in (part for part in self.parts if part.term.name in x.levels):
            rows = np.flatnonzero(x.levels[part.term.name] >= part.term.n_levels)
            root = part.root(working).reshape(*part.shape[1:], -1)
            loadings = np.einsum("nc,rce->nre", x.matrices[part.term.name][rows], root)
            result[np.ix_(rows, part.rates, part.rates)] += loadings @ loadings.mT
        return result

    def averaged(
        self, law: Law, parameters: Parameters, x: Covariates, working: Floats
    ) -> tuple[Law, Parameters]:
        """Return a law averaged over what is unknown of the effects. Any factors join those.

        With smooths alone the effects count as known, as the other coefficients do.
        """
        if not self.has_levels:
            return law, parameters
        cov = self.row_covariance(x, working)
        means = np.exp(np.diagonal(cov, axis1=1, axis2=2) / 2)
        parameters = parameters.replace(**scale_rates(parameters.arrays, means))
        if isinstance(law, Factors):
            loadings, law = parameters["loadings"], law.base
            cov = cov + loadings.mT @ loadings
        rank = max(int(np.diagonal(cov, axis1=1, axis2=2).any(axis=0).sum()), 1)
        loadings = square_root(cov)[..., : -rank - 1 : -1].mT
        return Lognormal(law), parameters.only(law.parameters).extend({LOADINGS: loadings})

    def table(self, name: str, working_cov: Floats) -> pd.DataFrame:
        known = {part.term.name.removeprefix("effect_"): part for part in self.parts}
        if not isinstance(name, str) or (part := known.get(name.replace("/", "_"))) is None:
            raise ValueError(f"This fit has the effects {sorted(known)}; got {name!r}.")
        term, slopes = part.term, self.posterior.slopes[part.span]
        variances = np.append(np.diagonal(self.cov.own, axis1=1, axis2=2), self.cov.rest.diagonal())
        variances = variances[part.span] + ((slopes @ working_cov) * slopes).sum(axis=1)
        levels = term.coords.get(term.named("level"), [term.label])
        labels = levels, term.own_margins or ["shared"], term.coords[term.named("term")]
        index = pd.MultiIndex.from_product(labels, names=["level", "margin", "term"])
        columns = {"estimate": self.posterior.mean[part.span], "std_error": np.sqrt(variances)}
        return pd.DataFrame(columns, index)
