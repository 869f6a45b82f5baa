"""The normal approximation to some terms' effects, given some rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.effects._blocks import Blocks, Root
from pymc_polyaeppli.effects._design import EffectsDesign, Part, as_variables, check_size
from pymc_polyaeppli.effects._laplace import EffectRows, Mode
from pymc_polyaeppli.effects._propagation import most_accurate_rule
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design


@dataclass(frozen=True)
class Effects:
    """The effects' normal posterior, at the estimates of all other parameters."""

    parts: list[Part]
    mean: Floats
    root: Root
    slopes: Floats
    """How the mean moves with each working value."""
    rule: str
    """The name of the approximation."""

    @cached_property
    def cov(self) -> Blocks:
        return self.root.covariance()

    @cached_property
    def level_root(self) -> Floats:
        """A root of the covariance of any one level of the first term, and all of the rest.

        It has a row for each effect, but all levels of the first term share their columns.
        """
        link, rest = self.root.link, self.root.rest
        own = square_root(self.cov.own - link @ link.mT)
        first = np.concatenate([own, link], axis=-1).reshape(len(self.mean) - len(rest), -1)
        return np.vstack([first, np.pad(rest, [(0, 0), (own.shape[-1], 0)])])

    @property
    def has_levels(self) -> bool:
        return any(part.term.has_levels for part in self.parts)

    def shifted(self, name: str, by_margin: Any) -> Self:
        """Return them with an amount added to the intercepts of all levels of one term."""
        part, mean = next(x for x in self.parts if x.term.name == name), self.mean.copy()
        mean[part.span] += part.on_intercepts(by_margin)
        return replace(self, mean=mean)

    def variables(self, x: Covariates, working: Floats) -> Arrays:
        """Return the effects' means, and those of any unseen levels of some rows."""
        values = as_variables(self.parts, self.mean)
        for part in (part for part in self.parts if part.term.has_levels):
            known, codes = values[part.term.name], x.levels[part.term.name]
            levels, weights, _ = part.reach(x, working)
            means = np.zeros((int(codes.max()) + 1, *known.shape[1:]))
            means[codes] = np.einsum("mn,mn...->n...", weights, known[levels])
            values[part.term.name] = means
        return values


def effects_given(
    rows: Design, parts: list[Part], without: Parameters, working: Floats, rule: str = ""
) -> tuple[Mode, Ints]:
    """Return some terms' effects given some rows, and which of the rows count at all.

    `without` has the rows' parameters with those effects at zero. Unless it is named, the rule is
    the most accurate one, so that a level's result does not depend on the other levels.
    """
    assert rows.covariates is not None
    check_size(parts, "Give fewer units at a time.")
    counts, copies, weights = rows.rows.counts, rows.rows.frequencies, rows.row_weights
    if not weights.any():  # Rows with no recorded count say as little, and leave a design.
        counts, copies, weights = np.full_like(counts, MISSING), copies + 1, weights + 1
    seen = np.flatnonzero(weights)
    x = rows.covariates.take(seen)
    design = EffectsDesign.of_seen(parts, x, rows.spec.k + 1)
    some = EffectRows.of(rows.spec, x, counts[seen], weights[seen], copies[seen], design)
    inputs = without.broadcast_to(weights.shape).take(seen).inputs(seen.shape)
    integrate = Mode if rule == Mode.name else most_accurate_rule(some)
    return integrate(some, inputs, working, None), seen
