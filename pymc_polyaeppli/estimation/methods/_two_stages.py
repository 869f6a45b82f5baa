"""A model with a share is first fitted with the share held at 0, which is much quicker.

The score at that maximum then says whether a small share would fit better. A large one may have a
maximum of its own, at which few and large clusters make the variance, in place of a gamma frailty.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli.estimation._estimate import Estimate
from pymc_polyaeppli.estimation.methods._maximum import Settings
from pymc_polyaeppli.estimation.search._sharing import (
    keeps_the_means,
    large_share_starts,
    share_at,
    small_share_starts,
    starts_without_effects,
    with_share_held,
)
from pymc_polyaeppli.objectives._layer import Stack, layer_of
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.optimize._newton import Newton

OTHER_MAXIMUM = 0.1  # Two searches that end further apart have found different maxima.
SHARE_FAILED = "The share is held at 0, since no fit with a larger one converged to usable means."

type Maximiser = Callable[[Newton, Settings], Estimate]


def can_hold_share(objective: Stack) -> bool:
    """Whether it has one constant share, and neither a prior nor a fixed value on what it does."""
    layout = objective.likelihood.layout
    is_constrained = layout.held | objective.has_prior
    return SHARE.name in layout.variables and not is_constrained[layout.shared_positions].any()


def _height(found: Estimate) -> float:
    """Return the objective's maximum, as exactly as it is known."""
    if found.method.priors is not None:
        return found.point.value
    return found.loglik * found.likelihood.scale


def _height_to_beat(at_zero: Estimate, objective: Stack) -> float:
    """Return the height at a share of 0, by the rule that integrates the effects out with a share.

    Without one the margins are independent, so Laplace's method may serve where a share needs
    expectation propagation. The gap between the two can be larger than what the share gains.
    """
    held = layer_of(at_zero.objective, Marginal)
    free = layer_of(objective, Marginal)
    if held is None or free is None or held.rule is free.rule:
        return _height(at_zero)
    by_held_rule = at_zero.point.base
    by_free_rule = free.at(at_zero.theta)
    if by_free_rule.value == -np.inf:
        return _height(at_zero)
    gap = by_free_rule.value - by_held_rule.value
    if at_zero.method.priors is None:
        gap += by_free_rule.correction - by_held_rule.correction
    return _height(at_zero) + gap


def _fits_with_share(
    maximise: Maximiser, objective: Stack, at_zero: Estimate, settings: Settings, takes_starts: bool
) -> list[Estimate]:
    """Return the fits from each start that the maximum with no shared clusters suggests."""
    optimizer = Newton(objective)

    def fit_from(starts: Sequence[Floats], only_those: bool = True) -> Estimate:
        return maximise(optimizer, replace(settings, hints=starts, only_hints=only_those))

    near = small_share_starts(optimizer, at_zero.theta)
    near += [hint for hint in settings.hints if share_at(objective, hint) > 0]
    if not takes_starts:
        return [fit_from([])] if near else []
    far = large_share_starts(at_zero.likelihood, at_zero.theta)
    fits = [fit_from(starts) for starts in (near, far) if starts]
    if not fits or not at_zero.converged:
        return fits

    from_near = fits[0] if near else at_zero
    has_several_maxima = _height(fits[-1]) > _height(from_near) + OTHER_MAXIMUM + objective.noise
    if has_several_maxima or not from_near.converged:  # The usual starts take other ways up.
        fits.append(fit_from(starts_without_effects(objective, at_zero.theta), only_those=False))
    return fits


def in_two_stages(
    maximise: Maximiser, objective: Stack, settings: Settings, takes_starts: bool
) -> Estimate:
    """`takes_starts` is False if the maximiser has one start of its own, as pooling has."""
    held = with_share_held(objective)
    hints = [held.clip(hint) for hint in settings.hints]
    at_zero = maximise(Newton(held), replace(settings, hints=hints))

    fits = _fits_with_share(maximise, objective, at_zero, settings, takes_starts)
    fits = [found for found in fits if share_at(objective, found.theta) > 0]
    bar = _height_to_beat(at_zero, objective) + objective.noise if fits else np.inf
    better = [found for found in fits if _height(found) > bar]
    usable = [
        found
        for found in better
        if (found.converged or not at_zero.converged)
        and keeps_the_means(held.likelihood, at_zero.theta, found.theta)
    ]
    if usable:
        return max(usable, key=_height)

    # The share was estimated, though at 0, so its parameters count.
    n_held = objective.likelihood.n_params - held.likelihood.n_params
    notes = (SHARE_FAILED,) if better else ()
    return replace(at_zero, n_params=at_zero.n_params + n_held, notes=notes)
