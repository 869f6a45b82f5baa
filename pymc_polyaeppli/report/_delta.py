"""The delta method: standard errors from a quantity's derivatives in a fit's working values."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import Matrix, dense, scale_rows
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RHO, Parameters
from pymc_polyaeppli.effects._normal import NormalEffects
from pymc_polyaeppli.effects._panel import Panel
from pymc_polyaeppli.effects._posterior import Effects
from pymc_polyaeppli.effects._unseen import Unseen
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary
from pymc_polyaeppli.report._wald import is_unmeasured, wald_quantile

STEP = 1e-5  # Of central differences: about the cube root of the rounding error.
AXIS_STEP = 1e-4  # Of differences along the covariance's axes, in standard errors.
DRIFT = 1e-2  # A log mean that runs away has a slope of order 1 that way, and any other of about 0.
CHUNK = 2**21  # Entries of the Jacobians that are held at one time.


class Slope(NamedTuple):
    """The derivatives of each margin's means in one linear predictor."""

    positions: Ints
    """By margin: those of the predictor's coefficients."""
    terms: Matrix
    by_linear: Floats
    """By row and margin."""
    rates: Ints | None = None
    """By margin: which of the k + 1 log rates the predictor is, if it is one."""


@dataclass(frozen=True)
class Linearised(Quantity):
    fit: "Estimated"
    value: Floats
    jacobian: Floats
    """On a further last axis, in the working values `at` some positions."""
    at: Any = slice(None)
    is_log: bool = False
    of_effects: Any = 0.0
    """On a further last axis: the independent errors that it has from any random effects."""

    def __sub__(self, other: Any) -> Self:
        names = "value", "jacobian", "of_effects"
        return replace(self, **{x: getattr(self, x) - getattr(other, x) for x in names})

    def log(self) -> Self:
        """A mean of zero, as of a margin that is not at risk, does not vary."""
        size = np.where(self.value > 0, self.value, 1)[..., None]
        scaled = {"jacobian": self.jacobian / size, "of_effects": self.of_effects / size}
        return replace(self, value=LOG.apply(self.value), is_log=True, **scaled)

    @property
    def runs_away(self) -> Flags:
        """Where a log follows a coefficient to infinity."""
        return (np.abs(self.jacobian @ self.fit.runaway[self.at]) > DRIFT).any(axis=-1)

    @property
    def error(self) -> Floats:
        """NaN where a sandwich cannot measure it, or a log runs away with a coefficient."""
        fit, jacobian, at = self.fit, self.jacobian, self.at
        variance = np.maximum(((jacobian @ fit.working_cov[at][:, at]) * jacobian).sum(axis=-1), 0)
        variance += (np.atleast_1d(self.of_effects) ** 2).sum(axis=-1)
        lacking = is_unmeasured(jacobian @ fit.unmeasured[at], variance)
        if self.is_log:
            lacking |= self.runs_away
        return np.where(lacking, np.nan, np.sqrt(variance))

    def summary(self, level: float) -> Summary:
        half = wald_quantile(level, self.fit.df) * (error := self.error)
        is_median = np.zeros(error.shape, dtype=bool)
        return Summary(self.value, error, self.value - half, self.value + half, is_median)


