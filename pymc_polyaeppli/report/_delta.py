"""The delta method: standard errors from a quantity's derivatives in a fit's working values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import Matrix, dense, scale_rows
from pymc_polyaeppli._core.parameters import RATES
from pymc_polyaeppli.fitting._intervals import wald_quantile
from pymc_polyaeppli.fitting.likelihood._sandwich import is_unmeasured
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.report._fitted import Quantity, Summary

if TYPE_CHECKING:
    from pymc_polyaeppli.report._point import PointFit

STEP = 1e-5  # Of central differences: about the cube root of the rounding error.
AXIS_STEP = 1e-4  # Of differences along the covariance's axes, in standard errors.
DRIFT = 1e-2  # A log mean that runs away has a slope of order 1 that way, and any other of about 0.
CHUNK = 2**12  # Rows whose Jacobians are held at one time.

type Slopes = list[tuple[Ints, Matrix, Floats]]


@dataclass(frozen=True)
class Linearised(Quantity):
    fit: "PointFit"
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
    def error(self) -> Floats:
        """NaN where a sandwich cannot measure it, or a log runs away with a coefficient."""
        fit, jacobian, at = self.fit, self.jacobian, self.at
        variance = np.maximum(((jacobian @ fit.working_cov[at][:, at]) * jacobian).sum(axis=-1), 0)
        variance += (np.atleast_1d(self.of_effects) ** 2).sum(axis=-1)
        lacking = is_unmeasured(jacobian @ fit.unmeasured[at], variance)
        if self.is_log:
            lacking |= (np.abs(jacobian @ fit.runaway[at]) > DRIFT).any(axis=-1)
        return np.where(lacking, np.nan, np.sqrt(variance))

    def summary(self, level: float) -> Summary:
        half = wald_quantile(level, self.fit.df) * (error := self.error)
        return Summary(self.value, error, self.value - half, self.value + half)


def _slopes(fit: "PointFit", x: Covariates) -> Iterator[tuple[Ints, Matrix, Floats]]:
    """Yield positions by margin, the terms that they multiply, and each mean's derivative.

    One difference in a linear predictor serves for all of its coefficients.
    """
    spec, (law, parameters) = fit.spec, fit.law(x)
    for term in fit.mean_terms:
        name, positions = term.parameter.name, fit.layout.variables[term.name].positions
        link = spec.predictors[name].link
        moved = (link.invert(link.apply(parameters[name]) + step) for step in (STEP, -STEP))
        high, low = (law.mean(parameters.replace(**{name: value})) for value in moved)
        by_margin = np.broadcast_to(positions, (spec.k, len(term.labels)))
        yield by_margin, x.matrices[term.name], (high - low) / (2 * STEP)
    for variable in fit.layout.variables.values():
        if variable.is_coefficient or variable.parameter == spec.family.shape:
            continue
        for at in variable.present[fit.working_cov.diagonal()[variable.present] != 0]:
            size = STEP * (1 - fit.working[at] if variable.stem == "rho" else 1)
            step = size * (np.arange(len(fit.working)) == at)
            high, low = (fit.at(fit.working + sign * step).means(x) for sign in (1, -1))
            yield np.full((spec.k, 1), at), np.ones((len(x), 1)), (high - low) / (2 * size)


def _by_log_rate(fit: "PointFit", slopes: Slopes, i: int) -> Floats:
    """Return the derivatives of margin i's means in the k + 1 log rates."""
    result = np.zeros((fit.spec.k + 1, len(slopes[0][2])))
    for term, (_, _, by_linear) in zip(fit.mean_terms, slopes, strict=False):
        if term.parameter in RATES:
            result[i if term.margins else -1] = by_linear[:, i]
    return result


def average_means(
    fit: "PointFit", x: Covariates, weightings: Iterable[Floats]
) -> Iterator[Linearised]:
    """Yield a sum of the rows' means for each set of weights."""
    slopes, means = list(_slopes(fit, x)), fit.means(x)
    design = None if fit.pooled is None else fit.pooled.design(x, fit.working)
    for weights in weightings:
        jacobian = np.zeros((fit.spec.k, len(fit.working) + 1))
        for positions, matrix, by in slopes:
            np.put_along_axis(jacobian, positions % jacobian.shape[1], (by.T * weights) @ matrix, 1)
        found = Linearised(fit, weights @ means, jacobian[:, :ABSENT])
        if design is not None and (effects := fit.effects) is not None:
            by_rate = (_by_log_rate(fit, slopes, i) * weights for i in range(fit.spec.k))
            by_effect = np.array([design.transposed_times(each) for each in by_rate])
            errors = effects.root.transposed_times(by_effect.T).T * fit.widening[:, None]
            jacobian = found.jacobian + by_effect @ effects.slopes
            found = replace(found, jacobian=jacobian, of_effects=errors)
        yield found


def _with_effects(found: Linearised, by_rate: Floats, moves: Floats, cov: Floats) -> Linearised:
    """Add to some rows' means the uncertainty of their effects, which also follow the estimates."""
    jacobian = np.einsum("rn,prn->np", by_rate, moves)
    jacobian[:, found.at] += found.jacobian
    errors = np.sqrt(np.maximum(np.einsum("rn,nrs,sn->n", by_rate, cov, by_rate), 0))
    return replace(found, jacobian=jacobian, at=slice(None), of_effects=errors[:, None])


def log_mean_errors(fit: "PointFit", x: Covariates) -> Floats:
    """Return the standard error of the log of each row's mean, given no history."""
    errors = np.empty((len(x), fit.spec.k))
    for rows in (slice(start, start + CHUNK) for start in range(0, len(x), CHUNK)):
        slopes, means = list(_slopes(fit, some := x.take(rows))), fit.means(some)
        if fit.pooled is not None:
            cov = (design := fit.pooled.design(some, fit.working)).covariance(fit.pooled.cov)
            moves = np.array([design.times(column) for column in fit.pooled.posterior.slopes.T])
        for i, mean in enumerate(means.T):
            at = np.concatenate([positions[i] for positions, _, _ in slopes])
            jacobian = np.hstack([dense(scale_rows(terms, by[:, i])) for _, terms, by in slopes])
            found = Linearised(fit, mean, jacobian[:, at != ABSENT], at[at != ABSENT])
            if fit.pooled is not None:
                found = _with_effects(
                    found, _by_log_rate(fit, slopes, i), moves, cov * fit.widening[i] ** 2
                )
            errors[rows, i] = found.log().error
    return errors


def linearise(fit: "PointFit", function: Callable[["PointFit"], Floats]) -> Linearised:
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
