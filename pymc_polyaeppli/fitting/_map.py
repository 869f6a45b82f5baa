"""The log posterior density: the likelihood, plus the user's priors from PyMC."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import ANGLES
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli.bayes._density import default_density
from pymc_polyaeppli.bayes._priors import LKJ_SHAPE, check_priors, resized, support
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.fitting.likelihood._layer import Layer, Stack
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.optimize._newton import natural_steps

LARGEST_SHAPE = 1e10  # A prior takes alpha itself, which must stay finite.


class Prior:
    """A density in the parameters as users see them, with no Jacobian: flat priors give the MLE.

    `lower` and `upper` are its support, on the working scales.
    """

    def __init__(self, layout: Layout, priors: Any, design: Design) -> None:
        self.layout, self.priors, self.design, n = layout, priors, design, len(layout.labels)
        # Weights and multipliers are tied by constraints, which a prior on each would not know of.
        open_to_priors = {
            name: x.values for name, x in layout.variables.items() if x.link not in (LOG, ANGLES)
        }
        values = pt.vector(dtype="float64", shape=(n,))
        density = 0 * values[:0].sum()
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        self.has_prior = np.zeros(n, dtype=bool)
        self.angles = np.zeros(n, dtype=bool)
        if isinstance(priors, str) and priors == "default":
            density, priors = self._defaults(values), None
        given, is_taken = check_priors(priors, open_to_priors, layout), layout.held.copy()
        for name in sorted(given, key=lambda name: "[" not in name):  # Labels come first.
            prior, (variable, at) = given[name], layout.find(name, "priors")
            free = (at != ABSENT) & ~is_taken[at]
            is_taken[at[free]] = True
            if prior.owner.op.name in ("flat", "half_flat"):
                continue
            logp = pm.logp(resized(name, prior, at.shape), pt.where(at == ABSENT, 0.0, values[at]))
            density += (pt.where(free, logp, 0.0) if logp.ndim == at.ndim else logp).sum()
            self.has_prior[at[free]] = True
            least, most = (np.broadcast_to(end, at.shape) for end in support(prior))
            if variable.is_coefficient and (np.isfinite(least).any() or np.isfinite(most).any()):
                raise ValueError(
                    f"With method='map' the prior of {name} must allow every real number. For a "
                    "bounded one, use pa.build_model."
                )
            most = np.minimum(most, LARGEST_SHAPE) if variable.values.off == np.inf else most
            ends = np.sort([variable.link.apply(least), variable.link.apply(most)], axis=0)
            self.lower[at[free]], self.upper[at[free]] = ends[0][free], ends[1][free]
        gradient = pt.grad(density, values, disconnected_inputs="ignore")
        self._evaluate = pytensor.function([values], [density, gradient], INTERPRETED)

    def _defaults(self, values: Any) -> Any:
        named, self.has_prior = {}, ~self.layout.held
        for name, x in self.layout.variables.items():
            named[name] = pt.where(x.positions == ABSENT, 0.0, values[x.positions])
            self.angles[x.present] = (x.link is ANGLES) & self.has_prior[x.present]
            if x.values.off == np.inf:
                self.lower[x.present] = x.link.apply(LARGEST_SHAPE)
        return default_density(self.design, self.layout, named)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.layout, self.priors, self.design)

    def __call__(self, working: Floats) -> tuple[float, Floats]:
        """Return the log density, and its gradient in the working values."""
        values = self.layout.from_working(working)
        try:
            with np.errstate(all="ignore"):
                density, gradient = self._evaluate(values)
                gradient = np.where(self.has_prior, gradient * self.layout.slopes(values), 0.0)
                # LKJ's density is a power of the determinant, a product of squared sines.
                angles, power = working[self.angles], 2 * (LKJ_SHAPE - 1)
                density = density + power * np.log(np.abs(np.sin(angles))).sum()
                gradient[self.angles] = power / np.tan(angles)
        except ParameterValueError:
            return -np.inf, np.full(len(values), np.nan)
        return -np.inf if np.isnan(density) else float(density), gradient


class PosteriorDensity(Layer):
    """`strength` multiplies the log prior."""

    def __init__(self, below: Stack, prior: Prior, strength: float = 1.0) -> None:
        super().__init__(below)
        self.prior, self.has_prior, self.strength = prior, prior.has_prior, strength
        self.upper = np.maximum(np.minimum(below.upper, prior.upper), below.lower)
        self.lower = np.minimum(np.maximum(below.lower, prior.lower), self.upper)

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood), self.prior, self.strength)

    def _prior(self, theta: Floats) -> tuple[float, Floats]:
        inputs = self.likelihood.inputs
        latent = self.likelihood.latent
        scale = self.strength * self.likelihood.scale
        # Weights with terms follow from their coefficients, so their prior must act on those.
        standard = latent.standard(theta) if inputs.class_parts else theta
        density, gradient = self.prior(inputs.transform @ standard)
        with np.errstate(invalid="ignore"):  # The gradient is infinite where the density is zero.
            gradient = gradient @ inputs.transform
            if inputs.class_parts:
                at = latent.positions
                gradient[at] = gradient[at] @ latent.standardising_jacobian(theta)
            return scale * density, scale * gradient

    def value(self, theta: Floats) -> float:
        density = self._prior(theta)[0]
        return density + self.below.value(theta) if density > -np.inf else density

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        return self._with_prior(theta, *self.below.derivatives(theta, step_scale), step_scale)

    def information(self, theta: Floats) -> Floats:
        hessian = -self.below.information(theta)
        narrow, wide = (self._with_prior(theta, 0 * theta, hessian, scale)[1] for scale in (1, 2))
        return wide - 2 * narrow

    def _with_prior(
        self, theta: Floats, gradient: Floats, hessian: Floats, step_scale: float
    ) -> tuple[Floats, Floats]:
        slope, steps = self._prior(theta)[1], step_scale * natural_steps(theta, hessian.diagonal())
        curvature = self.difference(lambda x: self._prior(x)[1], theta, slope, steps)
        return gradient + slope, hessian + curvature

    def admissible(self, starts: Iterable[Floats]) -> Iterator[Floats]:
        """Return the likelihood's starts, moved inside the priors' supports."""
        margin = 0.01 * np.minimum(self.upper - self.lower, 1.0) * self.has_prior
        inside = [np.clip(x, self.lower + margin, self.upper - margin) for x in starts]
        if not any(np.isfinite(self.value(start)) for start in inside):
            raise ValueError("The priors rule out every starting point. Give them wider support.")
        return iter(inside)


@dataclass(frozen=True)
class Priors:
    """What the user gave as priors, for any model of one design's rows."""

    given: Any
    design: Design
    of_means: bool = False
    """Whether only those of the rates' terms count."""
    _compiled: dict[tuple[Any, ...], Prior] = field(default_factory=dict)

    def on(self, below: Stack, strength: float = 1.0) -> PosteriorDensity:
        layout, given = below.likelihood.layout, self.given
        if (key := (*layout.labels, self.of_means)) not in self._compiled:
            if self.of_means and not isinstance(given, str):
                terms = layout.spec.predictors["lam"].terms
                names = {x.name for term in terms for x in term.variables()}
                given = {key: x for key, x in given.items() if key.partition("[")[0] in names}
            self._compiled[key] = Prior(layout, given, replace(self.design, spec=layout.spec))
        return PosteriorDensity(below, self._compiled[key], strength)
