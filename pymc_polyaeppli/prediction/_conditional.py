"""The distribution of any rows, given values of a model's variables. All predictions come from it.

Those values are a fit's estimates, or a posterior's draws. This base class is for a model in which
no two rows share anything unseen. `WithEffects` and `Panel` are for those in which they do.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification


@dataclass(frozen=True)
class Conditional:
    spec: Specification
    variables: Arrays
    """Their values by name, with the axes of `samples` first."""
    samples: tuple[int, ...] = field(default=(), kw_only=True)
    """The numbers of chains and of draws. One point has neither, be it an estimate or a draw."""
    effects: Effects | None = field(default=None, kw_only=True)
    """The normal posterior of those random effects whose values are only its means."""

    # The distribution.

    def predicted(self, x: Covariates | None) -> Parameters:
        """Return some rows' parameters as the linear predictors give them.

        Any effects are at their expected values, and any share is not yet split off.
        """
        return self.spec.predicted(self.variables, x)

    def parameters(self, x: Covariates | None) -> Parameters:
        """Return the parameters with any share split off, as own and shared rates."""
        return self.spec.after_split(self.predicted(x), x)

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        """Return the law of each row's true counts, averaged over what is unseen."""
        return self.spec.population_law(x), self.parameters(x)

    def predicted_law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        """Return the same distribution as `law`, in the parameters that are `predicted`."""
        if self.spec.is_split:
            return self.spec.predicted_law(x), self.predicted(x)
        return self.law(x)

    def means(self, x: Covariates | None) -> Floats:
        law, parameters = self.law(x)
        return law.mean(parameters)

    # The same for other values.

    def at(self, layout: Layout, working: Floats) -> Self:
        """Return it at other estimates. Any random effects stay."""
        moved = layout.unpack(layout.from_working(working))
        return replace(self, variables=self.variables | moved)

    def take(self, index: tuple[Any, ...]) -> Self:
        """Return it for some of its draws. `index` picks them by chain and draw."""
        if not self.samples:
            return self
        variables = {name: np.asarray(x[index]) for name, x in self.variables.items()}
        return replace(self, variables=variables, samples=np.shape(index[0]))

    def at_mean(self) -> Self:
        """Return it at the mean of its draws."""
        axes = tuple(range(len(self.samples)))
        means = {name: np.asarray(x.mean(axis=axes)) for name, x in self.variables.items()}
        return replace(self, variables=means, samples=())

    def with_common_noise(self, x: Covariates | None, rng: np.random.Generator) -> Self:
        """Return it with one random value, in each of many draws, for all unseen levels.

        That is right for each row by itself.
        """
        return self

    def with_joint_effects(self, x: Covariates | None, rng: np.random.Generator) -> Self:
        """Return it with random effects of their own for each unseen level of some rows.

        That is right for all rows together, as a series' path needs.
        """
        variables = dict(self.variables)
        for term in self.spec.terms:
            assert x is not None
            variables |= term.with_unseen_drawn(variables, x, rng)
        return replace(self, variables=variables)

    # The rest is for one point.

    @property
    def is_costly(self) -> bool:
        """Whether a row's law is a sum over the many nodes of its random effects."""
        return False

    def needs_variances(self, x: Covariates) -> bool:
        """Whether these rows' means depend on the random terms' variances, given the effects."""
        return False

    def ties(self, x: Covariates | None) -> bool:
        """Whether random effects make some of these rows dependent."""
        return False

    def joint_counts(
        self, x: Covariates | None, units: Ints, n: int, rng: np.random.Generator
    ) -> Ints:
        """Draw some rows' true counts together, n times. `units` are those of `RowsTogether`."""
        law, parameters = self.law(x)
        return law.draws(parameters, (n, len(units)), rng)

    def given(self, history: pd.DataFrame, new: pd.DataFrame, counted_by: dict[str, str]) -> Self:
        """Return it for the units of some `new` rows, given their earlier rows alone."""
        raise NotImplementedError

    @property
    def population(self) -> Self:
        """The same without any history that is bound to particular rows."""
        return self

    def left_out(self, training: Design) -> tuple[Law, Parameters]:
        """Return each training row's law, with its own counts playing no part in it."""
        return self.law(training.covariates)

    def log_marginal(self, rows: Design, groups: Ints) -> Floats:
        """Return the joint log score of each group of rows. Groups are numbered from 0."""
        law, parameters = self.law(rows.covariates)
        scores = self.spec.as_recorded(law).logpmf(rows.rows.counts, parameters)
        weights = rows.row_weights
        return np.bincount(groups, weights * np.where(weights > 0, scores, 0.0))

    def draw(self, x: Covariates | None, rng: np.random.Generator) -> Parameters | None:
        """Return the training rows' parameters with one joint draw of any effects, or else None."""
        return None

    def mean_interval(self, x: Covariates | None, errors: Floats, quantiles: Floats) -> Floats:
        """Return the ends of intervals for the rows' means, given the errors of their logs.

        They lie round the median of any effects, and so are for a level's own mean.
        """
        medians = self.spec.population_law(x).mean(self.parameters(x))
        return medians * LOG.invert(np.multiply.outer([-1, 1], quantiles * errors))
