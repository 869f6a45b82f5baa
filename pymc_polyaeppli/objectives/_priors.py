"""The log posterior density: the likelihood, plus the user's priors from PyMC."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.correlations import ANGLES
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli.bayes._density import default_density
from pymc_polyaeppli.bayes._priors import LKJ_SHAPE, check_priors, resized, support
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._variable import ABSENT, Variable
from pymc_polyaeppli.objectives._layer import Layer, LayerPoint, Stack
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.optimize._differences import differenced_hessian, extrapolated, natural_steps
from pymc_polyaeppli.optimize._objective import Derivatives

LARGEST_SHAPE = 1e10  # A prior takes alpha itself, which must stay finite.
START_MARGIN = 0.01  # A start keeps this far from the end of a prior's support.


class Prior:
    """A density in the parameters as users see them, with no Jacobian: flat priors give the MLE."""

    def __init__(self, layout: Layout, priors: Any, design: Design) -> None:
        self.layout = layout
        self.priors = priors
        self.design = design
        n = len(layout.labels)
        self.lower = np.full(n, -np.inf)
        self.upper = np.full(n, np.inf)
        """With `lower`: its support, on the working scales."""
        self.has_prior = np.zeros(n, dtype=bool)
        self._is_lkj_angle = np.zeros(n, dtype=bool)

        values = pt.vector(dtype="float64", shape=(n,))
        is_default = isinstance(priors, str) and priors == "default"
        density = self._add_defaults(values) if is_default else self._add_given(values)
        gradient = pt.grad(density, values, disconnected_inputs="ignore")
        self._evaluate = pytensor.function([values], [density, gradient], INTERPRETED)

    def _add_defaults(self, values: Any) -> Any:
        self.has_prior = ~self.layout.held
        by_name = {}
        for name, variable in self.layout.variables.items():
            by_name[name] = pt.where(variable.positions == ABSENT, 0.0, values[variable.positions])
            if variable.link is ANGLES:
                self._is_lkj_angle[variable.present] = self.has_prior[variable.present]
            if variable.values.off == np.inf:
                self.lower[variable.present] = variable.link.apply(LARGEST_SHAPE)
        return default_density(self.design, self.layout, by_name)

    def _add_given(self, values: Any) -> Any:
        layout = self.layout
        # Weights and multipliers are tied by constraints, which a prior on each would not know of.
        open_to_priors = {
            name: x.values for name, x in layout.variables.items() if x.link not in (LOG, ANGLES)
        }
        given = check_priors(self.priors, open_to_priors, layout)
        density = 0 * values[:0].sum()
        is_taken = layout.held.copy()
        for name in sorted(given, key=lambda name: "[" not in name):  # A label overrides a name.
            prior = given[name]
            variable, at = layout.find(name, "priors")
            is_free = (at != ABSENT) & ~is_taken[at]
            is_taken[at[is_free]] = True
            if prior.owner.op.name in ("flat", "half_flat"):
                continue
            logp = pm.logp(resized(name, prior, at.shape), pt.where(at == ABSENT, 0.0, values[at]))
            is_elementwise = logp.ndim == at.ndim
            density += (pt.where(is_free, logp, 0.0) if is_elementwise else logp).sum()
            self.has_prior[at[is_free]] = True
            lower, upper = _working_support(name, prior, variable, at)
            self.lower[at[is_free]] = lower[is_free]
            self.upper[at[is_free]] = upper[is_free]
        return density

    def __reduce__(self) -> tuple[Any, ...]:
        return Prior, (self.layout, self.priors, self.design)

    def __call__(self, working: Floats) -> tuple[float, Floats]:
        """Return the log density, and its gradient in the working values."""
        values = self.layout.from_working(working)
        with np.errstate(all="ignore"):
            try:
                density, gradient = self._evaluate(values)
            except ParameterValueError:
                return -np.inf, np.full(len(values), np.nan)
            gradient = np.where(self.has_prior, gradient * self.layout.slopes(values), 0.0)

            # LKJ's density is a power of the determinant, which is a product of squared sines.
            angles = working[self._is_lkj_angle]
            power = 2 * (LKJ_SHAPE - 1)
            density = density + power * np.log(np.abs(np.sin(angles))).sum()
            gradient[self._is_lkj_angle] = power / np.tan(angles)
        return -np.inf if np.isnan(density) else float(density), gradient


def _working_support(name: str, prior: Any, variable: Variable, at: Ints) -> Floats:
    """Return the lower and the upper ends of a prior's support, on the working scale."""
    least, most = (np.broadcast_to(end, at.shape) for end in support(prior))
    if variable.is_coefficient and (np.isfinite(least).any() or np.isfinite(most).any()):
        table.require_compatible({table.BOUNDED_PRIOR: f"a bounded prior on {name}"}, table.MAP)
    if variable.values.off == np.inf:
        most = np.minimum(most, LARGEST_SHAPE)
    return np.sort([variable.link.apply(least), variable.link.apply(most)], axis=0)


