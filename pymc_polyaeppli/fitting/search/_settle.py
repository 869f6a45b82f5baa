"""The standard form of a maximum, where several points stand for it, and what is moot there."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.fitting.likelihood._layer import Stack, layer_of
from pymc_polyaeppli.fitting.likelihood._likelihood import Likelihood
from pymc_polyaeppli.fitting.likelihood._marginal import Marginal
from pymc_polyaeppli.fitting.search._starts import Projection
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._variable import LOG_ZERO
from pymc_polyaeppli.model.mixing._mixing import Masks

LOG_ZERO_RATE = -60.0  # Stands for the log of a rate that the fit has sent to zero.


def to_boundary(
    objective: Stack, theta: Floats, as_theta: Callable[[Floats], Floats] = np.asarray
) -> Floats:
    """Finish what Newton's method only approaches: empty classes, zero multipliers and loadings.

    `as_theta` leads from the objective's vector to the likelihood's, if their coefficients differ.
    """
    likelihood, marginal = objective.likelihood, layer_of(objective, Marginal)
    layout, best = likelihood.layout, objective.value(theta)
    rounding = 1e-12 * (1 + abs(best)) + 1e-2 * objective.noise

    def point(working: Arrays) -> Floats:
        return objective.clip(layout.with_mixing_part(theta, working))

    def attempt(moved: Arrays, nearly: Arrays | None = None, slack: float = 0.0) -> Arrays:
        nonlocal theta, best
        there, slack = point(moved), max(slack, rounding)
        holds_up = (there != theta).any() and (value := objective.value(there)) >= best - slack
        if holds_up and (nearly is None or objective.value(point(nearly)) <= value + slack):
            theta, best = there, value
        return layout.mixing_part(theta)

    live = ~likelihood.vanished(as_theta(theta))
    layout.spec.mixing.to_boundary(layout.mixing_part(theta), live, attempt)
    before = theta
    for moved in marginal.boundary_points(before) if marginal else ():
        there = objective.clip(np.where(moved != before, moved, theta))
        if (value := objective.value(there)) >= best - 0.1 * objective.noise:
            theta, best = there, value
    return theta


def _mean_total(likelihood: Likelihood, theta: Floats, multipliers: Floats) -> Floats:
    """Return the expected total of a typical row, for each set of multipliers on its rates."""
    family = likelihood.row_law.family
    scaled = scale_rates(likelihood.mean_inputs(theta), multipliers)
    return family.mean(Parameters(family.parameters[:3], scaled)).sum(axis=-1)


def standard_form(likelihood: Likelihood, theta: Floats) -> Floats:
    settled, x = theta.copy(), likelihood.sample.covariates
    layout, latent = likelihood.layout, likelihood.latent
    # The slopes of a rate that vanished are arbitrary, and could revive it on new rows.
    for i in np.flatnonzero(likelihood.vanished(theta)) if x is not None else ():
        for regressed in (r for r in likelihood.inputs.regressed if r.column == i):
            project, level = Projection(likelihood, regressed), LOG_ZERO_RATE - x.log_exposure.max()  # type: ignore[union-attr]
            if np.allclose(project.matrix @ (flat := project(level)), level):
                settled[regressed.part] = flat
    settled[moot(likelihood, settled)] = 0.0
    working = layout.mixing_part(latent.standard(settled))
    for name, values in working.items():  # Rounding error moves a value off an exact zero.
        if latent.links[name] is LOG:
            working[name] = np.where(values < LOG_ZERO / 2, LOG_ZERO, values)
        else:
            working[name] = np.where(np.abs(values) < 1e-9, 0.0, values)
    if not layout.held[latent.positions].any():
        working = latent.mixing.ordered(working, partial(_mean_total, likelihood, settled))
    return likelihood.clip(layout.with_mixing_part(settled, working))


def matched(layout: Layout, theta: Floats, reference: Floats) -> Floats:
    """Return the same law, labelled as in another point, unless that would move a fixed value."""
    working = layout.spec.mixing.matched(layout.mixing_part(theta), layout.mixing_part(reference))
    moved = layout.with_mixing_part(theta, working)
    return moved if (moved[layout.held] == theta[layout.held]).all() else theta


def _flagged(layout: Layout, masks: Masks) -> Flags:
    """Return flags on theta from flags on the first axes of the mixing law's parameters."""
    result = np.zeros(len(layout.labels) + 1, dtype=bool)
    for name, mask in masks.items():
        result[layout.mixing_places[name][mask]] = True
    return result[:-1]


def moot(likelihood: Likelihood, theta: Floats) -> Flags:
    """Return the parameters that act only on a rate that is zero, or on an empty class."""
    layout, vanished = likelihood.layout, likelihood.vanished(theta)
    by_rate = {x.name: layout.positions_of(x) for x in layout.spec.mixing.adds if "rate" in x.axes}
    result = _flagged(layout, {x: np.broadcast_to(vanished, by_rate[x].shape) for x in by_rate})
    result |= _flagged(layout, layout.spec.mixing.moot(layout.mixing_part(theta)))
    for x in layout.variables.values():
        if x.parameter == layout.spec.family.shape and x.parameter.axes:
            result[x.positions[vanished[:-1]]] = True
    return result & ~layout.held


def switched_off(layout: Layout, theta: Floats) -> Flags:
    """Return what is on the boundary of the model inside its range, as an empty factor is."""
    return _flagged(layout, layout.spec.mixing.switched_off(layout.mixing_part(theta)))
