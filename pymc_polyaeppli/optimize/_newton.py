"""A safeguarded Newton-Raphson method that reaches maxima on the boundary of a box."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.progress import pulse
from pymc_polyaeppli._core.threads import threads_to_factorise

TOLERANCE = 1e-10
"""Stop when a step promises less gain than this. The estimates are then within 1e-5 standard
errors of the maximum, and that last step, which is still taken, squares the distance."""

ROUNDING = 1e-6  # Up to this promised gain, a failed line search is put down to rounding error.
FLATTEST = 1e-11  # The least curvature that is believed, relative to that along an axis.
MAX_ITERATIONS = 300
CAUTIOUS_ITERATIONS = 30  # Later steps may be ever longer, as coefficients that run away need.
PATIENCE, FLAT = 8, 0.5
"""A noisy climb ends when so many steps gain less than the noise. It has converged if one of them
promised less than `FLAT`."""

HOPE = 2.0  # A step gains about half of what it promises, and a whole climb seldom four times that.
STEP = 1e-5  # A difference quotient's step, in standard errors: small, yet far above rounding.


class Objective(ABC):
    """A function to maximise. A parameter whose two bounds are equal is fixed."""

    lower: Floats
    upper: Floats
    noise: float = 0.0
    """How far the value may jump between nearby points, as it does where quadrature adapts."""

    def attainable(self, tolerance: float = TOLERANCE) -> float:
        """Return the tolerance, raised to what the noise allows."""
        return max(tolerance, 1e-3 * self.noise)

    def clip(self, theta: Floats) -> Floats:
        return np.clip(theta, self.lower, self.upper)

    def admissible(self, starts: Iterable[Floats]) -> Iterable[Floats]:
        """Return starts, moved to where the value can be finite."""
        return starts

    def step_length(self, step: Floats) -> float:
        """Return a step's length, in units of the longest one that is safe to try."""
        return 0.0

    def within(self, lower: Floats, upper: Floats) -> Self:
        """Return the same function with other bounds."""
        other = copy.copy(self)
        other.lower, other.upper = lower, upper
        return other

    @abstractmethod
    def value(self, theta: Floats) -> float:
        """Return the value; minus infinity where theta is impossible."""

    @abstractmethod
    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian. `step_scale` multiplies its differences' steps."""

    def is_decisive(self, theta: Floats, hessian: Floats) -> bool:
        """Whether a maximum is so well marked that other starts need not be tried."""
        return False

    def information(self, theta: Floats) -> Floats:
        """Return minus the Hessian, with the differences' leading error extrapolated away."""
        return self.derivatives(theta, 2.0)[1] - 2 * self.derivatives(theta)[1]

    def difference(
        self,
        gradient_at: Callable[[Floats], Floats],
        theta: Floats,
        gradient: Floats,
        steps: Floats,
    ) -> Floats:
        """Return the Hessian from one-sided differences, which stay inside the box."""
        moved = theta + np.diag(np.where(theta + 2 * steps > self.upper, -steps, steps))
        free = self.lower < self.upper
        hessian = np.zeros(moved.shape)
        changes = np.reshape([gradient_at(x) for x in moved[free]], (-1, len(theta))) - gradient
        hessian[free] = changes / (moved.diagonal() - theta)[free, None]
        return (hessian + hessian.T) / 2


def natural_steps(theta: Floats, curvature: Floats) -> Floats:
    """Return steps for `difference`, given a rough curvature along each axis."""
    widest = np.maximum(np.abs(theta), 0.1)
    return STEP * np.clip(1 / np.sqrt(np.abs(curvature) + 1e-300), 1e-6 * np.abs(theta), widest)


class Rowwise(Objective):
    """A sum of log-probabilities of cells, weighted by their frequencies."""

    frequencies: Floats
    _latest: tuple[bytes, Floats] | None = None  # A line search ends where the next step begins.

    @abstractmethod
    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each cell's log-probability and score."""

    def value(self, theta: Floats) -> float:
        logp, score = self.rows(theta)
        self._latest = theta.tobytes(), score
        return float(self.frequencies @ logp)

    def derivatives(self, theta: Floats, step_scale: float = 1.0) -> tuple[Floats, Floats]:
        latest = self._latest
        score = latest[1] if latest and latest[0] == theta.tobytes() else self.rows(theta)[1]
        gradient = self.frequencies @ score
        curvature = self.frequencies @ np.minimum(np.abs(score), 1e100) ** 2
        steps = step_scale * natural_steps(theta, curvature)
        return gradient, self.difference(
            lambda moved: self.frequencies @ self.rows(moved)[1], theta, gradient, steps
        )


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    value: float
    converged: bool
    decisive: bool = False
    gain: float = np.inf
    """What the last step promised, if the climb converged."""


