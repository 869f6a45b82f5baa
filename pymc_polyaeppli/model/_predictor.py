"""How one of a law's parameters follows from a model's variables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.links import LOG, LOGIT, Link
from pymc_polyaeppli._core.matrices import Matrix, side_by_side
from pymc_polyaeppli._core.parameters import RHO, Parameter
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.terms._common import Common
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.model.terms._offset import Offset
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._series import Series
from pymc_polyaeppli.model.terms._smooth import Smooth
from pymc_polyaeppli.model.terms._term import Term

TERM_KINDS: list[type[Term]] = [Group, Series, Smooth, Offset, Common, Fixed]
"""Each in turn takes its own terms from a formula, and `Fixed` takes what is left."""


@dataclass(frozen=True)
class Predictor:
    """A parameter is the inverse link of the sum of its terms. With none, it is a constant."""

    parameter: Parameter
    margins: tuple[str, ...] = ()
    """All of the model's, or none if the parameter is one for all."""
    terms: tuple[Term, ...] = ()
    joined: tuple[Levelled, ...] = ()
    """For the shared rate: the margins' terms in which it is one more column."""

    @property
    def name(self) -> str:
        """The distributions' argument that it sets, and a constant's variable."""
        return "rho_margins" if self.parameter == RHO and self.margins else self.parameter.name

    @property
    def link(self) -> Link:
        return LOGIT if self.parameter.upper == 1 else LOG

    @property
    def fixed(self) -> Fixed | None:
        """Its plain terms, apart from those in `common`."""
        return next((term for term in self.terms if type(term) is Fixed), None)

    @property
    def common(self) -> Common | None:
        return next((term for term in self.terms if isinstance(term, Common)), None)

    @property
    def plain_terms(self) -> list[Fixed]:
        return [term for term in (self.fixed, self.common) if term is not None]

    @property
    def bounds(self) -> tuple[float, float]:
        """Where a fit keeps the parameter."""
        parameter = self.parameter
        return parameter.lower + parameter.inset[0], parameter.upper - parameter.inset[1]

    def variables(self) -> Iterator[Variable]:
        if not self.terms:
            dims = ("margin",) if self.margins else ()
            yield Variable(self.name, self.parameter, dims, self.bounds, self.parameter.link)
        for term in self.plain_terms:
            yield from term.variables()

    def plain_columns(self, x: Covariates, margin: str | None, own: Terms) -> Matrix:
        """Return the matrix of one margin's `own` terms, and then of any common ones."""
        assert self.fixed is not None
        matrix = self.fixed.own_columns(x.matrices[self.fixed.name], own)
        if (common := self.common_of(margin)) is None:
            return matrix
        return side_by_side([matrix, x.matrices[common.name]])

    def common_of(self, margin: str | None) -> Common | None:
        return self.common if self.common and margin in self.common.present else None

    def inverse_link(self, linear: Any) -> Any:
        value = self.link.invert(linear)
        return np.clip(value, *self.bounds) if any(self.parameter.inset) else value

    def value(
        self, values: Mapping[str, Any], x: Covariates, inverse_link: Callable[[Any], Any]
    ) -> Any:
        """Return a parameter with terms, by row and any margin, in NumPy or PyTensor."""
        contributions = [term.contribution(values, x) for term in self.terms]
        contributions += [term.by_rate(values, x)[..., -1] for term in self.joined]
        return inverse_link(sum(contributions, x.offset(self.parameter)))
