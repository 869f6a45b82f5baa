"""Smooths: ``s(x)``, with any ``by=`` and ``period=``, and the surface ``te(x, z)``.

What is straight in a smooth joins the fixed terms. The rest are curves with normal coefficients,
whose standard deviation in each margin is the size of the curve in a typical row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, permutations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.matrices import Matrix, dense, row_products
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data._counts import show
from pymc_polyaeppli.data.formula._calls import SmoothTerm
from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._stored import read_terms, write_terms
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.data.formula._tokens import tokenize
from pymc_polyaeppli.data.formula._transforms import outside_range
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.model.terms._splines import LEAST_VALUES, Spline, outliers
from pymc_polyaeppli.model.terms._term import Learner, PriorParts, RightSide, learn_number

PRIOR_SCALE = 0.5


class Piece(NamedTuple):
    """Some of a smooth's columns: the products of one spline in each covariate."""

    name: str
    """Pieces of one name share a standard deviation."""
    splines: list[Spline]
    by: int = 0
    """The column of `by=` that multiplies them, if there is one."""
    scale: float = 1.0


class _Rows(NamedTuple):
    """The training rows, as one smooth sees them."""

    values: list[Floats]
    """Those of each covariate."""
    by: Any
    """The columns of `by=`, or None."""
    frequencies: Ints
    labels: pd.Index

    def take(self, chosen: Flags) -> "_Rows":
        values = [x[chosen] for x in self.values]
        by = None if self.by is None else self.by[chosen]
        return _Rows(values, by, self.frequencies[chosen], self.labels[chosen])

    def counted(self) -> "_Rows":
        return self.take(self.frequencies > 0)

    def of_level(self, column: int) -> tuple[Floats, Ints]:
        """Return the covariate and the frequencies in one level of `by=`."""
        is_in = self.by[:, column] > 0
        return self.values[0][is_in], self.frequencies[is_in]


def _surface(names: list[str], rows: _Rows, curves: list[Spline]) -> list[Piece]:
    """Each covariate's own curve has a smoothness, and their interaction a third."""
    one, line = (
        [Spline.of_line(x, rows.frequencies, power) for x in rows.values] for power in (0, 1)
    )
    both = [curves[0], line[1]], [line[0], curves[1]], curves
    own = [Piece(names[0], [curves[0], one[1]]), Piece(names[1], [one[0], curves[1]])]
    return [*own, *(Piece(":".join(names), splines, scale=3**-0.5) for splines in both)]


def _by_level(parsed: SmoothTerm, levels: Sequence[Any], rows: _Rows) -> Iterator[Piece]:
    """A level with too few values has no curve."""
    for j, level in enumerate(levels):
        if spline := Spline.learn(*rows.of_level(j), parsed.df, parsed.period):
            yield Piece(str(level).removesuffix(".0"), [spline], j)


def _straight_terms(parsed: SmoothTerm, flat_levels: Any) -> list[tuple[Expression, ...]]:
    """Return the fixed terms that a smooth needs. `flat_levels` says which levels of `by=` have one
    value only, and so no slope."""
    lines, by = () if parsed.period else parsed.expressions, parsed.by
    if by is None:
        return [x for size in (1, 2) for x in combinations(lines, size)]
    if not lines:
        return [(by,)]
    if not any(flat_levels.values()):
        return [(by,), lines, (by, *lines)] if flat_levels else [(by,), (by, *lines)]
    texts = (
        f"binary(`{by.columns[0]}`, {x!r})" for x, is_flat in flat_levels.items() if not is_flat
    )
    return [(by,), *((Expression(tokenize(text)), *lines) for text in texts)]


def _is_coded_by(term: tuple[Expression, ...], by: Terms) -> bool:
    coded = by.factors[0].expression.coded_columns
    return len(term) == 1 and term[0].label in coded and by.columns[term[0].label].numeric


def _add_fixed_terms(side: RightSide, terms: list[tuple[Expression, ...]]) -> None:
    written = {x.source: x for term in side.terms for x in term}
    for term in (tuple(written.get(x.source, x) for x in term) for term in terms):
        written |= {x.source: x for x in term}
        if not any(set(term) == set(other) for other in side.terms):
            side.terms.append(term)


