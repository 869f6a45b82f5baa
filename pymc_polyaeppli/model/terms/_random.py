"""What groups, series and smooths have in common: normal effects, whose variance is learnt."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.chains import Chain
from pymc_polyaeppli._core.correlations import (
    ANGLES,
    angles_of,
    correlation_matrix,
    correlations_of_root,
    root_of_angles,
    root_of_factors,
    square_root,
    start_of_factors,
)
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.terms._term import PriorParts, Term

SD = Parameter("sd")
CORRELATION = Parameter("corr", (), "between -1 and 1", -1.0, 1.0, (True, True))

SHARED = "shared"  # The shared rate's label among the margins'.
FEW_LEVELS = 10  # With fewer, a variance is too vague to be taken as known.


class Reach(NamedTuple):
    """Some rows' effects: a weighted sum of one or two known levels', and an unknown part."""

    levels: Ints
    weights: Floats
    unknown: Floats
    """Each row's share of the population's covariance."""


@dataclass(frozen=True)
class RandomTerm(Term):
    """Each level has an effect for each of the term's own margins and each column of its matrix.

    A level's effects are `root` times standard normal variables, which `precision` may correlate
    between levels. That is all that `fit` needs to integrate them out.
    """

    is_random = True

    @property
    @abstractmethod
    def key(self) -> str:
        """What its variables' names end in."""

    @property
    @abstractmethod
    def label(self) -> str:
        """What messages call it."""

    @property
    @abstractmethod
    def own_margins(self) -> tuple[str, ...]: ...

    @property
    def rate_labels(self) -> tuple[str, ...]:
        """The rates that it has effects on."""
        return self.own_margins or (SHARED,)

    @property
    def rates(self) -> list[int]:
        """Their places among the k + 1, with -1 for the shared rate."""
        return [self.margins.index(name) for name in self.own_margins] or [-1]

    @property
    def n_levels(self) -> int:
        return 1

    @property
    def level_labels(self) -> list[str]:
        return list(self.coords.get(self.named("level"), [self.label]))

    @property
    def column_labels(self) -> list[Any]:
        return list(self.coords[self.named("term")])

    @property
    def lines(self) -> list[str]:
        """The fixed terms that are only its straight part."""
        return []

    @property
    def slopes(self) -> list[str]:
        """Those of its `lines` that are zero if its covariates have no effect."""
        return self.lines

    def effect_columns(self, x: Covariates) -> Floats:
        """Return what multiplies a level's effects in each row."""
        return x.matrices[self.name]

    def reach(self, x: Covariates, of_precision: Floats) -> Reach:
        """`of_precision` has the working values of the `precision`, on its last axis."""
        codes = x.levels.get(self.name, np.zeros(len(x), dtype=np.int64))
        seen = codes < self.n_levels
        return Reach((codes * seen)[None], seen[None].astype(float), (~seen).astype(float))

    def reported(self, working: Any) -> Any:
        """Return its variables in the user's units, from their flat working values.

        A term may be fitted in standardised units. The values may be complex, for derivatives.
        """
        return working

    def in_own_units(self) -> Self:
        """Return the term whose variables are in the user's units, to be fixed or given priors."""
        return self

    @property
    def mixes_units(self) -> bool:
        """Whether a reported value depends on several working values."""
        return False

    @property
    def start_angles(self) -> Floats:
        """Where a fit starts the angles. They take the first places among its correlations'."""
        return np.empty(0)

    def scaled_variables(self, working: Floats) -> Arrays:
        """Return any values that draws keep besides, as the user's units may lose their digits."""
        return {}

    def precision(self, working: Any) -> Chain | None:
        """Return the precision of its levels, or None if they are independent.

        Its parameters are any of the term's `variables` that are no sd or correlation.
        """
        return None

    @property
    def precision_start(self) -> Floats:
        """Where a fit starts those parameters."""
        return np.empty(0)

    @property
    def precision_grid(self) -> tuple[Floats, Floats]:
        """Values of those parameters, a row for each, and the prior weights to average them by."""
        return self.precision_start[None], np.ones(1)

    def boundary_note(self, working: Floats) -> str:
        """Say what it means that those parameters are on a bound."""
        return ""

    def warnings(self) -> Iterator[str]:
        """Yield what a user should know if the errors take its variances as known."""
        return iter(())

    @property
    def size_in_words(self) -> str:
        """What a printed fit says of its levels."""
        return ""

    @abstractmethod
    def root(self, sd: Any, angles: Any) -> Any:
        """Return the root of a level's covariance, from flat working values on the last axis."""

    @abstractmethod
    def typical_sizes(self, mean_squares: Floats) -> Floats:
        """Return how far each sd moves a typical row, given its columns' mean squares."""

    def named(self, kind: str) -> str:
        """Return the name of one of its variables or dimensions."""
        key = self.key.replace("/", "_")  # A DataTree would take a slash for a path.
        return f"{kind}{self.parameter.suffix}_{key}"

    @property
    def name(self) -> str:
        return self.named("effect")

    @property
    def sd_names(self) -> list[str]:
        return [self.named("sd")]

    @property
    def prior_names(self) -> list[str]:
        return self.sd_names

    @property
    def margin_dims(self) -> tuple[str, ...]:
        if not self.margins:
            return ()
        return ("margin" if self.own_margins == self.margins else self.named("margin"),)

    @property
    def placement(self) -> Floats:
        """Maps its own rates to all of the model's margins."""
        return np.eye(len(self.margins) + 1, len(self.margins))[self.rates]

    def on_all_margins(self, by_own_rate: Any) -> Any:
        """Widen a last axis of its own rates to all margins."""
        return by_own_rate if self.rate_labels == self.margins else by_own_rate @ self.placement

    def variables(self) -> Iterator[Variable]:
        dims: Mapping[str, tuple[str, ...]] = self.dims
        for name in self.sd_names:
            yield Variable(name, SD, dims[name], (0.0, np.inf), of_effects=True)
        if (name := self.named("corr")) in dims:
            yield Variable(
                name, CORRELATION, dims[name], (-np.inf, np.inf), ANGLES, of_effects=True
            )


