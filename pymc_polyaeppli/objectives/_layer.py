"""An objective is a stack: the rows' likelihood, then any random effects, then any penalties."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli.objectives._base_point import BasePoint
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.optimize._objective import Composed, ComposedPoint


class Layer(Composed):
    """It holds the objective `below` it. At the bottom lies the `likelihood` of the rows."""

    def __init__(self, below: "Stack") -> None:
        super().__init__(below)
        self.likelihood: Likelihood = below.likelihood
        self.has_prior: Flags = below.has_prior
        """Which entries of theta a prior holds back."""

    @abstractmethod
    def over(self, likelihood: Likelihood) -> Self:
        """Return the same stack on another likelihood, such as that of other rows."""

    def within(self, lower: Floats, upper: Floats) -> Self:
        other = super().within(lower, upper)
        other.below = self.below.within(lower, upper)
        other.likelihood = other.below.likelihood
        return other


@dataclass(frozen=True, eq=False)
class LayerPoint(ComposedPoint):
    @property
    def base(self) -> BasePoint:
        return self.below.base

    @property
    def loglik(self) -> float:
        """The value without any prior."""
        return self.below.loglik


type Stack = Likelihood | Layer
type StackPoint = BasePoint | LayerPoint


def layer_of[T](stack: Stack, kind: type[T]) -> T | None:
    """Return a stack's layer of some kind, if it has one."""
    if isinstance(stack, kind):
        return stack
    return layer_of(stack.below, kind) if isinstance(stack, Layer) else None
