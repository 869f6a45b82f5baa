"""The distribution of rows under groups and series.

A level is unseen if the training rows lack it. It may be a new group, or a period between or after
known ones, of which those still say something.

What the effects add to a row's log rates is normal. Its mean comes from the known levels. Its
covariance has two sources:

- what the known levels leave unknown of an unseen one;
- the known levels' own uncertainty. An estimate has that in `effects`. A draw has none, since its
  effects are drawn with it.

At one point, a row's law is summed over that normal distribution by quadrature. Many draws are
quicker: each takes one random value from it, and their average does the sum.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.factors import Factors
from pymc_polyaeppli._core.mixing.lognormal import BeforeSplit, Lognormal
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.integration._effects import Effects, integrate_out
from pymc_polyaeppli.integration._parts import Part, as_variables, in_order, parts_of
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.prediction._history import joined, read_history
from pymc_polyaeppli.prediction._new_rows import NewRows, unknown_covariance, unknown_variances

WORKING_STEP = 1e-7  # Of forward differences: about the square root of the rounding error.
NEW_LEVEL = "new level of "  # Begins the name of the drawn effects that serve any unseen level.


def _shifted(parameters: Parameters, logs: Floats) -> Parameters:
    return parameters.replace(**scale_rates(parameters.arrays, LOG.invert(logs)))


@dataclass(frozen=True)
class WithEffects(Conditional):
    layout: Layout
    parts: list[Part]
    """The groups and series."""
    estimate: Floats | None = field(default=None, kw_only=True)
    """The working values, if it is of an estimate."""

    @classmethod
    def of(cls, spec: Specification, variables: Arrays, layout: Layout, **others: Any) -> Self:
        return cls(spec, variables, layout, parts_of(layout, spec.levelled_terms), **others)

    @cached_property
    def working(self) -> Floats:
        """The working values. Those of draws are filled in for the variance parameters only."""
        if self.estimate is not None:
            return self.estimate
        working = np.zeros((*self.samples, len(self.layout.labels)))
        for part in self.parts:
            positions = [*part.sd, *part.correlations, *part.of_precision]
            working[..., positions] = part.term.working_of(self.variables)
        return working

    def at(self, layout: Layout, working: Floats) -> Self:
        return replace(super().at(layout, working), estimate=working)

    # The normal distribution of what the effects add.

    def _with_unseen(self, x: Covariates) -> list[Part]:
        """Return the terms in which some rows have a level that has no effects."""
        return [
            part
            for part in self.parts
            if x.levels[part.term.name].max()
            >= self.variables[part.term.name].shape[len(self.samples)]
        ]

    def _not_drawn(self, x: Covariates) -> list[Part]:
        """Return the terms with unseen levels that have no common noise yet."""
        return [
            part
            for part in self._with_unseen(x)
            if NEW_LEVEL + part.term.name not in self.variables
        ]

    def _effects_by_row(self, part: Part, x: Covariates, with_drawn: bool) -> Floats:
        """Return a term's effects as if each row were a level."""
        known = self.variables[part.term.name]
        flat = known.reshape(*self.samples, part.term.n_levels, -1)
        reach = part.reach(x, self.working)
        effects = np.zeros((*self.samples, len(x), part.width))
        for levels, weights in zip(reach.levels, reach.weights, strict=True):
            effects += weights[..., None] * flat[..., levels, :]
        if with_drawn and (drawn := self.variables.get(NEW_LEVEL + part.term.name)) is not None:
            effects += np.sqrt(reach.unknown)[..., None] * drawn.reshape(*self.samples, 1, -1)
        return effects.reshape(*self.samples, len(x), *known.shape[len(self.samples) + 1 :])

    def predicted(self, x: Covariates | None, with_drawn: bool = True) -> Parameters:
        assert x is not None
        variables = dict(self.variables)
        by_row = x
        for part in self._with_unseen(x):
            variables[part.term.name] = self._effects_by_row(part, x, with_drawn)
            by_row = part.term.at_codes(by_row, np.arange(len(x)))
        return self.spec.predicted(variables, by_row)

    def _design(self, effects: Effects, x: Covariates) -> NewRows:
        return NewRows(effects.parts, x, self.working, self.spec.k + 1)

    def covariance(self, x: Covariates) -> Floats:
        """Return that of what the effects add to each row's k + 1 log rates, at one point."""
        cov = unknown_covariance(self._not_drawn(x), x, self.working, self.spec.k + 1)
        if self.effects is not None:
            cov += self._design(self.effects, x).covariance(self.effects.cov)
        return cov

    def with_common_noise(self, x: Covariates | None, rng: np.random.Generator) -> Self:
        """Every unseen level gets the same draws, so that no row's results depend on the others."""
        if x is None or not self.samples or not self._with_unseen(x):
            return self
        drawn = {
            NEW_LEVEL + term.name: term.population_draws(self.variables, 1, rng)
            for term in self.spec.levelled_terms
        }
        return replace(self, variables=self.variables | drawn)

    # The rows' law.

    def _averaged(self, x: Covariates, medians: Parameters, cov: Floats) -> tuple[Law, Parameters]:
        """Return the law of rows whose log rates have normal errors.

        Any latent factors join those errors, unless a share is split off between the two.
        """
        law = self.spec.predicted_law(x)
        # The averaged law takes mean rates, and gives each a multiplier with a mean of 1.
        parameters = _shifted(medians, np.diagonal(cov, axis1=1, axis2=2) / 2)

        # The model sets the number of dimensions, so that no row's rule depends on another row.
        varies = np.zeros(self.spec.k + 1, dtype=bool)
        for part in [*self.parts, *(self.effects.parts if self.effects else [])]:
            varies[part.rates] |= part.root(self.working).reshape(len(part.rates), -1).any(axis=1)
        if isinstance(law, Factors):
            law = law.base
            of_factors = parameters["loadings"]
            cov = cov + of_factors.mT @ of_factors
            varies |= of_factors.reshape(-1, len(varies)).any(axis=0)

        strongest_first = square_root(cov)[..., ::-1]
        loadings = strongest_first[..., : max(varies.sum(), 1)].mT
        averaged = BeforeSplit(law) if self.spec.is_split else Lognormal(law)
        (of_loadings,) = averaged.adds
        return averaged, parameters.only(law.parameters).extend({of_loadings: loadings})

    def _needs_averaging(self, x: Covariates) -> bool:
        return self.effects is not None or bool(self._not_drawn(x))

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        assert x is not None
        if not self._needs_averaging(x):
            return super().law(x)
        return self._averaged(x, self.predicted(x), self.covariance(x))

    def predicted_law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        assert x is not None
        return self.law(x) if self._needs_averaging(x) else super().predicted_law(x)

    def means(self, x: Covariates | None) -> Floats:
        """A mean that is proportional to its rate needs neither quadrature nor drawn effects."""
        assert x is not None
        if self.spec.family.clusters.weighted or self.spec.share_moves_means:
            return super().means(x)
        parameters = self.predicted(x, with_drawn=False)
        if unseen := self._with_unseen(x):
            variances = unknown_variances(unseen, x, self.working, self.spec.k + 1)
            parameters = _shifted(parameters, variances / 2)
        if self.effects is not None:
            cov = self._design(self.effects, x).covariance(self.effects.cov)
            parameters = _shifted(parameters, np.diagonal(cov, axis1=1, axis2=2) / 2)
        return self.spec.predicted_law(x).mean(parameters)

    # The rest is for one point.

    @property
    def is_costly(self) -> bool:
        return True

    def needs_variances(self, x: Covariates) -> bool:
        return bool(self._with_unseen(x))

    def ties(self, x: Covariates | None) -> bool:
        """The effects of two terms are correlated. Those of one term's units are not."""
        assert x is not None
        if len(self.effects.parts if self.effects else self.parts) > 1:
            return len(x) > 1
        return len(np.unique(self.parts[0].term.unit_codes(x))) < len(x)

    def joint_counts(
        self, x: Covariates | None, units: Ints, n: int, rng: np.random.Generator
    ) -> Ints:
        assert x is not None
        return self.varied_counts(x, {}, np.zeros((n, 1, self.spec.k + 1)), rng)

    def varied_counts(
        self, x: Covariates, variances: Arrays, shifts: Floats, rng: np.random.Generator
    ) -> Ints:
        """Draw some rows together, with other `variances` of the effects in each draw, and with
        `shifts` of the log rates, by draw, row and rate."""
        n = len(shifts)
        values = dict(self.variables)
        if self.estimate is not None:  # The variances of draws are in the user's units.
            reported = self.layout.unpack(self.layout.report(self.estimate))
            for part in self.parts:
                values |= {y.name: reported[y.name] for y in part.term.variables()}
                of_term = self.estimate[self.layout.positions_of_term(part.term)]
                values |= part.term.scaled_variables(of_term)
        values = {name: np.broadcast_to(y, (n, *np.shape(y))) for name, y in values.items()}
        if (effects := self.effects) is not None:
            values |= as_variables(effects.parts, effects.draws(n, rng))
        drawn = Conditional(self.spec, values | variances, samples=(n,)).with_joint_effects(x, rng)
        parameters = self.spec.after_split(_shifted(drawn.predicted(x), shifts), x)
        return self.spec.population_law(x).draws(parameters, (n, len(x)), rng)

    def _log_rate_jacobian(self, x: Covariates) -> Floats:
        """Return the derivatives of some rows' log rates in the estimates, given the effects."""
        log_rates = self.predicted(x).log_rates
        jacobian = np.zeros((self.spec.k + 1, len(x), len(self.working)))
        for j in np.flatnonzero(~self.layout.held):
            moved = self.working.copy()
            moved[j] += WORKING_STEP
            change = self.at(self.layout, moved).predicted(x).log_rates - log_rates
            jacobian[..., j] = change / WORKING_STEP
        return jacobian

    def given(self, history: pd.DataFrame, new: pd.DataFrame, counted_by: dict[str, str]) -> Self:
        past = read_history(self.spec, self.parts, history, counted_by)
        integral, seen = past.integrated(self.predicted(past.x), self.working)
        if self.effects is None:
            effects = Effects.of(integral)
        else:
            x = past.x.take(seen)
            design = self._design(self.effects, x)
            effects = joined(integral, self.effects, design, self._log_rate_jacobian(x))
        if self.spec.history_shift:
            effects = effects.shifted(past.parts[0].term.name, self.spec.history_shift)
        return self.with_units(past.rows.spec, past.parts, effects.as_variables(), effects)

    def with_units(
        self, spec: Specification, parts: list[Part], values: Arrays, effects: Effects | None
    ) -> Self:
        """Return it for the model in which some terms have other levels, with their effects."""
        by_name = {part.term.name: part for part in [*self.parts, *parts]}
        variables = self.variables | values
        return replace(
            self, spec=spec, variables=variables, parts=list(by_name.values()), effects=effects
        )

    def left_out(self, training: Design) -> tuple[Law, Parameters]:
        """Each row's own site is taken out of the posterior of its effects."""
        x = training.covariates
        effects = self.effects
        assert x is not None
        assert effects is not None
        zeros = as_variables(effects.parts, np.zeros_like(effects.mean))
        without = self.spec.predicted(self.variables | zeros, x)
        integral, seen = integrate_out(training, effects.parts, without, self.working, effects.rule)
        assert integral is not None

        n_rates = self.spec.k + 1
        curvature = np.zeros((len(x), n_rates, n_rates))
        for (i, j), entry in integral.curvature.items():
            curvature[seen, i, j] = entry / integral.rows.copies
        gradient = np.zeros((len(x), n_rates, 1))
        gradient[seen, :, 0] = (integral.by_rate / integral.rows.copies).T

        design = self._design(effects, x)
        cov = design.covariance(integral.root.covariance())
        cov = np.linalg.solve(np.eye(n_rates) - cov @ curvature, cov)
        shift = design.times(integral.effects).T - (cov @ gradient)[..., 0]
        return self._averaged(x, _shifted(without, shift), cov)

    def log_marginal(self, rows: Design, groups: Ints) -> Floats:
        """The effects of a term whose levels are all new are integrated out, as a fit's are."""
        new = [part for part in self.parts if part.term.is_new(rows.covariates).all()]
        sizes = np.bincount(groups)
        if not new or sizes.max() == 1:
            return super().log_marginal(rows, groups)
        members = np.split(np.argsort(groups, kind="stable"), sizes.cumsum()[:-1])
        return np.array([self._integrated(new, rows.take(at)) for at in members])

    def _integrated(self, parts: list[Part], rows: Design) -> float:
        """Return some rows' log-likelihood, with all other terms' effects at their means."""
        frame = rows.frame
        x: Any = rows.covariates
        without = self.predicted(x)
        own_parts = []
        for part in parts:
            term = part.term.with_levels_of(frame)
            matrices = x.matrices | {term.name: term.matrix(frame, quiet=True)}
            x = term.at_codes(replace(x, matrices=matrices), term.level_codes(frame))
            own_parts.append(replace(part, term=term))
        rows = replace(rows, covariates=x)
        integral = integrate_out(rows, in_order(own_parts), without, self.working)[0]
        return -np.inf if integral is None else integral.value

    def draw(self, x: Covariates | None, rng: np.random.Generator) -> Parameters | None:
        if (effects := self.effects) is None:
            return None
        drawn = as_variables(effects.parts, effects.draws(1, rng)[0])
        return self.spec.parameters(self.variables | drawn, x)
