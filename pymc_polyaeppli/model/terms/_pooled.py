"""What group terms and smooths have in common: normal effects, with a spread that is learnt."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import ANGLES
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.terms._term import Term

SD = Parameter("sd")
CORRELATION = Parameter("corr", (), "between -1 and 1", -1.0, 1.0, (True, True))


@dataclass(frozen=True)
class Pooled(Term):
    """Each level has an effect for each of the term's own margins and each column of its matrix.

    A level's effects are `root` times standard normal variables, and levels are independent. That
    is all that `fit` needs to integrate them out.
    """

    is_pooled = True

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
    def n_levels(self) -> int:
        return 1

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
    def spreads(self) -> list[str]:
        return [self.named("sd")]

    @property
    def margin_dims(self) -> tuple[str, ...]:
        if not self.margins:
            return ()
        return ("margin" if self.own_margins == self.margins else self.named("margin"),)

    @property
    def placement(self) -> Floats:
        """Maps its own margins to all of the model's."""
        return np.eye(len(self.margins))[[self.margins.index(x) for x in self.own_margins]]

    def on_all_margins(self, by_own_margin: Any) -> Any:
        """Widen a last axis of its own margins to all of them."""
        return by_own_margin if self.own_margins == self.margins else by_own_margin @ self.placement

    def variables(self) -> Iterator[Variable]:
        dims: Mapping[str, tuple[str, ...]] = self.dims
        yield Variable(self.named("sd"), SD, dims[self.named("sd")], (0.0, np.inf))
        if (name := self.named("corr")) in dims:
            yield Variable(name, CORRELATION, dims[name], (-np.inf, np.inf), ANGLES)
