"""The arrays that a fit estimates and a posterior holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.links import IDENTITY, Link
from pymc_polyaeppli._core.parameters import Parameter

ABSENT = -1  # The position of a coefficient whose margin lacks that term.
LOG_ZERO = -40.0  # Stands for the log of a weight or a multiplier that is zero.

COEFFICIENT = Parameter("coefficient", (), "finite", -np.inf, np.inf, (False, False))


@dataclass(frozen=True)
class Variable:
    name: str
    parameter: Parameter
    """The law's parameter that it sets, directly or as the coefficients of its terms."""
    dims: tuple[str, ...]
    bounds: tuple[float, float] | None = None
    """Of its working values. Coefficients have none."""
    link: Link = IDENTITY
    """Leads from its values to its working values."""
    cells: Sequence[tuple[Any, ...]] | None = None
    """The labels of its entries, if it lacks some that its dims would give it."""
    of_effects: bool = False
    """Whether it belongs to the covariance of a random term."""
    positions: Ints = field(default_factory=lambda: np.array(ABSENT))
    """Where a `Layout` put each entry."""

    @property
    def stem(self) -> str:
        """What its labels begin with."""
        return self.name.removesuffix("_margins")

    @property
    def is_coefficient(self) -> bool:
        return self.bounds is None

    @property
    def values(self) -> Parameter:
        """The range of its own values."""
        return COEFFICIENT if self.is_coefficient else self.parameter

    @property
    def present(self) -> Ints:
        return self.positions[self.positions != ABSENT]
