"""Which estimates are on the boundary, and which are infinite. They have no standard errors."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation.errors._vanished import LEAST_INFORMATION, RateInformation
from pymc_polyaeppli.estimation.search._standard_form import switched_off, unidentified
from pymc_polyaeppli.integration._parts import Part, SmoothPart
from pymc_polyaeppli.objectives._layer import layer_of
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal

ALONG_SEPARATION = 1e-4  # A coefficient with a larger share in such a direction is infinite.


class Boundary(NamedTuple):
    is_held: Flags
    """The entries of theta that count as known in the others' errors."""
    separation: Floats
    """As in `Errors`."""


def _redundant_in_root(part: Part, theta: Floats, is_live: Flags, is_fixed: Flags) -> Flags:
    """Return which of a term's sds and angles are on the boundary, or change the covariance of its
    live effects only as earlier ones can."""
    if isinstance(part, SmoothPart):  # Each sd has effects of its own.
        return (theta[part.sd] == 0) | ~(part.has_sd @ is_live)
    root = part.root(theta)
    sds = np.linalg.norm(root, axis=1)
    sds = np.where(sds > 0, sds, 1.0)
    halves = part.root_derivatives(theta) @ root.T * np.outer(is_live, is_live)
    changes = ((halves + halves.mT) / sds / sds[:, None]).reshape(len(halves), -1)
    changes[: len(part.sd)] *= theta[part.sd, None]  # They are then in the log sds.

    is_redundant = np.append(theta[part.sd] == 0, np.abs(np.sin(theta[part.angles])) < 1e-12)
    basis = np.empty((0, changes.shape[1]))
    for i, change in enumerate(changes):  # Gram and Schmidt's process.
        new = change - change @ basis.T @ basis
        is_redundant[i] |= np.linalg.norm(new) < 1e-8
        if not is_redundant[i] and not is_fixed[part.of_root[i]]:
            basis = np.vstack([basis, new / np.linalg.norm(new)])
    return is_redundant


def _redundant_variances(marginal: Marginal, theta: Floats) -> Flags:
    has_vanished = marginal.likelihood.vanished(theta)
    is_fixed = marginal.likelihood.layout.held
    is_redundant = np.zeros(len(theta), dtype=bool)
    for part in marginal.parts:
        is_live = np.repeat(~has_vanished[part.rates], part.n_columns)
        is_redundant[part.of_root] = _redundant_in_root(part, theta, is_live, is_fixed)
        # With no variance, how the levels depend on each other is not identified.
        is_redundant[part.of_precision] = not part.root(theta)[is_live].any()
    return is_redundant


def _with_flat_variances(is_held: Flags, information: Floats, sizes: Floats) -> Flags:
    """Next to a singular covariance of effects, some of its parameters have no curvature. Hold the
    flattest until the rest have some."""
    is_held = is_held.copy()
    others = np.flatnonzero(~is_held & (sizes == 0))
    of_others = np.linalg.pinv(information[np.ix_(others, others)])
    while len(at := np.flatnonzero(~is_held & (sizes > 0))):
        crossed = information[np.ix_(others, at)]
        profiled = information[np.ix_(at, at)] - crossed.T @ of_others @ crossed
        curvatures, axes = np.linalg.eigh(profiled / sizes[at] / sizes[at, None])
        if curvatures[0] > 0:
            break
        is_held[at[np.abs(axes[:, 0]).argmax()]] = True
    return is_held


def _flat_axes(information: Floats) -> Floats:
    # That is a quick way to see that no eigenvalue is small.
    if not lapack.dpotrf(information - LEAST_INFORMATION * np.eye(len(information)))[1]:
        return information[:, :0]
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
    return axes[:, np.abs(curvatures) < LEAST_INFORMATION]


def _separation(estimate: Estimate, is_held: Flags) -> Floats:
    """With random terms the information comes from differences, whose noise can hide or tilt a
    flat direction. Those along which the rates have vanished are then found from the rates."""
    likelihood = estimate.likelihood
    n = len(is_held)
    integral = estimate.point.base.integral
    rates = None if integral is None else RateInformation.of(likelihood, integral)
    found = [np.empty((n, 0))]
    for at in (part[~is_held[part]] for part in likelihood.inputs.coefficient_blocks):
        if len(at) == 0:
            continue
        block = estimate.point.information[np.ix_(at, at)]
        if rates is not None and (vanished := rates.vanished(at)).size:
            others = np.eye(len(at)) - vanished @ vanished.T
            block = others @ block @ others
        flat_axes = _flat_axes(block)
        directions = np.zeros((n, flat_axes.shape[1]))
        directions[at] = flat_axes
        found.append(directions)
    directions = np.hstack(found)
    is_held_back = directions[estimate.has_prior].any(axis=0)
    return directions[:, ~is_held_back]


def with_separation_held(information: Floats, flat: Floats) -> tuple[Floats, float]:
    """Give some `flat` directions information, and no bearing on the others. Also return how much.

    It is as much as their entries have. What rounding leaves of their variance is then negligible.
    """
    if not flat.size:
        return information, 1.0
    added = max(float((flat**2).sum(axis=1) @ np.abs(information.diagonal())), 1.0)
    information = information - flat @ (flat.T @ information)
    return information - (information @ flat) @ flat.T + added * flat @ flat.T, added


def find_boundary(estimate: Estimate) -> Boundary:
    objective = estimate.objective
    likelihood = estimate.likelihood
    theta = estimate.theta
    is_held = (theta <= objective.lower) | (theta >= objective.upper)
    is_held |= unidentified(likelihood, theta) & ~estimate.has_prior
    is_held |= switched_off(likelihood.layout, theta)
    separation = _separation(estimate, is_held)
    if marginal := layer_of(objective, Marginal):
        is_held |= _redundant_variances(marginal, theta)
        if np.isfinite(estimate.point.information).all():
            information = with_separation_held(estimate.point.information, separation)[0]
            is_held = _with_flat_variances(is_held, information, marginal.sizes)
    return Boundary(is_held, separation)


def on_boundary(likelihood: Likelihood, boundary: Boundary) -> Flags:
    """Return the estimates that are reported as on the boundary. A fixed value is not."""
    flags = boundary.is_held
    if boundary.separation.size:
        transform = likelihood.inputs.transform
        along = np.linalg.norm(transform @ boundary.separation, axis=1)
        flags = flags | (along > ALONG_SEPARATION * np.linalg.norm(dense(transform), axis=1))
    return flags & ~(likelihood.layout.held | likelihood.layout.from_factors)
