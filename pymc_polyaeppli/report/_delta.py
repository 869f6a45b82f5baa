"""The delta method: standard errors from a quantity's derivatives in a fit's working values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.matrices import Matrix, dense, scale_rows
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RHO, Parameters
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.integration._parts import Part, parts_of
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS
from pymc_polyaeppli.model.terms._random import RandomTerm
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.prediction._new_rows import (
    NewRows,
    unknown_covariance,
    unknown_covariance_from,
)
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary
from pymc_polyaeppli.report.intervals._few_levels import FewLevels, satterthwaite
from pymc_polyaeppli.report.intervals._largest_t import LargestT
from pymc_polyaeppli.report.intervals._wald import is_unmeasured, two_sided, wald_quantile

STEP = 1e-5  # Of central differences: about the cube root of the rounding error.
AXIS_STEP = 1e-4  # Of differences along the covariance's axes, in standard errors.
DRIFT = 1e-2  # Along a separation, an infinite log mean has a slope of order 1, and any other 0.
CHUNK = 2**21  # Entries of the Jacobians that are held at one time.


def from_errors(value: Floats, error: Floats, lower: Floats, upper: Floats, df: Floats) -> Summary:
    """Return the summary of some estimates, with Wald's p-values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = two_sided(value / error, df)
    return Summary(value, error, lower, upper, df, np.zeros(error.shape, dtype=bool), p_value)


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
    has_vanished: Any = False
    """Where it rests on a mean that has gone to zero, in which the delta method sees no error."""

    def __sub__(self, other: Any) -> Self:
        names = "value", "jacobian", "of_effects"
        differences = {x: getattr(self, x) - getattr(other, x) for x in names}
        return replace(self, has_vanished=self.has_vanished | other.has_vanished, **differences)

    @property
    def _by_number(self) -> dict[str, Any]:
        """Its arrays that have an entry for each of its numbers."""
        names = "value", "jacobian", "of_effects", "has_vanished"
        return {name: getattr(self, name) for name in names if np.ndim(getattr(self, name))}

    def take(self, at: Any) -> Self:
        return replace(self, **{name: array[at] for name, array in self._by_number.items()})

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        names = parts[0]._by_number
        return replace(
            parts[0], **{x: np.concatenate([getattr(y, x) for y in parts]) for x in names}
        )

    def log(self) -> Self:
        """A mean of zero, as of a margin that is not at risk, does not vary."""
        size = np.where(self.value > 0, self.value, 1)[..., None]
        scaled = {"jacobian": self.jacobian / size, "of_effects": self.of_effects / size}
        return replace(self, value=LOG.apply(self.value), is_log=True, has_vanished=False, **scaled)

    @property
    def is_infinite(self) -> Flags:
        """Where a log follows a coefficient to infinity."""
        return (np.abs(self.jacobian @ self.fit.separation[self.at]) > DRIFT).any(axis=-1)

    @property
    def error(self) -> Floats:
        """NaN where a sandwich cannot measure it, or a log is infinite with a coefficient."""
        fit, jacobian, at = self.fit, self.jacobian, self.at
        variance = np.maximum(((jacobian @ fit.working_cov[at][:, at]) * jacobian).sum(axis=-1), 0)
        variance += (np.atleast_1d(self.of_effects) ** 2).sum(axis=-1)
        lacking = is_unmeasured(jacobian @ fit.unmeasured[at], variance)
        lacking |= self.is_infinite if self.is_log else self.has_vanished
        return np.where(lacking, np.nan, np.sqrt(variance))

    @property
    def error_of_exponential(self) -> Floats:
        return np.exp(self.value) * self.error

    @property
    def independent_errors(self) -> Floats:
        """On a further last axis. They are a root of its covariance."""
        of_estimates = self.jacobian @ self.fit.working_root[self.at]
        if not np.ndim(self.of_effects):
            return of_estimates
        return np.concatenate([of_estimates, self.of_effects], axis=-1)

    @property
    def on_few_levels(self) -> list[Floats]:
        """The parts of its variance that rest on each term with few levels."""
        along = (self.jacobian @ term.directions[self.at] for term in self.fit.few_levels)
        return [(x**2).sum(axis=-1) for x in along]

    def summary(self, level: float) -> Summary:
        error = self.error
        df = self.fit.df_of(error**2, self.on_few_levels)
        half = wald_quantile(level, df) * error
        return from_errors(self.value, error, self.value - half, self.value + half, df)

    def joint_summary(self, level: float) -> Summary:
        """A number that has no error, or lacks one, is left out of the family."""
        found = self.summary(level)
        if not (varies := (found.error > 0) & np.isfinite(found.value)).any():
            return found
        value, error = found.value[varies], found.error[varies]
        root = self.take(varies).independent_errors / error[:, None]
        largest = LargestT(root @ root.T, found.df[varies])
        half = largest.quantiles(level) * error
        found.lower[varies], found.upper[varies] = value - half, value + half
        found.p_value[varies] = largest.p_values(value / error)
        return found