class PosteriorDensity(Layer):
    """`strength` multiplies the log prior."""

    def __init__(self, below: Stack, prior: Prior, strength: float = 1.0) -> None:
        super().__init__(below)
        self.prior = prior
        self.has_prior = prior.has_prior
        self.strength = strength
        self.upper = np.maximum(np.minimum(below.upper, prior.upper), below.lower)
        self.lower = np.minimum(np.maximum(below.lower, prior.lower), self.upper)

    def over(self, likelihood: Likelihood) -> Self:
        return type(self)(self.below.over(likelihood), self.prior, self.strength)

    def at(self, theta: Floats, start: Any = None) -> "PosteriorPoint":
        return PosteriorPoint(self, theta, self.below.at(theta, start))

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        """Return it, and its gradient."""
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

    def admissible(self, starts: Iterable[Floats]) -> Iterator[Floats]:
        """Return the likelihood's starts, moved inside the priors' supports."""
        margin = START_MARGIN * np.minimum(self.upper - self.lower, 1.0) * self.has_prior
        inside = [np.clip(x, self.lower + margin, self.upper - margin) for x in starts]
        if not any(np.isfinite(self.value(start)) for start in inside):
            raise ValueError("The priors rule out every starting point. Give them wider support.")
        return iter(inside)


@dataclass(frozen=True, eq=False)
class PosteriorPoint(LayerPoint):
    objective: PosteriorDensity

    @cached_property
    def _log_prior(self) -> tuple[float, Floats]:
        return self.objective.log_prior(self.theta)

    @property
    def value(self) -> float:
        density = self._log_prior[0]
        return density + self.below.value if density > -np.inf else density

    def gradient_from(self, gradient: Floats) -> Floats:
        return gradient + self._log_prior[1]

    def _prior_hessian(self, steps: Floats) -> Floats:
        posterior = self.objective
        return differenced_hessian(
            lambda theta: posterior.log_prior(theta)[1],
            self.theta,
            self._log_prior[1],
            steps,
            posterior.lower,
            posterior.upper,
        )

    def hessian_from(self, below: Derivatives) -> Floats:
        steps = natural_steps(self.theta, below.hessian.diagonal())
        return below.hessian + self._prior_hessian(steps)

    @cached_property
    def information(self) -> Floats:
        of_rows = self.below.information
        steps = natural_steps(self.theta, of_rows.diagonal())
        return of_rows - extrapolated(self._prior_hessian(steps), self._prior_hessian(2 * steps))


@dataclass(frozen=True)
class Priors:
    """What the user gave as priors, for any model of one design's rows."""

    given: Any
    design: Design
    of_means: bool = False
    """Whether only those of the rates' terms count."""
    _compiled: dict[tuple[Any, ...], Prior] = field(default_factory=dict)

    def _for(self, layout: Layout) -> Any:
        if not self.of_means or isinstance(self.given, str):
            return self.given
        terms = layout.spec.predictors["lam"].terms
        names = {variable.name for term in terms for variable in term.variables()}
        return {key: x for key, x in self.given.items() if key.partition("[")[0] in names}

    def on(self, below: Stack, strength: float = 1.0) -> PosteriorDensity:
        layout = below.likelihood.layout
        key = (*layout.labels, self.of_means)
        if key not in self._compiled:
            design = replace(self.design, spec=layout.spec)
            self._compiled[key] = Prior(layout, self._for(layout), design)
        return PosteriorDensity(below, self._compiled[key], strength)
