"""What every kind of term offers. A term holds what it learnt from a frame, but no row."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import Variable

SCALED = "_scaled"
"""Ends the name of a variable in standardised units, from which the user's is derived."""


class Learner:
    """Maps parsed terms to what the training frame makes of them, and to their matrix in it."""

    def __init__(self, frame: pd.DataFrame, frequencies: Ints, least_levels: int = 2) -> None:
        self.frequencies = frequencies
        """How often each row was seen, with 0 for one that adds nothing to the likelihood."""
        self._learn_once = functools.cache(
            functools.partial(
                Terms.learn, frame=frame, frequencies=frequencies, least_levels=least_levels
            )
        )

    def __call__(self, terms: Sequence[Any], contrasts: bool = True) -> tuple[Terms, Matrix]:
        return self._learn_once(tuple(terms), contrasts=contrasts)


def learn_number(call: str, expression: Any, learn: Learner) -> tuple[Terms, Floats]:
    """Return the covariate inside a term such as ``s(x)``, and its values."""
    covariate, matrix = learn([(expression,)])
    if covariate.factors[0].levels is not None or matrix.shape[1] > 1:
        raise ValueError(
            f"{call}({expression.label}) needs one number for each row. For text, write (1 | g)."
        )
    return covariate, dense(matrix)[:, 0]


@dataclass(frozen=True)
class RightSide:
    """The parsed right side of one formula. Each kind of term removes those that are its own."""

    margins: tuple[str, ...]
    """Those that it is for; none if its parameter is one for all."""
    terms: list[Any]
    groups: list[Any]


class PriorParts(Protocol):
    """Adds variables to a PyMC model, so that a term can state its prior without importing PyMC."""

    @property
    def sizes(self) -> Floats:
        """How many events each margin has, in any unit."""

    def average(self, by_row: Floats) -> Floats: ...

    def standard_normal(self, name: str, dims: tuple[str, ...]) -> Any: ...

    def sd(self, name: str, scale: Any, dims: tuple[str, ...]) -> Any:
        """Add standard deviations, which are half-normal unless the user gave them a prior."""

    def fraction(self, name: str, shape: float) -> Any:
        """Add a number between 0 and 1, which is Beta(shape, 1) unless the user gave a prior."""

    def correlation_root(self, name: str, size: int, rank: int | None) -> Any: ...

    def joined(self, vectors: list[Any]) -> Any: ...

    def derived(self, name: str, value: Any, dims: tuple[str, ...]) -> Any: ...


@dataclass(frozen=True)
class Term(ABC):
    parameter: Parameter
    margins: tuple[str, ...]
    """All of the model's, or none if the parameter is one for all."""

    kind: ClassVar[str]
    """Its name in a stored model."""
    is_random: ClassVar[bool] = False
    """Whether its coefficients are normal, with a variance that is learnt."""
    has_levels: ClassVar[bool] = False
    """Whether each level of a factor, or each period, has coefficients of its own."""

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
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dims of the variables that predictions read."""
        return {}

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    @property
    def columns(self) -> set[str]:
        """The columns of a frame that it reads."""
        return {name for terms in self.covariates for name in terms.columns}

    @property
    def covariates(self) -> list[Terms]:
        """The ordinary terms that its matrix is made of."""
        return []

    def column_sets(self) -> Iterator[list[str]]:
        """Yield the columns of the frame that each of its parts reads."""
        for terms in self.covariates:
            for block in (block for blocks in terms.blocks for block in blocks):
                yield [name for i, _ in block for name in terms.factors[i].expression.columns]

    @abstractmethod
    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        """Return its matrix for new rows. Unless `quiet`, warn of any extrapolation."""

    @abstractmethod
    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        """Return what it adds to the linear predictor, by row and any margin.

        The values are NumPy arrays, which may have leading axes, or PyTensor variables.
        """

    def lies_within(self, other: "Term") -> bool:
        """Whether a term of another model has its effects, given enough margins and columns."""
        return self.name == other.name and self.columns <= other.columns

    def standardised(self, x: Covariates, frequencies: Ints) -> Self:
        """Return the term in units that suit some rows."""
        return self

    def write(self) -> dict[str, Any]:
        """Return it as plain data."""
        raise NotImplementedError

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        raise NotImplementedError

    def prior(self, parts: PriorParts, x: Covariates) -> Any:
        """Add a random term's variables, and return its coefficients."""
        raise NotImplementedError

    @property
    def prior_names(self) -> list[str]:
        """The variables whose priors a user may replace."""
        return []

    def projection(self, values: Mapping[str, Any], x: Covariates, regress: Floats) -> Any:
        """Return the coefficients that `regress` finds in its contribution, by any margin."""
        return (regress @ self.contribution(values, x)).T

    def variables(self) -> Iterator[Variable]:
        """Yield what a fit estimates of it."""
        return iter(())

    def changed(self, x: Covariates, frame: pd.DataFrame) -> Matrix:
        """Return the matrix of the rows `x` with the covariates of a frame, in the same levels."""
        return self.matrix(frame, quiet=True)

    def level_codes(self, frame: pd.DataFrame) -> Ints | None:
        """Return each row's level, if it has levels. Unseen ones come after the known."""
        return None

    def with_unseen_drawn(self, values: Arrays, x: Covariates, rng: np.random.Generator) -> Arrays:
        """Return the values that joint draws of new rows need changed, for unseen levels."""
        return {}
