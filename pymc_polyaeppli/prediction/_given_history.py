"""The distribution of new rows, given their units' earlier rows.

One point sums over what the units share, in `Conditional.given`. Many draws each take one random
value of it, as this module finds them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import LAM, Parameters, scale_rates
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.integration._blocks import Prior, Root, factorise
from pymc_polyaeppli.integration._parts import Part, as_variables, count_effects, prior_of
from pymc_polyaeppli.integration._rows import convex, times
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._options import respecify, with_terms
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.prediction._history import PastRows, read_history
from pymc_polyaeppli.prediction._panel import Panel
from pymc_polyaeppli.prediction._with_effects import WithEffects

COMMON_SEED = 0
MULTIPLIERS = "unit multipliers"  # Among the values of draws. No variable can have this name.


class EffectsAtDraw(NamedTuple):
    """The standardised effects are `root` times the sum of `centre` and standard normal noise."""

    without: Parameters
    """The rows' parameters with the effects at zero."""
    prior: Prior
    root: Root
    centre: Floats

    def effects(self, noise: Floats) -> Floats:
        """Return a column of effects for each of the noise."""
        return self.prior.effects_root(self.root).times(self.centre + noise)


class EffectsByDraw:
    """The normal posterior of some terms' effects given some rows, under each draw of all else.

    The rows' sites are found once, at the mean of the draws. Each draw combines them with its own
    rates and variances.
    """

    def __init__(self, draws: WithEffects, past: PastRows) -> None:
        self._draws = draws
        self._parts = past.parts
        without = draws.at_mean().predicted(past.x)
        working = draws.working.mean(axis=tuple(range(len(draws.samples))))
        integral, seen = past.integrated(without, working)
        self.design = integral.design
        self._x = past.x.take(seen)
        self._log_rates = without.log_rates[:, seen] + integral.shift
        self._by_rate = integral.by_rate
        self._curvature = convex(integral.curvature, integral.rows.rates)  # For any variances.
        self._products = self.design.products(self._curvature)

    def at(self, draw: tuple[int, ...]) -> EffectsAtDraw:
        without = self._draws.take(draw).predicted(self._x)
        prior = prior_of(self._parts, self._draws.working[draw])
        root = factorise(self._products, prior)[0]
        by_rate = self._by_rate + times(self._curvature, self._log_rates - without.log_rates)
        gradient = self.design.transposed_times(by_rate)
        centre = prior.effects_root(root).transposed_times(gradient[:, None])
        return EffectsAtDraw(without, prior, root, centre)


def _noise(parts: list[Part], rng: np.random.Generator | None, number: int) -> Floats:
    """Without a generator all units get the same numbers, so that none depends on the others."""
    if rng is not None:
        return rng.normal(size=count_effects(parts))
    by_part = []
    for i, part in enumerate(parts):
        places = part.term.places_in_units
        common = np.random.default_rng([COMMON_SEED, number, i])
        by_part.append(common.normal(size=(places.max() + 1, part.width))[places].ravel())
    return np.concatenate(by_part)


def _with_drawn_effects(
    draws: WithEffects, past: PastRows, rng: np.random.Generator | None
) -> WithEffects:
    parts = past.parts
    n_draws = int(np.prod(draws.samples))
    check_grid(float(n_draws) * count_effects(parts), "These draws", "Rate fewer units at a time.")
    by_draw = EffectsByDraw(draws, past)
    effects = np.empty((*draws.samples, count_effects(parts)))
    with progress("Ratings", n_draws) as advance:
        for number, draw in enumerate(np.ndindex(draws.samples)):
            effects[draw] = by_draw.at(draw).effects(_noise(parts, rng, number)[:, None])[:, 0]
            advance(1)
    if draws.spec.history_shift:
        effects[..., parts[0].span] += parts[0].on_intercepts(draws.spec.history_shift)
    return draws.with_units(past.rows.spec, parts, as_variables(parts, effects), None)


@dataclass(frozen=True)
class _WithMultipliers(Conditional):
    """Draws with multipliers for the units of a panel. Its group term only numbers those units,
    since a multiplier acts after any share is split off, and an effect before."""

    def parameters(self, x: Covariates | None) -> Parameters:
        assert x is not None
        found = super().parameters(x)
        units = x.levels[self.spec.levelled_terms[0].name]
        multipliers = self.variables[MULTIPLIERS][..., units, :]
        return found.replace(**scale_rates(found.arrays, multipliers))


def _with_groups(spec: Specification, new: pd.DataFrame) -> Specification:
    """Return a panel's model with a group term of its units in place of its mixing law."""
    assert spec.panel is not None
    family = "mpa" if spec.family.ties_margins else spec.family.name
    plain = respecify(spec, family=family, classes=None, factors=None, panel=None, fixed={})
    units = Group.of_intercepts(LAM, spec.margins, spec.panel, new)
    plain = with_terms(plain, [*plain.terms, units])
    return replace(plain, shared_vanishes=spec.shared_vanishes)


def _with_drawn_multipliers(
    draws: Panel, new: pd.DataFrame, rng: np.random.Generator | None
) -> Conditional:
    """Each unit's multipliers are drawn from its nodes. The panel has its history already."""
    if not draws.spec.has_formula:
        raise ValueError("For draws, history= needs a fit with a formula, such as 'a + b ~ 1'.")
    n_units = draws.unit.max() + 1
    common = np.random.default_rng(COMMON_SEED)
    multipliers = np.empty((*draws.samples, n_units, draws.spec.k + 1))
    with progress("Ratings", int(np.prod(draws.samples))) as advance:
        for draw in np.ndindex(draws.samples):
            shares = np.full(n_units, common.random()) if rng is None else rng.random(n_units)
            multipliers[draw] = draws.take(draw).multipliers_at(shares)
            advance(1)
    spec = _with_groups(draws.spec, new)
    no_effects = np.broadcast_to(0.0, (*draws.samples, n_units, spec.k, 1))
    added = {spec.levelled_terms[0].name: no_effects, MULTIPLIERS: multipliers}
    return _WithMultipliers(spec, draws.variables | added, samples=draws.samples)


def given_history(
    conditional: Conditional,
    history: pd.DataFrame,
    new: pd.DataFrame,
    counted_by: dict[str, str],
    rng: np.random.Generator | None = None,
) -> Conditional:
    """Return the distribution in which a history replaces the training rows of all units.

    With a generator, each unit's values are drawn independently, even at one point. Joint
    predictions need that. Without one, many draws give all units the same random numbers.
    """
    if not conditional.samples and rng is None:
        return conditional.given(history, new, counted_by)
    if isinstance(conditional, Panel):
        return _with_drawn_multipliers(conditional.given(history, new, counted_by), new, rng)
    assert isinstance(conditional, WithEffects)
    past = read_history(conditional.spec, conditional.parts, history, counted_by)
    return _with_drawn_effects(conditional, past, rng)
