"""The coordinates in which one Newton step is taken."""

from dataclasses import dataclass
from typing import ClassVar

from pymc_polyaeppli._core.arrays import Floats


@dataclass(frozen=True)
class Chart:
    """Steps from `theta` along straight lines. A subclass bends them, to follow a curved ridge.

    A bent step must start out as the straight one does, so that the gradient stays the same.
    """

    theta: Floats
    lower: Floats
    upper: Floats

    may_be_flat: ClassVar[bool] = False
    """Whether the curvature along a step can be smaller than the Hessian's own error."""

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest step in each entry."""
        return self.lower - self.theta, self.upper - self.theta

    def hessian(self, gradient: Floats, hessian: Floats) -> Floats:
        """Take the Hessian in theta to that in the step."""
        return hessian

    def after(self, step: Floats) -> Floats:
        return self.theta + step
