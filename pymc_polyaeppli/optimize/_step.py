"""One Newton step: the maximum of a quadratic model within a box."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.threads import threads_to_factorise

LEAST_CURVATURE = 1e-11  # The least that is believed, relative to that along an axis.


def _root(information: Floats) -> Floats:
    """Return a triangular R with R.T @ R the information, whose eigenvalues are made positive."""
    root, failed = lapack.dpotrf(information)
    if not failed and root.diagonal().min() ** 2 > 1e3 * LEAST_CURVATURE:
        return root
    curvatures, axes = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE))
    return np.linalg.qr(roots[:, None] * axes.T, mode="r")


def positive_inverse(information: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log determinant. A negative eigenvalue counts by its size."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale < 1e-100] = 1.0
    with threads_to_factorise(len(scale)):
        root = _root(information / scale / scale[:, None])
        upper = np.triu(lapack.dpotri(root)[0])
    inverse = (upper + np.triu(upper, 1).T) / scale / scale[:, None]
    log_determinant = 2 * np.log(np.abs(root.diagonal()) * scale).sum()
    return inverse, float(log_determinant)


def _step_in_box(gradient: Floats, hessian: Floats, down: Floats, up: Floats) -> Floats:
    """The unbounded entries must come first. The bounds then concern only the root's last rows."""
    scale = np.maximum(np.sqrt(np.abs(hessian.diagonal())), 1e-3 * np.abs(gradient))
    scale[scale < 1e-100] = 1.0
    root = _root(-hessian / scale / scale[:, None])
    target = lapack.dtrtrs(root, gradient / scale, trans=1)[0]
    step = lapack.dtrtrs(root, target)[0] / scale
    if not ((step < down).any() or (step > up).any()):
        return step

    # The model is minus the squared length of root @ step - target, so this is least squares.
    n_bounded = np.count_nonzero(np.isfinite(down) | np.isfinite(up))
    last = slice(len(step) - n_bounded, None)
    limits = (down * scale)[last], (up * scale)[last]
    solution = lsq_linear(root[last, last], target[last], limits, "bvls", 1e-13)
    target[last] = root[last, last] @ solution.x
    step = lapack.dtrtrs(root, target)[0] / scale
    at_bounds = [solution.active_mask < 0, solution.active_mask > 0]
    step[last] = np.select(at_bounds, [down[last], up[last]], solution.x / scale[last])
    return step


def newton_step(gradient: Floats, hessian: Floats, down: Floats, up: Floats) -> Floats:
    """Maximise the quadratic model over steps between `down` and `up`.

    Where the model curves upward, it is taken to curve down as much. So the step always ascends.
    """
    stays_low = (down >= 0) & (gradient <= 0)
    stays_high = (up <= 0) & (gradient >= 0)
    free = np.flatnonzero((down < up) & ~stays_low & ~stays_high)
    step = np.zeros(len(gradient))
    if len(free):
        is_bounded = np.isfinite(down[free]) | np.isfinite(up[free])
        free = free[np.argsort(is_bounded, kind="stable")]
        with threads_to_factorise(len(step)):
            step[free] = _step_in_box(gradient[free], hessian[free][:, free], down[free], up[free])
    return step
