"""What a fit leaves unseen, and what that means for any rows. All its predictions come from here.

The base class is for a model in which no two rows share anything unseen.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification


@dataclass(frozen=True)
class Unseen:
    spec: Specification
    layout: Layout
    working: Floats
    """The estimates of all that is not integrated out."""

    @property
    def variables(self) -> Arrays:
        return self.layout.unpack(self.layout.from_working(self.working))

    def at(self, working: Floats) -> Self:
        return replace(self, working=working)

    @property
    def population(self) -> Self:
        """The same without any history that is bound to particular rows."""
        return self

    def predicted(self, x: Covariates | None) -> Parameters:
        """Return what the predictors give some rows, with any effects at their expected values."""
        return self.spec.predicted(self.variables, x)

    def parameters(self, x: Covariates | None) -> Parameters:
        """Return the same with any share split off, as the population law takes them."""
        return self.spec.after_split(self.predicted(x), x)

    def predicted_law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        """Return the same law as `law`, with parameters that are those of the predictors."""
        return (
            (self.spec.predicted_law(x), self.predicted(x)) if self.spec.is_split else self.law(x)
        )

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        """Return the law of each row's true counts, averaged over what is unseen."""
        return self.spec.population_law(x), self.parameters(x)

    def given(self, history: pd.DataFrame, new: pd.DataFrame, counted_by: dict[str, str]) -> Self:
        """Return what is unseen of the units of some `new` rows, given their earlier rows alone."""
        raise NotImplementedError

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

    def mean_interval(self, x: Covariates | None, errors: Floats, quantile: float) -> Floats:
        """Return the ends of intervals for the rows' means, given the errors of their logs.

        They lie round the median of any effects, and so are for a level's own mean.
        """
        medians = self.spec.population_law(x).mean(self.parameters(x))
        return medians * LOG.invert(np.multiply.outer([-quantile, quantile], errors))
