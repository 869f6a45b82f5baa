"""How a fit's vector theta sets a mixing law.

The law's constraints, such as that weights add up to 1, are met by rescaling. A penalty on the
rescaling, which is zero at any maximum, keeps theta itself from drifting.
"""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.matrices import WIDE, dense
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS

COMPLEX_STEP = 1e-30
STEP = 1e-5


class Latent:
    """The natural parameters are those of `Mixture`: its coefficients, and then its weighting."""

    def __init__(self, layout: Layout, mixing: Mixing, held: Flags) -> None:
        self.layout, self.mixing = layout, mixing
        self._held, self.held = held, layout.mixing_part(held, True)
        own = [x for x in layout.variables.values() if x.parameter in self.mixing.adds]
        self.positions = np.array([at for x in own for at in x.present], dtype=int)
        self.links = {x.parameter.name: x.link for x in own}

    def standard(self, theta: Any) -> Any:
        return self.layout.standard_form(theta, self._held, self.mixing)

    def _gaps(self, theta: Floats) -> Floats:
        return self.mixing.natural(self.layout.mixing_part(theta[None]), self.held)[2]

    def inputs(self, theta: Floats) -> tuple[Arrays, float]:
        """Return the law's own inputs, and the penalty."""
        gaps = self._gaps(theta)
        working = self.layout.mixing_part((self.standard(theta) if gaps.size else theta)[None])
        values = {
            x.name: x.link.apply(self.links[x.name].invert(working[x.name]))
            for x in self.mixing.adds
            if x != ODDS
        }
        return values, 0.5 * float((gaps**2).sum())

    def _natural(self, thetas: Any) -> Any:
        """Return the natural parameters, and minus the penalty after them."""
        coefficients, weighting, gaps = self.mixing.natural(
            self.layout.mixing_part(thetas), self.held
        )
        by_rate = np.broadcast_to(coefficients, (*coefficients.shape[:2], self.layout.spec.k + 1))
        penalty = 0.5 * (gaps**2).sum(axis=1, keepdims=True)
        return np.concatenate([by_rate.reshape(len(thetas), -1), weighting, -penalty], axis=1)

    def derivatives(self, theta: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """Take a gradient in the natural parameters to the law's part of theta.

        Return the Jacobian, the gradient less the penalty's, and the Hessian that the map adds.
        """
        if known := self.mixing.natural_slopes(self.layout.mixing_part(theta), gradient):
            places = np.concatenate([x.ravel() for x in self.layout.mixing_places.values()])
            order = np.argsort(places)[-len(self.positions) :]  # That leaves the absent ones out.
            jacobian = known[0][:, order]
            jacobian = dense(jacobian) if len(order) < WIDE else jacobian
            return jacobian, gradient @ jacobian, known[1][np.ix_(order, order)]
        axes = np.eye(len(theta))[self.positions]
        n, weights = len(axes), np.append(gradient, 1.0)
        centres = theta + STEP * np.concatenate([0 * axes[:1], axes, -axes])
        points = (centres[:, None] + 1j * COMPLEX_STEP * axes).reshape(-1, len(theta))
        slopes = self._natural(points).imag.reshape(2 * n + 1, n, -1) / COMPLEX_STEP
        gradients = slopes @ weights
        hessian = (gradients[1 : n + 1] - gradients[n + 1 :]) / (2 * STEP)
        return slopes[0, :, :-1].T, gradients[0], (hessian + hessian.T) / 2

    def contract(self, theta: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        """Take derivatives in theta and the natural parameters after it to theta alone."""
        at, n = self.positions, len(theta)
        if not len(at):
            return gradient, hessian
        jacobian, gradient[at], curvature = self.derivatives(theta, gradient[n:])
        hessian[:, at] = hessian[:, n:] @ jacobian
        hessian[at] = jacobian.T @ hessian[n:]
        hessian[np.ix_(at, at)] += curvature
        return gradient[:n], hessian[:n, :n]

    def input_slopes(self, theta: Floats) -> tuple[Arrays, Floats]:
        """Return the derivatives of the law's flattened inputs, and of the penalty, in its part of
        theta."""
        steps = STEP * np.eye(len(theta))[self.positions]
        pairs = [(self.inputs(theta + step), self.inputs(theta - step)) for step in steps]
        slopes = {
            name: np.transpose([(up[name] - down[name]).ravel() for (up, _), (down, _) in pairs])
            for name in (pairs[0][0][0] if pairs else ())
        }
        of_penalty = np.array([up - down for (_, up), (_, down) in pairs])
        return {name: x / (2 * STEP) for name, x in slopes.items()}, of_penalty / (2 * STEP)

    def penalty_curvature(self, theta: Floats) -> Floats:
        """Return the penalty's Hessian where the constraints are met."""
        points = theta + 1j * COMPLEX_STEP * np.eye(len(theta))
        gaps = self.mixing.natural(self.layout.mixing_part(points), self.held)[2]
        slopes = np.broadcast_to(gaps, (len(theta), gaps.shape[1])).imag / COMPLEX_STEP
        return slopes @ slopes.T

    def step_length(self, step: Floats) -> float:
        return np.abs(step[self.positions]).max(initial=0) / self.mixing.longest_step

    def standardising_jacobian(self, theta: Floats) -> Floats:
        """Return the Jacobian of `standard` in the law's part of theta."""
        if not self.n_constraints:
            return np.eye(len(self.positions))
        points = theta + 1j * COMPLEX_STEP * np.eye(len(theta))[self.positions]
        return self.standard(points).imag[:, self.positions].T / COMPLEX_STEP

    @property
    def n_constraints(self) -> int:
        """How many fewer free parameters there are than free entries of theta."""
        anywhere = np.where(self.layout.held, self.layout.lower, -0.3)
        return int(np.count_nonzero(self._gaps(anywhere)))
