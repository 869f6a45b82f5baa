"""The parts from which pooled terms build their priors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.model._design import Design

LKJ_SHAPE = 2.0  # A little more weight on weak correlations than the uniform prior's 1.


@dataclass(frozen=True)
class PooledPriors:
    """`PriorParts` for the model in context."""

    priors: Priors
    design: Design
    sizes: Floats

    def average(self, by_row: Floats) -> Floats:
        return self.design.average(by_row)

    def standard_normal(self, name: str, dims: tuple[str, ...]) -> TensorVariable:
        return pm.Normal(name, dims=dims)

    def spread(self, name: str, scale: Any, dims: tuple[str, ...]) -> TensorVariable:
        return self.priors.add(name, lambda: pm.HalfNormal.dist(scale), dims)

    def correlation_root(self, name: str, size: int) -> TensorVariable:
        if self.priors.held(corr := name.removeprefix("partial_"))[0].any():
            raise ValueError(f"build_model cannot fix {corr}. pa.fit can.")
        return _correlation_root(name, size)

    def derived(self, name: str, value: Any, dims: tuple[str, ...]) -> TensorVariable:
        return pm.Deterministic(name, value, dims=dims)


def _correlation_root(name: str, n: int) -> TensorVariable:
    """Return the Cholesky factor of an LKJ correlation matrix.

    It is built from the partial correlations of a C-vine, which are independent beta variables
    (Lewandowski, Kurowicka and Joe, 2009). That leaves the scales a named prior of their own.
    """
    rows, columns = np.tril_indices(n, -1)
    shape = LKJ_SHAPE + (n - 2 - columns) / 2
    partial = pt.eye(n)[rows, columns].set(2 * pm.Beta(name, shape, shape) - 1)
    log_left = pt.log1p(-((partial * np.tri(n, k=-1)) ** 2)) @ np.tri(n, k=-1).T
    return partial * pt.exp(log_left / 2)
