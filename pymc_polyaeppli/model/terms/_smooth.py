"""Penalised splines, ``s(x)``: a straight line among the fixed terms, and a curve about it.

The curve is a natural cubic spline. Penalising its squared second derivative is the same as giving
some combinations of its values independent normal priors, whose one sd for each margin is the size
of the curve in a typical row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data._counts import show
from pymc_polyaeppli.data.formula._rounding import merged, rounding_error
from pymc_polyaeppli.data.formula._stored import read_terms, write_terms
from pymc_polyaeppli.data.formula._syntax import SmoothTerm
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.data.formula._transforms import outside_range
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.model.terms._term import Learner, PriorParts, RightSide

LEAST_VALUES = 4
KNOTS_PER_DF = 4
PRIOR_SCALE = 0.5
CLOSEST_KNOTS = 1e-5  # Of the central values' range. Closer ones are 32-bit rounding errors.
FAR = 100.0  # A value so many times that range from the median is an outlier.


def _central_range(distinct: Floats) -> float:
    return float(np.ptp(np.quantile(distinct, [0.1, 0.9], method="nearest")))


def _outliers(x: Floats) -> Flags:
    distinct = np.unique(x)
    return np.abs(x - np.median(distinct)) > FAR * _central_range(distinct)


def _knots(x: Floats, df: int) -> Floats:
    """Return knots at quantiles of the distinct values.

    A curve could bend without limit on the way to an outlier. That knot is therefore drawn in, and
    the curve goes on from it as a line.
    """
    usual = x[~_outliers(x)]
    x = np.clip(x, usual.min() - np.ptp(usual), usual.max() + np.ptp(usual))
    closest = CLOSEST_KNOTS * _central_range(np.unique(x))
    for tolerance in (rounding_error(x), closest):
        distinct = np.unique(merged(x, tolerance))
        knots = np.quantile(distinct, np.linspace(0, 1, min(KNOTS_PER_DF * df, len(distinct))))
        if np.diff(knots).min(initial=np.inf) > closest:
            break
    return knots


def _natural_spline(knots: Any, values: Any, x: Floats) -> Floats:
    """Return the curves with these values at the knots. Beyond those they go on as lines."""
    spline = CubicSpline(knots, values, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def _basis(x: Floats, knots: Floats, df: int) -> Floats:
    """Return the values at the knots of curves whose roughness is equal and adds up.

    In the rows `x` the curves have no mean and no slope, and together a mean square of 1. Of all
    that many knots allow, the `df` - 2 largest are kept.
    """
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    widths = np.diff(knots)
    # The second derivative is linear between knots, and zero at the ends.
    products = np.diag(widths[:-1] + widths[1:]) / 3 + np.diag(widths[1:-1], -1) / 6
    roughness = np.linalg.cholesky(products).T @ spline(knots[1:-1], 2)
    curves = np.linalg.pinv(roughness)
    line = np.vander((x - x.mean()) / x.std(), 2)
    at_knots = np.vander((knots - x.mean()) / x.std(), 2)
    curves -= at_knots @ np.linalg.lstsq(line, _natural_spline(knots, curves, x))[0]
    _, sizes, rotation = np.linalg.svd(_natural_spline(knots, curves, x), full_matrices=False)
    curves = curves @ rotation[: df - 2].T * np.sqrt(len(x)) / np.linalg.norm(sizes[: df - 2])
    return curves * np.where(curves[0] < 0, -1, 1)


@dataclass(frozen=True)
class Smooth(RandomTerm):
    covariate: Terms
    present: tuple[str, ...]
    """The margins that have it."""
    knots: list[float]
    curves: list[list[float]]

    kind = "smooth"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        found: dict[str, tuple[Self, Floats]] = {}
        margins = sum((side.margins for side in sides), ())
        for side in sides:
            for parsed in (x for x in side.groups if isinstance(x, SmoothTerm)):
                written = {x.source: x for term in side.terms for x in term}
                line = (written.get(parsed.expression.source, parsed.expression),)
                side.terms.extend([] if line in side.terms else [line])
                covariate, x = cls._read_covariate(line, learn)
                knots = _knots(x, parsed.df)
                if len(knots) < LEAST_VALUES:
                    raise ValueError(
                        f"s({line[0].label}) needs at least {LEAST_VALUES} distinct values, but "
                        f"has {len(knots)}. Write it as a plain term."
                    )
                curves = _basis(x, knots, parsed.df).tolist()
                term = cls(parameter, margins, covariate, side.margins, knots.tolist(), curves)
                if term.key in found:
                    before = found[term.key][0]
                    if before.curves != curves or not set(side.margins) - set(before.present):
                        raise ValueError(f"Write {term.label} once in a formula, with one df.")
                    term = replace(term, present=before.present + side.margins)
                found[term.key] = term, x
        for term, x in found.values():
            term._warn_of_outliers(x, frame.index)
            yield term, _natural_spline(term.knots, term.curves, x)

    def _warn_of_outliers(self, x: Floats, index: pd.Index) -> None:
        if (is_far := _outliers(x)).any():
            at = is_far.argmax()
            warn(
                f"{self.label} has the value {x[at]:g} in row {show(index[at])}, far from all the "
                f"usual ones; {is_far.sum():,} in all lie so far. Such rows pull on the curve. If "
                "that is a code for missing, drop the row; if it is real, take a log."
            )

    @staticmethod
    def _read_covariate(line: Any, learn: Learner) -> tuple[Terms, Floats]:
        covariate, matrix = learn([line])
        label = f"s({line[0].label})"
        if covariate.factors[0].levels is not None or matrix.shape[1] > 1:
            raise ValueError(f"{label} needs one number for each row. For text, write (1 | g).")
        return covariate, dense(matrix)[:, 0]

    @property
    def key(self) -> str:
        return f"s_{self.covariate.labels[0]}"

    @property
    def label(self) -> str:
        return f"s({self.covariate.labels[0]})"

    @property
    def lines(self) -> list[str]:
        return [self.covariate.labels[0]]

    @property
    def own_margins(self) -> tuple[str, ...]:
        return self.present

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        effects = (*self.margin_dims, self.named("term"))
        return {self.name: effects, self.named("sd"): self.margin_dims}

    @property
    def coords(self) -> dict[str, Any]:
        curves = {self.named("term"): range(1, len(self.curves[0]) + 1)}
        return curves | dict.fromkeys(self.margin_dims, self.present)

    @property
    def columns(self) -> set[str]:
        return set(self.covariate.columns)

    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        x = dense(self.covariate.evaluate(frame, quiet=True))[:, 0]
        for note in () if quiet else outside_range(self.covariate.labels[0], x, self.knots):
            warn(note)
        return _natural_spline(self.knots, self.curves, x)

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        effects, matrix = values[self.name], x.matrices[self.name]
        if not self.margins:
            return effects @ matrix.T
        return self.on_all_margins(matrix @ effects.swapaxes(-1, -2))

    def root(self, sd: Any, angles: Any) -> Any:
        each = np.repeat(sd, len(self.curves[0]), axis=-1)
        return each[..., None] * np.eye(each.shape[-1])

    def typical_sizes(self, mean_squares: Floats) -> Floats:
        return np.ones(len(self.present) or 1)

    def prior(self, parts: PriorParts, x: Covariates) -> Any:
        sd = parts.sd(self.named("sd"), PRIOR_SCALE, self.margin_dims)
        z = parts.standard_normal(self.named("z"), self.dims[self.name])
        return parts.derived(self.name, z * sd[..., None], self.dims[self.name])

    def projection(self, values: Mapping[str, Any], x: Covariates, regress: Floats) -> Any:
        found = values[self.name] @ (regress @ x.matrices[self.name]).T
        return self.on_all_margins(found.T).T if self.margins else found

    def write(self) -> dict[str, Any]:
        learnt = {"knots": self.knots, "curves": self.curves}
        return {"covariate": write_terms(self.covariate), "margins": self.present, **learnt}

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        covariate, present = read_terms(stored["covariate"]), tuple(stored["margins"])
        return cls(parameter, margins, covariate, present, stored["knots"], stored["curves"])
