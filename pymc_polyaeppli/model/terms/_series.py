"""Series in time: ``ar1(month)``, and ``ar1(year | id)`` for one in each unit.

Each period has an effect on each margin, and two periods have the correlation phi to the power of
their distance. A level is a period of a unit that has rows, so a gap costs nothing. A row's place
is the complex number unit + 1j * period, which NumPy sorts by unit and then by period.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.chains import Chain
from pymc_polyaeppli._core.links import log_log
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data._counts import reject, to_numbers
from pymc_polyaeppli.data.formula._calendar import Calendar, is_dated, misleading_code
from pymc_polyaeppli.data.formula._calls import SeriesTerm
from pymc_polyaeppli.data.formula._columns import complete_column, kind_of
from pymc_polyaeppli.data.formula._grouping import codes_among, level_labels
from pymc_polyaeppli.data.formula._rounding import merged, rounding_error, snapped
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.terms._random import Levelled, Reach
from pymc_polyaeppli.model.terms._term import SCALED, Learner, PriorParts, RightSide

PERSISTENCE = Parameter("phi", (), "at least 0 and below 1", 0.0, 1.0)
DECAYS = 10.0, 1e-5  # The range of minus the log correlation over a typical gap.
START_DECAY = 0.3  # Its value where a fit starts.
LEAST_PERIODS = 3
CORRELATION_EDGES = np.array([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
"""Those of the cells of a grid, over which the errors of a short series average."""
PRIOR_SHAPE = 1.5  # The correlation over a typical gap is Beta(1.5, 1).


def _between(decay: Any, before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the weights of a period's two neighbours, and the share of variance that they leave.

    `before` and `after` are their distances, which are infinite where there is none.
    """
    first, second = np.exp(-decay * before), np.exp(-decay * after)
    left, right = -np.expm1(-2 * decay * before), -np.expm1(-2 * decay * after)
    both = -np.expm1(-2 * decay * (before + after))
    return first * right / both, second * left / both, left * right / both


def _places(matrix: Floats) -> Any:
    return matrix[:, 0] + 1j * matrix[:, 1]


def _distances(earlier: Any, later: Any) -> Floats:
    """Return infinity between places that are not of one unit, or not in that order."""
    gap = later - earlier
    return np.where((gap.real == 0) & (gap.imag >= 0), gap.imag, np.inf)


