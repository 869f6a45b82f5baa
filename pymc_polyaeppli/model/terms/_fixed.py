"""Ordinary terms, each with a free coefficient. One `Fixed` holds a parameter's own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.matrices import Matrix, dense, side_by_side
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data.formula._stored import read_terms, write_terms
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.terms._term import Learner, RightSide, Term


@dataclass(frozen=True)
class Fixed(Term):
    formulas: dict[tuple[str, ...], Terms]
    """The terms, by the margins that have them."""

    kind = "fixed"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        learnt = {side.margins: learn(side.terms) for side in sides}
        formulas = {margins: terms for margins, (terms, _) in learnt.items()}
        term = cls(parameter, sum(formulas, ()), formulas)
        yield term, term._joined([matrix for _, matrix in learnt.values()])

    @property
    def name(self) -> str:
        return f"beta{self.parameter.suffix}"

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The columns of its matrix. One label stands for the same column in every formula."""
        return tuple(dict.fromkeys(x for terms in self.formulas.values() for x in terms.labels))

    @property
    def coords(self) -> dict[str, Any]:
        return {f"term{self.parameter.suffix}": self.labels}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {self.name: ("margin", *self.coords) if self.margins else tuple(self.coords)}

    @property
    def covariates(self) -> list[Terms]:
        return list(self.formulas.values())

    def by_margin(self) -> Iterator[tuple[str | None, Terms]]:
        """Yield each margin with its terms, or None with those for all."""
        for margins, terms in self.formulas.items():
            yield from ((margin, terms) for margin in margins or (None,))

    def for_each_margin(self, positions: Ints) -> Ints:
        """Return its coefficients' positions with an axis for the margins, if it has margins."""
        return positions

    def own_columns(self, matrix: Matrix, terms: Terms) -> Matrix:
        """Return the columns of its matrix that one formula has, in that formula's order."""
        if terms.labels == self.labels:
            return matrix
        return matrix[:, [self.labels.index(label) for label in terms.labels]]

    def _joined(self, matrices: list[Matrix]) -> Matrix:
        if len(matrices) == 1:
            return matrices[0]
        labels = [x for terms in self.formulas.values() for x in terms.labels]
        return side_by_side(matrices)[:, [labels.index(x) for x in self.labels]]

    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        return self._joined([terms.evaluate(frame, quiet) for terms in self.formulas.values()])

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        beta, matrix = values[self.name], x.matrices[self.name]
        if beta.ndim > len(self.dims[self.name]):  # A sparse product takes no batch of draws.
            matrix = dense(matrix)
        return matrix @ beta.swapaxes(-1, -2) if self.margins else beta @ matrix.T

    def variables(self) -> Iterator[Variable]:
        cells = [(margin, label) for margin, terms in self.by_margin() for label in terms.labels]
        dims = self.dims[self.name]
        yield Variable(self.name, self.parameter, dims, cells=cells if self.margins else None)

    def write(self) -> dict[str, Any]:
        formulas = self.formulas.items()
        return {"formulas": [{"margins": at, "terms": write_terms(x)} for at, x in formulas]}

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        formulas = {tuple(x["margins"]): read_terms(x["terms"]) for x in stored["formulas"]}
        return cls(parameter, margins, formulas)