@dataclass(frozen=True)
class Levelled(RandomTerm):
    """A term with levels, each of whose effects are correlated."""

    joins_shared: bool = field(default=False, kw_only=True)
    """Whether the shared rate is one more column beside the margins."""
    rank: int | None = field(default=None, kw_only=True)
    """The number of common factors that give its correlations, as the user wrote it."""

    has_levels = True

    def joining_shared(self) -> Self:
        if SHARED in self.margins:
            raise ValueError(
                f"With a dot in shared=, no margin may be named {SHARED!r}. Rename it."
            )
        return replace(self, joins_shared=True)

    @property
    def rate_labels(self) -> tuple[str, ...]:
        return super().rate_labels + (SHARED,) * self.joins_shared

    @property
    def rates(self) -> list[int]:
        return super().rates + [-1] * self.joins_shared

    @property
    def sd_names(self) -> list[str]:
        return [self.named("sd"), self.named("sd_shared")][: 1 + self.joins_shared]

    @property
    def column_dims(self) -> tuple[str, ...]:
        """The dims of one level's effects on one rate."""
        return ()

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        rates = (self.named("rate"),) if self.joins_shared else self.margin_dims
        columns = self.column_dims
        dims = {self.name: (self.named("level"), *rates, *columns)}
        dims |= dict(zip(self.sd_names, [(*self.margin_dims, *columns), columns], strict=False))
        return dims | ({self.named("corr"): (self.named("pair"),)} if self.pairs else {})

    def coords_with(self, levels: Sequence[str]) -> dict[str, Any]:
        coords = {"level": levels, "coefficient": self.labels, "pair": self.pairs}
        coords["rate"] = self.rate_labels * self.joins_shared
        named = {self.named(kind): x for kind, x in coords.items() if x}
        return named | dict.fromkeys(self.margin_dims, self.own_margins)

    @abstractmethod
    def by_rate(self, values: Mapping[str, Any], x: Covariates) -> Any:
        """Return what a term of the margins adds to each of its own rates."""

    @property
    def labels(self) -> list[str]:
        """Those of one level's effects."""
        if self.margins and len(self.column_labels) > 1:
            return [f"{rate} {x}" for rate in self.rate_labels for x in self.column_labels]
        return list(self.rate_labels if self.margins else self.column_labels)

    @abstractmethod
    def with_levels_of(self, frame: pd.DataFrame) -> Self:
        """Return the term that knows the levels of some other rows, and no others."""

    def warnings(self) -> Iterator[str]:
        if self.n_levels < FEW_LEVELS:
            yield (
                f"{self.label} has only {self.n_levels} levels. These standard errors take their "
                "variance as known, so the intervals are too narrow. Leave out any robust= or "
                "cluster=, or use pa.build_model."
            )

    @property
    @abstractmethod
    def unit(self) -> tuple[str, ...]:
        """The columns that name the units to which its levels belong."""

    @property
    def with_intercept(self) -> tuple[str, ...]:
        """The margins in which each level has an effect on the intercept."""
        return self.own_margins if INTERCEPT in self.column_labels else ()

    @property
    def placeholders(self) -> dict[str, Any]:
        """Values for the columns that say a row's level, for rows whose levels are not wanted."""
        return dict.fromkeys(self.unit, "\0")

    @property
    def places_in_units(self) -> Ints:
        """Each level's number among those of its own unit."""
        return np.zeros(self.n_levels, dtype=np.int64)

    def is_new(self, x: Covariates) -> Flags:
        """Return the rows of whose effects the known levels say nothing at all."""
        return x.levels[self.name] >= self.n_levels

    def unit_codes(self, x: Covariates) -> Ints:
        """Return a number for each row's unit. The effects of different units are independent."""
        return x.levels[self.name]

    def at_codes(self, x: Covariates, codes: Ints) -> Covariates:
        return replace(x, levels=x.levels | {self.name: codes})

    def at_levels(self, x: Covariates, codes: Ints, unseen: Any = ()) -> Covariates:
        """Return some rows as if they had these levels. Later codes are of the rows `unseen`."""
        return self.at_codes(x, codes)

    def as_unseen(self, x: Covariates) -> Covariates:
        """Return some rows as if their levels were new."""
        codes = self.n_levels + np.unique(x.levels[self.name], return_inverse=True)[1]
        return self.at_codes(x, codes)

    def root(self, sd: Any, angles: Any) -> Any:
        return sd[..., None] * self.unit_root(angles)

    @cached_property
    def n_factors(self) -> int | None:
        """Its rank, unless that has more angles than there are correlations."""
        size = len(self.labels)
        if self.rank is None or self.rank >= size:
            return None
        return self.rank if len(start_of_factors(size, self.rank)) <= len(self.pairs) else None

    @property
    def mixes_units(self) -> bool:
        return bool(self.n_factors)

    @cached_property
    def start_angles(self) -> Floats:
        if self.n_factors is None:
            return np.full(len(self.pairs), np.pi / 2)
        return start_of_factors(len(self.labels), self.n_factors)

    def from_standardised(self, root: Any) -> Any:
        """Take a root from the units in which its sds are fitted to those of its effects."""
        return root

    def unit_root(self, angles: Any) -> Any:
        """Return the root of the correlations of a level's standardised effects."""
        if self.n_factors is None:
            return root_of_angles(angles)
        used = angles[..., : len(self.start_angles)]
        return root_of_factors(used, len(self.labels), self.n_factors)

    def reported(self, working: Any) -> Any:
        sd, angles = np.split(working, [len(self.labels)], axis=-1)
        return np.concatenate([sd, correlations_of_root(self.unit_root(angles))], axis=-1)

    def typical_sizes(self, mean_squares: Floats) -> Floats:
        return np.tile(np.sqrt(mean_squares), len(self.rates))

    @property
    def pairs(self) -> list[str]:
        labels = self.labels
        return [
            f"{labels[j]}, {labels[i]}" for i, j in np.transpose(np.tril_indices(len(labels), -1))
        ]

    def sd_priors(self, parts: PriorParts, scale: Any, ending: str = "") -> Any:
        """Add the standard deviations, and return them in one vector."""
        each = (parts.sd(name + ending, scale, self.dims[name]).ravel() for name in self.sd_names)
        return parts.joined(list(each))

    def standard_effects(self, parts: PriorParts) -> tuple[Any, Any]:
        """Add standard normal variables by level and effect, and a root of their correlation."""
        size, named = len(self.labels), self.named
        z = parts.standard_normal(named("z"), (named("level"), named("coefficient")))
        if size == 1:
            return z, np.eye(1)
        # The order leaves the prior alone. NUTS mixes better if the effects that the data pin down
        # come first, so that a change of correlation moves only the looser ones.
        by_margin = self.placement @ parts.sizes if self.margins else 1.0
        sizes = np.repeat(by_margin, len(self.column_labels))
        order = np.argsort(np.argsort(-sizes, kind="stable"))
        return z, parts.correlation_root(named("corr"), size, self.n_factors)[order][:, order]

    def correlated(self, parts: PriorParts, z: Any, root: Any) -> Any:
        """Add the correlations that a root with rows of length 1 gives, and return z with those."""
        if len(self.labels) == 1:
            return z
        correlations = (root @ root.T)[np.tril_indices(len(self.labels), -1)]
        parts.derived(self.named("corr"), correlations, (self.named("pair"),))
        return z @ root.T

    # The rest is for draws, whose values have the axes of their samples first.

    def precision_working(self, values: Arrays) -> Floats:
        """Return the working values of the `precision`, on a last axis."""
        return self._sds(values)[..., :0]

    def working_of(self, values: Arrays) -> Floats:
        """Return the flat working values of the term in its own units."""
        sd = self._sds(values)
        angles = [angles_of(values[self.named("corr")])] if self.pairs else []
        return np.concatenate([sd, *angles, self.precision_working(values)], axis=-1)

    def _sds(self, values: Arrays) -> Floats:
        sd = values[self.named("sd")]
        batch = sd.shape[: sd.ndim - len(self.dims[self.named("sd")])]
        return np.concatenate([values[name].reshape(*batch, -1) for name in self.sd_names], -1)

    def _population_root(self, values: Arrays) -> Floats:
        """Return the root of a level's covariance."""
        sd = self._sds(values)[..., None]
        if not self.pairs:
            return sd
        return sd * square_root(correlation_matrix(values[self.named("corr")]))

    def population_draws(self, values: Arrays, n: int, rng: np.random.Generator) -> Floats:
        """Return the effects of n independent levels."""
        *batch, size, _ = (root := self._population_root(values)).shape
        new = rng.normal(size=(*batch, n, size)) @ root.swapaxes(-1, -2)
        return new.reshape(*batch, n, *values[self.name].shape[len(batch) + 1 :])
