"""``common(x + g)``: ordinary terms, with one coefficient for all the margins that have them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data.formula._calls import CommonTerm, Term
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import ABSENT, Variable
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._term import Learner, RightSide


def _by_source(terms: Iterable[Term]) -> dict[frozenset[str], Term]:
    """Return each term once, however its factors are ordered."""
    return {frozenset(factor.source for factor in term): term for term in terms}


def _written_in(side: RightSide) -> list[Term]:
    """Return the terms of all of a formula's calls."""
    calls = (call for call in side.groups if isinstance(call, CommonTerm))
    return _with_factors_once([term for call in calls for term in call.terms])


def _with_factors_once(terms: list[Term]) -> list[Term]:
    """Terms that were read apart have an object each for one factor, and so seem to differ."""
    factors = {factor.source: factor for term in terms for factor in term}
    return [tuple(factors[x.source] for x in term) for term in _by_source(terms).values()]


def _columns_of(terms: list[Term]) -> set[str]:
    return {name for term in terms for factor in term for name in factor.columns}


def _require_apart(inside: list[Term], side: RightSide) -> None:
    if both := sorted(_columns_of(inside) & _columns_of(side.terms)):
        raise ValueError(
            f"{both[0]!r} is both inside and outside common(). Write all its terms in one of the "
            "two places. For a common interaction beside each margin's own main effects, make the "
            "product a column."
        )


@dataclass(frozen=True)
class Common(Fixed):
    """Its `formulas` have one entry. The intercept always belongs to each margin's own terms."""

    kind = "common"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        using = [side for side in sides if _written_in(side)]
        if not using:
            return
        inside = _written_in(using[0])
        if not using[0].margins:  # The shared rate is one for all margins in any case.
            using[0].terms[:] = _with_factors_once([*using[0].terms, *inside])
            return
        for side in using:
            _require_apart(_written_in(side), side)
            if _by_source(_written_in(side)).keys() != _by_source(inside).keys():
                raise ValueError(
                    "Write the same terms in the common() of each formula. They have one "
                    "coefficient for all the margins of those formulas."
                )

        # Beside an intercept, a factor has a reference level.
        terms, matrix = learn([(), *inside])
        present = sum((side.margins for side in using), ())
        margins = sum((side.margins for side in sides), ())
        without_intercept = replace(terms, blocks=terms.blocks[1:])
        yield cls(parameter, margins, {present: without_intercept}), matrix[:, 1:]

    @property
    def name(self) -> str:
        return "beta_common"

    @property
    def present(self) -> tuple[str, ...]:
        """The margins that have it."""
        return next(iter(self.formulas))

    @property
    def with_intercept(self) -> Terms:
        """Its terms as they were learnt."""
        terms = self.formulas[self.present]
        return replace(terms, blocks=(((),), *terms.blocks))

    @property
    def coords(self) -> dict[str, Any]:
        return {"term_common": self.labels}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return {self.name: tuple(self.coords)}

    @property
    def _on_margins(self) -> Floats:
        return np.isin(self.margins, self.present).astype(float)

    def for_each_margin(self, positions: Ints) -> Ints:
        return np.where(self._on_margins[:, None], positions, ABSENT)

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        beta, matrix = values[self.name], x.matrices[self.name]
        if beta.ndim > 1:  # A sparse product takes no batch of draws.
            matrix = dense(matrix)
        return (beta @ matrix.T)[..., None] * self._on_margins

    def projection(self, values: Mapping[str, Any], x: Covariates, regress: Floats) -> Any:
        """The sum over the rows is taken once, and not at each of a sampler's steps."""
        return self._on_margins[:, None] * (values[self.name] @ (regress @ x.matrices[self.name]).T)

    def variables(self) -> Iterator[Variable]:
        yield Variable(self.name, self.parameter, self.dims[self.name])
