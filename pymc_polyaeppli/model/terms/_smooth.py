"""Smooths: ``s(x)``, with any ``by=`` and ``period=``, and the surface ``te(x, z)``.

What is straight in a smooth joins the fixed terms. The rest are curves with normal coefficients,
whose standard deviation in each margin is the size of the curve in a typical row.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import permutations
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.matrices import Matrix, dense, row_products
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data._counts import show
from pymc_polyaeppli.data.formula._calls import SmoothTerm
from pymc_polyaeppli.data.formula._stored import read_terms, write_terms
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.model.terms._splines import LEAST_VALUES, Spline, outliers
from pymc_polyaeppli.model.terms._straight import add_straight_part, in_coding_of, indicator
from pymc_polyaeppli.model.terms._term import Learner, PriorParts, RightSide, Term, learn_number

PRIOR_SCALE = 0.5


class Piece(NamedTuple):
    """Some of a smooth's columns: the products of one spline in each covariate."""

    name: str
    """Pieces of one name share a standard deviation."""
    splines: list[Spline]
    by: int = 0
    """The column of `by=` that multiplies them, if there is one."""
    scale: float = 1.0

    def is_same(self, other: "Piece") -> bool:
        splines = zip(self.splines, other.splines, strict=True)
        return math.isclose(self.scale, other.scale) and all(x.is_same(y) for x, y in splines)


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


def _learn_covariates(
    parsed: SmoothTerm, frame: pd.DataFrame, learn: Learner
) -> tuple[list[Terms], Terms | None, _Rows]:
    """Return a smooth's axes, any `by=`, and their values."""
    axes, values = zip(*(learn_number("s", x, learn) for x in parsed.expressions), strict=True)
    rows = _Rows(list(values), None, learn.frequencies, frame.index)
    if parsed.by is None:
        return list(axes), None, rows
    by, columns = learn([(parsed.by,)], contrasts=False)
    return list(axes), by, rows._replace(by=dense(columns))


def _has_slope(levels: Sequence[Any], rows: _Rows) -> dict[Any, bool]:
    """Return, for each level of `by=`, whether the covariate varies in it."""
    return {level: len(np.unique(rows.of_level(j)[0])) > 1 for j, level in enumerate(levels)}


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


def _write_piece(piece: Piece) -> dict[str, Any]:
    splines = [
        {"knots": x.knots, "curves": x.curves, "is_cyclic": x.is_cyclic, "gaps": x.gaps}
        for x in piece.splines
    ]
    return {"name": piece.name, "splines": splines, "by": piece.by, "scale": piece.scale}


def _read_piece(stored: dict[str, Any]) -> Piece:
    splines = [
        Spline(x["knots"], x["curves"], is_cyclic=x["is_cyclic"], gaps=x["gaps"])
        for x in stored["splines"]
    ]
    return Piece(stored["name"], splines, stored["by"], stored["scale"])


