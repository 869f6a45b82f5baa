"""The default priors as a density in the variables that a fit reports, for MAP.

The code that adds them to a model runs here too, and is given values in place of random variables.
Random effects count as zero, since a fit integrates them out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.bayes._latent import MIXING_DENSITIES
from pymc_polyaeppli.bayes._model import add_variables
from pymc_polyaeppli.bayes._priors import Priors, times
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model.terms._term import SCALED


class _Density(Priors):
    def __init__(self, layout: Layout, values: dict[str, TensorVariable]) -> None:
        super().__init__(None, {}, layout)
        self.values, self.terms = values, list[TensorVariable]()

    def _count(self, name: str, logp: TensorVariable) -> TensorVariable:
        self.terms.append(pt.where(self.held(name)[0], 0.0, logp).sum())
        return self.values[name]

    def add(
        self, name: str, default: Callable[[], TensorVariable], dims: tuple[str, ...] = ()
    ) -> TensorVariable:
        name = name.removesuffix(SCALED)  # A fit's own variable is in those units.
        if self.held(name)[0].all():
            return self.values[name]
        return self._count(name, pm.logp(default(), self.values[name]))

    def coefficients(self, name: str, mean: Any, sd: Floats, to_beta: Floats) -> TensorVariable:
        scaled = times(self.values[name], np.linalg.inv(to_beta))
        return self._count(name, pm.logp(pm.Normal.dist(mean, sd), scaled))

    def standard_normal(self, name: str, dims: tuple[str, ...]) -> TensorVariable:
        return pt.zeros([len(self.layout.coords[dim]) for dim in dims])

    def correlation_root(self, name: str, size: int, rank: int | None) -> TensorVariable:
        return pt.eye(size)


def default_density(design: Design, layout: Layout, values: dict[str, Any]) -> TensorVariable:
    """Return the log density, apart from that of any correlations."""
    density = _Density(layout, values)
    with pm.Model(coords=layout.coords, model=None):
        add_variables(design, density)
    if of_mixing := MIXING_DENSITIES.get(design.spec.mixing.option):
        density.terms.append(of_mixing(design, values))
    return pt.add(0.0, *density.terms)
