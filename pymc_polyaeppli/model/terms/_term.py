"""What every kind of term offers. A term holds what it learnt from a frame, but no row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Ints
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import Variable

type Learner = Callable[[Any], tuple[Terms, Matrix]]
"""Maps parsed terms to what the training frame makes of them, and to their matrix in it."""


@dataclass(frozen=True)
class RightSide:
    """The parsed right side of one formula."""

    margins: tuple[str, ...]
    """Those that it is for; none if its parameter is one for all."""
    terms: Sequence[Any]
    groups: Sequence[Any]


@dataclass(frozen=True)
class Term(ABC):
    parameter: Parameter
    margins: tuple[str, ...]
    """All of the model's, or none if the parameter is one for all."""

    is_pooled: ClassVar[bool] = False
    """Whether its coefficients are normal, with a spread that is learnt."""

    @classmethod
    @abstractmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        """Yield the terms of this kind in some formulas, each with its matrix in the frame."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The variable that holds its coefficients, and its key in `Covariates`."""

    @property
    @abstractmethod
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dims of the variables that predictions read."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def columns(self) -> set[str]:
        """The columns of a frame that it reads."""

    @abstractmethod
    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        """Return its matrix for new rows. Unless `quiet`, warn of any extrapolation."""

    @abstractmethod
    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        """Return what it adds to the linear predictor, by row and any margin.

        The values are NumPy arrays, which may have leading axes, or PyTensor variables.
        """

    def variables(self) -> Iterator[Variable]:
        """Yield what a fit estimates of it."""
        return iter(())

    def level_codes(self, frame: pd.DataFrame) -> Ints | None:
        """Return each row's level, if it has levels. Unseen ones come after the known."""
        return None

    def for_new_rows(self, values: Arrays, x: Covariates, rng: np.random.Generator) -> Arrays:
        """Return the values that new rows need changed, such as effects for unseen levels."""
        return {}
