"""The standard form of a maximum, where several points stand for the same distribution."""

from functools import partial

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.estimation.search._variances import nearby_boundaries
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._variable import LOG_ZERO
from pymc_polyaeppli.model.mixing._mixing import Masks
from pymc_polyaeppli.objectives._layer import layer_of
from pymc_polyaeppli.objectives._likelihood import Likelihood
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.objectives._projection import Projection
from pymc_polyaeppli.optimize._newton import Newton

LOG_ZERO_RATE = -60.0  # Stands for the log of a rate that the fit has sent to zero.


def to_boundary(optimizer: Newton, theta: Floats) -> Floats:
    """Finish what Newton's method only approaches: empty classes, and zero multipliers, loadings
    and standard deviations. Each move is made only if it loses nothing."""
    objective = optimizer.objective
    layout = objective.likelihood.layout
    start = optimizer.at(theta)
    best = start.value
    rounding = 1e-12 * (1 + abs(best)) + 1e-2 * objective.noise

    def with_mixing(working: Arrays) -> Floats:
        return objective.clip(layout.with_mixing_part(theta, working))

    def attempt(moved: Arrays, nearly: Arrays | None = None, slack: float = 0.0) -> Arrays:
        nonlocal theta, best
        there = with_mixing(moved)
        slack = max(slack, rounding)
        if (there != theta).any() and (value := optimizer.value(there)) >= best - slack:
            is_best = nearly is None or optimizer.value(with_mixing(nearly)) <= value + slack
            if is_best:
                theta = there
                best = value
        return layout.mixing_part(theta)

    is_live = ~objective.likelihood.vanished(start.base.theta)
    del start  # It is large.
    layout.spec.mixing.to_boundary(layout.mixing_part(theta), is_live, attempt)

    marginal = layer_of(objective, Marginal)
    for position, end in nearby_boundaries(marginal, theta) if marginal else []:
        there = theta.copy()
        there[position] = end
        there = objective.clip(there)
        if (value := optimizer.value(there)) >= best - 0.1 * objective.noise:
            theta = there
            best = value
    return theta


def _mean_total(likelihood: Likelihood, theta: Floats, multipliers: Floats) -> Floats:
    """Return the expected total of a typical row, for each set of multipliers on its rates."""
    family = likelihood.row_law.family
    scaled = scale_rates(likelihood.mean_inputs(theta), multipliers)
    return family.mean(Parameters(family.parameters[:3], scaled)).sum(axis=-1)


def _with_vanished_rates_flat(likelihood: Likelihood, theta: Floats) -> Floats:
    """The slopes of a rate that has vanished are arbitrary, and could bring it back on new rows."""
    theta = theta.copy()
    x = likelihood.sample.covariates
    if x is None:
        return theta
    has_vanished = likelihood.vanished(theta)
    level = LOG_ZERO_RATE - x.log_exposure.max()
    for rate in likelihood.inputs.regressed:
        if rate.is_rate and has_vanished[rate.column]:
            project = Projection(likelihood, rate)
            flat = project(level)
            if np.allclose(project.matrix @ flat, level):  # Without an intercept it cannot be.
                theta[rate.own] = flat
    return theta


def standard_form(likelihood: Likelihood, theta: Floats) -> Floats:
    layout = likelihood.layout
    latent = likelihood.latent
    theta = _with_vanished_rates_flat(likelihood, theta)
    theta[unidentified(likelihood, theta)] = 0.0
    working = layout.mixing_part(latent.standard(theta))
    for name, values in working.items():  # Rounding error moves a value off an exact zero.
        if latent.links[name] is LOG:
            working[name] = np.where(values < LOG_ZERO / 2, LOG_ZERO, values)
        else:
            working[name] = np.where(np.abs(values) < 1e-9, 0.0, values)
    if not layout.held[latent.positions].any():
        working = latent.mixing.ordered(working, partial(_mean_total, likelihood, theta))
    return likelihood.clip(layout.with_mixing_part(theta, working))


def matched(layout: Layout, theta: Floats, reference: Floats) -> Floats:
    """Return the same law, labelled as in another point, unless that would move a fixed value."""
    working = layout.spec.mixing.matched(layout.mixing_part(theta), layout.mixing_part(reference))
    moved = layout.with_mixing_part(theta, working)
    return moved if (moved[layout.held] == theta[layout.held]).all() else theta


def _flags_of(layout: Layout, masks: Masks) -> Flags:
    """Return flags on theta from flags on the first axes of the mixing law's parameters."""
    flags = np.zeros(len(layout.labels) + 1, dtype=bool)  # The last takes the absent ones.
    for name, mask in masks.items():
        flags[layout.mixing_places[name][mask]] = True
    return flags[:-1]


def unidentified(likelihood: Likelihood, theta: Floats) -> Flags:
    """Return the parameters that act only on a rate that is zero, or on an empty class."""
    layout = likelihood.layout
    spec = layout.spec
    has_vanished = likelihood.vanished(theta)
    of_vanished = {
        parameter.name: np.broadcast_to(has_vanished, layout.mixing_places[parameter.name].shape)
        for parameter in spec.mixing.adds
        if "rate" in parameter.axes
    }
    flags = _flags_of(layout, of_vanished)
    flags |= _flags_of(layout, spec.mixing.unidentified(layout.mixing_part(theta)))
    for variable in layout.variables.values():
        if variable.parameter == spec.family.shape and variable.parameter.axes:
            flags[variable.positions[has_vanished[:-1]]] = True
    return flags & ~layout.held


def switched_off(layout: Layout, theta: Floats) -> Flags:
    """Return what is on the model's boundary inside its own range, as an empty latent factor is."""
    return _flags_of(layout, layout.spec.mixing.switched_off(layout.mixing_part(theta)))