@dataclass(frozen=True)
class Estimated(Fitted):
    """One estimate and its covariance. All its laws are those of `unseen`."""

    spec: Specification
    working: Floats
    """The finite point from which predictions are made."""
    working_cov: Floats
    unmeasured: Floats
    """Columns of directions that one cluster decides, so that a sandwich misses their variance."""
    runaway: Floats
    """Columns of directions in which `working` is on its way to infinity, and has no variance."""
    effects: Effects | None
    dispersions: list[float] | None
    """By margin: how many times too small the model takes the variance of the effects to be."""

    @cached_property
    def unseen(self) -> Unseen:
        point = self.spec, self.layout, self.working
        if self.effects is not None:
            widening = np.sqrt([*(self.dispersions or np.ones(self.spec.k)), 1.0])
            return NormalEffects(*point, self.effects, widening)
        return Unseen(*point) if self.spec.panel is None else Panel(*point)

    @property
    def normal(self) -> NormalEffects | None:
        return self.unseen if isinstance(self.unseen, NormalEffects) else None

    def _with(self, unseen: Unseen) -> Self:
        other = copy.copy(self)
        vars(other).update(unseen=unseen, spec=unseen.spec, working=unseen.working)
        return other

    def at(self, working: Floats) -> Self:
        """Return the same fit, predicting from another point."""
        return self._with(self.unseen.at(working))

    def given(self, history: pd.DataFrame, new: pd.DataFrame) -> Self:
        return self._with(self.unseen.given(history, new, self.counted_by))

    @property
    def variables(self) -> Arrays:
        return self.unseen.variables

    def predicted(self, x: Covariates | None) -> Parameters:
        return self.unseen.predicted(x)

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        return self.unseen.law(x)

    def left_out(self, training: Design) -> Iterator[tuple[Law, Parameters, Floats]]:
        yield *self.unseen.left_out(training), np.zeros(1)

    def effects_of(self, term: RandomTerm) -> tuple[Floats, Floats]:
        assert self.normal is not None
        return self.normal.of_term(term, self.working_cov)

    def _slopes(self, x: Covariates) -> Iterator[Slope]:
        """Yield the derivatives of the rows' means in all that acts on them.

        One difference in a linear predictor serves for all of its coefficients.
        """
        spec = self.spec
        law, parameters = self.unseen.predicted_law(x)
        margins = np.arange(spec.k)

        def difference(name: str, steps: Any) -> Floats:
            link = spec.predictors[name].link
            moved = (link.invert(link.apply(parameters[name]) + sign * steps) for sign in (1, -1))
            high, low = (law.mean(parameters.replace(**{name: value})) for value in moved)
            return (high - low) / (2 * STEP)

        for term in (x for x in spec.mean_terms if x.parameter != ODDS):
            name, matrix = term.parameter.name, x.matrices[term.name]
            positions = self.layout.variables[term.name].positions
            by_margin = np.broadcast_to(positions, (spec.k, len(term.labels)))
            if term.parameter == LAM and spec.share_moves_means:  # Each mean has every rate in it.
                for j in margins:
                    rates = np.full(spec.k, j)
                    by_linear = difference(name, STEP * (margins == j))
                    yield Slope(by_margin[rates], matrix, by_linear, rates)
            else:
                of_rates = {LAM: margins, LAM_SHARED: np.full(spec.k, spec.k)}
                yield Slope(by_margin, matrix, difference(name, STEP), of_rates.get(term.parameter))
        for variable in self.layout.variables.values():
            is_odds = variable.parameter == ODDS
            if (
                variable.is_coefficient and not is_odds
            ) or variable.parameter in spec.idle_in_means:
                continue
            for at in variable.present[self.working_cov.diagonal()[variable.present] != 0]:
                size = STEP * (1 - self.working[at] if variable.parameter == RHO else 1)
                if is_odds:  # Their terms have any unit. A fit with no errors needs no slopes.
                    size *= np.sqrt(np.nan_to_num(self.working_cov[at, at], nan=1.0))
                step = size * (np.arange(len(self.working)) == at)
                high, low = (self.at(self.working + sign * step).means(x) for sign in (1, -1))
                yield Slope(
                    np.full((spec.k, 1), at), np.ones((len(x), 1)), (high - low) / (2 * size)
                )

    def _by_log_rate(self, slopes: list[Slope], i: int) -> Floats:
        """Return the derivatives of margin i's means in the k + 1 log rates."""
        result = np.zeros((self.spec.k + 1, len(slopes[0].by_linear)))
        for slope in slopes:
            if slope.rates is not None:
                result[slope.rates[i]] = slope.by_linear[:, i]
        return result

    def average_mean(self, x: Covariates, weights: Floats) -> Linearised:
        slopes = list(self._slopes(x))
        jacobian = np.zeros((self.spec.k, len(self.working) + 1))
        for positions, matrix, by, _ in slopes:
            np.put_along_axis(jacobian, positions % jacobian.shape[1], (by.T * weights) @ matrix, 1)
        found = Linearised(self, weights @ self.means(x), jacobian[:, :ABSENT])
        if (normal := self.normal) is None:
            return found
        design = normal.design(x)
        by_rate = (self._by_log_rate(slopes, i) * weights for i in range(self.spec.k))
        by_effect = np.array([design.transposed_times(each) for each in by_rate])
        errors = normal.effects.root.transposed_times(by_effect.T).T * normal.widening[:-1, None]
        jacobian = found.jacobian + by_effect @ normal.effects.slopes
        return replace(found, jacobian=jacobian, of_effects=errors)

    def _row_means(
        self, x: Covariates, errors_of: Callable[[Floats], Floats]
    ) -> Iterator[Linearised]:
        """`errors_of` takes a margin's derivatives in the log rates to its errors from effects."""
        slopes, normal = list(self._slopes(x)), self.normal
        moves = np.empty(0) if normal is None else normal.design(x).times(normal.effects.slopes)
        for i, mean in enumerate(self.means(x).T):
            at = np.concatenate([slope.positions[i] for slope in slopes])
            own = np.hstack([dense(scale_rows(terms, by[:, i])) for _, terms, by, _ in slopes])
            found = Linearised(self, mean, own[:, at != ABSENT], at[at != ABSENT])
            if normal is not None:  # The effects are uncertain, and follow the estimates.
                by_rate = self._by_log_rate(slopes, i)
                jacobian = np.einsum("rn,rnp->np", by_rate, moves)
                jacobian[:, found.at] += found.jacobian
                errors = errors_of(by_rate) * normal.widening[i]
                found = Linearised(self, mean, jacobian, of_effects=errors)
            yield found

    def each_mean(self, x: Covariates) -> Iterator[Linearised]:
        normal = self.normal
        errors = (
            np.empty(0) if normal is None else normal.design(x).times(normal.effects.level_root)
        )
        return self._row_means(x, lambda by_rate: np.einsum("rn,rnc->nc", by_rate, errors))

    def chunks(self, n_rows: int, with_errors: bool = False) -> Iterator[slice]:
        width = len(self.working) + (0 if self.effects is None else len(self.effects.root.rest))
        step = max(CHUNK // (width * (self.spec.k if self.effects else 1)), 1)
        step = step if with_errors else n_rows
        return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))

    def _log_errors(self, x: Covariates) -> Floats:
        """Return the standard error of the log of each row's mean."""
        cov = np.empty(0) if self.normal is None else self.normal.covariance(x)

        def errors_of(by_rate: Floats) -> Floats:
            variance = np.einsum("rn,nrs,sn->n", by_rate, cov, by_rate)
            return np.sqrt(np.maximum(variance, 0))[:, None]

        return np.column_stack([mean.log().error for mean in self._row_means(x, errors_of)])

    def mean_with_interval(self, x: Covariates | None, n_rows: int, level: float) -> Floats:
        population = self._with(self.unseen.population)
        errors = np.zeros((n_rows, self.spec.k))
        for rows in self.chunks(n_rows, with_errors=True):
            errors[rows] = 0.0 if x is None else population._log_errors(x.take(rows))
        if x is None or population.unseen is not self.unseen:
            differenced = linearise(self, lambda moved: moved.means(x)).log().error
            errors = np.where(np.isnan(errors), np.nan, differenced)
        ends = self.unseen.mean_interval(x, errors, wald_quantile(level, self.df))
        return np.stack(
            [np.broadcast_to(self.means(x), errors.shape), *ends, np.zeros(errors.shape)]
        )


def linearise(fit: Estimated, function: Callable[[Estimated], Floats]) -> Linearised:
    """Difference any function along the covariance's principal axes, one evaluation for each.

    Along the working values' own axes, nearly collinear terms would magnify the error.
    """
    value, cov, layout = function(fit), np.nan_to_num(fit.working_cov), fit.layout
    sd = np.sqrt(np.abs(cov.diagonal()))
    unit = np.where(sd > 0, sd, 1)
    variances, axes = np.linalg.eigh(cov / unit / unit[:, None])
    jacobian = np.zeros((*value.shape, len(sd)))
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > 1e-12:
            length = AXIS_STEP * np.sqrt(variance)
            moved = np.clip(fit.working + length * axis * sd, layout.lower, layout.upper)
            jacobian += np.multiply.outer((function(fit.at(moved)) - value) / length, axis / unit)
    return Linearised(fit, value, jacobian)
