"""The log posterior density, from the PyMC distributions and the user's priors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError

from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.bayes._priors import check_priors, resized, support
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.distributions._multivariate import DISTRIBUTIONS
from pymc_polyaeppli.frequentist._likelihood import Likelihood
from pymc_polyaeppli.frequentist._newton import Objective, natural_steps

LEAST_RECIPROCAL = 1e-10  # The graph takes alpha itself, which must stay finite.


class Posterior(Objective):
    """A density in the parameters as users see them, with no Jacobian: flat priors give the MLE."""

    def __init__(self, likelihood: Likelihood, priors: Mapping[str, Any]) -> None:
        self.likelihood, self.longest_step = likelihood, likelihood.longest_step
        self.lower, self.upper = likelihood.lower.copy(), likelihood.upper.copy()
        self.lower[likelihood.extras] = LEAST_RECIPROCAL
        positions = np.arange(len(self.lower))
        rho = positions[likelihood.rho]
        places = likelihood.blocks(positions)
        places |= {"rho_margins": rho} if likelihood.rho_margins else {"rho": rho[0]}
        places |= dict(zip(likelihood.family.extras, positions[likelihood.extras], strict=True))
        priors = check_priors(priors, list(places))

        theta = pt.vector(dtype="float64", shape=positions.shape)
        linear = likelihood.transform @ theta
        extras = {name: 1 / linear[places[name]] for name in likelihood.family.extras}
        rho_argument = {name: linear[at] for name, at in places.items() if name.startswith("rho")}
        rv = DISTRIBUTIONS[likelihood.family.name].dist(
            *likelihood.rates(pt, linear), **rho_argument, **extras
        )
        density = (likelihood.frequencies * pm.logp(rv, likelihood.counts)).sum()
        self.has_prior = np.zeros(len(positions), dtype=bool)
        for name, prior in priors.items():
            at = places[name]
            value = extras.get(name, linear[at])
            density += pm.logp(resized(name, prior, np.shape(at)), value).sum()
            self.has_prior[at] = prior.owner.op.name not in ("flat", "half_flat")
            least, most = support(prior)
            if not name.startswith("beta"):
                with np.errstate(divide="ignore"):
                    least, most = (1 / most, 1 / least) if name in extras else (least, most)
                self.lower[at] = np.minimum(np.maximum(self.lower[at], least), self.upper[at])
                self.upper[at] = np.minimum(self.upper[at], most)
            elif np.isfinite(least).any() or np.isfinite(most).any():
                raise ValueError(
                    f"With method='map' the prior of {name} must allow every real number. For a "
                    "bounded one, use pa.build_model."
                )
        self._evaluate = pytensor.function([theta], [density, pt.grad(density, theta)], INTERPRETED)

    def _value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = self._evaluate(theta)
        return float(value), gradient

    def value(self, theta: Floats) -> float:
        try:
            value = self._value_and_gradient(theta)[0]
        except ParameterValueError:
            return -np.inf
        return -np.inf if np.isnan(value) else value

    def derivatives(self, theta: Floats, spread: float = 1.0) -> tuple[Floats, Floats]:
        gradient = self._value_and_gradient(theta)[1]
        steps = spread * natural_steps(theta, self.likelihood.derivatives(theta)[1].diagonal())
        return gradient, self.difference(
            lambda x: self._value_and_gradient(x)[1], theta, gradient, steps
        )

    def starts(self) -> Iterator[Floats]:
        """Yield the likelihood's starts, moved inside the priors' supports."""
        margin = 0.01 * np.minimum(self.upper - self.lower, 1.0)
        inside = [
            np.clip(x, self.lower + margin, self.upper - margin) for x in self.likelihood.starts()
        ]
        if not any(np.isfinite(self.value(start)) for start in inside):
            raise ValueError("The priors rule out every starting point. Give them wider support.")
        return iter(inside)
