"""An objective is a stack: a likelihood, then any random effects, then penalties."""

import copy
from abc import abstractmethod
from collections.abc import Iterable
from typing import Self

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.optimize._newton import Objective


class Layer(Objective):
    """It holds the objective `below` it. At the bottom lies the `likelihood` of the rows."""

    def __init__(self, below: "Stack") -> None:
        self.below = below
        self.likelihood: Likelihood = below.likelihood
        self.lower, self.upper = below.lower, below.upper
        self.noise = below.noise
        self.has_prior: Flags = below.has_prior
        """Which entries of theta a prior holds back."""

    @abstractmethod
    def over(self, likelihood: Likelihood) -> Self:
        """Return the same stack on another likelihood, such as that of other rows."""

    def within(self, lower: Floats, upper: Floats) -> Self:
        other = copy.copy(self)
        other.below = self.below.within(lower, upper)
        other.likelihood = other.below.likelihood
        other.lower, other.upper = lower, upper
        return other

    def admissible(self, starts: Iterable[Floats]) -> Iterable[Floats]:
        return self.below.admissible(starts)

    def step_length(self, step: Floats) -> float:
        return self.below.step_length(step)

    def release(self) -> None:
        self.below.release()


type Stack = Likelihood | Layer


def layer_of[T](stack: Stack, kind: type[T]) -> T | None:
    """Return a stack's layer of some kind, if it has one."""
    if isinstance(stack, kind):
        return stack
    return layer_of(stack.below, kind) if isinstance(stack, Layer) else None
