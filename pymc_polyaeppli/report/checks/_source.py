"""The observed counts behind a fit or a posterior, and the parameters that it gives them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.laws.law import Law, Limits
from pymc_polyaeppli._core.mixing.mixture import Units
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._core.simulate import Replicate, Replicator
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.report._point import PointFit


@dataclass
class Source(ABC):
    """Each row of `counts` was seen at least once, with at least one margin recorded."""

    law: Law
    """The law of what is recorded."""
    counts: Ints
    frequencies: Ints
    names: tuple[str, ...]
    samples: tuple[int, int]
    """The numbers of chains and of draws."""
    units: Units | None = None

    @abstractmethod
    def parameters(self) -> Iterator[Parameters]:
        """Yield the parameters of each draw: one set for all rows, or a batch with one for each."""

    @property
    def upper(self) -> Limits:
        return self.law.limits(len(self.names))

    @cached_property
    def replicator(self) -> Replicator:
        return Replicator(self.law, self.counts, self.frequencies, self.units)

    def _draw(self, parameters: Parameters, rng: np.random.Generator) -> Replicate:
        return self.replicator.draw(parameters, rng)

    def replicates(self, random_seed: Any, progressbar: bool = True) -> Iterator[tuple[Ints, Ints]]:
        """Yield the counts and frequencies of one replicated data set for each draw."""
        rng = np.random.default_rng(random_seed)
        with progress("Replicates", self.samples[0] * self.samples[1], progressbar) as advance:
            for parameters in self.parameters():
                yield self._draw(parameters, rng)[:2]
                advance(1)


class FitSource(Source):
    """Every draw has the estimates as its parameters. Weights play no part in the counting."""

    def __init__(self, fitted: PointFit, sample: Sample, replications: int) -> None:
        spec, x = fitted.spec, sample.covariates
        is_panel = spec.panel is not None
        law = (is_panel and spec.mixture(x)) or spec.population_law(x)
        super().__init__(
            spec.as_recorded(law),
            sample.counts,
            sample.frequencies,
            spec.margins,
            (1, replications),
            sample.units if is_panel else None,
        )
        self.conditional = fitted.conditional
        self.sample = sample

    @cached_property
    def _parameters(self) -> Parameters:
        found = self.conditional.parameters(self.sample.covariates)
        return found if self.sample.is_table else found.broadcast_to(self.frequencies.shape)

    def parameters(self) -> Iterator[Parameters]:
        return iter([self._parameters] * self.samples[1])

    def _draw(self, parameters: Parameters, rng: np.random.Generator) -> Replicate:
        with_effects = self.conditional.draw(self.sample.covariates, rng)
        return self.replicator.draw(with_effects or parameters, rng)

    def draw(self, rng: np.random.Generator) -> Replicate:
        return self._draw(self._parameters, rng)