def _root(information: Floats) -> Floats:
    """Return a triangular R with R.T @ R the information, mirrored where that is not positive."""
    root, failed = lapack.dpotrf(information)
    if not failed and root.diagonal().min() ** 2 > 1e3 * FLATTEST:
        return root
    curvatures, axes = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(np.abs(curvatures), FLATTEST))
    return np.linalg.qr(roots[:, None] * axes.T, mode="r")


def positive_inverse(information: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log determinant, mirrored where the matrix is not positive."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale < 1e-100] = 1.0
    root = _root(information / scale / scale[:, None])
    upper = np.triu(lapack.dpotri(root)[0])
    log_determinant = 2 * np.log(np.abs(root.diagonal()) * scale).sum()
    return (upper + np.triu(upper, 1).T) / scale / scale[:, None], float(log_determinant)


def newton_step(gradient: Floats, hessian: Floats, down: Floats, up: Floats) -> Floats:
    """Maximise the quadratic model over steps between `down` and `up`.

    Where the model curves upward it is mirrored, so that the step always climbs.
    """
    step = np.zeros(len(gradient))
    (free,) = (((down < 0) | (gradient > 0)) & ((up > 0) | (gradient < 0)) & (down < up)).nonzero()
    if not len(free):
        return step
    # With the unbounded parameters first, the bounds concern only the root's last rows.
    bounded = np.isfinite(down[free]) | np.isfinite(up[free])
    free = free[np.argsort(bounded, kind="stable")]
    gradient, hessian, down, up = gradient[free], hessian[free][:, free], down[free], up[free]
    scale = np.maximum(np.sqrt(np.abs(hessian.diagonal())), 1e-3 * np.abs(gradient))
    scale[scale < 1e-100] = 1.0
    root = _root(-hessian / scale / scale[:, None])
    target = lapack.dtrtrs(root, gradient / scale, trans=1)[0]
    moved = lapack.dtrtrs(root, target)[0] / scale
    if (moved < down).any() or (moved > up).any():
        last = slice(len(free) - bounded.sum(), None)
        limits = (down * scale)[last], (up * scale)[last]
        box = lsq_linear(root[last, last], target[last], limits, "bvls", 1e-13)
        target[last] = root[last, last] @ box.x
        moved = lapack.dtrtrs(root, target)[0] / scale
        at_bound = [box.active_mask < 0, box.active_mask > 0]
        moved[last] = np.select(at_bound, [down[last], up[last]], box.x / scale[last])
    step[free] = moved
    return step


def maximize(
    objective: Objective,
    start: Floats,
    known: Iterable[Optimum] = (),
    tolerance: float = TOLERANCE,
    iterations: int | None = None,
    bar: float = -np.inf,
) -> Optimum:
    """Climb from `start`. Stop early on arriving at one of the `known` maxima, or once there is no
    hope of reaching the value `bar`."""
    lower, upper, noise = objective.lower, objective.upper, objective.noise
    theta = np.clip(start, lower, upper)
    value = objective.value(theta)
    tolerance = objective.attainable(tolerance)
    rounding, path = max(ROUNDING, tolerance, noise), list[Optimum]()
    for iteration in range((iterations or MAX_ITERATIONS) if np.isfinite(value) else 0):
        pulse()
        gradient, hessian = objective.derivatives(theta)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        with threads_to_factorise(len(theta)):
            step = newton_step(gradient, hessian, lower - theta, upper - theta)
        gain = float(gradient @ step)
        if iteration and value + HOPE * gain < bar:
            break
        for optimum in known if gain < 1e-2 else ():
            gap = optimum.theta - theta - step
            if (
                optimum.converged
                and abs(gap @ hessian @ gap) < 1e-4
                and value + gain < optimum.value + 1e-2
            ):
                return optimum
        reach = 1.2 ** max(iteration - CAUTIOUS_ITERATIONS, 0)
        length = 1 / max(objective.step_length(step) / reach, 1.0)
        slack = 1e-13 * (1 + abs(value)) + noise
        for _ in range(50 if gain > tolerance else 1):
            moved = np.clip(theta + length * step, lower, upper)
            reached = objective.value(moved)
            if value + 1e-4 * length * gain - slack <= reached < np.inf:
                break
            length /= 2
        else:
            return Optimum(theta, value, gain < rounding)
        stalled = reached <= value and gain < rounding and (length < 1 or noise > 0)
        theta, value = moved, reached
        if gain < tolerance or stalled:
            return Optimum(theta, value, True, objective.is_decisive(theta, hessian), gain)
        path.append(Optimum(theta, value, gain < FLAT))
        if noise > 0 and len(path) > PATIENCE:
            earlier = max(x.value for x in path[:-PATIENCE])
            if (best := max(path, key=lambda x: x.value)).value < earlier + noise:
                return replace(best, converged=any(x.converged for x in path[-PATIENCE:]))
    return Optimum(theta, value if value > -np.inf else -np.inf, False)
