"""A safeguarded Newton-Raphson method that reaches maxima on the boundary of a box."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.progress import pulse
from pymc_polyaeppli.optimize._chart import Chart
from pymc_polyaeppli.optimize._curvature import Curvature, curvature_for
from pymc_polyaeppli.optimize._objective import Objective, Point
from pymc_polyaeppli.optimize._step import newton_step

TOLERANCE = 1e-10
"""Stop when a step promises less gain than this. The estimates are then within 1e-5 standard
errors of the maximum, and that last step, which is still taken, squares the distance."""

LEVEL_GAIN = 0.8  # Of what the slope promises. With the Hessian's curvature a step gains a half.
MOST_LENGTHENINGS = 10
ROUNDING_GAIN = 1e-6  # Up to this promised gain, a failed line search is put down to rounding.
MAX_ITERATIONS = 300
CAUTIOUS_ITERATIONS = 30  # Later steps may be ever longer, as an infinite estimate needs.
MOST_HALVINGS = 50  # Of a step. After so many it is below the rounding error of theta.
SUFFICIENT_GAIN = 1e-4  # Armijo's rule: a step must gain this share of what it promised.
MOST_PROMISES = 2.0  # A step gains about half its promise, and a run seldom four times that.

NOISY_STEPS = 8  # On a noisy objective, a run ends when so many steps gain less than the noise.
NOISY_GAIN = 0.5  # It has then converged if one of them promised less than this.


@dataclass(frozen=True)
class Optimum:
    theta: Floats
    value: float
    converged: bool
    is_decisive: bool = False
    gain: float = np.inf
    """What the last step promised, if the run converged."""


def attainable(objective: Objective, tolerance: float = TOLERANCE) -> float:
    """Return the tolerance, raised to what the objective's noise allows."""
    return max(tolerance, 1e-3 * objective.noise)


def _arrives_at(known: Optimum, point: Point, step: Floats, gain: float, hessian: Floats) -> bool:
    """Whether a short step ends within a hundredth of a standard error of a known maximum."""
    if not known.converged or gain >= 1e-2:
        return False
    gap = known.theta - point.theta - step
    return abs(float(gap @ hessian @ gap)) < 1e-4 and point.value + gain < known.value + 1e-2


def _best_if_lost_in_noise(path: list[Optimum], noise: float) -> Optimum | None:
    if noise == 0 or len(path) <= NOISY_STEPS:
        return None
    best = max(path, key=lambda x: x.value)
    if best.value >= max(x.value for x in path[:-NOISY_STEPS]) + noise:
        return None
    return replace(best, converged=any(x.converged for x in path[-NOISY_STEPS:]))


class Newton:
    """The optimiser of one objective. All that one step or run passes on to the next is here."""

    def __init__(
        self, objective: Any, curvature: Curvature | None = None, warm_start: Any = None
    ) -> None:
        self.objective = objective
        self.curvature = curvature or curvature_for(objective)
        """Gives each step its Hessian."""
        self.warm_start = warm_start
        """That of the point from which the last step was taken."""
        self._latest: Point | None = None
        """The point that was last asked for. A line search ends where the next step begins."""

    def at(self, theta: Floats) -> Any:
        """Return the objective's point, with any inner solver started warm."""
        if self._latest is None or not np.array_equal(self._latest.theta, theta):
            self._latest = self.objective.at(theta.copy(), self.warm_start)
        return self._latest

    def value(self, theta: Floats) -> float:
        return self.at(theta).value

    def maximize(
        self,
        start: Floats | Point,
        known: Iterable[Optimum] = (),
        tolerance: float = TOLERANCE,
        iterations: int | None = None,
        bar: float = -np.inf,
    ) -> Optimum:
        """Run from `start`. Stop early on arriving at one of the `known` maxima, or once there is
        no hope of reaching the value `bar`."""
        objective = self.objective
        point = start if isinstance(start, Point) else self.at(objective.clip(start))
        if not np.isfinite(point.value):
            return Optimum(point.theta, -np.inf, False)
        noise = objective.noise
        tolerance = attainable(objective, tolerance)
        rounding = max(ROUNDING_GAIN, tolerance, noise)

        path: list[Optimum] = []
        for iteration in range(iterations or MAX_ITERATIONS):
            pulse()
            # 1. Find the step, and what it promises.
            derivatives = self.curvature.for_step(point)
            if not derivatives.are_finite:
                break
            self.warm_start = point.warm_start
            gradient, hessian = derivatives
            chart = objective.chart(point.theta)
            step = newton_step(gradient, chart.hessian(gradient, hessian), *chart.bounds())
            gain = float(gradient @ step)

            # 2. Stop if it is not worth taking.
            if iteration > 0 and point.value + MOST_PROMISES * gain < bar:
                break
            for optimum in known:
                if _arrives_at(optimum, point, step, gain, hessian):
                    return optimum

            # 3. Take it, or as much of it as gains.
            reach = 1.2 ** max(iteration - CAUTIOUS_ITERATIONS, 0)
            length = 1 / max(objective.step_length(step) / reach, 1.0)
            n_tries = MOST_HALVINGS if gain > tolerance else 1
            moved, length = self._line_search(point, chart, step, gain, length, n_tries)
            if moved is None:
                return Optimum(point.theta, point.value, gain < rounding)
            is_inexact = length < 1 or noise > 0
            has_stalled = gain < rounding and is_inexact and moved.value <= point.value
            point = moved

            # 4. Stop if that was the last.
            if gain < tolerance or has_stalled:
                is_decisive = objective.is_decisive(point.theta, hessian)
                return Optimum(point.theta, point.value, True, is_decisive, gain)
            path.append(Optimum(point.theta, point.value, gain < NOISY_GAIN))
            if best := _best_if_lost_in_noise(path, noise):
                return best
        return Optimum(point.theta, point.value, False)

    def _line_search(
        self, point: Point, chart: Chart, step: Floats, gain: float, length: float, n_tries: int
    ) -> tuple[Point | None, float]:
        """Halve a step's length until it gains enough. Return where it ends, and that length."""
        slack = 1e-13 * (1 + abs(point.value)) + self.objective.noise
        for _ in range(n_tries):
            moved = self.at(self.objective.clip(chart.after(length * step)))
            if point.value + SUFFICIENT_GAIN * length * gain - slack <= moved.value < np.inf:
                is_level = length == 1 and moved.value - point.value > LEVEL_GAIN * gain > slack
                if is_level and chart.may_be_flat:
                    moved = self._lengthened(chart, step, moved)
                return moved, length
            length /= 2
        return None, length

    def _lengthened(self, chart: Chart, step: Floats, best: Point) -> Point:
        """Go further along a step that met no curvature, for as long as that gains."""
        for _ in range(MOST_LENGTHENINGS):
            step = np.clip(4 * step, *chart.bounds())
            moved = self.at(self.objective.clip(chart.after(step)))
            if not (best.value < moved.value < np.inf and moved.is_sound):
                break
            best = moved
        return best
