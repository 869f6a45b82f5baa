"""How a fit's vector theta sets a mixing law.

The law's constraints, such as that weights add up to 1, are met by rescaling. A penalty on the
rescaling, which is zero at any maximum, keeps theta itself from drifting.
"""

from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.differentiation import COMPLEX_STEP, complex_steps
from pymc_polyaeppli._core.matrices import WIDE, dense
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS

MIXING_STEP = 1e-5  # Of central differences: about the cube root of the rounding error.


class Latent:
    """The natural parameters are those of `Mixture`: its coefficients, and then its weighting."""

    def __init__(self, layout: Layout, mixing: Mixing, held: Flags) -> None:
        self.layout = layout
        self.mixing = mixing
        self._held = held
        self._held_by_name = layout.mixing_part(held, True)
        own = [x for x in layout.variables.values() if x.parameter in mixing.adds]
        self.positions = np.array([at for x in own for at in x.present], dtype=int)
        """The law's part of theta."""
        self.links = {x.parameter.name: x.link for x in own}

    def standard(self, theta: Any) -> Any:
        """Return the same law, with its constraints met."""
        return self.layout.standard_form(theta, self._held, self.mixing)

    def _gaps(self, thetas: Any) -> Any:
        """Return how far each theta misses each constraint."""
        return self.mixing.natural(self.layout.mixing_part(thetas), self._held_by_name)[2]

    @property
    def n_constraints(self) -> int:
        """How many fewer free parameters there are than free entries of theta."""
        anywhere = np.where(self.layout.held, self.layout.lower, -0.3)  # It meets none by chance.
        return int(np.count_nonzero(self._gaps(anywhere[None])))

    def step_length(self, step: Floats) -> float:
        return np.abs(step[self.positions]).max(initial=0) / self.mixing.longest_step

    def inputs(self, theta: Floats) -> tuple[Arrays, float]:
        """Return the law's own inputs, and the penalty."""
        gaps = self._gaps(theta[None])
        standard = self.standard(theta) if gaps.size else theta
        working = self.layout.mixing_part(standard[None])
        values = {
            parameter.name: parameter.link.apply(
                self.links[parameter.name].invert(working[parameter.name])
            )
            for parameter in self.mixing.adds
            if parameter != ODDS
        }
        return values, 0.5 * float((gaps**2).sum())

    def input_jacobians(self, theta: Floats) -> tuple[Arrays, Floats]:
        """Return the derivatives of the flattened `inputs`, and of the penalty, in its part."""
        columns: dict[str, list[Floats]] = {}
        of_penalty = []
        for step in MIXING_STEP * np.eye(len(theta))[self.positions]:
            high, high_penalty = self.inputs(theta + step)
            low, low_penalty = self.inputs(theta - step)
            for name in high:
                columns.setdefault(name, []).append((high[name] - low[name]).ravel())
            of_penalty.append(high_penalty - low_penalty)
        jacobians = {name: np.transpose(x) / (2 * MIXING_STEP) for name, x in columns.items()}
        return jacobians, np.array(of_penalty) / (2 * MIXING_STEP)

    def penalty_curvature(self, theta: Floats) -> Floats:
        """Return the penalty's Hessian where the constraints are met."""
        gaps = self._gaps(complex_steps(theta))
        jacobian = np.broadcast_to(gaps, (len(theta), gaps.shape[1])).imag / COMPLEX_STEP
        return jacobian @ jacobian.T

    def standardising_jacobian(self, theta: Floats) -> Floats:
        """Return the Jacobian of `standard` in the law's part of theta."""
        if not self.n_constraints:
            return np.eye(len(self.positions))
        moved = self.standard(complex_steps(theta, self.positions))
        return moved.imag[:, self.positions].T / COMPLEX_STEP

    def _natural(self, thetas: Any) -> Any:
        """Return the natural parameters, and minus the penalty after them."""
        working = self.layout.mixing_part(thetas)
        coefficients, weighting, gaps = self.mixing.natural(working, self._held_by_name)
        by_rate = np.broadcast_to(coefficients, (*coefficients.shape[:2], self.layout.spec.k + 1))
        penalty = 0.5 * (gaps**2).sum(axis=1, keepdims=True)
        return np.concatenate([by_rate.reshape(len(thetas), -1), weighting, -penalty], axis=1)

    def derivatives(self, theta: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """Take a gradient in the natural parameters to the law's part of theta.

        Return the Jacobian, the gradient less the penalty's, and the Hessian that the map adds.
        """
        n = len(self.positions)
        if known := self.mixing.natural_derivatives(self.layout.mixing_part(theta), gradient):
            jacobian, hessian = known
            places = np.concatenate([x.ravel() for x in self.layout.mixing_places.values()])
            order = np.argsort(places)[-n:]  # That leaves the absent ones out.
            jacobian = dense(jacobian[:, order]) if n < WIDE else jacobian[:, order]
            return jacobian, gradient @ jacobian, hessian[np.ix_(order, order)]

        # Complex steps give the Jacobian here, and a step to either side along each axis.
        axes = np.eye(len(theta))[self.positions]
        centres = theta + MIXING_STEP * np.concatenate([0 * axes[:1], axes, -axes])
        points = (centres[:, None] + 1j * COMPLEX_STEP * axes).reshape(-1, len(theta))
        jacobians = self._natural(points).imag.reshape(2 * n + 1, n, -1) / COMPLEX_STEP
        gradients = jacobians @ np.append(gradient, 1.0)
        hessian = (gradients[1 : n + 1] - gradients[n + 1 :]) / (2 * MIXING_STEP)
        return jacobians[0, :, :-1].T, gradients[0], (hessian + hessian.T) / 2

    def contract(self, theta: Floats, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        """Take derivatives in theta and the natural parameters to theta alone, in place."""
        at = self.positions
        n = len(theta)
        if not len(at):
            return gradient, hessian
        jacobian, gradient[at], curvature = self.derivatives(theta, gradient[n:])
        hessian[:, at] = hessian[:, n:] @ jacobian
        hessian[at] = jacobian.T @ hessian[n:]
        hessian[np.ix_(at, at)] += curvature
        return gradient[:n], hessian[:n, :n]