@dataclass(frozen=True)
class Smooth(RandomTerm):
    axes: list[Terms]
    """Its one or two covariates."""
    by: Terms | None
    present: tuple[str, ...]
    """The margins that have it."""
    pieces: list[Piece]
    named_period: float | None = None
    """The period, if its names need that to differ from those of another smooth."""

    kind = "smooth"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        margins = sum((side.margins for side in sides), ())
        learnt = []
        periods: dict[str, set[float | None]] = defaultdict(set)
        for side in sides:
            for written in (x for x in side.groups if isinstance(x, SmoothTerm)):
                parsed = in_coding_of(side, written, learn)
                axes, by, rows = _learn_covariates(parsed, frame, learn)
                term = cls(parameter, margins, axes, by, side.margins, [])
                counted = rows.counted()
                term = replace(term, pieces=term._learn_pieces(parsed, counted))
                add_straight_part(side, parsed, _has_slope(term._levels, counted), learn)
                learnt.append((term, parsed.period, rows))
                periods[term.key].add(parsed.period)
        found: dict[str, tuple[Self, _Rows]] = {}
        for term, period, rows in learnt:
            named = replace(term, named_period=period if len(periods[term.key]) > 1 else None)
            if named.key in found:
                named = found[named.key][0]._joined_by(named)
            found[named.key] = named, rows
        for term, rows in found.values():
            term._warn_of_outliers(rows.counted())
            yield term, term._matrix(rows.values, rows.by)

    def _joined_by(self, other: Self) -> Self:
        """Return the smooth that also has the margins of the same one in another formula."""
        if self.pieces != other.pieces or not set(other.present) - set(self.present):
            raise ValueError(f"Write {self.label} once in a formula, with one df.")
        return replace(self, present=self.present + other.present)

    def _learn_pieces(self, parsed: SmoothTerm, rows: _Rows) -> list[Piece]:
        x = rows.values
        curves: list[Any] = [
            Spline.learn(each, rows.frequencies, parsed.df, parsed.period) for each in x
        ]
        if not all(curves):
            pieces = []
        elif self.by is None:
            pieces = _surface(self.names, rows, curves) if x[1:] else [Piece("", curves)]
        elif self._levels:
            pieces = list(_by_level(parsed, self._levels, rows))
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
    def _levels(self) -> tuple[Any, ...]:
        """Those of `by=`, if it is a factor."""
        return () if self.by is None else self.by.factors[0].levels or ()

    @property
    def key(self) -> str:
        inside = ("_by_" if self.by else "_").join(self.names)
        inside += f"_period_{self.named_period:g}" if self.named_period else ""
        return f"te_{inside}" if self.axes[1:] else f"s_{inside}"

    @property
    def label(self) -> str:
        inside = (", by=" if self.by else ", ").join(self.names)
        inside += f", period={self.named_period:g}" if self.named_period else ""
        return f"te({inside})" if self.axes[1:] else f"s({inside})"

    @property
    def lines(self) -> list[str]:
        if self.pieces[0].splines[0].is_cyclic:
            return []
        products = list(map(":".join, permutations(self.names, 2)))
        if self.by is None:
            return [*self.names, *products]
        x, by = self.names
        if not self._levels:  # The slope on a number varies with x, but x itself is not added.
            return [by, *products]
        marks = (indicator(self.by.factors[0].expression, level) for level in self._levels)
        return [x, by, *products, *(f"{mark.label}:{x}" for mark in marks)]

    @property
    def slopes(self) -> list[str]:
        """A factor in `by=` has an effect of its own besides."""
        return [line for line in self.lines if not (self._levels and line == self.names[1])]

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
        return (self.named("curve"),) if any(piece.name for piece in self.pieces) else ()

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

    @property
    def _subjects(self) -> list[Any]:
        """Its parameter, and what it is a function of, in whichever coding."""
        sources = [terms.factors[0].expression.uncoded.source for terms in self.covariates]
        return [self.parameter, len(self.axes), *sources]

    def lies_within(self, other: Term) -> bool:
        """Another df or period gives other curves, though under the same name."""
        if not isinstance(other, type(self)) or self._subjects != other._subjects:
            return False
        return all(
            any(piece.name == x.name and piece.is_same(x) for x in other.pieces)
            for piece in self.pieces
        )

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
        if not quiet:
            self._warn_of_extrapolation(values, by)
        return self._matrix(values, by)

    def _warn_of_extrapolation(self, values: list[Floats], by: Floats | None) -> None:
        # Each level of `by=` has its own range. A surface's pieces all have the first's.
        pieces = self.pieces[:1] if by is None else self.pieces
        for piece in pieces:
            rows = slice(None) if by is None else by[:, piece.by] != 0
            for name, x, spline in zip(self.names, values, piece.splines, strict=False):
                for note in spline.extrapolations(name, x[rows]):
                    warn(note)

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        effects, matrix = values[self.name], x.matrices[self.name]
        if not self.margins:
            return effects @ matrix.T
        return self.on_all_margins(matrix @ effects.swapaxes(-1, -2))

    def sd_by_effect(self, sd: Any) -> Any:
        by_rate = sd.reshape(*sd.shape[:-1], len(self.rates), -1)
        return by_rate[..., self._curve_of_column[0]].reshape(*sd.shape[:-1], -1)

    def root(self, sd: Any, angles: Any) -> Any:
        each = self.sd_by_effect(sd)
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
        return {
            "axes": [write_terms(axis) for axis in self.axes],
            "by": self.by and write_terms(self.by),
            "margins": self.present,
            "pieces": [_write_piece(piece) for piece in self.pieces],
            "named_period": self.named_period,
        }

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        return cls(
            parameter,
            margins,
            axes=[read_terms(axis) for axis in stored["axes"]],
            by=stored["by"] and read_terms(stored["by"]),
            present=tuple(stored["margins"]),
            pieces=[_read_piece(piece) for piece in stored["pieces"]],
            named_period=stored["named_period"],
        )
