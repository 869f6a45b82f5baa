"""Steps in rho that keep the means, for large counts.

Large counts fix a margin's mean, its rate over 1 - rho, far more tightly than they fix rho. So the
likelihood has a narrow and curved ridge, along which straight steps would have to be tiny. The
ridge is straight in the log of the mean and in the mean size of a cluster, 1 / (1 - rho). A
margin's variance is linear in that size, so its trade with alpha is straight there too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.objectives.rows._inputs import Inputs
from pymc_polyaeppli.optimize._chart import Chart

LARGE_MEAN = 20.0


class Ridge(NamedTuple):
    position: int
    """That of a rho in theta."""
    direction: Floats
    """The step that adds 1 to the log rates of that rho's margins."""


def ridges_of(inputs: Inputs, mean_counts: Floats) -> list[Ridge]:
    """There is one for each constant rho of a regression, if some of its counts are large.

    Shared clusters give the likelihood several maxima, and long steps can land at a lower one.
    """
    layout = inputs.layout
    if layout.spec.shares_clusters or not mean_counts.max() > LARGE_MEAN:
        return []
    of_margins = np.broadcast_to(inputs.position_of_column[inputs.places["rho"]], len(mean_counts))
    ridges = []
    for position in np.unique(of_margins[(of_margins >= 0) & (mean_counts > LARGE_MEAN)]):
        has_it = np.append(of_margins == position, False)
        rates = [x for x in inputs.regressed if x.is_rate and has_it[x.column]]
        if rates and all(x.intercept is not None for x in rates):
            working = np.zeros(len(layout.labels))
            working[[x.part[x.intercept] for x in rates]] = 1.0
            ridges.append(Ridge(int(position), inputs.to_theta(working)))
    return ridges


@dataclass(frozen=True)
class AlongRidges(Chart):
    """A step s in rho takes a cluster's mean size from t to t + s t²."""

    ridges: list[Ridge]

    may_be_flat = True

    def bounds(self) -> tuple[Floats, Floats]:
        down, up = super().bounds()
        for at, _ in self.ridges:
            for steps, ends in ((down, self.lower), (up, self.upper)):
                steps[at] *= (1 - self.theta[at]) / (1 - ends[at])
        return down, up

    def hessian(self, gradient: Floats, hessian: Floats) -> Floats:
        hessian = hessian.copy()
        for at, direction in self.ridges:
            size = 1 / (1 - self.theta[at])
            hessian[at, at] += size**2 * (gradient @ direction) - 2 * size * gradient[at]
        return hessian

    def after(self, step: Floats) -> Floats:
        theta = self.theta + step
        down = self.bounds()[0]
        for at, direction in self.ridges:
            growth = step[at] / (1 - self.theta[at])
            theta += (growth - np.log1p(growth)) * direction
            is_at_end = step[at] <= down[at]
            theta[at] = self.lower[at] if is_at_end else self.theta[at] + step[at] / (1 + growth)
        return theta