@dataclass(frozen=True)
class Estimated(Fitted):
    """One estimate and its covariance."""

    conditional: Conditional
    layout: Layout
    working: Floats
    """The finite point from which predictions are made."""
    working_cov: Floats
    unmeasured: Floats
    """Columns of directions that one cluster decides, so that a sandwich misses their variance."""
    separation: Floats
    """Columns of directions in which the estimate is infinite, and `working` has no variance."""
    dispersions: list[float] | None
    """By margin: how many times too small the model takes the variance of the effects to be."""
    few_levels: tuple[FewLevels, ...] = field(default=(), kw_only=True)

    @cached_property
    def working_root(self) -> Floats:
        """A root of `working_cov`, which keeps its digits whatever the covariates' units."""
        cov = np.nan_to_num(self.working_cov)
        sds = np.sqrt(np.abs(cov.diagonal()))
        units = np.where(sds > 0, sds, 1)
        return sds[:, None] * square_root(cov / units / units[:, None])

    @cached_property
    def standard_directions(self) -> list[Floats]:
        """Each term's `FewLevels.directions`, in the independent errors of `working_root`.

        No error rests more than wholly on a term, though a noisy sandwich can make it seem to.
        """
        sds = np.linalg.norm(self.working_root, axis=1, keepdims=True)
        units = np.where(sds > 0, sds, 1)
        whitening = np.linalg.pinv(self.working_root / units, rtol=1e-6) / units.T
        by_term = (np.linalg.svd(whitening @ x.directions, False) for x in self.few_levels)
        return [axes * np.minimum(sizes, 1) for axes, sizes, _ in by_term]

    @property
    def with_few_levels(self) -> list[tuple[Part, FewLevels]]:
        by_name = {part.term.name: part for part in parts_of(self.layout)}
        return [(by_name[term.name], term) for term in self.few_levels]

    def df_of(self, variance: Floats, parts: list[Floats]) -> Floats:
        """Return the degrees of freedom of a variance, given its parts that rest on few levels."""
        if not self.few_levels:
            return np.full(np.shape(variance), self.df)
        return satterthwaite(self.few_levels, variance, parts)

    @property
    def effects(self) -> Effects | None:
        """With all the errors that they have, given the estimates."""
        effects = self.conditional.effects
        return effects and effects.for_errors

    @property
    def widening(self) -> Floats:
        """By rate: what multiplies the effects' own errors, where a sandwich is used."""
        return np.sqrt([*(self.dispersions or np.ones(self.spec.k)), 1.0])

    @property
    def widening_by_effect(self) -> Floats:
        assert self.effects is not None
        parts = self.effects.parts
        by_part = (np.broadcast_to(self.widening[part.rates, None], part.shape) for part in parts)
        return np.concatenate([x.ravel() for x in by_part])

    def at(self, working: Floats) -> Self:
        """Return the same fit, predicting from another point."""
        return replace(self, conditional=self.conditional.at(self.layout, working), working=working)

    def left_out(self, training: Design) -> Iterator[tuple[Law, Parameters, Floats]]:
        yield *self.conditional.left_out(training), np.zeros(1)

    def effects_of(self, term: RandomTerm) -> tuple[Floats, Floats]:
        """Their standard errors include those of the estimates."""
        effects = self.effects
        assert effects is not None
        span = effects.part_named(term.name).span
        jacobian = effects.jacobian[span]
        variances = (effects.variances * self.widening_by_effect**2)[span]
        variances += ((jacobian @ self.working_cov) * jacobian).sum(axis=1)
        return effects.mean[span], np.sqrt(variances)

    def first_effects(self, term: RandomTerm, level: float, joint: bool) -> Iterator[Summary]:
        effects = self.effects
        assert effects is not None
        part = effects.part_named(term.name)
        for at in np.arange(part.span.start, part.span.stop).reshape(part.shape)[..., 0].T:
            found = Linearised(self, effects.mean[at], effects.jacobian[at])
            widening = self.widening_by_effect[at, None]
            if joint:
                chosen = 1.0 * (np.arange(len(effects.mean))[:, None] == at)
                errors = effects.root.transposed_times(chosen).T * widening
                yield replace(found, of_effects=errors).joint_summary(level)
            else:
                errors = np.sqrt(effects.variances[at, None]) * widening
                yield replace(found, of_effects=errors).summary(level)

    def _design(self, effects: Effects, x: Covariates) -> NewRows:
        return NewRows(effects.parts, x, self.working, self.spec.k + 1)

    def _slopes(self, x: Covariates) -> Iterator[Slope]:
        """Yield the derivatives of the rows' means in all that acts on them.

        One difference in a linear predictor serves for all of its coefficients.
        """
        spec = self.spec
        law, parameters = self.conditional.predicted_law(x)
        margins = np.arange(spec.k)

        def difference(name: str, steps: Any) -> Floats:
            link = spec.predictors[name].link
            moved = (link.invert(link.apply(parameters[name]) + sign * steps) for sign in (1, -1))
            high, low = (law.mean(parameters.replace(**{name: value})) for value in moved)
            return (high - low) / (2 * STEP)

        for term in (x for x in spec.mean_terms if x.parameter != ODDS):
            name, matrix = term.parameter.name, x.matrices[term.name]
            positions = self.layout.positions_by_column(term)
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
            is_done = variable.is_coefficient and not is_odds
            is_unused = variable.of_effects and not self.conditional.needs_variances(x)
            if is_done or is_unused or variable.parameter in spec.idle_in_means:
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
            jacobian[np.arange(self.spec.k)[:, None], positions] += (by.T * weights) @ matrix
        found = Linearised(self, weights @ self.means(x), jacobian[:, :ABSENT])
        if self.separation.size:
            found = replace(found, has_vanished=found.log().is_infinite)
        if (effects := self.effects) is None:
            return found
        design = self._design(effects, x)
        by_rate = (self._by_log_rate(slopes, i) * weights for i in range(self.spec.k))
        by_effect = np.array([design.transposed_times(each) for each in by_rate])
        errors = effects.root.transposed_times(by_effect.T).T * self.widening[:-1, None]
        jacobian = found.jacobian + by_effect @ effects.jacobian
        return replace(found, jacobian=jacobian, of_effects=errors)

    def _row_means(
        self, x: Covariates, errors_of: Callable[[Floats], Floats]
    ) -> Iterator[Linearised]:
        """`errors_of` takes a margin's derivatives in the log rates to its errors from effects."""
        slopes = list(self._slopes(x))
        effects = self.effects
        moves = np.empty(0) if effects is None else self._design(effects, x).times(effects.jacobian)
        for i, mean in enumerate(self.means(x).T):
            at = np.concatenate([slope.positions[i] for slope in slopes])
            own = np.hstack([dense(scale_rows(terms, by[:, i])) for _, terms, by, _ in slopes])
            found = Linearised(self, mean, own[:, at != ABSENT], at[at != ABSENT])
            if effects is not None:  # The effects are uncertain, and follow the estimates.
                by_rate = self._by_log_rate(slopes, i)
                jacobian = np.einsum("rn,rnp->np", by_rate, moves)
                jacobian[:, found.at] += found.jacobian
                errors = errors_of(by_rate) * self.widening[i]
                found = Linearised(self, mean, jacobian, of_effects=errors)
            yield found

    def each_mean(self, x: Covariates) -> Iterator[Linearised]:
        errors = np.empty(0)
        if (effects := self.effects) is not None:
            errors = self._design(effects, x).times(effects.level_root)
        return self._row_means(x, lambda by_rate: np.einsum("rn,rnc->nc", by_rate, errors))

    def chunks(self, n_rows: int, with_errors: bool = False) -> Iterator[slice]:
        width = len(self.working) + (0 if self.effects is None else self.effects.root.rest.shape[1])
        step = max(CHUNK // (width * (self.spec.k if self.effects else 1)), 1)
        step = step if with_errors else n_rows
        return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))

    def _unknown_covariances(self, x: Covariates) -> tuple[Floats, list[Floats]]:
        """Return the covariance that unseen levels give each row's log rates. Also return, for each
        term with few levels, its own part of that with the noise of a level's estimate."""
        assert self.effects is not None
        n_rates = self.spec.k + 1
        records = {term.name: term for term in self.few_levels}
        total = np.zeros((len(x), n_rates, n_rates))
        with_noise = dict.fromkeys(records, np.zeros(total.shape))
        for part in (part for part in self.effects.parts if part.term.has_levels):
            if (term := records.get(part.term.name)) is None:
                total += unknown_covariance([part], x, self.working, n_rates)
                continue
            unknown = part.term.reach(x, term.of_precision).unknown
            total += unknown_covariance_from(part, x, square_root(term.cov), unknown, n_rates)
            root = square_root(term.cov + term.noise)
            with_noise[term.name] = unknown_covariance_from(part, x, root, unknown, n_rates)
        return total, list(with_noise.values())

    def _log_errors(self, x: Covariates) -> tuple[Floats, Floats]:
        """Return the standard error of the log of each row's mean, and its degrees of freedom."""
        cov = np.empty(0)
        with_noise: list[Floats] = []
        if (effects := self.effects) is not None:
            cov, with_noise = self._unknown_covariances(x)
            cov += self._design(effects, x).covariance(effects.cov)
        of_unseen: list[list[Floats]] = []

        def errors_of(by_rate: Floats) -> Floats:
            whole, *parts = (
                np.einsum("rn,nrs,sn->n", by_rate, y, by_rate) for y in (cov, *with_noise)
            )
            of_unseen.append(parts)
            return np.sqrt(np.maximum(whole, 0))[:, None]

        errors = np.zeros((len(x), self.spec.k))
        dfs = np.zeros(errors.shape)
        for i, mean in enumerate(self._row_means(x, errors_of)):
            log = mean.log()
            errors[:, i] = log.error
            parts = log.on_few_levels
            if with_noise:
                squares = np.where(mean.value > 0, mean.value, 1) ** 2
                parts = [a + b / squares for a, b in zip(parts, of_unseen[i], strict=True)]
            dfs[:, i] = self.df_of(errors[:, i] ** 2, parts)
        return errors, dfs

    def mean_with_interval(self, x: Covariates | None, n_rows: int, level: float) -> Floats:
        population = self.with_conditional(self.conditional.population)
        errors = np.zeros((n_rows, self.spec.k))
        dfs = np.full(errors.shape, self.df)
        if x is not None:
            for rows in self.chunks(n_rows, with_errors=True):
                errors[rows], dfs[rows] = population._log_errors(x.take(rows))
        if x is None or population.conditional is not self.conditional:
            differenced = linearise(self, lambda moved: moved.means(x)).log().error
            errors = np.where(np.isnan(errors), np.nan, differenced)
        ends = self.conditional.mean_interval(x, errors, wald_quantile(level, dfs))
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
