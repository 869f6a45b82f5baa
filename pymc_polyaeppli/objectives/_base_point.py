"""The log-likelihood at one theta, which lies beneath the point of any objective."""

from dataclasses import dataclass
from typing import Self

from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.optimize._objective import Point


@dataclass(frozen=True, eq=False)
class BasePoint(Point):
    """Any random effects are integrated out of it."""

    @property
    def base(self) -> Self:
        return self

    @property
    def loglik(self) -> float:
        return self.value

    @property
    def integral(self) -> Integral | None:
        """That over the random effects. None if the model has none, or the solver found none."""
        return None

    @property
    def correction(self) -> float:
        """What a more exact integral adds to the log-likelihood."""
        return 0.0 if self.integral is None else self.integral.correction()

    @property
    def effects(self) -> Effects | None:
        return None if self.integral is None else Effects.of(self.integral)

    def parameters(self, x: Covariates | None) -> Parameters:
        """Return the law's parameters for some of the sample's rows, with the effects' means."""
        likelihood = self.objective.likelihood
        variables = likelihood.variables(self.theta)
        if (effects := self.effects) is not None:
            variables |= effects.as_variables()
        return likelihood.spec.parameters(variables, x)