@dataclass(frozen=True)
class Smooth(RandomTerm):
    axes: list[Terms]
    """Its one or two covariates."""
    by: Terms | None
    present: tuple[str, ...]
    """The margins that have it."""
    pieces: list[Piece]

    kind = "smooth"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        found: dict[str, tuple[Self, _Rows]] = {}
        margins = sum((side.margins for side in sides), ())
        for side in sides:
            for parsed in (x for x in side.groups if isinstance(x, SmoothTerm)):
                axes, x = zip(
                    *(learn_number("s", x, learn) for x in parsed.expressions), strict=True
                )
                columns: Any
                by, columns = (None, None) if parsed.by is None else learn([(parsed.by,)])
                term = cls(parameter, margins, list(axes), by, side.margins, [])
                columns = None if by is None else dense(columns)
                rows = _Rows(list(x), columns, learn.frequencies, frame.index)
                counted = rows.counted()
                term = replace(term, pieces=term._learn_pieces(parsed, counted))
                levels = enumerate((by and by.factors[0].levels) or ())
                flat = {level: len(set(counted.of_level(j)[0])) < 2 for j, level in levels}
                if flat and by is not None:  # C(g) stands in for a number g among the terms.
                    side.terms[:] = [x for x in side.terms if not _is_coded_by(x, by)]
                _add_fixed_terms(side, _straight_terms(parsed, flat))
                if term.key in found:
                    before = found[term.key][0]
                    if before.pieces != term.pieces or not set(side.margins) - set(before.present):
                        raise ValueError(f"Write {term.label} once in a formula, with one df.")
                    term = replace(term, present=before.present + side.margins)
                found[term.key] = term, rows
        for term, rows in found.values():
            term._warn_of_outliers(rows.counted())
            yield term, term._matrix(rows.values, rows.by)

    def _learn_pieces(self, parsed: SmoothTerm, rows: _Rows) -> list[Piece]:
        x = rows.values
        curves: list[Any] = [
            Spline.learn(each, rows.frequencies, parsed.df, parsed.period) for each in x
        ]
        if not all(curves):
            pieces = []
        elif self.by is None:
            pieces = _surface(self.names, rows, curves) if x[1:] else [Piece("", curves)]
        elif levels := self.by.factors[0].levels:
            pieces = list(_by_level(parsed, levels, rows))
        elif rows.by.shape[1] == 1 and rows.by.any():
            mean_square = np.average(rows.by[:, 0] ** 2, weights=rows.frequencies)
            pieces = [Piece("", curves, 0, float(mean_square**-0.5))]
        else:
            raise ValueError(
                f"In {self.label}, by= needs a factor, or one number that is not all 0."
            )
        if not pieces:
            fewest = min(len(np.unique(each)) for each in x)
            raise ValueError(
                f"{self.label} needs at least {LEAST_VALUES} distinct values for a curve, but has "
                f"{min(fewest, LEAST_VALUES - 1)}. Write it as a plain term."
            )
        return pieces

    def _warn_of_outliers(self, rows: _Rows) -> None:
        for x in (x for x in rows.values if outliers(x).any()):
            at = (is_far := outliers(x)).argmax()
            warn(
                f"{self.label} has the value {x[at]:g} in row {show(rows.labels[at])}, far from "
                f"all the usual ones; {is_far.sum():,} in all lie so far. Such rows pull on the "
                "curve. If that is a code for missing, drop the row; if it is real, take a log."
            )

    @property
    def names(self) -> list[str]:
        """Those of its covariates, and then of any `by=`."""
        return [terms.factors[0].expression.label for terms in self.covariates]

    @property
    def covariates(self) -> list[Terms]:
        return [*self.axes, *filter(None, [self.by])]

    @property
    def key(self) -> str:
        inside = ("_by_" if self.by else "_").join(self.names)
        return f"te_{inside}" if self.axes[1:] else f"s_{inside}"

    @property
    def label(self) -> str:
        inside = (", by=" if self.by else ", ").join(self.names)
        return f"te({inside})" if self.axes[1:] else f"s({inside})"

    @property
    def lines(self) -> list[str]:
        return [*self.names, *map(":".join, permutations(self.names, 2))]

    @property
    def own_margins(self) -> tuple[str, ...]:
        return self.present

    @cached_property
    def _curve_of_column(self) -> tuple[Ints, pd.Index]:
        """Which standard deviation each column has, and their names."""
        widths = [np.prod([len(x.curves[0]) for x in piece.splines]) for piece in self.pieces]
        return pd.Index([piece.name for piece in self.pieces]).repeat(widths).factorize()

    @property
    def _curve_dims(self) -> tuple[str, ...]:
        return (self.named("curve"),) if self.pieces[0].name else ()

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        effects = (*self.margin_dims, self.named("term"))
        return {self.name: effects, self.named("sd"): (*self.margin_dims, *self._curve_dims)}

    @property
    def coords(self) -> dict[str, Any]:
        codes, names = self._curve_of_column
        own = {self.named("term"): range(1, len(codes) + 1)}
        own |= dict.fromkeys(self._curve_dims, names.tolist())
        return own | dict.fromkeys(self.margin_dims, self.present)

    def column_sets(self) -> Iterator[list[str]]:
        yield [name for terms in self.covariates for name in terms.columns]

    def _matrix(self, values: list[Floats], by: Floats | None) -> Floats:
        parts = []
        for _, splines, column, scale in self.pieces:
            factors = np.full(len(values[0]), scale) if by is None else scale * by[:, column]
            each = (spline(x) for spline, x in zip(splines, values, strict=True))
            parts.append(reduce(row_products, each) * factors[:, None])
        return np.hstack(parts)

    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        values = [dense(terms.evaluate(frame, quiet=True))[:, 0] for terms in self.axes]
        by = None if self.by is None else dense(self.by.evaluate(frame, quiet=True))
        for _, splines, column, _ in () if quiet else self.pieces[: None if self.by else 1]:
            rows = slice(None) if by is None else by[:, column] != 0
            for name, x, spline in zip(self.names, values, splines, strict=False):
                for note in () if spline.is_cyclic else outside_range(name, x[rows], spline.knots):
                    warn(note)
        return self._matrix(values, by)

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        effects, matrix = values[self.name], x.matrices[self.name]
        if not self.margins:
            return effects @ matrix.T
        return self.on_all_margins(matrix @ effects.swapaxes(-1, -2))

    def root(self, sd: Any, angles: Any) -> Any:
        by_rate = sd.reshape(*sd.shape[:-1], len(self.rates), -1)
        each = by_rate[..., self._curve_of_column[0]].reshape(*sd.shape[:-1], -1)
        return each[..., None] * np.eye(each.shape[-1])

    def typical_sizes(self, mean_squares: Floats) -> Floats:
        return np.ones(len(self.rates) * len(self._curve_of_column[1]))

    def prior(self, parts: PriorParts, x: Covariates) -> Any:
        sd = parts.sd(self.named("sd"), PRIOR_SCALE, self.dims[self.named("sd")])
        z = parts.standard_normal(self.named("z"), self.dims[self.name])
        by_column = sd[..., self._curve_of_column[0]] if self._curve_dims else sd[..., None]
        return parts.derived(self.name, z * by_column, self.dims[self.name])

    def projection(self, values: Mapping[str, Any], x: Covariates, regress: Floats) -> Any:
        found = values[self.name] @ (regress @ x.matrices[self.name]).T
        return self.on_all_margins(found.T).T if self.margins else found

    def write(self) -> dict[str, Any]:
        (knots, curves, is_cyclic), *_ = self.pieces[0].splines
        if len(self.covariates) == 1 and not is_cyclic:
            learnt = {"knots": knots, "curves": curves}
            return {"covariate": write_terms(self.axes[0]), "margins": self.present, **learnt}
        pieces = [
            piece._asdict() | {"splines": [x._asdict() for x in piece.splines]}
            for piece in self.pieces
        ]
        terms = {"axes": list(map(write_terms, self.axes)), "by": self.by and write_terms(self.by)}
        return terms | {"margins": self.present, "pieces": pieces}

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        present = tuple(stored["margins"])
        if "covariate" in stored:  # A plain curve.
            pieces = [Piece("", [Spline(stored["knots"], stored["curves"])])]
            return cls(parameter, margins, [read_terms(stored["covariate"])], None, present, pieces)
        pieces = [
            Piece(**x | {"splines": [Spline(**y) for y in x["splines"]]}) for x in stored["pieces"]
        ]
        axes, by = list(map(read_terms, stored["axes"])), stored["by"] and read_terms(stored["by"])
        return cls(parameter, margins, axes, by, present, pieces)
