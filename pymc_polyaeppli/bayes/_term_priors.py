"""The parts from which random terms build their priors."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.model._design import Design


@dataclass(frozen=True)
class TermPriors:
    """`PriorParts` for the model in context."""

    priors: Priors
    design: Design
    sizes: Floats

    def average(self, by_row: Floats) -> Floats:
        return self.design.average(by_row)

    def standard_normal(self, name: str, dims: tuple[str, ...]) -> TensorVariable:
        return self.priors.standard_normal(name, dims)

    def sd(self, name: str, scale: Any, dims: tuple[str, ...]) -> TensorVariable:
        return self.priors.add(name, lambda: pm.HalfNormal.dist(scale), dims)

    def fraction(self, name: str, shape: float) -> TensorVariable:
        return self.priors.add(name, lambda: pm.Beta.dist(shape, 1))

    def correlation_root(self, name: str, size: int, rank: int | None) -> TensorVariable:
        return self.priors.correlation_root(name, size, rank)

    def joined(self, vectors: list[Any]) -> TensorVariable:
        return pm.math.concatenate(vectors)

    def derived(self, name: str, value: Any, dims: tuple[str, ...]) -> TensorVariable:
        return pm.Deterministic(name, value, dims=dims)
