"""The integral over the random effects at one theta: what both of its approximations share.

The effects are L u. The standardised effects u are normal with the precision Q. Both approximations
replace each row's log-likelihood by a quadratic in its log rates, whose curvature is W. The
posterior of u is then normal, with the precision

    H = Q + L'Z'WZL.

They differ only in how they choose those quadratics.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli.integration._blocks import (
    Blocks,
    Prior,
    Root,
    determinant_gradient,
    factorise,
)
from pymc_polyaeppli.integration._design import ByRates, EffectsDesign
from pymc_polyaeppli.integration._parts import prior_of
from pymc_polyaeppli.integration._rows import EffectRows, times

LONGEST_SHIFT = 2.0  # In one step of either solver. A longer one could land where all is flat.


class Integrand(NamedTuple):
    """The rows' likelihood times the effects' prior, at one theta."""

    rows: EffectRows
    inputs: Arrays
    """Those of the rows' law, with the effects at zero."""
    theta: Floats
    prior: Prior

    def shift(self, u: Floats) -> Floats:
        """Return what standardised effects add to the log rates."""
        return self.rows.design.times(self.prior.to_effects(u))

    def in_standardised(self, by_rate: Floats) -> Floats:
        """Take a gradient in the rows' log rates to one in u."""
        return self.prior.to_standardised(self.rows.design.transposed_times(by_rate))


class Precision(NamedTuple):
    """H, factorised."""

    curvature: ByRates
    """W."""
    products: Blocks
    """Z'WZ."""
    inverse_root: Root
    log_determinant: float
    """log|H| - log|Q|."""

    @classmethod
    def of(cls, integrand: Integrand, curvature: ByRates) -> Self:
        """This raises LinAlgError if H is not positive definite."""
        products = integrand.rows.design.products(curvature)
        return cls(curvature, products, *factorise(products, integrand.prior))

    def solve(self, vector: Floats) -> Floats:
        return self.inverse_root.covariance_times(vector[:, None])[:, 0]


class Gradient(NamedTuple):
    """That of the log of the integral."""

    by_rate: Floats
    """In each row's log rates, with the row's weight."""
    others: Arrays
    """In each row's other inputs, before they are weighted."""
    by_variance: Floats
    """In theta, as far as it acts through the effects' prior."""
    by_roots: list[Floats]
    """In each term's root of a level's covariance."""


@dataclass(frozen=True)
class Integral(ABC):
    integrand: Integrand
    value: float
    """The log of the integral."""
    u: Floats
    """The standardised effects' posterior mean."""
    shift: Floats
    """What that mean adds to the log rates."""
    precision: Precision
    by_rate: Floats
    """The gradient of the rows' quadratics in their log rates, at that mean."""

    name: ClassVar[str]

    @classmethod
    def of(
        cls, rows: EffectRows, inputs: Arrays, theta: Floats, warm_start: Any = None
    ) -> Self | None:
        """Return the integral, or None if the solver finds none.

        The `warm_start` of an integral at a nearby theta makes the solver quicker.
        """
        integrand = Integrand(rows, inputs, theta, prior_of(rows.design.parts, theta))
        try:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                return cls._solve(integrand, warm_start)
        except np.linalg.LinAlgError:  # Rounding may spoil H.
            return None

    @classmethod
    @abstractmethod
    def _solve(cls, integrand: Integrand, warm_start: Any) -> Self | None: ...

    @staticmethod
    @abstractmethod
    def noise(rows: EffectRows) -> float:
        """Return how far the value may jump between nearby points."""

    @property
    @abstractmethod
    def warm_start(self) -> Any:
        """What the solver can start from at a nearby theta."""

    @property
    @abstractmethod
    def gradient(self) -> Gradient: ...

    @property
    def is_sound(self) -> bool:
        """Whether the approximation can be trusted here."""
        return True

    def correction(self) -> float:
        """Return what a more exact sum adds to `value`."""
        return 0.0

    @property
    def rows(self) -> EffectRows:
        return self.integrand.rows

    @property
    def design(self) -> EffectsDesign:
        return self.integrand.rows.design

    @property
    def curvature(self) -> ByRates:
        return self.precision.curvature

    @cached_property
    def effects(self) -> Floats:
        """Their posterior mean."""
        return self.integrand.prior.to_effects(self.u)

    @cached_property
    def root(self) -> Root:
        """That of the effects' posterior covariance."""
        return self.integrand.prior.effects_root(self.precision.inverse_root)

    def response(self, shifts: Floats) -> Floats:
        """Return how the effects move against some shifts of the log rates, on the last axis."""
        gradients = np.zeros((len(self.u), shifts.shape[-1]))
        for i, shift in enumerate(np.moveaxis(shifts, -1, 0)):
            gradients[:, i] = self.design.transposed_times(times(self.curvature, shift))
        return -self.root.covariance_times(gradients)

    def _prior_gradient(self, by_rate: Floats, adjoint: Floats) -> tuple[Floats, list[Floats]]:
        """Return `Gradient.by_variance` and `Gradient.by_roots`.

        `by_rate` is the value's gradient in the log rates. The `adjoint` is H's inverse times the
        gradient in u of -log|H| / 2. It accounts for how the mean moves with theta.
        """
        design = self.design
        theta = self.integrand.theta
        cov = self.precision.inverse_root.covariance()
        by_effect = design.transposed_times(by_rate)
        of_quadratics = design.transposed_times(self.by_rate)
        in_first, in_rest = determinant_gradient(self.precision.products, cov, self.integrand.prior)

        by_variance = np.zeros(len(theta))
        by_roots = []
        for part in design.parts:
            u = part.by_level(self.u)
            own_adjoint = part.by_level(adjoint)

            # A root moves the effects, and H.
            of_determinant = in_first
            if part.start > 0:  # Its root stands once in the rest for each level.
                span = design.in_rest(part)
                blocks = in_rest[span, span].reshape(*u.shape, *u.shape)
                of_determinant = np.einsum("lalb->ab", blocks)
            by_root = part.by_level(by_effect).T @ u
            by_root += part.by_level(of_quadratics).T @ own_adjoint
            by_root -= of_determinant
            by_roots.append(by_root)
            by_variance[part.of_root] = part.root_gradient(theta, by_root)

            # A precision moves the two determinants, and the prior's quadratic form.
            for position, change in part.precision_derivatives(theta):
                own, following = part.with_neighbours(cov)
                trace = change.diagonal @ np.trace(own, axis1=1, axis2=2)
                trace += 2 * change.beside @ np.trace(following, axis1=1, axis2=2)
                of_determinants = (part.width * change.log_determinant - trace) / 2
                of_form = np.vdot(u / 2 + own_adjoint, change.times(u))
                by_variance[position] = of_determinants - of_form
        return by_variance, by_roots
