"""What the optimiser asks of a function.

An `Objective` never changes, and remembers nothing. `Objective.at` returns a `Point`, which
computes the value and the derivatives at one theta when they are first asked for.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.optimize._chart import Chart


class Derivatives(NamedTuple):
    gradient: Floats
    hessian: Floats

    @property
    def are_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all())


class HessianKind(Enum):
    """What the optimiser should know of an objective's Hessian."""

    EXACT = auto()
    COSTLY = auto()
    """It is exact, but takes many times as long as the gradient."""
    ROUGH = auto()
    """It is only an approximation. `Point.information` is accurate, and far slower."""


class Objective(ABC):
    """A function to maximise within a box. A parameter whose two bounds are equal is fixed."""

    lower: Floats
    upper: Floats

    @abstractmethod
    def at(self, theta: Floats, start: Any = None) -> "Point":
        """Return the function at one theta.

        Where it takes an inner solver, that begins at the `start`: another point's `warm_start`.
        This changes the time, and the result only within that solver's tolerance.
        """

    def value(self, theta: Floats) -> float:
        return self.at(theta).value

    @property
    def noise(self) -> float:
        """How far the value may jump between nearby points, as it does where quadrature adapts."""
        return 0.0

    @property
    def hessian_kind(self) -> HessianKind:
        return HessianKind.EXACT

    @property
    def damping_scales(self) -> Floats:
        """For an entry of theta whose rough curvature may be near 0: one over its longest safe
        step. The others have 0."""
        return np.zeros(len(self.lower))

    def step_length(self, step: Floats) -> float:
        """Return a step's length, in units of the longest one that is safe to try."""
        return 0.0

    def chart(self, theta: Floats) -> Chart:
        return Chart(theta, self.lower, self.upper)

    def is_decisive(self, theta: Floats, hessian: Floats) -> bool:
        """Whether a maximum is so well marked that other starts need not be tried."""
        return False

    def admissible(self, starts: Iterable[Floats]) -> Iterable[Floats]:
        """Return starts, moved to where the value can be finite."""
        return starts

    def clip(self, theta: Floats) -> Floats:
        return np.clip(theta, self.lower, self.upper)

    def within(self, lower: Floats, upper: Floats) -> Self:
        """Return the same function with other bounds."""
        other = copy.copy(self)
        other.lower = lower
        other.upper = upper
        return other


@dataclass(frozen=True, eq=False)
class Point(ABC):
    """An objective at one theta. Its arrays are computed once, so callers must not change them."""

    objective: Any
    theta: Floats

    @property
    @abstractmethod
    def value(self) -> float:
        """Minus infinity where theta is impossible."""

    @property
    @abstractmethod
    def derivatives(self) -> Derivatives: ...

    @property
    def gradient(self) -> Floats:
        """A subclass may give it more quickly than with the Hessian."""
        return self.derivatives.gradient

    @property
    def information(self) -> Floats:
        """Minus the Hessian, as accurately as standard errors need it."""
        return -self.derivatives.hessian

    @property
    def is_sound(self) -> bool:
        """Whether any approximation behind the value holds here. If not, the optimiser stops."""
        return True

    @property
    def warm_start(self) -> Any:
        """What any inner solver found, for `Objective.at` to begin with nearby."""
        return None


class Composed(Objective):
    """An objective that is made from the one `below` it, by a penalty or a change of variables."""

    def __init__(self, below: Any) -> None:
        self.below = below
        self.lower = below.lower
        self.upper = below.upper

    @cached_property
    def noise(self) -> float:
        return self.below.noise

    @property
    def hessian_kind(self) -> HessianKind:
        return self.below.hessian_kind

    @property
    def damping_scales(self) -> Floats:
        return self.below.damping_scales

    def step_length(self, step: Floats) -> float:
        return self.below.step_length(step)

    def admissible(self, starts: Iterable[Floats]) -> Iterable[Floats]:
        return self.below.admissible(starts)


@dataclass(frozen=True, eq=False)
class ComposedPoint(Point):
    below: Any
    """The point of the objective below."""

    @property
    def value(self) -> float:
        return self.below.value

    @abstractmethod
    def gradient_from(self, gradient: Floats) -> Floats:
        """Return its gradient, given that of the objective below."""

    @abstractmethod
    def hessian_from(self, below: Derivatives) -> Floats:
        """Return its Hessian, given the derivatives of the objective below."""

    def derivatives_from(self, below: Derivatives) -> Derivatives:
        return Derivatives(self.gradient_from(below.gradient), self.hessian_from(below))

    @property
    def gradient(self) -> Floats:
        return self.gradient_from(self.below.gradient)

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.derivatives_from(self.below.derivatives)

    @cached_property
    def information(self) -> Floats:
        hessian = -self.below.information
        return -self.hessian_from(Derivatives(self.below.gradient, hessian))

    @property
    def is_sound(self) -> bool:
        return self.below.is_sound

    @property
    def warm_start(self) -> Any:
        return self.below.warm_start
