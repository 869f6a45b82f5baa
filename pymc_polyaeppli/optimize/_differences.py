"""A Hessian from differences of the gradient."""

from collections.abc import Callable

import numpy as np

from pymc_polyaeppli._core.arrays import Floats

STEP_IN_ERRORS = 1e-5  # A difference's step, in standard errors: small, yet far above rounding.


def natural_steps(theta: Floats, curvature: Floats, in_errors: float = STEP_IN_ERRORS) -> Floats:
    """Return a step for each entry of theta, given a rough curvature along each axis."""
    errors = 1 / np.sqrt(np.abs(curvature) + 1e-300)
    narrowest = 1e-6 * np.abs(theta)
    widest = np.maximum(np.abs(theta), 0.1)
    return in_errors * np.clip(errors, narrowest, widest)


def inward(steps: Floats, theta: Floats, upper: Floats) -> Floats:
    """Turn round the steps that would leave the box. Each then adds to theta with no rounding."""
    signed = np.where(theta + 2 * steps > upper, -steps, steps)
    return (theta + signed) - theta


def differenced_hessian(
    gradient_at: Callable[[Floats], Floats],
    theta: Floats,
    gradient: Floats,
    steps: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    """Return the Hessian in the free entries, from one-sided differences inside the box."""
    steps = inward(steps, theta, upper)
    hessian = np.zeros((len(theta), len(theta)))
    for j in np.flatnonzero(lower < upper):
        moved = theta.copy()
        moved[j] += steps[j]
        hessian[j] = (gradient_at(moved) - gradient) / steps[j]
    return (hessian + hessian.T) / 2


def extrapolated(at_step: Floats, at_twice_the_step: Floats) -> Floats:
    """Remove the leading error of one-sided differences, by Richardson's rule."""
    return 2 * at_step - at_twice_the_step
