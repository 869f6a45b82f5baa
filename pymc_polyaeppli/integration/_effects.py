"""The random effects' normal posterior, as a fit keeps it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.integration._blocks import Blocks, Root
from pymc_polyaeppli.integration._design import EffectsDesign
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.integration._laplace import Laplace
from pymc_polyaeppli.integration._parts import Part, as_variables, check_size
from pymc_polyaeppli.integration._rows import EffectRows
from pymc_polyaeppli.integration._rules import most_accurate_rule
from pymc_polyaeppli.model._design import Design


@dataclass(frozen=True)
class Effects:
    """The effects' mean and covariance, given the values of all other parameters."""

    parts: list[Part]
    mean: Floats
    root: Root
    """That of the covariance."""
    jacobian: Floats
    """How the mean moves with each working value."""
    of_smoothness: Floats
    """Columns of further independent errors, since the smooths' variances are only estimated."""
    rule: str
    """The name of the approximation."""

    @classmethod
    def of(cls, integral: Integral) -> Self:
        """Return an integral's. What only standard errors need is left at zero."""
        jacobian = np.zeros((len(integral.u), len(integral.integrand.theta)))
        parts = list(integral.design.parts)
        none = np.empty((len(integral.u), 0))
        return cls(parts, integral.effects, integral.root, jacobian, none, integral.name)

    @cached_property
    def for_errors(self) -> Self:
        """The same with `of_smoothness` in the root. Predictions do not average over that."""
        if not self.of_smoothness.size:
            return self
        root = self.root.with_columns(self.of_smoothness)
        return replace(self, root=root, of_smoothness=self.of_smoothness[:, :0])

    @cached_property
    def cov(self) -> Blocks:
        return self.root.covariance()

    @property
    def variances(self) -> Floats:
        return np.append(np.diagonal(self.cov.own, axis1=1, axis2=2), self.cov.rest.diagonal())

    @cached_property
    def level_root(self) -> Floats:
        """A root of the covariance of any one level of the first term, and all of the rest.

        It has a row for each effect, but all levels of the first term share their columns.
        """
        link = self.root.link
        rest = self.root.rest
        own = square_root(self.cov.own - link @ link.mT)
        first = np.concatenate([own, link], axis=-1).reshape(len(self.mean) - len(rest), -1)
        return np.vstack([first, np.pad(rest, [(0, 0), (own.shape[-1], 0)])])

    @property
    def has_levels(self) -> bool:
        return any(part.term.has_levels for part in self.parts)

    def draws(self, n: int, rng: np.random.Generator) -> Floats:
        """Return a row for each draw of all effects."""
        return self.mean + self.root.draws(n, rng)

    def as_variables(self) -> Arrays:
        """Return their means as the model's variables."""
        return as_variables(self.parts, self.mean)

    def part_named(self, name: str) -> Part:
        return next(part for part in self.parts if part.term.name == name)

    def shifted(self, name: str, by_margin: Any) -> Self:
        """Return them with an amount added to the intercepts of all levels of one term."""
        part = self.part_named(name)
        mean = self.mean.copy()
        mean[part.span] += part.on_intercepts(by_margin)
        return replace(self, mean=mean)


def integrate_out(
    rows: Design, parts: list[Part], without: Parameters, working: Floats, rule: str = ""
) -> tuple[Integral | None, Ints]:
    """Integrate some terms' effects out of any rows. Also return the rows with any weight.

    `without` has the rows' parameters with those effects at zero. Unless it is named, the rule is
    the most accurate one, so that a level's result does not depend on the other levels.
    """
    assert rows.covariates is not None
    check_size(parts, "Give fewer units at a time.")
    counts = rows.rows.counts
    copies = rows.rows.frequencies
    weights = rows.row_weights
    if not weights.any():  # Rows with no recorded count say as little, and leave a design.
        counts = np.full_like(counts, MISSING)
        copies = copies + 1
        weights = weights + 1

    used = np.flatnonzero(weights)
    x = rows.covariates.take(used)
    design = EffectsDesign.of_seen(parts, x, rows.spec.k + 1)
    counted = EffectRows.of(rows.spec, x, counts[used], weights[used], copies[used], design)
    inputs = without.broadcast_to(weights.shape).take(used).inputs(used.shape)
    approximation = Laplace if rule == Laplace.name else most_accurate_rule(counted)
    return approximation.of(counted, inputs, working), used
