"""The standard form of a maximum, where several points stand for it, and what is moot there."""

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pymc_polyaeppli._core.arrays import Flags, Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.classes import MULTIPLIERS, WEIGHTS
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.fitting._likelihood import Likelihood
from pymc_polyaeppli.fitting._starts import Projection
from pymc_polyaeppli.model._layout import ABSENT, LOG_ZERO
from pymc_polyaeppli.optimize._newton import Objective

LOG_ZERO_RATE = -60.0  # Stands for the log of a rate that the fit has sent to zero.
FADING = -3.0  # A log weight or multiplier below this may be on its way to minus infinity.
FAINT = 0.02  # A factor whose loadings are all smaller may be on its way to zero.
ALIKE = 0.05  # Classes whose multipliers differ by less may be on their way to coinciding.


def _candidates(likelihood: Likelihood, theta: Floats) -> list[tuple[np.ndarray, float]]:
    """Return sets of positions that could sit on a boundary, with their value there."""
    assert likelihood.latent is not None
    found = []
    for name, places in likelihood.latent.places.items():
        if likelihood.latent.links[name] is LOG:
            each = places[places != ABSENT]
            found += [(at, LOG_ZERO) for at in each[np.argsort(theta[each])] if theta[at] < FADING]
        else:
            groups = (at[at != ABSENT] for at in np.atleast_2d(places))
            found += [(at, 0.0) for at in groups if np.abs(theta[at]).max() < FAINT]
    return found


def to_boundary(objective: Objective, likelihood: Likelihood, theta: Floats) -> Floats:
    """Finish what Newton's method only approaches: empty classes, zero multipliers and loadings."""
    if (latent := likelihood.latent) is None:
        return theta
    lower, upper = objective.lower, objective.upper
    best = objective.value(theta)
    slack = 1e-12 * (1 + abs(best)) + 1e-2 * objective.noise

    def tried(moved: Floats, nearly: Floats | None = None, slack: float = slack) -> Floats:
        nonlocal best
        moved = np.clip(moved, lower, upper)
        if (moved == theta).all() or not (value := objective.value(moved)) >= best - slack:
            return theta
        if nearly is not None and objective.value(np.clip(nearly, lower, upper)) > value + slack:
            return theta  # The maximum is near the boundary, but not on it.
        best = value
        return moved

    for a, b in combinations(range(likelihood.spec.classes), 2):
        weights, multipliers = (
            latent.places["weights"],
            np.exp(latent.working(theta[None])["multipliers"][0]),
        )
        merged = theta.copy()
        merged[weights[[a, b]]] = np.logaddexp(*theta[weights[[a, b]]]), LOG_ZERO
        gaps = np.abs(multipliers[a] - multipliers[b])[~likelihood.vanished(theta)]
        if gaps.max(initial=0) < ALIKE and theta[weights[[a, b]]].min() > LOG_ZERO:
            theta = tried(merged, slack=max(slack, 1e-7))
    for at, end in _candidates(likelihood, theta):
        moved, nearly = theta.copy(), theta.copy()
        moved[at] = end
        nearly[at] = theta[at] - 3 if end else theta[at] / 3
        theta = tried(moved, nearly)
    return theta


def _order_classes(likelihood: Likelihood, theta: Floats) -> Floats:
    """Number the classes by their mean total, from the least, with empty ones last."""
    assert likelihood.latent is not None
    working, family = likelihood.latent.working(theta[None]), likelihood.row_law.family
    rates = likelihood.mean_rates(theta)
    values = likelihood.inputs.named(likelihood.inputs.constants(theta))
    values |= {"lam": rates[:-1], "lam_shared": rates[-1]}
    by_class = scale_rates(values, np.exp(working["multipliers"][0]))
    means = family.mean(Parameters(family.parameters[:3], by_class)).sum(axis=-1)
    order = np.lexsort([means, working["weights"][0] <= LOG_ZERO])
    return likelihood.latent.put(theta, {name: x[:, order] for name, x in working.items()})


def standard_form(likelihood: Likelihood, theta: Floats) -> Floats:
    settled, x = theta.copy(), likelihood.sample.covariates
    # The slopes of a rate that vanished are arbitrary, and could revive it on new rows.
    for i in np.flatnonzero(likelihood.vanished(theta)) if x is not None else ():
        for regressed in (r for r in likelihood.inputs.regressed if r.column == i):
            project, level = Projection(likelihood, regressed), LOG_ZERO_RATE - x.log_exposure.max()  # type: ignore[union-attr]
            if np.allclose(project.matrix @ (flat := project(level)), level):
                settled[regressed.part] = flat
    settled[moot(likelihood, settled)] = 0.0
    if (latent := likelihood.latent) is not None:
        settled = latent.standard(settled)
        for name, places in latent.places.items():
            at = places[places != ABSENT]
            if latent.links[name] is LOG:
                settled[at] = np.where(settled[at] < LOG_ZERO / 2, LOG_ZERO, settled[at])
            else:  # Rounding error moves a value off an exact zero.
                settled[at] = np.where(np.abs(settled[at]) < 1e-9, 0.0, settled[at])
        if likelihood.spec.classes and not likelihood.layout.held[latent.positions].any():
            settled = _order_classes(likelihood, settled)
    return np.clip(settled, likelihood.lower, likelihood.upper)


def matched(likelihood: Likelihood, theta: Floats, reference: Floats) -> Floats:
    """Return the same law, with its classes numbered and its factors signed as in another point.

    The standard form would swap them between samples where its rule is a close call.
    """
    if (latent := likelihood.latent) is None:
        return theta
    ours, theirs = latent.working(theta[None]), latent.working(reference[None])
    if likelihood.spec.factors:
        agreement = (ours["loadings"] * theirs["loadings"]).sum(axis=-1, keepdims=True)
        ours["loadings"] = np.where(agreement < 0, -ours["loadings"], ours["loadings"])
    if likelihood.spec.classes:
        # A class is its weight and its multipliers. Roots keep the small ones from dominating.
        first, second = (
            np.exp(np.column_stack([x["weights"][0], x["multipliers"][0]]) / 2)
            for x in (theirs, ours)
        )
        order = linear_sum_assignment(cdist(first, second, "sqeuclidean"))[1]
        ours = {name: x[:, order] for name, x in ours.items()}
    moved, held = latent.put(theta, ours), likelihood.layout.held
    return moved if (moved[held] == theta[held]).all() else theta


def moot(likelihood: Likelihood, theta: Floats) -> Flags:
    """Return the parameters that act only on a rate that is zero, or on an empty class."""
    result, layout = np.zeros(len(theta) + 1, dtype=bool), likelihood.layout
    for places in () if likelihood.latent is None else likelihood.latent.places.values():
        if places.ndim == 2:
            result[places[:, likelihood.vanished(theta)]] = True
    if shapes := layout.variables.get("alpha_margins"):
        result[shapes.positions[likelihood.vanished(theta)[:-1]]] = True
    if likelihood.spec.classes:
        empty = theta[layout.positions_of(WEIGHTS)] <= LOG_ZERO / 2
        result[layout.positions_of(MULTIPLIERS)[empty]] = True
    return result[:-1] & ~layout.held


def empty_factors(likelihood: Likelihood, theta: Floats) -> Flags:
    """Return the loadings of factors that have none."""
    result = np.zeros(len(theta) + 1, dtype=bool)
    if likelihood.spec.factors and likelihood.latent is not None:
        places = likelihood.latent.places["loadings"]
        result[places[~np.append(theta, 0.0)[places].any(axis=1)]] = True
    return result[:-1]
