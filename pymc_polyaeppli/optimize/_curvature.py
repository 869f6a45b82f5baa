"""The Hessian that each Newton step uses. It may draw on earlier steps, which these remember."""

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.optimize._objective import Derivatives, HessianKind, Objective, Point
from pymc_polyaeppli.optimize._step import newton_step

REUSE_DISTANCE = 0.25  # A costly Hessian is kept until an entry of theta has moved so far,
MOST_REUSES = 4  # or for so many steps. Where the objective is flat, an old one may never converge.

MOST_BORROWED = 12  # Steps on a borrowed Hessian. Each should gain a digit or more.

SECANT_GAIN = 1.0  # After a step that gains less, a rough Hessian is updated and not made anew.
MOST_SECANTS = 25  # After so many updates in a row, the accurate Hessian is worth its cost.
LEAST_CURVATURE_KEPT = 0.2  # The least share of its curvature along a step that an update leaves.
MOST_DAMPINGS = 10  # Rounds of adding curvature, until a step is safe.


class Curvature:
    """Gives each step its own point's Hessian."""

    def for_step(self, point: Point) -> Derivatives:
        return point.derivatives


class ReusedCurvature(Curvature):
    """Keeps a costly Hessian for a few short steps."""

    def __init__(self) -> None:
        self._theta: Floats | None = None
        self._hessian = np.empty((0, 0))
        self._n_reuses = 0

    def for_step(self, point: Point) -> Derivatives:
        is_near = self._theta is not None and abs(point.theta - self._theta).max() < REUSE_DISTANCE
        if is_near and self._n_reuses < MOST_REUSES:
            self._n_reuses += 1
            return Derivatives(point.gradient, self._hessian)
        self._theta = point.theta
        self._hessian = point.derivatives.hessian
        self._n_reuses = 0
        return point.derivatives


class BorrowedCurvature(ReusedCurvature):
    """Takes a Hessian from a like objective that is much quicker, such as a subsample's.

    Short steps then improve it by secants. If `MOST_BORROWED` steps have not converged, the two
    objectives differ too much, and it takes its own.
    """

    def __init__(self, lender: Objective, scale: float) -> None:
        """The `scale` takes the lender's values to this objective's."""
        super().__init__()
        self._lender = lender
        self._scale = scale
        self._n_borrowed = 0
        self._last: tuple[Floats, Derivatives] | None = None

    def for_step(self, point: Point) -> Derivatives:
        self._n_borrowed += 1
        if self._n_borrowed > MOST_BORROWED:
            return super().for_step(point)
        hessian = None
        if self._last is not None:
            theta, last = self._last
            step = point.theta - theta
            if np.abs(step).max() < REUSE_DISTANCE:
                hessian = _bfgs_update(last.hessian, step, point.gradient - last.gradient)
        if hessian is None:
            hessian = self._scale * self._lender.at(point.theta).derivatives.hessian
        self._last = point.theta, Derivatives(point.gradient, hessian)
        return self._last[1]


def _bfgs_update(hessian: Floats, step: Floats, change: Floats) -> Floats | None:
    """Return the Hessian that explains a step's change of gradient, with Powell's (1978) damping.

    There is none if the old one does not curve down along the step.
    """
    expected = hessian @ step
    if not step @ expected < 0:
        return None
    share = (step @ change) / (step @ expected)
    if share < LEAST_CURVATURE_KEPT:
        change = expected + (change - expected) * (1 - LEAST_CURVATURE_KEPT) / (1 - share)
    added = np.outer(change, change) / (step @ change)
    return hessian + added - np.outer(expected, expected) / (step @ expected)


def _damped(point: Point, gradient: Floats, hessian: Floats) -> Floats:
    """Add curvature to some entries until their step is safe, as Levenberg and Marquardt do.

    Otherwise one flat entry would shorten the steps of all. At a maximum nothing is added.
    """
    objective = point.objective
    scales = objective.damping_scales
    hessian = hessian - np.diag(np.abs(gradient) * scales)
    if not np.isfinite(hessian).all():
        return hessian
    down = objective.lower - point.theta
    up = objective.upper - point.theta
    for _ in range(MOST_DAMPINGS):
        step = newton_step(gradient, hessian, down, up)
        lengths = step * scales
        if np.abs(lengths).max() <= 1:
            break
        # This adds a quarter of the curvature that the step has now.
        hessian -= np.diag(scales**2) * (gradient @ step) / (lengths @ lengths) / 4
    return hessian


class SecantCurvature(Curvature):
    """Takes a rough Hessian far from the maximum. Near it, each step improves the last Hessian."""

    def __init__(self) -> None:
        self._theta: Floats | None = None
        self._value = -np.inf
        self._derivatives = Derivatives(np.empty(0), np.empty((0, 0)))
        self._n_updates = 0

    def for_step(self, point: Point) -> Derivatives:
        if not point.is_sound:
            return Derivatives(np.full(len(point.theta), np.nan), np.eye(len(point.theta)))
        gradient = point.gradient
        is_near = abs(point.value - self._value) < SECANT_GAIN

        hessian = None
        if self._n_updates >= MOST_SECANTS:
            hessian = -point.information
            self._n_updates = 0
        elif is_near and self._theta is not None:
            change = gradient - self._derivatives.gradient
            hessian = _bfgs_update(self._derivatives.hessian, point.theta - self._theta, change)
        if hessian is None:
            hessian = point.derivatives.hessian

        self._theta = point.theta
        self._value = point.value
        self._derivatives = Derivatives(gradient, hessian)
        self._n_updates = self._n_updates + 1 if is_near else 0
        return Derivatives(gradient, _damped(point, gradient, hessian))


def curvature_for(objective: Objective) -> Curvature:
    kinds = {
        HessianKind.EXACT: Curvature,
        HessianKind.COSTLY: ReusedCurvature,
        HessianKind.ROUGH: SecantCurvature,
    }
    return kinds[objective.hessian_kind]()