@dataclass(frozen=True)
class Series(Levelled):
    time: str
    by: str | None
    """The column of the units, if each has a series of its own."""
    present: tuple[str, ...]
    """The margins that have it."""
    units: Sequence[str] = ()
    level_units: Sequence[int] = ()
    periods: Sequence[float] = ()
    """Those of the levels."""
    step: float = 1.0
    """The median gap between two periods of a unit."""
    phi_distance: float = 1.0
    """The distance in time over which a sampler, or a prior, takes the correlation phi.

    With w the working value, periods at the distance d have the correlation exp(-d / exp(w)). Users
    see that for d = 1, where it rounds to 0 or 1 if the unit of time is far from the `step`. So a
    sampler takes it at the `step`. A stored model is not sampled again, and so has the default."""
    calendar: Calendar | None = None
    """What numbers the periods, if the column holds dates or pandas periods."""

    kind = "series"

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        found: dict[str, Self] = {}
        margins = sum((side.margins for side in sides), ())
        for side in sides:
            for parsed in (x for x in side.groups if isinstance(x, SeriesTerm)):
                term = cls(
                    parameter, margins, parsed.time, parsed.unit, side.margins, rank=parsed.rank
                )
                if before := found.get(term.key):
                    is_same = (before.label, before.rank) == (term.label, term.rank)
                    if not (is_same and set(side.margins) - set(before.present)):
                        raise ValueError(f"{term.label} would be a second series named {term.key}.")
                    term = replace(term, present=before.present + side.margins)
                found[term.key] = term
        for term in (x._with_calendar_of(frame).with_levels_of(frame) for x in found.values()):
            if len(set(term.periods)) < LEAST_PERIODS or not term.continues.any():
                raise ValueError(
                    f"{term.label} needs at least {LEAST_PERIODS} periods, and a series with more "
                    f"than one. Write (1 | {term.by or term.time}) in its place."
                )
            step = float(np.median(term.gaps[term.continues]))
            yield replace(term, step=step, phi_distance=step), term.matrix(frame, True)

    def _with_calendar_of(self, frame: pd.DataFrame) -> Self:
        column = complete_column(frame, self.time, "The formula")
        return replace(self, calendar=Calendar.learn(column)) if is_dated(column) else self

    def _time_of(self, period: float) -> Any:
        """Return a period as the user's column could hold it."""
        return period if self.calendar is None else self.calendar.period(period)

    def _level_label(self, unit: str | None, period: float) -> str:
        return ("" if unit is None else f"{unit}:") + str(self._time_of(period)).removesuffix(".0")

    @property
    def times(self) -> Any:
        """Where the levels lie on a plot's axis: numbers, or the dates on which they begin."""
        if self.calendar is None:
            return np.array(self.periods)
        return np.array([self._time_of(x).start_time.to_datetime64() for x in self.periods])

    def with_levels_of(self, frame: pd.DataFrame) -> Self:
        units = level_labels(frame, [self.by]).categories.tolist() if self.by else []
        places = np.unique(_places(replace(self, units=units).matrix(frame, True)))
        level_units, periods = places.real.astype(int).tolist(), places.imag.tolist()
        return replace(self, units=units, level_units=level_units, periods=periods)

    @cached_property
    def places(self) -> Any:
        return np.array(self.level_units) + 1j * np.array(self.periods)

    @cached_property
    def continues(self) -> Any:
        """Whether each level's unit has a later one."""
        return np.append(np.diff(self.places.real) == 0, False)

    @cached_property
    def gaps(self) -> Floats:
        """The time from each level to the next, where it `continues`."""
        return np.where(self.continues, np.diff(self.places.imag, append=0), self.step)

    @property
    def bounds(self) -> tuple[float, float]:
        """Those of the persistence's working value."""
        return np.log(self.step / DECAYS[0]), np.log(self.step / DECAYS[1])

    @property
    def key(self) -> str:
        return f"ar1_{self.by or self.time}"

    @property
    def label(self) -> str:
        return f"ar1({self.time} | {self.by})" if self.by else f"ar1({self.time})"

    @property
    def own_margins(self) -> tuple[str, ...]:
        return self.present

    @property
    def unit(self) -> tuple[str, ...]:
        return (self.by,) if self.by else ()

    @property
    def placeholders(self) -> dict[str, Any]:
        return super().placeholders | {self.time: self._time_of(self.periods[0])}

    @property
    def places_in_units(self) -> Ints:
        return np.arange(self.n_levels) - np.searchsorted(self.level_units, self.level_units)

    @property
    def n_levels(self) -> int:
        return len(self.periods)

    @property
    def column_labels(self) -> list[str]:
        return [INTERCEPT]

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return super().dims | {self.named("phi"): ()}

    @cached_property
    def coords(self) -> dict[str, Any]:
        units = (self.units[i] if self.by else None for i in self.level_units)
        return self.coords_with(list(map(self._level_label, units, self.periods)))

    @property
    def columns(self) -> set[str]:
        return {self.time, self.by or self.time}

    @property
    def prior_names(self) -> list[str]:
        return [*self.sd_names, self.named("phi")]

    def variables(self) -> Iterator[Variable]:
        yield from super().variables()
        yield Variable(
            self.named("phi"),
            PERSISTENCE,
            (),
            self.bounds,
            log_log(self.phi_distance),
            of_effects=True,
        )

    def reported(self, working: Any) -> Any:
        phi = log_log(1.0).invert(working[..., -1:])
        return np.concatenate([super().reported(working[..., :-1]), phi], axis=-1)

    def in_own_units(self) -> Self:
        return replace(self, phi_distance=1.0)

    def scaled_variables(self, working: Floats) -> Arrays:
        if self.step == 1:
            return {}
        return {self.named("phi") + SCALED: log_log(self.step).invert(working[..., -1])}

    def precision_working(self, values: Arrays) -> Floats:
        name = self.named("phi")
        is_scaled = name + SCALED in values
        phi = np.clip(values[name + SCALED if is_scaled else name], 1e-300, 1 - 1e-16)
        return log_log(self.step if is_scaled else 1).apply(phi)[..., None]

    def precision(self, working: Any) -> Chain:
        """Its one parameter is the log of the time over which the correlation falls to 1 / e."""
        return Chain.of(-np.exp(-working[0]) * self.gaps, self.continues)

    @property
    def precision_start(self) -> Floats:
        return np.log([self.step / START_DECAY])

    @property
    def precision_grid(self) -> tuple[Floats, Floats]:
        """The prior is uniform in the correlation over a typical gap."""
        correlations = (CORRELATION_EDGES[1:] + CORRELATION_EDGES[:-1]) / 2
        return np.log(-self.step / np.log(correlations))[:, None], np.diff(CORRELATION_EDGES)

    def boundary_note(self, working: Floats) -> str:
        found = f"{self.named('phi')} is at an end of its range"
        if working[0] > self.precision_start[0]:
            remedy = f" Write (1 | {self.by})." if self.by else ""
            return f"{found}: the effects of {self.label} do not change.{remedy}"
        return (
            f"{found}: it cannot be negative, so the periods of {self.label} may be independent, "
            "or high and low ones may alternate. For an alternation, add a term for odd periods."
        )

    @property
    def size_in_words(self) -> str:
        units = f" in {len(self.units):,} units of {self.by}" if self.by else ""
        return f"{len(set(self.periods)):,} periods{units}"

    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        """Return each row's unit and period."""
        column = complete_column(frame, self.time, "The formula")
        if self.calendar is None:
            periods = self._numbers(column)
        elif is_dated(column):
            periods = self.calendar.numbers(column)
        else:
            raise ValueError(
                f"{self.label} was fitted to dates, but {self.time!r} has the type {column.dtype} "
                "here. Convert it with pd.to_datetime."
            )
        units = codes_among(frame, [self.by], self.units) if self.by else np.zeros(len(frame))
        return np.column_stack([units, periods])

    def _numbers(self, column: pd.Series) -> Floats:
        if kind_of(column) != "number":
            wanted = "numbers, as it was fitted to" if self.periods else "numbers, dates or periods"
            advice = "" if self.periods else " Convert dates in text with pd.to_datetime."
            raise ValueError(
                f"{self.label} needs {wanted}, but {self.time!r} has the type {column.dtype}."
                + advice
            )
        periods = to_numbers(column, "Periods", f"column {self.time!r}")
        rule, where = f"The periods of {self.label} must be finite", f"column {self.time!r}"
        reject(~np.isfinite(periods), column, rule, where, "Mend or drop that row.")
        periods = self._without_rounding(periods, is_narrow=str(column.dtype).lower() == "float32")
        self._refuse_codes(periods)
        return periods

    def _refuse_codes(self, periods: Floats) -> None:
        """New rows count with the known, since a forecast may be the first to pass a year's end.

        A stored fit whose own periods mislead keeps its meaning.
        """
        fault = misleading_code(np.union1d(periods, self.periods))
        if fault and not misleading_code(np.unique(self.periods)):
            raise ValueError(f"The periods of {self.label} {fault}")

    def _without_rounding(self, periods: Floats, is_narrow: bool) -> Floats:
        if is_narrow:  # The shortest decimal that gives a 32-bit float is what was meant.
            periods = periods.astype(np.float32).astype(str).astype(float)
        tolerance = rounding_error(np.append(periods, self.periods))
        periods = merged(periods, tolerance)
        return snapped(periods, np.unique(self.periods), tolerance) if self.periods else periods

    def effect_columns(self, x: Covariates) -> Floats:
        return np.ones((len(x), 1))

    def _neighbours(self, places: Any) -> tuple[Ints, Floats, Floats]:
        """Return the known levels at or before some places and after them, and their distances."""
        after = np.searchsorted(self.places, places, side="right")
        levels = np.array([np.maximum(after - 1, 0), np.minimum(after, self.n_levels - 1)])
        ahead = np.where(after < self.n_levels, _distances(places, self.places[levels[1]]), np.inf)
        return levels, _distances(self.places[levels[0]], places), ahead

    def level_codes(self, frame: pd.DataFrame) -> Ints:
        places = _places(self.matrix(frame, True))
        (codes, _), distance, _ = self._neighbours(places)
        unseen = distance > 0
        codes[unseen] = self.n_levels + np.unique(places[unseen], return_inverse=True)[1]
        return codes

    def unseen_levels(self, frame: pd.DataFrame) -> tuple[Floats, list[str], Ints]:
        """Return the rows of its matrix for a frame's unseen periods, in the order of their codes;
        their labels; and the last known level before each."""
        codes, first = np.unique(self.level_codes(frame), return_index=True)
        rows = first[codes >= self.n_levels]
        matrix = self.matrix(frame, True)[rows]
        units = np.asarray(level_labels(frame, [self.by]))[rows] if self.by else [None] * len(rows)
        labels = list(map(self._level_label, units, matrix[:, 1].tolist()))
        return matrix, labels, self._neighbours(_places(matrix))[0][0]

    def at_levels(self, x: Covariates, codes: Ints, unseen: Any = ()) -> Covariates:
        places = np.vstack([np.column_stack([self.places.real, self.places.imag]), *unseen])[codes]
        return replace(self.at_codes(x, codes), matrices=x.matrices | {self.name: places})

    def as_unseen(self, x: Covariates) -> Covariates:
        moved = x.matrices[self.name] + [len(self.units) + 1, 0]
        codes = self.n_levels + np.unique(_places(moved), return_inverse=True)[1]
        return replace(self.at_codes(x, codes), matrices=x.matrices | {self.name: moved})

    def changed(self, x: Covariates, frame: pd.DataFrame) -> Matrix:
        return x.matrices[self.name]

    def is_new(self, x: Covariates) -> Flags:
        """Those are the rows of units that it has no period of."""
        return ~np.isin(x.matrices[self.name][:, 0], self.level_units)

    def unit_codes(self, x: Covariates) -> Ints:
        return x.matrices[self.name][:, 0].astype(np.int64)

    def reach(self, x: Covariates, of_precision: Floats) -> Reach:
        levels, *distances = self._neighbours(_places(x.matrices[self.name]))
        *weights, unknown = _between(np.exp(-of_precision), *distances)
        return Reach(levels, np.array(weights), unknown)

    def by_rate(self, values: Mapping[str, Any], x: Covariates) -> Any:
        return values[self.name][..., x.levels[self.name], :]

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        if self.margins:
            return self.on_all_margins(self.by_rate(values, x))
        return values[self.name][..., x.levels[self.name]]

    def prior(self, parts: PriorParts, x: Covariates) -> Any:
        """The effects are non-centred. The recursion runs by doubling its reach, with no loop."""
        sd = self.sd_priors(parts, 1.0)
        if self.phi_distance == 1:
            phi = parts.fraction(self.named("phi"), PRIOR_SHAPE * self.step)
        else:
            phi = parts.fraction(self.named("phi") + SCALED, PRIOR_SHAPE)
            parts.derived(self.named("phi"), phi ** (1 / self.phi_distance), ())
        gains = phi ** np.roll(self.gaps / self.phi_distance, 1) * np.roll(self.continues, 1)
        effects = self.correlated(parts, *self.standard_effects(parts))
        effects = effects * ((1 - gains**2) ** 0.5)[:, None]
        for reach in 2 ** np.arange(int(np.bincount(self.level_units).max() - 1).bit_length()):
            earlier = np.maximum(np.arange(self.n_levels) - reach, 0)
            effects, gains = effects + gains[:, None] * effects[earlier], gains * gains[earlier]
        effects = (effects if self.margins else effects[:, 0]) * sd
        return parts.derived(self.name, effects, self.dims[self.name])

    def with_unseen_drawn(self, values: Arrays, x: Covariates, rng: np.random.Generator) -> Arrays:
        """Each unseen period is drawn given the one before it, and the next known one."""
        places = np.unique(_places(x.matrices[self.name])[x.levels[self.name] >= self.n_levels])
        if not len(places):
            return {}
        (before, after), back, ahead = self._neighbours(places)
        from_last = np.append(np.inf, _distances(places[:-1], places[1:]))
        at, follows = np.arange(len(places)), from_last < back
        before = np.where(follows, self.n_levels + at - 1, before)
        decay = np.exp(-self.precision_working(values))
        first, second, unknown = (
            x[..., None] for x in _between(decay, np.minimum(from_last, back), ahead)
        )
        both = values[self.name], self.population_draws(values, len(places), rng)
        joined = np.concatenate(both, axis=decay.ndim - 1)
        effects = joined if self.margins else joined[..., None]
        depth = at - np.maximum.accumulate(np.where(follows, 0, at))
        for now in (at[depth == i] for i in range(depth.max() + 1)):
            effects[..., self.n_levels + now, :] *= np.sqrt(unknown[..., now, :])
            for weights, levels in ((first, before), (second, after)):
                effects[..., self.n_levels + now, :] += (
                    weights[..., now, :] * effects[..., levels[now], :]
                )
        return {self.name: joined}

    def write(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "unit": self.by,
            "margins": self.present,
            "units": self.units,
            "level_units": self.level_units,
            "periods": self.periods,
            "step": self.step,
            "calendar": self.calendar and asdict(self.calendar),
            "rank": self.rank,
            "joins_shared": self.joins_shared,
        }

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        return cls(
            parameter,
            margins,
            time=stored["time"],
            by=stored["unit"],
            present=tuple(stored["margins"]),
            units=stored["units"],
            level_units=stored["level_units"],
            periods=stored["periods"],
            step=stored["step"],
            calendar=stored["calendar"] and Calendar(**stored["calendar"]),
            rank=stored["rank"],
            joins_shared=stored["joins_shared"],
        )
