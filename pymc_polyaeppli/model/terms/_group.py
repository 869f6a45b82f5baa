"""Group terms, such as ``(1 + x | g)``: normal effects, correlated across margins and terms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.correlations import correlations_of_root, sds_and_unit_root
from pymc_polyaeppli._core.matrices import Matrix, dense
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.data.formula._calls import GroupTerm
from pymc_polyaeppli.data.formula._grouping import Grouping, level_labels
from pymc_polyaeppli.data.formula._stored import read_terms, write_terms
from pymc_polyaeppli.data.formula._terms import INTERCEPT, Terms
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._standardising import standardising
from pymc_polyaeppli.model.terms._term import SCALED, Learner, PriorParts, RightSide

# Of the least singular value of a term's columns, each of length 1. A fit squares it.
COLLINEAR, NEARLY_COLLINEAR = 1e-12, 1e-5


@dataclass(frozen=True)
class Group(Levelled):
    """The effects of one grouping factor, by level, margin and term."""

    grouping: Grouping
    places: dict[tuple[str, ...], int]
    """For the margins of each formula that has it: its place among that formula's groups."""
    basis: list[list[float]] | None = None
    """With slopes on numbers: the effects are this matrix times those of standardised columns.
    Far from a covariate's origin, intercepts and slopes would be correlated all but perfectly."""

    kind = "group"

    @classmethod
    def merged(
        cls, parameter: Parameter, by_formula: Mapping[tuple[str, ...], Sequence[Grouping]]
    ) -> list[Self]:
        """Return one term for each factor, however many formulas have it."""
        found: dict[str, Self] = {}
        for margins, groupings in by_formula.items():
            for place, grouping in enumerate(groupings):
                term = found.get(grouping.name, cls(parameter, sum(by_formula, ()), grouping, {}))
                if term.grouping.terms.labels != grouping.terms.labels:
                    raise ValueError(
                        f"Give the factor {grouping.name!r} the same terms in each formula."
                    )
                found[grouping.name] = replace(term, places=term.places | {margins: place})
        return list(found.values())

    @classmethod
    def learn(
        cls, parameter: Parameter, sides: Sequence[RightSide], frame: pd.DataFrame, learn: Learner
    ) -> Iterator[tuple[Self, Matrix]]:
        matrices = {}

        def learn_grouping(parsed: Any) -> Grouping:
            terms, matrices[parsed.factor] = learn(parsed.terms)
            levels = level_labels(frame, parsed.factor).categories
            return Grouping(parsed.factor, terms, tuple(levels))

        by_formula = {
            side.margins: [learn_grouping(x) for x in side.groups if isinstance(x, GroupTerm)]
            for side in sides
        }
        for term in cls.merged(parameter, by_formula):
            same = (x for side in sides for x in side.groups if isinstance(x, GroupTerm))
            rank, *others = {x.rank for x in same if x.key == term.key}
            if others:
                raise ValueError(f"Give the factor {term.key!r} the same rank in each formula.")
            yield replace(term, rank=rank), dense(matrices[term.grouping.factor])

    @classmethod
    def of_intercepts(
        cls, parameter: Parameter, margins: tuple[str, ...], name: str, frame: pd.DataFrame
    ) -> Self:
        """Return ``(1 | name)``, with a frame's levels."""
        grouping = Grouping((name,), Terms.learn([()], frame)[0], ())
        return cls(parameter, margins, grouping, {margins: 0}).with_levels_of(frame)

    def standardised(self, x: Covariates, frequencies: Ints) -> Self:
        terms = self.grouping.terms
        matrix = x.matrices[self.name] * np.sqrt(frequencies / frequencies.sum())[:, None]
        has_slopes = matrix.shape[1] > 1 and any(x.levels is None for x in terms.factors)
        if not has_slopes or self.rank == 0:  # Independence holds at one origin only.
            return self
        scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        least = np.linalg.svd(scaled, compute_uv=False).min() if len(matrix) > 1 else 0.0
        if least < COLLINEAR:
            return self
        if least < NEARLY_COLLINEAR:
            warn(
                f"The columns of {self.label} are nearly collinear, as when a covariate varies "
                "little beside its size, so its results lose digits. Put center() round that one."
            )
        return replace(self, basis=standardising(terms, matrix).tolist())

    def in_own_units(self) -> Self:
        return replace(self, basis=None)

    @property
    def mixes_units(self) -> bool:
        return self.basis is not None or super().mixes_units

    def from_standardised(self, root: Any) -> Any:
        if self.basis is None:
            return root
        return np.kron(np.eye(len(self.rates)), self.basis) @ root

    def root(self, sd: Any, angles: Any) -> Any:
        return self.from_standardised(super().root(sd, angles))

    def reported(self, working: Any) -> Any:
        if self.basis is None:
            return super().reported(working)
        size = len(self.labels)
        sd, root = sds_and_unit_root(self.root(*np.split(working, [size], axis=-1)))
        return np.concatenate([sd, correlations_of_root(root)], axis=-1)

    def typical_sizes(self, mean_squares: Floats) -> Floats:
        return super().typical_sizes(np.ones(len(self.basis)) if self.basis else mean_squares)

    @property
    def key(self) -> str:
        return self.grouping.name

    @property
    def label(self) -> str:
        terms = ("1" if x == INTERCEPT else x for x in self.grouping.terms.by_term)
        return f"({' + '.join(terms)} | {self.key})"

    @property
    def unit(self) -> tuple[str, ...]:
        return tuple(sorted(self.grouping.factor))

    @property
    def n_levels(self) -> int:
        return len(self.grouping.levels)

    @property
    def size_in_words(self) -> str:
        return f"{self.n_levels:,} levels of {self.key}"

    def with_levels_of(self, frame: pd.DataFrame) -> Self:
        levels = tuple(level_labels(frame, self.grouping.factor).categories)
        return replace(self, grouping=replace(self.grouping, levels=levels))

    @property
    def own_margins(self) -> tuple[str, ...]:
        return sum(self.places, ())

    @property
    def column_labels(self) -> list[Any]:
        return list(self.grouping.terms.labels)

    @property
    def column_dims(self) -> tuple[str, ...]:
        return (self.named("term"),)

    @property
    def coords(self) -> dict[str, Any]:
        return self.coords_with(self.grouping.levels) | {
            self.named("term"): self.grouping.terms.labels
        }

    @property
    def columns(self) -> set[str]:
        return {*self.grouping.factor, *self.grouping.terms.columns}

    @property
    def covariates(self) -> list[Terms]:
        return [self.grouping.terms]

    def matrix(self, frame: pd.DataFrame, quiet: bool) -> Matrix:
        return dense(self.grouping.terms.evaluate(frame, quiet))

    def level_codes(self, frame: pd.DataFrame) -> Ints:
        return self.grouping.level_codes(frame)

    def by_rate(self, values: Mapping[str, Any], x: Covariates) -> Any:
        effects, codes = values[self.name], x.levels[self.name]
        columns = enumerate(x.matrices[self.name].T)
        return sum(effects[..., j][..., codes, :] * column[:, None] for j, column in columns)

    def contribution(self, values: Mapping[str, Any], x: Covariates) -> Any:
        if self.margins:
            return self.on_all_margins(self.by_rate(values, x))
        return self.by_rate({self.name: values[self.name][..., None, :]}, x)[..., 0]

    def prior(self, parts: PriorParts, x: Covariates) -> Any:
        """The effects are non-centred. By default a typical value of a term moves a log by one."""
        if self.basis is None:
            sd = self.sd_priors(parts, 1 / np.sqrt(parts.average(x.matrices[self.name] ** 2)))
            z, root = self.standard_effects(parts)
        else:
            scaled = self.sd_priors(parts, 1.0, SCALED)
            z, root = self.standard_effects(parts)
            sd, root = sds_and_unit_root(self.from_standardised(scaled[:, None] * root))
            own = len(self.labels) - self.joins_shared * len(self.basis)
            for name, values in zip(self.sd_names, (sd[:own], sd[own:]), strict=False):
                self._derived(parts, name, values)
        return self._derived(parts, self.name, self.correlated(parts, z, root) * sd)

    def _derived(self, parts: PriorParts, name: str, values: Any) -> Any:
        dims = self.dims[name]
        return parts.derived(name, values.reshape([len(self.coords[x]) for x in dims]), dims)

    def projection(self, values: Mapping[str, Any], x: Covariates, regress: Floats) -> Any:
        """The sum over the rows is taken once, and not at each of a sampler's steps."""
        matrix, effects = x.matrices[self.name], values[self.name]
        weights = np.zeros((len(self.grouping.levels), matrix.shape[1], len(regress)))
        np.add.at(weights, x.levels[self.name], matrix[:, :, None] * regress.T[:, None])
        weights = weights.reshape(-1, len(regress))
        if not self.margins:
            return effects.ravel() @ weights
        by_margin = effects.swapaxes(0, 1).reshape((len(self.rates), -1)) @ weights
        return self.on_all_margins(by_margin.T).T

    def with_unseen_drawn(self, values: Arrays, x: Covariates, rng: np.random.Generator) -> Arrays:
        """Each unseen level gets one draw from the population, for all its rows."""
        if (unseen := int(x.levels[self.name].max()) + 1 - self.n_levels) <= 0:
            return {}
        both = values[self.name], self.population_draws(values, unseen, rng)
        return {self.name: np.concatenate(both, axis=-len(self.dims[self.name]))}

    def write(self) -> dict[str, Any]:
        return {
            "factor": self.grouping.factor,
            "terms": write_terms(self.grouping.terms),
            "levels": self.grouping.levels,
            "places": [{"margins": at, "place": place} for at, place in self.places.items()],
            "basis": self.basis,
            "rank": self.rank,
            "joins_shared": self.joins_shared,
        }

    @classmethod
    def read(cls, parameter: Parameter, margins: tuple[str, ...], stored: dict[str, Any]) -> Self:
        terms = read_terms(stored["terms"])
        return cls(
            parameter,
            margins,
            grouping=Grouping(tuple(stored["factor"]), terms, tuple(stored["levels"])),
            places={tuple(x["margins"]): x["place"] for x in stored["places"]},
            basis=stored["basis"],
            rank=stored["rank"],
            joins_shared=stored["joins_shared"],
        )
