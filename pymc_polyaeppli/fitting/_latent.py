"""How a fit's vector theta sets a mixing law.

The law's constraints, such as that weights add up to 1, are met by rescaling. A penalty on the
rescaling, which is zero at any maximum, keeps theta itself from drifting.
"""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli.model._layout import ABSENT, Layout

COMPLEX_STEP = 1e-30
STEP = 1e-5


class Latent:
    """The natural parameters are the law's A, with a column for each rate, and then its B."""

    def __init__(self, layout: Layout, law: Mixture, held: Flags) -> None:
        self.layout, self.law = layout, law
        self.places = {x.name: layout.positions_of(x) for x in law.adds}
        self.held = {name: np.append(held, True)[at] for name, at in self.places.items()}
        everywhere = np.concatenate([at.ravel() for at in self.places.values()])
        self.positions = np.sort(everywhere[everywhere != ABSENT])
        self.links = {x.parameter.name: x.link for x in layout.variables.values()}

    def working(self, thetas: Any) -> dict[str, Any]:
        """Return the working values by name, for rows of theta. What is absent is zero."""
        padded = np.concatenate([thetas, np.zeros((len(thetas), 1))], axis=1)
        return {name: padded[:, at] for name, at in self.places.items()}

    def put(self, theta: Floats, working: Arrays) -> Floats:
        padded = np.append(theta, 0.0)
        for name, at in self.places.items():
            padded[at] = working[name][0]
        return padded[:-1]

    def standard(self, theta: Floats) -> Floats:
        return self.put(theta, self.law.standard_form(self.working(theta[None]), self.held))

    def inputs(self, theta: Floats) -> tuple[Arrays, float]:
        """Return the law's own inputs, and the penalty."""
        working = self.working(theta[None])
        gaps = self.law.coefficients(working, self.held)[2]
        if gaps.size:
            working = self.law.standard_form(working, self.held)
        values = {
            x.name: x.link.apply(self.links[x.name].invert(working[x.name])) for x in self.law.adds
        }
        return values, 0.5 * float((gaps**2).sum())

    def _natural(self, thetas: Any) -> Any:
        """Return the natural parameters, and minus the penalty after them."""
        a, b, gaps = self.law.coefficients(self.working(thetas), self.held)
        a = np.broadcast_to(a, (*a.shape[:2], self.layout.spec.k + 1)).reshape(len(a), -1)
        return np.concatenate([a, b, -0.5 * (gaps**2).sum(axis=1, keepdims=True)], axis=1)

    def derivatives(self, theta: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """Take a gradient in the natural parameters to the law's part of theta.

        Return the Jacobian, the gradient less the penalty's, and the Hessian that the map adds.
        """
        axes = np.eye(len(theta))[self.positions]
        n, weights = len(axes), np.append(gradient, 1.0)
        centres = theta + STEP * np.concatenate([0 * axes[:1], axes, -axes])
        points = (centres[:, None] + 1j * COMPLEX_STEP * axes).reshape(-1, len(theta))
        slopes = self._natural(points).imag.reshape(2 * n + 1, n, -1) / COMPLEX_STEP
        gradients = slopes @ weights
        hessian = (gradients[1 : n + 1] - gradients[n + 1 :]) / (2 * STEP)
        return slopes[0, :, :-1].T, gradients[0], (hessian + hessian.T) / 2

    def standardising_jacobian(self, theta: Floats) -> Floats:
        """Return the Jacobian of `standard` in the law's part of a theta that is standard."""
        if not self.n_constraints:
            return np.eye(len(self.positions))
        points = theta + 1j * COMPLEX_STEP * np.eye(len(theta))[self.positions]
        moved = self.law.standard_form(self.working(points), self.held)
        result = np.zeros((len(points), len(theta) + 1))
        for name, at in self.places.items():
            result[:, at] = moved[name].imag / COMPLEX_STEP
        return result[:, self.positions].T

    @property
    def n_constraints(self) -> int:
        """How many fewer free parameters there are than free entries of theta."""
        theta = np.full((1, len(self.layout.labels)), -0.3)
        theta[:, self.layout.held] = self.layout.lower[self.layout.held]
        return int((self.law.coefficients(self.working(theta), self.held)[2] != 0).sum())
